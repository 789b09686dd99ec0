"""Masks (samples,) of the spikes and missing samples in a signal (coils, samples)."""

import numpy as np
from scipy import ndimage

_BLOCK = 64
_SPIKE_RATIO = 10  # Times the local median residual, which noise never reaches.
_GAP_RATIO = 5  # Likewise, for the signal that a zero lacks.
_PEER_RATIO = 3
_NEAR_CELLS, _NEIGHBOUR_RATIO = 1.5, 5
_MIN_GAP_SAMPLES = 4


def corrupt_samples(data: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Outliers from the `predicted` signal, and samples that are missing."""
    residual, magnitude = (np.linalg.norm(signal, axis=0) for signal in (data - predicted, predicted))
    blocks = np.pad(residual, (0, -len(residual) % _BLOCK), "reflect").reshape(-1, _BLOCK)
    median = np.sort(blocks, axis=1)[:, _BLOCK // 2].repeat(_BLOCK)[: len(residual)]
    # A change of the object leaves the largest residual where the signal peaks, but by less than the signal.
    envelope = ndimage.maximum_filter1d(magnitude, 9)
    spikes = (residual > _SPIKE_RATIO * median) & (residual > envelope)
    if spikes.any():
        spikes[spikes] = _stand_alone(residual[spikes], residual[~spikes], envelope[~spikes])
    return spikes | _missing(data, magnitude > _GAP_RATIO * median)


def evident_faults(data: np.ndarray, traj: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """What shows without a model: missing samples, and spikes far from the centre of k-space."""
    magnitude = np.linalg.norm(data, axis=0)
    outer = np.linalg.norm(traj, axis=1) > 0.05
    local, typical = ndimage.median_filter(magnitude, 9), np.median(magnitude)
    spikes = outer & (magnitude > _SPIKE_RATIO * np.maximum(local, typical))
    for at in np.flatnonzero(spikes).tolist():
        # Stripes in the object give sharp peaks too, but those reach the lines that pass next to them.
        near = np.abs((traj - traj[at]) * shape[::-1]).max(1) < _NEAR_CELLS
        near[max(at - 4, 0) : at + 5] = False
        spikes[at] = magnitude[at] > _NEIGHBOUR_RATIO * magnitude[near].max(initial=0)
    return spikes | _missing(data, local > _GAP_RATIO * typical)


def _stand_alone(sizes: np.ndarray, residual: np.ndarray, envelope: np.ndarray) -> np.ndarray:
    """Which of these sizes exceed all other residuals, wherever the signal is weaker than the size.

    After a jerk the prediction fails at many weak peaks of the signal, and the worst of them are no spikes.
    """
    order = np.argsort(envelope)
    largest = np.maximum.accumulate(np.append(0, residual[order]))
    return sizes > _PEER_RATIO * largest[np.searchsorted(envelope[order], sizes)]


def _missing(data: np.ndarray, strong: np.ndarray) -> np.ndarray:
    """Zeros, as former NaNs are, that are no chance.

    One coil's integers do hit zero now and then, but not in a run, nor where the signal is `strong`.
    """
    zeros = ~np.asarray(data.any(0))
    if len(data) > 1 or not zeros.any():
        return zeros
    runs = ndimage.binary_opening(zeros, np.ones(_MIN_GAP_SAMPLES, bool))
    return zeros if (zeros & strong).any() else runs
