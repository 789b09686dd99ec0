"""A frame's image and calibration lines, each on the encoded matrix."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from gadgets._builtin._common.cartesian_lines import cells_of, check_numbered, flagged, separate_calibration
from gadgets._engine.messages import Frame, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.header import Space
from gadgets._mrd.raw import Flag
from gadgets.numerics._cartesian.echo import find_echo, lacks_phase_encoding, sample_power
from gadgets.numerics._cartesian.grid import Grid, fill, onto_cells

_MAX_FOV_RATIO = 4


class Grids(NamedTuple):
    image: Grid | None
    calibration: Grid | None


def grids_of(frame: Frame) -> Generator[Notice, None, Grids | None]:
    """None if the frame's trajectory does not run along the lines of the grid."""
    separate, shape = separate_calibration(frame.heads), frame.space.shape
    reference = flagged(frame.heads, Flag.CALIBRATION) | flagged(frame.heads, Flag.CALIBRATION_AND_IMAGING)
    data = frame.data if frame.phase_rad is None else frame.data * np.exp(1j * frame.phase_rad)
    counted = None if frame.traj.size else cells_of(frame)
    if counted is not None and not frame.space_index and not separate.all():
        yield from _check(frame, counted[np.repeat(~separate, frame.readout_lengths)])
    grids: list[Grid | None] = []
    for readouts, alone in ((~separate, bool(frame.space_index)), (reference, separate.any())):
        if not readouts.any():
            grids.append(None)
            continue
        chosen = slice(None) if readouts.all() else np.repeat(readouts, frame.readout_lengths)
        if counted is not None:
            values, cells = data[:, chosen], counted[chosen]
        elif placed := onto_cells(data[:, chosen], frame.traj[chosen], shape):
            values, cells = placed
        else:
            return None
        grids.append(fill(values, (yield from _about_the_echo(values, cells)) if alone else cells, shape))
    return Grids(*grids)


def unencoded_notice(frame: Frame) -> Iterator[Notice]:
    lengths = frame.readout_lengths
    if not np.ptp(lengths) and lacks_phase_encoding(sample_power(frame.data).reshape(len(lengths), -1)):
        yield Notice(
            "every line holds the whole echo, so the lines are not phase-encoded and the image means "
            "nothing. Spokes or spirals need --radial or --trajectory; spectra and adjustments have no image",
            "warning",
        )


def _about_the_echo(data: np.ndarray, cells: np.ndarray) -> Generator[Notice, None, np.ndarray]:
    """Separate reference lines are often numbered from 0. Sensitivities do not depend on their place."""
    power, shifts = sample_power(data), []
    for column in cells.T:
        echo = find_echo(column, power, 0)
        middle = (column.min() + column.max() + 1) // 2
        shifts.append(echo if echo is not None else 0 if column.min() < 0 < column.max() else middle)
    if any(shifts):
        yield Notice("the reference lines are placed by their echo, since their counters are off centre")
    return cells - shifts


def _check(frame: Frame, cells: np.ndarray) -> Generator[Notice, None, None]:
    if frame.space.trajectory not in ("cartesian", "epi", "other", ""):
        raise InputError(
            f"the header's trajectory is {frame.space.trajectory!r}, but the readouts carry none; "
            "send kx and ky with each"
        )
    check_numbered(frame)
    for name, column, size in zip("xyz", cells.T, frame.space.matrix, strict=False):
        if (span := int(np.ptp(column)) + 1) > size + 1:
            yield Notice(
                f"the readouts span {span} cells along {name}, but the encoded matrix has {size}, so the "
                "outer ones are unused; encodedSpace must include any oversampling",
                "warning",
            )
    if len(frame.space.shape) == 2 and np.ptp(frame.heads["idx"]["kspace_encode_step_2"]):
        raise InputError(
            "the readouts count kspace_encode_step_2, but the encoded matrix has z = 1; "
            "give encodedSpace the number of partitions"
        )


def is_coil_reference(frame: Frame, imaging: Space) -> bool:
    """Whether a frame of another encoding space can give the sensitivities."""
    wanted = imaging.acceleration != (1, 1) or flagged(frame.heads, Flag.CALIBRATION).any()
    return bool(wanted) and len(frame.space.shape) == len(imaging.shape)


def fov_ratios(reference: Space, imaging: Space) -> list[float]:
    sizes = list(zip(reference.fov_mm, imaging.fov_mm, strict=True))[: len(imaging.shape)]
    ratios = [wanted / own if own > 0 else 1.0 for own, wanted in sizes[::-1]]
    # A field of view that is missing, or in other units, tells nothing.
    return [ratio if 1 / _MAX_FOV_RATIO <= ratio <= _MAX_FOV_RATIO else 1.0 for ratio in ratios]
