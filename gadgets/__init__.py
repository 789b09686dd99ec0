"""Write gadgets, and run chains of them. The array functions are in `gadgets.numerics`."""

from typing import TYPE_CHECKING

from gadgets import numerics as numerics
from gadgets._lazy import lazy_names

if TYPE_CHECKING:
    from gadgets._builtin._common.slice_groups import slice_images
    from gadgets._builtin.recon._frame_encoding import frame_encoding
    from gadgets._engine.arrays import reconstruct
    from gadgets._engine.chain import Chain
    from gadgets._engine.gadget import Gadget, Parameters
    from gadgets._engine.labelled import to_xarray
    from gadgets._engine.messages import Frame, Maps, Message, Notice, Record, Result
    from gadgets._engine.plot import plot
    from gadgets._engine.run import prepare_frames, run_chain
    from gadgets._input.errors import GadgetError, InputError
    from gadgets._mrd.geometry import Geometry
    from gadgets._mrd.header import Header, Limit, Multiband, Smart, Space
    from gadgets._mrd.header_xml import format_header, parse_header
    from gadgets._mrd.image import Image
    from gadgets._mrd.raw import Flag, Readout, Waveform

__all__ = [
    "Chain", "Flag", "Frame", "Gadget", "GadgetError", "Geometry", "Header", "Image", "InputError", "Limit",
    "Maps", "Message", "Multiband", "Notice", "Parameters", "Readout", "Record", "Result", "Smart", "Space",
    "Waveform", "format_header", "frame_encoding", "parse_header", "plot", "prepare_frames", "reconstruct",
    "run_chain", "slice_images", "to_xarray",
]  # fmt: skip

_HOMES = {
    "_builtin._common.slice_groups": ("slice_images",),
    "_builtin.recon._frame_encoding": ("frame_encoding",),
    "_engine.arrays": ("reconstruct",),
    "_engine.chain": ("Chain",),
    "_engine.gadget": ("Gadget", "Parameters"),
    "_engine.labelled": ("to_xarray",),
    "_engine.messages": ("Frame", "Maps", "Message", "Notice", "Record", "Result"),
    "_engine.plot": ("plot",),
    "_engine.run": ("prepare_frames", "run_chain"),
    "_input.errors": ("GadgetError", "InputError"),
    "_mrd.geometry": ("Geometry",),
    "_mrd.header": ("Header", "Limit", "Multiband", "Smart", "Space"),
    "_mrd.header_xml": ("format_header", "parse_header"),
    "_mrd.image": ("Image",),
    "_mrd.raw": ("Flag", "Readout", "Waveform"),
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
