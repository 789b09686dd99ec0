"""Coil compression: the principal components of the channels, as fewer virtual coils."""

from dataclasses import replace

import numpy as np

from gadgets._engine.messages import Maps


def principal_coils(sensitivities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that mix the coils of (slices, coils, y, x), strongest first, and the share of energy so far.

    They come from the sensitivities rather than the data, in which one spike could take a place.
    """
    coils = sensitivities.swapaxes(0, 1).reshape(sensitivities.shape[1], -1)
    energy, vectors = np.linalg.eigh(coils @ coils.conj().T)
    return vectors[:, ::-1].conj().T, np.cumsum(energy[::-1]) / (energy.sum() or 1)


def strongest_coils(data: np.ndarray, count: int) -> np.ndarray:
    """Rows (virtual coils, coils) that mix `data` (coils, samples) down to its strongest combinations."""
    vectors = np.linalg.eigh(data @ data.conj().T.astype(complex))[1]
    return np.asarray(vectors[:, -count:].conj().T, np.complex64)


def compress_coils(mixing: np.ndarray, data: np.ndarray, maps: Maps) -> tuple[np.ndarray, Maps]:
    """The data (virtual coils, samples) and their maps, for `mixing` (virtual coils, coils)."""
    assert maps.sensitivities is not None
    flat = mixing @ maps.sensitivities.reshape(*maps.sensitivities.shape[:2], -1)
    return mixing @ data, replace(maps, sensitivities=flat.reshape(*flat.shape[:2], *maps.field_hz.shape[1:]))
