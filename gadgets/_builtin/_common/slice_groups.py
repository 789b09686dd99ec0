"""The slices of a group that is excited at once: their numbers, and their images."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gadgets._engine.messages import Frame
from gadgets._input.arguments import expect
from gadgets._input.errors import InputError
from gadgets._mrd.header import Header
from gadgets._mrd.image import Image
from gadgets.numerics._fourier.centred import cropped
from gadgets.numerics._operator.modulation import slice_offsets

_MAX_OFFSET_MM = 1e4


def true_slices(frame: Frame, header: Header) -> list[int]:
    if frame.bands:
        return [band.slice for band in frame.bands]
    return [frame.slice + j * header.groups for j in range(header.slices_at_once)]


def slice_offsets_mm(header: Header, group: int) -> list[float]:
    """Where the header puts a group's slices, along `slice_dir` from its readouts' position."""
    if not (multiband := header.spaces[0].multiband):
        return (slice_offsets(header.smart.slices) * header.smart.gap_mm).tolist()
    rows, factor = multiband.spacing_mm, multiband.factor
    row = np.array(rows[group % len(rows)] if rows else (), float)
    if len(row) == factor and np.ptp(row):
        offsets = row - row[0]
    elif len(row) and not np.ptp(row):  # The one gap.
        offsets = np.arange(factor) * row[0]
    elif len(row) == factor - 1:  # The distances without the first slice's, or else the gaps.
        distances = (np.abs(row[1:]) > np.abs(row[:-1]) + abs(row[0]) / 2).all()
        offsets = np.append(0, row if distances else np.cumsum(row))
    else:
        offsets = np.zeros(factor)
    if len(np.unique(offsets)) < factor or not (np.abs(offsets) < _MAX_OFFSET_MM).all():
        raise InputError(
            f"the header's <multiband> has no usable <spacing> for {factor} slices; "
            "give their distances from the first, in mm, as <dZ>"
        )
    return offsets.tolist()


def excited_offsets_mm(frame: Frame, header: Header) -> list[float]:
    return [band.offset_mm for band in frame.bands] or slice_offsets_mm(header, frame.slice)


def slice_images(
    frame: Frame, header: Header, stack: np.ndarray, quantity: str = "magnitude", **meta: str | float
) -> Iterator[Image]:
    """An `Image` for each slice of the frame's group, with its own number and place.

    `stack` is (slices, y, x), as a solver gives it. Of a complex one, the quantity "magnitude" or "phase" is
    taken. `meta` are further meta attributes.
    """
    expect("frame", frame, Frame, "a Frame")
    expect("header", header, Header, "a Header, such as self.header in a gadget")
    slices, stack = len(true_slices(frame, header)), np.asarray(stack)
    if stack.ndim < 3 or len(stack) != slices:
        raise InputError(
            f"expected images of shape {(slices, *frame.space.shape)}, and received {stack.shape}"
        )
    if np.iscomplexobj(stack):
        if quantity not in ("magnitude", "phase"):
            raise InputError(f"an image of {quantity!r} must be real")
        stack = np.abs(stack) if quantity == "magnitude" else np.angle(stack)
    frame, stack = _without_oversampling(frame, stack)
    offsets_mm = excited_offsets_mm(frame, header)
    for data, number, offset_mm in zip(stack, true_slices(frame, header), offsets_mm, strict=True):
        yield replace(
            frame.image(data, quantity, **meta), slice=number, geometry=frame.geometry.shifted(offset_mm)
        )


def _without_oversampling(frame: Frame, stack: np.ndarray) -> tuple[Frame, np.ndarray]:
    """Lines and partitions are solved over their encoded field of view, and shown over the recon space's."""
    space, sizes = frame.space, stack.shape[:0:-1]
    if stack.ndim != len(space.shape) + 1:
        return frame, stack
    kept, fov_mm = list(sizes), list(frame.geometry.fov_mm)
    for axis in range(0 if space.trajectory in ("epi", "cartesian") else 2, len(sizes)):
        if 0 < space.recon_fov_mm[axis] < space.fov_mm[axis] and (axis < 2 or space.recon_matrix[2] > 1):
            kept[axis] = max(round(sizes[axis] * space.recon_fov_mm[axis] / space.fov_mm[axis]), 1)
            fov_mm[axis] *= kept[axis] / sizes[axis]
    if tuple(kept) == sizes:
        return frame, stack
    x, y, z = fov_mm
    return replace(frame, geometry=replace(frame.geometry, fov_mm=(x, y, z))), cropped(stack, kept[::-1])
