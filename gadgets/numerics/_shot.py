"""One acquisition, with all of its model except the maps: Y = A X + ε, Eq. (2.3) of Lee's thesis (2006).

`Shot.solve` is iSMART for several slices, Eq. (2.4), and iterative reconstruction for one, Eq. (1.17).
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._coils.compress import compress_coils, principal_coils
from gadgets.numerics._memo import memoize
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._solvers.cg import LinearMap
from gadgets.numerics._solvers.least_squares import least_squares
from gadgets.numerics._solvers.preconditioners import circulant_preconditioner
from gadgets.numerics._solvers.support import encoded_support

IMAGE_BETA = 0.1


def centre_time_s(traj: np.ndarray, times_s: np.ndarray) -> float:
    """The mean time in s of the samples within 0.02 cycles per pixel of the most central one's radius."""
    return float(times_s[_central_samples(traj)].mean())


@memoize
def _central_samples(traj: np.ndarray) -> np.ndarray:
    radius = np.linalg.norm(traj, axis=1)
    return np.flatnonzero(radius <= radius.min() + 0.02)


@dataclass(frozen=True, eq=False)
class Shot:
    """The samples of one frame, be it of one excitation or several. The symbols are those of Eq. (2.3)
    in Lee's thesis (2006).

    data        Y: complex (coils, samples).
    traj        k(t): (samples, 2 or 3) in cycles per pixel.
    times_s     t: (samples,) in s from the excitation.
    shape       The matrix of one slice, ([z,] y, x).
    te_s        The time at which the images have their magnitude: decay counts from it.
    modulation  Ez(t) · E_k(t) · Φ(t): (slices, samples), a row for each slice that is excited.
                See `slice_dephasing`, `smart_modulation` and `voxel_sinc`.
    image_beta  The weight of roughness in the images that tracking solves for.
    """

    data: np.ndarray
    traj: np.ndarray
    times_s: np.ndarray
    shape: tuple[int, ...]
    te_s: float
    modulation: np.ndarray
    image_beta: float = IMAGE_BETA

    def __repr__(self) -> str:
        return f"<Shot: data {self.data.shape}, images {(len(self.modulation), *self.shape)}>"

    def encoding(self, maps: Maps, tolerance: float = 0.01) -> Encoding:
        """The system matrix A for these maps, with a relative error of about `tolerance`."""
        return Encoding(self.traj, self.times_s, self.shape, **self._model(maps), tolerance=tolerance)

    def _model(self, maps: Maps) -> dict[str, Any]:
        """The arguments that every kind of operator takes. The image's own phase goes with the coils."""
        coils = maps.sensitivities
        if maps.phase is not None:
            coils = maps.phase[:, None] * (1 if coils is None else coils)
        return {
            "field_hz": maps.field_hz,
            "r2star_per_s": maps.r2star_per_s,
            "sensitivities": coils,
            "modulation": self.modulation,
            "te_s": self.te_s,
        }

    def part(self, kept: np.ndarray | slice) -> Self:
        """The shot with only the samples that `kept` selects: a mask, indices or a slice."""
        return replace(
            self,
            data=self.data[:, kept],
            traj=self.traj[kept],
            times_s=self.times_s[kept],
            modulation=self.modulation[:, kept],
        )

    def pick(self, index: int) -> Self:
        """The shot as if only one of its slices gave signal."""
        return replace(self, modulation=self.modulation[index : index + 1])

    def is_sampled_like(self, other: Self) -> bool:
        """Whether the two differ in nothing but their data, and so share their system matrix."""
        names = ("shape", "te_s", "traj", "times_s", "modulation")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    @property
    def support(self) -> np.ndarray:
        """The pixels that the trajectory encodes, as a boolean mask of `shape`."""
        return encoded_support(self.traj, self.shape)

    def preconditioner(self, maps: Maps, beta: float) -> LinearMap | None:
        """An approximate inverse of AᴴA / gain + β CᴴC, for each slice on its own."""
        # It must see the image as the centre of k-space does, with the field's phase at that time.
        phase = phasor(maps.field_hz * np.float32(centre_time_s(self.traj, self.times_s)))
        phase = phase if maps.phase is None else phase * maps.phase
        circulant, back = circulant_preconditioner(self.traj, self.shape, beta), phase.conj()
        return lambda images: circulant(images * phase) * back

    def solve(self, maps: Maps, beta: float, iterations: int) -> np.ndarray:
        """The images X (slices, *shape) of Eq. (2.4) for these maps, from `maps.image` if there is one.

        `beta` and `iterations` are as for `least_squares`.
        """
        return least_squares(
            self.encoding(maps),
            self.data,
            beta=beta,
            iterations=iterations,
            support=self.support,
            start=maps.image,
            precondition=self.preconditioner(maps, beta),
        )


def fewer_coils(shot: Shot, maps: Maps, count: int, energy: float = 0.0) -> tuple[Shot, Maps]:
    """The shot and its maps with the strongest combinations: `count`, or as many as hold that `energy`."""
    if maps.sensitivities is None or len(shot.data) <= count:
        return shot, maps
    rows, held = principal_coils(maps.sensitivities)
    data, maps = compress_coils(rows[: max(count, int(np.searchsorted(held, energy)) + 1)], shot.data, maps)
    return replace(shot, data=data), maps
