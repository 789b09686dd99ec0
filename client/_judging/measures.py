"""How far a reconstruction is from the virtual scanner's truth."""

from collections.abc import Iterable, Mapping

import numpy as np

from gadgets import Image, InputError

Truth = Mapping[str, np.ndarray]


def series_of(images: Iterable[Image], quantity: str, truth: Truth) -> np.ndarray:
    """One quantity as (repetition, slice, y, x), for the truth's repetitions and first echo."""
    found: dict[tuple[int, int], np.ndarray] = {}
    for image in images:
        if image.quantity == quantity:
            found.setdefault((image.repetition, image.slice), image.data)
    series = np.empty((len(truth["reps"]), *truth["mask"].shape))
    for row, repetition in zip(series, truth["reps"].tolist(), strict=True):
        for number, place in enumerate(row):
            data = found.get((repetition, number))
            if data is None or data.shape != place.shape:
                raise InputError(
                    f"no {quantity} image of {place.shape} came for repetition {repetition}, slice {number}"
                )
            place[:] = data
    return series


def measure(images: Iterable[Image], truth: Truth) -> dict[str, float]:
    """The errors, inside the truth's mask, of each quantity that both sides have."""
    images = list(images)
    quantities = {image.quantity for image in images}
    errors: dict[str, float] = {}
    for quantity, key, judge in (
        ("magnitude", "magnitude", _magnitude),
        ("fieldmap", "fieldmap_hz", _field),
        ("r2star", "r2star_per_s", _decay),
    ):
        if quantity in quantities and (name := quantity if quantity in truth else key) in truth:
            errors |= judge(series_of(images, quantity, truth), truth[name].astype(float), truth)
    return {name: float(value) for name, value in errors.items()}


def scaled_to(truth: Truth, series: np.ndarray) -> np.ndarray:
    """Magnitudes in the truth's units. The receiver's gain is unknown, but one number for the whole scan."""
    got, want = series[:, truth["mask"]], truth["magnitude"][:, truth["mask"]]
    return np.asarray(series * np.vdot(got, want) / (np.vdot(got, got) or 1))


def _magnitude(got: np.ndarray, want: np.ndarray, truth: Truth) -> dict[str, float]:
    mask = truth["mask"]
    got = scaled_to(truth, got)
    slices = [(got[:, s, inside], want[:, s, inside]) for s, inside in enumerate(mask) if inside.any()]
    errors = {"nrmse": np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in slices])}
    if "motion" in truth:
        by_repetition = np.linalg.norm((got - want)[:, mask], axis=1) / np.linalg.norm(want[:, mask], axis=1)
        errors["worst_nrmse"] = by_repetition.max()
    if "active" in truth and truth["patch"].any() and (onset := truth["active"].argmax()):
        seen, planted = (
            np.diff(a[onset - 1 : onset + 1, truth["patch"]], axis=0).mean() for a in (got, want)
        )
        if planted:
            errors["step_error"] = abs(1 - seen / planted)
    return errors


def _field(got: np.ndarray, want: np.ndarray, truth: Truth) -> dict[str, float]:
    error_hz, want_hz = (got - want)[:, truth["mask"]], want[:, truth["mask"]]
    errors = {"field_rmse_hz": np.sqrt(np.mean(error_hz**2))}
    if want_hz.any():
        errors["field_nrmse"] = np.linalg.norm(error_hz) / np.linalg.norm(want_hz)
    if len(got) > 1:
        errors["field_jitter_hz"] = error_hz.std(0, ddof=1).mean()
    return errors


def _decay(got: np.ndarray, want: np.ndarray, truth: Truth) -> dict[str, float]:
    error = got - want
    errors = {"r2star_rmse": np.sqrt(np.mean(error[:, truth["mask"]] ** 2))}
    if "active" in truth and truth["patch"].any() and (active := truth["active"]).any() and not active.all():
        patch = error[:, truth["patch"]]
        errors["bold_error"] = abs(patch[active].mean() - patch[~active].mean())
    return errors
