"""Moving a volume back by a rigid motion, with a windowed sinc in the slices and cubic splines across them.

The map of indices is split into three, each of which changes one index (Catmull and Smith, SIGGRAPH 1980).
That takes 12 products a voxel where interpolating in 3D takes 64.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from gadgets.numerics._motion.pose import in_voxels

_MIN_COVER = 0.5
_SINC_LOBES = 12
# Within a slice an image is a Fourier series, which a sinc interpolates best. Across slices it is not.
_FINENESS = (1, 2, 2)


def realign(volume: np.ndarray, pose: np.ndarray, affine: np.ndarray, *, masked: bool = False) -> np.ndarray:
    """The volume (z, y, x) as it would be had the object not moved to `pose`, for turns of up to 30 degrees.

    `pose` and `affine` are those of `RigidMotion`. What has left the volume takes the value at its edge.
    If `masked`, zeros mean no value: they do not spread into their neighbours, and move with the object.
    """
    matrix = in_voxels(pose, affine)
    if not masked:
        return _transform(volume, matrix)
    cover = _transform(volume != 0, matrix)
    return np.where(cover > _MIN_COVER, _transform(volume, matrix) / np.maximum(cover, _MIN_COVER), 0)


def filter_axis(volume: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """A matrix (out, in) applied along one axis of (z, y, x)."""
    if axis == 0:
        return (matrix @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    return matrix @ volume if axis == 1 else volume @ matrix.T


def _transform(volume: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The result at index i is the volume at matrix · i."""
    volume = volume.astype(np.float32)
    for axis in range(3):
        back = np.eye(4)
        back[axis] = np.linalg.inv(matrix)[axis]
        step = np.linalg.inv(back)
        matrix = back @ matrix
        if volume.shape[axis] > 1 and not np.allclose(step, np.eye(4), atol=1e-7):
            volume = _along(volume, step[axis].tolist(), axis)
    return volume


def _along(volume: np.ndarray, row: list[float], axis: int) -> np.ndarray:
    """Each line along `axis`, at the places row · (z, y, x, 1)."""
    size = volume.shape[axis]
    grids: list[np.ndarray] = list(np.indices(volume.shape, np.float32, sparse=True))
    spline = filter_axis(volume, _spline_matrix(size, _FINENESS[axis]), axis)
    place = (row[3] + row[0] * grids[0] + row[1] * grids[1] + row[2] * grids[2]).clip(0, size - 1)
    place *= _FINENESS[axis]
    whole = np.floor(place)
    t = place - whole
    strides = [spline.shape[1] * spline.shape[2], spline.shape[2], 1]
    index = whole.astype(np.intp) * strides[axis]
    index += sum(grids[n].astype(np.intp) * strides[n] for n in range(3) if n != axis)
    a, b, c, d = (spline.ravel()[tap * strides[axis] :].take(index) for tap in range(4))
    return ((((d - a + 3 * (b - c)) * t + 3 * (a + c - 2 * b)) * t + 3 * (c - a)) * t + a + 4 * b + c) / 6


@lru_cache(maxsize=16)
def _spline_matrix(size: int, fineness: int) -> np.ndarray:
    """Gives a line's B-spline coefficients on a finer grid, from one before its start to two past its end.

    A windowed sinc fills that grid. Past the ends, the line's slopes continue.
    """
    margin = 2 * _SINC_LOBES
    extended = np.pad(np.eye(size), ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    away = np.arange(len(extended) * fineness)[:, None] / fineness - np.arange(len(extended))
    sinc = np.sinc(away) * np.cos(np.pi / 2 * np.minimum(np.abs(away) / _SINC_LOBES, 1)) ** 2
    fine = sinc / sinc.sum(1, keepdims=True) @ extended
    matrix = ndimage.spline_filter1d(fine, axis=0)[margin * fineness - 1 :][: (size - 1) * fineness + 4]
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(np.float32)  # Denormal numbers are slow.
