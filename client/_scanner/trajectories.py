"""Trajectory shapes. Each is a table of a preset, and designs its own path through k-space."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from client._scanner.echo_train import EchoTrain, design_train
from client._scanner.keys import Count, Scanner, Table
from client._scanner.waveforms import Pace, check_length, spiral, trapezoid, zigzag
from gadgets import InputError

SAMPLES_DIVISOR = 4


def segment_samples(samples: int, scanner: Scanner) -> tuple[int, int]:
    """The number and the length of the equal parts in which the receiver stores a readout."""
    parts = math.ceil(samples / scanner.max_adc_samples)
    return parts, max(samples // parts // SAMPLES_DIVISOR, 1) * SAMPLES_DIVISOR


@dataclass(frozen=True)
class Trajectory:
    """`k` is kx + i·ky in cycles per pixel, shaped (shots, samples).

    With a `train`, only its lines are read out. `kz_per_mm` (samples,) holds its blips along z.
    """

    k: np.ndarray
    dwell_s: float
    center_sample: int = 0
    train: EchoTrain | None = None
    kz_per_mm: np.ndarray | None = None

    def readouts(self, shot: int) -> int:
        return sum(1 for _ in self.train.lines(shot)) if self.train else 1

    @property
    def duration_s(self) -> float:
        return self.k.shape[1] * self.dwell_s

    @property
    def after_echo_s(self) -> np.ndarray:
        return (np.arange(self.k.shape[1]) - self.center_sample) * self.dwell_s


class Shape(Table):
    mrd_name: ClassVar[str]
    identifier: ClassVar[str]

    @property
    def for_prescan(self) -> "Shape":
        return self

    @abstractmethod
    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        """The designed path. A prescan asks for its own number of `shots`."""

    def sampled(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        """The design without the last few samples, which the receiver cannot store. A stated number stays."""
        path = self.design(scanner, matrix, fov_mm, shots)
        samples = math.prod(segment_samples(path.k.shape[1], scanner))
        if "samples" in type(self).model_fields or samples <= path.center_sample:
            return path
        return replace(path, k=path.k[:, :samples])


class Rosette(Shape):
    """k(t) = kmax · sin(2π f1 t) · exp(i 2π f2 t), with its petals shared among the shots."""

    mrd_name = "other"
    identifier = "rosette"

    f1_hz: PositiveFloat
    f2_hz: PositiveFloat
    petals: Count
    shots: Count = 1

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        shots, dwell_s = shots or self.shots, scanner.dwell_us * 1e-6
        shot_s = -(-self.petals // shots) / (2 * self.f1_hz)
        if not 3 <= (samples := round(shot_s / dwell_s)) <= 0xFFFF:
            raise InputError(
                f"a shot of this rosette has {samples} samples, and 3 to 65535 are possible; "
                "change rosette.petals or rosette.shots"
            )
        t = np.arange(shots)[:, None] * shot_s + np.arange(samples) * dwell_s
        k = 0.5 * np.sin(2 * np.pi * self.f1_hz * t) * np.exp(2j * np.pi * self.f2_hz * t)
        return Trajectory(k, dwell_s)


class Ute(Shape):
    """Centre-out spokes, evenly spread round the circle and sampled from the start of a linear ramp."""

    mrd_name = "radial"
    identifier = "ute"

    spokes: Count
    samples: int = Field(ge=3, le=0xFFFF)
    ramp_us: NonNegativeFloat

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        spokes = shots or self.spokes
        t_us = np.arange(self.samples) * scanner.dwell_us
        ramp_us = max(self.ramp_us, 1e-9)
        area = np.where(t_us < ramp_us, t_us**2 / (2 * ramp_us), t_us - ramp_us / 2)
        directions = np.exp(2j * np.pi * np.arange(spokes) / spokes)
        return Trajectory(np.outer(directions, 0.5 * area / area[-1]), scanner.dwell_us * 1e-6)


class Radial(Shape):
    """Spokes through the centre at an even speed, spread over `span_deg`."""

    mrd_name = "radial"
    identifier = "radial"

    spokes: Count
    samples: int = Field(ge=3, le=0xFFFF)
    """The echo is sample `samples // 2`."""
    span_deg: float = Field(default=180.0, gt=0, le=360)

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        spokes, centre = shots or self.spokes, self.samples // 2
        directions = np.exp(1j * np.radians(self.span_deg) * np.arange(spokes) / spokes)
        along = (np.arange(self.samples) - centre) / self.samples
        return Trajectory(np.outer(directions, along), scanner.dwell_us * 1e-6, centre)


class Spiral(Shape):
    """Interleaves from the centre outwards, as fast as the scanner allows."""

    mrd_name = "spiral"
    identifier = "spiral"

    shots: Count = 1

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        shots = shots or self.shots
        out = spiral(matrix / 2 / shots, Pace.of(scanner, matrix, fov_mm))
        return Trajectory(
            np.outer(np.exp(2j * np.pi * np.arange(shots) / shots), out), scanner.dwell_us * 1e-6
        )


class SingleShot(Shape):
    """A readout too long to map the field with, so its prescan is a multi-shot spiral."""

    @property
    def for_prescan(self) -> Shape:
        return Spiral(shots=8)


class SingleShotRadial(SingleShot):
    """Spokes through the centre, back and forth, with no time between them. No real gradient can."""

    mrd_name = "radial"
    identifier = "single_shot_radial"

    spokes: Count = 128
    """Evenly spaced, in golden-ratio order. The echo is the first sample."""
    samples: int = Field(default=128, ge=3, le=0xFFFF)

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        if (total := self.spokes * self.samples) > 0xFFFF:
            raise InputError(
                f"these spokes have {total} samples together, and 65535 are possible; "
                "lower single_shot_radial.spokes or single_shot_radial.samples"
            )
        n = np.arange(self.spokes)
        # Evenly spaced angles in the order of the golden ratio, so that any stretch is nearly even too.
        rank = np.argsort(np.argsort(n * (np.sqrt(5) - 1) / 2 % 1))
        directions = (-1) ** n * np.exp(1j * np.pi * rank / self.spokes)
        along = (np.arange(self.samples) - self.samples // 2) / self.samples
        return Trajectory(np.outer(directions, along).reshape(1, -1), scanner.dwell_us * 1e-6)


class SpiralInOut(SingleShot):
    """A whole spiral in and one out. The echo lies in the gap between them, which is sampled too."""

    mrd_name = "spiral"
    identifier = "spiral_in_out"

    gap_ms: NonNegativeFloat = 1.0

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        out = spiral(matrix / 2, Pace.of(scanner, matrix, fov_mm))
        half_gap = round(self.gap_ms * 1e3 / scanner.dwell_us / 2)
        check_length(2 * (len(out) + half_gap))
        k = np.concatenate([-out[:0:-1], np.zeros(2 * half_gap), out])
        return Trajectory(k[None], scanner.dwell_us * 1e-6, len(k) // 2)


class SpiralIn(SingleShot):
    """Interleaves played inwards one after another. The echo is the first arrival at the centre."""

    mrd_name = "spiral"
    identifier = "interleaved_spiral_in"

    passes: int = Field(default=2, ge=1, le=16)

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        pace = Pace.of(scanner, matrix, fov_mm)
        inwards = spiral(matrix / 2 / self.passes, pace)[::-1]
        and_back = np.concatenate([np.cumsum(trapezoid(0.5, pace)) * 2 * inwards[0], inwards])
        later = [and_back * np.exp(2j * np.pi * n / self.passes) for n in range(1, self.passes)]
        k = np.concatenate([inwards, *later])
        check_length(len(k))
        return Trajectory(k[None], scanner.dwell_us * 1e-6, len(inwards) - 1)


class Epi(SingleShot):
    """Ramp-sampled lines along x, in interleaved passes up y. The first pass holds the echo."""

    mrd_name = "other"
    identifier = "interleaved_epi"

    passes: int = Field(default=2, ge=1, le=16)

    def design(self, scanner: Scanner, matrix: int, fov_mm: float, shots: int | None = None) -> Trajectory:
        if matrix < 2 * self.passes:
            raise InputError(f"{matrix} lines are too few for {self.passes} passes; lower epi.passes")
        pace, centre = Pace.of(scanner, matrix, fov_mm), matrix // 2
        passes = [np.arange((centre + n) % self.passes, matrix, self.passes) for n in range(self.passes)]
        parts, direction = [], 1
        for n, rows in enumerate(passes):
            if n:
                parts.append(-1j * trapezoid((passes[n - 1][-1] - rows[0]) / matrix, pace))
            steps, per_line = zigzag(len(rows), self.passes / matrix, direction, pace)
            parts.append(steps)
            direction *= (-1) ** len(rows)
        k = np.cumsum(np.concatenate([[-0.5 + 1j * (passes[0][0] - centre) / matrix], *parts]))[:-1]
        check_length(len(k))
        return Trajectory(k[None], scanner.dwell_us * 1e-6, centre // self.passes * per_line + per_line // 2)


class EpiLines(SingleShot):
    """Ramp-sampled EPI with navigators, sent as a product sequence does: by line, and with no trajectory."""

    mrd_name = "epi"
    identifier = "ConventionalEPI"

    navigators: int = Field(default=3, ge=0, le=16)
    acceleration: int = Field(default=1, ge=1, le=8)
    partial_fourier: float = Field(default=1.0, gt=0.5, le=1)
    """The first lines are left out."""

    def design(
        self,
        scanner: Scanner,
        matrix: int,
        fov_mm: float,
        shots: int | None = None,
        shift: int = 1,
        delta_kz_per_mm: float = 0.0,
    ) -> Trajectory:
        """Further `shots` fill in the skipped lines. kz steps on each line, and returns after `shift`."""
        centre, skip, pixel_mm = matrix // 2, self.acceleration, fov_mm / matrix
        before = (centre - round(matrix * (1 - self.partial_fourier))) // skip
        lines = np.arange(-before, (matrix - 1 - centre + centre % skip) // skip + 1)
        if len(lines) < 2:
            raise InputError(f"{matrix} lines are too few to skip so many; lower epi_lines.acceleration")
        offsets = np.arange(shots) - centre % skip if shots else np.zeros(1, int)
        kz = delta_kz_per_mm * pixel_mm * ((lines + shift // 2) % shift - shift // 2)
        pace, rows = Pace.of(scanner, matrix, fov_mm), centre + skip * lines + offsets[:, None]
        train, k, kz = design_train(rows, kz, matrix, self.navigators, pace, scanner)
        echo = train.start(before) + train.lobe.length // 2
        return Trajectory(k, scanner.dwell_us * 1e-6, echo, train, kz / pixel_mm)
