import ismrmrd.xsd
import numpy as np
import pytest

from client._scanner import simulate
from client._scanner.catalogue import load_preset
from client._scanner.checks import check
from client._scanner.sequence import Sequence
from gadgets import Flag, InputError, Readout

SMALL = {"matrix": 18, "prescan.enabled": False, "noise.scans": 0, "geometry.slice_spacing_mm": 30}


def lines(simulation, *, reference=False, navigators=False):
    return [
        m
        for m in simulation.study.messages()
        if isinstance(m, Readout)
        and (m.has(Flag.CALIBRATION), m.has(Flag.PHASE_CORRECTION)) == (reference, navigators)
    ]


def kx_from_the_header(space):
    """As Gadgetron reads ConventionalEPI: the window spans the matrix, and a sample ends its dwell time."""
    up, flat, delay, dwell, count = (
        space.parameters[name]
        for name in ("rampUpTime", "flatTopTime", "acqDelayTime", "dwellTime", "numSamples")
    )
    t = np.arange(2 * up + flat + 1)
    area = np.concatenate([[0], np.cumsum(np.interp(t[1:] - 0.5, [0, up, up + flat, t[-1]], [0, 1, 1, 0]))])
    at = np.interp(delay + dwell * np.arange(count + 1), t, area)
    return (at[1:] - area[-1] / 2) / (at[-1] - at[0])


@pytest.mark.parametrize(("factor", "shift"), [(2, 2), (3, 3), (4, 3)])
def test_a_direct_solve_from_the_header_alone_gives_the_undistorted_slices(factor, shift):
    settings = {
        **SMALL,
        "multiband": {"factor": factor, "shift": shift},
        "gradient_errors": {},
        "physiology": {},
    }
    settings |= {
        "phantom.field_peak_hz": 300,
        "phantom.oversampling": 1,
        "te_ms": 10,
        "phantom.r2star_scale": 0,
    }
    simulation = simulate("ge3t-multiband", settings, slices=factor, coils=12, repetitions=1, snr_db=np.inf)
    space, imaging, truth = simulation.study.header.spaces[0], lines(simulation), simulation.truth()
    kx, p = kx_from_the_header(space), space.parameters
    step = np.repeat([int(line.head["idx"]["kspace_encode_step_1"]) - 9 for line in imaging], len(kx))
    after_echo_us = np.tile(np.arange(len(kx)) - int(imaging[0].head["center_sample"]), 18) * p["dwellTime"]
    t_s = 0.01 + (step * (2 * p["rampUpTime"] + p["flatTopTime"]) + after_echo_us) / 1e6
    kx = np.concatenate([-kx if line.has(Flag.REVERSE) else kx for line in imaging])
    y, x = np.indices((18, 18)) - 9

    def error(with_field):
        columns, cuts = [], simulation._slices
        for cut, z_mm in zip(cuts, (0, *space.multiband.spacing_mm[0]), strict=True):
            inside = cut.density > 0
            cycles = np.outer(kx, x[inside]) + np.outer(step / 18, y[inside])
            cycles += (step * space.multiband.delta_kz_per_mm * z_mm)[:, None]
            cycles += np.outer(t_s, cut.field_hz[inside]) * with_field
            columns.append((np.exp(-2j * np.pi * cycles), cut.coils[:, inside]))
        fourier, coils = (np.hstack(parts) for parts in zip(*columns, strict=True))
        normal = (fourier.conj().T @ fourier) * (coils.conj().T @ coils)
        data = np.hstack([line.data for line in imaging])
        found = np.linalg.solve(normal, np.sum(coils.conj() * (data @ fourier.conj()), axis=0))
        want = truth["magnitude"][0][np.array([cut.density > 0 for cut in cuts])]
        return np.linalg.norm(18**2 * np.abs(found) * np.linalg.norm(coils, axis=0) - want) / np.linalg.norm(
            want
        )

    assert error(with_field=True) < 0.005 < 0.06 < error(with_field=False)


def test_a_group_is_the_sum_of_its_reference_lines_with_the_blips_phases():
    settings = {**SMALL, "physiology": {}, "geometry.slice_spacing_mm": 15}
    simulation = simulate("ge3t-multiband", settings, slices=6, coils=2, repetitions=1, snr_db=np.inf)
    single = np.reshape([line.data for line in lines(simulation, reference=True)], (3, 2, 18, 2, -1))
    together = np.reshape([line.data for line in lines(simulation)], (2, 18, 2, -1))
    phases = np.exp(-2j * np.pi * np.outer(range(3), np.arange(18) - 9) / 3)
    assert np.linalg.norm(np.einsum("jglcs,jl->glcs", single, phases) - together) < 3e-3 * np.linalg.norm(
        together
    )


def test_the_stream_is_a_product_sequences():
    settings = {**SMALL, "prescan.enabled": True, "geometry.slice_spacing_mm": 3}
    simulation = simulate("ge3t-multiband", settings, slices=6, coils=2, repetitions=2)
    encoding, fieldmap = ismrmrd.xsd.CreateFromDocument(simulation.study.header_xml).encoding
    multiband = encoding.parallelImaging.multiband
    assert (multiband.multiband_factor, multiband.spacing[0].dZ) == (3, [6, 12])
    assert multiband.deltaKz == pytest.approx(1 / 18)
    assert (encoding.trajectory.value, fieldmap.trajectoryDescription.identifier) == ("epi", "fieldmap")
    every = [m for m in simulation.study.messages() if isinstance(m, Readout)]
    assert [int(m.head["scan_counter"]) for m in every] == list(range(simulation.study.readouts))
    assert (np.diff([int(m.head["acquisition_time_stamp"]) for m in every]) >= 0).all()
    shot = every[-21:]
    assert [m.has(Flag.PHASE_CORRECTION) for m in shot] == [True] * 3 + [False] * 18
    assert [m.has(Flag.REVERSE) for m in shot] == [n % 2 == 0 for n in range(21)]
    assert [m.has(Flag.LAST_IN_SLICE) for m in shot] == [False] * 20 + [True]
    assert shot[3].has(Flag.FIRST_IN_SLICE) and shot[-1].has(Flag.LAST_IN_MEASUREMENT)
    assert {(m.traj.size, float(m.head["position"][2]), int(m.head["idx"]["slice"])) for m in shot} == {
        (0, -4.5, 1)
    }


def test_the_navigators_show_a_ghost_that_grows_from_slice_to_slice():
    settings = {**SMALL, "matrix": 32, "gradient_errors.delay_samples": "0, 0, 0", "phantom.field_peak_hz": 0}
    simulation = simulate("ge3t-multiband", settings, slices=3, coils=1, repetitions=1, snr_db=np.inf)
    navigators = np.reshape([m.data for m in lines(simulation, reference=True, navigators=True)], (3, 3, -1))
    centre = navigators[..., navigators.shape[-1] // 2 - 1]
    ghost_rad = -np.angle(2 * centre[:, 1] / (centre[:, 0] + centre[:, 2]))
    assert ghost_rad[1] > 0.05
    assert ghost_rad / ghost_rad[1] == pytest.approx([0.7, 1, 1.3], abs=0.01)


@pytest.mark.parametrize(("matrix", "skip"), [(18, 2), (20, 3), (21, 2)])
def test_reference_lines_fill_in_what_acceleration_skips(matrix, skip):
    settings = {**SMALL, "matrix": matrix, "epi_lines.acceleration": skip}
    simulation = simulate("ge3t-multiband", settings, slices=3, coils=1, repetitions=1)
    imaging, reference = (
        sorted(int(m.head["idx"]["kspace_encode_step_1"]) for m in lines(simulation, reference=kind))
        for kind in (False, True)
    )
    assert imaging == list(range(matrix // 2 % skip, matrix, skip))
    assert reference == sorted(3 * list(range(matrix)))


@pytest.mark.parametrize("factor", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("settings", [{}, {"epi_lines.acceleration": 2, "epi_lines.partial_fourier": 0.75}])
def test_every_factor_is_within_the_gradients_limits(factor, settings):
    slices = 36 if factor > 1 else 12
    assert (
        check(
            Sequence(
                load_preset("ge3t-multiband", {"multiband.factor": factor, "slices": slices, **settings})
            )
        )
        == ()
    )


def test_multiband_needs_lines_and_whole_groups():
    with pytest.raises(InputError, match="needs the trajectory"):
        load_preset("ge3t-spiral", {"multiband.factor": 2})
    with pytest.raises(InputError, match=r"multiple of 3.*multiband\.factor"):
        load_preset("ge3t-multiband", {"slices": 4})


def test_neighbouring_slices_at_once_are_refused_for_their_long_blips():
    with pytest.raises(InputError, match=r"only 3 mm apart.*more or thicker slices"):
        simulate("ge3t-multiband", {"slices": 3})
