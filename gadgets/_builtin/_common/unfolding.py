"""What stays the same from one frame of a multiband group to the next."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gadgets._builtin._common.echo_train import lines_of, rows_moved
from gadgets._builtin._common.fat import CLEAR_RING, DISPLACED_FAT, RING_WARNING
from gadgets._engine.messages import Frame, Maps, Notice
from gadgets._input.errors import InputError
from gadgets.numerics._coils.compress import compress_coils, principal_coils
from gadgets.numerics._multiband.blips import Blips, best_blips, readings
from gadgets.numerics._multiband.fat import shows_ring, with_fat_slices
from gadgets.numerics._multiband.shot import LineShot, SharedInverse, regrid
from gadgets.numerics._phasor import phasor

_MAX_RESIDUAL = 0.25
_MAX_GUESSED_RESIDUAL = 0.1  # The best of many wrong blips can fit better than the header's wrong ones do.
_FAT_RESIDUAL = 0.7  # The share of the residual that may remain with fat in the model.


@dataclass(kw_only=True)
class Unfolding:
    """A group's virtual coils with their maps, its blips, and the inverse that speeds its solutions.

    Where fat is separated, `maps` and the shots have each slice twice: all the water, and then all the fat.
    """

    mixing: np.ndarray
    maps: Maps
    beta: float
    blips: Blips
    inverse: SharedInverse | None = None

    @classmethod
    def of(cls, frame: Frame, coils: int, beta: float, check: bool) -> Generator[Notice, None, Self]:
        if frame.maps is None or frame.maps.sensitivities is None or len(frame.data) < len(frame.bands):
            raise InputError(
                f"{len(frame.bands)} slices at once need at least as many coils, with their sensitivities, "
                f"and the scan has {len(frame.data)}; acquire fewer slices at once"
            )
        mixing = principal_coils(frame.maps.sensitivities)[0][:coils].astype(np.complex64)
        maps = compress_coils(mixing, frame.data[:, :0], replace(frame.maps, image=None))[1]
        self = cls(mixing=mixing, maps=maps, beta=beta, blips=Blips(0.0))
        yield from self._find_blips(frame, self.shot(frame), check)
        self.inverse = SharedInverse.if_small(self.shot(frame), maps)
        return self

    def shot(self, frame: Frame) -> LineShot:
        """The frame's lines on the grid, with each slice's blips and ghost."""
        shape, lines, data = frame.space.shape, lines_of(frame), self.mixing @ frame.data
        if frame.phase_rad is not None:
            data *= phasor(-frame.phase_rad / (2 * np.pi))
        data, traj, times_s, direction = regrid(data, frame.traj, frame.times_s, lines, shape[1])
        bands = frame.bands * (len(self.maps.field_hz) // len(frame.bands))
        _, offsets_mm, ghosts_kx, ghosts_rad = zip(*bands, strict=True)
        blips = self.blips.modulation(traj[:, 1] * shape[0], offsets_mm)
        modulation = blips * phasor(np.outer(ghosts_rad, direction) / (2 * np.pi))
        shifts = np.outer(ghosts_kx, direction)
        return LineShot(data, traj, times_s, shape, frame.te_s, modulation, self.beta, shifts, self.inverse)

    def with_fat(self, frame: Frame, fat_hz: float) -> Generator[Notice, None, Self]:
        """This unfolding, or one that separates the fat if the frame's image shows any."""
        if not (self.inverse and (rows := rows_moved(frame, fat_hz))):
            return self
        image, residual = self._solved(frame)
        if not shows_ring(np.abs(image), rows, ratio=0):  # The other slices' rings leak to both sides.
            return self
        other = replace(self, maps=with_fat_slices(self.maps, np.abs(image), fat_hz), inverse=None)
        other.inverse = SharedInverse.if_small(other.shot(frame), other.maps)
        separated, left = other._solved(frame) if other.inverse else (image, residual)
        is_better = left < _FAT_RESIDUAL * residual
        is_known = not is_better and float(frame.meta.get(DISPLACED_FAT, 0)) > 1  # One slice may deceive.
        if is_known or shows_ring(np.abs(separated[: len(image)] if is_better else image), rows, CLEAR_RING):
            yield RING_WARNING
        elif is_better:
            yield Notice("fat that escaped saturation is separated by the coils, though some may remain")
        return other if is_better else self

    def _solved(self, frame: Frame) -> tuple[np.ndarray, float]:
        """A rough image, and the size of what it leaves of the data."""
        shot = self.shot(frame)
        image = shot.solve(self.maps, self.beta, 1)
        left = shot.data - shot.encoding(self.maps).forward(image)
        return image, float(np.linalg.norm(left.astype(np.complex128)))

    def _find_blips(self, frame: Frame, shot: LineShot, check: bool) -> Iterator[Notice]:
        assert frame.space.multiband
        stated, geometry = frame.space.multiband.delta_kz_per_mm, frame.geometry
        if not abs(stated) < 1e6:
            raise InputError("the header's deltaKz is no step of kz; give it in cycles per mm")
        offsets_mm, cells = [band.offset_mm for band in frame.bands], shot.traj[:, 1] * shot.shape[0]
        steps = np.diff(np.unique(np.rint(2 * cells))) / 2
        skip = max(round(float(np.median(steps))), 1) if len(steps) else 1
        candidates = readings(stated, offsets_mm, skip, -np.dot(geometry.position_mm, geometry.slice_dir))
        if not (check and shot.data.any()):
            self.blips = candidates.likely[0]
            return
        self.blips, residual = best_blips(
            shot, self.maps, offsets_mm, candidates, DISPLACED_FAT in frame.meta
        )
        is_stated = self.blips in (Blips(stated / skip, offsets_mm[0]), Blips(stated, offsets_mm[0]))
        if residual > (_MAX_RESIDUAL if is_stated else _MAX_GUESSED_RESIDUAL):
            yield Notice(
                "the coil sensitivities do not explain the data of a multiband group, so its slices may be "
                "mixed; check <multiband>, the references' slices, the fat saturation, and that the head "
                "has not moved",
                "warning",
            )
        elif not is_stated:
            shift = self.blips.per_mm * (offsets_mm[1] - offsets_mm[0])
            origin = ", about the isocentre" if self.blips.origin_mm == candidates.isocentre_mm else ""
            yield Notice(
                f"the data show other blips than the header's deltaKz: neighbouring slices are shifted by "
                f"{shift:.3g} of the field of view{origin}, and these are used"
            )
