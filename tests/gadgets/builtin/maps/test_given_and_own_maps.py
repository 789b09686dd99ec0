from dataclasses import replace

import numpy as np
import pytest

from client import open_study
from gadgets import Header, Image, Limit, Notice, Readout, Space, reconstruct, run_chain
from gadgets._mrd.header_extras import FIELD_MAP, unpack
from gadgets.numerics import encoding_matrix
from gadgets.numerics._fieldmap.echoes import unwrapped_field
from tests.support import images, results

N = 32
Y, X = np.indices((N, N)) - N // 2
DISC = np.hypot(X, Y) < 11
U = np.linspace(0, 1, 400) ** 0.5
ARMS = np.exp(2j * np.pi * np.arange(4) / 4)[:, None] * 0.5 * U * np.exp(9j * np.pi * U)
DWELL_S = 2e-5


def spiral_of_disc(field_hz):
    traj, times_s = np.column_stack([ARMS.real.ravel(), ARMS.imag.ravel()]), np.arange(400) * DWELL_S
    matrix = encoding_matrix(traj, np.tile(times_s, 4), (N, N), field_hz=field_hz[None])
    return (matrix @ DISC.ravel()).reshape(ARMS.shape)


def used_map(field_hz, given_hz):
    options = {"matrix": N, "dwell_s": DWELL_S, "field_hz": given_hz, "quantity": "fieldmap"}
    return reconstruct(spiral_of_disc(field_hz), ARMS, **options)


def test_a_masked_map_is_continued_past_the_object():
    field_hz = 100 + 8.0 * X
    used = used_map(field_hz, field_hz * DISC)
    assert np.abs(used - field_hz)[np.hypot(X, Y) < 12].max() < 25


def test_zeros_that_hold_most_of_the_object_are_meant():
    field_hz = 80.0 * (np.hypot(X, Y) < 4)
    np.testing.assert_allclose(used_map(field_hz, field_hz), field_hz, atol=0.01)


def test_the_real_masked_map_gives_no_bright_rims(shared):
    folder = shared / "real/octopus-spiral-b0"
    given = {"field_map": folder / "fieldmap_unwrapped.nii.gz", "field_map_units": "rad/s"}
    study = open_study(folder / "rawdata_spiral.mat", fov_mm=384, dwell_us=10, field_map_flip="y", **given)
    (image,) = images(study, "auto", quantity="magnitude")
    assert image.data.max() < 3 * np.median(image.data[unpack(study.header.parameters[FIELD_MAP])[0] != 0])


@pytest.mark.parametrize("seed", range(3))
def test_a_field_that_wraps_between_the_echoes_is_unwrapped(seed):
    random, te_s = np.random.default_rng(seed), [0.015, 0.035, 0.05]
    field_hz = 120 * np.exp(-((X - 7) ** 2 + Y**2) / 40) + random.uniform(-2, 2) * Y
    echoes = DISC * np.exp(-2j * np.pi * np.multiply.outer(te_s, field_hz) + 1j * random.uniform(0, 6))
    echoes = echoes + 0.03 * random.normal(size=(*echoes.shape, 2)) @ [1, 1j]
    assert np.abs(unwrapped_field(echoes[:, None], te_s) - field_hz)[DISC].max() < 2


@pytest.mark.parametrize(("parameters", "source"), [({}, "echoes"), ({"spin_echo": 1}, "none")])
def test_spin_echoes_give_no_field_map(parameters, source):
    limits = {"kspace_encoding_step_1": Limit(0, 3), "contrast": Limit(0, 1)}
    sizes = {"matrix": (N, N, 1), "recon_matrix": (N, N, 1), "fov_mm": (200, 200, 3)}
    space = Space(**sizes, recon_fov_mm=(200, 200, 3), limits=limits, parameters=parameters)
    readouts = [
        Readout.create(
            arm, np.column_stack([k.real, k.imag]), kspace_encode_step_1=n, contrast=echo, sample_time_us=20
        )
        for echo in range(2)
        for n, (arm, k) in enumerate(zip(spiral_of_disc(np.zeros((N, N))), ARMS, strict=True))
    ]
    found = run_chain("iterative", Header(spaces=(space,), te_s=(0.01, 0.02)), readouts)
    assert {one.meta["FieldMapSource"] for one in found if isinstance(one, Image)} == {source}


def test_the_real_two_echo_spiral_is_sharpened_by_default(shared):
    options = {"variable": "d1,d2", "te_ms": (2.524, 7.132), "dwell_us": 4, "matrix": 160}
    study = open_study(shared / "real/spiral-two-echo/resphantom2.mat", **options)

    def sharpness(chain):
        image = images(study, chain, quantity="magnitude")[0].data
        return np.square(np.gradient(image / image[image > 0.25 * image.max()].mean())).sum()

    assert sharpness("gridding") < 800 and sharpness("auto") > 900
    single = replace(study, messages=lambda: (r for r in study.messages() if not r.head["idx"]["contrast"]))
    for chain in ("cp", "iterative"):
        warnings = [n.text for n in results(single, chain) if isinstance(n, Notice) and n.level == "warning"]
        assert any("no field map" in text for text in warnings)
