"""Measuring how far the data are from what the image predicts."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.cartesian_lines import cells_of, separate_calibration, steps_of
from gadgets._builtin._common.misfit import (
    LIMIT,
    MAX_SETTLING,
    MISFIT,
    MISFIT_LIMIT,
    STRICT_LIMIT,
    with_misfit,
    with_misfit_of_image,
)
from gadgets._builtin._common.signal_model import frame_maps, frame_shot
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import FIELD_MAP_REFINED_BY, SETTLING, Frame, Message
from gadgets._mrd.image import Image
from gadgets.numerics._consistency.misfit import falls_short, misfit_of_centre, misfit_of_repeats

_SPOT_SLICES = 4
_RARER = 32  # A fit of its own costs as much as gridding dozens of frames.


class Misfit(Gadget):
    """Measure, now and then, the share of the signal that the model does not explain. See `consistency`.

    It takes the image that `track` has solved for. Without one, it fits the centre of k-space in a few
    slices, or compares the averages of Cartesian lines.
    """

    class Params(Parameters):
        interval: int = Field(16, ge=0)
        """The number of frames from one check of a solved slice to the next. 0 is never."""

    params: Params

    def start(self) -> None:
        self.frames = 0
        self.next_frame = 0  # The number of the frame that is checked next.
        self.was_over = self.was_corrupt = False
        self.first_maps: list[Image] = []  # `track` sends them just before their frame.

    def on_image(self, image: Image) -> Iterable[Message]:
        is_first = not self.frames and all(other.slice != image.slice for other in self.first_maps)
        if is_first and image.quantity == "fieldmap" and image.meta.get(FIELD_MAP_REFINED_BY) == "track":
            self.first_maps.append(image)
        else:
            yield from (*self.finish(), image)

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if not frame.space_index:
            frame = self._checked(frame) if self.params.interval else frame
            self.frames, self.was_corrupt = self.frames + 1, "Corrupt" in frame.meta
        figures = {name: frame.meta[name] for name in (MISFIT, MISFIT_LIMIT) if name in frame.meta}
        yield from (replace(image, meta=image.meta | figures) for image in self.finish())
        yield frame

    def finish(self) -> list[Image]:
        images, self.first_maps = self.first_maps, []
        return images

    def _checked(self, frame: Frame) -> Frame:
        is_spot = frame.lane in {self.header.groups * n // _SPOT_SLICES for n in range(_SPOT_SLICES)}
        if SETTLING in frame.meta and self.frames < MAX_SETTLING:  # For the record only.
            return self._measured(frame) if is_spot and not self.frames else frame
        # One corrupt frame is an accident. A wrong model makes them all look corrupt.
        is_accident = "Corrupt" in frame.meta and not self.was_corrupt
        if self.frames < self.next_frame or is_accident or not (is_spot or frame.solution is not None):
            return frame
        frame = self._measured(frame)
        self._schedule(frame)
        return frame

    def _schedule(self, frame: Frame) -> None:
        is_over = float(frame.meta.get(MISFIT, 0)) > float(frame.meta.get(MISFIT_LIMIT, 0))
        every = self.params.interval * (_RARER if frame.solution is None else 1)
        # Lanes take turns, so that no repetition bears all the checks. A high figure is confirmed at once.
        wait = every if self.next_frame else every - frame.lane % (every // 2 + 1)
        self.next_frame = self.frames + (1 if is_over and not self.was_over else wait)
        self.was_over = is_over

    def _measured(self, frame: Frame) -> Frame:
        smart = self.header.smart
        if not frame.traj.size:
            return with_misfit(frame, _of_averages(frame))
        if frame.traj.shape[1] != len(frame.space.shape):
            return frame
        if frame.maps is not None and frame.solution is not None:
            return with_misfit_of_image(frame, frame_shot(frame, smart), frame.maps)
        if frame.maps is None and frame.space.trajectory in ("cartesian", "epi"):
            return frame  # Any image fits lines that are sampled once.
        shot, maps = frame_shot(frame, smart), frame_maps(frame, smart)
        limit = STRICT_LIMIT if falls_short(shot) else LIMIT
        return with_misfit(frame, misfit_of_centre(shot, maps, frame.readout_lengths), limit)


def _of_averages(frame: Frame) -> float | None:
    imaging = ~separate_calibration(frame.heads)
    lines = (steps_of(frame.heads, 1) + (steps_of(frame.heads, 2).astype(np.int64) << 16))[imaging]
    if len(np.unique(lines)) > 0.6 * len(lines):
        return None
    kept = np.repeat(imaging, frame.readout_lengths)
    return misfit_of_repeats(frame.data[:, kept], cells_of(frame)[kept]) if kept.any() else None
