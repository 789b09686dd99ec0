"""First maps from the frames of one slice group at several echo times."""

from collections.abc import Generator, Sequence

import numpy as np

from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin.maps._band_maps import band_maps
from gadgets._engine.messages import Frame, Maps, Notice
from gadgets._mrd.header import Smart
from gadgets.numerics._fieldmap.bipolar import aligned_echoes, reversed_echoes
from gadgets.numerics._fieldmap.prescan import maps_from_folded_echoes, maps_from_shared_echoes

MAX_ECHOES = 4  # Later ones have little signal, and each costs three solutions.
BETA = 0.2  # Low, since nothing later can find a narrow peak that was smoothed away.
MIN_APART_HZ = 5.0  # Two sound maps differ by less.
_MAX_APART_CYCLES = 0.2  # Over a readout.


def are_apart(difference_hz: float, frame: Frame) -> bool:
    """Whether two field maps that differ by this much disagree, and would give the frame different images."""
    return bool(difference_hz > MIN_APART_HZ and difference_hz * np.ptp(frame.times_s) > _MAX_APART_CYCLES)


def echo_maps(echoes: Sequence[Frame], smart: Smart, beta: float) -> Generator[Notice, None, Maps]:
    """Frames that bring sensitivities are unfolded with them."""
    if echoes[0].bands:
        return (yield from band_maps(echoes, beta))
    shots = sorted((frame_shot(echo, smart) for echo in echoes), key=lambda shot: shot.te_s)
    if (backward := reversed_echoes(shots))[:3] == [False, True, False] and len(shots[0].shape) == 2:
        shots = aligned_echoes(shots)
    elif any(backward):
        yield Notice("the field map is from opposite readouts, so a gradient delay tilts it", "warning")
    if (maps := echoes[0].maps) and maps.sensitivities is not None and smart.slices == 1:
        return maps_from_folded_echoes(shots, maps.sensitivities, beta)
    return maps_from_shared_echoes(shots, beta)
