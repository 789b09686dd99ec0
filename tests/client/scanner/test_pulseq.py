import numpy as np
import pypulseq as pp
import pytest
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from typer.testing import CliRunner

from client import open_study, simulate
from client._cli import app
from client._scanner import preset_names
from client._scanner.catalogue import load_preset
from client._scanner.pulseq.export import Export
from client._scanner.sequence import Sequence
from gadgets import InputError, Readout

GAMMA = 42.577e6
BRIEF = {"repetitions": 1, "dummy_s": 0, "noise.scans": 0}
NO_PRESCAN = {"prescan": None, "slice_profile": None}


def written(folder, name, settings, version="1.5"):
    """The preset, and its file as pypulseq reads it back."""
    preset = load_preset(name, BRIEF | settings)
    Export(preset).write(folder / "a.seq", version)
    raster_s, scanner = preset.scanner.gradient_raster_us * 1e-6, preset.scanner
    system = pp.Opts(
        grad_raster_time=raster_s,
        block_duration_raster=raster_s,
        rf_raster_time=scanner.rf_raster_us * 1e-6,
        rf_dead_time=scanner.rf_dead_time_us * 1e-6,
        rf_ringdown_time=scanner.rf_ringdown_us * 1e-6,
        adc_dead_time=scanner.adc_dead_time_us * 1e-6,
    )
    (file := pp.Sequence(system)).read(str(folder / "a.seq"))
    return preset, file


def blocks(file, event):
    return [block for block in map(file.get_block, file.block_events) if getattr(block, event) is not None]


def smallest(name):
    preset = load_preset(name, {})
    settings = {"slices": preset.at_once, "tr_ms": min(preset.tr_ms, 150), "geometry.slice_spacing_mm": 33}
    return settings | ({"ute.spokes": 3, "te_ms": preset.te_ms[:2]} if preset.ute else {})


@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in preset_names() if not name.startswith("ideal")]
    + [(f"ge3t-{name}", {"scanner": "siemens3t"}) for name in ("smart", "spiral", "multiband")]
    + [("ge3t-multiband", {"multiband.factor": 1, "slices": 1})],
)
def test_the_file_plays_the_virtual_scanners_path_in_time_and_within_the_limits(tmp_path, name, settings):
    preset, file = written(tmp_path, name, smallest(name) | NO_PRESCAN | {"pencil": None} | settings)
    assert file.check_timing()[0]
    for t_s, gradient in (axis for axis in file.waveforms() if axis.size):
        assert np.abs(gradient).max() <= preset.scanner.max_gradient_mt_per_m / 1e3 * GAMMA
        assert (
            np.abs(np.diff(gradient) / np.diff(t_s)).max()
            <= preset.scanner.max_slew_t_per_m_s * GAMMA * 1.0001
        )

    scan = Sequence(preset)
    path, k_per_m, _, excited_s, _, t_s = scan.imaging.trajectory, *file.calculate_kspace()
    read = np.arange(blocks(file, "adc")[0].adc.num_samples)
    if path.train:
        read = np.r_[tuple(line.samples for line in path.train.lines(0))]
    first = len(read) * len(scan.calibration)  # Reference lines come first.
    (kx, ky, kz), t_s = k_per_m[:, first : first + len(read)], t_s[first : first + len(read)]
    # An ADC starts on a whole microsecond, which can be a tenth of a sample late.
    assert np.abs((kx + 1j * ky) * preset.fov_mm / 1e3 - path.k[0, read] * preset.matrix).max() < 0.11
    want_s = scan.imaging.t_s[scan.echoes(0)[0], read]
    assert t_s - excited_s[len(scan.calibration)] == pytest.approx(want_s, abs=5.1e-6)
    want_kz = 1e3 * path.kz_per_mm[read] if path.train else 0 * kz
    if preset.smart.slices > 1:
        want_kz = 165 / 0.033 * (want_s - want_s.mean())
    assert kz == pytest.approx(want_kz, abs=0.2)


@pytest.mark.parametrize("name", ["ge3t-smart", "ge3t-multiband"])
def test_the_pulses_and_the_receiver_follow_the_slices_that_the_definitions_claim(tmp_path, name):
    _, file = written(tmp_path, name, NO_PRESCAN | {"slices": 6, "geometry.slice_spacing_mm": 9})
    claimed_m, z_m = file.definitions["SlicePositions"], np.arange(-0.06, 0.06, 2.5e-4)
    pulses = [block for block in blocks(file, "rf") if block.rf.use == "excitation"][-2:]
    for group, block in enumerate(pulses):
        detuning_hz = block.rf.freq_offset - block.gz.amplitude * z_m
        flip_deg = (
            360 * 2e-6 * np.abs(np.exp(2j * np.pi * np.outer(detuning_hz, block.rf.t)) @ block.rf.signal)
        )
        distance_m = np.abs(z_m[:, None] - claimed_m[group::2]).min(axis=1)
        assert flip_deg[distance_m < 2e-4] == pytest.approx(71 if "smart" in name else 61.5, rel=0.02)
        assert flip_deg[distance_m < 1.3e-3].min() > flip_deg.max() / 2 > flip_deg[distance_m > 1.7e-3].max()
    last = blocks(file, "adc")[-1].adc
    if "smart" in name:
        assert last.freq_offset == pytest.approx(165 / 0.033 * claimed_m[1::2].mean(), rel=1e-4)
    else:  # The last line is the 31st after the centre, one blip up.
        assert np.exp(1j * last.phase_offset) == pytest.approx(
            np.exp(2j * np.pi * claimed_m[1] / 0.054), abs=1e-3
        )


def test_two_half_pulses_make_one_slice(tmp_path):
    _, file = written(
        tmp_path, "bruker94-ute", {"ute.spokes": 1, "slices": 2, "geometry.slice_spacing_mm": 4}
    )
    z_m, profile = np.arange(-5e-3, 5e-3, 1e-4), 0
    for block in blocks(file, "rf")[::2]:
        gz = block.gz
        corners_s = np.cumsum([0, gz.rise_time, gz.flat_time, gz.fall_time])
        gradient = np.interp(block.rf.delay + block.rf.t, corners_s, [0, gz.amplitude, gz.amplitude, 0])
        remaining_per_m = np.cumsum(gradient[::-1])[::-1] * 1e-6
        profile += np.exp(2j * np.pi * np.outer(z_m, remaining_per_m)) @ block.rf.signal
    assert z_m[np.abs(profile).argmax()] == pytest.approx(-2e-3, abs=1e-4)
    assert np.abs(profile[np.abs(z_m + 2e-3) > 1e-3]).max() < 0.03 * np.abs(profile).max()


@pytest.mark.parametrize(
    ("name", "settings", "saturated"),
    [
        ("ge3t-r2star", {}, True),
        ("ge3t-r2star", {"fat_saturation": "false"}, False),
        ("ge3t-water-fat", {}, False),
    ],
)
def test_long_readouts_saturate_fat_unless_it_is_wanted(tmp_path, name, settings, saturated):
    _, file = written(tmp_path, name, smallest(name) | NO_PRESCAN | settings)
    offsets_hz = [block.rf.freq_offset for block in blocks(file, "rf") if block.rf.use == "saturation"]
    assert offsets_hz == pytest.approx([-434.3] * saturated, abs=0.1)


def test_dummy_shots_labels_and_segments(tmp_path):
    settings = {"slices": 2, "repetitions": 2, "dummy_s": 3, "fat_saturation": False}
    _, file = written(tmp_path, "ge3t-r2star", settings)
    labels = file.evaluate_labels(evolution="adc")
    assert [labels[name].tolist() for name in ("SLC", "REP", "ECO")] == [
        [0, 1, 0, 1],
        [0, 0, 1, 1],
        [1, 1, 0, 0],
    ]
    assert np.diff(file.rf_times()[0]) == pytest.approx([1.0] * 7)
    segment = file.definitions["MaxAdcSegmentLength"]
    assert segment <= 8192 and segment % 4 == 0 == blocks(file, "adc")[0].adc.num_samples % segment


@pytest.mark.parametrize("name", ["ge3t-spiral", "ge3t-r2star", "bruker94-spiral"])
def test_the_sequence_has_the_samples_that_the_virtual_scanner_sends(tmp_path, name):
    _, file = written(tmp_path, name, {"slices": 1})
    sent = Sequence(simulate(name, BRIEF | {"slices": 1}).preset).blocks
    assert {block.adc.num_samples for block in blocks(file, "adc")} == {b.trajectory.k.shape[1] for b in sent}


def test_a_pencil_is_refocused_at_its_position(tmp_path):
    _, file = written(tmp_path, "ge3t-pencil", {"fat_saturation": False})
    excitation, refocusing = blocks(file, "rf")[:2]
    assert excitation.rf.freq_offset / excitation.gx.amplitude == pytest.approx(0.05, rel=1e-4)
    assert (refocusing.rf.use, refocusing.rf.freq_offset, refocusing.gx) == ("refocusing", 0, None)
    assert file.definitions["Space1_Positions"][:6].tolist() == [0.05, 0, 0] * 2
    samples = blocks(file, "adc")[0].adc.num_samples
    assert np.abs(file.calculate_kspace()[0][:, samples : 2 * samples]).max() < 0.2


@pytest.mark.parametrize("name", ["ge3t-smart", "ge3t-water-fat"])
def test_the_file_alone_tells_the_reconstruction_what_the_virtual_scanners_header_does(tmp_path, name):
    settings = smallest(name) | {"matrix": 16, "rosette.petals": 32, "prescan.shots": 2}
    _, file = written(tmp_path, name, settings)
    virtual = simulate(name, BRIEF | settings).study
    np.save(
        tmp_path / "raw.npy", np.ones(sum(block.adc.num_samples for block in blocks(file, "adc")), complex)
    )
    played = open_study(tmp_path / "raw.npy", sequence=tmp_path / "a.seq")
    for got, want in zip(played.header.spaces, virtual.header.spaces, strict=True):
        assert (got.identifier, got.parameters, got.matrix) == (want.identifier, want.parameters, want.matrix)
    sent = [message for message in virtual.messages() if isinstance(message, Readout)]
    for got, want in zip(played.messages(), sent, strict=True):
        assert got.head["position"] == pytest.approx(want.head["position"], abs=1e-3)
        for counter in ("slice", "contrast", "set", "kspace_encode_step_1"):
            assert got.head["idx"][counter] == want.head["idx"][counter]
        assert got.traj == pytest.approx(want.traj[: len(got.traj)], abs=2e-3)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("ideal-r2star-radial", {}, "no gradient limits"),
        ("ge3t-r2star", {"te_ms": 0.5}, r"raise te_ms by 0\.\d+ ms"),
        ("ge3t-r2star", {"tr_ms": 960}, "with their pulses and spoilers"),
        ("ge3t-r2star", {"scanner.max_b1_ut": 0.1}, "max_b1_ut"),
        ("ge3t-r2star", {"scanner.forbidden_bands_hz": "900"}, "lower edge"),
    ],
)
def test_what_cannot_be_played_is_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        Export(load_preset(name, BRIEF | settings))


def test_the_command_reports_stimulation_and_forbidden_bands(tmp_path):
    lines = []
    for axis in "XYZ":
        model = getattr(safe_example_hw(), axis.lower())
        lines += [f"flGSWDTau{axis}[{n}] = {getattr(model, f'tau{n + 1}')}" for n in range(3)]
        lines += [f"flGSWDA{axis}[{n}] = {getattr(model, f'a{n + 1}')}" for n in range(3)]
        lines += [f"flGSWDStimulation{kind}{axis} = {model.stim_limit}" for kind in ("Limit", "Threshold")]
    lines += ["aflGCAcousticResonanceFrequency[0] = 1140", "aflGCAcousticResonanceBandwidth[0] = 220"]
    (asc := tmp_path / "coil.asc").write_text("\n".join(lines) + "\n")
    words = [
        "sequence",
        "ge3t-r2star-short",
        "--slices",
        "1",
        "--repetitions",
        "1",
        "--gradient-system",
        str(asc),
    ]
    result = CliRunner().invoke(
        app, [*words, "-o", str(tmp_path / "a.seq"), "--spectrum", str(tmp_path / "a.png")]
    )
    for told in ("duration 6.0 s", "peak gradient", "from 1030 to 1250 Hz", "own safety checks"):
        assert told in result.output
    (file := pp.Sequence(pp.Opts(grad_raster_time=4e-6))).read(str(tmp_path / "a.seq"))
    peak = file.calculate_pns(str(asc), time_range=[0, 0.07], do_plots=False)[1].max()
    assert f"stimulation reaches {100 * peak:.0f}%" in result.output
    assert (tmp_path / "a.png").stat().st_size
    asc.write_text("nothing = 1\n")
    assert "SAFE" in str(CliRunner().invoke(app, [*words, "-o", str(tmp_path / "b.seq")]).exception)
    assert not (tmp_path / "b.seq").exists()
