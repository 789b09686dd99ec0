"""A planted field is recovered from the echoes of accelerated, 3D and EPI scans, or the cause is named."""

import re

import pytest

from tests.gadgets.builtin.maps.multi_echo import LINE_S, Subject

EPI_TE_S = (0.012, 0.036)
SCANS = {
    "every second spiral": (Subject(), "spirals", {"skip": 2}),
    "stack of spirals": (Subject(n=24, depth=6, coils=3), "spirals", {}),
    "stack of every second spiral": (Subject(n=24, depth=6, coils=6), "spirals", {"skip": 2}),
    "EPI": (Subject(te_s=EPI_TE_S), "epi", {}),
    "EPI with calibration lines": (Subject(te_s=EPI_TE_S), "epi", {"skip": 2, "calibration": 16}),
    "EPI whose lines take turns": (Subject(te_s=EPI_TE_S), "epi", {"skip": 2, "repetitions": 2}),
    "3D EPI": (Subject(n=24, depth=8, te_s=EPI_TE_S), "epi", {"skip": 2, "calibration": 12}),
    "multiband EPI": (Subject(te_s=EPI_TE_S, z=-0.15, coils=12), "multiband", {}),
    "multiband with an EPI reference": (
        Subject(te_s=EPI_TE_S, z=-0.15, coils=12),
        "multiband",
        {"epi_reference": True},
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_echoes_give_the_field_and_a_better_image_by_default(name):
    subject, kind, options = SCANS[name]
    scan = getattr(subject, kind)(**options)
    nrmse, error_hz, warnings = subject.judged(scan)
    assert error_hz < 2 and nrmse < 0.05
    # EPI's echoes lie so far apart that they cannot tell this field from one 42 Hz lower.
    assert not warnings or (
        subject.te_s == EPI_TE_S and re.fullmatch("the echoes tell [^;]*;[^;]*map", warnings)
    )
    unmapped = {"own_echoes.enabled": False, "epi_lines.echo_spacing_ms": 1e3 * LINE_S}
    assert subject.judged(scan, "auto", unmapped)[0] > 1.25 * nrmse


def test_epi_of_a_well_shimmed_slice_gives_no_warning():
    subject = Subject(te_s=EPI_TE_S, peak_hz=20)
    assert not subject.judged(subject.epi())[2]


@pytest.mark.parametrize(
    ("subject", "kind", "skip", "cause"),
    [
        (Subject(coils=1), "spirals", 2, "one coil cannot unfold it"),
        (Subject(), "spirals", 4, "too sparse"),
        (Subject(te_s=EPI_TE_S), "epi", 2, "no calibration came"),
        (Subject(te_s=EPI_TE_S, peak_hz=20, offset_hz=22), "epi", 1, "multiples of 42 Hz"),
    ],
)
def test_what_cannot_be_mapped_is_warned_of_with_its_cause(subject, kind, skip, cause):
    assert cause in subject.judged(getattr(subject, kind)(skip=skip))[2]
