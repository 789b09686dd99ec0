"""The order and the timing of a scan, and the header that announces it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from client._scanner.keys import GAMMA_HZ_PER_T
from client._scanner.physiology import haemodynamic_level
from client._scanner.preset import Preset
from client._scanner.trajectories import Trajectory
from gadgets import Flag, Header, Limit, Multiband, Space

NOISE_SAMPLES = 1024
REFERENCE = "reference"  # The block of single-slice EPI. It has no space of its own, and comes last.
_EXCITATION_S = 1e-3  # From the end of a prescan readout to the middle of the next pulse.


class Probe(NamedTuple):
    """One readout of a calibration. `offset_mm` is x + i·y from the slice's centre."""

    offset_mm: complex
    set: int  # 0 with the gradient that is measured, 1 without.


@dataclass(frozen=True)
class Block:
    """One encoding space. Each of its `groups` lists the slices that are excited together."""

    identifier: str
    trajectory: Trajectory
    te_ms: tuple[float, ...]
    groups: list[range]
    mrd_name: str = "other"
    probes: tuple[Probe, ...] = ()  # A calibration has one in place of each shot.

    @property
    def shots(self) -> int:
        return len(self.trajectory.k)

    @property
    def t_s(self) -> np.ndarray:
        """Each sample's time since excitation: (echoes, samples)."""
        return np.array(self.te_ms)[:, None] / 1e3 + self.trajectory.after_echo_s

    @property
    def length_s(self) -> float:
        """From excitation to the end of the latest readout."""
        return float(self.t_s.max()) + self.trajectory.dwell_s


class Excitation(NamedTuple):
    time_s: float
    space: int
    group: int
    echo: int  # Into the block's own echo times.
    shot: int
    repetition: int = 0
    flags: int = 0
    active: float = 0.0


class Sequence:
    """Prescan and calibrations, then the repetitions. Each shot and echo time takes one TR."""

    def __init__(self, preset: Preset) -> None:
        self.preset = preset
        grid = (preset.scanner, preset.matrix, preset.fov_mm)
        late_ms = preset.first_repetition_late_ms
        self.imaging = Block(
            preset.shape.identifier,
            preset.epi_lines.design(*grid, None, preset.multiband.shift, preset.delta_kz_per_mm)
            if preset.epi_lines
            else preset.shape.sampled(*grid),
            preset.te_ms + ((preset.te_ms[0] + late_ms,) if late_ms else ()),
            [range(group, preset.slices, preset.groups) for group in range(preset.groups)],
            preset.shape.mrd_name,
        )
        self.blocks = [self.imaging]
        self.calibration: list[Excitation] = []
        self.start_s = 0.0
        if (prescan := preset.prescan) and prescan.enabled:
            alone = [range(n, n + 1) for n in range(preset.slices)]
            shape = preset.shape.for_prescan
            block = Block(
                "fieldmap", shape.sampled(*grid, prescan.shots), prescan.te_ms, alone, shape.mrd_name
            )
            interval_s = prescan.interval_ms / 1e3 if prescan.interval_ms else block.length_s + _EXCITATION_S
            self._add_prescan(block, interval_s)
        self._add_calibrations()
        if preset.epi_lines and preset.at_once * preset.epi_lines.acceleration > 1:
            shots = preset.epi_lines.acceleration
            self._add_reference(
                preset.epi_lines.design(*grid, shots, preset.multiband.shift, preset.delta_kz_per_mm)
            )
        if prescan and prescan.enabled:
            self.start_s += prescan.pause_s
        self.te_ms = list(dict.fromkeys(te_ms for block in self.blocks for te_ms in block.te_ms))
        self.repetition_s = preset.tr_ms / 1e3 * self.imaging.shots * len(preset.te_ms)

    def _add_prescan(self, block: Block, interval_s: float) -> None:
        # The echoes of a shot follow each other, so that breathing has little time to come between them.
        slices = [n for group in self.imaging.groups for n in group]
        for n, shot, echo in product(slices, range(block.shots), range(len(block.te_ms))):
            flags = _frame_flags(shot, block.shots)
            self.calibration.append(Excitation(self.start_s, len(self.blocks), n, echo, shot, flags=flags))
            self.start_s += interval_s
        self.blocks.append(block)

    def _add_reference(self, path: Trajectory) -> None:
        """Each slice alone and with all its lines, in the timing of the imaging but without its z blips."""
        alone = [range(n, n + 1) for n in range(self.preset.slices)]
        block = Block(REFERENCE, replace(path, kz_per_mm=None), self.preset.te_ms[:1], alone)
        for n, shot in product(range(len(alone)), range(block.shots)):
            self.calibration.append(Excitation(self.start_s, len(self.blocks), n, 0, shot))
            self.start_s += block.length_s + _EXCITATION_S
        self.blocks.append(block)

    def _add_calibrations(self) -> None:
        preset, k = self.preset, self.imaging.trajectory.k[0]
        if preset.slice_profile and preset.slice_profile.enabled and preset.smart.slices > 1:
            self._add_probes("slice_profile", {0: np.zeros_like(k)})
        if (pencil := preset.pencil) and pencil.enabled:
            offset_mm = pencil.offset_mm or preset.fov_mm / 5
            self._add_probes("pencil", {side * offset_mm: k for side in (1, -1, 1j, -1j)})
        if (slab := preset.slab) and slab.enabled:
            offset_mm = slab.offset_mm or preset.fov_mm / 5
            # The first spoke lies along x, so y plays the same spoke turned by a right angle.
            axes = {1: k.real + 0j, 1j: 1j * (k.imag if k.imag.any() else k.real)}
            signs = (1, -1) if slab.opposite else (1,)
            self._add_probes("slab", {sign * axis * offset_mm: axes[axis] for axis in axes for sign in signs})

    def _add_probes(self, identifier: str, paths: dict[complex, np.ndarray]) -> None:
        """In the middle slice, at each offset, a readout with the gradients and one without."""
        probes = tuple(Probe(offset_mm, off) for offset_mm in paths for off in (0, 1))
        path = replace(self.imaging.trajectory, k=np.array([paths[probe.offset_mm] for probe in probes]))
        middle = self.preset.slices // 2
        block = Block(identifier, path, self.preset.te_ms[:1], [range(middle, middle + 1)], probes=probes)
        for shot in range(block.shots):
            self.calibration.append(
                Excitation(self.start_s, len(self.blocks), 0, 0, shot, flags=_frame_flags(shot, block.shots))
            )
            self.start_s += block.length_s + _EXCITATION_S
        self.blocks.append(block)

    def readouts(self) -> int:
        def count(shots: Iterable[Excitation]) -> int:
            return sum(self.blocks[shot.space].trajectory.readouts(shot.shot) for shot in shots)

        return count(self.calibration) + self.preset.repetitions * count(self.repetition(0))

    def __iter__(self) -> Iterator[Excitation]:
        yield from self.calibration
        for repetition in range(self.preset.repetitions):
            yield from self.repetition(repetition)

    def is_task_on(self, repetition: int) -> bool:
        """Blocks are off, then on, and switch between repetitions."""
        return int(repetition * self.repetition_s / self.preset.activation.block_s + 1e-9) % 2 == 1

    def is_active(self, repetition: int) -> bool:
        changes = self.preset.activation.signal_change or self.preset.activation.r2star_change_per_s
        return bool(changes) and self.is_task_on(repetition)

    def middle_shots(self, repetition: int) -> list[Excitation]:
        """For each group, the excitation that stands for its image: the middle shot of its first echo."""
        middle = (shot for shot in self.repetition(repetition) if shot.shot == self.imaging.shots // 2)
        return list(islice(middle, self.preset.groups))

    def echoes(self, repetition: int) -> range:
        late = repetition == 0 and self.preset.first_repetition_late_ms
        return range(1, 2) if late else range(len(self.preset.te_ms))

    def repetition(self, repetition: int) -> Iterator[Excitation]:
        preset, shots, active = self.preset, self.imaging.shots, self.is_active(repetition)
        order = list(product(self.echoes(repetition), range(shots), range(preset.groups)))
        for n, (echo, shot, group) in enumerate(order):
            flags = _frame_flags(shot, shots)
            if n == len(order) - 1:
                flags |= Flag.LAST_IN_REPETITION.bit
                flags |= Flag.LAST_IN_MEASUREMENT.bit * (repetition == preset.repetitions - 1)
            time_s = self.start_s + (repetition + n / len(order)) * self.repetition_s
            level = float(active)
            if preset.activation.response == "canonical":
                level = haemodynamic_level(time_s - self.start_s, preset.activation.block_s)
            yield Excitation(time_s, 0, group, echo, shot, repetition, flags, level)

    def header(self) -> Header:
        scanner = self.preset.scanner
        return Header(
            spaces=tuple(self._space(block) for block in self.blocks if block.identifier != REFERENCE),
            te_s=tuple(te_ms / 1e3 for te_ms in self.te_ms),
            tr_s=self.preset.tr_ms / 1e3,
            vendor=scanner.vendor,
            field_strength_t=scanner.field_strength_t,
            larmor_hz=scanner.field_strength_t * GAMMA_HZ_PER_T,
            coils=self.preset.coils,
        )

    def _space(self, block: Block) -> Space:
        preset = self.preset
        counts = {"kspace_encoding_step_1": block.shots, "slice": len(block.groups), "repetition": 1}
        if block.probes:
            counts |= {"kspace_encoding_step_1": 1, "set": 2}
        parameters = {}
        if block is self.imaging:
            counts["repetition"] = preset.repetitions
            if len(preset.te_ms) > 1:
                counts["contrast"] = len(preset.te_ms)
            if preset.smart.slices > 1:
                parameters = {f"smart_{key}": value for key, value in preset.smart}
            elif preset.phantom.fat_scale and block.identifier == "rosette":
                parameters = {"water_fat": 1}
        matrix, fov_mm = (
            (preset.matrix, preset.matrix, 1),
            (preset.fov_mm, preset.fov_mm, preset.thickness_mm),
        )
        space = Space(
            matrix=matrix,
            fov_mm=fov_mm,
            recon_matrix=matrix,
            recon_fov_mm=fov_mm,
            trajectory=block.mrd_name,
            identifier=block.identifier,
            limits={counter: Limit(0, count - 1) for counter, count in counts.items()},
            parameters=parameters,
        )
        return self._with_lines(space) if block is self.imaging else space

    def _with_lines(self, space: Space) -> Space:
        """What the header says of an echo train. As for the reference lines, `slice` counts every slice."""
        preset, train, dwell_us = self.preset, self.imaging.trajectory.train, self.preset.scanner.dwell_us
        if not (train and preset.epi_lines):
            return space
        lobe, bands = train.lobe, preset.multiband.factor
        times = {
            "rampUpTime": lobe.ramp,
            "rampDownTime": lobe.ramp,
            "flatTopTime": lobe.flat,
            "acqDelayTime": lobe.blind,
        }
        parameters = {name: round(samples * dwell_us) for name, samples in times.items()}
        counts = {
            "etl": train.rows.shape[1],
            "numberOfNavigators": train.navigators,
            "numSamples": lobe.samples,
        }
        steps = Limit(
            max(0, int(train.rows[0, 0]) - preset.matrix // 2 % preset.epi_lines.acceleration),
            preset.matrix - 1,
            preset.matrix // 2,
        )
        spacing_mm = (tuple(preset.gap_mm * n for n in range(1, bands)),)
        return replace(
            space,
            limits=space.limits | {"kspace_encoding_step_1": steps, "slice": Limit(0, preset.slices - 1)},
            parameters={**parameters, **counts, "dwellTime": dwell_us},
            acceleration=(preset.epi_lines.acceleration, 1),
            multiband=Multiband(factor=bands, spacing_mm=spacing_mm, delta_kz_per_mm=preset.delta_kz_per_mm)
            if bands > 1
            else None,
        )


def _frame_flags(shot: int, shots: int) -> int:
    return Flag.FIRST_IN_SLICE.bit * (shot == 0) | Flag.LAST_IN_SLICE.bit * (shot == shots - 1)
