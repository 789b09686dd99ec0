"""Whether a frame is undersampled, and the warning of methods that cannot unfold it."""

from collections.abc import Iterator

import numpy as np

from gadgets._engine.messages import Frame, Notice
from gadgets.numerics._fieldmap.planes import partitions_of
from gadgets.numerics._fourier.density.gaps import unsampled_share

_MAX_UNSAMPLED = 0.1  # A spiral with every second shot leaves 0.25.


def is_folded(frame: Frame) -> bool:
    """Whether the centre of k-space lacks samples in its plane, or partitions."""
    if frame.space.trajectory in ("radial", "goldenangle"):  # Too few spokes give streaks, and no folds.
        return False
    return unsampled_share(frame.traj, frame.space.shape) > _MAX_UNSAMPLED or skips_partitions(frame)


def skips_partitions(frame: Frame, central: int | None = None) -> bool:
    """Whether a stack leaves out partitions between its outermost ones, or among so many `central` ones."""
    if len(frame.space.shape) != 3 or frame.traj.shape[1] != 3:
        return False
    if (kz := partitions_of(frame.traj, frame.space.shape[0])) is None:
        return False
    played = np.unique(kz)
    skipped = np.setdiff1d(np.arange(played[0], played[-1]), played)
    return bool((np.abs(skipped + 0.5) < (central or np.inf) / 2).any())


def folded_notice(frame: Frame) -> Iterator[Notice]:
    if is_folded(frame):
        cure = "choose the chain 'iterative' to unfold it" if len(frame.data) > 1 else "acquire more shots"
        yield Notice(
            "the centre of k-space is undersampled, so an object that fills the field of view is folded; "
            f"check the matrix and the trajectory's units, or {cure}",
            "warning",
        )
