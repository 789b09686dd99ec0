"""First maps from a first repetition with a later echo."""

from collections.abc import Iterable

import numpy as np

from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin.maps._sources import offer, outranked
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets.numerics._fieldmap.echoes import FIELD_BETA
from gadgets.numerics._fieldmap.prescan import (
    first_coils,
    first_visits,
    maps_from_folded_echoes,
    maps_from_shared_echoes,
    unrefined_maps,
)
from gadgets.numerics._fieldmap.search import revisits_k_space


class LateEcho(Gadget):
    """Without a prescan, a late first repetition and the next one give the two-point field map."""

    class Params(Parameters):
        always_refine: bool = True
        """False spares the time to refine the map where the trajectory lets `track` fit the field anyway."""

    params: Params

    def start(self) -> None:
        self.late: Frame | None = None
        self.maps: Maps | None = None
        self.unrefined = False
        self.coils: np.ndarray | None = None
        space = self.header.spaces[0]
        self.looking = not self.header.has_space("fieldmap") and len(space.shape) == 2

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index or not frame.traj.size or frame.field_map_source == "echoes":
            yield frame
            return
        if self.looking and self.late is None and frame.te_s > min(self.header.te_s, default=frame.te_s):
            self._hold(frame)
            return
        if self.late and frame.te_s < self.late.te_s:
            self.maps = self._two_point(frame, self.late)
            gap_ms = (self.late.te_s - frame.te_s) * 1e3
            if not outranked(frame, "echoes"):
                yield Notice(
                    f"the first repetition, whose TE is {gap_ms:g} ms longer, waited for the second, "
                    "since the two give the first field map"
                )
        self.looking = False
        yield from self.finish()
        yield self._mapped(frame)

    def finish(self) -> Iterable[Message]:
        if late := self.late:
            self.late = None
            yield self._mapped(late)

    def _hold(self, late: Frame) -> None:
        """The lane is idle until the next repetition, so the coils are mapped now."""
        self.late = late
        if not self.params.always_refine and self.header.smart.slices == 1:
            shot = frame_shot(late, self.header.smart)
            self.unrefined = revisits_k_space(shot)
            self.coils = first_coils(shot) if self.unrefined else None

    def _mapped(self, frame: Frame) -> Frame:
        return offer(frame, "echoes", self.maps) if self.maps else frame

    def _two_point(self, *frames: Frame) -> Maps:
        shots = [frame_shot(frame, self.header.smart) for frame in frames]
        if (maps := frames[0].maps) and maps.sensitivities is not None and self.header.smart.slices == 1:
            return maps_from_folded_echoes([*map(first_visits, shots)], maps.sensitivities, FIELD_BETA)
        return unrefined_maps(shots, self.coils) if self.unrefined else maps_from_shared_echoes(shots)
