from dataclasses import replace

import numpy as np
import pytest

import client
from gadgets import Header, InputError, Readout, Space, frame_encoding, prepare_frames, slice_images
from gadgets._builtin._common.unfolding import Unfolding
from gadgets.numerics import least_squares


@pytest.fixture(scope="module")
def prepared():
    study = client.simulate("ge3t-smart", repetitions=1, slices=3, snr_db=40).study
    (frame,) = prepare_frames("smart", study.header, study.messages())
    return frame, study.header


def test_the_operator_explains_simultaneous_slices_and_holds_the_b0_term(prepared):
    frame, header = prepared
    signal = frame_encoding(frame, header).forward(frame.solution)
    assert np.linalg.norm(signal - frame.data) < 0.05 * np.linalg.norm(frame.data)
    phase_rad = np.linspace(0, 2, len(frame.traj))
    turned = frame_encoding(replace(frame, phase_rad=phase_rad), header).forward(frame.solution)
    np.testing.assert_allclose(turned, signal * np.exp(-1j * phase_rad), atol=1e-4 * abs(signal).max())
    assert [image.slice for image in slice_images(frame, header, frame.solution)] == [0, 1, 2]
    with pytest.raises(InputError, match="shape"):
        list(slice_images(frame, header, frame.solution[0]))


def test_scipy_gets_the_operator_and_its_adjoint(prepared):
    frame, header = prepared
    encoding = frame_encoding(frame, header)
    operator = encoding.to_scipy()
    np.testing.assert_array_equal(operator @ frame.solution.ravel(), encoding.forward(frame.solution).ravel())
    np.testing.assert_array_equal(operator.H @ frame.data.ravel(), encoding.adjoint(frame.data).ravel())


def solved(frame, header):
    return least_squares(frame_encoding(frame, header), frame.data, beta=0.001, iterations=40)


def test_multiband_has_the_blips_and_ghosts_of_the_built_in_solver():
    study = client.simulate("ge3t-multiband", {"matrix": 24}, repetitions=1, slices=3, coils=12).study
    (frame,) = prepare_frames("multiband", study.header, study.messages())
    x = solved(frame, study.header)
    ghosts = zip(frame.bands, (-0.01, 0.0, 0.015), (0.3, -0.2, 0.0), strict=True)
    frame = replace(frame, bands=tuple(band._replace(ghost_kx=kx, ghost_rad=rad) for band, kx, rad in ghosts))
    encoding = frame_encoding(replace(frame, data=0 * frame.data), study.header)
    frame = replace(frame, data=encoding.forward(x))
    assert np.vdot(x, encoding.adjoint(frame.data)) == pytest.approx(
        np.vdot(frame.data, frame.data), rel=1e-3
    )
    with pytest.raises(StopIteration) as end:
        next(Unfolding.of(frame, coils=12, beta=0.0, check=False))
    lines = (unfolding := end.value.value).shot(frame)
    residual = lines.encoding(unfolding.maps).forward(x) - lines.data
    assert np.linalg.norm(residual) < 0.02 * np.linalg.norm(lines.data)


def test_cartesian_lines_get_their_places_and_coils():
    y, x = np.mgrid[-16:16, -16:16]
    head = (np.hypot(x - 2, y + 1) < 10) * (1 + (x > 4) * (y < 0))
    coils = np.array([np.exp(-np.square((y - at) / 14) + 0.1j * at * x / 16) for at in (-16, 0, 16)])
    coils /= np.linalg.norm(coils, axis=0)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coils * head, (1, 2))), (1, 2))
    sizes = {"matrix": (32, 32, 1), "fov_mm": (200, 200, 3)}
    space = Space(**sizes, **{f"recon_{name}": size for name, size in sizes.items()}, trajectory="cartesian")
    header = Header(spaces=(space,), coils=3)

    def frame_of(lines):
        readouts = (Readout.create(kspace[:, n], kspace_encode_step_1=n, center_sample=16) for n in lines)
        return next(prepare_frames("cartesian", header, readouts))

    found = solved(frame_of([n for n in range(32) if n % 2 == 0 or 8 < n < 24]), header)
    assert np.linalg.norm(abs(found[0]) - head) < 0.05 * np.linalg.norm(head)
    with pytest.raises(InputError, match="3 coils and no sensitivities"):
        solved(frame_of(range(0, 32, 2)), header)


def test_objects_describe_themselves_in_a_line(prepared):
    frame, header = prepared
    for thing in (frame, frame.maps, frame_encoding(frame, header), frame.image(abs(frame.solution[0]))):
        assert "64, 64" in repr(thing) and len(repr(thing)) < 200


def test_a_trajectory_without_coil_maps_gives_its_own():
    scan = client.simulate("bruker94-ute", {"matrix": 48}, coils=4, repetitions=1)
    frame = next(prepare_frames("auto", scan.study.header, scan.study.messages()))
    assert frame.maps is None or frame.maps.sensitivities is None
    encoding = frame_encoding(frame, scan.study.header)
    rest = frame.data - encoding.forward(solved(frame, scan.study.header))
    assert np.linalg.norm(rest) < 0.1 * np.linalg.norm(frame.data)
