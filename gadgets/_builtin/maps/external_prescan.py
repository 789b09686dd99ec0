"""First maps from another scan."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

from pydantic import Field

from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin.maps._echo_maps import BETA
from gadgets._builtin.maps._external_maps import from_echoes, from_opposite_blips
from gadgets._builtin.maps._sources import offer, outranked
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN, prescan_header
from gadgets.numerics._fieldmap.search import revisits_k_space
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import centre_time_s

_MAX_RETUNING_HZ = 50  # More than a magnet drifts between two scans of one session.


class ExternalPrescan(Gadget):
    """Field map and coil sensitivities from `--prescan`: several echoes, or EPI with the opposite blips."""

    class Params(Parameters):
        beta: float = Field(BETA, gt=0, le=1e6)
        """The weight of second differences in a map from echoes. It smooths over about β^¼ pixels."""

    params: Params

    def start(self) -> None:
        self.slices: dict[int, list[Frame]] = {}
        self.maps: Maps | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index and frame.space.identifier == EXTERNAL_PRESCAN:
            self.slices.setdefault(frame.slice, []).append(frame)
        elif frame.space_index or not self.header.has_space(EXTERNAL_PRESCAN):
            yield frame
        else:
            if self.maps is None:
                self.maps = yield from self._measure(frame)
            yield offer(frame, EXTERNAL_PRESCAN, self.maps)

    def _measure(self, frame: Frame) -> Generator[Notice, None, Maps]:
        slices, self.slices = [*self.slices.values()], {}
        if not slices:
            raise InputError("no prescan came; put 'split_prescan' after 'route', with enabled = true")
        if frame.traj.shape[1] != 2 or len(frame.space.shape) != 2:
            raise InputError("--prescan serves 2D scans with a trajectory; leave it out, or choose 'auto'")
        if outranked(frame, EXTERNAL_PRESCAN):
            yield Notice("the field map is given, so the prescan serves only for the coils and the decay")
        if len(slices[0]) == 1:
            maps = yield from from_opposite_blips([frames[0] for frames in slices], frame)
        else:
            maps = yield from from_echoes(slices, frame, self.header, self.params.beta)
        yield from self._retuning()
        if revisits_k_space(frame_shot(frame, self.header.smart)):
            return maps
        # One pass may be a spin echo, or late enough to magnify the map's errors. The echo's phase is smooth.
        phase = phasor(-maps.field_hz * centre_time_s(frame.traj, frame.times_s))
        return replace(maps, phase=phase if maps.phase is None else phase * maps.phase)

    def _retuning(self) -> Iterator[Notice]:
        """The map is not shifted: a scanner retunes to follow the object, so 0 Hz keeps its meaning."""
        now_hz, then_hz = self.header.larmor_hz, prescan_header(self.header).larmor_hz
        if now_hz and then_hz and (apart_hz := abs(now_hz - then_hz)):
            yield Notice(
                f"the two scans were tuned {apart_hz:.0f} Hz apart; "
                "the prescan's map fits only if it has the same object and shim",
                "warning" if apart_hz > _MAX_RETUNING_HZ else "info",
            )
