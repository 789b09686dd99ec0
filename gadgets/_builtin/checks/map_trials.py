"""Trying the usual mistakes of a first field map on the data."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets._builtin._common.signal_model import frame_shot
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets.numerics._consistency.alternatives import ALTERNATIVES, levelled
from gadgets.numerics._consistency.misfit import misfit_of_centre
from gadgets.numerics._consistency.sharpness import blurs, sharpness
from gadgets.numerics._fieldmap.search import revisits_k_space
from gadgets.numerics._shot import Shot

_QUIET_REPETITIONS = 3  # In which a live scan has the most to do.
_MIN_MISFIT = 0.15
_MIN_CYCLES = 0.1  # Over a readout. A weaker field blurs nothing.
_BETTER = 0.6  # Of the map's own misfit.
_BETTER_THAN_NONE = 0.8  # A weaker map is easier to fit, so beating the map's own misfit is not enough.
_SHARPER, _FAR_SHARPER, _SHARPER_THAN_NONE = 1.12, 1.2, 1.03
_FLATTER, _FLATTER_THAN_NONE = 2.0, 1.3
_ALIKE = 0.7
_DWELL = "check the dwell time (--set conventions.dwell_us) and the echo times"
_ELSEWHERE = "check that it is of this slice and this shim"
_CURES = {
    "negated": "negate a given map, or check the order of the echo times",
    "halved": _DWELL,
    "doubled": _DWELL,
    "transposed": "check the trajectory's columns, or try --field-map-transpose",
    "flipped along x": "try --field-map-flip x",
    "flipped along y": "try --field-map-flip y",
    "divided by 2π": "try --field-map-units rad/s",
}
_OF_MEASURED_MAPS = ("negated", "halved", "doubled", "transposed")


class MapTrials(Gadget):
    """Warn if the first field map fits the data far better once it is negated, scaled, flipped or transposed.

    It tries the middle slice's first frame, with one small fit in each frame from the fourth repetition on.
    """

    class Params(Parameters):
        enabled: bool = True
        """False makes no trials."""

    params: Params

    def start(self) -> None:
        self.looking = self.params.enabled
        self.first: Frame | None = None
        self.untried: list[str] = []
        self.misfits: dict[str, float] = {}

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if self.looking and not frame.space_index:
            self.looking, is_given = False, frame.field_map_source == "given"
            is_mapped = frame.maps is not None and frame.maps.field_hz.any()
            is_plane = frame.traj.shape[1] == len(frame.space.shape) == 2
            if is_mapped and is_plane and frame.lane == self.header.groups // 2:
                self.first, self.untried = (
                    frame,
                    ["", "removed", *(_CURES if is_given else _OF_MEASURED_MAPS)],
                )
        elif self.first and frame.repetition >= self.first.repetition + _QUIET_REPETITIONS:
            yield from self._try_next(self.first)
        yield frame

    def finish(self) -> Iterable[Message]:
        while self.first:
            yield from self._try_next(self.first)

    def _try_next(self, frame: Frame) -> Iterator[Notice]:
        assert frame.maps
        name, shot = self.untried.pop(0), frame_shot(frame, self.header.smart)
        self.misfits[name] = _misfit(shot, ALTERNATIVES[name](frame.maps) if name else frame.maps)
        if not (self.untried and _MIN_MISFIT < self.misfits[""] < np.inf):
            self.first = None
            yield from self._judge(shot, frame.maps, frame.field_map_source == "given")

    def _judge(self, shot: Shot, maps: Maps, is_given: bool) -> Iterator[Notice]:
        own, best = self.misfits[""], min(self.misfits, key=self.misfits.__getitem__)
        found, unmapped = self.misfits[best], self.misfits.get("removed", 0)
        if found < min(_BETTER * own, _BETTER_THAN_NONE * unmapped):
            # Drift and breathing shift a sound map as a whole, which a trial may undo by chance.
            if found < _BETTER * _misfit(shot, levelled(maps, ALTERNATIVES[best](maps))):
                yield _verdict(f"the misfit falls from {own:.2f} to {found:.2f}", best)
        elif not revisits_k_space(shot) and blurs(shot):
            yield from _by_sharpness(shot, maps, is_given)


def _by_sharpness(shot: Shot, maps: Maps, is_given: bool) -> Iterator[Notice]:
    """One pass fits under any map, but only the right one focuses it."""
    if np.abs(maps.field_hz).max() * np.ptp(shot.times_s) < _MIN_CYCLES:
        return
    own, none = sharpness(shot, maps.field_hz), sharpness(shot, 0 * maps.field_hz)
    if own.over(none) > _SHARPER_THAN_NONE or own.flatness > _FLATTER_THAN_NONE * none.flatness:
        return
    names = _CURES if is_given else _OF_MEASURED_MAPS
    tried = {name: sharpness(shot, ALTERNATIVES[name](maps).field_hz) for name in names}
    sharpest = max(tried, key=lambda name: tried[name].over(none))
    sharp, flat = tried[sharpest], max(tried.values(), key=lambda one: one.flatness)
    # A steep field distorts more than it blurs, and then shows better in the phase.
    is_flatter = flat.flatness > max(_FLATTER * own.flatness, _FLATTER_THAN_NONE * none.flatness)
    # If a sound map is steep, a weaker or a turned one can be a little sharper. A negated one is not.
    is_sharper = sharp.over(own) > (_SHARPER if sharpest == "negated" else _FAR_SHARPER)
    is_beaten = is_flatter and flat.flatness > _FLATTER * sharp.flatness
    if is_sharper and sharp.over(none) > _SHARPER_THAN_NONE and not is_beaten:
        yield _verdict(f"the image is {sharp.over(own) - 1:.0%} sharper", sharpest)
    elif is_given and is_flatter and flat.sparsity > min(own.sparsity, 0.9 * none.sparsity):
        # A field that slopes along one axis looks the same negated and flipped.
        alike = (name for name in tried if tried[name].flatness > _ALIKE * flat.flatness)
        yield _verdict("the image's phase is far smoother", *alike)
    elif is_given and none.over(own) > _SHARPER:
        yield _verdict(f"the image is {none.over(own) - 1:.0%} sharper", "removed")


def _misfit(shot: Shot, maps: Maps) -> float:
    found = misfit_of_centre(shot, maps, np.array([len(shot.traj)]))
    return np.inf if found is None else found


def _verdict(evidence: str, *names: str) -> Notice:
    cures = dict.fromkeys(_CURES.get(name, _ELSEWHERE) for name in names)
    return Notice(
        f"the data contradict the first field map, so the images and maps may be wrong: {evidence} when the "
        f"map is {' or '.join(names)}; {'; '.join(cures)}",
        "warning",
    )
