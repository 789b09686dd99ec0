"""Refuse a sequence that its scanner cannot play, and warn of one that will image badly."""

from collections.abc import Iterator

import finufft
import numpy as np

from client._scanner.keys import GAMMA_HZ_PER_T
from client._scanner.preset import Preset
from client._scanner.sequence import Block, Sequence
from client._scanner.trajectories import Trajectory
from gadgets import InputError, Notice

_SIDE_PEAK = 0.15


def check(sequence: Sequence) -> tuple[Notice, ...]:
    preset = sequence.preset
    for block in sequence.blocks:
        _check_limits(block, preset)
    needed_ms = sequence.imaging.length_s * 1e3 * preset.groups
    if needed_ms > preset.tr_ms * (1 + 1e-9):
        raise InputError(
            f"{preset.groups} excitations with their readouts take {needed_ms:.4g} ms, over the TR of "
            f"{preset.tr_ms:g} ms; raise tr_ms or use fewer slices"
        )
    smart = _check_smart(sequence.imaging.trajectory, preset) if preset.smart.slices > 1 else ()
    return (*_check_echo_order(preset), *smart)


def _check_echo_order(preset: Preset) -> Iterator[Notice]:
    """A decimal comma makes two echoes of one."""
    for key, te_ms in (("te_ms", preset.te_ms), ("prescan.te_ms", preset.prescan and preset.prescan.te_ms)):
        if te_ms and list(te_ms) != sorted(te_ms):
            listed = ", ".join(f"{one:g}" for one in te_ms)
            yield Notice(
                f"{key} is read as the echo times {listed} ms, which do not rise; use a decimal point",
                "warning",
            )


def _sooner(block: Block, preset: Preset) -> str:
    """The cure for a readout that takes too long to reach its echo."""
    path = block.trajectory
    if path.kz_per_mm is not None:
        steps_y = np.abs(np.diff(path.k[0].imag)) * preset.matrix / preset.fov_mm
        if np.abs(np.diff(path.kz_per_mm)).max() > 4 * np.median(steps_y[steps_y > 0]):
            gap_mm = np.diff(preset.heights_mm[block.groups[0]])[0]
            return (
                f"the slices of a group lie only {gap_mm:g} mm apart, which takes long blips along z; "
                "use more or thicker slices, or raise te_ms"
            )
    return "raise prescan.te_ms" if block.identifier == "fieldmap" else "raise te_ms"


def _check_limits(block: Block, preset: Preset) -> None:
    scanner, path = preset.scanner, block.trajectory
    if (early_ms := -1e3 * block.t_s.min()) > 0:
        raise InputError(
            f"the readout starts {early_ms:.3g} ms before its excitation; {_sooner(block, preset)}"
        )
    # The vector's length is judged, so that a preset holds at any rotation.
    k_per_mm = path.k * preset.matrix / preset.fov_mm
    kz_per_mm = np.broadcast_to(0 if path.kz_per_mm is None else path.kz_per_mm, path.k.shape)
    gradient = np.diff([k_per_mm.real, k_per_mm.imag, kz_per_mm]) * 1e3 / GAMMA_HZ_PER_T / path.dwell_s
    slew = np.diff(gradient) / path.dwell_s
    gentler = "use a larger fov_mm, a smaller matrix, a slower trajectory"
    for name, figure, limit, unit, cure in (
        (
            "gradient",
            1e3 * np.linalg.norm(gradient, axis=0).max(),
            scanner.max_gradient_mt_per_m,
            "mT/m",
            gentler,
        ),
        ("slew rate", np.linalg.norm(slew, axis=0).max(), scanner.max_slew_t_per_m_s, "T/m/s", gentler),
        ("field of view", preset.fov_mm, scanner.max_fov_mm, "mm", "use a smaller fov_mm"),
    ):
        if limit is not None and figure > limit * (1 + 1e-6):
            raise InputError(
                f"the {block.identifier} readout needs a {name} of {figure:.1f} {unit}, over the scanner's "
                f"{limit:g} {unit}; {cure} or the scanner 'ideal'"
            )


def _check_smart(path: Trajectory, preset: Preset) -> tuple[Notice, ...]:
    smart = preset.smart
    if smart.offset_hz < 1 / path.duration_s:
        raise InputError(
            f"smart.offset_hz is {smart.offset_hz:g} Hz, and a readout of {path.duration_s * 1e3:.1f} ms "
            f"cannot tell slices apart below {1 / path.duration_s:.1f} Hz; raise it"
        )
    null_s = smart.gap_mm / (smart.offset_hz * preset.thickness_mm)
    if null_s <= path.duration_s / 2:
        raise InputError(
            f"the slice gradient nulls the signal {null_s * 1e3:.1f} ms from the middle of a readout of "
            f"{path.duration_s * 1e3:.1f} ms; keep smart.offset_hz below "
            f"{smart.offset_hz * null_s / (path.duration_s / 2):.0f} Hz, or use thinner slices"
        )
    offsets_hz = smart.offset_hz * np.arange(1, smart.slices)
    return tuple(
        Notice(
            f"slices {offset_hz:g} Hz apart lie on a side peak of the trajectory's spectral response, and "
            f"leak {leak:.2f} into each other; change smart.offset_hz",
            level="warning",
        )
        for offset_hz, leak in zip(offsets_hz, selectivity(path, preset.matrix, offsets_hz), strict=True)
        if leak > _SIDE_PEAK
    )


def selectivity(path: Trajectory, matrix: int, offsets_hz: np.ndarray) -> np.ndarray:
    """The brightest pixel in the adjoint image of a point at each frequency offset, relative to no offset."""
    t_s = np.tile(path.after_echo_s, len(path.k))
    points = np.exp(-2j * np.pi * np.outer(offsets_hz, t_s))
    ky, kx = 2 * np.pi * path.k.imag.ravel(), 2 * np.pi * path.k.real.ravel()
    images = finufft.nufft2d1(ky, kx, points, (matrix, matrix), eps=1e-4, nthreads=1)
    return np.abs(images).reshape(len(points), -1).max(axis=1) / len(t_s)
