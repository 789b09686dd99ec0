"""A chain on plain arrays, in one call."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gadgets._engine.chain import Chain
from gadgets._engine.labelled import to_xarray
from gadgets._engine.messages import Notice
from gadgets._engine.run import chosen, results_of
from gadgets._input.arguments import expect, explains_arguments, in_python_terms, python_errors
from gadgets._input.errors import InputError
from gadgets._mrd.header import Header, Limit, Space
from gadgets._mrd.header_extras import FIELD_MAP, pack
from gadgets._mrd.heads import nearest_centre
from gadgets._mrd.image import Image
from gadgets._mrd.raw import Readout

_ARGUMENTS = {"field_map": "field_hz", "prescan": "several echoes"}
_CURES = {
    "--set conventions.dwell_us": "check dwell_s",
    "check the trajectory's columns, or try --field-map-transpose": "try field_hz.T, since arrays are (y, x)",
    "; try --field-map-flip x": "; try field_hz[:, ::-1]",
    "; try --field-map-flip y": "; try field_hz[::-1]",
    "; try --field-map-units rad/s": "; give field_hz in Hz, not in rad/s",
}
_FILE_ADVICE = re.compile(r"(, or try| \(try) --field-map-[a-z]+( or --field-map-flip\))?")


@explains_arguments("Times are in s, and a gadget's parameters go in settings.")
def reconstruct(
    data: ArrayLike,
    traj: ArrayLike,
    *,
    matrix: int | Sequence[int],
    fov_mm: float | Sequence[float] | None = None,
    dwell_s: float = 0.0,
    te_s: float | Sequence[float] = 0.0,
    center_sample: int | None = None,
    field_hz: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    chain: Chain | str = "auto",
    settings: Mapping[str, Any] | None = None,
    quantity: str = "magnitude",
    samples_first: bool | None = None,
    as_xarray: bool = False,
) -> Any:
    """The image, (y, x) or (z, y, x), of one non-Cartesian frame, as a NumPy array.

    `traj` is ([shots,] samples, 2 or 3) in cycles per pixel, or complex kx + i·ky without the last axis.
    `data` is ([coils,] [shots,] samples). `matrix` and `fov_mm` are one number or (x, y[, z]). Sample
    `center_sample` of each shot lies at `te_s`. By default it is the one nearest the centre of k-space, or
    the first if `te_s` is too early for that. `field_hz` is indexed like the image, and needs `dwell_s`.
    `weights` are density weights, one for each point of `traj` or of one shot; by default they are computed.
    `chain` and `settings` are as for `run_chain`.

    With several echo times in `te_s`, `data` has a first axis of echoes, and so has the result. The echoes
    share `traj`. Given `dwell_s`, they yield a field map, which corrects them all.

    The result is the first image of that `quantity`, such as "magnitude", "complex" or "fieldmap". With
    `as_xarray` it is all that the chain gave, as the `xarray.Dataset` of `to_xarray`.

    `samples_first=True` is MATLAB's order: `traj` is (samples, shots, 2 or 3), and an echo's `data` is
    (samples, shots[, coils]). By default the trajectory's shape in k-space tells the order, with a warning
    if it is this one.
    """
    expect("quantity", quantity, str, 'a name such as "magnitude", "complex" or "fieldmap"')
    times_s = _numbers(te_s, "te_s", real=True).ravel()
    echoes, k, density = _by_echo(_numbers(data, "data"), traj, weights, len(times_s), samples_first)
    if not 0 <= (dwell_s := _number(dwell_s, "dwell_s")) < 1:
        raise InputError(f"dwell_s must be in seconds, such as 4e-6, not {dwell_s:g}")
    if not ((times_s >= 0) & (times_s < 10)).all():
        raise InputError(f"te_s must be in seconds, such as 0.03, not {times_s.tolist()}")
    _doubt_echo_times(times_s)
    center_sample = _center_sample(center_sample, k, dwell_s, times_s.min())
    if len(echoes) > 1 and not dwell_s and chain == "auto":
        raise InputError('several echoes give a field map, which needs dwell_s; give it, or chain="gridding"')
    space = _space(matrix, fov_mm, k.shape, len(echoes))
    header = Header(
        spaces=(space,),
        te_s=tuple(times_s.tolist()),
        coils=echoes.shape[1],
        parameters={} if field_hz is None else {FIELD_MAP: _packed(field_hz, space, dwell_s)},
    )
    chain = chosen(chain, header, settings)
    if quantity in ("complex", "phase"):
        phased = (step.name for step in chain.steps if "phase" in step.gadget.Params.model_fields)
        chain = chain.with_settings({f"{name}.phase": True for name in phased})
    if density is not None:
        if k.shape[-1] == 2 and any(step.name == "conventions" for step in chain.steps):
            chain = chain.with_settings({"conventions.third_column": "weights"})
        k = np.concatenate([k, density], axis=-1)
    with python_errors(_ARGUMENTS):
        results = list(results_of(chain, header, _readouts(echoes, k, center_sample, dwell_s)))
    images = []
    for result in results:
        if isinstance(result, Image):
            images.append(result)
        # Only a field map needs a dwell time, and that was checked.
        elif (
            isinstance(result, Notice)
            and result.level == "warning"
            and (dwell_s or "dwell_us" not in result.text)
        ):
            warnings.warn(_reworded(result.text), stacklevel=3)
    images += _complex(images) if quantity == "complex" else []
    return to_xarray(images) if as_xarray else _picked(images, quantity)


def _doubt_echo_times(times_s: np.ndarray) -> None:
    if times_s.max() >= 1:
        warnings.warn(f"te_s reaches {times_s.max():g} s; if that is in ms, give it in s", stacklevel=4)
    if len(np.unique(times_s)) < len(times_s):
        warnings.warn("te_s repeats an echo time, and equal ones tell nothing of the field", stacklevel=4)


def _center_sample(given: int | None, k: np.ndarray, dwell_s: float, te_s: float) -> int:
    if given is None:
        nearest = nearest_centre(k)
        return nearest if 0 < nearest * dwell_s <= te_s else 0
    if not 0 <= (sample := int(_number(given, "center_sample"))) < k.shape[1]:
        raise InputError(f"center_sample must be a sample of a shot, from 0 to {k.shape[1] - 1}")
    return sample


def _readouts(echoes: np.ndarray, k: np.ndarray, center_sample: int, dwell_s: float) -> Iterator[Readout]:
    fields: dict[str, Any] = {"center_sample": center_sample, "sample_time_us": dwell_s * 1e6}
    for echo, samples in enumerate(echoes):
        for n in range(len(k)):
            yield Readout.create(samples[:, n], k[n], kspace_encode_step_1=n, contrast=echo, **fields)


def _reworded(text: str) -> str:
    for flags, arguments in _CURES.items():
        text = text.replace(flags, arguments)
    return in_python_terms(_FILE_ADVICE.sub("", text), _ARGUMENTS)


def _complex(images: list[Image]) -> list[Image]:
    magnitudes, phases = ([i for i in images if i.quantity == name] for name in ("magnitude", "phase"))
    if len(magnitudes) != len(phases):
        raise InputError('the chain gave no phase for a complex image; choose chain="iterative" or "cp"')
    return [
        replace(magnitude, quantity="complex", data=magnitude.data * np.exp(1j * phase.data))
        for magnitude, phase in zip(magnitudes, phases, strict=True)
    ]


def _picked(images: list[Image], quantity: str) -> np.ndarray:
    by_echo = {image.contrast: image.data for image in images[::-1] if image.quantity == quantity}
    if not by_echo:
        given = ", ".join(dict.fromkeys(image.quantity for image in images))
        raise InputError(f"the chain gave no {quantity!r} image; it gave: {given or 'none'}")
    arrays = [by_echo[echo] for echo in sorted(by_echo)]
    return np.stack(arrays) if len(arrays) > 1 else arrays[0]


def _space(matrix: Any, fov_mm: Any, traj_shape: tuple[int, ...], echoes: int) -> Space:
    sizes = _sizes(matrix, traj_shape[-1], "matrix")
    if (sizes % 1).any():
        raise InputError(f"matrix must be whole numbers, not {matrix}")
    fov = sizes if fov_mm is None else _sizes(fov_mm, len(sizes), "fov_mm")
    if fov.max() < 1:
        warnings.warn(f"fov_mm is only {fov.max():g}; if that is in metres, give it in mm", stacklevel=4)
    x, y, z = (*map(int, sizes), 1)[:3]
    width, height, depth = (*map(float, fov), float(fov[0] / x))[:3]
    return Space(
        matrix=(x, y, z),
        fov_mm=(width, height, depth),
        recon_matrix=(x, y, z),
        recon_fov_mm=(width, height, depth),
        limits={"kspace_encoding_step_1": Limit(0, traj_shape[0] - 1), "contrast": Limit(0, echoes - 1)},
    )


def _numbers(value: Any, name: str, real: bool = False) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"the parts of {name} must all have one shape") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        shown = f"{value!r:.40}" if array.ndim == 0 else f"an array of {array.dtype}"
        raise InputError(f"{name} must be {'real ' * real}numbers, not {shown}")
    return array


def _number(value: Any, name: str) -> float:
    if (array := _numbers(value, name, real=True)).size != 1 or not np.isfinite(array).all():
        raise InputError(f"{name} must be one finite number, not {value!r:.40}")
    return array.item()


def _by_echo(
    data: np.ndarray, traj: ArrayLike, weights: ArrayLike | None, echoes: int, samples_first: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """As (echoes, coils, shots, samples), (shots, samples, dimensions) and (shots, samples, 1)."""
    traj = _numbers(traj, "traj")
    k = np.stack([traj.real, traj.imag], axis=-1) if np.iscomplexobj(traj) else traj
    if k.ndim not in (2, 3) or k.shape[-1] not in (2, 3) or not k.size:
        raise InputError(f"traj must be ([shots,] samples, 2 or 3), not {traj.shape}")
    if echoes != 1 and not (echoes and data.shape[:1] == (echoes,) and data.ndim >= k.ndim):
        raise InputError(f"te_s has {echoes} echo times, so data must have them first; it is {data.shape}")
    if samples_first is None and (samples_first := k.ndim == 3 and _runs_down_columns(k)):
        warnings.warn(
            f"traj is taken as {len(k)} samples of {k.shape[1]} shots, as MATLAB stores them; "
            "say samples_first=True or False",
            stacklevel=4,
        )
    turned = bool(samples_first and k.ndim == 3)
    parts = [_by_shot(echo, k.shape[:-1], samples_first) for echo in (data if echoes > 1 else [data])]
    density = None if weights is None else _density(_numbers(weights, "weights", real=True), k, turned)
    k = k.swapaxes(0, 1) if turned else k.reshape(-1, *k.shape[-2:])
    return np.stack(parts).reshape(echoes, -1, *k.shape[:2]), k, density


def _by_shot(data: np.ndarray, points: tuple[int, ...], samples_first: bool | None) -> np.ndarray:
    """One echo as ([coils,] [shots,] samples)."""
    if samples_first and data.shape[:-1] == points:
        data = np.moveaxis(data, -1, 0)
    if points not in (data.shape, data.shape[1:]) or not data.size:
        raise InputError(f"data must be {points} like traj, with any coils in front, not {data.shape}")
    return data.swapaxes(-1, -2) if samples_first and len(points) == 2 else data


def _density(weights: np.ndarray, k: np.ndarray, turned: bool) -> np.ndarray:
    points = k.shape[1::-1] if turned else k.shape[:-1]
    ordered = weights.T if turned else weights
    if ordered.shape not in (points, points[-1:], (1, points[-1])):
        raise InputError(f"weights must be {k.shape[:-1]} like traj, or one shot's, not {weights.shape}")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError("weights must be finite, never negative and not all zero")
    if k.shape[-1] == 3 and not np.ptp(weights):  # A stream's constant fourth column counts as padding.
        raise InputError(
            "in 3D, weights must not all be equal; gadgets.numerics.Nufft gives the plain adjoint"
        )
    return np.broadcast_to(ordered, points).reshape(-1, points[-1], 1)


def _runs_down_columns(k: np.ndarray) -> bool:
    """Whether time runs along the first axis of (rows, columns, dimensions)."""
    if 1 in k.shape[:2] or not np.isfinite(k).all():
        return k.shape[1] == 1 < len(k)
    # Turned copies of a shot share their radius. Lines do not, but time takes the shorter steps.
    down, across = (np.linalg.norm(k, axis=-1).std(axis).mean() for axis in (0, 1))
    if max(down, across) > 5 * min(down, across):
        return bool(down > across)
    down, across = (np.linalg.norm(np.diff(k, axis=axis), axis=-1).mean() for axis in (0, 1))
    return bool(across > 8 * down)


def _sizes(value: float | Sequence[float], dimensions: int, name: str) -> np.ndarray:
    sizes = np.atleast_1d(_numbers(value, name, real=True)).astype(float)
    if sizes.shape not in ((1,), (dimensions,)) or not ((sizes > 0) & (sizes < 0x10000)).all():
        raise InputError(f"{name} must be one positive number or {dimensions}, not {value}")
    return np.broadcast_to(sizes, dimensions)


def _packed(field_hz: ArrayLike, space: Space, dwell_s: float) -> str:
    field_hz = _numbers(field_hz, "field_hz")
    if not dwell_s:
        raise InputError("a field map needs the time between samples; give dwell_s")
    if field_hz.shape != space.shape:
        raise InputError(f"field_hz must be {space.shape} like one image, not {field_hz.shape}")
    if np.iscomplexobj(field_hz) or not np.isfinite(field_hz).all():
        raise InputError("field_hz must be real and finite; put 0 where it is unknown")
    return pack(field_hz.reshape(-1, *field_hz.shape[-2:]))
