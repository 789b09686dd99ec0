"""The low-rank split exp(-z t) ≈ Σ_l B_l(t) · exp(-z τ_l) of field and decay, z = R2* + i 2π f.

B is the least-squares interpolator between the times τ_l for a whole range of z, so that a new map
within that range needs only new exponentials. The range is symmetric about zero, which makes B real.
Time segmentation with a fitted interpolator is from Sutton, Noll and Fessler (2003).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.

from gadgets._input.errors import InputError
from gadgets.numerics._memo import memoize

_MAX_CYCLES = 100
# Between multiples of four, a count must meet this share of the tolerance: the error follows the map,
# and so is noise in a tracked field.
_ODD_SHARE = 0.2
_FINE = 0.02  # A coarser operator only finds the way, and its error does not reach a map.


class Expansion(NamedTuple):
    nodes_s: np.ndarray  # (terms,)
    basis: np.ndarray  # float32 (terms, samples)
    error: float  # Relative RMS error over the readout, for the worst z in the range.


def expand(times_s: np.ndarray, span_hz: float, span_per_s: float, tolerance: float) -> Expansion:
    """The fewest terms that keep the error within `tolerance`.

    The spans are the full widths of the ranges of f and R2*.
    """
    duration_s = float(np.ptp(times_s))
    cycles, decay = span_hz * duration_s, span_per_s * duration_s
    if not (cycles <= _MAX_CYCLES and decay <= 40):
        raise InputError(
            f"the maps span {span_hz:.0f} Hz and {span_per_s:.0f} /s, too much for a readout of "
            f"{duration_s * 1e3:.1f} ms; check the units of the maps and of sample_time_us"
        )
    # Rounding the range up lets neighbouring maps share one basis.
    cycles, decay = max(math.ceil(2 * cycles) / 2, 1.0), math.ceil(2 * decay) / 2
    return _on_samples(times_s, cycles, decay, tolerance)


@memoize
def _on_samples(times_s: np.ndarray, cycles: float, decay: float, tolerance: float) -> Expansion:
    nodes, spline, error = _interpolator(cycles, decay, tolerance)
    start_s, duration_s = times_s.min(), np.ptp(times_s) or 1e-9
    basis = spline((times_s - start_s) / duration_s - 0.5)
    return Expansion(start_s + (nodes + 0.5) * duration_s, basis.T.astype(np.float32, order="C"), error)


@lru_cache(maxsize=256)
def _interpolator(
    cycles: float, decay: float, tolerance: float
) -> tuple[np.ndarray, "scipy.interpolate.CubicSpline", float]:
    """In units of the readout's length, with time zero at its middle."""
    time = np.linspace(-0.5, 0.5, 49 + 8 * math.ceil(cycles))
    frequency = np.linspace(0, cycles / 2, 12 + 2 * math.ceil(cycles))
    rate = np.linspace(-decay / 2, decay / 2, 5 if decay else 1)
    curves = np.exp(-np.outer(rate[:, None] + 2j * np.pi * frequency, time))
    curves /= np.linalg.norm(curves, axis=1, keepdims=True)
    parts = np.concatenate([curves.real, curves.imag])
    modes = scipy.linalg.svd(parts, full_matrices=False)[2]
    for terms in range(math.ceil(cycles + 1), len(modes) + 1):
        # Pivoting picks the times from which the leading modes are best told apart.
        picked = np.sort(scipy.linalg.qr(modes[:terms], mode="r", pivoting=True)[1][:terms])
        basis = scipy.linalg.lstsq(parts[:, picked], parts, cond=1e-5)[0]
        error = float(np.linalg.norm(curves[:, picked] @ basis - curves, axis=1).max())
        if error <= tolerance * (_ODD_SHARE if terms % 4 and tolerance <= _FINE else 1):
            return time[picked], scipy.interpolate.CubicSpline(time, basis.T), error
    raise InputError(f"no number of terms reaches an error of {tolerance:g}; raise the tolerance")
