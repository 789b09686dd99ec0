"""`Encoding` for simultaneous slices whose forward and backward lines are shifted apart along kx."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from gadgets._engine.messages import Maps
from gadgets._input.errors import InputError
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot


class TwoWayEncoding(Encoding):
    """A shift of kx is a ramp of phase across the slice, so the lines of each direction get an operator.

    is_forward  (samples,): whether kx rises.
    kx_shifts   (slices,) in cycles per pixel. A slice sees kx plus its shift on forward lines, else minus.
    """

    def __init__(
        self, shot: Shot, maps: Maps, is_forward: np.ndarray, kx_shifts: np.ndarray, tolerance: float
    ) -> None:
        x = np.arange(shot.shape[-1]) - shot.shape[-1] // 2
        phase = np.ones(maps.field_hz.shape, np.complex64) if maps.phase is None else maps.phase
        self._parts = []
        for sign, kept in ((1, is_forward), (-1, ~is_forward)):
            turned = replace(maps, phase=phase * phasor(sign * np.outer(kx_shifts, x))[:, None])
            if kept.any():
                self._parts.append((kept, shot.part(kept).encoding(turned, tolerance)))
        first = self._parts[0][1]
        self.shape, self.coils, self.dimensions = first.shape, first.coils, first.dimensions
        self.times_s, self.terms, self.error = shot.times_s, first.terms, first.error

    @property
    def gain(self) -> float:
        return sum(part.gain for _, part in self._parts)

    def over_time(self, functions: Callable[[np.ndarray], np.ndarray]) -> Self:
        changed = copy(self)
        changed._parts = [(kept, part.over_time(functions)) for kept, part in self._parts]
        changed.shape = changed._parts[0][1].shape
        return changed

    def forward(self, images: np.ndarray) -> np.ndarray:
        signal = np.empty((self.coils, len(self.times_s)), np.complex64)
        for kept, part in self._parts:
            signal[:, kept] = part.forward(images)
        return signal

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        if signal.shape != (wanted := (self.coils, len(self.times_s))):
            raise InputError(f"expected a signal of (coils, samples) = {wanted}, and received {signal.shape}")
        return np.sum([part.adjoint(signal[:, kept]) for kept, part in self._parts], axis=0)
