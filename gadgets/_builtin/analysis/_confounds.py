"""Motion as columns of a design."""

from dataclasses import replace

import numpy as np

from gadgets._builtin.analysis._quantities import POSE
from gadgets._builtin.analysis._series import Fits
from gadgets._mrd.image import Image
from gadgets.numerics._statistics.glm import Statistic

_MIN_CHANGE = 0.05  # In mm or degrees.
_MAX_INFLATION = 50  # Of the contrast's variance, which leaves a seventh of its t.


class MotionRegressors:
    """The six numbers of the pose, each held until it has changed by more than a small step.

    Activation itself shifts the estimate by some microns. As regressors, those would take it all away.
    """

    def __init__(self, lags: int) -> None:
        self._held, self._lags = np.zeros(6), lags
        self._without = Fits(lags)  # Of one voxel: what the design alone determines.
        self._gram: np.ndarray | float = 0.0  # Of one whole row for each repetition.
        self._rows, self._repetition = 0, -1

    def columns(self, image: Image) -> np.ndarray:
        """Shaped (6,), or (0,) for an image that was not realigned."""
        if POSE not in image.meta:
            return np.empty(0)
        pose = np.array(image.meta[POSE], float)
        self._held = np.where(np.abs(pose - self._held) > _MIN_CHANGE, pose, self._held)
        return self._held

    def add(self, image: Image, row: np.ndarray) -> None:
        """Take the rest of the image's row."""
        self._without.add(_one_voxel(image), row)

    def drowns(self, image: Image, row: np.ndarray, contrast: np.ndarray) -> bool:
        """Take the same row, and tell whether the motion now explains nearly all of the contrast."""
        if image.repetition <= self._repetition:
            return False
        whole, size = np.append(row, self._held), len(row)
        gram = self._gram = self._gram + np.outer(whole, whole)
        self._rows, self._repetition = self._rows + 1, image.repetition
        if self._rows < 2 * len(whole):
            return False
        gram = gram + 1e-9 * np.diag(np.diag(gram) + 1e-9)
        alone = contrast @ np.linalg.solve(gram[:size, :size], contrast)
        return bool(contrast @ np.linalg.inv(gram)[:size, :size] @ contrast > _MAX_INFLATION * alone)

    def confounded(self, image: Image, contrast: np.ndarray) -> Statistic | None:
        """A map of zeros, if the contrast would be determined but for the motion."""
        model = self._without.of(_one_voxel(image))
        found = model.t_map(contrast) if model else None
        if found is None or found.degrees_of_freedom < 3 * (self._lags + 1) + len(self._held):
            return None
        return found._replace(t=np.zeros(image.data.shape, np.float32))


def _one_voxel(image: Image) -> Image:
    return replace(image, data=np.ones((1, 1), np.float32))
