"""What a reconstruction says when it has no field map."""

from collections.abc import Iterator

import numpy as np

from gadgets._engine.messages import FIELD_MAP_REFINED_BY, Frame, Notice
from gadgets._mrd.header import Header

_LONG_READOUT_S = 0.005  # In which 50 Hz turn the phase by a quarter cycle.


def unmapped_notice(frame: Frame) -> Iterator[Notice]:
    if frame.field_map_source == "none" and FIELD_MAP_REFINED_BY not in frame.meta:
        # Multiband's lines are distorted as those of the chain 'epi' are, and their images say by how much.
        is_harmful = np.ptp(frame.times_s) > _LONG_READOUT_S and not frame.bands
        yield Notice(
            "there is no field map, so off-resonance is not corrected; give --prescan or --field-map",
            "warning" if is_harmful else "info",
        )


def unused_echoes_notice(frame: Frame, header: Header) -> Iterator[Notice]:
    """For a method without a field map, where the scan's echoes would lead a user to expect one."""
    space = frame.space
    if space.count("contrast") < 2 or len(set(header.te_s)) < 2 or space.trajectory == "cartesian":
        return
    if space.trajectory == "epi" or np.ptp(frame.times_s) > _LONG_READOUT_S:
        suits = len(space.shape) == 2 and space.acceleration == (1, 1)
        yield Notice(
            "off-resonance is not corrected; "
            + (
                "the chain 'iterative' would take a field map from the echoes"
                if suits
                else "echoes give a field map only in 2D without acceleration; give --prescan or --field-map"
            ),
            "info" if suits or space.trajectory == "epi" else "warning",
        )
