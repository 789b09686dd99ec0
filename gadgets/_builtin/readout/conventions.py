"""Bringing a scanner's units and signs to ours."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gadgets._builtin.readout._partitions import fitted_depth, with_partitions
from gadgets._builtin.readout._shift import from_isocentre, on_ramps
from gadgets._builtin.readout._units import (
    MAX_REACH,
    Units,
    fitting_units,
    split_columns,
    to_cycles_per_pixel,
)
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.geometry import MAX_FOV_M, ORIENTATION_ASSUMED, in_millimetres, mirrored, with_directions
from gadgets._mrd.header import PROBES, is_siemens
from gadgets._mrd.header_extras import WIDE_CENTRE
from gadgets._mrd.heads import NOT_IMAGING, sample_times_s
from gadgets._mrd.raw import Readout, Waveform

_MAX_WAITING = 256
_CURE = "set conventions.trajectory_units to cycles/pixel, radians, cycles/fov, 1/m or nyquist (edges at ±1)"


class Conventions(Gadget):
    """Convert units and signs. It follows `assemble`, since only a whole frame shows how far k reaches."""

    class Params(Parameters):
        trajectory_units: Literal["auto", Units] = "auto"
        """`auto` takes cycles/pixel within ±0.5, and otherwise guesses once from the reach. `nyquist` has
        the edges at ±1."""
        third_column: Literal["auto", "kz", "weights"] = "auto"
        """A trajectory's third column. `auto` takes kz in 3D, and density weights in 2D or in a stack."""
        conjugate: bool | Literal["auto"] = "auto"
        """Conjugate the data, which turns the image by 180° and changes the sign of the field. `auto` does so
        if the vendor is Siemens."""
        shift: bool = False
        """Move samples that the scanner left at the isocentre to the readouts' `position`."""
        flip_field: bool = False
        """For data in which a positive field advances the phase. The image stays where it is."""
        dwell_us: float | None = Field(None, gt=0, le=1e6)
        """The time between samples, in place of the readouts' own."""
        tick_ms: float | None = Field(None, gt=0, le=1e6)
        """The unit of time stamps, if it is not 1 ms (2.5 ms for Siemens)."""
        fov_units: Literal["auto", "mm", "m"] = "auto"
        """The unit of the header's field of view. `auto` takes metres for figures up to 1."""

    stage = "readout"
    params: Params

    def start(self) -> None:
        declared = self.params.trajectory_units
        self.units: Units | None = None if declared == "auto" else declared
        self.waiting: list[Frame] = []  # Calibration whose reach does not tell the units.
        self.by_vendor = self.params.conjugate == "auto" and is_siemens(self.header)

    def on_readout(self, readout: Readout) -> Iterable[Message]:
        if not int(readout.head["flags"]) & NOT_IMAGING:
            raise InputError("it works on frames; list 'conventions' after 'assemble' in the chain")
        yield readout

    def on_waveform(self, waveform: Waveform) -> Iterable[Message]:
        if self.params.tick_ms:
            head = np.array([waveform.head], waveform.head.dtype)[0]
            head["time_stamp"] = self._ticks(head["time_stamp"])
            waveform = replace(waveform, head=head)
        yield waveform

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space.identifier == "external_prescan":  # It has had its own scan's conventions.
            yield frame
            return
        if not np.isfinite(frame.traj).all():
            raise InputError(f"the trajectory of slice {frame.slice} holds NaN or infinity; correct it")
        if not frame.space_index or frame.space.identifier == "fieldmap":
            frame, inferred = fitted_depth(frame)
            if inferred:
                yield Notice(inferred)
        frame, inferred = split_columns(frame, self.params.third_column)
        if inferred:
            yield Notice(inferred)
        frame = yield from self._placed(frame)
        frame = yield from self._timed(frame)
        self.waiting.append(frame)
        if self.units is None and frame.traj.any():
            telling = len(fitting_units(frame.traj, frame.space)) == 1
            if telling or frame.space_index == 0 or len(self.waiting) > _MAX_WAITING:
                yield from self._guess(frame)
        if self.units or (len(self.waiting) == 1 and not frame.traj.any()):
            yield from self._release()
        elif frame.space_index == 0 or len(self.waiting) > _MAX_WAITING:
            yield from self.finish()

    def finish(self) -> Iterable[Message]:
        if self.waiting:
            yield from self._guess(self.waiting[0])
            yield from self._release()

    def _guess(self, frame: Frame) -> Iterator[Notice]:
        reach = np.abs(frame.traj).max()
        fits: list[Units] = ["cycles/pixel"] if reach <= MAX_REACH else fitting_units(frame.traj, frame.space)
        if len(fits) != 1:
            doubt = f"may be in {' or '.join(fits)}" if fits else "fits the matrix in no known unit"
            raise InputError(f"the trajectory reaches {reach:.4g}, and {doubt}; {_CURE}")
        self.units = fits[0]
        if self.units != "cycles/pixel":
            yield Notice(f"the trajectory reaches {reach:.4g}, so it is taken to be in {self.units}")

    def _release(self) -> Iterator[Message]:
        frames, self.waiting = self.waiting, []
        for frame in frames:
            if self.units not in (None, "cycles/pixel") and frame.traj.size:
                factors = to_cycles_per_pixel(self.units, frame.space, frame.traj.shape[1])
                if not (factors > 0).all():
                    raise InputError("a trajectory in 1/m needs the header's fieldOfView_mm; add it")
                frame = replace(frame, traj=frame.traj * factors)
            if np.abs(frame.traj).max(initial=0) > MAX_REACH:
                problem = f"read in {self.units}, the trajectory leaves the encoded matrix"
                if self.params.trajectory_units == "auto":
                    raise InputError(f"{problem}, though earlier frames fitted; {_CURE}")
                yield Notice(problem, "warning")
            frame = yield from self._signed(with_partitions(frame))
            yield self._centred(frame)

    def _placed(self, frame: Frame) -> Generator[Notice, None, Frame]:
        space, geometry = frame.space, with_directions(frame.geometry)
        if geometry is not frame.geometry:
            yield Notice("the readouts lack direction vectors, so the images' orientation is assumed")
            frame = replace(frame, meta=frame.meta | {ORIENTATION_ASSUMED: 1})
        guessed = self.params.fov_units == "auto" and 0 < max(space.fov_mm[:2]) <= MAX_FOV_M
        if guessed:
            yield Notice(f"a field of view of {space.fov_mm[0]:g} is taken to be in metres")
        if guessed or self.params.fov_units == "m":
            space = in_millimetres(space)
        return replace(frame, space=space, geometry=replace(geometry, fov_mm=space.fov_mm))

    def _timed(self, frame: Frame) -> Generator[Notice, None, Frame]:
        dwell_us, wide = frame.heads["sample_time_us"], WIDE_CENTRE in self.header.parameters
        known = (dwell_us > 0) & np.isfinite(dwell_us)
        if known.all() and not (wide or self.params.dwell_us or self.params.tick_ms):
            return frame
        heads = frame.heads.copy()
        heads["sample_time_us"] = self.params.dwell_us or np.where(known, dwell_us, 0)
        heads["acquisition_time_stamp"] = self._ticks(heads["acquisition_time_stamp"])
        if frame.traj.size and not heads["sample_time_us"].all():
            yield Notice(
                "the readouts have no dwell time, so off-resonance during them cannot be corrected; "
                "give it with --set conventions.dwell_us",
                "warning",
            )
        centers = heads["user_int"][:, 0] if wide else None
        return replace(frame, heads=heads, times_s=sample_times_s(heads, frame.te_s, centers))

    def _ticks(self, stamps: Any) -> np.ndarray:
        """Time stamps in the header's own tick, which is what later gadgets assume."""
        ratio = self.params.tick_ms / (self.header.tick_s * 1e3) if self.params.tick_ms else 1.0
        return np.rint(np.asarray(stamps, np.float64) * ratio) % 2**32

    def _centred(self, frame: Frame) -> Frame:
        if self.params.shift:
            return frame if frame.space_index and frame.space.identifier in PROBES else from_isocentre(frame)
        # A trajectory that came with the readouts says nothing of how they were received.
        from_header = frame.traj.size and frame.heads["trajectory_dimensions"][0] < 2
        return on_ramps(frame) if from_header and frame.space.parameters.get("flatTopTime") else frame

    def _signed(self, frame: Frame) -> Generator[Notice, None, Frame]:
        if self.by_vendor and self.params.flip_field:
            yield Notice(
                "Siemens data get the right sign of the field by default, and conventions.flip_field "
                "reverses it; unset that, or confirm it with conventions.conjugate=true",
                "warning",
            )
        if (self.by_vendor or self.params.conjugate is True) != self.params.flip_field:
            phase_rad = None if frame.phase_rad is None else -frame.phase_rad
            frame = replace(frame, data=frame.data.conj(), phase_rad=phase_rad)
        if not self.params.flip_field:
            return frame
        # Conjugation also mirrors the image. Negating k undoes that; without a k, the geometry tells it.
        if frame.traj.size:
            return replace(frame, traj=-frame.traj)
        return replace(frame, geometry=mirrored(frame.geometry, len(frame.space.shape)))
