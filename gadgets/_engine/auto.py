"""The choice that `auto` stands for."""

import math

from gadgets._engine.measurements import MAPS, stored_parameter
from gadgets._mrd.header import Header
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN, FIELD_MAP

_TWO_PASSES = ("spiral_in_out", "interleaved_epi", "interleaved_spiral_in")
_RECROSSING = ("rosette", "single_shot_radial")
_BY_TRAJECTORY = {"cartesian": "cartesian", "epi": "epi", "radial": "ute", "goldenangle": "ute"}
_MAX_STACK_VALUES, _MAX_VOLUME_VALUES = 2**25, 2**22  # Voxels times coils.


def choose_chain(header: Header) -> str:
    """The built-in chain that suits a scan."""
    space = header.spaces[0]
    if header.smart.slices > 1:
        return "smart"
    if space.multiband:
        return "multiband"
    if space.parameters.get("water_fat"):
        return "water-fat"
    if space.identifier in _TWO_PASSES:
        return "fieldtrack"
    if (
        space.identifier in _RECROSSING
        and space.count("kspace_encoding_step_1") == 1
        and _has_late_echo(header)
    ):
        return "r2star"
    if FIELD_MAP in header.parameters and space.trajectory != "cartesian":
        return "iterative" if len(space.shape) == 2 else "cp"
    if header.has_space("fieldmap") and space.trajectory != "cartesian":
        return "iterative"
    if header.has_space(EXTERNAL_PRESCAN) or _has_own_echoes(header) or _has_stored_maps(header):
        return "iterative"
    return _BY_TRAJECTORY.get(space.trajectory, "iterative" if _has_late_echo(header) else "gridding")


def _has_late_echo(header: Header) -> bool:
    return (
        len(header.te_s) > 1 and header.spaces[0].count("contrast") == 1 and not header.has_space("fieldmap")
    )


def _has_own_echoes(header: Header) -> bool:
    space = header.spaces[0]
    return _blurs(header) and space.count("contrast") > 1 and len(set(header.te_s)) > 1 and _is_small(header)


def _has_stored_maps(header: Header) -> bool:
    space = header.spaces[0]
    suits = len(space.shape) == 2 and space.acceleration == (1, 1)
    return _blurs(header) and suits and stored_parameter(MAPS) in header.parameters


def _blurs(header: Header) -> bool:
    """Whether the readouts are long. Lines and spokes are too short to blur."""
    return _BY_TRAJECTORY.get(header.spaces[0].trajectory, "epi") == "epi"


def _is_small(header: Header) -> bool:
    """Whether a model-based solution takes minutes at most. A stack is solved plane by plane."""
    space = header.spaces[0]
    is_stack = space.trajectory in ("spiral", "epi") and space.count("kspace_encoding_step_2") > 1
    values = math.prod(space.shape) * (header.coils or 1)
    return len(space.shape) == 2 or values <= (_MAX_STACK_VALUES if is_stack else _MAX_VOLUME_VALUES)
