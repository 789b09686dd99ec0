"""NIfTI, DICOM and PNG results: where a landmark lands, what is kept, and what is never replaced."""

import json
import shutil
import subprocess
import tracemalloc
from dataclasses import replace
from itertools import islice

import nibabel
import numpy as np
import pydicom
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation

from client._cli.options import Common, Pace
from client._cli.session import Session, save_study
from client._readers import open_study
from client._scanner import simulate
from client._writers import output_for, volumes_output
from client._writers.png import upright
from gadgets import Geometry, Image, InputError
from tests.support import images, smart_scan

RAS = np.array([-1, -1, 1])
AXES = Rotation.from_euler("xyz", [20, -15, 30], degrees=True).as_matrix().T


@pytest.fixture(scope="module")
def study():
    return smart_scan(repetitions=3).study


def write(path, study, pictures):
    writer = output_for(path).open(study)
    for picture in pictures:
        writer.add(picture)
    return writer.close()


def picture(along_mm=0.0, data=None, axes=AXES, fov_mm=(60, 40, 2), **fields):
    read, phase, normal = map(tuple, axes)
    geometry = Geometry(
        fov_mm=fov_mm, position_mm=(11, -7, 23), read_dir=read, phase_dir=phase, slice_dir=normal
    )
    data = np.ones((8, 15), "f4") if data is None else data
    return Image(data=data, geometry=geometry.shifted(along_mm), **fields)


def centroid(values, places_mm):
    weights = np.where(values > 0.5 * values.max(), values, 0)
    return weights @ places_mm / weights.sum()


def nifti_landmark(path):
    file = nibabel.load(path)
    np.testing.assert_allclose(file.get_qform(), file.get_sform(), atol=2e-3)
    data = file.get_fdata().reshape(*file.shape[:3], -1)[..., 0]
    voxels = np.indices(data.shape).reshape(3, -1).T
    return centroid(data.ravel(), nibabel.affines.apply_affine(file.affine, voxels) * RAS)


def dicom_landmark(folder):
    values, places = [], []
    for file in map(pydicom.dcmread, folder.glob("001_*")):
        rows, columns = np.indices(file.pixel_array.shape).reshape(2, -1, 1)
        across, down = np.reshape(file.ImageOrientationPatient, (2, 3))
        offset = columns * across * file.PixelSpacing[1] + rows * down * file.PixelSpacing[0]
        places.append(np.array(file.ImagePositionPatient) + offset)
        values.append(file.pixel_array.ravel() * float(file.RescaleSlope))
    return centroid(np.concatenate(values), np.concatenate(places))


def converted(folder):
    if not shutil.which("dcm2niix"):
        pytest.skip("dcm2niix is not installed")
    subprocess.run(["dcm2niix", "-f", "theirs%s", "-o", folder.parent, folder], check=True, timeout=60)
    return folder.parent / "theirs1.nii"


def assert_same_volume(theirs, ours):
    theirs, ours = (nibabel.as_closest_canonical(nibabel.load(path)) for path in (theirs, ours))
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=2e-3)
    np.testing.assert_allclose(theirs.header.get_zooms(), ours.header.get_zooms(), rtol=1e-4)
    np.testing.assert_allclose(theirs.get_fdata(), ours.get_fdata(), atol=1e-4 * ours.get_fdata().max())


def test_a_scanned_landmark_lands_where_it_was_put(tmp_path):
    y, x = np.mgrid[:64, :64] - 31.5
    phantom = np.zeros((3, 64, 64))
    phantom[2] = np.exp(-((x - 14) ** 2 + (y + 8) ** 2) / 30)
    np.save(tmp_path / "spot.npy", phantom)
    changes = {
        "matrix": 32, "fov_mm": 192, "phantom.magnitude_file": str(tmp_path / "spot.npy"),
        "geometry.centre_mm": "11,-7,23", "geometry.rotation_deg": "20,-15,30",
        "geometry.slice_spacing_mm": 7, "first_repetition_late_ms": 0, "phantom.field_peak_hz": 0,
    }  # fmt: skip
    save_study(simulate("ge3t-spiral", changes, slices=3, repetitions=2).study, tmp_path / "raw.h5")
    study = open_study(tmp_path / "raw.h5")
    pictures = images(study, "gridding")
    for name in ("ours.nii.gz", "dicom", "ours.png"):
        write(tmp_path / name, study, pictures)
    # The array fills the field of view, whose middle is half a pixel before pixel N // 2.
    expected = np.array([11, -7, 23]) + np.array([14 * 3 - 3, -8 * 3 - 3, 7]) @ AXES
    np.testing.assert_allclose(nifti_landmark(tmp_path / "ours.nii.gz"), expected, atol=1)  # Pixels are 6 mm.
    np.testing.assert_allclose(dicom_landmark(tmp_path / "dicom"), expected, atol=1)
    # In the montage it is left of the midline and to the front: up and right in the third of 2 × 2 tiles.
    grey = imread(tmp_path / "ours.png")[..., 0]
    rows, columns = (np.flatnonzero((grey < 0.5).mean(axis) > 0.3) for axis in (1, 0))
    tile = grey[(rows[0] + rows[-1]) // 2 : rows[-1], columns[0] : (columns[0] + columns[-1]) // 2]
    places = np.indices(tile.shape).reshape(2, -1).T / tile.shape * 32 - 0.5
    inner = (np.abs(places - 16) < 12).all(axis=1)  # Clear of the label.
    np.testing.assert_allclose(centroid(tile.ravel() * inner, places), [16 - 4.5, 16 + 6.5], atol=0.5)
    assert_same_volume(converted(tmp_path / "dicom"), tmp_path / "ours.nii.gz")


@pytest.mark.parametrize("handed", [1, -1])
@pytest.mark.parametrize("solid", [False, True])
def test_interleaved_slices_and_3d_images_keep_their_place(tmp_path, study, handed, solid):
    axes, data = AXES * [[1], [handed], [1]], np.zeros((4, 8, 15), "f4")
    data[3, 1, 12] = 5e-9
    pictures = [picture(3 * (z - 2), data[z], axes, slice=n) for n, z in enumerate([2, 0, 3, 1])]
    for name in ("ours.nii", "dicom"):
        write(tmp_path / name, study, [picture(0, data, axes, (60, 40, 12))] if solid else pictures)
    expected = np.array([11, -7, 23]) + np.array([5 * 4, -3 * 5, 3]) @ axes
    np.testing.assert_allclose(nifti_landmark(tmp_path / "ours.nii"), expected, atol=1e-3)
    np.testing.assert_allclose(dicom_landmark(tmp_path / "dicom"), expected, atol=1e-3)
    assert_same_volume(converted(tmp_path / "dicom"), tmp_path / "ours.nii")


def test_smart_slices_make_one_volume(tmp_path):
    study = smart_scan({"slices": 6, "geometry.slice_spacing_mm": 16.5}, repetitions=2).study
    write(tmp_path / "a.nii", study, images(study, "smart-cp"))
    file = nibabel.load(tmp_path / "a.nii")
    assert file.shape == (32, 32, 6, 2) and file.header.get_zooms()[2:] == (16.5, 1.5)


def test_the_montage_is_upright_however_the_slice_was_encoded():
    data = np.zeros((1, 3, 5))
    data[0, 0, 4] = 1  # With x towards the head and y to the back: at the top, in front.
    affine = np.array([[0, 0, 1, 0], [0, 2, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1.0]])
    turned, aspect, edges = upright(data, affine)
    assert (turned[0, 0, 0], turned.shape, aspect, edges) == (1, (1, 5, 3), 0.5, "APSI")


def test_uneven_and_crossed_slices_get_their_own_files(tmp_path, study):
    pictures = [picture(at, slice=n) for n, at in enumerate([0, 3, 6, 20])]
    write(tmp_path / "a.nii", study, [*pictures, picture(axes=AXES[[1, 2, 0]], slice=4)])
    slices = {path.name: json.loads(path.read_text())["Slices"] for path in tmp_path.glob("*.json")}
    assert slices == {"a.json": [0, 1, 2], "a_magnitude_stack-2.json": [3], "a_magnitude_stack-3.json": [4]}


def test_a_late_first_echo_stays_in_its_series(tmp_path):
    study = simulate("ge3t-spiral", slices=1, repetitions=3).study
    series = [
        picture(repetition=n, contrast=int(n == 0), time_stamp=2000 * n, meta={"EchoTime": 30 + 2 * (n == 0)})
        for n in range(3)
    ]
    assert "later echo, at 32 ms" in write(tmp_path / "a.nii", study, series)[0].text
    write(tmp_path / "d", study, series)
    writer = volumes_output(tmp_path / "v.nii").open(study)
    for image in series:
        writer.add(image)
    writer.close()
    assert {path.stem for path in tmp_path.glob("*.nii")} == {"a", "v_000001", "v_000002", "v_000003"}
    facts = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}
    assert [facts[name]["EchoTime"] for name in ("a", "v_000001", "v_000002")] == [0.03, 0.032, 0.03]
    assert (facts["a"]["FirstVolumeEchoTime"], facts["a"]["Repetitions"]) == (0.032, [0, 1, 2])
    files = map(pydicom.dcmread, sorted(tmp_path.glob("d/001_magnitude_0*")))
    assert [file.EchoTime for file in files] == [32, 30, 30]
    write(tmp_path / "two.nii", study, [picture(contrast=n) for n in range(2)])  # Whatever the header says.
    assert (tmp_path / "two_magnitude_echo-2.nii").exists()


def test_the_volume_time_is_preferred_to_tr(tmp_path, study):
    study = replace(study)
    study.header.parameters["volume_time_ms"] = 6400.0
    write(tmp_path / "a.nii", study, [picture(repetition=n) for n in range(2)])
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms()[3] == pytest.approx(6.4)
    assert json.loads((tmp_path / "a.json").read_text())["RepetitionTime"] == 6.4


@pytest.mark.filterwarnings("error")
def test_maps_keep_their_sign_and_a_servers_text_stays_text(tmp_path, study):
    field_hz = np.linspace(-120, 80, 120, dtype="f4").reshape(8, 15)
    pictures = [picture(contrast=n) for n in range(2)]
    pictures += [picture(0, field_hz * n, quantity="fieldmap", units="Hz", repetition=n) for n in (1, 2)]
    pictures += [picture(quantity="../Größe\\ $_$ 頭\n" * 9, units="$^$")]
    for name in ("a.nii", "d", "a.png"):
        write(tmp_path / name, study, pictures)
    names = {"a.nii", "a_magnitude_echo-2.nii", "a_series-2.nii", "a_fieldmap.nii"}
    assert {path.name for path in tmp_path.glob("*.nii")} == names
    first, second = map(pydicom.dcmread, sorted(tmp_path.glob("d/*fieldmap*")))
    assert (first.RescaleSlope, first.SeriesInstanceUID) == (second.RescaleSlope, second.SeriesInstanceUID)
    np.testing.assert_allclose(first.pixel_array * float(first.RescaleSlope), field_hz, atol=0.005)
    odd = pydicom.dcmread(tmp_path / "d/003_series-2_000001.dcm")
    assert odd.SeriesDescription.startswith("../Größe  $_$ 頭") and not odd.PatientName
    assert np.ptp(imread(tmp_path / "a.png")[..., :3], axis=2).max() > 0.3  # Maps are in colour.


@pytest.mark.parametrize(
    ("output", "older"),
    [("a.nii", "a.json"), ("a.nii.gz", "a_fieldmap_echo-2.nii.gz"), ("d", "d/002_phase_000007.dcm")],
)
def test_a_clash_is_found_before_the_scan(tmp_path, output, older):
    (tmp_path / older).parent.mkdir(exist_ok=True)
    (tmp_path / older).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        Session(Common(output=tmp_path / output))
    with pytest.raises(InputError, match="also an input"):
        Session(Common(output=tmp_path / output, overwrite=True), inputs=[tmp_path / older])
    with pytest.raises(InputError, match="two outputs"):
        Session(Common(output=tmp_path / output, report=tmp_path / older, overwrite=True))
    Session(Common(output=tmp_path / output, overwrite=True))
    assert (tmp_path / older).read_text() == "mine"


def test_an_interrupted_scan_keeps_its_images(tmp_path, study, server_url):
    count = iter(range(99))

    def interrupt(image):
        if image.quantity == "magnitude" and next(count) == 4:
            raise KeyboardInterrupt

    options = Common(output=tmp_path / "a.nii", server=server_url, chain="smart-cp")
    with pytest.raises(KeyboardInterrupt), Session(options) as session:
        session.stream(study, Pace.FAST, interrupt)
    assert nibabel.load(tmp_path / "a.nii").get_fdata().any(axis=(0, 1)).sum() == 4
    assert json.loads((tmp_path / "a.json").read_text())["IncompleteVolumes"] == [1]


@pytest.mark.parametrize("name", ["a.nii.gz", "d"])
def test_pixels_do_not_pile_up_in_memory(tmp_path, study, name):
    output_for(tmp_path / name)
    scan = (picture(0, np.ones((256, 256), "f4"), repetition=n) for n in range(999))
    tracemalloc.start()
    write(tmp_path / name, study, islice(scan, 60))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 60 * 256 * 256 * 4 / 3
