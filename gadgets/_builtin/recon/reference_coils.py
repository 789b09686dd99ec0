"""Coil sensitivities of a multiband group from its slices' reference lines."""

from collections.abc import Generator, Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.echo_train import REFERENCE_LINE_MS, time_per_line_s, undistorted
from gadgets._builtin._common.grids import fov_ratios, grids_of
from gadgets._builtin._common.references import is_reference
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets._input.errors import InputError
from gadgets.numerics._cartesian.grid import Grid, with_field_of_view
from gadgets.numerics._cartesian.sense import MIN_LINES, Coils, centre_block
from gadgets.numerics._coils.sensitivities import has_jumps

_MAX_LINES = 20  # The cost grows with their sixth power, and every slice pays it before the first TR.
_GHOST = (
    "a ghost in the reference lines has spoilt the coil sensitivities, so the images may have dark patches; "
    "send a fieldmap prescan, and set prescan.coils=true"
)


class ReferenceCoils(Gadget):
    """Give a multiband frame ESPIRiT sensitivities from single-slice reference lines, before a prescan's."""

    class Params(Parameters):
        virtual_coils: int = Field(16, ge=2, le=128)
        """Each slice's are sought among this many of its strongest combinations of coils."""

    params: Params

    def start(self) -> None:
        # By slice, until its group has come.
        self.grids: dict[int, Grid] = {}
        self.by_slice: dict[int, np.ndarray] = {}
        self.line_s: dict[int, float] = {}
        self.sensitivities: np.ndarray | None = None
        self.is_open = True

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if is_reference(frame, self.header):
            if self.is_open:
                yield from self._take(frame)
            return
        if frame.space_index:
            yield frame
            return
        nothing = np.zeros((len(frame.bands), *frame.space.shape), np.float32)
        maps = frame.maps or Maps(field_hz=nothing, r2star_per_s=nothing)
        if self.is_open:
            whole = all(band.slice in self.by_slice for band in frame.bands)
            if whole or maps.sensitivities is None:
                slices = zip(frame.bands, maps.field_hz, strict=True)
                self.sensitivities = np.stack([self._of_slice(band.slice, f, frame) for band, f in slices])
                yield Notice("coil sensitivities come from the reference lines of single slices")
                if frame.space.trajectory == "epi" and any(
                    has_jumps(self.by_slice[band.slice])
                    for band in frame.bands
                    if band.slice in self.by_slice
                ):
                    yield Notice(_GHOST, "warning")
            self.grids, self.by_slice, self.is_open = {}, {}, False
        if self.sensitivities is not None:
            phase = maps.phase if maps.sensitivities is None else None  # It belongs to its own coils.
            frame = replace(frame, maps=replace(maps, sensitivities=self.sensitivities, phase=phase))
            line_s = self.line_s.get(frame.bands[0].slice)
            if line_s and frame.field_map_source == "none" and frame.space.count("contrast") > 1:
                frame = replace(frame, meta=frame.meta | {REFERENCE_LINE_MS: 1e3 * line_s})
        yield frame

    def _take(self, frame: Frame) -> Generator[Notice, None, None]:
        if not (grids := (yield from grids_of(frame))) or not (grid := grids.calibration or grids.image):
            raise InputError("the multiband reference lines are off the Cartesian grid; send lines along kx")
        imaging = self.header.spaces[0]
        grid = with_field_of_view(grid, fov_ratios(frame.space, imaging))
        if (earlier := self.grids.get(frame.slice)) and earlier.sampled.shape == grid.sampled.shape:
            grid = earlier.filled_from(grid)  # Another shot. A later echo adds nothing.
            if np.array_equal(grid.sampled, earlier.sampled):
                return
        self.grids[frame.slice] = grid
        self.line_s[frame.slice] = time_per_line_s(frame) / fov_ratios(frame.space, imaging)[0]
        self._calibrate(frame.slice, imaging.shape)  # Now, while the lane is idle.

    def _calibrate(self, number: int, shape: tuple[int, ...]) -> None:
        if (block := centre_block(self.grids[number], _MAX_LINES)) is not None:
            mixing, virtual = Coils.calibrate(block, shape, self.params.virtual_coils)
            self.by_slice[number] = np.tensordot(mixing.conj().T, virtual, 1)

    def _of_slice(self, number: int, field_hz: np.ndarray, frame: Frame) -> np.ndarray:
        if number in self.by_slice and self.by_slice[number].shape[1:] != frame.space.shape:
            self._calibrate(number, frame.space.shape)
        if number in self.grids and not self.grids[number].values.any():
            return np.zeros((len(frame.data), *frame.space.shape), np.complex64)
        if number not in self.by_slice:
            raise InputError(
                f"slice {number} has no coil sensitivities; before the groups, send {MIN_LINES} or more "
                "adjacent central lines of each slice alone, flagged as calibration, or give --prescan"
            )
        return undistorted(self.by_slice[number], field_hz, self.line_s[number])
