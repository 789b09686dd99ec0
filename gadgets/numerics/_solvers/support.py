"""The pixels that a reconstruction solves for, as boolean masks of the matrix's shape."""

from functools import lru_cache

import numpy as np

from gadgets.numerics._memo import memoize


@lru_cache(maxsize=16)
def circular_support(shape: tuple[int, ...]) -> np.ndarray:
    """The ellipse inscribed in the matrix, as a read-only boolean mask of `shape`.

    It is what a round trajectory encodes without aliasing. See section 2.2.2 of Lee's thesis (2006).
    """
    axes = np.meshgrid(*[(np.arange(n) - n // 2) / (n / 2) for n in shape], indexing="ij", sparse=True)
    support = np.asarray(sum(axis**2 for axis in axes) <= 1)
    support.flags.writeable = False
    return support


@memoize
def encoded_support(traj: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The whole matrix if the trajectory reaches the corners of k-space, as EPI does; else the circle.

    A stack of round trajectories encodes a cylinder.
    """
    squares = np.square(traj / np.maximum(np.abs(traj).max(0), 1e-9))
    if squares[:, :2].sum(1).max() > 1.7:
        return np.ones(shape, bool)
    is_stack = squares.sum(1).max() > 1.7
    return np.broadcast_to(circular_support(shape[-2:]), shape) if is_stack else circular_support(shape)
