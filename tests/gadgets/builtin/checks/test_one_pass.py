"""A spiral-out fits any field map, so its sharpness and its echoes must tell a wrong one."""

import warnings
from functools import cache

import numpy as np
import pytest

from gadgets import reconstruct
from gadgets.numerics._consistency.misfit import misfit, noise_power

N, SHOTS, SAMPLES, DWELL_S = 40, 2, 1400, 15e-6
ALONG = np.arange(SAMPLES) / SAMPLES
RADIUS = ALONG / np.sqrt(0.08 + 0.92 * ALONG)
K = RADIUS / 2 * np.exp(2j * np.pi * (RADIUS * N / 2 + np.arange(SHOTS)[:, None]) / SHOTS)
Y, X = (np.mgrid[:N, :N] - N // 2) / N
FIELD_HZ = 100 * np.exp(-((X - 0.08) ** 2 + (Y + 0.25) ** 2) / 0.03) + 60 * X
HEAD = (np.hypot(X / 0.36, Y / 0.42) < 1) * (1 - 0.5 * (np.hypot(X + 0.1, Y + 0.15) < 0.1))
HEAD *= 1 + 0.5 * (np.sin(40 * X) > 0) * (Y > 0.1)


@cache
def echo(te_s, offset_hz=0):
    """The exact sum, for two coils."""
    inside, times_s = HEAD > 0, np.tile(te_s + DWELL_S * np.arange(SAMPLES), SHOTS)
    places = np.array([N * X[inside], N * Y[inside], FIELD_HZ[inside] + offset_hz])
    angles = (2 * np.pi * places.T @ [K.real.ravel(), K.imag.ravel(), times_s]).astype(np.float32)
    seen = (np.array([1 + X, 1j - 1j * X]) * HEAD)[:, inside].astype(np.complex64)
    return (seen @ (np.cos(angles) - 1j * np.sin(angles))).reshape(2, *K.shape)


def outcome(data, te_s, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image = reconstruct(data, K, matrix=N, dwell_s=DWELL_S, te_s=te_s, **options)
    return image, " ".join(str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("field_hz", "named"),
    [
        (FIELD_HZ, ""),
        (-FIELD_HZ, "negated"),
        (FIELD_HZ.T, "transposed"),
        (2 * np.pi * FIELD_HZ, "divided by 2π"),
        (2 * FIELD_HZ, "halved"),
        (FIELD_HZ[::-1, ::-1] - 40, "removed"),
    ],
)
def test_a_given_map_is_told_its_mistake(field_hz, named):
    said = outcome(echo(0.002), 0.002, field_hz=field_hz)[1]
    assert f"when the map is {named}" in said if named else not said


def test_a_given_map_must_agree_with_the_echoes_unless_they_show_no_field():
    data, te_s = [echo(0.002), echo(0.004)], [0.002, 0.004]
    assert not outcome(data, te_s, field_hz=FIELD_HZ)[1]
    assert "own echoes contradict" in outcome(data, te_s, field_hz=FIELD_HZ[:, ::-1])[1]
    assert not outcome([echo(0.002)] * 2, te_s, field_hz=FIELD_HZ)[1]


@pytest.mark.parametrize(
    ("te_s", "offset_hz"),
    [((0.002, 0.0066), 0), ((0.002, 0.0066), 150), ((0.002, 0.014), -110), ((0.002, 0.0066, 0.0086), 150)],
)
def test_a_field_beyond_the_reach_of_the_first_echoes_is_found(te_s, offset_hz):
    found_hz, said = outcome([echo(one, offset_hz) for one in te_s], te_s, quantity="fieldmap")
    assert np.median(np.abs(found_hz[0] - FIELD_HZ - offset_hz)[HEAD > 0]) < 3 and not said


def test_outer_signal_is_not_taken_for_noise():
    data, radius = echo(0.002).reshape(2, -1), N * np.abs(K).ravel()
    noise = np.random.default_rng(0).normal(0, 0.5, (*data.shape, 2)) @ [1, 1j]  # σ² is 1 over the coils.
    assert 1 < noise_power(data + noise, radius) < 2


def test_a_misfit_that_the_noise_could_hide_is_not_called_zero():
    data, radius = np.ones((1, 100)), np.linspace(0, 20, 100)
    assert misfit(data, data, radius, 2, noise=0.001, max_hidden=0.25) == 0
    assert misfit(data, data, radius, 2, noise=0.2, max_hidden=0.25) is None


def test_the_level_of_a_stack_is_found_in_its_strongest_plane():
    te_s, kz = (0.002, 0.0066), np.array([-0.5, 0])
    data = np.array([np.concatenate([echo(one, 150)] * 2, axis=1) for one in te_s])  # Only plane 1 is filled.
    traj = np.concatenate([np.stack([K.real, K.imag, np.full(K.shape, one)], -1) for one in kz])
    found_hz = reconstruct(data, traj, matrix=(N, N, 2), dwell_s=DWELL_S, te_s=te_s, quantity="fieldmap")
    assert np.median(np.abs(found_hz[1] - FIELD_HZ - 150)[HEAD > 0]) < 3
