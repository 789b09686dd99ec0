"""Rigid motion by robust least squares between smoothed volumes.

The pose T minimises the sum over points p of ρ(volume(T p) - Σ a_j basis_j(p)). The basis is made of the
reference, and lets its contrast, shading and sharpness change. Each Gauss-Newton step uses the reference's
own gradient (the inverse compositional method of Baker and Matthews, Int J Comput Vis 2004).
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gadgets.numerics._motion import contrast
from gadgets.numerics._motion.pose import MM_PER_UNIT, as_matrix, as_pose
from gadgets.numerics._motion.resample import filter_axis
from gadgets.numerics._solvers.smooth import tissue_level

# The smoothing's scale, the points, the last step in mm, and whether it gives the answer.
_LEVELS = ((2.5, 1200, 0.1, False), (0.15, 6000, 0.02, True))
_SIGMA_SHARE = 1 / 80  # Of the field of view.
_MIN_SIGMA_VOXELS = 0.7
_NO_SIGMA = 0.2  # In voxels. A narrower Gaussian changes nothing.
_SHADING_SHARE = 1 / 10  # Of the field of view: the smoothing that shows the coils' shading.
_MAX_STEPS = 20
_REWEIGH_MM = 0.1  # After a shorter step the weights stay, since their matrix is most of the work.
_BACKGROUND = 0.6  # Of the tissue's level.
_STEEP = 0.6  # Of the mean squared slope. Flatter tissue shows its artefacts more than its motion.
_EVEN_SHARE = 0.15  # Of the points, which are spread evenly.
_OUTLIER = 2.5  # In mean residuals.
_MIN_VARIANCE = 0.3  # Of the median's. A kind that fits by chance must not draw ever more weight.
_MAX_MISFIT = 0.15  # The median residual, as a share of the reference's spread.
_MIN_CURVATURE = 1e-3  # Of the best-determined direction's.


class Estimate(NamedTuple):
    """One volume's motion.

    Attributes:
        pose: The translation in mm and the rotation vector in degrees, (6,).
        reliable: False if the fit did not settle, the volume is unlike the reference, or the object is too
            symmetric to show some motion.
    """

    pose: np.ndarray
    reliable: bool


class RigidMotion:
    """Finds how the object of `reference`, a magnitude (z, y, x), has moved in other volumes.

    `affine` (4, 4) takes an index (z, y, x, 1) to mm from the centre of rotation. A point p has moved to
    R p + translation. With `in_plane`, only shifts within the slices and turns about their normal are sought.
    """

    def __init__(self, reference: np.ndarray, affine: np.ndarray, *, in_plane: bool = False) -> None:
        self._scale = tissue_level(np.abs(reference))
        reference = (np.abs(reference) / self._scale).astype(np.float32)
        shading = _shading(reference, affine, in_plane)
        parts = [part * shading for part in contrast.tissue_parts(reference / shading, in_plane)]
        self._levels = [_Level(reference, shading, parts, affine, in_plane, *level) for level in _LEVELS]

    def estimate(
        self, volume: np.ndarray, *, start: np.ndarray | None = None, usable: np.ndarray | None = None
    ) -> Estimate:
        """The motion of `volume`, sought from the pose `start`, in the slices that are `usable`, (z,).

        The result has a `pose`, (6,), which is the translation in mm and the rotation vector in degrees, and
        says whether it is `reliable`.
        """
        found = Estimate(np.zeros(6) if start is None else start, False)
        weights = np.ones(len(volume)) if usable is None else usable.astype(float)
        volume = (volume / self._scale).astype(np.float32)
        for level in self._levels:
            found = level.fit(volume, found.pose, weights)
        return found


class _Level:
    """The reference at one smoothing, at the points where it changes most."""

    def __init__(
        self,
        reference: np.ndarray,
        shading: np.ndarray,
        parts: list[np.ndarray],
        affine: np.ndarray,
        in_plane: bool,
        scale: float,
        points: int,
        last_step_mm: float,
        fine: bool,
    ) -> None:
        self._affine, self._in_plane, self._last_step_mm = affine, in_plane, last_step_mm
        self._shape, voxel_mm = np.array(reference.shape), np.linalg.norm(affine[:3, :3], axis=0)
        sigma_mm = _SIGMA_SHARE * (voxel_mm * self._shape)[1:].max()
        sigmas = np.minimum(scale * np.maximum(sigma_mm / voxel_mm, _MIN_SIGMA_VOXELS), self._shape / 12)
        sigmas[0] *= not in_plane
        self._sigmas, self._freedoms = sigmas, _freedoms(affine, in_plane) / MM_PER_UNIT[:, None]
        self._filters = [_gaussian(size, sigma) for size, sigma in zip(self._shape, sigmas, strict=True)]
        smooth = self._smooth(reference)
        slopes = np.stack([self._derivative(smooth, axis, [-0.5, 0, 0.5]) for axis in range(3)])
        steepness = np.square(slopes / (voxel_mm[:, None, None, None] * shading)).sum(0)
        if fine and not in_plane:
            # Artefacts around the object stay where they are, and would hold back a nod or a roll.
            steepness *= np.stack([*map(ndimage.binary_fill_holes, smooth > _BACKGROUND * shading)])
        self._index, self._counts = self._choose(steepness, slopes / shading, points)
        self._points = np.vstack([self._index, np.ones(self._index.shape[1])])
        self._reference, self._shading = self._at_points(smooth), self._at_points(shading)
        columns = [self._at_points(self._smooth(part)) for part in parts]
        columns += [self._at_points(self._derivative(smooth, axis, [1, -2, 1])) for axis in range(3)]
        # The coils' shading stays behind as the head moves, and so changes each tissue's brightness.
        place = [np.ones(len(self._reference)), *(2 * self._index / self._shape[:, None] - 1)]
        gains = [a * b for a, b in combinations_with_replacement(place, 2)]
        gains += list(self._jacobian(shading, self._points).T / self._shading)
        columns += [place[0], *(self._reference * gain for gain in gains)]
        self._kinds = np.zeros(len(self._reference), int)
        if fine and len(self._kinds):
            features = [*map(self._at_points, contrast.surroundings(smooth / shading, in_plane))]
            self._kinds = contrast.kinds_of_edge(*features[:2])
            columns += [term * self._shading for term in contrast.polynomials(features)]
            # A surface that darkens makes the object shrink.
            edge = np.sqrt(steepness[tuple(self._index)]) * self._shading
            columns += [edge, edge * (1 - features[1] / 0.6).clip(0, 1)]
            fluid = self._at_points(self._smooth(contrast.fluid_part(reference / shading) * shading))
            columns += [fluid * (self._index[0] == z) for z in np.unique(self._index[0])]
        if fine and not in_plane:
            columns += self._finer_gains(gains, *place[2:])
        basis = _orthonormal(np.stack(columns, axis=1) / self._shading[:, None])
        self._slopes = self._jacobian(smooth, self._points) / self._shading[:, None]
        self._design = np.hstack([self._slopes, basis]).astype(np.float32, order="F")

    def fit(self, volume: np.ndarray, pose: np.ndarray, usable: np.ndarray) -> Estimate:
        smooth, count = self._smooth(volume), self._freedoms.shape[1]
        moved_mm = np.inf
        if not self._in_plane:
            usable = ndimage.minimum_filter1d(usable, 3) + 0.01 * usable
        matrix, to_index = as_matrix(pose), np.linalg.inv(self._affine)
        for step in range(_MAX_STEPS):
            places = (to_index @ matrix @ self._affine)[:3] @ self._points
            weights = self._inside(places) * np.interp(places[0], np.arange(len(usable)), usable)
            values = self._sample(smooth, places)
            gain = (weights * values) @ self._reference / ((weights @ self._reference**2) or np.inf)
            if not gain > 0 or np.count_nonzero(weights) < 2 * self._design.shape[1]:
                break
            if self._in_plane and self._kinds.any() and not step:
                self._design[:, 2] = self._slopes[:, 2] * self._contrast_left(smooth / gain, places)
            change = ((values / gain - self._reference) / self._shading).astype(np.float32)
            if not step:  # A rough fit gives the first residuals to weigh by.
                some = np.s_[:: max(len(change) // (10 * self._design.shape[1]), 1)]
                rough, held = self._design[some], weights[some].astype(np.float32)
                solution = np.linalg.solve(_gram(rough, held), (held * change[some]) @ rough)
                residual = np.abs(change - self._design @ solution.astype(np.float32))
            if moved_mm > _REWEIGH_MM:
                held = (self._counts * weights * self._robust(residual, weights)).astype(np.float32)
                gram = _gram(self._design, held)
            solution = np.linalg.solve(gram, (held * change) @ self._design)
            residual = np.abs(change - self._design @ solution.astype(np.float32))
            matrix = matrix @ as_matrix(-self._freedoms @ solution[:count])
            if (moved_mm := np.abs(solution[:count]).max()) < self._last_step_mm:
                # Without the robust weights, of which a few that fit by chance may dwarf all others.
                curvatures = np.linalg.eigvalsh(_gram(self._design[:, :count], weights))
                alike = np.median(residual[weights > 0]) < _MAX_MISFIT * np.std(
                    self._reference / self._shading
                )
                determined = curvatures[0] > _MIN_CURVATURE * curvatures[-1]
                return Estimate(as_pose(matrix), bool(alike and determined))
        return Estimate(as_pose(matrix), False)

    def _finer_gains(self, gains: list[np.ndarray], y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """The shading is read from the tissue, so a new contrast leaves a gain shaped like the anatomy."""
        finer = [y**a * x ** (degree - a) for degree in (3, 4, 5) for a in range(degree + 1)]
        finer += [np.log(self._shading), np.log(self._shading) ** 2]
        flatter = np.sqrt(np.abs(self._reference) * self._shading)
        return [self._reference * gain for gain in finer] + [flatter * gain for gain in gains]

    def _robust(self, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Cauchy's weights, with a variance for each kind of edge."""
        residual = residual / max(float(np.median(residual[weights > 0])), 1e-6)
        variance = np.square(self._by_kind(residual * weights, weights)) + _MIN_VARIANCE
        # Where the contrast is badly modelled, neighbours err alike, and so count for less still.
        return variance**-0.8 / (variance + np.square(residual / _OUTLIER))

    def _contrast_left(self, smooth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """How steep each kind of edge still is. A faded one shows no turn, only artefacts that stay."""
        now = self._jacobian(smooth, places) / self._shading[:, None]
        return self._by_kind((now * self._slopes).sum(1), np.square(self._slopes).sum(1))

    def _by_kind(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """For each point, the ratio of two sums over its kind."""
        return (np.bincount(self._kinds, above) / (np.bincount(self._kinds, below) + 1e-12))[self._kinds]

    def _smooth(self, volume: np.ndarray) -> np.ndarray:
        return _filtered(volume, self._filters) if self._sigmas.max() > _NO_SIGMA else volume

    def _derivative(self, smooth: np.ndarray, axis: int, taps: list[float]) -> np.ndarray:
        return ndimage.correlate1d(smooth, taps, axis, mode="nearest") * bool(self._sigmas[axis])

    def _choose(
        self, steepness: np.ndarray, slopes: np.ndarray, points: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Indices (3, points) among the steep voxels, and how many of those each one stands for.

        Few voxels show a turn of a round head, so a voxel's chance grows with its pull on the angles.
        """
        steep = np.array(np.nonzero(steepness >= _STEEP * steepness.mean()))
        steep = steep[:, self._inside(steep) > 0]
        if steep.shape[1] <= points:
            return steep, np.ones(steep.shape[1])
        change = self._change(slopes[:, *steep].T, np.vstack([steep, np.ones(steep.shape[1])]))
        pull = change @ np.linalg.pinv(change.T @ change) @ self._freedoms[3:].T
        chance = np.linalg.norm(pull, axis=1) + 1e-30
        chance += _EVEN_SHARE * chance.mean()
        for _ in range(3):  # What a certain voxel cannot take goes to the others.
            chance = np.minimum(chance * points / chance.sum(), 1)
        drawn = np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0
        return steep[:, drawn], 1 / chance[drawn]

    def _inside(self, places: np.ndarray) -> np.ndarray:
        """Weights that fall to 0 at the faces, where smoothing had to guess what lies beyond."""
        smoothed = self._sigmas > 0
        depth = np.minimum(places, self._shape[:, None] - 1 - places)[smoothed]
        return (depth / self._sigmas[smoothed, None] - 0.7).clip(0, 1).prod(0)

    def _at_points(self, smooth: np.ndarray) -> np.ndarray:
        return self._sample(smooth, self._points[:3])

    def _sample(self, smooth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A quadratic B-spline of the voxels themselves. It blurs a little, but alike at every place."""
        if self._in_plane:  # The slices, end to end, make one plane.
            rows = np.rint(places[0]) * smooth.shape[1] + places[1]
            smooth, places = smooth.reshape(-1, smooth.shape[2]), np.stack([rows, places[2]])
        return ndimage.map_coordinates(smooth, places, np.float64, order=2, mode="nearest", prefilter=False)

    def _jacobian(self, smooth: np.ndarray, places: np.ndarray) -> np.ndarray:
        """How the values at the points' places change with each freedom, (points, freedoms)."""
        slopes = [self._sample(self._derivative(smooth, n, [-0.5, 0, 0.5]), places[:3]) for n in range(3)]
        return self._change(np.stack(slopes, axis=1), self._points)

    def _change(self, slopes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The same from the `slopes` (points, 3) along the axes of the volume."""
        slope, at_mm = slopes @ np.linalg.inv(self._affine[:3, :3]), (self._affine @ points)[:3].T
        return np.hstack([slope, np.radians(np.cross(at_mm, slope))]) @ self._freedoms


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-9)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-6 * values[-1]
    return columns @ vectors[:, kept] / np.sqrt(values[kept])


def _shading(reference: np.ndarray, affine: np.ndarray, in_plane: bool) -> np.ndarray:
    """The tissue's level near each voxel. Far from any tissue it is 1, the level of all."""
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
    sigmas = _SHADING_SHARE * (voxel_mm * reference.shape)[1:].max() / voxel_mm * (not in_plane, 1, 1)
    wide = [_gaussian(size, sigma, "edge") for size, sigma in zip(reference.shape, sigmas, strict=True)]
    return (_filtered(reference * reference, wide) + 0.02) / (_filtered(reference, wide) + 0.02)


def _filtered(volume: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for axis, matrix in enumerate(matrices):
        volume = filter_axis(volume, matrix, axis)
    return volume


def _gaussian(size: int, sigma: float, beyond: str = "slope") -> np.ndarray:
    """Smoothing as a matrix. Past its ends, a line continues its "slope" or keeps the value at its "edge"."""
    margin = int(4 * sigma) + 1
    widths = (margin, margin), (0, 0)
    if beyond == "edge":
        extended = np.pad(np.eye(size), widths, "edge")
    else:
        extended = np.pad(np.eye(size), widths, "reflect", reflect_type="odd")
    return ndimage.gaussian_filter(extended, (sigma, 0))[margin:-margin].astype(np.float32)


def _freedoms(affine: np.ndarray, in_plane: bool) -> np.ndarray:
    """The poses that may be combined, as columns: (6, 6) or (6, 3)."""
    if not in_plane:
        return np.eye(6)
    y, x = (affine[:3, axis] / np.linalg.norm(affine[:3, axis]) for axis in (1, 2))
    return np.array([[*x, 0, 0, 0], [*y, 0, 0, 0], [0, 0, 0, *np.cross(x, y)]]).T


def _gram(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * np.sqrt(weights)
    gram = (weighted @ weighted.T).astype(np.float64)
    return gram + 1e-6 * np.trace(gram) * np.eye(len(gram))
