import numpy as np

from gadgets.numerics._coils.sensitivities import coil_sensitivities


def test_a_null_of_the_principal_coil_leaves_no_dark_dot():
    y, x = np.mgrid[-24:24, -24:24] / 20 + 0.02
    inside = np.hypot(y, x) < 1
    # The strongest combination winds around the middle, as that of a ring of loops does.
    coils = np.stack([3 * (x + 1j * y), np.ones_like(x), 0.5 * (x - 1j * y)]).astype(np.complex64)
    coils /= np.linalg.norm(coils, axis=0)
    found, phase = coil_sensitivities(coils * inside)
    assert np.abs((found * phase * coils.conj()).sum(0) - 1)[inside].max() < 0.02
