from dataclasses import replace

import numpy as np
import pytest

from gadgets import Flag, GadgetError, Header, Image, Limit, Notice, Readout, Record, Space, run_chain
from gadgets._mrd.header_extras import FIELD_MAP, pack

N, SAMPLES = 32, 64
RAMPS = {"rampUpTime": 80, "flatTopTime": 120, "rampDownTime": 80, "dwellTime": 4.0}
Y, X = np.mgrid[:N, :N] - N // 2
TRUTH = np.exp(-((((X - 2) / 10) ** 2 + ((Y + 1) / 11) ** 2) ** 4)) * (1 + np.exp(-((X - 5) ** 2 + Y**2) / 8))
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1), "sample_time_us": 4}


def header_of(parameters=RAMPS, **changes):
    sizes = {
        "matrix": (N, N, 1),
        "recon_matrix": (N, N, 1),
        "fov_mm": (200, 200, 3),
        "recon_fov_mm": (200, 200, 3),
    }
    limits = {"kspace_encoding_step_1": Limit(0, N - 1, N // 2)}
    return Header(spaces=(Space(trajectory="epi", parameters=parameters, limits=limits, **sizes, **changes),))


def course(delay, ramps):
    """kx of a forward line, by summing the gradient."""
    if not ramps:
        return (np.arange(SAMPLES) - SAMPLES // 2 - delay) / SAMPLES
    t = np.linspace(0, 280, 28001)
    area = np.cumsum(np.interp(t, [0, 80, 200, 280], [0, 1, 1, 0]))
    span = np.ptp(np.interp([12, 268], t, area))
    return (np.interp(12 + 4 * (np.arange(SAMPLES) + 1 - delay), t, area) - area[-1] / 2) / span


def scan(delay=1.3, phase=0.2, coils=1, navigators=False, ramps=True, explicit=False, rows=range(N), flags=0):
    turns = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    maps = np.exp((2 + 2j) * (X * np.cos(turns) + Y * np.sin(turns)) / N)
    seen = maps / np.linalg.norm(maps, axis=0) * TRUTH

    def line(row, sign, flags, turn=0.0):
        ky = (row - N // 2) / N
        waves = np.exp(-2j * np.pi * np.outer(X[0], sign * course(delay, ramps)))
        data = np.exp(-2j * np.pi * ky * Y[:, 0]) @ seen @ waves * np.exp(-1j * (sign * phase + turn))
        traj = np.column_stack([sign * course(0, ramps), np.full(SAMPLES, ky)]) if explicit else None
        flags |= Flag.REVERSE.bit * (sign < 0)
        return Readout.create(data, traj, kspace_encode_step_1=row, center_sample=32, flags=flags, **AXIAL)

    first = [line(N // 2, (-1) ** n, Flag.PHASE_CORRECTION.bit, 0.3 * n) for n in range(3 * navigators)]
    return first + [line(row, (-1) ** n, flags) for n, row in enumerate(rows)]


def run(header, readouts, settings=None):
    out = list(run_chain("epi", header, readouts, settings))
    assert not [m.text for m in out if isinstance(m, Notice) and m.level == "warning"]
    (image,) = [m for m in out if isinstance(m, Image)]
    records = {m.name: m.values for m in out if isinstance(m, Record)}
    return np.linalg.norm(image.data - TRUTH) / np.linalg.norm(TRUTH), records


def test_ramps_come_from_the_header():
    readouts = scan(delay=0, phase=0)
    assert run(header_of(), readouts)[0] < 0.005
    assert run(header_of({}), readouts)[0] > 0.1


@pytest.mark.parametrize(("ramps", "explicit"), [(True, False), (False, False), (True, True)])
@pytest.mark.parametrize(("coils", "delay", "phase"), [(1, 1.3, 0.2), (4, -2.1, -0.6)])
@pytest.mark.parametrize("navigators", [False, True])
def test_planted_ghost_is_removed(ramps, explicit, coils, delay, phase, navigators):
    header = header_of(RAMPS if ramps and not explicit else {})
    readouts = scan(delay, phase, coils, navigators, ramps, explicit)
    error, records = run(header, readouts)
    assert error < 0.02
    assert records["navigators" if navigators else "delays"]["phase_rad"] == pytest.approx(phase, abs=0.02)
    assert run(header, readouts, {"epi_lines.navigators": False, "self_delay.mode": "off"})[0] > 0.15


@pytest.mark.parametrize("navigators", [False, True])
def test_a_whole_shot_in_one_readout(navigators):
    readouts = scan(explicit=True, navigators=navigators)
    first, lines = readouts[:-N], readouts[-N:]
    shot = Readout.create(np.hstack([r.data for r in lines]), np.vstack([r.traj for r in lines]), **AXIAL)
    header = Header(spaces=(replace(header_of({}).spaces[0], limits={}),))
    assert run(header, [*first, shot])[0] < 0.02


@pytest.mark.parametrize("navigators", [False, True])
def test_lines_that_a_converter_has_turned(navigators):
    readouts = scan(navigators=navigators)
    for readout in readouts:
        if readout.has(Flag.REVERSE):
            readout.data[:] = readout.data[:, ::-1]
            readout.head["flags"] -= Flag.REVERSE.bit
    assert run(header_of(), readouts)[0] < 0.02


@pytest.mark.parametrize("navigators", [False, True])
def test_undersampled_with_separate_calibration(navigators):
    calibration = scan(coils=6, rows=range(6, 26), flags=Flag.CALIBRATION.bit)
    readouts = calibration + scan(coils=6, navigators=navigators, rows=range(0, N, 2))
    assert run(header_of(acceleration=(2, 1)), readouts)[0] < 0.03


def test_bad_ramp_times_are_named():
    with pytest.raises(GadgetError, match="rampUpTime"):
        run(header_of(RAMPS | {"rampUpTime": "fast"}), scan())


def test_a_shot_without_its_trajectory_is_refused():
    with pytest.raises(GadgetError, match="one readout for each line"):
        run(header_of(), [Readout.create(np.ones(N * SAMPLES), **AXIAL)])


def test_the_iterative_chain_takes_epi_lines_too():
    out = run_chain("iterative", header_of(), scan(navigators=True), {"iterative.beta": 0.01})
    (image,) = [m for m in out if isinstance(m, Image)]
    assert np.linalg.norm(image.data - TRUTH) < 0.03 * np.linalg.norm(TRUTH)


@pytest.mark.parametrize(("start_us", "warned"), [(12, False), (40, True)])
def test_a_window_off_the_middle_of_its_trapezoid_is_warned_of(start_us, warned):
    out = run_chain("epi", header_of(RAMPS | {"acqDelayTime": start_us}), scan(navigators=True))
    assert any("acqDelayTime" in m.text for m in out if isinstance(m, Notice)) == warned


def segmented(train):
    """Interleaved shots without navigators. Each line is timed about TE, as converters leave it."""
    shots = N // train
    readouts = scan(rows=[row for shot in range(shots) for row in range(shot, N, shots)], ramps=False)
    for readout in readouts[1::2]:
        readout.head["center_sample"] = 31  # So the two directions differ a little in their times.
    return readouts


@pytest.mark.parametrize("train", [4, 8])
def test_ghost_of_segmented_trains_is_found_without_line_times(train):
    assert run(header_of({}), segmented(train))[0] < 0.02


def test_accelerated_echoes_say_that_they_give_no_field_map():
    (space,) = header_of(acceleration=(2, 1)).spaces
    space = replace(space, limits=space.limits | {"contrast": Limit(0, 1, 0)})
    out = run_chain("auto", Header(spaces=(space,), te_s=(0.01, 0.03)), scan(rows=range(0, N, 2)))
    assert any(isinstance(m, Notice) and "off-resonance is not corrected" in m.text for m in out)


def test_timed_trains_that_are_too_short_are_warned_of():
    lines = scan(rows=[row for shot in range(16) for row in (shot, shot + 16)], explicit=True)
    trains = [
        Readout.create(
            np.hstack([a.data, b.data]), np.vstack([a.traj, b.traj]), kspace_encode_step_1=shot, **AXIAL
        )
        for shot, (a, b) in enumerate(zip(lines[::2], lines[1::2], strict=True))
    ]
    out = run_chain("epi", header_of({}), trains)
    assert any(isinstance(m, Notice) and m.level == "warning" and "not aligned" in m.text for m in out)


@pytest.mark.parametrize(
    ("ramps", "settings", "spacing_s", "warns"),
    [
        (True, {}, None, False),
        (False, {"epi_lines.echo_spacing_ms": 0.28}, None, False),
        (False, {}, None, True),
        (False, {}, 280e-6, False),
        (False, {}, 70e-6, True),
    ],
)
def test_a_field_map_moves_an_image_of_single_lines_back(ramps, settings, spacing_s, warns):
    field_hz, readouts = 330.0, []  # Three pixels along y.
    for row, line in enumerate(scan(delay=0, phase=0, ramps=ramps)):
        times_s = (row - N // 2) * 280e-6 + (np.arange(SAMPLES) - SAMPLES // 2) * 4e-6
        readouts.append(replace(line, data=line.data * np.exp(-2j * np.pi * field_hz * times_s)))
    given = {FIELD_MAP: pack(np.full((1, N, N), field_hz))}
    header = replace(header_of(RAMPS if ramps else {}), parameters=given, echo_spacing_s=spacing_s)
    out = list(run_chain("auto", header, readouts, settings))
    (image,) = [m.data for m in out if isinstance(m, Image) and m.quantity == "magnitude"]
    assert any("no echo spacing" in m.text for m in out if isinstance(m, Notice)) == warns
    assert np.corrcoef(image.ravel(), TRUTH.ravel())[0, 1] > (0.98 if warns else 0.997)
