"""GE, MR Solutions, MRD stream and array files: generated ones with known content, then real ones."""

import struct

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.io import savemat

from client._read_options import ReadOptions
from client._readers import open_study
from client._readers.ge.header import FIELDS, REVISION_9_BYTES
from client._writers import ismrmrd_raw
from gadgets import Chain, Image, InputError, run_chain
from gadgets._builtin.maps.given_map import GivenMap
from gadgets._mrd.codec.encode import encode
from gadgets._mrd.codec.events import HeaderXml
from gadgets._mrd.header_extras import unpack


def read(path, **options):
    return open_study(path, ReadOptions(**options))


def samples(study):
    return np.array([readout.data for readout in study.messages()])


def images(study):
    results = run_chain(Chain.named("auto", study.header), study.header, study.messages())
    return [item for item in results if isinstance(item, Image) and item.quantity == "magnitude"]


def noise(*shape):
    return np.random.default_rng(0).integers(0, 100, (*shape, 2)) @ [1, 1j]


def spiral(shots=6, count=200):
    time = np.linspace(0, 1, count)
    return 0.5 * time * np.exp(2j * np.pi * (2 * time + np.arange(shots)[:, None] / shots))


@pytest.mark.parametrize(("code", "word"), list(enumerate(["u1", "i1", "<i2", "<i2", "<i4", "<f4", "<f8"])))
def test_mr_solutions_types_order_and_short_files(tmp_path, code, word):
    data, path = noise(2, 2, 3, 4, 2, 8), tmp_path / "scan.mrd"
    head = struct.pack("<4i2xH132x2i352x", 8, 4, 2, 3, 0x10 | code, 2, 2)
    body, end = data.view(float).astype(word).tobytes(), bytes(120) + b":PPL a.ppl\r\n:FOV 40\r\n:END"
    path.write_bytes(head + body + end)
    assert np.array_equal(samples(read(path)).ravel(), data.transpose(0, 2, 1, 4, 3, 5).ravel())
    path.write_bytes(head + body[:-9] + end)
    assert "1 whole repetitions of 2" in read(path).notices[0].text
    k = next(read(path, radial="centre-out", dwell_us=1, ramp_us=4).messages()).traj[:, 0]
    assert np.allclose(k * 12, [0, 1 / 8, 1 / 2, 9 / 8, 2, 3, 4, 5])


@pytest.mark.parametrize("point_bytes", [2, 4])
def test_ge_puts_an_oblique_off_centre_point_in_its_place(tmp_path, point_bytes):
    n, read_dir, phase_dir = 16, np.array([0.6, 0, 0.8]), np.array([0, 1.0, 0])
    centre, normal = np.array([10.0, -20, 30]), np.cross(read_dir, phase_dir)
    head = bytearray(REVISION_9_BYTES)
    struct.pack_into("<f30x10s", head, 0, 9, b"GE_MED_NMR")
    values = {"passes": 1, "slices": 2, "echoes": 1, "frames": n, "samples": n, "point_bytes": point_bytes}
    for name, value in {**values, "last_coil": 1, "fov_mm": 160, "position": 1, "entry": 1}.items():
        struct.pack_into("<" + FIELDS[name][0], head, FIELDS[name][1], value)
    for number, place in enumerate([2, 1]):
        origin = centre + 5 * number * normal - 80 * (read_dir + phase_dir)
        corners = np.array([origin, origin + 160 * read_dir, origin + 160 * phase_dir]) * [-1, -1, 1]
        struct.pack_into("<2h9f", head, 10240 + 40 * number, 0, place, *corners.ravel())
    k, data = (np.arange(n) - n // 2) / n, np.zeros((2, 2, n + 1, n), complex)
    data[:, 0, 1:] = 1000 * np.exp(-2j * np.pi * (3 * k - 2 * k[:, None])) * (-1) ** np.arange(n)[:, None]
    (path := tmp_path / "P1.7").write_bytes(head + data.view(float).astype(f"<i{point_bytes}").tobytes())
    image = max(images(read(path)), key=lambda image: image.data.max())
    y, x = np.array(np.unravel_index(image.data.argmax(), (n, n))) - n // 2
    place = image.geometry
    found = place.position_mm + (x * np.array(place.read_dir) + y * np.array(place.phase_dir)) * 10
    assert np.allclose(found, centre + 5 * normal + 30 * read_dir - 20 * phase_dir, atol=1e-3)
    path.write_bytes(struct.pack("<f", 20.007) + head[4:])
    with pytest.raises(InputError, match=r"revision 20\.007.*ge_to_ismrmrd"):
        read(path)


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "mat73", "cfl"])
def test_arrays_find_their_axes_trajectory_and_units(tmp_path, kind):
    data, k = noise(3, 6, 200), spiral()
    path, columns = tmp_path / f"données.{kind[:3]}", np.stack([k.real, k.imag], -1)
    if kind == "npy":
        np.save(path, data)
        np.save(tmp_path / "k.npy", columns * 2 * np.pi)
    elif kind == "npz":
        np.savez(path, data=data, k=k, pickled=np.array([{}]))
    elif kind == "mat":
        savemat(path, {"scan": {"data": data.T, "k": columns.T * 160}})
    elif kind == "mat73":
        with h5py.File(path, "w", userblock_size=512) as file:
            file["data"], file["k"] = data.view([("real", float), ("imag", float)]), columns
        path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    else:
        traj = np.pad(columns * 32, [(0, 0), (0, 0), (0, 1)])
        for file, values, sizes in ((path, data, "1 200 6 3"), (tmp_path / "k.cfl", traj, "3 200 6")):
            values.astype("<c8").tofile(file)
            file.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes}\n")
    study = read(path, matrix="32", fov_mm="200")
    assert np.array_equal(samples(study), data.swapaxes(0, 1))
    assert np.allclose([readout.traj for readout in study.messages()], columns, atol=1e-6)


def test_a_long_shot_keeps_its_times_and_its_field_map_through_conversion(tmp_path, monkeypatch):
    field_hz = noise(16, 16).real
    np.savez(path := tmp_path / "a.npz", data=noise(140_000), k=spiral(1, 140_000), b0=2 * np.pi * field_hz)
    study = read(path, matrix="16", dwell_us=1, field_map="b0", field_map_units="rad/s", field_map_flip="y")
    ismrmrd_raw.write(study, saved := tmp_path / "a.h5", lambda _: None)
    with ismrmrd.Dataset(str(saved), mode="r") as file:
        assert (
            ismrmrd.xsd.CreateFromDocument(file.read_xml_header()).encoding[0].encodedSpace.matrixSize.x == 16
        )
    again, chain = (
        read(saved),
        Chain.from_toml('gadgets = ["assemble", "conventions", "given_map", "gridding"]', "a"),
    )
    assert np.allclose(unpack(again.header.parameters["fieldmap_hz"])[0], field_hz[:, ::-1].T)
    assert [int(readout.head["user_int"][0]) for readout in again.messages()] == [0, -65535, -131070]
    frames, attach = [], GivenMap.on_frame
    monkeypatch.setattr(GivenMap, "on_frame", lambda *given: frames.extend(out := [*attach(*given)]) or out)
    assert sum(isinstance(item, Image) for item in run_chain(chain, again.header, again.messages())) == 1
    assert np.allclose(frames[-1].times_s, np.arange(140_000) * 1e-6, atol=1e-7)
    assert np.allclose(frames[-1].maps.field_hz[0], field_hz[:, ::-1].T)


def test_a_cut_stream_gives_its_whole_repetitions_and_takes_no_options(tmp_path):
    np.save(tmp_path / "a.npy", data := noise(3, 4, 8))
    study = read(tmp_path / "a.npy", axes="repetition,ky,kx")
    content = b"".join(map(encode, [HeaderXml(study.header_xml), *study.messages()]))
    (path := tmp_path / "stream.mrd").write_bytes(content[:-5])
    assert np.array_equal(samples(read(path)).ravel(), data[:2].ravel())
    with pytest.raises(InputError, match="--dwell-us cannot be used"):
        read(path, dwell_us=4)


def test_real_single_shot_epi_matches_the_64_shot_scan(shared):
    paths = (shared / f"real/ge-pfile-epi/P_epi_{name}_std_axial_1ch.7" for name in ("ss", "s64"))
    repeats, (reference,) = (images(read(path)) for path in paths)
    assert len(repeats) == 10
    assert np.corrcoef(repeats[0].data.ravel(), reference.data.ravel())[0, 1] >= 0.97


@pytest.mark.parametrize(
    ("name", "options", "matrix", "readouts"),
    [
        ("ge-pfile-gre/P20480_GRE.7", {}, (128, 128, 1), 896),
        ("ge-pfile-epi/P_epi_s4_std_axial_8ch.7", {}, (64, 64, 1), 640),
        ("mrsolutions-scout/m1.mrd", {}, (210, 128, 1), 128),
        ("octopus-spiral-b0/rawdata_spiral.mat", {"fov_mm": "384"}, (192, 192, 1), 54),
        ("duke-radial3d/demo_radial_mri_data.mat", {"matrix": "128"}, (128, 128, 128), 4601),
    ],
)
def test_real_files_are_read(shared, name, options, matrix, readouts):
    study = read(shared / "real" / name, **options)
    assert (study.header.spaces[0].matrix, len(samples(study))) == (matrix, readouts)


def test_a_scan_archive_is_refused_by_name(shared):
    with pytest.raises(InputError, match=r"ScanArchive.*ge_to_ismrmrd"):
        read(shared / "real/ge-pfile-gre/ScanArchive_GRE.h5")


def test_the_real_spiral_phantom_fills_the_round_outline_of_its_field_map(shared):
    folder = shared / "real/octopus-spiral-b0"
    given = {
        "field_map": str(folder / "fieldmap_unwrapped.nii.gz"),
        "field_map_units": "rad/s",
        "field_map_flip": "y",
    }

    plain, mapped = (
        read(folder / "rawdata_spiral.mat", fov_mm="384", dwell_us=10, **more) for more in ({}, given)
    )
    outline = unpack(mapped.header.parameters["fieldmap_hz"]) != 0

    def agreement(study, chain="auto"):
        results = run_chain(Chain.named(chain, study.header), study.header, study.messages())
        image = next(i.data for i in results if isinstance(i, Image) and i.quantity == "magnitude")
        return np.corrcoef(image.ravel(), outline.ravel())[0, 1]

    assert agreement(mapped) > max(0.847, agreement(plain))  # The figure of the data's own reference.
    # The coils share a steep phase here, which must not slow the solver.
    assert agreement(plain, "iterative") == pytest.approx(agreement(plain), abs=0.1)


@pytest.mark.parametrize(
    ("axes", "counter"), [(None, "contrast"), ("kx,ky", "contrast"), ("kx,ky,repetition", "repetition")]
)
def test_several_variables_are_echoes_unless_their_axis_is_named(tmp_path, axes, counter):
    first = np.random.default_rng(0).normal(size=(8, 6, 2)) @ [1, 1j]
    np.savez(tmp_path / "two.npz", a=first, b=2 * first, c=first[:4])
    readouts = list(open_study(tmp_path / "two.npz", ReadOptions(variable="b, a", axes=axes)).messages())
    for number, wanted in enumerate((2 * first, first)):
        lines = [one.data[0] for one in readouts if one.head["idx"][counter] == number]
        np.testing.assert_allclose(np.transpose(lines), wanted, rtol=1e-6)
    with pytest.raises(InputError, match="one shape"):
        open_study(tmp_path / "two.npz", ReadOptions(variable="a,c"))
