"""Images as arrays with named axes. xarray is slow to import, so it loads on first use."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from gadgets._engine.messages import Result, images_among
from gadgets._input.errors import InputError
from gadgets._mrd.image import USER_COUNTERS, Image

if TYPE_CHECKING:
    import xarray

_COUNTERS = ("repetition", "echo", "cardiac_phase", "set", "average", *map(str.lower, USER_COUNTERS))
AXES = (*_COUNTERS, "index", "slice")


def to_xarray(results: Iterable[Result]) -> "xarray.Dataset":
    """Stack the images of a scan into an `xarray.Dataset`, with a variable for each quantity.

    `results` come from `run_chain`, `client.Run` or `client.read_images`; notices and records are skipped.
    The axes are those of repetition, echo, cardiac_phase, set, average, user0 to user7, index and slice
    along which a quantity's images differ, and then [z,] y, x in mm from the image's centre. An image that
    never came is NaN. A first repetition with a later echo, which serves the field map, stays in its series;
    the coordinate `te_s` tells it apart. Each variable has the attribute `units`.
    """
    import xarray

    by_quantity: dict[str, list[Image]] = {}
    for image in images_among("results", results):
        by_quantity.setdefault(image.quantity, []).append(image)
    if not by_quantity:
        raise InputError("results holds no image; an iterator that was used before is empty")
    images = [
        image for quantity in sorted(by_quantity, key="magnitude".__ne__) for image in by_quantity[quantity]
    ]
    late = _has_one_echo_at_a_time(images)
    grids: list[dict[str, np.ndarray]] = []
    arrays = {
        name: _stacked(by_quantity[name], late, grids) for name in dict.fromkeys(i.quantity for i in images)
    }
    dataset = xarray.Dataset(dict(zip(arrays, xarray.align(*arrays.values(), join="outer"), strict=True)))
    axis = "repetition" if late else "echo"
    te_ms = {_place(image, late)[AXES.index(axis)]: image.meta.get("EchoTime") for image in images[::-1]}
    if axis in dataset.dims and all(isinstance(value, int | float) for value in te_ms.values()):
        dataset.coords["te_s"] = axis, [te_ms[n] / 1e3 for n in dataset[axis].values]  # type: ignore[operator]
    return dataset


def _has_one_echo_at_a_time(images: list[Image]) -> bool:
    pairs = {(image.repetition, image.contrast) for image in images}
    return len({echo for _, echo in pairs}) > 1 and len({number for number, _ in pairs}) == len(pairs)


def _place(image: Image, late: bool) -> tuple[int, ...]:
    user = (*image.user, *[0] * len(USER_COUNTERS))[: len(USER_COUNTERS)]
    echo = 0 if late else image.contrast
    return image.repetition, echo, image.phase, image.set, image.average, *user, image.index, image.slice


def _stacked(images: list[Image], late: bool, grids: list[dict[str, np.ndarray]]) -> "xarray.DataArray":
    import xarray

    first, places = images[0], np.array([_place(image, late) for image in images])
    if len({image.data.shape for image in images}) > 1:
        raise InputError(f"the {first.quantity} images differ in shape; pass those of one series")
    if len(np.unique(places, axis=0)) < len(places):
        raise InputError(f"some {first.quantity} images share all their counters; pass those of one scan")
    coords: dict[str, Any] = {}
    indices = []
    for name, column in zip(AXES, places.T, strict=True):
        values, index = np.unique(column, return_inverse=True)
        if len(values) > 1:
            coords[name] = values
            indices.append(index)
    sizes = [len(values) for values in coords.values()]
    data = np.full((*sizes, *first.data.shape), np.nan, np.result_type(first.data, np.float32))
    for n, image in enumerate(images):
        data[tuple(index[n] for index in indices)] = image.data
    coords |= _grid(first, grids)
    return xarray.DataArray(data, coords, tuple(coords), attrs={"units": first.units})


def _grid(image: Image, grids: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    """The pixels' axes. A quantity on another grid than the first gets its own: y_2, x_2 and so on."""
    if image.data.ndim > 3:
        raise InputError(f"the {image.quantity} images have several channels; pass one channel's")
    sizes = list(zip("xyz", image.data.shape[::-1], image.geometry.fov_mm, strict=False))[::-1]
    known = all(fov_mm > 0 for _, _, fov_mm in sizes)
    grid = {name: (np.arange(n) - n // 2) * (fov_mm / n if known else 1.0) for name, n, fov_mm in sizes}
    alike = (
        other.keys() == grid.keys() and all(np.array_equal(other[name], grid[name]) for name in grid)
        for other in grids
    )
    if (number := next((n for n, same in enumerate(alike) if same), len(grids))) == len(grids):
        grids.append(grid)
    suffix, units = f"_{number + 1}" if number else "", "mm" if known else "pixels"
    return {name + suffix: (name + suffix, values, {"units": units}) for name, values in grid.items()}
