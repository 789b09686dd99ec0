"""Field maps and R2* from images at several echo times.

The model is x(TE) = x(0) · exp(-R2* TE - i 2π f TE), with the field f in Hz.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from gadgets._input.errors import InputError
from gadgets.numerics._fieldmap.unwrap import unwrapped_phase
from gadgets.numerics._phasor import phasor
from gadgets.numerics._solvers.smooth import signal_weights, smooth

FIELD_BETA = 2.0
_MAX_LEVEL_HZ = 250.0
_MIN_PLANE_SHARE = 0.01  # Of the strongest plane's weight.


def field_from_echoes(echoes: np.ndarray, te_s: Sequence[float]) -> np.ndarray:
    """The unsmoothed field map (...) in Hz, from complex images (echoes, coils, ...) at rising `te_s`.

    The first two echoes give the two-point map -∠(x₂ x₁*) / (2π ΔTE), within ±1 / (2 ΔTE). Each later
    echo refines it without wrapping, weighted by the inverse of its variance, |xₙ x₁*| ΔTE².
    """
    if len(echoes) < 2 or min(np.diff(te_s)) <= 0:
        raise InputError("a field map needs two or more different echo times; list them as TE in the header")
    field_hz, total = np.zeros(echoes.shape[2:]), np.full(echoes.shape[2:], 1e-300)
    for echo, echo_s in zip(echoes[1:], te_s[1:], strict=True):
        delta_te_s = echo_s - te_s[0]
        residual = (echo * echoes[0].conj().astype(np.complex128)).sum(0) * phasor(-field_hz * delta_te_s)
        total += (weight := np.abs(residual) * delta_te_s**2)
        field_hz -= weight / total * np.angle(residual) / (2 * np.pi * delta_te_s)
    return field_hz.astype(np.float32)


def unwrapped_field(echoes: np.ndarray, te_s: Sequence[float]) -> np.ndarray:
    """As `field_from_echoes` for (echoes, coils, ...), but the field may pass ±1 / (2 ΔTE) in places."""
    wrapped_hz = field_from_echoes(echoes[:2], te_s[:2])
    product = (echoes[1] * echoes[0].conj().astype(np.complex128)).sum(0)
    turns_hz = (np.angle(product) - unwrapped_phase(product)) / (2 * np.pi * (te_s[1] - te_s[0]))
    first_hz = (wrapped_hz + turns_hz).astype(np.float32)
    left = echoes * phasor(-np.multiply.outer(te_s, first_hz))[:, None]
    if len(echoes) > 2 and (level_hz := _level_hz(left, te_s)):
        first_hz, left = first_hz + level_hz, (left.T * phasor(-level_hz * np.array(te_s))).T
    return first_hz + field_from_echoes(left, te_s)


def _level_hz(echoes: np.ndarray, te_s: Sequence[float]) -> float:
    """The multiple of 1 / ΔTE that the first two echoes hide, if later and uneven ones clearly show it."""
    sums = np.array([np.vdot(echoes[0].astype(complex), echo) for echo in echoes[2:]])
    levels_hz = np.array([0, 1, -1, 2, -2, 3, -3]) / (te_s[1] - te_s[0])
    levels_hz = levels_hz[np.abs(levels_hz) <= _MAX_LEVEL_HZ]
    turns = phasor(-np.outer(levels_hz, np.subtract(te_s[2:], te_s[0])))
    agreement = (turns @ sums).real / (np.abs(sums).sum() or 1)
    clear = (agreement > 0.95) & (agreement > agreement[0] + 0.3)
    return float(levels_hz[clear.argmax()])


def extended_field(field_hz: np.ndarray) -> np.ndarray:
    """A map (y, x) that is masked to 0 Hz, continued smoothly over the mask and its rim.

    A step in the field is a model that no data fit, and least squares answers it with bright rims.
    """
    # Resampling blends the rim with zero. Thin parts are all rim, and are kept.
    inner = ndimage.binary_erosion(field_hz != 0, border_value=1)
    known = inner | ((field_hz != 0) & ~ndimage.binary_dilation(inner, np.ones((3, 3), bool)))
    weights = known.astype(np.float32)
    return np.where(known, field_hz, within_object_range(smooth(field_hz, weights, 1.0), weights))


def smooth_field(field_hz: np.ndarray, magnitude: np.ndarray, beta: float = FIELD_BETA) -> np.ndarray:
    """A field map (y, x) in Hz, denoised and continued into the background.

    It minimises Σ w (f - field_hz)² + β |second differences of f|². The weights w grow with the square
    of `magnitude` (y, x) and are about 1 in tissue, so the smoothing reaches over about β^¼ pixels.
    A volume (z, y, x) is smoothed plane by plane, and an empty plane gets the map of the nearest other.
    """
    weights = signal_weights(magnitude)
    if field_hz.ndim == 2:
        return within_object_range(smooth(field_hz, weights, beta), weights)
    totals = weights.sum((1, 2))
    known = np.flatnonzero(totals >= _MIN_PLANE_SHARE * totals.max())
    planes = np.stack([smooth_field(field_hz[z], magnitude[z], beta) for z in known])
    return planes[np.abs(np.arange(len(field_hz))[:, None] - known).argmin(1)]


def within_object_range(field_hz: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A map clipped to its range in the object, since a wider range costs more time segments."""
    inside = field_hz[weights > 0.05]
    return np.clip(field_hz, inside.min(), inside.max()) if inside.size else np.zeros_like(field_hz)


def decay_from_echoes(magnitudes: np.ndarray, te_s: Sequence[float]) -> float:
    """One R2* in 1/s for a slice, from its field-corrected magnitudes (echoes, [z,] y, x)."""
    weights = ndimage.minimum_filter(signal_weights(magnitudes.mean(0)), 3)
    levels = (magnitudes * weights).reshape(len(magnitudes), -1).sum(1, dtype=np.float64)
    return max(0.0, -float(np.polyfit(te_s, np.log(levels), 1)[0])) if levels.all() else 0.0
