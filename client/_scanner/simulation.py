"""A simulated scan: its stream, made readout by readout, and its truth."""

import cmath
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from client._scanner.catalogue import load_preset
from client._scanner.checks import check
from client._scanner.cores import on_all_cores, on_one_core
from client._scanner.gradients import Played, play
from client._scanner.living import Life, LivingSignal
from client._scanner.noise import NoiseSource
from client._scanner.physiology import Course, State
from client._scanner.preset import Preset
from client._scanner.probes import ProfileSignal, ThinSignal
from client._scanner.receiver import Receiver
from client._scanner.sequence import NOISE_SAMPLES, REFERENCE, Block, Excitation, Sequence
from client._scanner.signals import BlockSignal, slice_signals
from client._scanner.subject import Slice, Subject, before_the_move, directions
from client._scanner.truth import truth
from client._study import Study
from gadgets import Flag, InputError, Readout, Waveform, format_header
from gadgets._input.arguments import expect, expect_settings, explains_arguments

_RESPIRATION_ID = 2
_BELT_STEP_S, _BELT_SAMPLES = 0.02, 10

_MAX_LOAD = 0.15  # Of one core. The server needs the rest.

Signal = Callable[[int, int, int, State], np.ndarray]  # Of a group, echo and shot: (coils, samples).


@explains_arguments('Other keys of the preset go in settings, as in {"matrix": 32}.')
def simulate(
    preset: str | Path,
    settings: Mapping[str, object] | None = None,
    *,
    repetitions: int | None = None,
    coils: int | None = None,
    slices: int | None = None,
    snr_db: float | None = None,
    seed: int = 0,
) -> "Simulation":
    """Prepare a scan on the virtual scanner.

    Args:
        preset: The name of a preset, as `reconclient presets` lists them, or a TOML file.
        settings: Values that override the preset's, by dotted name, such as `{"smart.slices": 2}`.
        repetitions: The number of volumes. This and the next three are the preset's by default.
        coils: The number of receive coils.
        slices: The number of slices in a volume.
        snr_db: The ratio of the samples' RMS signal to their noise, in dB.
        seed: Equal seeds give equal noise and physiology.
    """
    expect("preset", preset, str | Path, "a preset's name, or the path of its file")
    expect_settings(settings or None, '{"phantom.field_peak_hz": 100}')
    expect("seed", seed, Integral, "a whole number")
    if seed < 0:
        raise InputError(f"the seed is {seed}; it must be 0 or more")
    options = {"repetitions": repetitions, "coils": coils, "slices": slices, "snr_db": snr_db}
    given = {key: value for key, value in options.items() if value is not None}
    return Simulation(load_preset(preset, {**(settings or {}), **given}), seed)


class Simulation:
    """A scan of the virtual scanner, from `simulate`, with the truth to judge its images by.

    Attributes:
        study: The scan, ready for `Run`. It makes each readout when that is asked for.
        preset: The parameters of the scan, after all settings.
    """

    def __init__(self, preset: Preset, seed: int) -> None:
        self.preset, self._seed = preset, seed
        self._sequence = sequence = Sequence(preset)
        notices = check(sequence)
        self._course = Course(preset.physiology, seed)
        subject = Subject(preset)
        self._slices = subject.slices
        self._life = life = Life(sequence, subject, seed) if preset.living else None
        self._receiver = Receiver(sequence)
        activates = any(map(sequence.is_active, range(preset.repetitions)))
        self._played = [self._play(block) for block in sequence.blocks]
        self._imaging: LivingSignal | BlockSignal
        if life:
            self._imaging = LivingSignal(sequence, self._played[0], subject, life, self._course)
        else:
            signals = slice_signals(sequence.imaging, self._played[0], self._slices, preset, activates)
            self._imaging = BlockSignal(sequence.imaging, self._played[0], signals, preset)
        self._level = self._imaging_rms()
        earlier = life.before_imaging() if life else self._slices
        self._signals: list[Signal] = [self._imaging]
        for block, played in zip(sequence.blocks[1:], self._played[1:], strict=True):
            self._signals.append(self._calibration(block, played, earlier))
        self.study = Study(
            header_xml=format_header(sequence.header()),
            messages=self._messages,
            readouts=preset.noise.scans + sequence.readouts(),
            notices=notices,
        )

    def __repr__(self) -> str:
        return f"<Simulation with seed {self._seed} of {self.study!r}>"

    def compute_ahead(self, on_repetition: Callable[[int], None] | None = None) -> None:
        """Do now whatever would slow a live scan down. The stream stays the same.

        A living subject is encoded anew in each repetition. If that takes over 15% of a core, all its signals
        go into a temporary file, and `on_repetition` gets the count of repetitions that are done.
        """
        if isinstance(self._imaging, LivingSignal) and self._imaging.load() > _MAX_LOAD:
            self._imaging.compute_ahead(on_repetition or (lambda done: None))

    def played(self, space: int = 0) -> Played:
        """The trajectory that the gradients really played in an encoding space, and their B0 phase.

        Its `k` is kx + i ky in cycles per pixel. That and the phase, in radians, are (shots, samples).
        """
        return self._played[space]

    def truth(self) -> dict[str, np.ndarray]:
        """What a perfect reconstruction would give, for `check`.

        `magnitude` (at the first echo time), `fieldmap_hz` and `r2star_per_s` are (repetitions, slices, y, x)
        for the repetitions in `reps`. `mask`, (slices, y, x), marks the voxels that are judged, and `kind`
        chooses the limits. With activation, `active` is (repetitions,) and `patch` is (slices, y, x).
        With fat, `water` and `fat` are shaped like `magnitude`. With a living subject, `motion` is
        (repetitions, 6): the translation in mm and the rotation vector in degrees.
        """
        return truth(self._sequence, self._slices, self._course, self._life)

    def save_truth(self, path: str | Path) -> None:
        """Write the truth as NumPy's npz, under exactly this name."""
        arrays = self.truth()
        with Path(path).open("wb") as file:
            np.savez_compressed(file, **arrays)  # type: ignore[arg-type]

    def _play(self, block: Block) -> Played:
        preset, path = self.preset, block.trajectory
        if block.probes:
            path = replace(path, k=path.k * np.array([[probe.set == 0] for probe in block.probes]))
        return play(path, preset.gradient_errors, directions(preset), preset.fov_mm / preset.matrix)

    def _imaging_rms(self) -> float:
        block, echo = self._sequence.imaging, self._sequence.echoes(0)[0] if self._life else 0
        read: slice | np.ndarray = np.s_[:]
        if train := block.trajectory.train:
            read = np.r_[tuple(line.samples for line in train.lines(0) if not line.navigator)]

        def power(group: int) -> float:
            signals = (self._imaging(group, echo, shot, State())[:, read] for shot in range(block.shots))
            return float(np.mean([np.mean(np.abs(signal) ** 2) for signal in signals]))

        return float(np.sqrt(np.mean(on_all_cores(power, range(self.preset.groups)))))

    def _calibration(self, block: Block, played: Played, slices: list[Slice]) -> Signal:
        if block.identifier == "fieldmap" and (prescan := self.preset.prescan):
            slices = [before_the_move(cut, prescan) for cut in slices]
        if block.identifier == REFERENCE and block.shots == 1 and isinstance(self._imaging, BlockSignal):
            return BlockSignal(block, played, self._imaging.slices, self.preset)
        if not block.probes:
            return BlockSignal(block, played, slice_signals(block, played, slices, self.preset), self.preset)
        cut = slices[block.groups[0][0]]
        if block.identifier == "slice_profile":
            return ProfileSignal(block, cut, self.preset)
        return ThinSignal(block, played, cut, self.preset, self._level)

    def _messages(self) -> Iterator[Readout | Waveform]:
        noise = NoiseSource(self.preset, self._level, self._seed)
        for counter in range(self.preset.noise.scans):
            yield Readout.create(
                self._receiver.output(noise(NOISE_SAMPLES)),
                flags=Flag.NOISE.bit,
                scan_counter=counter,
                acquisition_time_stamp=self._receiver.stamp(0),
                sample_time_us=self.preset.scanner.dwell_us,
            )
        belts, counter = 0, self.preset.noise.scans
        for shot in self._sequence:
            while self.preset.physiology.breathing_hz and belts * _BELT_SAMPLES * _BELT_STEP_S <= shot.time_s:
                yield self._belt(belts, counter)
                belts += 1
            with on_one_core():
                readouts = self._readouts(shot, counter, noise)
            counter += len(readouts)
            yield from readouts

    def _belt(self, number: int, counter: int) -> Waveform:
        times_s = (number * _BELT_SAMPLES + np.arange(_BELT_SAMPLES)) * _BELT_STEP_S
        return Waveform.create(
            np.rint(2048 + 2000 * self._course.breath(times_s)),
            waveform_id=_RESPIRATION_ID,
            scan_counter=counter,
            time_stamp=self._receiver.stamp(times_s[0]),
            sample_time_us=_BELT_STEP_S * 1e6,
        )

    def _readouts(self, shot: Excitation, counter: int, noise: NoiseSource) -> list[Readout]:
        state = self._course.state(shot.time_s, shot.active, shot.repetition)
        signal = self._signals[shot.space](shot.group, shot.echo, shot.shot, state)
        if self._life and shot.space == 0:
            signal = signal * cmath.exp(1j * self._life.phase_rad(shot))
        return self._receiver.readouts(shot, self._receiver.output(signal + noise(signal.shape[1])), counter)
