import numpy as np
import pytest
from matplotlib import pyplot

from gadgets import Geometry, Image, InputError, Maps, Notice, plot, to_xarray


def image(value, shape=(4, 6), **fields):
    return Image(data=np.full(shape, value, np.float32), geometry=Geometry(fov_mm=(12, 4, 1)), **fields)


def test_images_find_their_places_in_any_order_and_a_missing_one_is_nan():
    images = [image(10 * r + s, repetition=r, slice=s) for r in (2, 0) for s in (1, 0, 2)][1:]
    series = to_xarray([Notice("a"), *images, image(5, (2, 2), quantity="tsnr")])
    np.testing.assert_array_equal(series.magnitude[..., 0, 0], [[0, 1, 2], [20, np.nan, 22]])
    assert series.magnitude.dims == ("repetition", "slice", "y", "x") and series.tsnr.dims == ("y_2", "x_2")
    assert list(series.x) == [-6, -4, -2, 0, 2, 4]
    assert plot(series).axes[0].get_title() == "magnitude, repetition 0"  # The last whole one.


def test_a_late_first_echo_stays_in_its_series():
    images = [image(r, repetition=r, contrast=r == 0, meta={"EchoTime": 30 if r else 32}) for r in range(3)]
    series = to_xarray(images)
    assert series.magnitude.dims == ("repetition", "y", "x") and list(series.te_s) == [0.032, 0.03, 0.03]


@pytest.mark.parametrize("results", [[], [image(0), image(1)], [np.eye(2)], None])
def test_what_cannot_be_stacked_is_refused(results):
    with pytest.raises(InputError):
        to_xarray(results)


def test_a_frames_maps_are_plotted():
    maps = Maps(field_hz=np.eye(4)[None] - 0.5, r2star_per_s=np.eye(4)[None])
    assert [axes.get_title() for axes in plot(maps).axes] == ["fieldmap", "r2star"]


def test_in_jupyter_a_figure_that_is_shown_as_a_value_is_not_shown_again(monkeypatch):
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure = plot(np.eye(4))
    assert pyplot.fignum_exists(figure.number)
    figure._repr_mimebundle_(include=None, exclude=None)
    assert not pyplot.fignum_exists(figure.number)
