import numpy as np
import pytest

from client._scanner.catalogue import load_preset
from client._scanner.sequence import Sequence
from gadgets import InputError
from gadgets.numerics._relaxometry.segments import find_segments


def readout(name, settings=None):
    block = Sequence(load_preset(name, settings or {})).imaging
    k = block.trajectory.k.ravel()
    return np.stack([k.real, k.imag], 1).astype(np.float32), np.tile(block.t_s[0], block.shots)


@pytest.mark.parametrize("miss_cells", [0, 0.6])
@pytest.mark.parametrize(
    ("name", "settings", "count"),
    [
        ("ge3t-r2star", {}, 48),
        ("ge3t-r2star-short", {}, 24),
        ("ge3t-smart", {}, 24),
        ("ge3t-r2star", {"rosette.f1_hz": 2500, "rosette.f2_hz": 40}, 48),
        ("ge3t-r2star", {"rosette.f1_hz": 700, "rosette.f2_hz": 610}, 48),
        ("ideal-r2star-radial", {}, 64),
        ("ideal-r2star-radial", {"single_shot_radial.spokes": 64, "single_shot_radial.samples": 33}, 32),
    ],
)
def test_segments_are_four_petals_or_two_spokes(name, settings, count, miss_cells):
    traj, times_s = readout(name, settings)
    jitter = np.random.default_rng(0).normal(0, 0.02, traj.shape)
    bounds = find_segments(traj + (np.array([0.8, -0.6]) + jitter) * miss_cells / 64, times_s)
    whole = len(traj)
    if rosette := load_preset(name, settings).rosette:  # The receiver drops the end of the last petal.
        whole = rosette.petals / (2 * rosette.f1_hz) / (times_s[1] - times_s[0])
    assert bounds == pytest.approx([*np.linspace(0, whole, count + 1)[:-1], len(traj)], abs=2)


@pytest.mark.parametrize("name", ["ge3t-r2star", "ideal-r2star-radial"])
def test_a_readout_may_start_and_end_anywhere(name):
    traj, times_s = readout(name)
    length = find_segments(traj, times_s)[1]
    for first, last in np.random.default_rng(1).integers(1, 900, (30, 2)):
        part = traj[first:-last]
        bounds = find_segments(part, times_s[first:-last])
        assert (bounds[0], bounds[-1]) == (0, len(part))
        assert np.diff(bounds)[1:-1] == pytest.approx(length, abs=1)
        assert np.diff(bounds) == pytest.approx(length, rel=0.55)
        radius = np.linalg.norm(part[bounds[1:-1]], axis=1)
        assert radius == pytest.approx(0.5 if "radial" in name else 0, abs=0.01)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("bruker94-spiral", {"spiral.shots": 1}, "keep returning"),
        ("ge3t-spiral", {}, "keep returning"),
        ("ge3t-spiral-in", {}, "keep returning"),
        ("ge3t-epi", {}, "keep returning"),
        ("ge3t-epi", {"epi.passes": 1}, "keep returning"),
        ("ge3t-epi", {"epi.passes": 4}, "keep returning"),
        ("ge3t-r2star", {"rosette.petals": 8}, "longer readout"),
        ("ge3t-r2star", {"rosette.shots": 2}, "several shots"),
        ("bruker94-ute", {}, "several shots"),
    ],
)
def test_other_readouts_are_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        find_segments(*readout(name, settings))
