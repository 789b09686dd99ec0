"""A frame's misfit, and the most that sound scans of its kind show, as meta attributes."""

from dataclasses import replace

import numpy as np

from gadgets._engine.messages import Frame, Maps
from gadgets.numerics._consistency.misfit import misfit_of_image
from gadgets.numerics._fieldmap.search import revisits_k_space
from gadgets.numerics._shot import Shot

MISFIT, MISFIT_LIMIT = "Misfit", "MisfitLimit"
MAX_SETTLING = 16  # Repetitions. Maps that have not settled by then never will.
# docs/methods/consistency.md has the figures of sound scans, on which these rest.
LIMIT = 0.25
STRICT_LIMIT = 0.15  # Where the field and the decay were fitted too, or the trajectory's scale is in doubt.
_LIMIT_PER_S = 2.4  # In a long readout, tissue departs from one frequency and one rate.


def with_misfit(frame: Frame, misfit: float | None, limit: float = LIMIT) -> Frame:
    if misfit is None or not np.isfinite(misfit):
        return frame
    return replace(frame, meta=frame.meta | {MISFIT: round(misfit, 4), MISFIT_LIMIT: round(limit, 3)})


def with_misfit_of_image(frame: Frame, shot: Shot, maps: Maps) -> Frame:
    """The frame with the misfit of `maps.image`."""
    fitted_limit = max(STRICT_LIMIT, _LIMIT_PER_S * float(np.ptp(shot.times_s)))
    return with_misfit(frame, misfit_of_image(shot, maps), fitted_limit if revisits_k_space(shot) else LIMIT)
