"""How much of the centre of k-space a trajectory leaves out."""

import numpy as np
from scipy.spatial import KDTree

from gadgets.numerics._memo import memoize

_RADIUS = 8  # Cycles per field of view. Further out, many sound trajectories thin out.
_MAX_DISTANCE = 0.75  # No point is further than 0.71 from a full Cartesian grid.
_MAX_SAMPLES = 200_000


@memoize
def unsampled_share(traj: np.ndarray, shape: tuple[int, ...]) -> float:
    """The share of the central (kx, ky) plane that is further from any sample than Nyquist allows.

    `traj` is (samples, 2 or 3) in cycles per pixel of an image of `shape` ([z, ]y, x). kz is ignored.
    """
    k = traj[:, :2] * shape[:-3:-1]
    radii = np.hypot(*k.T)
    radius, near = min(_RADIUS, 0.8 * radii.max()), k[radii < _RADIUS + 1]
    if not 0 < len(near) <= _MAX_SAMPLES:
        return float(not len(near))
    n = np.arange(1000) + 0.5
    probes = radius * np.sqrt(n / len(n)) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * n)  # Even over the disc.
    distances, _ = KDTree(np.unique(near, axis=0)).query(np.column_stack([probes.real, probes.imag]))
    return float(np.mean(distances > _MAX_DISTANCE))
