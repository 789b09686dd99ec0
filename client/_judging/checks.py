"""Figures beside their limits: of images against the truth, or against other images."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from client._judging.measures import Truth, measure
from client._judging.motion import motion_errors
from gadgets import Image, InputError
from gadgets._engine.messages import images_among
from gadgets._input.arguments import expect
from gadgets._input.errors import unknown

Limits = Mapping[str, float | str | None]

_LIMITS = {
    "smart-static": {"nrmse": 0.074},
    "smart-live": {"nrmse": 0.085, "step_error": 0.2},
    "r2star": {"r2star_rmse": 1.5, "field_rmse_hz": 0.3, "bold_error": 0.25},
    "spiral-track": {"nrmse": 0.06, "field_rmse_hz": 0.6, "field_jitter_hz": 0.04, "step_error": 0.2},
    "sense-epi": {"nrmse": 0.045, "field_nrmse": 0.03},
    "pencil": {"nrmse": 0.065},
    "multiband": {"nrmse": 0.06},
    "ute": {"nrmse": 0.025},
}
_LIVING_JITTER_HZ = 0.15
_MOTION_LIMITS = {"motion_error_mm": 0.15, "motion_error_deg": 0.15}
_QUANTITY_OF = {
    **dict.fromkeys(("nrmse", "worst_nrmse", "step_error"), "magnitude"),
    **dict.fromkeys(("field_rmse_hz", "field_nrmse", "field_jitter_hz"), "fieldmap"),
    **dict.fromkeys(("r2star_rmse", "bold_error"), "r2star"),
}
FIGURES = (*_QUANTITY_OF, *_MOTION_LIMITS, "latency_ms")
JUDGED = frozenset(_QUANTITY_OF.values())
_SETTLING_REPETITIONS = 3
_MAX_DIFFERENCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The outcome of `check` or `compare`: true if all is within its limit. Print it for a table.

    Attributes:
        figures: What was measured, by name. A name ends in its units, or else the figure is relative;
            `r2star_rmse` is in 1/s.
        limits: The largest value that each figure may have. One without a figure did not apply.
        problems: Faults that are no figure, such as missing images. Any of them makes the verdict false.
    """

    figures: dict[str, float]
    limits: dict[str, float]
    problems: tuple[str, ...] = ()

    @property
    def over(self) -> list[str]:
        """The names of the figures that are over their limits."""
        return [name for name, limit in self.limits.items() if not self.figures.get(name, 0) <= limit]

    def __bool__(self) -> bool:
        return not (self.over or self.problems)

    def __str__(self) -> str:
        width, lines = max(map(len, self.limits), default=0), []
        for name, limit in self.limits.items():
            value = f"{self.figures[name]:.4g}" if name in self.figures else "-"
            word = "OVER" if name in self.over else "ok" if name in self.figures else "not measured"
            scope = " (after the first three repetitions)" if name == "latency_ms" else ""
            lines.append(f"{name:{width}}  {value:>9}  limit {limit:<6g}  {word}{scope}")
        return "\n".join([*lines, *self.problems, "passed" if self else "FAILED"])


def check(
    images: Iterable[Image],
    truth: Truth,
    limits: Limits | None = None,
    *,
    report: Mapping[str, Any] | None = None,
) -> Verdict:
    """Judge images by the limits of the truth's kind of study. `limits` changes any; `None` drops one.

    `truth` is from `Simulation.truth` or `read_truth`, and `limits` is like `{"nrmse": 0.05}`.
    With a `Run`'s `report`, the worst latency after the first three repetitions is judged too, and so are its
    `motion` records.
    """
    images = _listed("images", images)
    expect("truth", truth, Mapping, "what Simulation.truth() or read_truth(path) gives")
    expect("limits", limits or None, Mapping | None, 'a dict, such as {"nrmse": 0.05}')
    expect("report", report, Mapping | None, "what run.report() gives")
    given = parse_limits(limits, FIGURES)
    if str(truth.get("kind")) not in _LIMITS or not {"reps", "mask"} <= set(truth):
        raise InputError("this is no truth of a known kind; 'reconclient scan --save' writes one")
    wanted = _usual_limits(truth)
    if images and not any(image.units or image.quantity not in ("magnitude", "phase") for image in images):
        images = _placed(images, truth)
        wanted = {name: limit for name, limit in wanted.items() if _QUANTITY_OF[name] == "magnitude"}
        wanted = wanted or dict(_LIMITS["smart-static"])
    if report and report["pace"] == "real" and report["repetition_ms"]:
        wanted["latency_ms"] = report["repetition_ms"]
    records = (report or {}).get("records", ())
    if motion := [record["values"] for record in records if record["name"] == "motion"]:
        wanted |= _MOTION_LIMITS
    active = {name: limit for name, limit in (wanted | given).items() if limit is not None}

    figures: dict[str, float] = {}
    problems = []
    for quantity in sorted({_QUANTITY_OF[name] for name in active if name in _QUANTITY_OF} or {"magnitude"}):
        found = sorted((image for image in images if image.quantity == quantity), key=lambda i: i.contrast)
        try:
            if not found:
                raise InputError(f"no {quantity} image came; check that the chain suits the study")
            figures |= measure(found, truth)
        except InputError as error:
            problems.append(str(error))
    if motion and active.keys() & _MOTION_LIMITS.keys():
        try:
            figures |= motion_errors(motion, truth)
        except InputError as error:
            problems.append(str(error))
    if report and (latencies := report["latency_ms"]):
        # A short scan never settles, so it is judged only on request.
        settled = latencies[_SETTLING_REPETITIONS:] or (latencies[-1:] if "latency_ms" in given else [])
        figures |= {"latency_ms": max(settled)} if settled else {}
    if not problems:
        unmet = [name for name in given if name in active and name not in figures]
        problems = [f"{name} has a limit, but cannot be measured in this scan" for name in unmet]
    return Verdict(figures=figures, limits=active, problems=tuple(problems))


def _usual_limits(truth: Truth) -> dict[str, float | None]:
    limits: dict[str, float | None] = dict(_LIMITS[str(truth["kind"])])
    if "motion" in truth:  # A living subject, whose images must be right in the repetition of a jerk too.
        if "nrmse" in limits:
            limits["worst_nrmse"] = limits.pop("nrmse")
        if "field_jitter_hz" in limits:
            limits["field_jitter_hz"] = _LIVING_JITTER_HZ
    return limits


def _listed(name: str, images: Iterable[Image]) -> list[Image]:
    return list(images_among(name, images))


def compare(
    images: Iterable[Image],
    reference: Iterable[Image],
    limits: Limits | None = None,
    *,
    exact: bool = False,
    rescale: bool = False,
) -> Verdict:
    """Judge each quantity by |images - reference| / |reference|, as `<quantity>_difference`.

    The limit `difference` is that of them all. `exact` demands the same bits, and `rescale` first fits
    one gain to the magnitudes.
    """
    expect("limits", limits or None, Mapping | None, 'a dict, such as {"difference": 0.01}')
    if exact and (limits or rescale):
        raise InputError("an exact comparison takes no limits and no rescaling")
    ours, theirs = _by_place(_listed("images", images)), _by_place(_listed("reference", reference))
    names = {key[0]: f"{key[0]}_difference" for key in [*theirs, *ours]}
    given = parse_limits(limits, ["difference", *names.values()])
    usual = 0.0 if exact else given.get("difference", _MAX_DIFFERENCE)
    active = {name: limit for name in names.values() if (limit := given.get(name, usual)) is not None}
    figures, problems = {}, [] if names else ["there are no images to compare"]
    for quantity, name in names.items():
        if name not in active:
            continue
        a, b = ({key: data for key, data in side.items() if key[0] == quantity} for side in (ours, theirs))
        both = [key for key in b if key in a]
        faulty = {
            "missing": [key for key in b if key not in a],
            "not in the reference": [key for key in a if key not in b],
            "of another size": [key for key in both if a[key].shape != b[key].shape],
            "not the same bits": [key for key in both if exact and not _identical(a[key], b[key])],
        }
        problems += [
            f"{quantity} images {what}: {len(keys)}, first in repetition {keys[0][1]}, slice {keys[0][2]}"
            for what, keys in faulty.items()
            if keys
        ]
        if pairs := [(a[key], b[key]) for key in both if a[key].shape == b[key].shape]:
            figures[name] = _difference(pairs, quantity, rescale)
    return Verdict(figures=figures, limits=active, problems=tuple(problems))


def parse_limits(limits: Limits | None, known: Iterable[str]) -> dict[str, float | None]:
    parsed: dict[str, float | None] = {}
    for name, value in (limits or {}).items():
        if name not in known:
            raise unknown("limit", name, known)
        try:
            limit = None if str(value).lower() == "none" else float(str(value))
        except ValueError:
            limit = math.nan
        if limit is not None and not 0 <= limit < math.inf:
            raise InputError(f"the limit {name} must be a number of 0 or more, or none, not {value!r}")
        parsed[name] = limit
    return parsed


def _placed(images: list[Image], truth: Truth) -> list[Image]:
    """Another server's magnitudes: by their counters if those tell them apart, else in order of arrival."""
    slices, reps = len(truth["mask"]), truth["reps"].tolist()
    planes = [
        replace(image, data=np.abs(plane) if np.iscomplexobj(plane) else plane, slice=image.slice + depth)
        for image in images
        if image.quantity == "magnitude"
        for depth, plane in enumerate(image.data if image.data.shape[:-2] == (slices,) else [image.data])
    ]
    places = {(image.repetition, image.slice) for image in planes}
    if reps and not all((rep, number) in places for rep in reps for number in range(slices)):
        if len(planes) != (reps[-1] + 1) * slices:
            return planes
        if {image.slice for image in planes} != set(range(slices)):
            planes = [replace(image, slice=n % slices) for n, image in enumerate(planes)]
        stacks = ([image for image in planes if image.slice == number] for number in range(slices))
        planes = [replace(image, repetition=rep) for stack in stacks for rep, image in enumerate(stack)]
    return planes[::-1]  # The first of a place is judged, and an earlier one may show a prescan.


def _by_place(images: Iterable[Image]) -> dict[tuple[str, int, int, int, int], np.ndarray]:
    """Servers count `index` in their own ways, so it only orders the images that share a place."""
    shared = defaultdict(list)
    for image in sorted(images, key=lambda image: image.index):
        shared[image.quantity, image.repetition, image.slice, image.contrast].append(image.data)
    return {(*place, n): data for place in sorted(shared) for n, data in enumerate(shared[place])}


def _identical(a: np.ndarray, b: np.ndarray) -> bool:
    return a.dtype == b.dtype and a.tobytes() == b.tobytes()


def _difference(pairs: list[tuple[np.ndarray, np.ndarray]], quantity: str, rescale: bool) -> float:
    got, want = (np.concatenate([data.ravel() for data in side]) for side in zip(*pairs, strict=True))
    kept = np.isfinite(want) | ~((got == want) | np.isnan(got) & np.isnan(want))
    got, want = (values[kept].astype(np.result_type(values, float)) for values in (got, want))
    if rescale and quantity == "magnitude":
        got = got * np.vdot(got, want) / (np.vdot(got, got) or 1)
    error = np.angle(np.exp(1j * (got - want))) if quantity == "phase" else got - want
    return float(np.linalg.norm(error)) / (float(np.linalg.norm(want)) or 1)
