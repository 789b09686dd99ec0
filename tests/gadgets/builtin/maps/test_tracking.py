"""Field tracking: planted drift, breathing, steps and faults."""

from dataclasses import replace

import numpy as np
import pytest

from client import open_study
from client._judging.measures import measure, series_of
from client._scanner import simulate
from gadgets import Chain, Frame, Image, Notice, Readout, Waveform
from gadgets._builtin.analysis._series import is_steady
from gadgets._engine.stage import Stage
from gadgets.numerics._fieldmap.spikes import evident_faults
from tests.support import STILL, errors, images, results, smart_scan


def spiral_scan(changes=None, repetitions=4, **options):
    small = {"matrix": 40, "slices": 1}
    return simulate("ge3t-spiral", small | (changes or {}), repetitions=repetitions, **options)


def altered(study, change, *repetitions):
    """The study with `change(readout)` as the data of some repetitions."""

    def messages():
        for m in study.messages():
            chosen = (
                isinstance(m, Readout) and not m.head["encoding_space_ref"] and m.repetition in repetitions
            )
            yield replace(m, data=change(m).astype(np.complex64)) if chosen else m

    return replace(study, messages=messages)


def times_of(readout, te_s=0.03):
    return te_s + (np.arange(len(readout.traj)) - int(readout.head["center_sample"])) * 4e-6


def spiked(readout):
    data = readout.data.copy()
    data[:, [301, 302, 1500]] += 3 * np.abs(data).max()
    return data


def with_nan(readout):
    return np.where(np.arange(len(readout.traj)) % 200 == 7, np.nan, readout.data)


def moved(readout):
    return readout.data * np.exp(-2j * np.pi * readout.traj @ [2.0, 1.0])


@pytest.mark.parametrize("late_ms", [2, 0])
def test_a_spiral_finds_its_field_with_or_without_a_late_first_repetition(late_ms):
    found = errors(spiral_scan({"first_repetition_late_ms": late_ms}), "fieldtrack")
    assert found["nrmse"] < 0.06
    assert found["field_rmse_hz"] < 0.6
    assert found["field_jitter_hz"] < 0.04


@pytest.mark.parametrize("peak_hz", [90, -150])
def test_a_high_peak_is_found_with_no_first_map(peak_hz):
    changes = {"matrix": 64, "first_repetition_late_ms": 0, "phantom.field_peak_hz": peak_hz}
    assert errors(spiral_scan(changes, repetitions=1), "fieldtrack")["field_rmse_hz"] < 1


@pytest.mark.parametrize(("peak_hz", "warned"), [(50, False), (150, True)])
def test_a_false_minimum_is_warned_of(peak_hz, warned):
    changes = {"slices": 1, "first_repetition_late_ms": 0, "phantom.field_peak_hz": peak_hz}
    found = results(simulate("ge3t-r2star-short", changes, repetitions=1).study, "fieldtrack")
    assert any(isinstance(n, Notice) and "steep peak" in n.text for n in found) == warned


def test_a_spread_estimate_marks_its_first_images_and_ends_at_the_settled_ones():
    scan = spiral_scan({"matrix": 64}, repetitions=7, coils=12)
    spread, settled = (images(scan.study, "fieldtrack", {"track.spread": on}) for on in (True, False))
    marked = {image.repetition for image in spread if "Settling" in image.meta}
    assert {0, 1} <= marked <= {0, 1, 2, 3}
    assert not any("Settling" in image.meta for image in settled)
    assert not any(is_steady(image, scan.study.header) for image in spread if image.repetition == 1)
    found = measure(spread, scan.truth())
    assert found["nrmse"] < 0.06
    assert found["field_jitter_hz"] < 0.04
    assert found["field_rmse_hz"] < 1.2 * measure(settled, scan.truth())["field_rmse_hz"]


@pytest.mark.parametrize("preset", ["ge3t-spiral", "ge3t-r2star-short"])
def test_a_lane_resumes_to_the_bit_while_it_settles(preset):
    study = simulate(preset, {"matrix": 32, "slices": 1}, repetitions=4, coils=3).study
    chain = Chain.named("auto", study.header).with_settings({"track.spread": True})
    frames = Stage(chain, "readout", study.header, {}).process(study.messages())
    *early, third, fourth = (frame for frame in frames if isinstance(frame, Frame))
    lane, resumed = (Stage(chain, "lane", study.header, {}) for _ in range(2))
    lane.process(early)
    resumed.restore(lane.checkpoint())
    ours, theirs = (
        [m.data for m in stage.process([third, fourth]) if isinstance(m, Image)] for stage in (lane, resumed)
    )
    assert ours
    assert np.array_equal(ours, theirs)


def test_breathing_between_the_first_two_repetitions_does_not_mislead():
    changes = {"te_ms": 40, "first_repetition_late_ms": 1, "physiology.breathing_hz": 2}
    assert errors(spiral_scan(changes, seed=3, repetitions=2), "fieldtrack")["field_rmse_hz"] < 0.6


@pytest.mark.parametrize("preset", ["ge3t-epi", "ge3t-spiral-in"])
def test_sense_follows_a_field_that_moved_since_the_prescan(preset):
    scan = simulate(preset, {"slices": 1, "prescan.field_shift_hz": 25}, repetitions=2)
    found = errors(scan, "fieldtrack")
    assert found["nrmse"] < 0.06
    assert found["field_nrmse"] < 0.03 < errors(scan, "fieldtrack", {"track.steps": 0})["field_nrmse"]


def test_the_real_brain_beats_the_published_errors(shared, tmp_path):
    def read(name):
        content = (shared / "real/mirt-brain-b0" / name).read_bytes()
        np.save(tmp_path / name, np.frombuffer(content[-4 * 128**2 :], ">f4").reshape(128, 128))
        return str(tmp_path / f"{name}.npy")

    files = {"phantom.magnitude_file": read("mag128.fld"), "phantom.field_file": read("fieldmap128.fld")}
    found = errors(simulate("ge3t-epi", {"slices": 1} | files, repetitions=2), "fieldtrack")
    print(found)
    assert found["nrmse"] < 0.112
    assert found["field_nrmse"] < 0.055


@pytest.mark.parametrize(("scan", "chain"), [(spiral_scan, "fieldtrack"), (smart_scan, "smart")])
def test_the_frequency_follows_respiration_at_each_slices_own_time(scan, chain):
    living = {"physiology.breathing_hz": 1, "physiology.drift_hz_per_min": 1, "matrix": 32}
    study = scan(living | {"slices": 2 if chain == "fieldtrack" else 6}, repetitions=14).study
    belts = [m for m in study.messages() if isinstance(m, Waveform)]
    belt_ms = np.concatenate(
        [
            int(m.head["time_stamp"]) + np.arange(m.data.shape[1]) * m.head["sample_time_us"] / 1e3
            for m in belts
        ]
    )
    belt = np.concatenate([m.data[0] for m in belts])
    fields = images(study, chain, quantity="fieldmap")
    for number in {image.slice for image in fields}:
        stamps_ms, mean_hz = np.transpose(
            [(i.time_stamp, i.meta["MeanFrequency"]) for i in fields if i.slice == number]
        )
        swing_hz = mean_hz - np.polynomial.Polynomial.fit(stamps_ms, mean_hz, 2)(stamps_ms)
        correlation = np.corrcoef(swing_hz, np.interp(stamps_ms, belt_ms, belt))[0, 1]
        print(chain, correlation)
        assert correlation > 0.9


@pytest.mark.parametrize(("scan", "chain"), [(spiral_scan, "fieldtrack"), (smart_scan, "smart")])
def test_sudden_changes_show_in_their_own_repetition(scan, chain):
    simulation = scan(STILL | {"activation.block_s": 4}, repetitions=5)
    study = altered(simulation.study, lambda r: r.data * np.exp(-2j * np.pi * 21 * times_of(r)), 3, 4)
    found = images(study, chain)
    mean_hz = [i.meta["MeanFrequency"] for i in found if i.quantity == "fieldmap" and i.slice == 0]
    assert np.diff(mean_hz)[1:] == pytest.approx([0, 21, 0], abs=0.1)
    assert measure(found, simulation.truth())["step_error"] < 0.2
    assert not any("Corrupt" in image.meta for image in found)


def test_a_jump_of_receiver_phase_is_not_taken_for_a_field():
    study = altered(spiral_scan(STILL).study, lambda readout: -readout.data, 2)
    mean_hz = [image.meta["MeanFrequency"] for image in images(study, "fieldtrack", quantity="fieldmap")]
    assert np.ptp(mean_hz) < 0.5


def jittered(study, rad=0.1, drift_rad=0.05):
    random = np.random.default_rng(1)

    def turned(readout):
        return readout.data * np.exp(1j * (random.normal(0, rad) + drift_rad * readout.repetition))

    return altered(study, turned, *range(100))


@pytest.mark.parametrize(("scan", "chain"), [(spiral_scan, "fieldtrack"), (smart_scan, "smart")])
def test_the_phase_at_excitation_is_not_taken_for_a_field(scan, chain):
    simulation = scan(repetitions=6)
    found = images(jittered(simulation.study), chain)
    assert measure(found, simulation.truth())["field_jitter_hz"] < 0.08  # 0.1 rad would read as 0.5 Hz.
    assert not any("Corrupt" in image.meta for image in found)


@pytest.mark.parametrize(
    ("preset", "changes"), [("ge3t-epi", {"coils": 4}), ("bruker94-spiral", {"coils": 1, "matrix": 48})]
)
def test_each_shot_of_a_frame_has_its_own_phase(preset, changes):
    scan = simulate(preset, {"slices": 1} | changes, repetitions=3)
    steady, shaken = (
        measure(images(study, "fieldtrack"), scan.truth())["nrmse"]
        for study in (scan.study, jittered(scan.study, 0.3))
    )
    assert shaken < 1.2 * steady


@pytest.mark.parametrize("spike", [False, True])
def test_a_real_receivers_zeros_are_no_fault_but_a_spike_among_them_is(shared, spike):
    study = open_study(shared / "real/ge-pfile-epi/P_epi_ss_std_axial_1ch.7")

    def with_spike(readout):
        return readout.data + 2000 * (np.arange(len(readout.traj)) == 40)  # The echo's peak is 27,000.

    found = images(altered(study, with_spike, *[4] * spike), "fieldtrack")
    assert {image.repetition for image in found if "Corrupt" in image.meta} == ({4} if spike else set())


@pytest.mark.parametrize(
    ("fault", "repetition", "flag"),
    [
        (spiked, 3, "samples"),
        (spiked, 0, "samples"),
        (with_nan, 3, "samples"),
        (lambda readout: readout.data * np.nan, 3, "samples"),
        (lambda readout: readout.data * np.nan, 0, "samples"),
        (moved, 3, "movement"),
    ],
)
@pytest.mark.parametrize(("scan", "chain"), [(spiral_scan, "fieldtrack"), (smart_scan, "smart")])
def test_a_corrupt_frame_is_flagged_and_harms_no_later_one(scan, chain, fault, repetition, flag):
    simulation = scan(repetitions=5)
    found = results(altered(simulation.study, fault, repetition), chain)
    pictures = [result for result in found if isinstance(result, Image)]
    assert {(i.repetition, i.meta["Corrupt"]) for i in pictures if "Corrupt" in i.meta} == {
        (repetition, flag)
    }
    assert any(isinstance(n, Notice) and f"repetition {repetition} " in n.text for n in found)
    assert all(np.isfinite(image.data).all() for image in pictures)
    truth = simulation.truth()
    error_hz = (series_of(pictures, "fieldmap", truth) - truth["fieldmap_hz"])[-1, truth["mask"]]
    assert np.sqrt(np.mean(error_hz**2)) < 0.6


def test_the_peaks_of_a_striped_object_are_no_spikes_but_a_spike_of_their_size_is():
    y, x = np.indices((60, 60)) - 30
    striped = (np.hypot(x, y) < 25) * (y % 6 < 2)
    data = np.fft.fftshift(np.fft.fft2(striped)).reshape(1, -1)
    traj = np.column_stack([x.ravel(), y.ravel()]) / 60
    assert not evident_faults(data, traj, (60, 60)).any()
    data[0, 500] += np.abs(data[0, 10 * 60 + 30])
    assert np.flatnonzero(evident_faults(data, traj, (60, 60))).tolist() == [500]


def test_a_lasting_movement_becomes_the_new_reference():
    scan = spiral_scan(STILL, repetitions=6)
    found, truth = images(altered(scan.study, moved, 3, 4, 5), "fieldtrack"), scan.truth()
    assert {image.repetition for image in found if "Corrupt" in image.meta} == {3}
    back_hz = np.roll(series_of(found, "fieldmap", truth)[-1], (-1, -2), (1, 2))
    assert np.sqrt(np.mean((back_hz - truth["fieldmap_hz"][-1])[truth["mask"]] ** 2)) < 0.6


def test_remaining_fat_is_taken_out_of_a_spiral_before_and_after_a_jerk():
    scan = spiral_scan({"living.jerk_repetition": 3, "matrix": 64}, repetitions=5)
    without, found = (
        measure(images(scan.study, "fieldtrack", {"track.fat_ppm": ppm}), scan.truth()) for ppm in (0, -3.4)
    )
    assert without["field_rmse_hz"] > 2
    assert found["field_rmse_hz"] < 0.6 and found["field_jitter_hz"] < 0.15
    assert found["worst_nrmse"] < 0.8 * without["worst_nrmse"]


def test_fat_that_is_out_of_phase_in_the_prescan_is_taken_out_too():
    scan = simulate("ge3t-spiral-in", {"living.effects": "fat,settling"})
    assert errors(scan, "iterative")["nrmse"] < 0.04


def test_leakage_around_a_small_smart_slice_does_not_hide_its_fat():
    changes = {
        "living.effects": "fat,settling",
        "geometry.centre_mm": [0, 0, -15],
        "geometry.slice_spacing_mm": 33,
    }
    scan = simulate("ge3t-smart", changes, slices=3, repetitions=4)
    assert errors(scan, "smart")["nrmse"] < 0.064  # A rim that takes in the leakage leaves 0.066.


def test_a_jerk_in_smart_is_no_spike_and_leaves_the_images_as_good():
    poses = [[0] * 6] * 5 + [[-3, 0, 3, 0, 3, 3]]
    scan = simulate("ge3t-smart", {"living.poses": poses}, slices=3, repetitions=7)
    found = images(scan.study, "smart")
    assert {(i.repetition, i.meta["Corrupt"]) for i in found if "Corrupt" in i.meta} == {(5, "movement")}
    assert measure(found, scan.truth())["worst_nrmse"] < 0.074


@pytest.mark.parametrize("coils", [1, 2])
def test_water_and_fat_come_apart(coils):
    scan = simulate("ge3t-water-fat", {"slices": 1}, repetitions=2, coils=coils)
    truth, found = scan.truth(), images(scan.study, "auto")
    got = np.stack([series_of(found, quantity, truth) for quantity in ("water", "fat")])
    want = np.stack(np.broadcast_arrays(truth["water"], truth["fat"]))
    got *= np.vdot(got, want) / np.vdot(got, got)
    error = np.linalg.norm((got - want)[:, :, truth["mask"]]) / np.linalg.norm(want[:, :, truth["mask"]])
    print(error)
    assert error < 0.12
