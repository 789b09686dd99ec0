"""A stack of spirals or of EPI planes by 2D transforms, which are many times quicker than the volume's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fourier.centred import to_image
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot

_MAX_KINDS = 4  # Of partition. Each costs a transform of every plane.


def by_planes(shot: Shot, maps: Maps, solve: Callable[[Shot, Maps], np.ndarray]) -> np.ndarray:
    """`solve(shot, maps)`, which gives images (n, *shape), in the quickest way that the shot allows.

    A stack that has every partition, each with the same samples in kx, ky and time, is taken plane by plane.
    """
    if not (kinds := _kinds_of_partition(shot)):
        return solve(shot, maps)
    if len(kinds[0]) < shot.shape[0]:
        return solve(_Stack(**vars(shot), kinds=kinds), maps)
    planes = (solve(plane, _plane(maps, z)) for z, plane in enumerate(_planes(shot, kinds[0])))
    return np.stack([*planes], -3)


def strongest_plane(shot: Shot) -> tuple[int, Shot] | None:
    """The number and the 2D shot of the plane with the most signal. None unless it is a whole stack."""
    if not (kinds := _kinds_of_partition(shot)) or len(kinds[0]) < shot.shape[0]:
        return None
    return max(enumerate(_planes(shot, kinds[0])), key=lambda pair: float(np.abs(pair[1].data).sum()))


def partitions_of(traj: np.ndarray, depth: int) -> np.ndarray | None:
    """Each sample's kz in whole cells from the centre. None if some lie between the partitions."""
    kz = traj[:, 2] * depth
    return None if np.abs(kz - np.rint(kz)).max() > 0.05 else np.rint(kz).astype(int)


def _kinds_of_partition(shot: Shot) -> list[np.ndarray]:
    """For each set of partitions that are sampled alike, the samples' numbers as (partitions, samples)."""
    if len(shot.shape) != 3 or len(shot.modulation) > 1:
        return []
    if (kz := partitions_of(shot.traj, depth := shot.shape[0])) is None:
        return []
    partition = (kz + depth // 2) % depth
    kinds: list[list[np.ndarray]] = []
    for samples in (np.flatnonzero(partition == number) for number in np.unique(partition)):
        if alike := next((kind for kind in kinds if _are_alike(shot, kind[0], samples)), None):
            alike.append(samples)
        elif len(kinds) < _MAX_KINDS:
            kinds.append([samples])
        else:
            return []
    return [*map(np.stack, kinds)]


def _are_alike(shot: Shot, one: np.ndarray, other: np.ndarray) -> bool:
    return bool(
        len(one) == len(other)
        and np.abs(shot.traj[one, :2] - shot.traj[other, :2]).max() * max(shot.shape) < 0.01
        and np.abs(shot.times_s[one] - shot.times_s[other]).max() < 1e-6
    )


def _plane(maps: Maps, z: int) -> Maps:
    return Maps(**{name: a[..., z, :, :] for name, a in vars(maps).items() if a is not None})


def _flat(shot: Shot, samples: np.ndarray) -> Shot:
    """One partition's samples as a 2D shot."""
    part = shot.part(samples)
    return Shot(
        part.data,
        part.traj[:, :2].copy(),
        part.times_s,
        shot.shape[1:],
        shot.te_s,
        part.modulation,
        shot.image_beta,
    )


def _planes(shot: Shot, order: np.ndarray) -> Iterator[Shot]:
    middle = _flat(shot, order[len(order) // 2])
    # What the modulation does along z, as the voxel's size, is undone.
    data = to_image(shot.data[:, order] * (middle.modulation / shot.modulation[0, order]), [1])
    for z in range(len(order)):
        yield replace(middle, data=data[:, z].astype(np.complex64))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Stack(Shot):
    kinds: list[np.ndarray]

    def encoding(self, maps: Maps, tolerance: float = 0.01) -> Encoding:
        return _StackEncoding(self, maps, tolerance)


class _StackEncoding(Encoding):
    """Each plane's own operator, and then the exact sum along z."""

    def __init__(self, stack: _Stack, maps: Maps, tolerance: float) -> None:
        depth, self._parts = stack.shape[0], []
        for order in stack.kinds:
            flat = replace(_flat(stack, order[0]), modulation=np.ones((1, order.shape[1]), np.complex64))
            along_z = phasor(np.outer(stack.traj[order[:, 0], 2], np.arange(depth) - depth // 2))
            self._parts.append(
                (order, along_z, [flat.encoding(_plane(maps, z), tolerance) for z in range(depth)])
            )
        self.shape, self.coils, self.dimensions = (1, *stack.shape), len(stack.data), 3
        self.times_s, self._modulation = stack.times_s, stack.modulation.astype(np.complex64)

    def forward(self, images: np.ndarray) -> np.ndarray:
        signal = np.empty((self.coils, len(self.times_s)), np.complex64)
        for order, along_z, planes in self._parts:
            signal[:, order] = along_z @ np.stack([a.forward(images[:, z]) for z, a in enumerate(planes)], 1)
        return signal * self._modulation

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        images, signal = np.zeros(self.shape, np.complex64), signal * self._modulation.conj()
        for order, along_z, planes in self._parts:
            hybrid = along_z.conj().T @ signal[:, order]
            images += np.stack([a.adjoint(hybrid[:, z].copy()) for z, a in enumerate(planes)], 1)
        return images
