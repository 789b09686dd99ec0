"""Planted motion is recovered, undone, and kept from passing for activation."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gadgets import Chain, GadgetError, Image, Notice
from gadgets._engine.chain import chain_names
from gadgets.numerics import realign
from gadgets.numerics._motion.pose import in_voxels
from tests.gadgets.builtin.analysis.moving import poses_of, records, run, scan, stack, volume

REST = [0] * 6
POSES = np.array([REST, [0.2, -0.1, 0.3, 0.1, 0.2, -0.3], [3, -2, 1.5, -3, 2, 1], [-1, 1, -3, 1, -2, 3]])
JERK = [0.6, 0.6, 0.5, 1, 0, 0]
PATCH = np.pad(np.ones((6, 6), bool), ((18, 24), (12, 22)))
INTERLEAVED = [*range(0, 12, 2), *range(1, 12, 2)]


def said(results):
    return " ".join(result.text for result in results if isinstance(result, Notice))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"turn_deg": (25, -15, 40), "order": INTERLEAVED},
        {"turn_deg": (0, 90, 90), "order": range(11, -1, -1), "shape": (45, 39)},
        {"spacing_mm": 6.0, "flip": -1},
    ],
    ids=["axial", "oblique and interleaved", "sagittal and descending", "gaps and left-handed"],
)
def test_motion_is_recovered_and_undone(options):
    results = run(scan(POSES, **options))
    np.testing.assert_allclose(poses_of(results), POSES, atol=0.1)
    assert all(one["reliable"] and not one["in_plane"] for one in records(results))
    inner = np.isin(list(options.get("order", range(12))), range(2, 10))
    still = stack(results, "magnitude", 0)
    for n in (2, 3):
        before, after = (stack(results, kind, n) - still for kind in ("magnitude", "realigned"))
        assert np.linalg.norm(after[inner]) < 0.08 * np.linalg.norm(before[inner])
    steps = np.abs(np.diff(POSES, axis=0)) @ np.repeat([1, np.radians(50)], 3)
    np.testing.assert_allclose([one["displacement_mm"] for one in records(results)], [0, *steps], atol=0.3)
    assert said(results).count("the head moved") == 1


def test_a_3d_image_turns_about_its_position():
    def as_one(images):  # Plane 6 of 13 is the middle.
        geometry = replace(images[6].geometry, fov_mm=(160, 170, 52))
        return replace(images[0], data=np.stack([image.data for image in images]), geometry=geometry)

    images = [as_one(volume(pose, 13, (10, 0, 20), repetition=n)) for n, pose in enumerate(POSES)]
    results = run(images, slices=1)
    np.testing.assert_allclose(poses_of(results), POSES, atol=0.1)
    assert stack(results, "realigned", 3).shape == (1, 13, 48, 40)


@pytest.mark.parametrize("slices", [1, 3])
def test_few_slices_give_the_motion_in_their_plane(slices):
    poses = np.array([REST, [0, 3, -2, 3, 0, 0]])
    results = run(scan(poses, slices=slices, turn_deg=(0, 90, 0), spacing_mm=20), slices)
    np.testing.assert_allclose(poses_of(results), poses, atol=0.05)
    assert records(results)[1]["in_plane"] and "only in the plane" in said(results)


def test_shading_that_stays_and_contrast_that_changes_are_no_motion():
    y, x = np.indices((48, 40))
    shading = 1 + 3 * (np.square(x - 20) + np.square(y - 18)) / 500
    images = [replace(i, data=shading * (0.7 * i.data**0.7 if i.repetition else i.data)) for i in scan(POSES)]
    error = np.abs(poses_of(run(images)) - POSES)
    assert error[:, :3].max() < 0.1 and error[:, 3:].max() < 0.15


def test_echoes_and_maps_share_one_pose():
    images = []
    for image in scan(POSES[[0, 2]]):
        rate = np.where(image.data > 0.5, np.float32(20), 0)
        images += [
            replace(image, data=rate, quantity="r2star"),
            image,
            replace(image, data=image.data / 2, contrast=1),
        ]
    results = run(images)
    np.testing.assert_allclose(poses_of(results), POSES[[0, 2]], atol=0.1)
    np.testing.assert_allclose(
        2 * stack(results, "realigned", 1, 1), stack(results, "realigned", 1), atol=1e-5
    )
    before, after = (stack(results, "realigned_r2star", n)[2:-2] for n in (0, 1))
    np.testing.assert_allclose(after[after != 0], 20, rtol=1e-4)
    assert np.mean((before > 0) != (after > 0)) < 0.015


def test_the_reference_is_the_first_whole_volume_or_the_named_one():
    poses = POSES[[2, 0, 3, 1]]
    lacking = [image for image in scan(poses) if (image.repetition, image.slice) not in ((0, 4), (2, 7))]
    for results in (run(lacking), run(scan(poses), motion__reference=1)):
        assert [one["repetition"] for one in records(results)] == [0, 1, 2, 3]
        np.testing.assert_allclose(poses_of(results), poses, atol=0.15)
    spoilt = [r for r in run(lacking) if isinstance(r, Image) and r.repetition == 2 and "Corrupt" in r.meta]
    assert [(image.quantity, image.slice) for image in spoilt] == [("realigned", 6), ("realigned", 8)]
    assert "repetition 0 took its place" in said(run(scan(POSES), motion__reference=9))


@pytest.mark.parametrize("announced", [1, 9, 12, 20])
def test_the_slices_that_come_outweigh_the_header(announced):
    results = run(scan(POSES), announced)
    np.testing.assert_allclose(poses_of(results), POSES, atol=0.1)
    assert all(len(stack(results, "realigned", n)) == 12 for n in range(4))


def test_a_first_repetition_may_come_late_and_at_another_echo():
    images = scan(POSES)
    mixed = [one for n in range(12) for one in (replace(images[n], contrast=1), images[12 + n])]
    np.testing.assert_allclose(poses_of(run(mixed + images[24:])), POSES, atol=0.1)


def test_what_cannot_be_followed_is_said():
    random = np.random.default_rng(0)
    spoil = {
        1: lambda data: random.random(data.shape),
        2: lambda data: data * np.nan,
        3: lambda data: 0 * data,
    }
    images = scan([*POSES, POSES[3]])
    results = run([replace(i, data=spoil.get(i.repetition, np.copy)(i.data)) for i in images])
    assert [one["reliable"] for one in records(results)] == [True, False, False, False, True]
    np.testing.assert_allclose(poses_of(results)[-1], POSES[3], atol=0.1)
    assert "uncertain" in said(results)
    with pytest.raises(GadgetError, match="not parallel"):
        run([*volume(REST)[:6], *volume(REST, turn_deg=(90, 0, 0))[6:]])


def test_three_passes_agree_with_one_spline():
    data = np.array([image.data for image in volume(REST, 24)])
    affine = np.array([[0, 0, 4, -80], [0, 3.5, 0, -84], [4, 0, 0, -46], [0, 0, 0, 1]])
    pose = np.array([2, -3, 1, 9, -6, 12])
    exact = ndimage.affine_transform(data, in_voxels(pose, affine), order=3, mode="nearest")
    np.testing.assert_allclose(realign(data, pose, affine)[6:-6], exact[6:-6], atol=0.01)


def blocks(pose, change=0.0, lag=0):
    """In each block of the task the head has this pose, and a patch is brighter by `change`."""
    volumes, random = (volume(REST, 8), volume(pose, 8)), np.random.default_rng(1)
    images = []
    for n in range(32):
        on = max(n - lag, 0) // 8 % 2
        for image in volumes[on]:
            data = image.data * (1 + on * change * PATCH) + 0.01 * random.normal(size=PATCH.shape)
            images.append(replace(image, repetition=n, data=np.abs(data).astype(np.float32)))
    return images


def fitted(images, **settings):
    """The results without and with `motion`."""
    settings |= {"activation__block_s": 16, "activation__noise_lags": 0}
    return (run(images, 8, motion__enabled=enabled, **settings) for enabled in (False, True))


def active(results):
    maps = {r.slice: r for r in results if isinstance(r, Image) and r.quantity == "activation"}
    return np.array([image.data > image.meta["Threshold"] for image in maps.values()])


def test_a_jerk_that_follows_the_task_is_no_activation():
    plain, corrected = fitted(blocks(JERK, lag=2), region__box="6,10,20,28,3,4")
    print(active(plain).sum(), active(corrected).sum(), (stack(plain, "activation", 31) != 0).sum())
    assert active(plain).sum() > 100
    assert active(corrected).sum() < 15  # Chance gives 7.
    means = [np.array([one["mean"] for one in records(found, "region")]) for found in (plain, corrected)]
    assert "cannot be told" not in said(corrected)
    assert len(means[1]) == 32 and means[1].std() < 0.2 * means[0].std()
    assert [one["on"] for one in records(plain, "task")] == [bool(n // 8 % 2) for n in range(32)]


def test_a_jerk_that_is_the_design_itself_gets_a_warning():
    plain, corrected = fitted(blocks(JERK), activation__response="none")
    print(active(plain).sum(), active(corrected).sum())
    assert active(plain).sum() > 1000
    assert len(active(corrected)) == 8 and active(corrected).sum() < 15
    assert "cannot be told from motion" in said(corrected)


def test_one_move_at_the_first_onset_is_no_reason_to_warn():
    moved = [image for image in blocks(JERK) if image.repetition == 8]
    later = [replace(image, repetition=n) for n in range(16, 32) for image in moved]
    _, corrected = fitted(blocks(JERK)[: 16 * 8] + later, activation__response="none")
    assert "cannot be told" not in said(corrected)


def test_true_activation_survives_the_regressors():
    plain, corrected = fitted(blocks(REST, 0.05), activation__response="none", tsnr__enabled=True)
    assert active(corrected)[:, PATCH].sum() > 0.95 * active(plain)[:, PATCH].sum() > 250
    assert {r.meta["Source"] for r in corrected if getattr(r, "quantity", "") == "tsnr"} == {"realigned"}


def test_every_chain_has_it_before_its_analyses():
    for name in chain_names():
        steps = [step.name for step in Chain.named(name).with_settings({"motion.enabled": True}).steps]
        assert not {"region", "activation", "tsnr"} & set(steps[: steps.index("motion")])


def test_the_command_checks_the_motion_and_writes_its_table(tmp_path, server_url):
    poses = [REST, [2, -1, 0, 0, 0, 2], [-1, 3, 0, 0, 0, -3]]
    np.savetxt(tmp_path / "poses.txt", poses)
    command = [
        sys.executable, "-m", "client", "scan", "ge3t-spiral", "--slices=1", "--repetitions=3", "--pace=fast",
        "--preset-set=living.effects=motion", f"--preset-set=living.poses_file={tmp_path / 'poses.txt'}",
        "--set=motion.enabled=true",
        f"--server={server_url}", "-o", tmp_path / "a.nii.gz", "--report", tmp_path / "report.json",
    ]  # fmt: skip
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "report.json").read_text())["records"]
    assert [one["values"]["repetition"] for one in found if one["name"] == "motion"] == [0, 1, 2]
    rows = list(csv.DictReader((tmp_path / "a_motion.tsv").read_text().splitlines(), delimiter="\t"))
    assert rows[0]["framewise_displacement"] == "n/a"
    table = np.array(
        [[row[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"] for row in rows], float
    )
    np.testing.assert_allclose(table * np.repeat([1, 180 / np.pi], 3), poses, atol=0.15)
