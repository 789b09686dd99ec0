"""EPI of a living subject: moves along the phase direction, the shots' phases, and fat."""

from dataclasses import replace

import numpy as np
import pytest

from client._judging.measures import measure, series_of
from client._scanner import simulate
from gadgets import Chain, Image, Notice, Readout, run_chain

SMALL = {"matrix": 48, "geometry.slice_spacing_mm": 36}


def scan(changes, repetitions=3, **options):
    simulation = simulate("ge3t-multiband", SMALL | changes, slices=3, repetitions=repetitions, **options)
    return simulation.study.header, list(simulation.study.messages()), simulation.truth()


def run(header, messages, settings=None):
    results = list(run_chain(Chain.named("auto", header).with_settings(settings or {}), header, messages))
    said = " ".join(f"{one.level}: {one.text}" for one in results if isinstance(one, Notice))
    return [one for one in results if isinstance(one, Image)], said


def drift_error_hz(images, truth):
    error_hz = (series_of(images, "fieldmap", truth) - truth["fieldmap_hz"])[:, truth["mask"]].mean(1)
    return np.abs(error_hz - error_hz[0]).max()


@pytest.mark.parametrize("shot_phase", [False, True])
def test_a_move_along_the_phase_direction_is_not_taken_for_a_field(shot_phase):
    poses = [[0, y_mm, 0, 0, 0, 0] for y_mm in (0, 1.5, 3, -3)]
    header, messages, truth = scan({"living.effects": "motion", "living.poses": poses}, 4, coils=16)
    images, _ = run(header, messages, {"epi_lines.shot_phase": shot_phase})
    assert drift_error_hz(images, truth) < 1.5  # A millimetre is 10 Hz.


# Without time stamps the navigators are unused, and the phase reads as field.
@pytest.mark.parametrize(("tick_ms", "low_hz", "high_hz"), [(1, 0, 0.4), (2.5, 0, 0.8), (None, 2, 10)])
def test_the_navigators_tell_a_shots_phase_from_the_fields_drift(tick_ms, low_hz, high_hz):
    changes = {"living.effects": "phase", "living.phase_jitter_rad": 0.4, "physiology.drift_hz_per_min": 90}
    header, messages, truth = scan(changes, 6, coils=16)

    def stamped(readout):
        head = np.array([readout.head])[0]
        head["acquisition_time_stamp"] = head["acquisition_time_stamp"] // tick_ms if tick_ms else 0
        return replace(readout, head=head)

    images, _ = run(header, [stamped(one) for one in messages if isinstance(one, Readout)])
    assert np.ptp(truth["fieldmap_hz"][:, truth["mask"]].mean(1)) > 6
    assert low_hz <= drift_error_hz(images, truth) < high_hz


def test_each_echo_of_its_own_excitation_has_its_own_phase():
    changes = {"living.effects": "phase", "living.phase_jitter_rad": 0.3, "te_ms": [30, 60]}
    images, _ = run(*scan(changes | {"physiology.breathing_hz": 0}, 4, coils=16)[:2])
    for echo in (0, 1):
        maps = [i for i in images if (i.quantity, i.slice, i.contrast) == ("fieldmap", 1, echo)]
        assert len(maps) == 4 and np.ptp([image.meta["MeanFrequency"] for image in maps]) < 0.3


def test_a_steady_receiver_is_left_alone():
    header, messages, _ = scan({"physiology.drift_hz_per_min": 200}, 4, coils=16)
    plain, found = (run(header, messages, {"epi_lines.shot_phase": on})[0] for on in (False, True))
    np.testing.assert_array_equal(plain[-1].data, found[-1].data)


def test_the_coils_separate_a_ring_of_fat_before_and_after_a_jerk():
    header, messages, truth = scan({"living.effects": "fat,motion", "living.jerk_repetition": 2})
    plain, _ = run(header, messages, {"multiband.fat_ppm": 0})
    images, said = run(header, messages)
    assert "separated by the coils" in said and "fat lies across" not in said
    assert sorted(image.slice for image in images) == [0] * 6 + [1] * 6 + [2] * 6
    assert measure(images, truth)["worst_nrmse"] < 0.06 < 0.09 < measure(plain, truth)["worst_nrmse"]


def test_fat_that_cannot_be_separated_is_warned_of():
    header, messages, _ = scan({"living.effects": "fat"}, 1)
    unmapped = replace(header, spaces=header.spaces[:1])
    readouts = [one for one in messages if isinstance(one, Readout) and not one.head["encoding_space_ref"]]
    assert "warning: fat lies across" in run(unmapped, readouts)[1]


@pytest.mark.parametrize("changes", [{"coil_array": "ring"}, {"multiband.factor": 1}])
def test_so_is_fat_under_large_coils_or_in_plain_epi(changes):
    header, messages, _ = scan(changes | {"living.effects": "fat", "matrix": 64}, 1, coils=8)
    assert "warning: fat lies across" in run(header, messages)[1]


@pytest.mark.parametrize(
    "changes",
    [{"phantom.field_peak_hz": -300}, {"snr_db": 15}, {"phantom.field_peak_hz": -300, "multiband.factor": 1}],
)
def test_distortion_and_noise_are_no_fat(changes):
    header, messages, truth = scan(changes, 1, coils=16)
    images, said = run(header, messages)
    assert "fat" not in said and measure(images, truth)["nrmse"] < 0.06
