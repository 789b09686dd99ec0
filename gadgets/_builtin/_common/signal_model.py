"""A frame's signal model: its maps, what the gradients do to each slice, and its density weights."""

from dataclasses import replace

import numpy as np

from gadgets._engine.messages import FIELD_MAP_REFINED_BY, FIELD_MAP_SOURCE, Frame, Maps
from gadgets._input.errors import InputError
from gadgets._mrd.header import Smart
from gadgets.numerics._fourier.density.weights import DensityMethod, density_weights
from gadgets.numerics._operator.modulation import slice_dephasing, smart_modulation, voxel_sinc
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot


def frame_maps(frame: Frame, smart: Smart) -> Maps:
    """The frame's maps, or those of a perfect magnet."""
    if not frame.traj.size:
        raise InputError("the readouts carry no trajectory; choose the chain 'cartesian' for Cartesian data")
    nothing = np.zeros((smart.slices, *frame.space.shape), np.float32)
    return frame.maps or Maps(field_hz=nothing, r2star_per_s=nothing)


def without_maps(frame: Frame) -> Frame:
    """For a reconstruction that ignores the maps, so that its images do not claim them."""
    meta = {key: value for key, value in frame.meta.items() if key != FIELD_MAP_REFINED_BY}
    return replace(frame, maps=None, meta=meta)


def refined_by(frame: Frame, gadget: str) -> Frame:
    """For a gadget that is about to fit the field map to the data. The first map's source stays on record."""
    marks = {FIELD_MAP_SOURCE: frame.field_map_source, FIELD_MAP_REFINED_BY: gadget}
    return replace(frame, meta=frame.meta | marks)


def carrier(frame: Frame, smart: Smart) -> np.ndarray:
    """The phase (slices, samples) that the gradients give each slice as a whole."""
    phase = smart_modulation(frame.times_s, smart.slices, smart.offset_hz)
    return phase if frame.phase_rad is None else phase * phasor(frame.phase_rad / (2 * np.pi))


def modulation(frame: Frame, smart: Smart) -> np.ndarray:
    """The carrier, weakened by the size of a voxel and by dephasing through the slice."""
    result = carrier(frame, smart) * voxel_sinc(frame.traj)
    if frame.slice_profile is not None:
        return result * frame.slice_profile
    if smart.slices == 1:
        return result
    return result * slice_dephasing(frame.times_s, smart.offset_hz * frame.geometry.fov_mm[2] / smart.gap_mm)


def frame_shot(frame: Frame, smart: Smart) -> Shot:
    """The frame as the numerics take it: the samples, with all of their model except the maps."""
    return Shot(
        frame.data, frame.traj, frame.times_s, frame.space.shape, frame.te_s, modulation(frame, smart)
    )


def frame_weights(frame: Frame, method: DensityMethod = "auto") -> np.ndarray:
    """Density weights (samples,). `auto` takes the scanner's if it sent any."""
    if frame.weights is not None and method == "auto":
        return frame.weights / len(np.unique(frame.heads["idx"]["average"]))
    return density_weights(frame.traj, frame.space.shape, method, frame.readout_lengths)
