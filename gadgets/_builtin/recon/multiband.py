"""Multiband: simultaneous slices, told apart by the coils and by blips along z."""

from collections.abc import Generator, Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.fat import FAT_PPM, fat_hz
from gadgets._builtin._common.iterations import allowed_iterations
from gadgets._builtin._common.misfit import with_misfit_of_image
from gadgets._builtin._common.slice_groups import slice_images
from gadgets._builtin._common.tracked import field_images, marked
from gadgets._builtin._common.unfolding import Unfolding
from gadgets._builtin.recon._unmapped import unmapped_notice
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message
from gadgets._input.errors import InputError
from gadgets.numerics._fieldmap.joint import Penalties
from gadgets.numerics._fieldmap.tracker import FieldTracker
from gadgets.numerics._multiband.shot import LineShot

_CHECK_EVERY = 16
_UNAIDED = 10  # Times as many steps, for a group that is too large for the columns' inverse.


class Multiband(Gadget):
    """Solve for all slices of a multiband group together, and follow their field map if there is one."""

    class Params(Parameters):
        beta: float = Field(0.005, gt=0, le=1e4)
        """The weight of roughness, relative to the data's weight in one voxel. More lowers the noise, and
        raises the leakage between slices."""
        iterations: int = Field(2, ge=1, le=1000)
        """Preconditioned conjugate-gradient steps for each frame."""
        virtual_coils: int = Field(16, ge=2, le=128)
        """More coils than this are compressed to their strongest combinations."""
        track: bool = True
        """Follow the field every TR, and send `fieldmap` images. False keeps the first map."""
        sigma_pixels: float = Field(2.0, gt=0, le=64)
        """The smoothing in space of the field's change."""
        check_blips: bool = True
        """Test the header's `deltaKz` against each group's first frame, and take what fits clearly better."""
        fat_ppm: float = Field(FAT_PPM, ge=-1000, le=1000)
        """Fat's chemical shift. A ring of fat in the first frame is separated by the coils. 0 seeks none."""
        phase: bool = False
        """Send phase images too."""

    params: Params

    def start(self) -> None:
        self.unfoldings: dict[int, Unfolding] = {}  # By contrast, as are the trackers.
        self.trackers: dict[int, FieldTracker] = {}

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index:
            return
        if not frame.bands:
            raise InputError("list 'bands' before 'multiband', or choose the chain 'multiband'")
        given = self.params
        if frame.contrast not in self.unfoldings:
            water = yield from Unfolding.of(frame, given.virtual_coils, given.beta, given.check_blips)
            shift_hz = fat_hz(self.header, given.fat_ppm)
            self.unfoldings[frame.contrast] = yield from water.with_fat(frame, shift_hz)
        unfolding = self.unfoldings[frame.contrast]
        shot = unfolding.shot(frame)
        iterations = allowed_iterations(frame, given.iterations) * (1 if shot.inverse else _UNAIDED)
        if given.track and frame.field_map_source != "none" and frame.te_s:
            frame, images = yield from self._tracked(frame, shot, iterations)
        else:
            yield from unmapped_notice(frame)
            images = shot.solve(unfolding.maps, given.beta, iterations + 1)
        if (frame.repetition + frame.lane) % _CHECK_EVERY == 0:  # The lanes take turns.
            tracker = self.trackers.get(frame.contrast)
            maps = tracker.state.maps if tracker and tracker.state else unfolding.maps
            frame = (
                frame
                if "Corrupt" in frame.meta
                else with_misfit_of_image(frame, shot, replace(maps, image=images))
            )
        images = images[: len(frame.bands)]  # Any further ones are fat.
        yield from slice_images(frame, self.header, np.abs(images), "magnitude")
        if given.phase:
            yield from slice_images(frame, self.header, np.angle(images), "phase")

    def _tracked(
        self, frame: Frame, shot: LineShot, iterations: int
    ) -> Generator[Message, None, tuple[Frame, np.ndarray]]:
        # One pass through k-space shows the field's changes, but allows no joint estimate.
        first = FieldTracker(
            penalties=Penalties(),
            steps=0,
            spread_iterations=1,
            sigma_pixels=self.params.sigma_pixels,
            movement=0.05,
        )
        tracker = self.trackers.setdefault(frame.contrast, first)
        tracked = tracker(shot, self.unfoldings[frame.contrast].maps, iterations)
        frame = yield from marked(frame, tracked, "multiband")
        yield from field_images(frame, self.header, tracked)
        images = tracked.maps.image
        return frame, shot.solve(tracked.maps, self.params.beta, iterations) if images is None else images
