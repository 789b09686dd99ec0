"""Coil sensitivities that unfold an accelerated scan, from the scan itself."""

import math
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets._builtin._common.cartesian_lines import separate_calibration
from gadgets._builtin._common.folding import is_folded, skips_partitions
from gadgets._builtin._common.grids import fov_ratios, grids_of, is_coil_reference
from gadgets._builtin._common.signal_model import frame_maps
from gadgets._engine.gadget import Gadget
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._mrd.epi import epi_lines
from gadgets._mrd.header import PROBES
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN
from gadgets.numerics._cartesian.grid import Grid, with_field_of_view
from gadgets.numerics._cartesian.sense import MIN_LINES, Coils, centre_block, skipped_axes
from gadgets.numerics._coils.nlinv import nlinv
from gadgets.numerics._fourier.density.gaps import unsampled_share

_VIRTUAL_COILS = 12
_MIN_PARTITIONS = 6
_MAX_UNSAMPLED = 0.56  # A spiral with every third shot leaves 0.5, and with every fourth 0.62.
_FOLDED = "so the image is folded, and so is any field map from its echoes"


class OwnCoils(Gadget):
    """Coil sensitivities of an undersampled scan without a prescan: from its calibration lines, or its data.

    Separate calibration lines go no further, since their contrast and timing are not the image's.
    """

    def start(self) -> None:
        self.looking = self.header.smart.slices == 1
        self.reference: Grid | None = None  # The calibration lines so far.
        self.seen: Grid | None = None  # Likewise the first echo's own, which may alternate over repetitions.
        self.waiting: list[Frame] = []
        self.sensitivities: np.ndarray | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index:
            is_other = frame.space.identifier not in ("fieldmap", EXTERNAL_PRESCAN, *PROBES)
            if self.looking and is_other and is_coil_reference(frame, self.header.spaces[0]):
                yield from self._take_reference(frame)
            yield frame
            return
        if frame.traj.shape[1] != len(frame.space.shape):
            yield frame
            return
        self.looking = self.looking and (frame.maps is None or frame.maps.sensitivities is None)
        of_lines = frame.space.trajectory in ("epi", "cartesian")
        if of_lines and (separate := separate_calibration(frame.heads)).any():
            if self.looking:
                yield from self._take_reference(frame)
            if separate.all():
                return
            frame = _only(frame, ~separate)
        self.waiting.append(frame)
        if not self.looking or (yield from self._calibrate(frame)):
            yield from self._release()

    def finish(self) -> Iterable[Message]:
        if self.waiting:
            yield _uncalibrated()
        yield from self._release()

    def _take_reference(self, frame: Frame) -> Iterator[Notice]:
        if (grids := (yield from grids_of(frame))) and (grid := grids.calibration or grids.image):
            grid = with_field_of_view(grid, fov_ratios(frame.space, self.header.spaces[0]))
            self.reference = _joined(self.reference, grid)

    def _calibrate(self, frame: Frame) -> Generator[Notice, None, bool]:
        """Whether the matter is settled. Otherwise later frames may bring the lines that are missing."""
        if frame.contrast != self.waiting[0].contrast:
            return False
        of_lines = frame.space.trajectory in ("epi", "cartesian") or epi_lines(frame.traj, frame.space.shape)
        grids = (yield from grids_of(frame)) if of_lines else None
        grid = grids.image if grids else None
        if not (skipped_axes(grid.sampled) if grid else is_folded(frame) or _is_accelerated(frame)):
            return True
        if len(frame.data) == 1:
            yield Notice(f"k-space is undersampled and one coil cannot unfold it, {_FOLDED}", "warning")
        elif grid:
            return (yield from self._from_lines(frame, grid))
        elif of_lines or skips_partitions(frame, _MIN_PARTITIONS):
            yield _uncalibrated()
        else:
            data = frame.data if frame.phase_rad is None else frame.data * np.exp(1j * frame.phase_rad)
            self.sensitivities = nlinv(data, frame.traj, frame.space.shape)
            yield Notice("k-space is undersampled, so coil sensitivities are fitted together with an image")
            if unsampled_share(frame.traj, frame.space.shape) > _MAX_UNSAMPLED:
                yield Notice(
                    "the centre of k-space is too sparse to give good coil sensitivities, so folds may "
                    "remain; sample it more densely, or give --prescan",
                    "warning",
                )
        return True

    def _from_lines(self, frame: Frame, grid: Grid) -> Generator[Notice, None, bool]:
        self.seen = _joined(self.seen, grid)
        for candidate in (self.reference, _joined(self.reference, self.seen), self.seen):
            if candidate and (block := centre_block(candidate)) is not None:
                mixing, virtual = Coils.calibrate(block, frame.space.shape, _VIRTUAL_COILS)
                self.sensitivities = np.tensordot(mixing.conj().T, virtual, 1).astype(np.complex64)
                yield Notice("lines are skipped, so the images are unfolded by SENSE")
                return True
        turns = sum(other.contrast == frame.contrast for other in self.waiting)
        if is_over := turns >= max(math.prod(frame.space.acceleration), 2):
            yield _uncalibrated()
        return is_over

    def _release(self) -> Iterator[Frame]:
        waiting, self.waiting, self.looking, self.reference, self.seen = self.waiting, [], False, None, None
        for frame in waiting:
            if self.sensitivities is not None:
                maps = frame_maps(frame, self.header.smart)
                frame = replace(frame, maps=replace(maps, sensitivities=self.sensitivities[None]))
            yield frame


def _uncalibrated() -> Notice:
    return Notice(
        f"lines or partitions are skipped and no calibration came, {_FOLDED}; send {MIN_LINES} or more "
        "adjacent ones through the centre of k-space, or give --prescan",
        "warning",
    )


def _is_accelerated(frame: Frame) -> bool:
    return frame.space.acceleration != (1, 1) and len(frame.data) > 1


def _joined(earlier: Grid | None, grid: Grid) -> Grid:
    return earlier.filled_from(grid) if earlier and earlier.sampled.shape == grid.sampled.shape else grid


def _only(frame: Frame, readouts: np.ndarray) -> Frame:
    kept = np.repeat(readouts, frame.readout_lengths)
    names = ("traj", "times_s", "weights", "phase_rad", "slice_profile")
    arrays = {name: array[kept] for name in names if (array := getattr(frame, name)) is not None}
    return replace(frame, data=frame.data[:, kept], heads=frame.heads[readouts], **arrays)
