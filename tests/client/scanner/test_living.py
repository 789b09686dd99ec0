from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from client import check
from client._judging.measures import measure
from client._scanner import preset_names, simulate
from gadgets import Image, InputError, Readout

SMALL = {"matrix": 16, "rosette.petals": 32, "prescan.enabled": False, "slice_profile.enabled": False}
POSE = (2.0, -1.0, 1.5, 3.0, -2.0, 2.5)


def scan(effects, settings=None, slices=3, repetitions=3):
    living = {"living.effects": effects} if effects is not None else {}
    settings = {**SMALL, **living, **(settings or {})}
    return simulate("ge3t-smart", settings, slices=slices, repetitions=repetitions, coils=2, snr_db=np.inf)


def samples(simulation):
    return np.array([m.data for m in simulation.study.messages() if isinstance(m, Readout)])


def error(got, want):
    return np.linalg.norm(got - want) / np.linalg.norm(want)


def test_without_effects_it_is_the_still_subject():
    settings = {"activation.block_s": 1.5, "activation.signal_change": 0.5, "physiology.breathing_hz": 3}
    still, living = scan(None, settings), scan("", settings)
    assert error(samples(living), samples(still)) < 2e-3
    for name, array in still.truth().items():
        assert np.array_equal(living.truth()[name], array), name


def test_a_point_moves_as_the_motion_records_say():
    settings = {
        "matrix": 32,
        "smart.slices": 1,
        "tr_ms": 3000,
        "thickness_mm": 6,
        "living.poses": [[0] * 6, POSE],
    }
    settings |= {"geometry.centre_mm": (9, -6, 3), "geometry.rotation_deg": (10, 0, 20), "te_ms": 1}
    simulation = scan("motion", settings, slices=30, repetitions=2)
    r_mm = np.stack([cut.r for cut in simulation._slices], axis=1).reshape(3, -1) * 100

    def centroids_mm(repetition):
        shot = simulation._sequence.middle_shots(repetition)[0]
        r1 = np.ravel([simulation._life.slice(n, shot).r1_per_s for n in range(30)])
        density = np.ravel([simulation._life.slice(n, shot).density for n in range(30)])
        return r_mm @ density / density.sum(), r_mm @ (r1 * density) / (r1 * density).sum()

    turn, centre = Rotation.from_rotvec(POSE[3:], degrees=True), np.array([9, -6, 3])
    for before, after in zip(centroids_mm(0), centroids_mm(1), strict=True):
        assert after == pytest.approx(turn.apply(before - centre) + centre + POSE[:3], abs=0.03)


def test_a_turn_and_a_shift_show_in_the_truth_and_in_the_samples():
    settings = {
        "matrix": 17,
        "fov_mm": 204,
        "coil_array": "ring",
        "phantom.field_peak_hz": 0,
        "smart.slices": 1,
    }
    settings |= {"physiology": {}, "living.poses": [[0] * 6, [0, 0, 0, 0, 0, 90], [12, 0, 0, 0, 0, 0]]}
    simulation = simulate(
        "ge3t-smart", {**SMALL, **settings, "living.effects": "motion"}, slices=1, repetitions=3
    )
    truth = simulation.truth()
    rest, turned, shifted = truth["magnitude"][:, 0]
    assert turned == pytest.approx(np.rot90(rest, -1), abs=1e-3)
    assert shifted[:, 1:] == pytest.approx(rest[:, :-1], abs=1e-3)
    assert truth["still_magnitude"][2, 0] == pytest.approx(rest)
    k, data = simulation.played().k[0], samples(simulation)[:, 0]
    assert error(data[2], data[0] * np.exp(-2j * np.pi * k.real)) < 0.1 < error(data[2], data[0])


def test_the_head_drifts_jerks_and_follows_the_task():
    settings = {"living.jerk_repetition": 3, "living.task_deg": "1, 0, 0", "activation.block_s": 3}
    motion = scan("motion", settings, repetitions=5).truth()["motion"]
    steps = np.diff(motion, axis=0) - np.array([0.3, -0.4, 0.6, 0.5, 0.2, -0.3]) * 1.5 / 60
    want = [[0] * 6, [0, 0, 0, 1, 0, 0], [1.2, -1, 1.2, 1.3, -0.8, 1.3], [0, 0, 0, -1, 0, 0]]
    assert steps == pytest.approx(np.array(want))


def test_poses_come_from_a_file_and_the_last_one_stays(tmp_path):
    (file := tmp_path / "poses.csv").write_text(
        "x,y,z,a,b,c\r\n0,0,0,0,0,0\r\n1, 2, 3, 0, 0, 1\r\n", "utf-8-sig"
    )
    assert scan("motion", {"living.poses_file": str(file)}).truth()["motion"][:, 1].tolist() == [0, 2, 2]
    for text, message in (("1 2 3", "six numbers"), ("", "six numbers"), ("trans_x\trot_x", "radians")):
        file.write_text(text)
        with pytest.raises(InputError, match=message):
            scan("motion", {"living.poses_file": str(file)})


def test_the_phase_jitters_as_a_whole():
    settings = {"living.phase_drift_rad_per_min": 0, "matrix": 8}
    ratios = samples(scan("phase", settings, repetitions=40)) / samples(scan("", settings, repetitions=40))
    assert np.abs(ratios - ratios[:, :1, :1]).max() < 1e-4
    assert np.angle(ratios[:, 0, 0]).std() == pytest.approx(0.1, rel=0.3)


def test_white_matter_settles_as_blochs_equations_say():
    truth = scan("settling", {"flip_deg": 60, "matrix": 48}, repetitions=4).truth()["magnitude"]
    magnetisation, recovery = [1.0], np.exp(-1.18 * 1.5)
    for _ in range(3):
        magnetisation.append(1 - (1 - 0.5 * magnetisation[-1]) * recovery)
    inside = truth[0] > 0.1
    assert (truth[:, inside] / truth[0, inside]).max(axis=1) == pytest.approx(magnetisation, rel=1e-4)


def test_fluid_pulses():
    truth = scan("pulsation", {"matrix": 48, "living.heart_rate_hz": 1 / 6}).truth()["magnitude"]
    change = truth[1][truth[0] > 0.1] / truth[0][truth[0] > 0.1]
    assert (change.min(), change.max()) == pytest.approx((1, 1.05), abs=2e-3)


def test_fat_remains_in_the_samples_and_not_in_the_truth():
    plain, fatty = scan(""), scan("fat")
    assert 0.01 < error(samples(fatty), samples(plain)) < 0.2
    assert np.array_equal(fatty.truth()["magnitude"], plain.truth()["magnitude"])


def test_a_sloping_field_equals_a_sum_of_thin_slices():
    settings = {"smart.slices": 1, "physiology": {}, "phantom.field_peak_hz": 150, "thickness_mm": 9}
    simulation = scan("slope", {**settings, "geometry.slice_edge": 0}, slices=1, repetitions=1)
    cut, k, t_s = (
        simulation._slices[0],
        simulation.played().k[0, ::29],
        simulation._sequence.imaging.t_s[0, ::29],
    )
    y, x = (np.indices((32, 32)) - 0.5) / 2 - 8
    want = 0
    for height in (np.arange(20) + 0.5) / 20 - 0.5:
        cycles = (
            np.outer(cut.field_hz + height * cut.slope_hz, t_s) + np.outer(x, k.real) + np.outer(y, k.imag)
        )
        spins = np.exp(-2j * np.pi * cycles - np.outer(cut.r2star_per_s, t_s))
        want += (cut.coils * cut.density).reshape(2, -1) @ spins / 32**2 / 20
    assert np.abs(cut.slope_hz).max() > 20
    assert error(samples(simulation)[0, :, ::29], want) < 2e-3


def test_computing_ahead_changes_no_bit():
    simulation, done = scan(None, {"living.enabled": True}, slices=6), []
    before = samples(simulation)
    simulation._imaging.compute_ahead(done.append)
    assert np.array_equal(samples(simulation), before)
    assert done == [1, 2, 3]


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_takes_a_living_subject_in_a_helmet(name):
    settings = {
        "matrix": 12,
        "living.enabled": True,
        "coil_array": "helmet",
        "prescan": None,
        "scanner": "ideal",
    }
    if "ute" in name:
        settings |= {"ute.spokes": 8, "te_ms": "0.1, 1"}
    simulation = simulate(name, settings, slices=3, repetitions=2, coils=2)
    assert all(np.isfinite(message.data).all() for message in simulation.study.messages())
    assert simulation.truth()["motion"][-1].any()


@pytest.mark.parametrize("settling", [0, 2])
def test_maps_that_are_settling_count_in_the_jitter(settling):
    truth = scan("", slices=3, repetitions=4).truth()
    images = [
        Image(data=truth["fieldmap_hz"][r, s] + (r == settling), quantity="fieldmap", repetition=r, slice=s)
        for r, s in np.ndindex(4, 3)
    ]
    found = measure(
        [replace(i, meta={"Settling": 1}) if i.repetition == settling else i for i in images], truth
    )
    assert found["field_rmse_hz"] == pytest.approx(0.5, abs=1e-3)
    assert found["field_jitter_hz"] == pytest.approx(0.5, abs=1e-3)


def test_check_judges_images_where_the_head_is_and_the_motion_records():
    settings = {"living.poses": [[0] * 6, POSE, [1, 0, 0, 0, 0, 0]], "matrix": 24}
    truth = scan("motion", settings, slices=9).truth()

    def verdict(series, poses):
        images = [Image(data=truth[series][r, s], repetition=r, slice=s) for r, s in np.ndindex(3, 9)]
        records = [
            {"name": "motion", "values": {"repetition": n, "translation_mm": p[:3], "rotation_deg": p[3:]}}
            for n, p in enumerate(np.asarray(poses).tolist())
        ]
        return check(images, truth, report={"pace": "fast", "latency_ms": [], "records": records})

    assert verdict("magnitude", truth["motion"]).figures["motion_error_deg"] < 1e-9
    assert verdict("still_magnitude", []).figures["worst_nrmse"] > 0.03
    assert verdict("magnitude", -truth["motion"]).over == ["motion_error_mm", "motion_error_deg"]
    assert "not every repetition" in verdict("magnitude", truth["motion"][:2]).problems[0]
    from_last = truth["motion"] - truth["motion"][2]
    from_last[1, :3] = POSE[:3] - Rotation.from_rotvec(POSE[3:], degrees=True).apply([1, 0, 0])
    assert verdict("magnitude", from_last).figures["motion_error_mm"] < 1e-9
