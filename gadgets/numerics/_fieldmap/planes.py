"""A stack of spirals or of EPI planes as 2D shots, which are solved many times sooner than the volume."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fourier.centred import to_image
from gadgets.numerics._shot import Shot


def by_planes(shot: Shot, maps: Maps, solve: Callable[[Shot, Maps], np.ndarray]) -> np.ndarray:
    """`solve(shot, maps)`, which gives images (n, *shape), taken plane by plane if the shot is a stack.

    A stack has every partition, each with the same samples in kx, ky and time.
    """
    if (order := _by_partition(shot)) is None:
        return solve(shot, maps)
    arrays = {name: a for name, a in vars(maps).items() if a is not None}
    planes = (
        solve(plane, Maps(**{name: a[..., z, :, :] for name, a in arrays.items()}))
        for z, plane in enumerate(_planes(shot, order))
    )
    return np.stack([*planes], -3)


def _by_partition(shot: Shot) -> np.ndarray | None:
    """The numbers of the samples, as (partitions, samples) from the lowest kz, or None."""
    if len(shot.shape) != 3 or len(shot.modulation) > 1:
        return None
    depth, kz = shot.shape[0], shot.traj[:, 2] * shot.shape[0]
    partition = (np.rint(kz).astype(int) + depth // 2) % depth
    if np.abs(kz - np.rint(kz)).max() > 0.05 or np.ptp(np.bincount(partition, minlength=depth)):
        return None
    order = np.argsort(partition, kind="stable").reshape(depth, -1)
    apart_cells = np.ptp(shot.traj[order, :2], axis=0).max() * max(shot.shape)
    return order if apart_cells < 0.01 and np.ptp(shot.times_s[order], axis=0).max() < 1e-6 else None


def _planes(shot: Shot, order: np.ndarray) -> Iterator[Shot]:
    middle = shot.part(order[len(order) // 2])
    # What the modulation does along z, as the voxel's size, is undone.
    data = to_image(shot.data[:, order] * (middle.modulation / shot.modulation[0, order]), [1])
    traj = np.ascontiguousarray(middle.traj[:, :2])
    for z in range(len(order)):
        yield replace(middle, data=data[:, z].astype(np.complex64), traj=traj, shape=shot.shape[1:])
