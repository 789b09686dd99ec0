"""Data that contradict their image give one warning, and sound data none."""

from dataclasses import replace

import numpy as np
import pytest

from client import open_study, simulate
from gadgets import Chain, Header, Image, Limit, Notice, Readout, Record, Space, run_chain
from gadgets._engine.chain import chain_names
from gadgets._engine.stage import Stage
from gadgets._mrd.header_extras import FIELD_MAP, pack

DELAYED = {"gradient_errors.delay_samples": [1, 1.5, 0]}


def outcome(chain, header, messages, settings=None):
    """The images, the warnings and the record."""
    out = list(run_chain(chain, header, messages, settings))
    warnings = [m.text for m in out if isinstance(m, Notice) and m.level == "warning"]
    record = next((m.values for m in out if isinstance(m, Record) and m.name == "consistency"), None)
    return [m for m in out if isinstance(m, Image)], warnings, record


def spirals(changes=None, **options):
    return simulate(
        "ge3t-spiral", {"matrix": 32} | (changes or {}), **{"slices": 2, "repetitions": 8} | options
    )


def test_every_built_in_chain_is_checked():
    for name in chain_names():
        steps = {step.name for step in Chain.named(name).steps}
        assert "consistency" in steps, name
        assert steps & {"misfit", "water_fat", "multiband"}, name


@pytest.mark.parametrize("snr_db", [40, 20])
def test_a_sound_scan_has_its_figure_on_every_image_however_noisy(snr_db):
    study = spirals(snr_db=snr_db).study
    images, warnings, record = outcome("auto", study.header, study.messages())
    assert not warnings and record["worst"] < 0.05 and not record["warned"]
    assert all(image.meta["Misfit"] < image.meta["MisfitLimit"] for image in images)


def test_uncorrected_delays_give_one_warning_that_names_their_option():
    study = spirals(DELAYED).study
    _, warnings, record = outcome("auto", study.header, study.messages(), {"self_delay.mode": "off"})
    (warning,) = (text for text in warnings if "misfit" in text)
    assert "self_delay.mode" in warning and record["warned"] and record["median"] > record["limit"]
    relaxed = {"self_delay.mode": "off", "consistency.max_misfit": 0.9}
    assert not outcome("auto", study.header, study.messages(), relaxed)[2]["warned"]
    assert not outcome("auto", study.header, study.messages())[1]


def test_a_given_map_of_the_wrong_sign_is_caught():
    scan = simulate("ge3t-epi", repetitions=8)
    header = replace(scan.study.header, parameters={FIELD_MAP: pack(-scan.truth()["fieldmap_hz"][0])})
    assert (
        sum("the field map's sign" in text for text in outcome("auto", header, scan.study.messages())[1]) == 1
    )


@pytest.fixture(scope="module")
def passes():
    scan = simulate("ge3t-spiral-in", repetitions=2)
    return scan.study.header, [*scan.study.messages()], scan.truth()["fieldmap_hz"][0]


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda field: field, ""),
        (np.negative, "negate"),
        (lambda field: field.mT, "transposed"),
        (lambda field: field[:, ::-1], "flipped along y"),
        (lambda field: 2 * np.pi * field, "rad/s"),
    ],
)
def test_a_given_map_is_told_its_mistake(passes, mistake, cure):
    header, messages, field_hz = passes
    warnings = " ".join(
        outcome("cp", replace(header, parameters={FIELD_MAP: pack(mistake(field_hz))}), messages)[1]
    )
    assert cure in warnings.partition("when the map is")[2]
    assert ("the prescan contradicts" in warnings) == bool(warnings) == bool(cure)


def test_a_first_map_that_a_living_subject_has_shifted_raises_no_alarm():
    study = simulate("ge3t-pencil", {"living.enabled": True, "slices": 1}, repetitions=12).study
    assert not outcome("auto", study.header, study.messages())[1]


def test_a_wrong_dwell_time_shows_against_the_prescan(passes):
    header, messages, _ = passes
    dwell_us = 2 * next(float(m.head["sample_time_us"]) for m in messages if isinstance(m, Readout))
    warnings = outcome("cp", header, messages, {"conventions.dwell_us": dwell_us})[1]
    assert any("halved; check the dwell time" in text for text in warnings)


def test_a_real_spiral_of_one_pass_shows_its_maps_sign_by_its_sharpness(shared):
    options = {"variable": "d1,d2", "te_ms": (2.524, 7.132), "dwell_us": 4, "matrix": 160}
    study = open_study(shared / "real/spiral-two-echo/resphantom2.mat", **options)
    field_hz = next(
        one.data for one in outcome("auto", study.header, study.messages())[0] if one.quantity == "fieldmap"
    )
    for sign in (1, -1):
        header = replace(study.header, parameters={FIELD_MAP: pack(sign * field_hz[None])})
        warnings = outcome("cp", header, study.messages())[1]
        assert len(warnings) == 2 * (sign < 0)
    assert "own echoes contradict" in warnings[0] and "sharper when the map is negated" in warnings[1]
    swapped = open_study(shared / "real/spiral-two-echo/resphantom2.mat", **options | {"variable": "d2,d1"})
    (warning,) = outcome("cp", swapped.header, swapped.messages())[1]
    assert "order of the echo times" in warning


def test_a_real_and_very_steep_map_raises_no_alarm(shared):
    folder = shared / "real/octopus-spiral-b0"
    given = {"field_map": folder / "fieldmap_unwrapped.nii.gz", "field_map_units": "rad/s"}
    study = open_study(folder / "rawdata_spiral.mat", fov_mm=384, dwell_us=10, field_map_flip="y", **given)
    assert not outcome("cp", study.header, study.messages())[1]


def test_a_real_and_very_steep_map_of_the_wrong_sign_shows_in_the_phase(shared):
    folder = shared / "real/octopus-spiral-b0"
    given = {"field_map": folder / "fieldmap_unwrapped.nii.gz", "field_map_units": "rad/s"}
    scan = {"fov_mm": 384, "dwell_us": 10, "te_ms": 4.6}
    study = open_study(folder / "rawdata_spiral.mat", field_map_flip="y", **scan, **given)
    (warning,) = outcome("cp", study.header, study.messages(), {"conventions.flip_field": True})[1]
    assert "smoother when the map is negated" in warning


def test_half_spokes_of_too_small_a_scale_are_caught():
    study = simulate("bruker94-ute", slices=1, repetitions=1).study
    halved = [replace(m, traj=m.traj / 2) for m in study.messages() if isinstance(m, Readout)]
    assert any("the trajectory's scale" in text for text in outcome("auto", study.header, halved)[1])


@pytest.fixture(scope="module")
def spokes(tmp_path_factory):
    preset = tmp_path_factory.mktemp("spokes") / "preset.toml"
    sizes = "matrix = 48\nfov_mm = 240\nthickness_mm = 4\ntr_ms = 100\nte_ms = 5\nsnr_db = 30\n"
    preset.write_text(f'scanner = "ge3t"\n{sizes}radial = {{spokes = 75, samples = 96}}')
    study = simulate(preset, repetitions=1).study
    return study.header, [m for m in study.messages() if isinstance(m, Readout)]


def test_gridded_spokes_must_agree_where_they_cross(spokes):
    header, readouts = spokes
    assert not outcome("gridding", header, readouts)[1]
    (warning,) = outcome(
        "gridding", header, [replace(x, data=x.data * 1j**n) for n, x in enumerate(readouts)]
    )[1]
    assert "misfit" in warning


def test_plain_gridding_tells_of_delays_and_how_to_correct_them(spokes):
    header, readouts = spokes
    late = [replace(one, data=np.roll(one.data, 2, 1)) for one in readouts]
    (warning,) = outcome("gridding", header, late)[1]
    assert "late (x 2.0" in warning
    assert not outcome("gridding", header, late, {"self_delay.mode": "auto"})[1]


def test_a_signal_that_fades_over_the_spokes_is_no_fault(spokes):
    header, readouts = spokes
    fading = [replace(one, data=one.data * np.float32(0.97**n)) for n, one in enumerate(readouts)]
    _, warnings, record = outcome("gridding", header, fading)
    assert not warnings and record["worst"] < record["limit"]


def test_cartesian_averages_must_agree():
    sizes = {"matrix": (32, 32, 1), "fov_mm": (64, 64, 2)}
    sizes |= {f"recon_{key}": size for key, size in sizes.items()}
    limits = {"kspace_encoding_step_1": Limit(0, 31, 16), "average": Limit(0, 1, 0)}
    header = Header(spaces=(Space(**sizes, trajectory="cartesian", limits=limits),))
    y, x = np.ogrid[-16:16, -16:16]

    def lines(average, shift):
        kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(np.hypot(x - shift, y) < 8)))
        fields = {"average": average, "center_sample": 16}
        return [Readout.create(line[None], kspace_encode_step_1=n, **fields) for n, line in enumerate(kspace)]

    assert not outcome("auto", header, lines(0, 0) + lines(1, 0))[1]
    assert "movement" in outcome("auto", header, lines(0, 0) + lines(1, 4))[1][0]


def test_real_coils_tell_misplaced_lines_from_skipped_ones(shared):
    study = open_study(shared / "real/ismrmrd-fieldmap-gre/fieldMap_30_2.h5")
    header = replace(study.header, spaces=(replace(study.header.spaces[0], acceleration=(2, 1)),))
    readouts = [m for m in study.messages() if isinstance(m, Readout) and not m.head["idx"]["contrast"]]
    rows = [int(one.head["idx"]["kspace_encode_step_1"]) for one in readouts]
    kept = [(one, y) for one, y in zip(readouts, rows, strict=True) if y % 2 == 0 or 28 <= y < 36]
    _, warnings, record = outcome("cartesian", header, [one for one, _ in kept])
    assert not warnings and record["worst"] < 0.15
    flipped = [one if 28 <= y < 36 else replace(one, data=np.roll(one.data, 1, 0)) for one, y in kept]
    assert outcome("cartesian", header, flipped)[2]["worst"] > 2 * record["worst"]


def judged(*images):
    space = Space(matrix=(4, 4, 1), fov_mm=(4, 4, 1), recon_matrix=(4, 4, 1), recon_fov_mm=(4, 4, 1))
    stage = Stage(Chain.from_toml('gadgets = ["consistency"]'), "volume", Header(spaces=(space,)), {})
    out = stage.process(images) + stage.finish()
    return [m.text for m in out if isinstance(m, Notice) and m.level == "warning"]


def image(misfit=0.01, level=1.0, slice_=0, **meta):
    return Image(
        data=np.full((4, 4), level), slice=slice_, meta={"Misfit": misfit, "MisfitLimit": 0.2} | meta
    )


@pytest.mark.parametrize(
    ("level", "word"), [(0.0, "all zero"), (np.nan, "not finite"), (np.inf, "not finite")]
)
def test_an_empty_or_broken_image_is_warned_of_once(level, word):
    (warning,) = judged(image(level=level), image(level=level))
    assert word in warning


def test_only_a_lasting_misfit_of_a_settled_and_strong_slice_counts():
    assert not judged(image(0.5, Settling=1), image(0.5, Settling=1))
    assert judged(image(0.5, Settling=1), replace(image(0.5, Settling=1), repetition=20))
    assert not judged(image(), image(0.5), image())
    assert not judged(image(), image(0.5, level=0.1, slice_=1), image(0.5, level=0.1, slice_=1))
    assert len(judged(image(0.5))) == len(judged(image(0.5), image(0.5), image(0.5), image())) == 1
