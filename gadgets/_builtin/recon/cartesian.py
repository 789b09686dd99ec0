"""Images from lines of k-space."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets._builtin._common.cartesian_lines import pixels_of
from gadgets._builtin._common.grids import fov_ratios, grids_of, is_coil_reference, unencoded_notice
from gadgets._builtin._common.misfit import with_misfit
from gadgets._builtin._common.signal_model import without_maps
from gadgets._builtin.recon._echoes import Echoes
from gadgets._builtin.recon._unmapped import unused_echoes_notice
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets.numerics._cartesian.grid import Grid, pocs, to_pixels, with_field_of_view
from gadgets.numerics._cartesian.sense import MIN_LINES, Coils, centre_block, sense, skipped_axes
from gadgets.numerics._consistency.misfit import misfit_of_unfolding

_COUNTERS = ("CardiacPhase", "Set", *(f"User{n}" for n in range(8)))


class Cartesian(Gadget):
    """The Fourier transform of 2D or 3D lines, with SENSE if some are skipped. Other frames travel on."""

    class Params(Parameters):
        partial_fourier: Literal["zero", "pocs"] = "zero"
        """How the unsampled side of k-space is filled. `pocs` is sharper where the phase is smooth."""
        phase: bool = False
        """Send phase images too."""
        fieldmap: bool = True
        """Send a field map if there are several echo times. It means nothing for spin echoes."""
        sense: bool = True
        """Unfold undersampled frames. False fills the skipped lines with zeros."""
        iterations: int = Field(30, ge=1, le=1000)
        """SENSE's conjugate-gradient steps."""
        beta: float = Field(0.002, ge=0, le=1e4)
        """SENSE's weight of roughness, relative to the data's weight in one voxel."""
        virtual_coils: int = Field(12, ge=2, le=128)
        """SENSE compresses more coils than this to their strongest combinations."""

    params: Params

    def start(self) -> None:
        self.space = self.header.spaces[0]  # As the latest image had it.
        self.block: np.ndarray | None = None  # The latest calibration.
        self.waiting: list[tuple[Frame, Grid]] = []  # For a calibration.
        self.expects_calibration = True
        self.inspected = False
        self.echoes: dict[tuple[object, ...], Echoes] = {}
        self.mixing: np.ndarray | None = None  # Of the coils, for phase images.

    @cached_property
    def coils(self) -> Coils:
        assert self.block is not None
        return Coils.calibrate(self.block, self.space.shape, self.params.virtual_coils)

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if not frame.space_index:
            if frame.space.shape != self.space.shape:
                vars(self).pop("coils", None)
            self.space = frame.space
        elif not is_coil_reference(frame, self.space):
            return
        pixels_of(frame)  # Refuses a matrix that is too large, before it is allocated.
        if (grids := (yield from grids_of(frame))) is None:
            if not frame.space_index:
                yield Notice("the trajectory is off the Cartesian grid, so the frames are gridded")
            yield frame
            return
        if not (self.inspected or frame.space_index):
            self.inspected = True
            yield from unencoded_notice(frame)
            yield from unused_echoes_notice(frame, self.header)
        image, lines = (None, grids.calibration or grids.image) if frame.space_index else grids
        if frame.space_index and lines:
            lines = with_field_of_view(lines, fov_ratios(frame.space, self.space))
        folded = image is not None and bool(skipped_axes(image.sampled))
        if lines and (self.block is None or not frame.contrast):  # Echoes must share their sensitivities.
            self._calibrate(lines, *([lines.filled_from(image)] if image else []))
        if image and folded and self.params.sense and len(frame.data) > 1:
            self._hold(frame, image)
        elif image:
            if folded and self.params.sense:
                yield Notice("lines are skipped, and one coil cannot unfold the image", "warning")
            yield from self._images(frame, image)
        turns = sum(other.contrast == frame.contrast for other, _ in self.waiting)
        if (
            self.block is not None
            or not self.expects_calibration
            or turns >= max(prod(self.space.acceleration), 2)
        ):
            yield from self._release()

    def finish(self) -> Iterable[Message]:
        yield from self._release()
        for echoes in self.echoes.values():
            yield from echoes.fieldmap()

    def _hold(self, frame: Frame, image: Grid) -> None:
        """Keep a folded frame for SENSE."""
        self.waiting.append((frame, image))
        if self.block is None:  # Lines without flags, or interleaved over repetitions.
            for earlier, grid in self.waiting[:-1]:
                image = image.filled_from(grid) if earlier.contrast == frame.contrast else image
            self._calibrate(image)

    def _calibrate(self, *candidates: Grid) -> None:
        for grid in candidates:
            if (block := centre_block(grid)) is not None:
                self.block = block
                vars(self).pop("coils", None)
                return

    def _release(self) -> Iterator[Message]:
        waiting, self.waiting = self.waiting, []
        for frame, grid in waiting:
            if self.block is None:
                self.expects_calibration = False
                yield Notice(
                    "lines are skipped and no calibration came, so the image is folded; "
                    f"send {MIN_LINES} or more adjacent lines through the centre of k-space",
                    "warning",
                )
                yield from self._images(frame, grid)
                continue
            yield Notice("lines are skipped, so the images are unfolded by SENSE")
            unfolded = sense(grid, self.coils, self.params.beta, self.params.iterations)
            misfit = misfit_of_unfolding(grid, unfolded, self.coils)
            yield from self._images(with_misfit(frame, misfit), unfolded)

    def _images(self, frame: Frame, grid: Grid) -> Iterator[Message]:
        pixels = pixels_of(frame)
        frame = replace(without_maps(frame), geometry=pixels.geometry)
        images, power = np.empty((len(grid.values), *pixels.shape), np.complex64), np.zeros(pixels.shape)
        for coil, kspace in enumerate(grid.values):
            if self.params.partial_fourier == "pocs" and grid.sampled.any():
                kspace = pocs(kspace, grid.sampled)
            images[coil] = to_pixels(kspace, pixels.shape, pixels.across, grid.middle)
            power += np.square(np.abs(images[coil]), dtype=np.float64)
        yield frame.image(np.sqrt(power))
        if self.params.phase:
            yield frame.image(np.angle(self._combined(images)), "phase")
        refocused = frame.space.parameters.get("spin_echo")
        if self.params.fieldmap and len(set(self.header.te_s)) > 1 and not refocused:
            yield from self._field(frame, images)

    def _combined(self, images: np.ndarray) -> np.ndarray:
        """The strongest virtual coil of the first frame, so that phases compare between frames."""
        if self.mixing is None or len(self.mixing) != len(images):
            flat = images.reshape(len(images), -1) / (np.abs(images).max() or 1)
            self.mixing = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1].conj()
        return np.tensordot(self.mixing, images, 1)

    def _field(self, frame: Frame, images: np.ndarray) -> Iterator[Message]:
        for earlier in [key for key in self.echoes if key[0] != frame.repetition]:
            yield from self.echoes.pop(earlier).fieldmap()
        key = (frame.repetition, frame.slice, *(frame.meta.get(name) for name in _COUNTERS))
        echoes = self.echoes.setdefault(
            key, Echoes(images, frame.image(np.zeros(0), FieldMapSource="echoes"))
        )
        echoes.add(frame, images)
        announced = frame.space.count("contrast")
        if echoes.count == (announced if announced > 1 else len(self.header.te_s)):
            yield from self.echoes.pop(key).fieldmap()
