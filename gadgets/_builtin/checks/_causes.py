"""What may have caused a misfit, and what to try."""

from gadgets._engine.messages import FIELD_MAP_REFINED_BY, FIELD_MAP_SOURCE
from gadgets._mrd.header import Header
from gadgets._mrd.image import Image


def likely_causes(header: Header, image: Image) -> str:
    """The causes that this scan can have, each with its cure in brackets."""
    source, corrected = image.meta.get(FIELD_MAP_SOURCE, "none"), image.meta.get("TrajectoryCorrection")
    if header.spaces[0].trajectory == "cartesian":
        return (
            "movement, or a phase that drifts between lines (repeat the scan); "
            "different images under the same counters (number them as repetition, contrast or set); "
            "with skipped lines, an object beyond the field of view or reference lines of another slice "
            "(look at the folded image, with --set cartesian.sense=false)"
        )
    modelled = source != "none" or FIELD_MAP_REFINED_BY in image.meta
    causes = [
        (source == "given", "the field map's sign or units (negate it, or try --field-map-units)"),
        (
            source == "given",
            "a field map that is turned or of another slice (try --field-map-transpose or --field-map-flip)",
        ),
        (source == "prescan", "a prescan of other slices, or from before a movement (repeat it)"),
        (not modelled, "off-resonance, which is not corrected (give --field-map, or try --chain fieldtrack)"),
        (
            not corrected,
            "gradient delays (set delays.x_samples and delays.y_samples, or, unless the readouts only run "
            "outwards, try --set self_delay.mode=on)",
        ),
        (bool(corrected), f"a trajectory that {corrected} has corrected wrongly (measure it with pencils)"),
        (True, "the trajectory's scale (check the matrix, or --set conventions.trajectory_units)"),
        (
            source in ("given", "prescan"),
            "kx and ky swapped against the maps (check the trajectory's columns)",
        ),
        (modelled, "a wrong dwell time (--set conventions.dwell_us)"),
        (header.smart.slices > 1, "the sign of SMART's offsets (try --set conventions.flip_field=true)"),
        (True, "signal from beyond the field of view, fat, or movement during a frame"),
    ]
    return "; ".join(text for applies, text in causes if applies)
