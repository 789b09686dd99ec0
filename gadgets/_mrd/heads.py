"""What the readout gadgets read from MRD heads."""

import numpy as np

from gadgets._mrd.raw import Flag

NOISE = Flag.NOISE.bit
AUXILIARY = {
    "dummy": Flag.DUMMY.bit,
    "navigator": Flag.NAVIGATOR.bit,
    "feedback": Flag.HP_FEEDBACK.bit | Flag.RT_FEEDBACK.bit,
    "surface_coil": Flag.SURFACE_COIL_SCAN.bit,
    "phase_stabilisation": Flag.PHASE_STABILISATION.bit | Flag.PHASE_STABILISATION_REFERENCE.bit,
    "phase_correction": Flag.PHASE_CORRECTION.bit,
}
NOT_IMAGING = NOISE | sum(AUXILIARY.values())
COUNTER_RANGE = 1 << 16


def nearest_centre(k: np.ndarray) -> int:
    """The `center_sample` for k (shots, samples, axes): the first if it is at k = 0, else the nearest."""
    radius = np.linalg.norm(k, axis=-1).mean(0)
    return 0 if radius[0] <= radius.min() + 0.01 * radius.max() else int(radius.argmin())


def center_samples(heads: np.ndarray) -> np.ndarray:
    """`center_sample` with its sign. The field is unsigned, so `trim` stores a negative one wrapped."""
    center = heads["center_sample"].astype(np.int64)
    wrapped = (center > heads["number_of_samples"]) & (center >= COUNTER_RANGE // 2)
    return center - COUNTER_RANGE * wrapped


def _unwrapped_centers(heads: np.ndarray) -> np.ndarray:
    """The segments of a long readout count back to one centre, which may be further than 16 bits reach."""
    centers, segments = center_samples(heads), heads["idx"]["segment"]
    if segments.any():
        lengths = heads["number_of_samples"].astype(np.int64)
        continues = ((np.diff(centers) + lengths[:-1]) % COUNTER_RANGE == 0) & (np.diff(segments) == 1)
        for n in np.flatnonzero(continues):
            centers[n + 1] = centers[n] - lengths[n]
    return centers


def sample_times_s(heads: np.ndarray, te_s: float, centers: np.ndarray | None = None) -> np.ndarray:
    """The time since excitation of each sample of these readouts, end to end."""
    lengths = heads["number_of_samples"].astype(np.int64)
    centers = np.cumsum(lengths) - lengths + (_unwrapped_centers(heads) if centers is None else centers)
    dwell_s = heads["sample_time_us"].astype(np.float64) * 1e-6
    return te_s + (np.arange(lengths.sum()) - np.repeat(centers, lengths)) * np.repeat(dwell_s, lengths)
