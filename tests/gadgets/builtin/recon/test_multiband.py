from dataclasses import dataclass, replace

import numpy as np
import pytest

from client import open_study
from client._judging.measures import measure
from client._scanner import simulate
from gadgets import (
    Chain,
    Flag,
    Frame,
    GadgetError,
    Header,
    Image,
    Limit,
    Multiband,
    Notice,
    Readout,
    Space,
    run_chain,
)
from gadgets._engine.stage import Stage
from gadgets._mrd.raw import READOUT_HEAD

N, STEP_MM = 24, 10.0
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1), "sample_time_us": 5}


def line(data, step, number, z_mm, flags=0, space=0, partition=0):
    head = np.zeros((), READOUT_HEAD)[()]
    for name, value in AXIAL.items():
        head[name] = value
    head["position"], head["flags"], head["encoding_space_ref"] = (0, 0, z_mm), flags, space
    head["active_channels"], head["number_of_samples"] = data.shape
    head["center_sample"], idx = data.shape[1] // 2, head["idx"]
    idx["kspace_encode_step_1"], idx["kspace_encode_step_2"], idx["slice"] = step, partition, number
    return Readout(head, data.astype(np.complex64), np.zeros((data.shape[1], 0), np.float32))


def to_kspace(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1))), (-2, -1))


def coil_images(slices, coils=14):
    """Another object in each slice, (slices, coils, y, x), under loops that stand at three heights."""
    z, y, x = np.meshgrid(np.linspace(-0.3, 0.3, slices), *[np.arange(N) / N - 0.5] * 2, indexing="ij")
    density = (np.hypot(x, y) < 0.4 - 0.2 * abs(z)) + 1.0 * (np.hypot(x - z / 2, y + 0.1) < 0.12)
    turn, height = 2 * np.pi * np.arange(coils) / coils, (np.arange(coils) % 3 - 1) * 0.3
    across = (x + 1j * y)[:, None] - 0.7 * np.exp(1j * turn)[:, None, None]
    return density[:, None] * across / (abs(across) ** 2 + 4 * (z[:, None] - height[:, None, None]) ** 2)


@dataclass
class Scan:
    """Cartesian multiband lines, in the ways that writers differ."""

    factor: int = 3
    groups: int = 2
    shift: int = 3
    skip: int = 1
    first_line: int = 0
    reference_lines: int = 16
    calibration: str = "same space"
    numbers: tuple[int, ...] | None = None  # idx.slice of the slices, from the lowest.
    step_mm: float = STEP_MM
    offset_mm: float = 0
    anchor: float = 0  # The member whose position a group has.
    origin: float | None = 0  # The member that gets no phase, or None for the isocentre.
    tooth: int | None = None  # kz is a sawtooth, and the centre line is this one of its tooth.
    stated: float = 1  # The header's deltaKz over the true one.
    spacing: str = "distances"
    vendor: str = ""
    kspace: np.ndarray | None = None

    def __post_init__(self):
        self.kspace = (
            to_kspace(coil_images(self.factor * self.groups)) if self.kspace is None else self.kspace
        )
        self.slices, _, self.rows, self.width = self.kspace.shape
        self.z_mm, self.gap_mm = self.step_mm * (np.arange(self.slices) - 2), self.step_mm * self.groups
        self.z_mm = self.z_mm + self.offset_mm
        self.numbers = self.numbers or tuple(range(self.slices))

    @property
    def header(self):
        every = tuple(self.gap_mm * j for j in range(self.factor))
        spacing = {"distances": every, "no zero": every[1:], "gap": every[1:2], "none": ()}[self.spacing]
        multiband = Multiband(
            factor=self.factor,
            spacing_mm=(spacing,),
            delta_kz_per_mm=self.stated / (self.shift * self.gap_mm),
            calibration="full3D" if self.calibration in ("slab", "encoded") else "separable2D",
            calibration_space=int(self.calibration in ("slab", "own space")),
        )
        limits = {"kspace_encoding_step_1": Limit(self.first_line, self.rows - 1, self.rows // 2)}
        matrix, fov = (self.width, self.rows, 1), (240.0, 240.0, 3.0)
        plain = Space(
            matrix=matrix, fov_mm=fov, recon_matrix=matrix, recon_fov_mm=fov, trajectory="cartesian"
        )
        limits["slice"] = Limit(0, self.slices - 1)
        space = replace(plain, limits=limits, acceleration=(self.skip, 1), multiband=multiband)
        if self.calibration == "slab":
            plain = replace(plain, matrix=(N, N, self.slices), fov_mm=(240, 240, self.slices * self.step_mm))
        return Header(spaces=(space, plain)[: 1 + multiband.calibration_space], vendor=self.vendor)

    def references(self):
        steps, flag = (
            np.arange(self.reference_lines) + (self.rows - self.reference_lines) // 2,
            Flag.CALIBRATION.bit,
        )
        if self.calibration in ("slab", "encoded"):
            slab = self.calibration == "slab"
            for group in range(1 if slab else self.groups):
                chosen = self.kspace if slab else self.kspace[group :: self.groups]
                z = np.arange(len(chosen)) - slab * (len(chosen) // 2)
                for partition, kz in enumerate(z):
                    data = np.tensordot(np.exp(-2j * np.pi * kz * z / len(z)), chosen, 1)
                    z_mm = self.z_mm[len(z) // 2 if slab else group]
                    yield from (line(data[:, n], n, group, z_mm, flag, slab, partition) for n in steps)
        elif self.calibration != "none":
            space = self.calibration == "own space"
            for n in steps:  # The slices take turns.
                for data, number, z_mm in zip(self.kspace, self.numbers, self.z_mm, strict=True):
                    yield line(data[:, n], n, number, z_mm, 0 if space else flag, space)

    def readouts(self):
        lines, centre = list(self.references()), self.rows // 2
        for group in reversed(range(self.groups)):
            for n in range(self.first_line, self.rows, self.skip):
                blips = (n - centre) / self.skip
                blips = blips if self.tooth is None else (blips + self.tooth) % self.shift
                origin = -self.z_mm[group] / self.gap_mm if self.origin is None else self.origin
                cycles = blips * (np.arange(self.factor) - origin) / self.shift
                data = np.exp(-2j * np.pi * cycles) @ self.kspace[group :: self.groups, :, n].swapaxes(0, 1)
                lines.append(line(data, n, group, self.z_mm[group] + self.anchor * self.gap_mm))
        return [replace(one, data=one.data.conj()) for one in lines] if self.vendor else lines

    def truth(self):
        kspace = self.kspace * (np.arange(self.rows) >= self.first_line)[:, None]
        return np.linalg.norm(np.fft.fftshift(np.fft.ifft2(kspace), (-2, -1)), axis=1)

    def run(self, settings=None):
        results = list(run_chain("auto", self.header, self.readouts(), settings))
        images = {one.slice: one for one in results if isinstance(one, Image)}
        return [images[n] for n in self.numbers], [one for one in results if isinstance(one, Notice)]


def nrmse(images, want):
    got = np.reshape([image.data for image in images], want.shape)
    return np.linalg.norm(got * np.vdot(got, want) / np.vdot(got, got) - want) / np.linalg.norm(want)


def warnings(results):
    return [one.text for one in results if isinstance(one, Notice) and one.level == "warning"]


@pytest.mark.parametrize(
    "kind",
    [
        {"factor": 2, "shift": 2, "spacing": "gap"},
        {"factor": 4, "groups": 1, "shift": 4, "spacing": "no zero"},
        {"factor": 2, "shift": 1},
        {"numbers": (3, 0, 4, 1, 5, 2)},
        {"numbers": (0, 3, 1, 4, 2, 5), "calibration": "own space"},
        {"step_mm": -STEP_MM},
        {"anchor": 1, "origin": 1},
        {"factor": 2, "anchor": 0.5, "origin": 0.5},
        {"calibration": "slab"},
        {"calibration": "encoded"},
        {"factor": 2, "shift": 2, "skip": 2},
        {"factor": 2, "shift": 2, "skip": 2, "stated": 0.5},
        {"first_line": 6},
        {"vendor": "Siemens", "stated": -1},
        {"stated": 2000 * np.pi},
    ],
    ids=str,
)
def test_each_slice_comes_out_at_its_own_place(kind):
    scan = Scan(**kind)
    images, notices = scan.run()
    assert nrmse(images, scan.truth()) < 0.05
    assert [image.geometry.position_mm[2] for image in images] == pytest.approx(scan.z_mm)
    assert not warnings(notices)
    assert any("other blips" in notice.text for notice in notices) == (
        bool(scan.origin) or scan.stated not in (1, 0.5)
    )


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"tooth": 1},
        {"tooth": 0, "stated": -1},
        {"tooth": 2, "offset_mm": 21.5},
        {"tooth": 1, "factor": 2, "shift": 2, "skip": 2},
    ],
    ids=str,
)
def test_a_receiver_that_does_not_follow_the_group_leaves_no_ghost(kind):
    scan = Scan(**{"origin": None, "offset_mm": 1.5} | kind)
    images, notices = scan.run()
    assert nrmse(images, scan.truth()) < 0.05
    assert not warnings(notices)
    assert any("about the isocentre" in notice.text for notice in notices)


def test_blips_that_no_reading_explains_give_a_warning():
    _, notices = Scan(groups=1, origin=0.4, tooth=1).run()
    assert "slices may be mixed" in warnings(notices)[0]


def test_references_of_another_object_give_a_warning():
    scan = Scan(groups=1)
    turned = [replace(one, data=np.roll(one.data, 5, 0)) for one in scan.references()]
    results = run_chain("auto", scan.header, [*turned, *replace(scan, calibration="none").readouts()])
    assert "slices may be mixed" in warnings(results)[0]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ({"calibration": "none"}, "no coil sensitivities"),
        ({"reference_lines": 4}, "8 or more adjacent"),
        ({"spacing": "none"}, "no usable <spacing>"),
        ({"kspace": to_kspace(coil_images(6, coils=2))}, "as many coils"),
    ],
)
def test_what_cannot_be_unfolded_is_refused(kind, words):
    with pytest.raises(GadgetError, match=words) as caught:
        Scan(**kind).run()
    assert caught.value.bad_input


def test_the_shared_file(shared):
    study = open_study(shared / "inputs" / "multiband.h5")
    images = [one for one in run_chain("auto", study.header, study.messages()) if isinstance(one, Image)]
    assert nrmse(images, np.load(shared / "inputs" / "multiband.truth.npy")) < 0.01
    assert [(image.slice, image.geometry.position_mm[2]) for image in images] == [(0, -30), (1, 30)]


def test_real_slices_that_are_added_with_the_blips_phases(shared):
    study = open_study(shared / "real/ge-pfile-gre/P20480_GRE.7")
    frames = Stage(Chain.named("cartesian"), "readout", study.header, {}).process(study.messages())
    kspace = {f.slice: f.data.reshape(8, 128, 128) for f in frames if isinstance(f, Frame)}
    scan = Scan(factor=2, groups=1, shift=2, kspace=np.array([kspace[1], kspace[5]])[..., 32:96, 32:96])
    images, notices = scan.run()
    assert nrmse(images, scan.truth()) < 0.05
    assert not warnings(notices)


EPI = {
    "matrix": 32,
    "geometry.slice_spacing_mm": 36,
    "phantom.field_peak_hz": 300,
    "gradient_errors.b0_hz_per_mt_per_m": [60, 0, 0],
    "physiology.breathing_hz": 3,
}


@pytest.fixture(scope="module")
def epi():
    simulation = simulate("ge3t-multiband", EPI, slices=3, coils=16, repetitions=4)
    return simulation.study.header, list(simulation.study.messages()), simulation.truth()


def errors(epi, keep=lambda readout: True, header=None):
    messages = [m for m in epi[1] if isinstance(m, Readout) and keep(m)]
    results = list(run_chain("auto", header or epi[0], messages))
    assert not warnings(results)
    return measure([one for one in results if isinstance(one, Image)], epi[2])


def test_epi_is_undistorted_and_its_field_followed(epi):
    tracked = errors(epi)
    unmapped = replace(epi[0], spaces=epi[0].spaces[:1])
    plain = errors(epi, lambda readout: not readout.head["encoding_space_ref"], unmapped)
    assert tracked["nrmse"] < 0.06 < plain["nrmse"]
    assert "field_rmse_hz" not in plain
    assert tracked["field_jitter_hz"] < 0.05 < 1 < epi[2]["fieldmap_hz"][:, epi[2]["mask"]].std(0).mean()


def test_a_prescan_alone_gives_the_coils(epi):
    assert errors(epi, lambda readout: not readout.has(Flag.CALIBRATION))["nrmse"] < 0.1


def test_an_oblique_ghost_in_the_references_is_warned_of_and_the_prescan_cures_it():
    changes = {"geometry.slice_spacing_mm": 36, "geometry.rotation_deg": [0, 0, 30]}
    scan = simulate("ge3t-multiband", changes, slices=3, repetitions=1)
    header, messages = scan.study.header, list(scan.study.messages())
    assert "prescan.coils=true" in warnings(run_chain("multiband", header, messages))[0]
    cured = list(run_chain(Chain.named("multiband").with_settings({"prescan.coils": True}), header, messages))
    assert not warnings(cured)
    assert (
        measure([one for one in cured if isinstance(one, Image)], scan.truth())["nrmse"] < 0.052
    )  # Not 0.058.


def test_each_slice_has_its_own_ghost_and_a_lane_resumes_alike(epi):
    header, chain = epi[0], Chain.named("multiband")
    frames = [f for f in Stage(chain, "readout", header, {}).process(epi[1]) if isinstance(f, Frame)]
    low, middle, high = (band.ghost_rad for band in frames[-1].bands)
    assert high - middle == pytest.approx(middle - low, rel=0.2) and abs(high - low) > 0.05
    lane, resumed = (Stage(chain, "lane", header, {}) for _ in range(2))
    lane.process(frames[:-1])
    resumed.restore(lane.checkpoint())
    first, second = (
        [i.data for i in one.process(frames[-1:]) if isinstance(i, Image)] for one in (lane, resumed)
    )
    assert len(first) == 6 and np.array_equal(first, second)
