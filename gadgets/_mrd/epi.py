"""Recognising EPI from its trajectory, which both readers and gadgets need."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gadgets._mrd.header import Space
from gadgets._mrd.raw import Flag

MIN_LINES = 16
TRAPEZOID = ("rampUpTime", "flatTopTime", "rampDownTime")  # The read gradient, in a trajectoryDescription.
_NEVER_EPI = ("spiral", "radial", "goldenangle")
_MIN_SHARE_ALIKE = 0.7  # The other steps lead from one shot to the next.


class Lines(NamedTuple):
    """The lines of an EPI frame."""

    number: np.ndarray  # (samples,) the line that each belongs to
    ky: np.ndarray  # (lines,) in cycles per field of view
    direction: np.ndarray  # (samples,) 1 where kx rises, -1 where it falls
    on_line: np.ndarray  # (samples,) false during blips and rewinders


def trapezoid_length(parameters: Mapping[str, int | float | str]) -> float:
    """The length of the read gradient's trapezoid, in the unit of `dwellTime`. 0 if none is described."""
    return sum(float(parameters.get(name, 0)) for name in TRAPEZOID) if parameters.get("flatTopTime") else 0.0


def epi_lines(traj: np.ndarray, shape: tuple[int, ...]) -> Lines | None:
    """None unless the trajectory is 2D, and runs to and fro along kx on lines of constant ky."""
    if traj.shape[1] != 2 or len(shape) != 2:
        return None
    steps = np.diff(traj * shape[::-1], axis=0)
    along = np.concatenate([[False], (np.abs(steps[:, 1]) < 1e-3) & (steps[:, 0] != 0), [False]])
    starts, ends = np.flatnonzero(along[1:] != along[:-1]).reshape(-1, 2).T
    spans = traj[ends, 0] - traj[starts, 0]
    starts, ends, spans = (values[np.abs(spans) > 0.4] for values in (starts, ends, spans))
    if min(np.sum(spans > 0), np.sum(spans < 0)) < MIN_LINES / 2:
        return None
    samples = np.arange(len(traj))
    number = np.searchsorted((ends[:-1] + starts[1:]) / 2, samples)
    on_line = (samples >= starts[number]) & (samples <= ends[number])
    return Lines(number, traj[starts, 1] * shape[0], np.sign(spans)[number], on_line)


def echo_train(
    heads: np.ndarray, traj: np.ndarray, times_s: np.ndarray, space: Space, fov_mm: float
) -> dict[str, float]:
    """The meta attributes that tell how a field distorts an EPI image whose y covers `fov_mm`; else none.

    `PhaseEncodingStep` is the change of ky from echo to echo, in cycles per field of view. Where it is
    positive, a positive field moves signal towards higher y. `EchoSpacing` is in ms, if the times tell it.
    """
    if space.trajectory in _NEVER_EPI or len(space.shape) != 2:
        return {}
    spacing_s = 0.0
    if traj.shape[1] < 2:
        if len(heads) < MIN_LINES or not 0.25 < np.mean(heads["flags"] & Flag.REVERSE.bit > 0) < 0.75:
            return {}
        ky = heads["idx"]["kspace_encode_step_1"].astype(float)
    elif lines := epi_lines(traj, space.shape):
        ky, number, on_line_s = lines.ky, lines.number[lines.on_line], times_s[lines.on_line]
        middles_s = np.bincount(number, on_line_s) / np.maximum(np.bincount(number), 1)
        spacing_s = float(np.median(np.diff(middles_s)))
        if spacing_s < np.ptp(on_line_s[number == 0]) / 2:  # Each line is timed about TE.
            spacing_s = 0.0
    else:
        return {}
    step = float(np.median(steps := np.diff(ky)))
    if np.mean(steps * step > 0) < _MIN_SHARE_ALIKE:
        return {}
    share = fov_mm / space.fov_mm[1] if fov_mm and space.fov_mm[1] else 1.0
    found = {"PhaseEncodingStep": round(step * share, 4), "EchoSpacing": round(spacing_s * 1e3, 6)}
    return {name: value for name, value in found.items() if value}
