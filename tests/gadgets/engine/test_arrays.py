from functools import partial

import numpy as np
import pytest
from scipy.io import loadmat

from client import simulate
from gadgets import GadgetError, InputError, prepare_frames, reconstruct
from gadgets.numerics import grid

U = np.linspace(0, 1, 300)
LINES = np.arange(-16, 16) / 32


def turned(arm, count):
    return np.exp(2j * np.pi * np.arange(count) / count)[:, None] * arm


SHOTS = {
    "spiral": turned(0.5 * U * np.exp(8j * np.pi * U), 4),
    "one spiral": turned(0.5 * U * np.exp(32j * np.pi * U), 1),
    "many short spokes": turned(0.5 * U[::20], 400),
    "lines to and fro": LINES * (-1) ** np.arange(32)[:, None] + 1j * LINES[:, None],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("k", SHOTS.values(), ids=SHOTS)
def test_arrays_in_the_order_of_matlab_give_the_same_corrected_image(k):
    point = np.exp(-2j * np.pi * (3 * k.real + 90 * 2e-5 * np.arange(k.shape[1])))
    data = np.stack([point, 2j * point])
    options = {"matrix": 32, "dwell_s": 2e-5, "field_hz": np.full((32, 32), 90), "chain": "cp"}
    right = reconstruct(data, k, **options)
    assert np.unravel_index(right.argmax(), right.shape) == (16, 19)
    with pytest.warns(UserWarning, match="MATLAB") as warned:
        np.testing.assert_array_equal(reconstruct(data.T, k.T, **options), right)
    assert warned[0].filename == __file__
    np.testing.assert_array_equal(reconstruct(data.T, k.T, samples_first=True, **options), right)


def test_the_real_echoes_give_a_field_map_and_a_sharper_image(shared):
    m = loadmat(shared / "real/spiral-two-echo/resphantom2.mat")
    scan = {"matrix": 160, "te_s": [2.524e-3, 7.132e-3], "dwell_s": 4e-6, "weights": m["wt"]}
    result = reconstruct([m["d1"], m["d2"]], m["ks"], **scan, samples_first=True, as_xarray=True)
    assert result.magnitude.dims == ("echo", "y", "x") and result.fieldmap.units == "Hz"
    image = result.magnitude.values[0]
    inside = image > 0.25 * image.max()
    assert np.square(np.gradient(image / image[inside].mean())).sum() > 900  # 752 without a map.
    assert np.percentile(result.fieldmap.values[0][inside], [0.1, 99.9]) == pytest.approx([-44, 63], abs=8)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("chain", ["gridding", "cp", "iterative"])
def test_a_complex_image_has_the_phase_of_the_object(chain):
    k = SHOTS["many short spokes"]
    data = np.exp(0.7j - 2j * np.pi * 3 * k.real)
    image = reconstruct(data, k, matrix=16, chain=chain, quantity="complex")
    assert np.angle(image[8, 11]) == pytest.approx(0.7, abs=0.02)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("weights", [np.ones(300), U**2], ids=["equal", "rising"])
def test_given_weights_are_used_for_each_echo(weights):
    k = SHOTS["spiral"]
    data = np.exp(-2j * np.pi * 3 * k.real)
    images = reconstruct(
        [data, 2 * data], k, matrix=32, te_s=[0.002, 0.004], weights=weights, chain="gridding"
    )
    traj = np.column_stack([k.real.ravel(), k.imag.ravel()])
    wanted = abs(grid(data.reshape(1, -1), traj, (32, 32), np.tile(weights, 4))[0])
    np.testing.assert_allclose(images, [wanted, 2 * wanted], atol=1e-3 * wanted.max())


@pytest.mark.parametrize(
    "wrong",
    [
        {"matrix": "big"},
        {"te_s": None},
        {"te_s": [1e-3, 2e-3]},
        {"dwell_s": "4us"},
        {"weights": [1, 2]},
        {"chain": 3},
        {"settings": ["a.b=1"]},
        {"field_hz": "map.npy"},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        reconstruct(np.ones((4, 300)), SHOTS["spiral"], **{"matrix": 32} | wrong)


@pytest.fixture(scope="module")
def spiral_in_out():
    scan = simulate("ge3t-spiral", {"phantom.field_peak_hz": 100}, repetitions=2, slices=1)
    _, frame = prepare_frames("gridding", scan.study.header, scan.study.messages())
    options = {"matrix": 64, "dwell_s": 4e-6, "te_s": frame.te_s}
    return partial(reconstruct, frame.data, frame.traj, **options), frame, scan.truth()["fieldmap_hz"][0, 0]


def test_the_echo_time_belongs_to_the_centre_of_k_space(spiral_in_out):
    image, frame, field_hz = spiral_in_out
    stated = image(field_hz=field_hz, center_sample=frame.heads["center_sample"][0])
    assert np.linalg.norm(image(field_hz=field_hz) - stated) < 0.01 * np.linalg.norm(stated)


def test_a_transposed_map_and_a_field_of_view_in_metres_are_named(spiral_in_out):
    image, _, field_hz = spiral_in_out
    with pytest.warns(UserWarning) as warned:
        image(field_hz=field_hz.T, fov_mm=0.24)
    said = " ".join(str(warning.message) for warning in warned if warning.filename == __file__)
    assert "field_hz.T" in said and "in metres" in said and "--" not in said


@pytest.mark.parametrize(("te_s", "words"), [([2, 4], "if that is in ms"), ([0.002, 0.002], "repeats")])
def test_unlikely_echo_times_are_named(te_s, words):
    k = turned(np.linspace(0, 0.5, 16), 24)
    with pytest.warns(UserWarning, match=words):
        reconstruct(np.ones((2, *k.shape)), k, matrix=16, te_s=te_s, chain="gridding")


def test_a_trajectory_with_its_edges_at_one_has_a_unit():
    k = turned(np.linspace(0, 0.5, 16), 24)
    with pytest.raises(GadgetError, match="nyquist"):
        reconstruct(np.ones(k.shape), 2 * k, matrix=16)
    image = reconstruct(
        np.ones(k.shape), 2 * k, matrix=16, settings={"conventions.trajectory_units": "nyquist"}
    )
    np.testing.assert_allclose(image, reconstruct(np.ones(k.shape), k, matrix=16), rtol=1e-4)
