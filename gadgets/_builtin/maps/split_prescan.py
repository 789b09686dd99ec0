"""The readouts of another scan, which travel ahead of this one's as its prescan."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from gadgets._builtin._common.slice_groups import slice_offsets_mm
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._mrd.geometry import Geometry, with_directions
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN, prescan_header
from gadgets._mrd.heads import NOT_IMAGING
from gadgets._mrd.raw import Flag, Readout
from gadgets.numerics._fieldmap.resample import planes_near

if TYPE_CHECKING:
    from gadgets._builtin.maps._other_scan import OtherScan


class SplitPrescan(Gadget):
    """Take the readouts of `--prescan` out of the stream, and make frames of them by their own header.

    Each lane gets the slices of the prescan that lie around its own, for `external_prescan`.
    """

    class Params(Parameters):
        enabled: bool = False
        """Pass the prescan on. Chains that use no field map leave it out, with a warning."""
        conjugate: bool | Literal["auto"] = "auto"
        """`conventions.conjugate`, for the prescan."""
        flip_field: bool = False
        """`conventions.flip_field`, for the prescan."""
        whiten: bool = True
        """`whiten.enabled`, for the prescan. Its coil maps fit only if both scans are treated alike."""

    stage = "readout"
    params: Params

    def start(self) -> None:
        names = [space.identifier for space in self.header.spaces]
        self.space_index = names.index(EXTERNAL_PRESCAN, 1) if EXTERNAL_PRESCAN in names[1:] else None
        self.other: OtherScan | None = None
        if self.space_index:
            # Every chain has this gadget and few scans a prescan, so its slow imports wait until here.
            from gadgets._builtin.maps import _other_scan

            conventions = self.params.model_dump(include={"conjugate", "flip_field"})
            self.other = _other_scan.OtherScan(prescan_header(self.header), conventions, self.params.whiten)
        self.slices: list[list[Frame]] = []
        self.served: set[int] = set()

    def on_readout(self, readout: Readout) -> Iterable[Message]:
        if self.space_index is None:
            return (readout,)
        if (space := readout.head["encoding_space_ref"]) == self.space_index:
            return self._take(readout)
        if space or int(readout.head["flags"]) & NOT_IMAGING or not self.params.enabled:
            return (readout,)
        if readout.has(Flag.CALIBRATION) and not readout.has(Flag.CALIBRATION_AND_IMAGING):
            # The prescan takes the place of reference lines, which have other times. Multiband keeps its
            # own apart, and needs them for each slice's ghost.
            return (readout,) if self.header.spaces[0].multiband else ()
        return (*self._serve(readout.head), readout)

    def _take(self, readout: Readout) -> Iterator[Message]:
        if not self.params.enabled:
            yield Notice("this chain uses no field map, so the prescan is unused; choose 'auto'", "warning")
        elif self.other is None:
            yield Notice("readouts of the prescan came after the first image's, and are unused", "warning")
        else:
            head = np.array([readout.head], readout.head.dtype)[0]
            head["encoding_space_ref"] = 0
            yield from self.other.add(replace(readout, head=head))

    def _serve(self, head: np.void) -> Iterator[Message]:
        if other := self.other:
            self.other = None
            yield from other.add(None)
            self.slices = other.slices(self.header)
        if (lane := int(head["idx"]["slice"])) in self.served:
            return
        self.served.add(lane)
        vectors = {name: tuple(head[name].tolist()) for name in ("read_dir", "phase_dir", "slice_dir")}
        where = Geometry(
            fov_mm=self.header.spaces[0].fov_mm, position_mm=head["position"].tolist(), **vectors
        )
        planes = [echoes[0].geometry for echoes in self.slices]
        excited = map(with_directions(where).shifted, slice_offsets_mm(self.header, lane))
        for number in sorted({number for geometry in excited for number in planes_near(planes, geometry)}):
            for frame in self.slices[number]:
                space = replace(frame.space, identifier=EXTERNAL_PRESCAN, trajectory="other")
                yield replace(frame, space=space, space_index=self.space_index or 0, lane=lane, repetition=0)
