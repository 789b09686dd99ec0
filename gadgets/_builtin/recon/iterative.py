"""Penalised least-squares images, one slice at a time."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from gadgets._builtin._common.iterations import allowed_iterations
from gadgets._builtin._common.signal_model import frame_maps, frame_shot
from gadgets._builtin._common.slice_groups import slice_images
from gadgets._builtin.recon._unmapped import unmapped_notice
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message
from gadgets.numerics._fieldmap.planes import by_planes
from gadgets.numerics._shot import IMAGE_BETA, Shot
from gadgets.numerics._solvers.least_squares import least_squares
from gadgets.numerics._solvers.resolution import beta_for_resolution
from gadgets.numerics._solvers.support import circular_support


class Iterative(Gadget):
    """Minimise |y - Ax|² + β|Cx|² by conjugate gradients, with field, decay and coils in A.

    A frame that `track` has solved already is not solved again, unless a gadget has changed it since, or a
    parameter other than `phase` is set here.
    """

    class Params(Parameters):
        iterations: int = Field(20, ge=1, le=1000)
        """Conjugate-gradient steps."""
        beta: float = Field(IMAGE_BETA, ge=0, le=1e4)
        """The weight of roughness, relative to the data's weight in one voxel."""
        fwhm_pixels: float | None = Field(None, gt=0, le=64)
        """A resolution to aim for, in place of `beta`: the width of the point spread."""
        r2star_per_s: float | None = Field(None, ge=0, le=1e5)
        """One decay rate for all voxels, in place of the measured one."""
        support: Literal["auto", "circle", "full"] = "auto"
        """Where the object may be. `auto` is the circle, unless the trajectory is square, as EPI's is."""
        tolerance: float = Field(0.01, ge=1e-4, le=0.5)
        """The bound on the error of the field's and decay's expansion, which sets its number of terms."""
        phase: bool = False
        """Send phase images too."""

    params: Params

    def start(self) -> None:
        self.beta = None if self.params.fwhm_pixels else self.params.beta

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index:
            return
        maps = frame_maps(frame, self.header.smart)
        yield from unmapped_notice(frame)
        if self.params.r2star_per_s is not None:
            maps = replace(maps, r2star_per_s=np.full_like(maps.field_hz, self.params.r2star_per_s))
        images = frame.solution
        if images is None or self.params.model_fields_set - {"phase"}:
            images = self._images(
                frame_shot(frame, self.header.smart), maps, allowed_iterations(frame, self.params.iterations)
            )
        yield from slice_images(frame, self.header, np.abs(images), "magnitude")
        if self.params.phase:
            yield from slice_images(frame, self.header, np.angle(images), "phase")

    def _images(self, shot: Shot, maps: Maps, iterations: int) -> np.ndarray:
        solve, slices = partial(self._solve, iterations=iterations), range(len(shot.modulation))
        return np.concatenate([by_planes(shot.pick(j), maps.pick(j), solve) for j in slices])

    def _solve(self, shot: Shot, maps: Maps, iterations: int) -> np.ndarray:
        encoding = shot.encoding(maps, self.params.tolerance)
        if self.beta is None:
            self.beta = beta_for_resolution(encoding, self.params.fwhm_pixels or 0)
        support = {
            "auto": shot.support,
            "circle": circular_support(shot.shape),
            "full": np.ones(shot.shape, bool),
        }
        # For one slice of several, the filter would amplify what the others leak into it.
        whole = len(shot.modulation) == self.header.smart.slices
        return least_squares(
            encoding,
            shot.data,
            beta=self.beta,
            iterations=iterations,
            support=support[self.params.support],
            start=None if maps.image is None else maps.image * support[self.params.support],
            precondition=shot.preconditioner(maps, self.beta) if whole else None,
        )
