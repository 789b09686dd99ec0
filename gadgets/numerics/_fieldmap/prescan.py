"""First maps of one slice from acquisitions at several echo times."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._coils.compress import strongest_coils
from gadgets.numerics._coils.sensitivities import coil_images, coil_sensitivities
from gadgets.numerics._fieldmap.echoes import (
    FIELD_BETA,
    decay_from_echoes,
    field_from_echoes,
    smooth_field,
    unwrapped_field,
)
from gadgets.numerics._fieldmap.planes import by_planes
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot, fewer_coils

_BETA = 0.05
_ITERATIONS = 10
_MAX_COILS = 8
_UNFOLDING_COILS, _SEPARATING_COILS = 12, 16
_UNFOLDING_ITERATIONS = 20
_MAX_BLUR_CYCLES = 0.3  # Over a readout.
_KEPT_ENERGY = 0.999
_ONE_VISIT_S = 1e-4
_LOW_RESOLUTION = 0.25  # cycles per pixel


def maps_from_echoes(echoes: Sequence[Shot], beta: float = FIELD_BETA) -> Maps:
    """One slice's field map in Hz, uniform R2* in 1/s and coil sensitivities, from shots at several TE.

    The maps are (1, [z,] y, x), and the sensitivities (1, coils, ...). `beta` is as for `smooth_field`.
    A first field map corrects the images, and the corrected images give the final maps: otherwise
    blurring would bias the field, and dephasing the decay.
    """
    echoes = sorted(echoes, key=lambda echo: echo.te_s)
    te_s = [echo.te_s for echo in echoes]
    mixing = _strongest_coils(echoes[0].data)
    few = [replace(echo, data=mixing @ echo.data) for echo in echoes]
    first = _uncorrected(echoes[0])
    uncorrected = np.stack([np.tensordot(mixing, first, 1), *map(_uncorrected, few[1:])])
    field_hz = smooth_field(unwrapped_field(uncorrected, te_s), np.linalg.norm(first, axis=0), beta)
    maps = virtual = Maps(field_hz=field_hz[None], r2star_per_s=0 * field_hz[None])
    if len(first) > 1:
        coils, phase = coil_sensitivities(first * phasor(-field_hz * te_s[0]))
        maps = replace(maps, sensitivities=coils[None], phase=phase[None])
        virtual = replace(maps, sensitivities=np.tensordot(mixing, coils, 1)[None])
    found = _refined(few, virtual, beta, _ITERATIONS)
    return replace(maps, field_hz=found.field_hz, r2star_per_s=found.r2star_per_s)


def maps_from_folded_echoes(echoes: Sequence[Shot], sensitivities: np.ndarray, beta: float) -> Maps:
    """`maps_from_echoes` for one slice's undersampled shots, which these sensitivities unfold."""
    echoes = sorted(echoes, key=lambda echo: echo.te_s)
    te_s, nothing = [echo.te_s for echo in echoes], np.zeros((1, *echoes[0].shape), np.float32)
    maps = Maps(field_hz=nothing, r2star_per_s=nothing, sensitivities=sensitivities)
    few, (virtual, *_) = zip(*(fewer_coils(echo, maps, _UNFOLDING_COILS) for echo in echoes), strict=True)
    images = _solved(few, virtual, _UNFOLDING_ITERATIONS)
    field_hz = smooth_field(unwrapped_field(images, te_s), np.abs(images[0, 0]), beta)[None]
    found = _refined(few, replace(virtual, field_hz=field_hz), beta, _UNFOLDING_ITERATIONS)
    phase = coil_sensitivities(_solved(few[:1], found, _ITERATIONS)[0])[1]
    return replace(found, sensitivities=sensitivities, phase=phase[None])


def _refined(echoes: Sequence[Shot], maps: Maps, beta: float, iterations: int) -> Maps:
    """The maps with the field and the decay that the images show once they are corrected."""
    te_s = [echo.te_s for echo in echoes]
    for _ in range(2):
        images = _solved(echoes, maps, iterations)
        field_hz = maps.field_hz[0] + field_from_echoes(images, te_s)
        maps = replace(maps, field_hz=smooth_field(field_hz, np.abs(images).mean((0, 1)), beta)[None])
    return replace(maps, r2star_per_s=maps.r2star_per_s + decay_from_echoes(np.abs(images[:, 0]), te_s))


def _solved(echoes: Sequence[Shot], maps: Maps, iterations: int) -> np.ndarray:
    return np.stack([by_planes(echo, maps, lambda s, m: s.solve(m, _BETA, iterations)) for echo in echoes])


def field_without_coils(echoes: Sequence[Shot], beta: float = FIELD_BETA) -> Maps:
    """`maps_from_echoes` without sensitivities. It is far quicker where the field hardly blurs the echoes."""
    echoes = sorted(echoes, key=lambda echo: echo.te_s)
    te_s, mixing = [echo.te_s for echo in echoes], _strongest_coils(echoes[0].data)
    few = [replace(echo, data=mixing @ echo.data) for echo in echoes]
    images = np.stack([*map(_uncorrected, few)])
    magnitudes = np.linalg.norm(images, axis=1)
    field_hz = smooth_field(unwrapped_field(images, te_s), magnitudes.mean(0), beta)[None]
    if np.abs(field_hz).max() * np.ptp(echoes[0].times_s) > _MAX_BLUR_CYCLES:
        return replace(maps_from_echoes(few, beta), sensitivities=None, phase=None)
    return Maps(field_hz=field_hz, r2star_per_s=0 * field_hz + decay_from_echoes(magnitudes, te_s))


def with_coils(maps: Maps, echo: Shot) -> Maps:
    """One slice's maps, with the sensitivities that an echo of several coils shows."""
    mixing = strongest_coils(echo.data, _SEPARATING_COILS)
    images = _uncorrected(replace(echo, data=mixing @ echo.data))
    coils, phase = coil_sensitivities(images * phasor(-maps.field_hz * echo.te_s))
    return replace(maps, sensitivities=np.tensordot(mixing.conj().T, coils, 1)[None], phase=phase[None])


def maps_from_shared_echoes(echoes: Sequence[Shot], beta: float = FIELD_BETA) -> Maps:
    """`maps_from_echoes` for imaging shots, which may hold several slices and keep crossing k-space."""
    shots = [first_visits(echo) for echo in echoes]
    slices = range(len(shots[0].modulation))
    return Maps.stack([maps_from_echoes([shot.pick(j) for shot in shots], beta) for j in slices])


def first_coils(echo: Shot) -> np.ndarray | None:
    """Sensitivities (1, coils, y, x) from one slice's imaging shot, with no field map. None for one coil."""
    if len(echo.data) == 1:
        return None
    echo = first_visits(echo)
    mixing = _strongest_coils(echo.data, _KEPT_ENERGY)
    coils = coil_sensitivities(_uncorrected(replace(echo, data=mixing @ echo.data)))[0]
    return np.tensordot(mixing.conj().T, coils, 1)[None]


def unrefined_maps(echoes: Sequence[Shot], sensitivities: np.ndarray | None) -> Maps:
    """A quick two-point map of one slice's imaging shots, without decay, to start a joint estimate from."""
    echoes = sorted(echoes, key=lambda echo: echo.te_s)
    nothing = np.zeros((1, *echoes[0].shape), np.float32)
    maps = Maps(field_hz=nothing, r2star_per_s=nothing, sensitivities=sensitivities)
    parts = (fewer_coils(first_visits(echo), maps, _MAX_COILS // 2) for echo in echoes)
    images = np.stack([shot.solve(few, _BETA, _ITERATIONS // 2) for shot, few in parts])
    field_hz = unwrapped_field(images, [echo.te_s for echo in echoes])
    return replace(maps, field_hz=smooth_field(field_hz, np.abs(images).mean((0, 1)))[None])


def _uncorrected(echo: Shot) -> np.ndarray:
    def images(shot: Shot, _: Maps) -> np.ndarray:
        return coil_images(shot.data * np.exp(-1j * np.angle(shot.modulation)), shot.traj, shot.shape)

    nothing = np.zeros((1, *echo.shape), np.float32)
    return by_planes(echo, Maps(field_hz=nothing, r2star_per_s=nothing), images)


def _strongest_coils(data: np.ndarray, energy: float = 0.0) -> np.ndarray:
    """Rows (virtual coils, coils) that mix a large array down to eight, or as many as hold that energy."""
    if len(data) <= _MAX_COILS:
        return np.eye(len(data), dtype=np.complex64)
    scaled = data / (np.abs(data[:, ::8]).max() or 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.conj().T)
    count = max(int((np.cumsum(values) > (1 - energy) * values.sum()).sum()), _MAX_COILS)
    return vectors[:, -count:].conj().T.astype(np.complex64)


def first_visits(shot: Shot) -> Shot:
    """The first pass through each cell near the centre of k-space, if the readout returns there often.

    Later passes cancel off-resonant signal, which a two-point map then misses (Lee 2006, thesis,
    section 3.2.5). The thesis keeps one sample in each cell, and we keep 0.1 ms of them.
    """
    radius = np.linalg.norm(shot.traj * np.array(shot.shape[::-1]), axis=1)
    returns = np.count_nonzero(np.diff((radius < 1).astype(int)) == 1)
    if len(shot.shape) == 3 or returns < 8 or np.ptp(shot.times_s) < 0.01:
        return shot
    cell = np.unique(np.rint(shot.traj * np.array(shot.shape[::-1])) @ [1, 1 << 20], return_inverse=True)[1]
    first_s = np.full(cell.max() + 1, np.inf)
    np.minimum.at(first_s, cell, shot.times_s)
    return shot.part(
        (shot.times_s < first_s[cell] + _ONE_VISIT_S) & (radius < _LOW_RESOLUTION * max(shot.shape))
    )
