"""When the lines of an echo train were read. MRD times each readout about TE, whatever its place."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from gadgets._builtin._common.cartesian_lines import separate_calibration
from gadgets._engine.measurements import MAPS, stored_parameter
from gadgets._engine.messages import Frame, Notice
from gadgets._mrd.epi import trapezoid_length
from gadgets._mrd.header import Header
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN, FIELD_MAP


def timed(
    frame: Frame, header: Header, spacing_ms: float | None, guess: bool
) -> Generator[Notice, None, Frame]:
    """The frame with each line at its time in the train, without which a field map would do nothing.

    With `guess`, lines whose spacing nothing states are taken to follow each other without a pause.
    """
    lengths, (kx, ky) = frame.readout_lengths, frame.traj.T[:2]
    # Separate reference lines have excitations of their own.
    own = ~separate_calibration(frame.heads) | bool(frame.space_index)
    firsts = (np.cumsum(lengths) - lengths)[own]
    lasts, middles = firsts + lengths[own] - 1, firsts + lengths[own] // 2
    if len(firsts) < 2 or np.ptp(ky[firsts[0] : lasts[0] + 1]) * frame.space.shape[-2] > 1:
        return frame  # Each readout is a whole train.
    line_s = float(frame.times_s[lasts[0]] - frame.times_s[firsts[0]])
    is_train = np.mean(np.diff(kx[lasts] > kx[firsts])) > 0.5 or frame.space.trajectory == "epi"
    is_said_to_be = spacing_ms and not frame.space_index
    if np.ptp(frame.times_s[middles]) > 2 * line_s or not (is_train or is_said_to_be):
        return frame
    spacing_s = (spacing_ms or 0) / 1e3 or _stated_spacing_s(frame)
    # Some headers hold the effective spacing, or another unit, which no train of these lines can have.
    if not (spacing_s or frame.space_index) and 0.95 * line_s <= (header.echo_spacing_s or 0) <= 10 * line_s:
        spacing_s = header.echo_spacing_s or 0.0
    if not spacing_s:
        if not guess:
            return frame
        yield Notice(
            "the header gives no echo spacing that fits the lines, so they are taken to follow without a "
            "pause, and some distortion may remain; set epi_lines.echo_spacing_ms",
            "warning",
        )
    after_s = np.zeros(len(lengths))
    after_s[own] = _after_the_echo(ky[middles]) * (spacing_s or line_s)
    return replace(frame, times_s=frame.times_s + np.repeat(after_s, lengths))


def promises_field_map(header: Header) -> bool:
    """Whether the scan brings a field map, or what one is made of."""
    named = FIELD_MAP in header.parameters or stored_parameter(MAPS) in header.parameters
    return named or len(set(header.te_s)) > 1 or any(map(header.has_space, ("fieldmap", EXTERNAL_PRESCAN)))


def _after_the_echo(ky: np.ndarray) -> np.ndarray:
    """Each line's place in its train, counted from that of the most central line."""
    steps = np.diff(ky)
    shots = np.split(ky, np.flatnonzero(steps * np.median(steps) <= 0) + 1)
    places = np.concatenate([np.arange(len(shot)) for shot in shots])
    return np.asarray(places - places[np.abs(ky).argmin()])


def _stated_spacing_s(frame: Frame) -> float:
    """The length of the read gradient's trapezoid, whose times have the unit of `dwellTime`."""
    given, dwell_us = frame.space.parameters, float(frame.heads["sample_time_us"][0])
    if not (length := trapezoid_length(given)):
        return 0.0
    unit_us = dwell_us / float(given.get("dwellTime", 0) or dwell_us) if dwell_us else 1.0
    return length * (1.0 if 0.4 < unit_us < 2.5 else unit_us) / 1e6  # Oversampling may have been removed.
