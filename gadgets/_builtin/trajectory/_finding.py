"""What `self_delay` learns from the first frames of one encoding space and orientation."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gadgets._builtin._common.cartesian_lines import separate_calibration
from gadgets._engine.messages import Frame
from gadgets._mrd.epi import epi_lines
from gadgets._mrd.geometry import Geometry
from gadgets._mrd.header import Smart
from gadgets.numerics._operator.modulation import slice_offsets
from gadgets.numerics._trajectory.crossings import delays_from_crossings, weighted_mean
from gadgets.numerics._trajectory.delay import DelayEstimate
from gadgets.numerics._trajectory.ghost import delay_from_ghost
from gadgets.numerics._trajectory.passes import has_echo

MAX_ERROR = 0.1  # Samples.
_MIN_PHASE_RAD = 0.05
_EPI_SHARE = 0.25  # Of min_samples. A delay that hardly blurs spokes gives EPI a plain ghost.
_MAX_TRIES = 4
_MAX_FRAMES = 256  # Empty ones included.
_SAME_DIRECTION = 0.1  # The sine of an angle. A slice that follows a moving head stays within it.


@dataclass
class Finding:
    """The delays of the frames that share an encoding space and an orientation.

    Attributes:
        geometry: That of the first frame.
        space_index: The encoding space.
        dwell_us: The unit of the delays.
        min_samples: The smallest delay worth correcting, or None to trust any estimate.
        slice: That of the last frame that was looked at.
        tries: An estimate from each frame so far.
        estimate: What they give together.
        frames: How many have been offered.
        closed: Whether no further frame is looked at.
        is_epi: Whether the estimate comes from a Nyquist ghost.
    """

    geometry: Geometry
    space_index: int
    dwell_us: float
    min_samples: float | None
    slice: int = 0
    tries: list[DelayEstimate] = field(default_factory=list)
    estimate: DelayEstimate | None = None
    frames: int = 0
    closed: bool = False
    is_epi: bool = False

    @property
    def is_clear(self) -> bool:
        return self.estimate is not None and self.estimate.error_samples.max() <= MAX_ERROR

    @property
    def is_late(self) -> bool:
        """Whether a delay is large enough to matter, and beyond its error."""
        found, min_samples = self.estimate, (self.min_samples or 0) * (_EPI_SHARE if self.is_epi else 1)
        return found is not None and bool(
            (np.abs(found.samples) > np.maximum(min_samples, 4 * found.error_samples)).any()
        )

    @property
    def acts(self) -> bool:
        """Whether frames are to be corrected."""
        if not self.closed or self.estimate is None:
            return False
        return self.min_samples is None or (
            self.is_clear and (self.is_late or abs(self.estimate.phase_rad) >= _MIN_PHASE_RAD)
        )

    @property
    def is_slices_own(self) -> bool:
        """Where EPI has a ghost, the phase between its lines varies from slice to slice."""
        return self.is_epi and (self.acts or not self.is_clear)

    def faces(self, frame: Frame) -> bool:
        """Whether the frame has this orientation. Each gradient coil has a delay of its own."""
        ours, theirs = ([*g.read_dir, *g.phase_dir] for g in (self.geometry, frame.geometry))
        return all(abs(a - b) < _SAME_DIRECTION for a, b in zip(ours, theirs, strict=True))

    def in_samples_of(self, frame: Frame) -> np.ndarray:
        assert self.estimate
        return self.estimate.samples * (
            self.dwell_us / own if self.dwell_us and (own := dwell_us(frame)) else 1
        )

    def add(self, frame: Frame, smart: Smart, expected: Self | None = None, needed: int = 1) -> None:
        """Look at a frame. The finding closes once `needed` frames agree on clear delays, or none can."""
        self.frames, self.slice = self.frames + 1, frame.slice
        if not has_echo(frame.data, frame.traj):
            self.closed = self.frames >= _MAX_FRAMES
            return
        self.is_epi = epi_lines(frame.traj, frame.space.shape) is not None
        if self.is_epi:
            shape, lengths = frame.space.shape, frame.readout_lengths
            # Reference lines are no further pass of the train, but fill its gaps.
            times_s = frame.times_s * (not separate_calibration(frame.heads).any())
            self.estimate = delay_from_ghost(frame.data, frame.traj, times_s, shape, lengths)
        elif found := self._from_crossings(frame, smart, expected):
            # A frame that ends in a false minimum agrees with no other.
            agreeing = [found, *(other for other in self.tries if _agree(found, other))]
            self.tries.append(found)
            self.estimate = weighted_mean(agreeing if len(agreeing) >= needed else self.tries)
            self.closed = (self.is_clear and len(agreeing) >= needed) or len(self.tries) >= _MAX_TRIES
            return
        self.closed = True

    def _from_crossings(self, frame: Frame, smart: Smart, expected: Self | None) -> DelayEstimate | None:
        named = frame.space.trajectory if self.min_samples is not None else ""
        if named == "cartesian":
            return None
        known = expected.in_samples_of(frame) if expected and expected.acts else None
        return delays_from_crossings(
            frame.data,
            frame.traj,
            frame.times_s,
            frame.space.shape,
            frame.readout_lengths,
            offsets_hz=None if frame.space_index else slice_offsets(smart.slices) * smart.offset_hz,
            centre_out=named != "spiral",  # A delay does little but turn the image of a spiral-out.
            expected=0.0 if known is None else known,
            tolerance=(self.min_samples or 0) / 2,
        )


def dwell_us(frame: Frame) -> float:
    return float(frame.heads["sample_time_us"][0])


def _agree(a: DelayEstimate, b: DelayEstimate) -> bool:
    return bool(
        (np.abs(a.samples - b.samples) < 2 * MAX_ERROR + 3 * (a.error_samples + b.error_samples)).all()
    )
