"""What a reconstruction says when it has no field map."""

from collections.abc import Iterator

import numpy as np

from gadgets._builtin._common.cartesian_lines import alternates
from gadgets._engine.auto import choose_chain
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
    if space.count("contrast") < 2 or len(set(header.te_s)) < 2:
        return
    is_epi = space.trajectory == "epi" or alternates(frame.heads)
    if is_epi or (space.trajectory != "cartesian" and np.ptp(frame.times_s) > _LONG_READOUT_S):
        is_too_large = choose_chain(header) != "iterative" and len(space.shape) == 3
        yield Notice(
            "off-resonance is not corrected; the chain 'iterative' would take a field map from the echoes"
            + ", but is slow for a volume this large" * is_too_large,
            "warning" if is_too_large else "info",
        )
