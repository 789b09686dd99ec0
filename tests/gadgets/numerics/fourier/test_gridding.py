from dataclasses import replace

import numpy as np
import pytest

from client._readers import open_study
from gadgets import Chain, GadgetError, Header, Image, Readout, Space, run_chain
from gadgets._engine.stage import Stage
from gadgets.numerics._fourier.gridding import grid

SPACE = Space(matrix=(32, 32, 1), fov_mm=(64, 64, 3), recon_matrix=(32, 32, 1), recon_fov_mm=(64, 64, 3))
HEADER = Header(spaces=(SPACE, replace(SPACE, identifier="fieldmap")))
ANGLES = np.arange(101) * 2 * np.pi / 101
SPOKES = np.linspace(0, 0.5, 48)[:, None] * np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)[:, None]
CENTRE, SIGMA = np.array([3, -2]), 2


def spectrum(k):
    """A Gaussian of height 1, seen by two coils whose root sum of squares is 1."""
    blob = 2 * np.pi * SIGMA**2 * np.exp(-2 * (np.pi * SIGMA) ** 2 * (k**2).sum(1) - 2j * np.pi * k @ CENTRE)
    return np.outer([0.6, 0.8j], blob)


def truth(nx=32, ny=32, pixel=1.0):
    x, y = ((np.arange(n) - n // 2) * pixel - at for n, at in zip((nx, ny), CENTRE, strict=True))
    return np.exp(-(x**2 + y[:, None] ** 2) / (2 * SIGMA**2))


def scan(gain=1, **fields):
    return [
        Readout.create(gain * spectrum(k), k, kspace_encode_step_1=n, **fields) for n, k in enumerate(SPOKES)
    ]


def only_image(header, readouts, settings=None):
    (image,) = (out for out in run_chain("gridding", header, readouts, settings) if isinstance(out, Image))
    return image


@pytest.mark.parametrize("shape", [(15, 22), (6, 9, 8)])
@pytest.mark.parametrize(("width", "oversampling", "limit"), [(4, 1.5, 5e-3), (6, 2, 1e-4)])
def test_grid_equals_the_exact_sum(shape, width, oversampling, limit):
    random = np.random.default_rng(0)
    traj, weights = random.uniform(-0.5, 0.5, (300, len(shape))), random.uniform(size=300)
    data = random.normal(size=(2, 300, 2)) @ [1, 1j]
    pixels = (np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2)[:, ::-1]
    exact = ((data * weights) @ np.exp(2j * np.pi * traj @ pixels.T)).reshape(2, *shape)
    error = grid(data, traj, shape, weights, width, oversampling) - exact
    assert np.linalg.norm(error) < limit * np.linalg.norm(exact)


@pytest.mark.parametrize("coils", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("shape", [(128, 128), (133, 251), (3, 9000)])
def test_few_coils_gridded_in_strips_equal_the_exact_sum(shape, coils):
    random = np.random.default_rng(coils)
    traj, weights = random.uniform(-0.5, 0.5, (203, 2)), random.uniform(size=203)
    data = random.normal(size=(coils, 203, 2)) @ [1, 1j]
    rows, columns = (
        np.exp(2j * np.pi * np.outer(k, np.arange(n) - n // 2))
        for k, n in zip(traj.T[::-1], shape, strict=True)
    )
    exact = (rows.T * (data * weights)[:, None]) @ columns
    assert np.linalg.norm(grid(data, traj, shape, weights) - exact) < 5e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("density", ["auto", "radial", "spiral", "voronoi", "pipe_menon"])
def test_averages_are_averaged_and_calibration_gives_no_image(density):
    readouts = scan(9, encoding_space_ref=1) + scan(0.5) + scan(1.5, average=1)
    image = only_image(HEADER, readouts, {"gridding.density": density})
    np.testing.assert_allclose(image.data, truth(), atol=0.03)
    assert image.data.dtype == np.float32


@pytest.mark.parametrize(("nx", "ny", "pixel"), [(16, 21, 1), (64, 64, 0.5), (40, 30, 0.5), (16, 16, 2)])
def test_the_image_has_the_recon_matrix_and_fov(nx, ny, pixel):
    fov_mm = (2 * pixel * nx, 2 * pixel * ny, 3)
    space = replace(SPACE, recon_matrix=(nx, ny, 1), recon_fov_mm=fov_mm)
    image = only_image(Header(spaces=(space,)), scan())
    np.testing.assert_allclose(image.data, truth(nx, ny, pixel), atol=0.01)
    assert image.geometry.fov_mm == pytest.approx(fov_mm)


def test_sent_weights_and_the_b0_phase_are_applied():
    chain = Chain.named("gridding")
    readouts = Stage(chain, "readout", HEADER, {})
    frame = (readouts.process(scan() + scan(average=1)) + readouts.finish())[-1]
    phase_rad = np.random.default_rng(0).uniform(-3, 3, len(frame.traj))
    area = np.linalg.norm(frame.traj, axis=1) * (0.5 / 47) * (2 * np.pi / 101)
    frame = replace(frame, data=frame.data * np.exp(-1j * phase_rad), phase_rad=phase_rad, weights=3 * area)
    (image,) = Stage(chain, "lane", HEADER, {}).process([frame])
    np.testing.assert_allclose(image.data, 3 * truth(), atol=0.02)


def test_a_stack_of_stars_takes_kz_from_its_partitions():
    space = replace(SPACE, matrix=(32, 32, 4), recon_matrix=(32, 32, 4))
    readouts = [r for z in range(4) for r in scan(np.exp(-2j * np.pi * (z - 2) / 4), kspace_encode_step_2=z)]
    image = only_image(Header(spaces=(space,)), readouts)
    np.testing.assert_allclose(image.data, np.multiply.outer([0, 0, 0, 1], truth()), atol=0.03)


def test_readouts_without_a_trajectory_are_refused():
    with pytest.raises(GadgetError, match="carry no trajectory"):
        only_image(HEADER, [Readout.create(np.ones(32))])


def test_a_huge_matrix_is_refused_before_it_is_allocated():
    space = replace(SPACE, matrix=(60000, 60000, 1))
    with pytest.raises(GadgetError, match="too large"):
        only_image(Header(spaces=(space,)), scan())


def test_the_ute_study(shared):
    study, known = open_study(shared / "studies/ute.h5"), np.load(shared / "studies/ute.truth.npz")
    mask = known["mask"][0]
    got, want = (
        only_image(study.header, study.messages()).data[mask].astype(float),
        known["magnitude"][0, 0][mask],
    )
    assert np.linalg.norm(got * (got @ want) / (got @ got) - want) < 0.025 * np.linalg.norm(want)


def test_a_real_ute_matches_the_vendors_image(shared):
    study = open_study(shared / "real/bruker-ute2d")
    vendor = np.fromfile(shared / "real/bruker-ute2d/pdata/1/2dseq", "<i2").reshape(128, 128)
    image = only_image(study.header, study.messages()).data
    assert np.corrcoef(image[vendor > 0], vendor[vendor > 0])[0, 1] >= 0.98
