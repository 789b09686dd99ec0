"""Prescan maps, conjugate phase, and iSMART on the virtual scanner."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets import Chain, Frame, GadgetError, Readout, prepare_frames, run_chain
from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin.maps.compress import Compress
from gadgets._engine.stage import Stage
from gadgets.numerics import least_squares
from tests.support import errors, images, smart_scan


def frames_of(study, chain):
    stage = Stage(chain, "readout", study.header, {})
    return [message for message in stage.process(study.messages()) if isinstance(message, Frame)]


def test_ismart_beats_both_simpler_methods():
    scan = smart_scan()
    joint, single, cp = (errors(scan, chain)["nrmse"] for chain in ("smart", "smart-single", "smart-cp"))
    assert joint < 0.08
    assert joint < 0.7 * min(single, cp)


def test_the_preconditioner_saves_iterations_and_keeps_the_minimum():
    study = smart_scan({"matrix": 64}).study
    chain = Chain.from_toml('gadgets = ["assemble", "slice_profile", "prescan"]')
    (frame,) = Stage(chain, "lane", study.header, {}).process(frames_of(study, chain))
    shot, maps = frame_shot(frame, study.header.smart), replace(frame.maps, image=None)
    minimum, plain = (
        least_squares(shot.encoding(maps), shot.data, beta=0.1, iterations=count, support=shot.support)
        for count in (80, 10)
    )
    assert np.linalg.norm(shot.solve(maps, 0.1, 50) - minimum) < 1e-3 * np.linalg.norm(minimum)
    assert np.linalg.norm(shot.solve(maps, 0.1, 7) - minimum) < np.linalg.norm(plain - minimum)


@pytest.mark.parametrize(("slices", "coils"), [(2, 1), (4, 4)])
def test_any_number_of_slices_and_coils(slices, coils):
    scan = smart_scan({"slices": 2 * slices, "smart.slices": slices, "smart.gap_mm": 24}, coils=coils)
    assert errors(scan, "smart")["nrmse"] < 0.09


def test_each_slice_comes_back_at_its_own_place():
    found = images(smart_scan({"slices": 6}).study, "smart", quantity="magnitude")
    heights_mm = [image.geometry.position_mm[2] for image in sorted(found, key=lambda image: image.slice)]
    assert np.diff(heights_mm) == pytest.approx([3, 30, 3, 30, 3])


@pytest.mark.parametrize("coils", [1, 4])
def test_the_prescan_recovers_field_and_decay(coils):
    scan = smart_scan({"matrix": 48, "phantom.field_offset_hz": -40}, coils=coils)
    chain = Chain.from_toml('gadgets = ["assemble", "slice_profile", "prescan"]')
    (frame,) = Stage(chain, "lane", scan.study.header, {}).process(frames_of(scan.study, chain))
    truth = scan.truth()
    mask = truth["mask"]
    assert np.sqrt(np.mean((frame.maps.field_hz - truth["fieldmap_hz"][0])[mask] ** 2)) < 1
    assert frame.maps.r2star_per_s[mask].mean() == pytest.approx(truth["r2star_per_s"][0][mask].mean(), abs=4)


@pytest.mark.parametrize("chain", ["cp", "iterative"])
def test_field_correction_mends_what_gridding_cannot(chain):
    scan = smart_scan({"slices": 1, "smart.slices": 1, "phantom.field_offset_hz": 30})
    assert errors(scan, chain)["nrmse"] < errors(scan, "gridding")["nrmse"] / 3


def test_a_lane_resumes_from_its_checkpoint_with_equal_images():
    study = smart_scan(repetitions=3).study
    chain = Chain.named("smart")
    frames = frames_of(study, chain)
    steady, checkpoint = Stage(chain, "lane", study.header, {}), None
    for frame in frames:
        resumed = Stage(chain, "lane", study.header, {})
        if checkpoint:
            resumed.restore(checkpoint)
        for got, want in zip(resumed.process([frame]), steady.process([frame]), strict=True):
            assert np.array_equal(getattr(got, "data", 0), getattr(want, "data", 0))
        checkpoint = resumed.checkpoint()


def test_a_missing_prescan_is_named():
    study = smart_scan().study
    imaging = (m for m in study.messages() if isinstance(m, Readout) and not m.head["encoding_space_ref"])
    with pytest.raises(GadgetError, match=r"'prescan'.*two echoes of slice 0"):
        list(run_chain("smart", study.header, imaging))


def test_silence_gives_black_images():
    study = smart_scan(coils=2).study
    silent = [replace(m, data=0 * m.data) for m in study.messages() if isinstance(m, Readout)]
    found = images(replace(study, messages=lambda: iter(silent)), "smart", quantity="magnitude")
    assert len(found) == 3
    assert not any(image.data.any() for image in found)


def test_a_parameter_of_the_solver_takes_effect_after_tracking():
    scan = smart_scan()
    assert errors(scan, "smart", {"smart.fwhm_pixels": 3})["nrmse"] > 1.5 * errors(scan, "smart")["nrmse"]


@pytest.mark.parametrize(("settings", "share"), [({}, None), ({"deadline.wait_ms": 200}, 0.4)])
def test_a_late_frame_gets_fewer_iterations_only_on_request_and_says_so(settings, share):
    study, chain = smart_scan(repetitions=2).study, Chain.named("smart").with_settings(settings)
    *earlier, last = frames_of(study, chain)
    punctual, late = (
        Stage(chain, "lane", study.header, {}).process([*earlier, replace(last, waited_s=waited_s)])[-1]
        for waited_s in (0.1, 0.5)
    )
    assert "IterationShare" not in punctual.meta
    assert late.meta.get("IterationShare") == share
    assert np.array_equal(late.data, punctual.data) == (share is None)


def test_compressed_coils_give_nearly_the_same_image():
    scan = smart_scan(coils=8)
    full, few = (
        np.array([i.data for i in images(scan.study, "smart", s, "magnitude")])
        for s in ({"compress.energy": 1}, {})
    )
    assert 0 < np.linalg.norm(few - full) < 0.03 * np.linalg.norm(full)


def test_lanes_that_keep_different_numbers_of_coils_say_the_same():
    study = smart_scan(coils=8).study
    frame = next(prepare_frames("smart", study.header, study.messages(), before="compress"))
    alike = replace(frame.maps, sensitivities=np.ones_like(frame.maps.sensitivities))
    lanes = [Compress(study.header, Compress.Params(energy=0.98), {}) for _ in range(2)]
    for lane in lanes:
        lane.start()
    said, varied = lanes[0].on_frame(frame)
    again, single = lanes[1].on_frame(replace(frame, maps=alike))
    assert len(single.data) == 1 < len(varied.data)
    assert said == again and said.level == "info"
