"""The measured dephasing through a slice."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gadgets._engine.gadget import Gadget
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._input.errors import InputError
from gadgets.numerics._operator.modulation import measured_dephasing


class SliceProfile(Gadget):
    """Ez(t) from two FIDs, with and without the SMART gradient, attached to each later frame."""

    stage = "readout"

    def start(self) -> None:
        self.fids: dict[int, Frame] = {}
        self.profile: np.ndarray | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index and frame.space.identifier == "slice_profile":
            self.fids[int(frame.heads["idx"]["set"][0])] = frame
            if self.fids.keys() >= {0, 1}:
                yield self._measure(self.fids.pop(0), self.fids.pop(1))
        elif frame.space_index or self.profile is None:
            if self.fids and not frame.space_index:
                yield Notice("slice_profile needs idx.set 0 and 1; the nominal profile is used", "warning")
            yield frame
        else:
            # The SMART gradient plays with the readout, so a late echo takes its dephasing along.
            elapsed_s = frame.times_s - frame.times_s.min()
            if elapsed_s.max() > 1.02 * self.elapsed_s[-1]:
                raise InputError("the slice_profile readouts must last as long as those of the images")
            yield replace(frame, slice_profile=np.interp(elapsed_s, self.elapsed_s, self.profile))

    def _measure(self, on: Frame, off: Frame) -> Notice:
        if on.data.shape != off.data.shape:
            raise InputError("the two slice_profile readouts must be equally long")
        if not (on.data.any() and off.data.any()):
            return Notice("the slice_profile readouts hold no signal; the nominal profile is used", "warning")
        self.elapsed_s, self.profile = on.times_s - on.times_s[0], measured_dephasing(on.data, off.data)
        least = np.abs(self.profile).min()
        return Notice(f"using the measured slice profile, which leaves at least {least:.0%} of the signal")
