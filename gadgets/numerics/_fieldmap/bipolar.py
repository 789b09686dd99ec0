"""Echoes that are read in alternate directions, whose phases differ by more than the field's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets.numerics._fieldmap.opposite_blips import shift_per_hz
from gadgets.numerics._fieldmap.unwrap import unwrapped_phase
from gadgets.numerics._fourier.gridding import grid
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot


def reversed_echoes(echoes: Sequence[Shot]) -> list[bool]:
    """Which echoes are single lines that run against those of the first. In EPI, time runs along ky."""
    found = (shift_per_hz(echo.traj, echo.times_s) for echo in echoes)
    first, *_ = slopes = [one if one is not None and abs(one[0]) > abs(one[1]) else None for one in found]
    return [first is not None and slope is not None and bool(slope[0] * first[0] < 0) for slope in slopes]


def aligned_echoes(echoes: Sequence[Shot]) -> list[Shot]:
    """Three or more alternating echoes at rising TE, without the phase θ = a + b·x of the reversed ones.

    From echo 1 to 2 the phase changes by θ - 2π f ΔTE₁, and from 2 to 3 by -θ - 2π f ΔTE₂, which gives θ.
    """
    images = np.stack(
        [grid(e.data, e.traj, e.shape, np.ones(len(e.traj))) for e in echoes[:3]], dtype=complex
    )
    products = (images[1:] * images[:-1].conj()).sum(1)
    early_s, late_s = np.diff([echo.te_s for echo in echoes[:3]])
    mixing = np.array([late_s, -early_s]) / (early_s + late_s)
    weights = np.abs(products).min(0) + 1e-300
    steps = np.exp(1j * np.angle(products[..., 1:] * products[..., :-1].conj()))
    slope = mixing @ np.angle((steps * np.minimum(weights[:, 1:], weights[:, :-1])).sum((1, 2)))
    x = np.arange(weights.shape[1]) - weights.shape[1] // 2
    level = products * np.exp(-1j * slope * np.outer([1, -1], x))[:, None]
    offsets = np.tensordot(mixing, [*map(unwrapped_phase, level)], 1)
    offset = np.angle((weights * np.exp(1j * offsets)).sum())
    moved = np.array([slope / (2 * np.pi), 0], np.float32)
    return [
        replace(echo, data=echo.data * phasor(offset / (2 * np.pi)), traj=echo.traj - moved) if back else echo
        for echo, back in zip(echoes, reversed_echoes(echoes), strict=True)
    ]
