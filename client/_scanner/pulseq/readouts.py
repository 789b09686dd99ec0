"""A trajectory of the virtual scanner as gradients and ADC events, with the ramps that lead in and out."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from client._scanner.keys import Scanner
from client._scanner.preset import Preset
from client._scanner.pulseq.pieces import Gradients, Piece, Window
from client._scanner.sequence import REFERENCE, Block
from client._scanner.trajectories import SAMPLES_DIVISOR


@dataclass(frozen=True)
class Readout:
    """The trajectory begins `lead` steps into the `pieces`. They start and end at these k (3,), in 1/m."""

    pieces: list[Piece]
    lead: int
    start_per_m: np.ndarray
    end_per_m: np.ndarray


def path_per_m(block: Block, shot: int, preset: Preset) -> np.ndarray:
    """kx, ky and kz of every sample, in cycles per metre."""
    path, smart = block.trajectory, preset.smart
    k, kz = path.k[shot] * preset.matrix / preset.fov_mm * 1e3, np.zeros(path.k.shape[1])
    if path.kz_per_mm is not None:
        kz = path.kz_per_mm * 1e3
    elif len(block.groups[0]) > 1 or block.identifier == "slice_profile":
        kz = smart.offset_hz / smart.gap_mm * 1e3 * (path.after_echo_s - path.after_echo_s.mean())
    return np.array([k.real, k.imag, kz]) * (not block.probes or block.probes[shot].set == 0)


def readout(block: Block, shot: int, preset: Preset, segment: int) -> Readout:
    """`segment` is the length of the parts in which the receiver stores a long readout."""
    scanner, system = preset.scanner, Gradients(preset.scanner)
    k, dwell_s = path_per_m(block, shot, preset), block.trajectory.dwell_s
    # Straight lines between the samples' gradients keep the slew rate on any raster.
    between = np.diff(k) / dwell_s
    times_s = (np.arange(between.shape[1]) + 0.5) * dwell_s
    up_s, down_s = np.maximum(
        np.linalg.norm(between[:, [0, -1]], axis=0) / system.max_slew_hz_per_m_s, dwell_s
    )
    times_s = np.concatenate([[times_s[0] - up_s], times_s, [times_s[-1] + down_s]])
    dead_s = scanner.adc_dead_time_us * 1e-6
    lead = system.steps(max(-times_s[0] + system.raster_s, dead_s + dwell_s / 2))
    body = system.steps(max(times_s[-1] + system.raster_s, (k.shape[1] + SAMPLES_DIVISOR) * dwell_s + dead_s))
    middles_s = (np.arange(-lead, body) + 0.5) * system.raster_s
    gradient = np.array([np.interp(middles_s, times_s, np.pad(axis, 1)) for axis in between])
    start = k[:, 0] - system.area(gradient[:, :lead])
    if block.trajectory.train:
        pieces = _lines(block, shot, gradient, lead, k[2], scanner)
    else:
        samples = k.shape[1]
        samples -= samples % (segment if samples > scanner.max_adc_samples else min(SAMPLES_DIVISOR, samples))
        window = Window(lead * system.raster_s, samples, k[2, 0], between[2, 0])
        pieces = [Piece(gradient, window=window)]
    return Readout(pieces, lead, start, start + system.area(gradient))


def _lines(
    block: Block, shot: int, gradient: np.ndarray, lead: int, kz_per_m: np.ndarray, scanner: Scanner
) -> list[Piece]:
    """An echo train, cut where each line's trapezoid begins."""
    train, dwell_s, raster_s = (
        block.trajectory.train,
        scanner.dwell_us * 1e-6,
        scanner.gradient_raster_us * 1e-6,
    )
    assert train is not None
    lines = list(train.lines(shot))
    starts = [
        lead + round((line.samples.start - train.lobe.blind - 1) * dwell_s / raster_s) for line in lines
    ]
    padded, pieces = np.pad(gradient, ((0, 0), (1, 1))), []
    cuts = pairwise([0, *starts[1:], gradient.shape[1]])
    for line, (begin, end) in zip(lines, cuts, strict=True):
        labels = {
            "LIN": line.step,
            "NAV": line.navigator,
            "REV": line.reverse,
            "REF": block.identifier == REFERENCE,
        }
        first_s = line.samples.start * dwell_s + (lead - begin) * raster_s
        window = Window(first_s, train.lobe.samples, kz_per_m[line.samples.start], labels=labels)
        edges = np.array([padded[:, at : at + 2].mean(axis=1) for at in (begin, end)])
        pieces.append(Piece(gradient[:, begin:end], window=window, edges=edges))
    return pieces
