import numpy as np
import pytest

from client._scanner import simulate
from client._scanner.catalogue import load_preset
from client._scanner.checks import check, selectivity
from client._scanner.gradients import GradientErrors, play
from client._scanner.sequence import Sequence
from client._scanner.trajectories import Trajectory
from gadgets import InputError, Readout

RAMP = Trajectory(1e-3 * np.arange(400.0)[None] + 0j, 4e-6)


def space(simulation, identifier):
    number = [space.identifier for space in simulation.study.header.spaces].index(identifier)
    messages = simulation.study.messages()
    return [m for m in messages if isinstance(m, Readout) and m.head["encoding_space_ref"] == number]


def phases(readouts, k, pixels):
    """The phase of on over off for each pair, less what the played `k` explains at each offset in pixels."""
    pairs = zip(readouts[::2], readouts[1::2], pixels, strict=True)
    return [
        -np.angle((on.data * off.data.conj()).sum(axis=0) * np.exp(2j * np.pi * (k * np.conj(r)).real))
        for on, off, r in pairs
    ]


@pytest.mark.parametrize("name", ["ge3t-epi", "ge3t-spiral-in", "ge3t-spiral", "bruker94-spiral"])
@pytest.mark.parametrize(
    "settings", [{"matrix": 9}, {"matrix": 33, "scanner.dwell_us": 10}, {"scanner": "ideal"}]
)
def test_designs_keep_the_limits_and_cross_the_centre_at_the_echo(name, settings):
    sequence = Sequence(load_preset(name, settings))
    path = sequence.imaging.trajectory
    assert check(sequence) == ()
    assert np.abs(path.k[:, path.center_sample]).max() < 1e-9
    preset = sequence.preset
    k = preset.shape.design(preset.scanner, preset.matrix, preset.fov_mm).k  # With the unsampled end.
    assert np.abs([k.real, k.imag]).max() < 0.5 + 1e-9 < np.abs(k).max() + 2e-9
    assert np.abs(np.diff(path.k)).max() <= 1.0001 / sequence.preset.matrix


@pytest.mark.parametrize(("name", "ms"), [("ge3t-epi", 26), ("ge3t-spiral-in", 20)])
def test_two_passes_are_as_short_as_the_gradients_allow(name, ms):
    assert Sequence(load_preset(name, {})).imaging.trajectory.duration_s == pytest.approx(ms / 1e3, rel=0.05)


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_epi_reads_every_line_once(passes):
    k = Sequence(load_preset("ge3t-epi", {"epi.passes": passes, "te_ms": 20})).imaging.trajectory.k[0]
    assert np.sort(64 * k.imag[np.abs(k.real) < 1e-9]) == pytest.approx(np.arange(-32, 32))


def test_fat_falls_between_the_side_peaks_and_is_in_phase_in_the_prescan():
    preset = load_preset("ge3t-water-fat", {})
    assert selectivity(Sequence(preset).imaging.trajectory, 64, np.array([preset.fat_hz])) < 0.1
    assert np.array(preset.prescan.te_ms) / 1e3 * preset.fat_hz == pytest.approx([-1, -2], abs=1e-3)


def test_delays_belong_to_the_physical_axes():
    errors = GradientErrors(delay_samples=(0.3, 2.5, 0))
    for axes, delay in ((np.eye(3), 0.3), (np.array([[0, 1, 0], [-1, 0, 0]]), 2.5)):
        assert play(RAMP, errors, axes, 3).k[0] == pytest.approx(1e-3 * np.maximum(np.arange(400) - delay, 0))


def test_a_gradient_step_gives_the_analytic_eddy_cross_and_b0_terms():
    errors = GradientErrors(
        eddy_amplitudes=0.02, eddy_us=200, cross={"yx": 0.01}, b0_hz_per_mt_per_m=(5, 9, 9), b0_us=100
    )
    played, n = play(RAMP, errors, np.eye(3), 3), np.arange(400)
    assert played.k[0] == pytest.approx((1 + 0.01j) * 1e-3 * (n - 0.02 * 50 * (1 - np.exp(-n / 50))))
    mt_per_m = 1e3 * (1e-3 / 3e-3) / 4e-6 / 42.577e6
    assert played.phase_rad[0] == pytest.approx(2 * np.pi * 5 * mt_per_m * 100e-6 * (1 - np.exp(-n / 25)))


def test_pencils_measure_the_played_trajectory_and_the_b0_term():
    simulation = simulate("ge3t-pencil", {"matrix": 32}, coils=2, repetitions=1, snr_db=np.inf)
    pencils, played = space(simulation, "pencil"), simulation.played()
    offsets = np.array([50, -50, 50j, -50j])
    assert [complex(*r.head["position"][:2]) for r in pencils] == offsets.repeat(2).tolist()
    assert [r.head["idx"]["set"] for r in pencils] == 4 * [0, 1]
    assert all(np.array_equal(r.traj, space(simulation, "spiral_in_out")[0].traj) for r in pencils[:2])
    assert np.abs(phases(pencils, played.k[0], offsets / 7.5) - played.phase_rad).max() < 0.02
    assert np.abs(phases(pencils, pencils[0].traj @ [1, 1j], offsets / 7.5)).max() > 1


def test_a_pencil_has_a_width():
    simulation = simulate("ge3t-pencil", {"matrix": 32, "phantom.field_peak_hz": 0}, snr_db=np.inf)
    pencils, k = space(simulation, "pencil"), simulation.played().k[0]
    kx, ky = k.real, k.imag
    width = np.sinc(kx * 2 / 7.5) * np.sinc(ky * 2 / 7.5)
    assert np.abs(pencils[0].data[0] / pencils[1].data[0]) == pytest.approx(width, abs=0.005)


@pytest.mark.parametrize("opposite", [False, True])
def test_slabs_measure_each_axis_of_a_spoke(opposite):
    settings = {"matrix": 32, "ute.spokes": 4, "ute.samples": 30, "slab.opposite": opposite}
    simulation = simulate(
        "bruker94-ute", {**settings, "gradient_errors.delay_samples": "1,3,0"}, snr_db=np.inf
    )
    slabs, k = space(simulation, "slab"), simulation.played().k
    assert len(slabs) == (8 if opposite else 4)
    assert not slabs[0].traj[:, 1].any()
    assert slabs[-1].traj[:, ::-1] == pytest.approx(slabs[0].traj)
    assert np.abs(phases(slabs[:2], k[0], [6.4])).max() < 0.02
    assert np.abs(phases(slabs[-2:], k[1], [-6.4j if opposite else 6.4j])).max() < 0.02


def test_radial_spokes_cross_the_centre_late_by_the_delay(tmp_path):
    (tmp_path / "radial.toml").write_text(
        "matrix = 8\nfov_mm = 200\nthickness_mm = 3\ntr_ms = 5\nte_ms = 2\n"
        "radial = {spokes = 6, samples = 16}\ngradient_errors.delay_samples = [2, 2, 0]"
    )
    simulation = simulate(tmp_path / "radial.toml")
    assert {(r.head["center_sample"], np.abs(r.data).argmax()) for r in space(simulation, "radial")} == {
        (8, 10)
    }


def test_the_slice_profile_gives_the_dephasing():
    settings = {"matrix": 16, "rosette.petals": 64, "prescan.enabled": False, "physiology": {}}
    on, off = space(simulate("ge3t-smart", settings, slices=3, snr_db=np.inf), "slice_profile")
    cycles = 15 * 4e-6 * (np.arange(7680) - 3839.5)
    assert (on.head["idx"]["set"], off.head["idx"]["set"]) == (0, 1)
    assert (on.data / off.data)[0] == pytest.approx(np.sinc(cycles) * np.sinc(0.2 * cycles), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pencil.offset_mm": 118}, "misses the phantom"),
        ({"gradient_errors.eddy_us": 5}, "one positive time constant for each"),
        ({"gradient_errors.delay_samples": "99,0,0"}, "delay_samples"),
        ({"matrix": 512}, "65535"),
    ],
)
def test_refusals_name_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        simulate("ge3t-pencil", {"matrix": 16, **settings})
