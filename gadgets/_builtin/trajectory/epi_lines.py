"""The trajectory of EPI lines, and its correction from navigators."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets._builtin._common.cartesian_lines import (
    alternates,
    check_numbered,
    flagged,
    read_cells,
    trajectory_of,
    turned_about_the_middle,
)
from gadgets._builtin._common.references import is_reference
from gadgets._builtin.trajectory._correction import CORRECTED_BY
from gadgets._builtin.trajectory._line_times import promises_field_map, timed
from gadgets._builtin.trajectory._shot_phase import ShotPhase
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice, Record
from gadgets._input.errors import InputError
from gadgets._mrd.epi import TRAPEZOID, trapezoid_length
from gadgets._mrd.header import Space, is_siemens
from gadgets._mrd.raw import READOUT_HEAD, Flag, Readout
from gadgets.numerics._trajectory.delay import delay_trajectory
from gadgets.numerics._trajectory.epi import delay_from_navigators, trapezoid_kx

_MAX_NAVIGATORS = 256
_MAX_OVERSAMPLING = 16
_MAX_OFF_CENTRE = 4  # Samples.


class EpiLines(Gadget):
    """Give EPI lines their trajectory, ramps included, and their times, and align them by the navigators."""

    class Params(Parameters):
        navigators: bool = True
        """Use the readouts flagged as phase correction. False leaves the ghost to `self_delay`."""
        unflagged: Literal["epi", "lines", "skip"] = "epi"
        """How to take a Cartesian scan with no navigators and no flag REVERSE: as EPI whose lines a converter
        has turned, or as plain lines. `skip` leaves all frames alone unless that flag alternates."""
        interval: int = Field(1, ge=1)
        """Measure a slice's navigators every so many repetitions. The ghost drifts over minutes."""
        echo_spacing_ms: float | None = Field(None, gt=0, le=100)
        """The time from one line to the next, by which a field map acts. Default: the header's."""
        shot_phase: bool = False
        """Take out each shot's phase at excitation, which tracking would read as a change of field."""

    stage = "readout"
    params: Params

    def start(self) -> None:
        # By encoding space and slice. Multiband's references have navigators of their own.
        self.navigators: dict[tuple[int, int], list[Readout]] = {}  # Since the last frame.
        self.found: dict[tuple[int, int], tuple[float, float]] = {}
        self.phases: dict[tuple[int, int], ShotPhase] = {}  # By slice and echo.

    def on_readout(self, readout: Readout) -> Iterable[Message]:
        space = int(readout.head["encoding_space_ref"])
        if not readout.has(Flag.PHASE_CORRECTION):
            yield readout
        elif self.params.navigators and (not space or self.header.spaces[0].multiband):
            held = self.navigators.setdefault((space, int(readout.head["idx"]["slice"])), [])
            if len(held) < _MAX_NAVIGATORS:
                held.append(readout)

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        is_own = not frame.space_index or (is_reference(frame, self.header) and len(frame.space.shape) == 2)
        key = frame.space_index if is_own else 0, frame.slice
        if frame.space.trajectory != "epi" and not (is_own and frame.space.trajectory == "cartesian"):
            has_lines = is_own and self.header.spaces[0].multiband and frame.traj.shape[1] == 2
            yield (yield from self._timed(frame)) if has_lines else frame
            return
        if self.params.unflagged == "skip" and (frame.traj.size or not alternates(frame.heads)):
            self.navigators.pop(key, None)
            yield frame
            return
        if frame.traj.shape[1] < 2:
            is_epi = frame.space.trajectory == "epi" or bool(self.navigators.get(key))
            turned = is_epi or key in self.found or self.params.unflagged == "epi"
            data, kx = _in_time_order(frame.data, frame.heads, frame.traj, frame.space, turned)
            check_numbered(frame)
            yield from _check_window(frame)
            frame = replace(frame, data=data, traj=np.column_stack([kx, trajectory_of(frame)[:, 1:]]))
        frame = yield from self._timed(frame)
        if is_own:
            navigators = self._take(frame, key)
            yield from self._measure(frame, key, navigators)
            if self.params.shot_phase and not frame.space_index:
                shot = frame.slice, frame.contrast if navigators else 0  # Echoes may share an excitation.
                frame = self.phases.setdefault(shot, ShotPhase()).removed(frame, navigators)
        if self.params.unflagged == "skip" and key not in self.found:
            yield Notice(
                "the lines alternate in direction; against a ghost, choose the chain 'epi'", "warning"
            )
        yield _corrected(frame, *self.found[key]) if key in self.found else frame

    def _timed(self, frame: Frame) -> Generator[Notice, None, Frame]:
        guess = promises_field_map(self.header) and self.params.unflagged != "skip"
        return timed(frame, self.header, self.params.echo_spacing_ms, guess)

    def _take(self, frame: Frame, key: tuple[int, int]) -> list[Readout]:
        # The next repetition's navigators come before the line that ends a frame without flags.
        held = self.navigators.get(key, [])
        self.navigators[key] = [line for line in held if line.repetition > frame.repetition]
        return [line for line in held if line.repetition <= frame.repetition]

    def _measure(self, frame: Frame, key: tuple[int, int], held: list[Readout]) -> Iterator[Message]:
        if not held:
            return
        if key in self.found and not frame.space_index and frame.repetition % self.params.interval:
            return
        if (found := _from_navigators(held, frame, is_siemens(self.header))) is None:
            yield Notice(
                "the phase-correction readouts are unused: they must be single lines of one length, "
                "in both directions",
                "warning",
            )
            return
        if key not in self.found and not frame.space_index:
            yield Notice("odd and even lines are aligned by the phase-correction readouts")
            yield Record("navigators", {"slice": frame.slice, "samples": found[0], "phase_rad": found[1]})
        self.found[key] = found


def _from_navigators(lines: list[Readout], frame: Frame, siemens: bool) -> tuple[float, float] | None:
    if len({(line.data.shape, line.traj.shape) for line in lines}) > 1 or lines[0].data.shape[1] < 8:
        return None
    heads = np.array([line.head for line in lines], READOUT_HEAD)
    data, traj = np.hstack([line.data for line in lines]), np.vstack([line.traj for line in lines])
    heads = turned_about_the_middle(heads, data) if siemens else heads  # As `assemble` does to the frames.
    data, kx = _in_time_order(data, heads, traj, frame.space)
    stack = data.reshape(len(data), len(lines), -1).swapaxes(0, 1)
    return delay_from_navigators(stack, kx.reshape(len(lines), -1)) if np.isfinite(kx).all() else None


def _in_time_order(
    data: np.ndarray, heads: np.ndarray, traj: np.ndarray, space: Space, turned: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The lines' data and kx. With no REVERSE flag at all, a converter has `turned` every second line."""
    if traj.size:
        return data, traj[:, 0]
    lengths, backward = heads["number_of_samples"].astype(np.int64), flagged(heads, Flag.REVERSE)
    if lengths.max() > _MAX_OVERSAMPLING * space.matrix[0]:
        raise InputError(
            f"an EPI readout of {lengths.max()} samples is more than one line of {space.matrix[0]}; "
            "send its trajectory, or one readout for each line"
        )
    if "flatTopTime" in space.parameters:
        kinds = {n: _trapezoid(int(n), float(heads["sample_time_us"][0]), space) for n in set(lengths)}
        kx = np.concatenate([kinds[n] for n in lengths]) * np.repeat(1 - 2 * backward, lengths)
    else:
        kx = read_cells(heads) / np.repeat(np.maximum(lengths, space.matrix[0]), lengths)
    if backward.any() or not turned:
        return data, kx.astype(np.float32)
    lines = np.split(np.arange(len(kx)), np.cumsum(lengths)[:-1])
    order = np.concatenate([line[::-1] if n % 2 else line for n, line in enumerate(lines)])
    return data[:, order], kx[order].astype(np.float32)


def _trapezoid(samples: int, dwell_us: float, space: Space) -> np.ndarray:
    try:
        up, flat, down = (float(space.parameters.get(name, 0)) for name in TRAPEZOID)
        dwell = float(space.parameters.get("dwellTime", 0)) or dwell_us
    except ValueError:
        up = flat = down = dwell = np.nan
    if not all(0 <= time < np.inf for time in (up, flat, down, dwell)) or (flat and not dwell):
        raise InputError(
            f"the EPI header needs {', '.join(TRAPEZOID)} and dwellTime as times in one unit; correct them"
        )
    return trapezoid_kx(samples, dwell, up, flat, down)


def _check_window(frame: Frame) -> Iterator[Notice]:
    """The samples are taken to be centred on the trapezoid, whatever acqDelayTime says."""
    given, head = frame.space.parameters, frame.heads[0]
    if not given.get("flatTopTime") or isinstance(start := given.get("acqDelayTime", 0), str) or not start:
        return
    dwell = float(given.get("dwellTime", 0)) or float(head["sample_time_us"])
    centred = (trapezoid_length(given) - dwell * int(head["number_of_samples"])) / 2
    if abs(start - centred) > _MAX_OFF_CENTRE * dwell:
        yield Notice(
            f"acqDelayTime is {start:g}, but the EPI samples are taken to be centred on their trapezoid, at "
            f"{centred:g}; if they are not, send their trajectory",
            "warning",
        )


def _corrected(frame: Frame, delay: float, phase_rad: float) -> Frame:
    lines = np.split(frame.traj[:, :2], np.cumsum(frame.readout_lengths)[:-1])
    kinds: dict[bytes, np.ndarray] = {}  # A train has but two, forward and backward.
    keys = [(line - line[:1] * np.array([0, 1], np.float32)).tobytes() for line in lines]
    for key, line in zip(keys, lines, strict=True):
        if key not in kinds:
            kx = delay_trajectory(line, (delay, 0))[:, 0]
            kinds[key] = np.column_stack([kx, np.sign(np.gradient(kx)) if len(kx) > 1 else 0 * kx])
    traj = frame.traj.copy()
    traj[:, 0], direction = np.concatenate([kinds[key] for key in keys]).T
    phase = (direction * phase_rad).astype(np.float32)
    return replace(frame, traj=traj, phase_rad=phase, meta={**frame.meta, CORRECTED_BY: "navigators"})
