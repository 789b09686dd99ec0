"""The whole scan: noise, calibrations, dummy shots and repetitions, with labels and definitions."""

import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from client._scanner.checks import check
from client._scanner.preset import Geometry, Preset
from client._scanner.pulseq.pieces import Gradients
from client._scanner.pulseq.shots import Shot, Shots
from client._scanner.pulseq.writer import Writer
from client._scanner.sequence import NOISE_SAMPLES, REFERENCE, Excitation, Sequence
from client._scanner.trajectories import segment_samples
from gadgets import InputError, Notice

_SPOILING_RAD = math.radians(117)  # Zur et al., MRM 21:251 (1991).
_MAX_SPOILED_S = 0.4  # After a longer time, decay has done the spoiling.
_MIN_RECOVERY_S = 1.0  # Between the shots of a calibration, which all excite the same spins.


class Export:
    """A preset's sequence, designed and checked. Nothing of the phantom or of `gradient_errors` enters it.

    Attributes:
        spaces: The design of each block of the scan. The first makes the images.
        notices: What the user should know before playing it.
    """

    def __init__(self, preset: Preset) -> None:
        self._preset, self._system = preset, Gradients(preset.scanner)
        self._sequence = sequence = Sequence(preset)
        self.notices = list(check(sequence))
        if (preset.geometry.centre_mm, preset.geometry.rotation_deg) != (Geometry().centre_mm,) * 2:
            self.notices.append(Notice("the stack's place and angles are left out; set them at the scanner"))
        self._parts, self._segment = segment_samples(sequence.imaging.trajectory.k.shape[1], preset.scanner)
        path = sequence.imaging.trajectory
        if not path.train and (spare := path.k.shape[1] - self._parts * self._segment) > 0:
            self.notices.append(Notice(f"each readout loses its last {spare} sample(s), as receivers demand"))
        self.spaces = [Shots(block, sequence, self._segment) for block in sequence.blocks]
        self._writer = Writer(preset.scanner)
        self._pulses: Counter[tuple[int, int]] = Counter()  # So far, by space and group.
        self._add_calibrations()
        self._add_imaging()
        for name, value in self._definitions().items():
            self._writer.sequence.set_definition(name, value)

    @property
    def duration_s(self) -> float:
        return float(sum(self._writer.sequence.block_durations.values()))

    def write(self, path: Path, version: str = "1.5") -> None:
        """`path` ends in .seq."""
        fits, faults = self._writer.sequence.check_timing()
        if not fits:
            raise InputError(
                f"the {faults[0].field} of an event ({faults[0].event}) fails Pulseq's check of timing "
                f"({faults[0].error_type}); the scanner's dwell_us and rasters must suit each other"
            )
        self._writer.sequence.write(str(path), check_timing=False, v141_compat=version == "1.4")

    def _add_calibrations(self) -> None:
        preset, prescan = self._preset, self._preset.prescan
        for _ in range(preset.noise.scans):
            self._writer.noise(NOISE_SAMPLES, {"NOISE": 1})
        for shot in self._sequence.calibration:
            design = self.spaces[shot.space]
            interval_s = max(preset.tr_ms / 1e3, _MIN_RECOVERY_S) if design.block.probes else 0
            if design.block.identifier == "fieldmap" and prescan and prescan.interval_ms:
                interval_s = prescan.interval_ms / 1e3
            longest = design(shot.group, int(np.argmax(design.block.te_ms)), shot.shot).steps
            self._add(shot, max(longest, self._system.steps(interval_s)))
        if prescan and prescan.enabled:
            self._writer.pause(self._system.steps(prescan.pause_s))

    def _add_imaging(self) -> None:
        preset, sequence = self._preset, self._sequence
        first = list(sequence.repetition(0))
        for tr in range(math.ceil(preset.dummy_s * 1e3 / preset.tr_ms - 1e-9)):
            start = tr * preset.groups % len(first)
            self._add_tr(first[start : start + preset.groups], tr % self.spaces[0].halves, dummy=True)
        for repetition in range(preset.repetitions):
            shots = list(sequence.repetition(repetition))
            for start, half in np.ndindex(len(shots) // preset.groups, self.spaces[0].halves):
                self._add_tr(shots[start * preset.groups : (start + 1) * preset.groups], half)

    def _add_tr(self, shots: Iterable[Excitation], half: int, dummy: bool = False) -> None:
        """One shot of each group, spread evenly over the TR."""
        groups, steps = self._preset.groups, round(self._preset.tr_ms / 1e3 / self._system.raster_s)
        for shot in shots:
            self._add(shot, steps * (shot.group + 1) // groups - steps * shot.group // groups, half, dummy)

    def _add(self, shot: Excitation, steps: int, half: int = 0, dummy: bool = False) -> None:
        design, preset = self.spaces[shot.space], self._preset
        played = design(shot.group, shot.echo, shot.shot, half)
        if played.steps > steps:
            raise InputError(
                f"with their pulses and spoilers, {preset.groups} excitations take "
                f"{played.steps * preset.groups * self._system.raster_s * 1e3:.4g} ms, over the TR of "
                f"{preset.tr_ms:g} ms; raise tr_ms or use fewer slices"
            )
        again_s = steps * self._system.raster_s * (preset.groups if shot.space == 0 else 1)
        count = self._pulses[shot.space, shot.group] if again_s < _MAX_SPOILED_S else 0
        self._pulses[shot.space, shot.group] += 1
        phase_rad = _SPOILING_RAD * (count * (count + 1) // 2 % 360)
        self._writer.shot(played, phase_rad, None if dummy else self._labels(shot, half))
        self._writer.pause(steps - played.steps)

    def _labels(self, shot: Excitation, half: int) -> dict[str, int]:
        block = self._sequence.blocks[shot.space]
        return {
            "SEG": 0 if block.identifier == REFERENCE else shot.space,
            "SLC": shot.group,
            "REP": shot.repetition,
            "ECO": self._sequence.te_ms.index(block.te_ms[shot.echo]),
            "LIN": 0 if block.probes else shot.shot,
            "SET": block.probes[shot.shot].set if block.probes else 0,
            "AVG": half,
        }

    def _definitions(self) -> dict[str, object]:
        preset, header = self._preset, self._sequence.header()
        found: dict[str, object] = {
            "Name": "smart" if preset.smart.slices > 1 else header.spaces[0].identifier,
            "FOV": [preset.fov_mm / 1e3, preset.fov_mm / 1e3, preset.thickness_mm / 1e3],
            "Matrix": [preset.matrix, preset.matrix, 1],
            "TR": header.tr_s,
            "TE": list(header.te_s),
            "SlicePositions": (preset.heights_mm / 1e3).tolist(),
            "SliceThickness": preset.thickness_mm / 1e3,
            "SliceGap": (preset.spacing_mm - preset.thickness_mm) / 1e3,
            "EncodingSpaces": " ".join(space.identifier for space in header.spaces),
        }
        for number, (space, design) in enumerate(zip(header.spaces, self.spaces, strict=False)):
            found[f"Space{number}_Trajectory"] = space.trajectory
            if not design.block.trajectory.train:  # The gradients themselves tell of the ramps.
                found |= {f"Space{number}_{name}": value for name, value in space.parameters.items()}
            if design.block.probes:
                shots: list[Shot] = [design(0, 0, shot) for shot in range(design.block.shots)]
                found[f"Space{number}_Positions"] = np.ravel([shot.centre_m for shot in shots]).tolist()
        if preset.multiband.factor > 1:
            found |= {"MultibandFactor": preset.multiband.factor, "MultibandSpacing": preset.gap_mm / 1e3}
        if self._parts > 1 and not self._sequence.imaging.trajectory.train:
            found["MaxAdcSegmentLength"] = self._segment
        return found
