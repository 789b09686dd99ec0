"""An EPI shot's phase at excitation, from its navigators (Pfeuffer and others, Magn Reson Med 2002).

One pass through k-space cannot tell that phase from a change of frequency, which moves the image. The
navigators and the central line see the same samples at two times, and so tell the two apart.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gadgets._engine.messages import Frame
from gadgets._mrd.raw import Readout

_MIN_COHERENCE = 0.8
_MIN_PHASE_RAD = 0.03  # A change of contrast can feign less.
_MAX_CENTRE_CELLS = 0.6


@dataclass
class ShotPhase:
    """Follows one slice group. It needs single shots, whose lines have their own times and time stamps."""

    first: tuple[np.ndarray, np.ndarray] | None = None  # The navigators and the central line.
    te_s: float = 0.0
    navigator_s: float = 0.0  # A mean over the frames, since time stamps are coarse.
    frames: int = 0
    apart_rad: float = 0.0
    steady: bool = True
    found: dict[int, float] = field(default_factory=dict)  # By repetition, for its later echoes.

    def removed(self, frame: Frame, navigators: list[Readout]) -> Frame:
        """The frame with the phase that the first one had at its excitation."""
        if navigators:
            phase_rad, error_rad = self._measure(frame, navigators)
            self.steady &= abs(phase_rad) < _MIN_PHASE_RAD + error_rad
            self.found = {} if self.steady else {frame.repetition: phase_rad}
        if not (phase_rad := self.found.get(frame.repetition, 0.0)):
            return frame
        return replace(frame, data=frame.data * np.complex64(np.exp(-1j * phase_rad)))

    def _measure(self, frame: Frame, navigators: list[Readout]) -> tuple[float, float]:
        """The phase, and the error that a tick in the navigators' time would give it."""
        lengths = frame.readout_lengths
        starts = np.cumsum(lengths) - lengths
        cells = np.abs(frame.traj[starts + lengths // 2, 1]) * frame.space.shape[-2]
        centre, timing = int(cells.argmin()), _time_s(navigators, frame, frame.times_s[starts])
        if timing is None or cells[centre] > _MAX_CENTRE_CELLS:
            return 0.0, 0.0
        line = frame.data[:, starts[centre] :][:, : lengths[centre]]
        now = np.hstack([one.data for one in navigators]), line.copy()
        if self.first is None or self.te_s != frame.te_s:
            self.first, self.te_s, self.frames, self.apart_rad = now, frame.te_s, 0, 0.0
        self.frames += 1
        navigator_s, tick_s = timing
        self.navigator_s += (navigator_s - self.navigator_s) / self.frames
        early, late = map(_coherence, now, self.first)
        if not (abs(early) > _MIN_COHERENCE and abs(late) > _MIN_COHERENCE):
            return 0.0, 0.0
        self.apart_rad += float(np.angle(late / early * np.exp(-1j * self.apart_rad)))  # Unwrapped.
        rad_per_s = self.apart_rad / (float(frame.times_s[starts[centre]]) - self.navigator_s)
        return float(np.angle(early * np.exp(-1j * rad_per_s * self.navigator_s))), abs(rad_per_s) * tick_s


def _time_s(navigators: list[Readout], frame: Frame, lines_s: np.ndarray) -> tuple[float, float] | None:
    """When the navigators began, and the stamps' tick. None unless they came before a single train."""
    stamps = frame.heads["acquisition_time_stamp"].astype(float)
    if len(stamps) < 8 or not (np.diff(lines_s) > 0).all() or not np.ptp(stamps):
        return None
    tick_s = float(np.polyfit(stamps - stamps[0], lines_s, 1)[0])
    stamp = np.mean([float(one.head["acquisition_time_stamp"]) for one in navigators])
    time_s = float(lines_s.mean() + (stamp - stamps.mean()) * tick_s)
    return (time_s, tick_s) if 0 < time_s < lines_s[0] + tick_s / 2 else None


def _coherence(now: np.ndarray, first: np.ndarray) -> complex:
    if now.shape != first.shape or not (now.any() and first.any()):
        return 0
    now, first = now.astype(np.complex128), first.astype(np.complex128)
    return complex(np.vdot(first, now) / np.linalg.norm(now) / np.linalg.norm(first))
