"""Coil sensitivities for scans without a prescan."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gadgets._builtin._common.signal_model import frame_maps
from gadgets._engine.gadget import Gadget
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._input.errors import InputError
from gadgets.numerics._coils.sensitivities import coil_images, coil_sensitivities


class Sensitivities(Gadget):
    """Coil sensitivities from a slice's first frame, where no prescan gave them."""

    def start(self) -> None:
        self.found: tuple[np.ndarray, np.ndarray] | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        maps = None if frame.space_index or len(frame.data) == 1 else frame_maps(frame, self.header.smart)
        if maps is None or maps.sensitivities is not None:
            yield frame
            return
        if self.header.smart.slices > 1:
            raise InputError("SMART with several coils needs a fieldmap prescan for their sensitivities")
        if self.found is None:
            self.found = coil_sensitivities(coil_images(frame.data, frame.traj, frame.space.shape))
            yield Notice("coil sensitivities come from each slice's first frame")
        coils, phase = self.found
        phase = phase[None] if maps.phase is None else phase * maps.phase
        yield replace(frame, maps=replace(maps, sensitivities=coils[None], phase=phase))
