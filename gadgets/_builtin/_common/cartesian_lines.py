"""Where the lines of a Cartesian frame lie in k-space, and where its image's pixels lie."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from gadgets._engine.messages import Frame, Geometry
from gadgets._input.errors import InputError
from gadgets._mrd.header import Space
from gadgets._mrd.heads import center_samples
from gadgets._mrd.raw import Flag
from gadgets.numerics._cartesian.echo import sample_power

_MAX_PIXELS = 512**3
_MAX_VALUES = 2**30


def flagged(heads: np.ndarray, flag: Flag) -> np.ndarray:
    return heads["flags"] & np.uint64(flag.bit) != 0


def alternates(heads: np.ndarray) -> bool:
    """Whether the lines run to and fro, as those of EPI do."""
    return bool(np.diff(flagged(heads, Flag.REVERSE)).sum() > len(heads) / 2)


def calibration_only(heads: np.ndarray) -> np.ndarray:
    return flagged(heads, Flag.CALIBRATION) & ~flagged(heads, Flag.CALIBRATION_AND_IMAGING)


def separate_calibration(heads: np.ndarray) -> np.ndarray:
    """Embedded calibration lines have the image's contrast, and so belong to it. Separate ones may not."""
    return calibration_only(heads) & ~flagged(heads, Flag.CALIBRATION_AND_IMAGING).any()


def steps_of(heads: np.ndarray, axis: int) -> np.ndarray:
    return heads["idx"][f"kspace_encode_step_{axis}"].astype(np.int32)


def echo_samples(heads: np.ndarray) -> np.ndarray:
    """Each line's sample at kx = 0. A `center_sample` outside the echo stands for the middle."""
    lengths, centers = heads["number_of_samples"].astype(np.int64), center_samples(heads)
    return np.where((centers <= 0) | (centers >= lengths), lengths // 2, centers)


def turned_about_the_middle(heads: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
    """Heads whose reversed lines count `center_sample` in time, where it was counted from their end.

    For partial echoes, `data` (coils, samples) decide which of the two it was.
    """
    if not (backward := flagged(heads, Flag.REVERSE)).any():
        return heads
    lengths, stated = heads["number_of_samples"].astype(np.int64), echo_samples(heads)
    turned = lengths - 1 - stated
    if data is not None and (np.abs(turned - stated)[backward] > 3).any():
        peak = (sample_power(data) * np.repeat(backward, lengths)).argmax()
        line = np.searchsorted(ends := np.cumsum(lengths), peak, "right")
        echo = peak - ends[line] + lengths[line]
        if abs(echo - stated[line]) < abs(echo - turned[line]):
            return heads
    heads = heads.copy()
    heads["center_sample"][backward] = turned[backward]
    return heads


def check_numbered(frame: Frame) -> None:
    heads = frame.heads
    if np.ptp(steps_of(heads, 1)) or np.ptp(steps_of(heads, 2)) or frame.space.matrix[1] == 1:
        return
    if len(heads) > len(np.unique(heads["idx"]["average"])):
        raise InputError(
            f"all {len(heads)} lines of an image have one kspace_encode_step_1, so their places in k-space "
            "are unknown; number them, or send their trajectory"
        )


def read_cells(heads: np.ndarray) -> np.ndarray:
    """kx of every sample, in cycles per FOV."""
    lengths, centers = heads["number_of_samples"].astype(np.int64), echo_samples(heads)
    steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths + centers, lengths)
    return np.where(np.repeat(flagged(heads, Flag.REVERSE), lengths), -steps, steps).astype(np.int32)


def cells_of(frame: Frame) -> np.ndarray:
    """kx, ky[, kz] of every sample, in whole cycles per FOV, from the readouts' counters."""
    columns = [read_cells(frame.heads)]
    for axis in range(1, len(frame.space.shape)):
        cells = steps_of(frame.heads, axis) - center_step(frame.space, axis)
        columns.append(np.repeat(cells, frame.readout_lengths))
    return np.column_stack(columns)


def trajectory_of(frame: Frame) -> np.ndarray:
    return (cells_of(frame) / frame.space.shape[::-1]).astype(np.float32)


def center_step(space: Space, axis: int) -> int:
    limit = space.limits.get(f"kspace_encoding_step_{axis}")
    if limit is None or limit.maximum <= limit.minimum:
        return space.matrix[axis] // 2
    stated = limit.minimum < limit.center <= limit.maximum
    return limit.center if stated else (limit.minimum + limit.maximum + 1) // 2


class Pixels(NamedTuple):
    """The recon space. Sizes are ([z,] y, x)."""

    shape: tuple[int, ...]
    across: tuple[float, ...]  # How many span the encoded field of view.
    geometry: Geometry


def pixels_of(frame: Frame) -> Pixels:
    space, axes = frame.space, len(frame.space.shape)
    shape, across, fov_mm = [], [], list(space.fov_mm)
    for axis in range(axes):
        cells, pixels = space.matrix[axis], space.recon_matrix[axis]
        encoded_mm, recon_mm = space.fov_mm[axis], space.recon_fov_mm[axis]
        known = encoded_mm > 0 and recon_mm > 0 and pixels > 1
        pixels = pixels if pixels > 1 else cells
        shape.append(pixels)
        across.append(max(pixels * encoded_mm / recon_mm, 1) if known else max(cells, pixels))
        fov_mm[axis] = recon_mm if known else encoded_mm * pixels / across[-1]
    largest = [max(pair) for pair in zip(shape, space.matrix, strict=False)]
    if prod(largest) > min(_MAX_PIXELS, _MAX_VALUES / len(frame.data)):
        raise InputError(
            f"a matrix of {largest} with {len(frame.data)} coils is too large; check the header's sizes"
        )
    x, y, z = fov_mm
    return Pixels(tuple(shape[::-1]), tuple(across[::-1]), replace(frame.geometry, fov_mm=(x, y, z)))
