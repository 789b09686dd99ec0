"""What the user gets to see of a tracked frame."""

from collections.abc import Generator, Iterator
from dataclasses import replace

from gadgets._builtin._common.signal_model import refined_by
from gadgets._builtin._common.slice_groups import slice_images, true_slices
from gadgets._engine.messages import SETTLING, Frame, Notice
from gadgets._mrd.header import Header
from gadgets._mrd.image import Image
from gadgets.numerics._fieldmap.tracker import Tracked

_FAULTS = {"samples": "has spikes or missing samples", "movement": "differs suddenly from the one before"}


def marked(frame: Frame, tracked: Tracked, gadget: str) -> Generator[Notice, None, Frame]:
    """The frame with the meta attributes that tell how its tracking went."""
    frame = refined_by(frame, gadget)
    if tracked.settling:
        frame = replace(frame, meta=frame.meta | {SETTLING: 1})
    if tracked.fault:
        frame = replace(frame, meta=frame.meta | {"Corrupt": tracked.fault})
        yield Notice(
            f"repetition {frame.repetition} {_FAULTS[tracked.fault]}; see the meta attribute Corrupt",
            "warning",
        )
    return frame


def field_images(frame: Frame, header: Header, tracked: Tracked) -> Iterator[Image]:
    count = len(true_slices(frame, header))  # Any further maps are those of fat.
    images = slice_images(frame, header, tracked.maps.field_hz[:count], "fieldmap")
    for image, mean_hz in zip(images, tracked.mean_hz[:count].tolist(), strict=True):
        yield replace(image, meta=image.meta | {"MeanFrequency": round(mean_hz, 4)})
