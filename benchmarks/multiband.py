"""Multiband against slice-GRAPPA and unwarping: python -m benchmarks.multiband [FACTOR ...]

One group of `ge3t-multiband`, whose slices share 108 mm. It needs pygrappa, from the extra `bench`.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from client._judging.measures import measure, series_of
from client._scanner import Simulation, simulate
from client._scanner.preset import Preset
from client._scanner.subject import Subject
from gadgets import Chain, Frame, Image, run_chain
from gadgets._builtin._common.echo_train import time_per_line_s
from gadgets._builtin._common.references import is_reference
from gadgets._engine.stage import Stage
from gadgets.numerics._cartesian.grid import fill, onto_cells
from gadgets.numerics._fourier.centred import to_image

REPETITIONS = 8
SHIFTS = {2: 2, 3: 3, 4: 3, 6: 3}  # The field of view over the shift between neighbours.
VIRTUAL_COILS = 16


class Result(NamedTuple):
    rest: np.ndarray  # (repetitions, slices, y, x)
    active: np.ndarray  # The last repetition again, with the same noise and a 5% activation.
    seconds: float  # Of CPU, for all of one scan: calibration and REPETITIONS frames.


def one_patch(preset: Preset) -> Subject:
    """The subject, with a disc that activates in its middle slice alone."""
    subject = Subject(preset)
    for number, cut in enumerate(subject.slices):
        y, x = np.indices(cut.patch.shape) / len(cut.patch)
        disc = (np.hypot(y - 0.7, x - 0.4) < 0.05) & (number == preset.slices // 2)
        subject.slices[number] = replace(cut, patch=disc.astype(cut.patch.dtype))
    return subject


def scan(factor: int, change: float) -> Simulation:
    settings = {
        "multiband": {"factor": factor, "shift": SHIFTS[factor]},
        "geometry.slice_spacing_mm": 108 / factor,
        "activation": {"block_s": REPETITIONS - 2, "signal_change": change},
    }
    with patch("client._scanner.simulation.Subject", one_patch):
        return simulate("ge3t-multiband", settings, slices=factor, repetitions=REPETITIONS)


def ours(scans: list[Simulation], settings: dict[str, object]) -> tuple[Result, np.ndarray]:
    """Also the tracked field maps."""
    found, truth = [], scans[0].truth()
    for one in scans:
        messages, start = list(one.study.messages()), time.process_time()
        results = run_chain("multiband", one.study.header, messages, settings)
        found.append([result for result in results if isinstance(result, Image)])
    seconds = time.process_time() - start
    rest, active = (series_of(images, "magnitude", truth) for images in found)
    return Result(rest, active[-1], seconds), series_of(found[0], "fieldmap", truth)


def frames(one: Simulation) -> list[Frame]:
    """Whitened, with the ghost that the navigators show, as our own lanes get them."""
    header = one.study.header
    stage = Stage(Chain.named("multiband"), "readout", header, {})
    return [m for m in stage.process(one.study.messages()) if isinstance(m, Frame)]


def kspace(frame: Frame) -> np.ndarray:
    assert frame.phase_rad is not None
    placed = onto_cells(frame.data * np.exp(1j * frame.phase_rad), frame.traj, frame.space.shape)
    assert placed
    return fill(*placed, frame.space.shape).values


def slice_grappa(scans: list[Simulation], field_hz: np.ndarray, split: bool) -> Result:
    from pygrappa import slicegrappa

    rest, active = map(frames, scans)
    header, start = scans[0].study.header, time.process_time()
    groups = [frame for frame in rest if not frame.space_index] + active[-1:]
    single = np.array([kspace(frame) for frame in rest if is_reference(frame, header)])
    flat = single.swapaxes(0, 1).reshape(single.shape[1], -1)
    mixing = np.linalg.eigh(flat @ flat.conj().T)[1][:, -VIRTUAL_COILS:].conj().T
    slices, rows = len(single), single.shape[2]
    blips = np.exp(-2j * np.pi * np.outer(range(slices), np.arange(rows) - rows // 2) / SHIFTS[slices])
    blips = blips[:, None, :, None].astype(np.complex64)
    calibration = np.einsum("vc,scyx->yxvs", mixing, single * blips, order="C", optimize=True)
    data = np.einsum("vc,tcyx->yxvt", mixing, np.array([*map(kspace, groups)]), order="C", optimize=True)
    apart = slicegrappa(*map(np.ascontiguousarray, (data, calibration)), split=split).transpose(3, 4, 2, 0, 1)
    images = np.linalg.norm(to_image(apart * blips.conj(), [-2, -1]), axis=2)
    moves = np.concatenate([field_hz, field_hz[-1:]]) * time_per_line_s(groups[0]) * rows
    images = np.array([[*map(unwarped, *pair)] for pair in zip(images, moves, strict=True)])
    return Result(images[:-1], images[-1], time.process_time() - start)


def unwarped(image: np.ndarray, move: np.ndarray) -> np.ndarray:
    """By cubic interpolation along y, with the Jacobian's correction of intensity."""
    y, x = np.indices(image.shape)
    return ndimage.map_coordinates(image, [y + move, x], mode="grid-wrap") * (1 + np.gradient(move, axis=0))


def row(result: Result, truth: dict[str, np.ndarray]) -> str:
    """Leakage: the mean change in another slice's most affected voxels, as many as the patch has."""
    images = [
        Image(data=data, repetition=repetition, slice=number)
        for repetition, volume in enumerate(result.rest)
        for number, data in enumerate(volume)
    ]
    change, inside = result.active - result.rest[-1], truth["patch"]
    others = [np.sort(np.abs(c), axis=None) for c, p in zip(change, inside, strict=True) if not p.any()]
    leakage = max(other[-inside.sum() :].mean() for other in others) / change[inside].mean()
    series = result.rest[:, truth["mask"]]
    tsnr = np.median(series.mean(0) / series.std(0, ddof=1))
    nrmse = measure(images, {key: truth[key] for key in ("reps", "mask", "magnitude")})["nrmse"]
    return f"{nrmse:.3f} | {100 * leakage:.1f}% | {tsnr:.0f} | {result.seconds:.1f}"


def main() -> None:
    threadpool_limits(1)
    print("| Factor | Method | NRMSE | Leakage | tSNR | CPU time in s |\n|---|---|---|---|---|---|")
    for factor in map(int, sys.argv[1:]) if sys.argv[1:] else SHIFTS:
        scans = [scan(factor, change) for change in (0.0, 0.05)]
        truth = scans[0].truth() | {"patch": scans[1].truth()["patch"]}
        result, field_hz = ours(scans, {})
        print(f"| {factor} | `multiband` | {row(result, truth)} |", flush=True)
        peers: dict[str, Callable[[], Result]] = {
            "Slice-GRAPPA": partial(slice_grappa, scans, field_hz, False),
            "Split slice-GRAPPA": partial(slice_grappa, scans, field_hz, True),
        }
        for name, peer in peers.items():
            print(f"| {factor} | {name} | {row(peer(), truth)} |", flush=True)


if __name__ == "__main__":
    main()
