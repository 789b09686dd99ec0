"""First maps from the echoes of a multi-echo scan."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin._common.slice_groups import slice_images
from gadgets._builtin.maps._echo_maps import BETA, MAX_ECHOES, MIN_APART_HZ, are_apart, echo_maps
from gadgets._builtin.maps._sources import offer, outranked
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets._mrd.header import Smart
from gadgets.numerics._consistency.sharpness import sharpest_level_hz, spreads_hz
from gadgets.numerics._fieldmap.bipolar import reversed_echoes
from gadgets.numerics._phasor import phasor

_MIN_TRAIN_S = 0.005  # A multiband group of single lines is not distorted.
_SAFE_REACH_HZ = 50  # A shimmed slice's median is seldom further off.


class OwnEchoes(Gadget):
    """Without a prescan, the first repetition's echoes give the field map, the decay and the coils."""

    class Params(Parameters):
        enabled: bool = True
        """False for spin echoes, or any others whose phase does not follow the field."""
        beta: float = Field(BETA, gt=0, le=1e6)
        """The weight of the field map's second differences. It smooths over about β^¼ pixels."""

    params: Params

    def start(self) -> None:
        space = self.header.spaces[0]
        self.wanted = min(space.count("contrast"), len(set(self.header.te_s)), MAX_ECHOES)
        self.looking = self.params.enabled and self.wanted > 1 and not space.parameters.get("spin_echo")
        self.held: list[Frame] = []
        self.maps: Maps | None = None
        self.comparing = self.looking
        self.compared: Frame | None = None  # The first echo that came with a given map.

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index:
            yield frame
            return
        if self.comparing:
            yield from self._compare(frame)
        if self.looking:
            suits = frame.traj.shape[1] == len(frame.space.shape) and not outranked(frame, "echoes")
            suits = suits and (not frame.bands or bool(np.ptp(frame.times_s) > _MIN_TRAIN_S))
            if suits and (not self.held or frame.repetition == self.held[0].repetition):
                self.held.append(frame)
                if len(self._echoes()) == self.wanted:
                    yield from self.finish()
                return
            yield from self.finish()
        yield self._mapped(frame)

    def finish(self) -> Iterator[Message]:
        if len(echoes := self._echoes()) > 1:
            self.maps = yield from self._measured(sorted(echoes, key=lambda echo: echo.te_s))
            if len(echoes[0].space.shape) == 3:  # In 2D, `track` sends the map.
                yield from slice_images(self._mapped(echoes[0]), self.header, self.maps.field_hz, "fieldmap")
        held, self.held, self.looking = self.held, [], False
        yield from map(self._mapped, held)

    def _measured(self, echoes: list[Frame]) -> Generator[Notice, None, Maps]:
        smart, period_hz = self.header.smart, 1 / (echoes[1].te_s - echoes[0].te_s)
        maps = yield from echo_maps(echoes, smart, self.params.beta)
        shot = None if echoes[0].bands else frame_shot(echoes[0], smart)
        level_hz = sharpest_level_hz(shot, maps.field_hz, period_hz) if shot else None
        if level_hz is None:
            yield from _told(maps.field_hz, period_hz / 2)
            return maps
        yield Notice(
            "the field map comes from the scan's own echoes, which tell it up to multiples of "
            f"{period_hz:.0f} Hz; the multiple that gives the sharpest image is taken"
        )
        if not level_hz:
            return maps
        retuned = [replace(echo, data=echo.data * phasor(-level_hz * echo.times_s)) for echo in echoes]
        maps = yield from echo_maps(retuned, smart, self.params.beta)
        return replace(maps, field_hz=maps.field_hz + np.float32(level_hz))

    def _compare(self, frame: Frame) -> Iterator[Notice]:
        """Check a given map against the first two echoes of the middle slice."""
        is_plane = frame.traj.shape[1] == len(frame.space.shape) == 2 and not frame.bands
        is_middle = frame.lane == self.header.groups // 2 and self.header.smart.slices == 1
        first, self.compared = self.compared, frame
        self.comparing = frame.field_map_source == "given" and is_plane and is_middle and first is None
        if first and first.repetition == frame.repetition and first.te_s != frame.te_s:
            yield from _disagreement(first, frame)
        if not self.comparing:
            self.compared = None

    def _echoes(self) -> list[Frame]:
        """One frame for each echo time, all of one cardiac phase and set."""
        marks = [[frame.heads["idx"][name][0] for name in ("phase", "set")] for frame in self.held]
        alike = (frame for frame, mark in zip(self.held, marks, strict=True) if mark == marks[0])
        return [*{frame.te_s: frame for frame in alike}.values()]

    def _mapped(self, frame: Frame) -> Frame:
        return offer(frame, "echoes", self.maps) if self.maps else frame


def _disagreement(first: Frame, second: Frame) -> Iterator[Notice]:
    shots = [frame_shot(frame, Smart()) for frame in (first, second)]
    if first.maps is None or any(reversed_echoes(shots)):
        return
    apart_hz, own_hz = spreads_hz(shots, first.maps)
    # Spin echoes show no field at all.
    if own_hz > MIN_APART_HZ and are_apart(apart_hz, first):
        yield Notice(
            f"the scan's own echoes contradict the given field map, by over {apart_hz:.0f} Hz in a third of "
            f"slice {first.slice}, so the images may be wrong; check the map's sign, units, orientation and "
            "slices, and the order of the echo times. Fat that is not suppressed has the same effect",
            "warning",
        )


def _told(field_hz: np.ndarray, reach_hz: float) -> Iterator[Notice]:
    yield Notice(
        "the field map comes from the scan's own echoes, "
        f"and its median is taken to lie within ±{reach_hz:.0f} Hz in each slice"
    )
    rows, columns = (slice(n // 4, n - n // 4) for n in field_hz.shape[-2:])
    medians_hz = np.median(field_hz[..., rows, columns].reshape(len(field_hz), -1), axis=1)
    if reach_hz < _SAFE_REACH_HZ and np.abs(medians_hz).max() > reach_hz / 2:
        yield Notice(
            f"the echoes tell the field only up to multiples of {2 * reach_hz:.0f} Hz, and a slice lies far "
            "from zero, so its map may be off by that much and its image shifted; give a map with "
            "--field-map",
            "warning",
        )
