"""Write gadgets, and run chains of them. The array functions are in `gadgets.numerics`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from gadgets._builtin._common.slice_groups import slice_images
    from gadgets._builtin.recon._frame_encoding import frame_encoding

__all__ = [
    "Chain", "Flag", "Frame", "Gadget", "GadgetError", "Geometry", "Header", "Image", "InputError", "Limit",
    "Maps", "Message", "Multiband", "Notice", "Parameters", "Readout", "Record", "Result", "Smart", "Space",
    "Waveform", "format_header", "frame_encoding", "parse_header", "plot", "prepare_frames", "reconstruct",
    "run_chain", "slice_images", "to_xarray",
]  # fmt: skip

# These load on first use, since they bring the numerics along.
_HOMES = {"frame_encoding": "recon._frame_encoding", "slice_images": "_common.slice_groups"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}._builtin.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
