"""A first look at results, in one call."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gadgets._engine.labelled import to_xarray
from gadgets._engine.messages import Maps
from gadgets._input.errors import InputError
from gadgets._mrd.image import UNITS, Image

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import DataArray

_MAX_TILES, _MAX_COLUMNS = 36, 3


def plot(results: Any) -> "Figure":
    """Draw a panel for each quantity, and return the Matplotlib figure.

    `results` is what `to_xarray` takes or gives, one of its variables, an `Image`, a frame's `Maps`, an
    array (..., y, x), a list of arrays, or a dict of them by title. A series is shown at its last repetition;
    choose another with `.sel`. Slices and echoes stand side by side, at most 36 of them. A complex image is
    shown by its magnitude. Row 0 of an image is at the top.
    """
    from matplotlib import pyplot

    panels = _panels(results)
    columns = min(len(panels), _MAX_COLUMNS) if len(panels) != 4 else 2
    rows = math.ceil(len(panels) / columns)
    pixels = max(array.shape[-1] * math.ceil(math.sqrt(_tiles(array))) for array in panels.values())
    inches = min(max(pixels / 80, 4), 7)  # Room to judge the sharpness of a large matrix, or of many tiles.
    figure = pyplot.figure(figsize=((inches + 0.6) * columns, inches * rows), layout="constrained")
    for number, (title, array) in enumerate(panels.items(), 1):
        _draw(figure.add_subplot(rows, columns, number), title, array)
    if "inline" in pyplot.get_backend():
        # Jupyter shows both a cell's value and its open figures, so one that is the value closes itself.
        figure._repr_mimebundle_ = partial(_close, figure)  # type: ignore[attr-defined]
    return figure


def _tiles(array: "DataArray") -> int:
    return math.prod(array.sizes[name] for name in array.dims[:-2] if name != "repetition")


def _close(figure: "Figure", **_: object) -> None:
    from matplotlib import pyplot

    pyplot.close(figure)


def _panels(results: Any) -> dict[str, "DataArray"]:
    from xarray import DataArray

    if isinstance(results, Maps):
        held = {"fieldmap": results.field_hz, "r2star": results.r2star_per_s}
        held |= {} if results.sensitivities is None else {"sensitivities": results.sensitivities}
        results = held | ({} if results.image is None else {"image": results.image})
    if isinstance(results, DataArray | np.ndarray):
        results = {getattr(results, "name", None) or "": results}
    elif not isinstance(results, Mapping):  # A Dataset is one.
        is_plain = isinstance(results, list | tuple) and all(isinstance(a, np.ndarray) for a in results)
        if is_plain and results:
            return _panels(dict(enumerate(results)))
        results = to_xarray([results] if isinstance(results, Image) else results)
    panels = {str(title): a if isinstance(a, DataArray) else DataArray(a) for title, a in results.items()}
    if not panels or any(a.ndim < 2 or a.dtype.kind not in "biufc" or not a.size for a in panels.values()):
        raise InputError("plot draws images, which are arrays of numbers with at least the axes (y, x)")
    return panels


def _draw(axes: "Axes", title: str, array: "DataArray") -> None:
    if "repetition" in array.dims[:-2]:
        came = array.notnull().sum([name for name in array.dims if name != "repetition"]).values
        array = array.isel(repetition=np.flatnonzero(came == came.max())[-1])
    if "repetition" in array.coords:
        title = f"{title}, repetition {array['repetition'].values}".removeprefix(", ")
    mosaic = _mosaic(axes, abs(array) if array.dtype.kind == "c" else array)
    values = mosaic[np.isfinite(mosaic) & (mosaic != 0)]
    limit = float(np.percentile(np.abs(values), 99.5)) if values.size else 1.0
    units = array.attrs.get("units") or UNITS.get(title, "")
    signed = (values < 0).any() and "r2star" not in (array.name, title)
    colours = "RdBu_r" if signed else "gray" if units in ("", "a.u.") else "viridis"
    height, width = (abs(float(np.diff(array[name][:2]).sum())) or 1.0 for name in array.dims[-2:])
    picture = axes.imshow(mosaic, colours, vmin=-limit if signed else 0, vmax=limit, aspect=height / width)
    bar = axes.figure.colorbar(picture, axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    bar.set_label(units, parse_math=False)
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()


def _mosaic(axes: "Axes", array: "DataArray") -> np.ndarray:
    """The tiles as one image. Each is named in its corner."""
    *leading, height, width = array.shape
    places = list(np.ndindex(*leading))
    shown = np.linspace(0, len(places) - 1, min(len(places), _MAX_TILES)).round().astype(int)
    columns = math.ceil(math.sqrt(len(shown))) if len(shown) != 3 else 3
    mosaic = np.full((math.ceil(len(shown) / columns) * height, columns * width), np.nan, np.float32)
    for n, place in enumerate(places[index] for index in shown):
        top, left = n // columns * height, n % columns * width
        mosaic[top : top + height, left : left + width] = array.values[place]
        words = (f"{name} {array[name].values[i]}" for name, i in zip(array.dims, place, strict=False))
        text = ", ".join(word.partition(" ")[2] if word.startswith("dim_") else word for word in words)
        box = {"facecolor": "black", "linewidth": 0, "pad": 1}
        axes.text(left, top, text, color="white", fontsize=7, va="top", bbox=box, parse_math=False)
    return mosaic
