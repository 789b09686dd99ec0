"""The JSON beside a NIfTI file, with the keys of BIDS."""

from typing import Any

import numpy as np

from client._writers.spool import Results
from client._writers.stacks import Stack
from gadgets._engine.messages import FIELD_MAP_REFINED_BY, FIELD_MAP_SOURCE
from gadgets._mrd.codec.images import ACQUIRED_DIRECTIONS


def sidecar(stack: Stack, results: Results) -> dict[str, Any]:
    header, about, meta = results.header, results.description, stack.slabs[0].first.meta
    echo_ms, slice_times_s = results.echo_time_ms(stack), results.slice_times_s(stack)
    facts = {
        "SidecarVersion": 1,
        "Modality": "MR",
        "ConversionSoftware": "reconclient",
        "Manufacturer": header.vendor or None,
        "ManufacturersModelName": about.model,
        "MagneticFieldStrength": header.field_strength_t,
        "ImagingFrequency": header.larmor_hz and header.larmor_hz / 1e6,
        "PatientPosition": about.patient_position,
        "MRAcquisitionType": "3D" if stack.kind.shape[0] > 1 else "2D",
        "RepetitionTime": stack.step_s,
        "RepetitionTimeExcitation": header.tr_s,
        "EchoTime": round(echo_ms / 1e3, 9) if echo_ms else None,
        "FirstVolumeEchoTime": stack.late_te_ms and round(stack.late_te_ms / 1e3, 9),
        "InversionTime": (inversion_ms := results.inversion_time_ms(stack)) and inversion_ms / 1e3,
        "FlipAngle": about.flip_angle_deg,
        "SliceThickness": round(stack.thickness_mm, 6),
        "SliceTiming": slice_times_s,
        "SliceEncodingDirection": slice_times_s and "k",
        "MultibandAccelerationFactor": results.slices_at_once if results.slices_at_once > 1 else None,
        **_distortion(stack, results),
        **{name: meta.get(name) for name in (FIELD_MAP_SOURCE, FIELD_MAP_REFINED_BY)},
        "Quantity": stack.kind.quantity,
        "Units": "arbitrary" if stack.units == "a.u." else stack.units or None,
        "Slices": [slab.first.slice for slab in stack.slabs],
        "Repetitions": stack.repetitions,
        "IncompleteVolumes": np.flatnonzero((stack.offsets < 0).any(axis=1)).tolist() or None,
    }
    return {key: value for key, value in facts.items() if value is not None}


def phase_axis(stack: Stack, results: Results) -> int | None:
    """0 or 1 for x or y, if the scan has lines of k-space."""
    first = stack.slabs[0].first
    if (
        results.header.spaces[0].trajectory not in ("cartesian", "epi")
        and "PhaseEncodingStep" not in first.meta
    ):
        return None
    if np.shape(acquired := first.meta.get(ACQUIRED_DIRECTIONS, ())) != (9,):
        return 1
    along = np.abs(
        np.array([first.geometry.read_dir, first.geometry.phase_dir]) @ np.reshape(acquired, (3, 3))[1]
    )
    return int(along.argmax()) if along.max() > 0.99 else None


def _distortion(stack: Stack, results: Results) -> dict[str, Any]:
    """The keys with which a pipeline undistorts an image. One that was made with a field map has none."""
    meta, axis = stack.slabs[0].first.meta, phase_axis(stack, results)
    if axis is None or meta.get(FIELD_MAP_SOURCE, "none") != "none" or FIELD_MAP_REFINED_BY in meta:
        return {}
    if not (step := stack.number("PhaseEncodingStep")):
        is_epi = results.header.spaces[0].trajectory == "epi"  # Whose sign matters, and is unknown.
        return {"PhaseEncodingAxis" if is_epi else "PhaseEncodingDirection": "ij"[axis]}
    keys: dict[str, Any] = {"PhaseEncodingDirection": "ij"[axis] + "-" * (step < 0)}
    if spacing_ms := stack.number("EchoSpacing") or results.description.echo_spacing_ms:
        effective_s = spacing_ms / 1e3 / abs(step)
        keys["EffectiveEchoSpacing"] = round(effective_s, 9)
        keys["TotalReadoutTime"] = round(effective_s * (stack.kind.shape[2 - axis] - 1), 9)
    return keys
