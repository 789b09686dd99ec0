"""From k-space positions in any units, or from counts of spokes, to a `Sampling`."""

import math

import numpy as np

from client._read_options import ReadOptions
from client._readers import checks
from client._readers.kspace import Counts, Sampling
from gadgets import InputError, Notice
from gadgets._mrd.epi import epi_lines
from gadgets._mrd.heads import nearest_centre

_PER_MM = {"1/m": 1e-3, "1/cm": 0.1, "1/mm": 1.0, "rad/m": 1e-3 / (2 * np.pi)}
_PER_PIXEL = {"cycles/pixel": 1.0, "radians": 1 / (2 * np.pi)}
_MAX_REACH = 0.6  # Cycles per pixel. Measured trajectories overshoot 0.5 a little.
_ROUNDING = 1e-9
_MAX_STEP = 3.0  # Cycles per field of view, between samples.
_MAX_INFERRED = {2: 2048, 3: 320}


def from_positions(
    k: np.ndarray,
    weights: np.ndarray | None,
    options: ReadOptions,
    notices: list[Notice],
    *,
    fov_mm: list[float],
    units: str | None = None,
) -> Sampling:
    """`k` has the axes of `Sampling.k`. `fov_mm` and `units` are what the file says, if anything."""
    if not np.isfinite(k).all() or not k.any():
        raise InputError("the trajectory is all zero, or holds NaN or infinity; correct it")
    last = k[..., -1]
    # A 2D trajectory from a sequence's gradients has a kz of rounding errors.
    is_flat = np.ptp(last) <= _ROUNDING * np.abs(k).max()
    if k.shape[-1] == 4 or (k.shape[-1] == 3 and (last.min() >= 0 or is_flat)):
        k = k[..., :-1]
        if not is_flat and weights is None:
            weights = last
            notices.append(Notice("the trajectory's last column is taken as density weights"))
    axes = k.shape[-1]
    fov = np.array((checks.sizes(options, "fov_mm", axes) or fov_mm)[:axes])
    matrix = np.array(checks.sizes(options, "matrix", axes))
    if len(matrix) > axes:
        raise InputError(f"--matrix has {len(matrix)} sizes, but the trajectory has {axes} axes")
    reach = np.abs(k).reshape(-1, axes).max(0)
    step = float(np.quantile(np.linalg.norm(np.diff(k[0, 0, 0, 0], axis=1), axis=-1), 0.9))
    if not (units := options.trajectory_units or units):
        units = _units(reach, step, fov, matrix)
        notices.append(Notice(f"the trajectory reaches {reach.max():.4g}, so it is taken to be in {units}"))
    if units in _PER_MM and len(fov) != axes:
        raise InputError(f"a trajectory in {units} needs the field of view; give --fov-mm")
    per_fov = fov * _PER_MM[units] if units in _PER_MM else np.ones(axes)
    if not len(matrix):
        wanted = np.full(axes, 1 / max(step * _PER_PIXEL[units], 1e-9)) if units in _PER_PIXEL else None
        matrix = _matrix(2 * reach * per_fov if wanted is None else wanted)
        origin = "reach" if wanted is None else "step"
        notices.append(Notice(f"the trajectory's {origin} suggests --matrix {','.join(map(str, matrix))}"))
    k = k * (_PER_PIXEL[units] if units in _PER_PIXEL else per_fov / matrix)
    if np.abs(k).max() > _MAX_REACH:
        raise InputError(
            f"read in {units}, the trajectory leaves the matrix; "
            "check --trajectory-units, --matrix and --fov-mm"
        )
    shape, first = tuple(int(size) for size in matrix), k[0, 0, 0, 0]
    if weights is not None:
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise InputError("density weights must be finite, not negative and not all zero")
        k = np.concatenate([k, np.broadcast_to(weights, k.shape[:-1])[..., None]], -1)
    return Sampling(
        k=k.astype(np.float32), matrix=shape, kind=_kind(first, shape), centre=nearest_centre(first)
    )


def spokes(counts: Counts, dwell_us: float, options: ReadOptions, notices: list[Notice]) -> Sampling:
    """2D spokes that start along x. On the gradient's plateau, a step is one cycle per field of view."""
    outwards, samples = options.radial == "centre-out", counts.sample
    if options.ramp_us and not dwell_us:
        raise InputError("--ramp-us needs the time between samples; give --dwell-us")
    ramp = options.ramp_us / dwell_us if options.ramp_us else 0.0
    if samples < 4 or ramp > (samples if outwards else samples / 2):
        raise InputError(f"{samples} samples are too few for a spoke with this --ramp-us")

    def area(time: np.ndarray) -> np.ndarray:
        return np.where(time < ramp, time**2 / (2 * ramp or 1), time - ramp / 2)

    time, half = np.arange(samples, dtype=float), np.array(samples / 2)
    offset = time - samples // 2
    radius = area(time) if outwards else np.sign(offset) * (area(half) - area(half - np.abs(offset)))
    edge = float(area(np.array(samples)) if outwards else area(half))
    x, y, *rest = [int(size) for size in checks.sizes(options, "matrix", 2)] or [2 * math.ceil(edge)] * 2
    if rest:
        raise InputError("--radial builds 2D spokes, so --matrix takes one or two sizes")
    step_deg = options.spoke_step_deg or (360 if outwards else 180) / counts.shot
    angle = np.radians(step_deg) * np.arange(counts.shot)
    scale = 2 * edge if options.matrix else x
    k = np.stack([np.cos(angle), np.sin(angle)], -1)[:, None] * radius[:, None] / scale
    notices.append(Notice(f"built {counts.shot} spokes, {step_deg:.4g}° apart, for a matrix of {x} x {y}"))
    return Sampling(
        k=k[None, None, None, None].astype(np.float32),
        matrix=(x, y),
        kind="radial",
        centre=0 if outwards else samples // 2,
    )


def _units(reach: np.ndarray, step: float, fov_mm: np.ndarray, matrix: np.ndarray) -> str:
    k_max = reach.max()
    if k_max <= _MAX_REACH:
        return "cycles/pixel"
    if 0.9 * np.pi <= k_max <= 1.05 * np.pi:
        return "radians"
    per_fov = {"cycles/fov": np.ones(len(reach))}
    if len(fov_mm) == len(reach):
        per_fov |= {name: fov_mm * factor for name, factor in _PER_MM.items()}
    if len(matrix):
        fits = [name for name, f in per_fov.items() if 0.35 <= (reach * f / matrix).max() <= _MAX_REACH]
    else:  # Samples must be close enough to cover the field of view, and reach far enough for an image.
        per_fov.pop("rad/m", None)  # Too close to 1/m to tell by the steps.
        fits = [n for n, f in per_fov.items() if 0.1 <= step * f.max() <= _MAX_STEP and k_max * f.max() >= 4]
        # Some spirals take longer steps than they should. Only one physical unit may then give a usual size.
        fits = fits or [n for n, f in per_fov.items() if n in _PER_MM and 16 <= k_max * f.max() <= 512]
    if len(fits) != 1:
        reason = f"may be in {' or '.join(fits)}" if fits else "its units are unclear"
        raise InputError(
            f"the trajectory reaches {k_max:.4g}, and {reason}; "
            "give --trajectory-units, or --fov-mm and --matrix"
        )
    return fits[0]


def _matrix(wanted: np.ndarray) -> np.ndarray:
    if wanted.max() > _MAX_INFERRED[len(wanted)] or wanted.min() < 2:
        raise InputError("the image size does not follow from the trajectory; give --matrix")
    if wanted.min() > 0.9 * wanted.max():
        wanted = np.full_like(wanted, wanted.max())
    return 2 * np.ceil(wanted / 2 - 0.05).astype(int)


def _kind(k: np.ndarray, matrix: tuple[int, ...]) -> str:
    radius = np.linalg.norm(k, axis=-1)
    ends = k[np.arange(len(k)), radius.argmax(1)]
    along = np.einsum("snk,sk->sn", k, ends) / np.maximum(radius.max(1), 1e-9)[:, None]
    if len(k) > 1 and (radius**2 - along**2).max() < (0.05 * radius.max()) ** 2:
        return "radial"
    if len(matrix) == 2 and epi_lines(k.reshape(-1, 2), matrix[::-1]):
        return "epi"
    change = np.diff(radius.mean(0))
    return "spiral" if abs(change.sum()) > 0.8 * np.abs(change).sum() else "other"
