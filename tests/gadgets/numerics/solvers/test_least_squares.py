"""The short cuts of a running scan lead to the same image as the plain solver."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gadgets import Maps
from gadgets.numerics import Shot
from gadgets.numerics._solvers.least_squares import refine_image

SHAPE, BETA = (20, 20), 0.1
TIMES_S = np.linspace(0.002, 0.032, 4000)


def error(got, want):
    return np.linalg.norm(got - want) / np.linalg.norm(want)


def rosette(slices, coils):
    rng = np.random.default_rng(slices)

    def smooth(*leading):
        return ndimage.gaussian_filter(rng.normal(size=(*leading, *SHAPE)), 3, axes=(-2, -1)) * 10

    k = 0.5 * np.sin(2 * np.pi * 1087 * TIMES_S) * np.exp(2j * np.pi * 113 * TIMES_S)
    modulation = np.exp(-2j * np.pi * 271 * np.outer(np.arange(slices), TIMES_S))
    maps = Maps(
        field_hz=15 * smooth(slices),
        r2star_per_s=np.full((slices, *SHAPE), 20.0),
        sensitivities=1 + 0.3j * smooth(slices, coils),
    )
    shot = Shot(
        np.zeros((coils, len(k))), np.column_stack([k.real, k.imag]), TIMES_S, SHAPE, 0.002, modulation
    )
    image = rng.exponential(size=(slices, *SHAPE)) * shot.support
    return replace(shot, data=shot.encoding(maps).forward(image)), maps


@pytest.mark.parametrize(("slices", "coils"), [(1, 1), (1, 4), (3, 1), (3, 4)])
def test_steps_on_the_coarse_operator_end_at_the_fine_one_s_minimum(slices, coils):
    shot, maps = rosette(slices, coils)
    encoding, precondition = shot.encoding(maps), shot.preconditioner(maps, BETA)
    minimum = shot.solve(maps, BETA, 100)
    image = 0.9 * minimum
    for _ in range(4):
        residual = shot.data - encoding.forward(image)
        image = refine_image(
            encoding,
            residual,
            image,
            beta=BETA,
            iterations=20,
            support=shot.support,
            precondition=precondition,
        )
    assert error(image, minimum) < 3e-4
