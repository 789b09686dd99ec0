"""When to follow the field, when to estimate it anew, and which frames not to learn from."""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fieldmap.fat import FatSearch, continued_outwards, shows_fat
from gadgets.numerics._fieldmap.joint import Penalties
from gadgets.numerics._fieldmap.phases import align_shots
from gadgets.numerics._fieldmap.search import Search, revisits_k_space
from gadgets.numerics._fieldmap.spikes import evident_faults
from gadgets.numerics._fieldmap.tracking import FieldState, catch_up, update_field
from gadgets.numerics._shot import Shot

_MAX_CORRUPT_SHARE = 0.2
_USUAL_FRAMES = 5
_CATCH_UP, _LARGE = 0.5, 2.0  # Of the change that counts as movement.
_FIRST_CHANGE = 0.1  # What T1 does to the contrast, in a scan without dummy shots.


class Tracked(NamedTuple):
    """What a `FieldTracker` makes of one shot.

    Attributes:
        maps: The shot's maps, with an image to start a solver from.
        mean_hz: (slices,), the field weighted by the signal.
        data: (coils, samples), with corrupt samples replaced by their prediction, and without remaining fat.
        fault: "samples" for spikes or missing samples, "movement" for a sudden change, or empty.
        settling: Whether the joint estimate behind the maps has steps to go.
    """

    maps: Maps
    mean_hz: np.ndarray
    data: np.ndarray
    fault: str
    settling: bool = False


@dataclass(kw_only=True)
class FieldTracker:
    """The field of one slice group over a scan. Call it with each shot in turn.

    Attributes:
        penalties: Those of the joint estimate.
        steps: The limit on its Gauss-Newton steps. With 0 the first maps are taken as they are.
        spread_iterations: The conjugate-gradient steps in each of them, if they are spread.
        sigma_pixels: The smoothing of each TR's change of field.
        movement: The relative change of an image, beyond twice the usual one, that counts as movement.
        refresh: The number of frames between joint estimates, or 0 for only the first.
        spread: Whether a joint estimate takes one step a frame, instead of all in its own.
        fat_hz: Fat's frequency against water's. If the first joint estimate shows fat, it is fitted and taken
            out of every frame. With 0 none is sought.
        state: What the last accepted frame gave.
        candidate: The state after a sudden change. It is accepted only if the next frame agrees.
        changes: The last few relative changes of the image, which noise alone causes too.
        frames: The number of shots so far.
    """

    penalties: Penalties
    steps: int
    spread_iterations: int
    sigma_pixels: float
    movement: float
    refresh: int = 0
    spread: bool = False
    fat_hz: float = 0.0
    state: FieldState | None = None
    candidate: FieldState | None = None
    changes: tuple[float, ...] = ()
    frames: int = 0

    def __call__(self, shot: Shot, start: Maps, iterations: int) -> Tracked:
        """Track one shot with `iterations` conjugate-gradient steps. Only the first shot uses `start`."""
        self.frames += 1
        if self.state is None:
            return self._first(shot, start)
        # The frame after a late echo ends that one's wait, so their TR has work enough.
        if shot.te_s == self.state.te_s:
            if self.candidate and self.candidate.search:
                self.candidate = self.candidate.refined()
            elif self.state.search:
                self.state = self.state.refined()
        update = update_field(shot, self.candidate or self.state, iterations, self.sigma_pixels)
        if self.candidate and (update.corrupt or update.change > self.movement):
            earlier = update_field(shot, self.state, iterations, self.sigma_pixels)
            update = min(earlier, update, key=attrgetter("change"))
        if update.corrupt > _MAX_CORRUPT_SHARE * len(shot.traj):
            return Tracked(replace(self.state.maps, image=None), self.state.mean_hz, shot.data, "samples")
        repaired = replace(shot, data=update.data)
        suddenness = self._suddenness(update.change)
        # A new estimate has new errors, which show as a step in the field. But a large move changes the
        # object's own phase, and simultaneous slices leak under a decay map that has stayed behind.
        if suddenness > (1 if len(shot.modulation) > 1 else _LARGE):
            self.candidate, water = self._estimate(repaired, update.state.maps)
            return _tracked(self.candidate, water, "movement")
        if suddenness > _CATCH_UP and shot.te_s == self.state.te_s:
            update = catch_up(repaired, update, iterations, self.sigma_pixels)
        if suddenness > 1:
            self.candidate = update.state
            return _tracked(self.candidate, update.water, "movement")
        self.state, self.candidate, water = update.state, None, update.water
        if self.refresh and (self.frames - 1) % self.refresh == 0:
            self.state, water = self._estimate(repaired, self.state.maps)
        return _tracked(self.state, water, "samples" if update.corrupt else "")

    @property
    def is_young(self) -> bool:
        """Whether the first joint estimate may have taken a step in the last frame."""
        return self.frames <= (self.steps if self.spread else 1)

    def _suddenness(self, change: float) -> float:
        """A change as a share of its limit. It then counts among the usual ones, clipped to that limit."""
        limit = self.movement + 2 * float(np.median(self.changes or [max(self.movement, _FIRST_CHANGE)]))
        self.changes = (*self.changes[1 - _USUAL_FRAMES :], min(change, limit))
        return change / limit

    def _first(self, shot: Shot, start: Maps) -> Tracked:
        corrupt = evident_faults(shot.data, shot.traj, shot.shape)
        if corrupt.mean() > _MAX_CORRUPT_SHARE:
            return Tracked(start, start.field_hz.mean((1, 2)), shot.data, "samples")
        shot = shot if corrupt.any() else align_shots(shot, start)
        self.state, water = self._estimate(shot.part(~corrupt), start)
        if not corrupt.any():
            return _tracked(self.state, water, "")
        data = shot.encoding(self.state.maps).forward(self.state.image)
        data[:, ~corrupt] = water
        return _tracked(self.state, data, "samples")

    def _estimate(self, shot: Shot, maps: Maps) -> tuple[FieldState, np.ndarray]:
        """A new reference, by joint estimation if the trajectory allows it, and the data without fat."""
        steady = self.state is None or self.state.steady
        if not (self.steps and revisits_k_space(shot)):
            return FieldState.from_maps(shot, replace(maps, image=None)).changed(steady=steady), shot.data
        search = Search(shot, maps, self.penalties, self.steps)
        if self.spread:
            search = replace(search, iterations=self.spread_iterations, spare_coils=0)
            if self.state and len(shot.modulation) > 1:  # The followed maps are near, and a TR has no time.
                search = replace(search, steps=1)
        if self.state and self.state.fat:
            search = FatSearch.of(search, self.fat_hz)
        search = search.begun()
        if self.state is None and shows_fat(shot, search.maps, self.fat_hz):
            search = FatSearch.of(replace(search, maps=continued_outwards(search.maps)), self.fat_hz)
            for _ in range(2):  # The fat has misled the first map too, and each round leaves a third of that.
                search = replace(search, steps=self.steps).begun()
            search = search.step() if search.steps else search  # The first map sent must be near the last.
        search = search if self.spread else search.settled()
        return FieldState.from_search(search).changed(steady=steady), search.shot.data


def _tracked(state: FieldState, data: np.ndarray, fault: str) -> Tracked:
    return Tracked(state.maps, state.mean_hz, data, fault, state.search is not None)
