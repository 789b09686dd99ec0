"""The way to the joint estimate, whose cost has local minima, from a poor field map or none."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fieldmap.echoes import smooth_field
from gadgets.numerics._fieldmap.focus import field_from_focus
from gadgets.numerics._fieldmap.joint import Penalties, estimate_jointly
from gadgets.numerics._operator.encoding import COARSE_TOLERANCE
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot, fewer_coils
from gadgets.numerics._solvers.least_squares import least_squares
from gadgets.numerics._solvers.smooth import object_mask, signal_weights

# A field's slope moves a voxel's spectrum, and at the rim of k-space moves it out of what the
# matrix can represent. That would bias the maps, which are smooth and do not need the rim.
_MAX_K = 0.4  # Cycles per pixel.
JOINT_ITERATIONS = 22
_ROUGH_ITERATIONS = 8
_IMAGE_ITERATIONS = 6
_MAX_ROUGH_STEPS = 3
_STUCK_DECAY, _STUCK_SHARE = 3.0, 0.003  # Over the readout, and of the object's voxels.
_COIL_ENERGY = 0.85
_CONTINUATION_BETA = 0.1
_MAPPED_WINDOW_S = 0.01  # Over less, a first map's error does not wrap, and the data tell less than that map.
# The field's change in one step, in cycles over the readout, below which no more steps follow.
_SETTLED_CYCLES, _NEAR_CYCLES = 0.002, 0.3


def revisits_k_space(shot: Shot) -> bool:
    """Whether parts of k-space are sampled at clearly different times, without which no field shows."""
    return bool(np.std(_from_cell_mean_s(shot)) > max(1e-3, 0.3 * np.std(shot.times_s)))


def _from_cell_mean_s(shot: Shot) -> np.ndarray:
    """Each sample's time, less the mean time of its neighbours in k-space."""
    cells = np.floor(shot.traj * np.array(shot.shape[::-1]) / 4).astype(np.int64) @ [1, 1 << 20]
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return shot.times_s - (np.bincount(cell, shot.times_s) / counts)[cell]


@dataclass(frozen=True, eq=False)
class Search:
    """A joint estimate under way, which can be carried on one Gauss-Newton step at a time.

    Attributes:
        shot: The frame that the maps are fitted to.
        maps: The estimate so far, with its image.
        penalties: Those of `estimate_jointly`.
        steps: How many more steps it may take. It is 0 once the maps have settled.
        iterations: The conjugate-gradient steps in each.
        spare_coils: How many combinations of coils it takes beyond the fewest that serve.
        shared: As for `estimate_jointly`.
    """

    shot: Shot
    maps: Maps
    penalties: Penalties
    steps: int
    iterations: int = JOINT_ITERATIONS
    spare_coils: int = 2
    shared: bool = False

    def begun(self) -> Self:
        """The search after its first step, from maps that may be far off. A field of zero counts as none."""
        few, maps = self._few_coils(replace(self.maps, image=None))
        # Simultaneous slices leave too little redundancy to search in; their prescan must be near.
        if len(few.modulation) == 1:
            # A few steps tell little, and maps that follow their noise lead into false minima.
            stiff = replace(self.penalties, field=max(self.penalties.field, 1.0), decay=100.0)
            maps = _continued(_initial_maps(few, maps, stiff))
            if not self.maps.field_hz.any():  # Short stretches miss the steep flanks of a peak.
                focused_hz = field_from_focus(*fewer_coils(self.shot, self.maps, len(few.data)))
                maps = _continued(
                    _better_start(
                        few,
                        maps,
                        replace(maps, field_hz=focused_hz, r2star_per_s=self.maps.r2star_per_s),
                        stiff,
                    )
                )
        maps = replace(_with_image(few, maps, self.penalties), sensitivities=self.maps.sensitivities)
        return replace(self, maps=maps).step()

    def step(self) -> Self:
        """The search one step further."""
        shot, start = self._few_coils(self.maps)
        maps = estimate_jointly(shot, start, self.penalties, 1, self.iterations, self.shared)[0]
        settled = _change_cycles(shot, start, maps).mean() < _SETTLED_CYCLES
        maps = replace(maps, sensitivities=self.maps.sensitivities)
        return replace(self, maps=maps, steps=0 if settled else max(self.steps - 1, 0))

    def settled(self) -> Self:
        """The search at its end."""
        return self.step().settled() if self.steps else self

    def _few_coils(self, maps: Maps) -> tuple[Shot, Maps]:
        # Simultaneous slices need many coils for any share, and their maps gain little from it.
        energy = _COIL_ENERGY if len(self.shot.modulation) == 1 else 0.0
        return fewer_coils(_central(self.shot), maps, _coils_needed(self.shot) + self.spare_coils, energy)


def search_maps(shot: Shot, start: Maps, penalties: Penalties, steps: int, shared: bool = False) -> Maps:
    """Field and R2* maps by `estimate_jointly`, from a `start` that may be far off. Zero counts as none."""
    return Search(shot, start, penalties, steps, shared=shared).begun().settled().maps


def seems_stuck(shot: Shot, maps: Maps) -> bool:
    """Whether part of the object fades far too fast, which is how a false minimum hides a wrong field."""
    if maps.image is None or not (inside := object_mask(np.abs(maps.image))).any():
        return False
    return bool(np.mean(maps.r2star_per_s[inside] * np.ptp(shot.times_s) > _STUCK_DECAY) > _STUCK_SHARE)


def _central(shot: Shot) -> Shot:
    return shot.part((np.abs(shot.traj).max(1) if shot.support.all() else np.hypot(*shot.traj.T)) < _MAX_K)


def _coils_needed(shot: Shot) -> int:
    """Enough coils for three independent samples a pixel, and at least two, since one has dark spots."""
    cells = np.linalg.norm(np.diff(shot.traj, axis=0) * shot.shape[::-1], axis=1)
    return max(int(np.ceil(3 * shot.support.sum() / (np.minimum(cells, 1).sum() + 1))), 2)


def _change_cycles(shot: Shot, before: Maps, after: Maps) -> np.ndarray:
    """The size of the field's change in each voxel of tissue, in cycles over the readout."""
    tissue = signal_weights(np.abs(np.asarray(after.image))) > 0.25
    return np.append(np.abs(after.field_hz - before.field_hz)[tissue], 0) * np.ptp(shot.times_s)


def _largest_change(shot: Shot, before: Maps, after: Maps) -> float:
    return float(np.percentile(_change_cycles(shot, before, after), 99.5))


def _with_image(shot: Shot, maps: Maps, penalties: Penalties) -> Maps:
    """The maps with an image that is good enough to linearise about."""
    image = least_squares(
        shot.encoding(maps, COARSE_TOLERANCE),
        shot.data,
        beta=penalties.image,
        iterations=_IMAGE_ITERATIONS * (2 if len(shot.modulation) > len(shot.data) else 1),
        support=shot.support,
        start=maps.image,
        precondition=shot.preconditioner(maps, penalties.image),
    )
    return replace(maps, image=image)


def _initial_maps(shot: Shot, start: Maps, penalties: Penalties) -> Maps:
    """Maps near enough to the global minimum for Gauss-Newton steps on the whole readout."""
    maps = _best_offset(shot, start)
    # Over a short stretch of the readout, a large error of the field does not wrap.
    mapped = bool(start.field_hz.any())
    for window in _time_windows(shot, mapped):
        before, maps = maps, _approach(window, maps, penalties)[0]
        if mapped and _largest_change(shot, before, maps) < _NEAR_CYCLES:
            break
    return maps


def _better_start(shot: Shot, maps: Maps, other: Maps, penalties: Penalties) -> Maps:
    fits = (_approach(shot, replace(start, image=None), penalties) for start in (maps, other))
    return min(fits, key=lambda fit: fit[1])[0]


def _approach(shot: Shot, maps: Maps, penalties: Penalties) -> tuple[Maps, float]:
    """The maps after a few cheap steps, which end when one changes little, and their cost."""
    maps = _with_image(shot, maps, penalties)
    for _ in range(_MAX_ROUGH_STEPS):
        before, (maps, cost) = maps, estimate_jointly(shot, maps, penalties, 1, _ROUGH_ITERATIONS)
        if _largest_change(shot, before, maps) < _NEAR_CYCLES:
            break
    return maps, cost


def _continued(maps: Maps) -> Maps:
    """One slice's maps with a new background. Steps are slow to move it, and it pulls at the object."""
    if maps.image is None:
        return maps
    weights = signal_weights(np.abs(maps.image[0]))
    field_hz = smooth_field(maps.field_hz[0], np.abs(maps.image[0]), _CONTINUATION_BETA)
    typical_per_s = np.average(maps.r2star_per_s[0], weights=weights + 1e-12)
    return replace(maps, field_hz=field_hz[None], r2star_per_s=np.full_like(maps.field_hz, typical_per_s))


def _time_windows(shot: Shot, mapped: bool) -> Iterator[Shot]:
    """Growing stretches of the readout about the echo, of those that can show a field."""
    from_echo_s = np.abs(shot.times_s - shot.te_s)
    for share in (0.2, 0.45):
        if mapped and share * np.ptp(shot.times_s) < _MAPPED_WINDOW_S:
            continue
        if (kept := from_echo_s <= share * from_echo_s.max()).any() and revisits_k_space(
            part := shot.part(kept)
        ):
            yield part


def _best_offset(shot: Shot, maps: Maps) -> Maps:
    """The maps at the uniform shift that fits best. Breathing between two echoes shifts a first map far.

    The fit is judged by the energy that an image explains, yᴴ A M Aᴴ y, with M the preconditioner.
    """
    encoding, preconditioner = shot.encoding(maps, COARSE_TOLERANCE), shot.preconditioner(maps, 0.03)
    data = shot.data / (np.abs(shot.data).max() or 1)
    assert preconditioner

    def explained(offset_hz: float) -> float:
        gradient = shot.support * encoding.adjoint(data * phasor(-offset_hz * (shot.times_s - shot.te_s)))
        return float(np.vdot(gradient, preconditioner(gradient)).real)

    # Two passes fit as well with a field that is off by one cycle between them, so stay within half.
    power = np.square(np.abs(data), dtype=float).sum(0) + 1e-300
    gap_s = 2 * np.sqrt(np.average(_from_cell_mean_s(shot) ** 2, weights=power))
    grid_hz = np.arange(-8, 9) * 0.4 / np.ptp(shot.times_s)
    grid_hz = grid_hz[np.abs(grid_hz) * gap_s < 0.5]
    energies = np.array([*map(explained, grid_hz)])
    offset_hz = grid_hz[best := energies.argmax()] if energies.any() else 0.0
    if energies.any() and 0 < best < len(grid_hz) - 1:
        below, top, above = energies[best - 1 : best + 2]
        offset_hz += (grid_hz[1] - grid_hz[0]) * (above - below) / (2 * (2 * top - above - below))
    return replace(maps, field_hz=maps.field_hz + np.float32(offset_hz))
