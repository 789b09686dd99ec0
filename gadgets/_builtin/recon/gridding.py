"""Images by gridding."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.folding import folded_notice
from gadgets._builtin._common.signal_model import frame_weights, without_maps
from gadgets._builtin.recon._unmapped import unused_echoes_notice
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.header import Space
from gadgets.numerics._fourier.centred import cropped
from gadgets.numerics._fourier.density.weights import DensityMethod
from gadgets.numerics._fourier.gridding import OVERSAMPLING, WIDTH, grid

_MAX_PIXELS = 512**3
_BATCH_PIXELS = 2**22  # Coils of a large volume take turns, to bound memory.


class Gridding(Gadget):
    """Kaiser-Bessel gridding with density weights, and the root sum of squares over coils."""

    class Params(Parameters):
        width: int = Field(WIDTH, ge=2, le=16)
        """The kernel's width, in cells of the oversampled grid."""
        oversampling: float = Field(OVERSAMPLING, ge=1, le=4)
        """The size of the grid over that of the image."""
        density: DensityMethod = "auto"
        """How samples are weighted. `auto` takes the scanner's weights if it sent any."""
        phase: bool = False
        """Send phase images too, if there is one coil."""

    params: Params
    _inspected = False

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index:
            return
        _check(frame)
        if self.header.smart.slices > 1:
            yield Notice("gridding does not separate SMART slices; choose the chain 'smart'", "warning")
        if not self._inspected:
            self._inspected = True
            yield from folded_notice(frame)
            yield from unused_echoes_notice(frame, self.header)
        encoded, full = np.array(frame.space.shape), _full_shape(frame.space)
        data = frame.data if frame.phase_rad is None else frame.data * np.exp(1j * frame.phase_rad)
        traj, weights = frame.traj, frame_weights(frame, self.params.density)
        if (full != encoded).any():
            traj = traj * (encoded / full)[::-1].astype(np.float32)
            weights = weights * (np.abs(traj[:, (full < encoded)[::-1]]) <= 0.5).all(axis=1)
        shape = tuple(full.tolist())
        image = cropped(
            self._magnitude(data, traj, shape, weights), frame.space.recon_matrix[: len(shape)][::-1]
        )
        shares = [*np.divide(image.shape, shape)[::-1].tolist(), 1.0]
        x, y, z = (size * share for size, share in zip(frame.geometry.fov_mm, shares, strict=False))
        frame = replace(without_maps(frame), geometry=replace(frame.geometry, fov_mm=(x, y, z)))
        yield frame.image(image)
        if self.params.phase and len(data) > 1:
            yield Notice("gridding gives no phase for several coils; choose the chain 'cp'", "warning")
        elif self.params.phase:
            coil = grid(data, traj, shape, weights, self.params.width, self.params.oversampling)[0]
            yield frame.image(np.angle(cropped(coil, image.shape)), "phase")

    def _magnitude(
        self, data: np.ndarray, traj: np.ndarray, shape: tuple[int, ...], weights: np.ndarray
    ) -> np.ndarray:
        batch, power = max(_BATCH_PIXELS // math.prod(shape), 1), np.zeros(shape, np.float64)
        for first in range(0, len(data), batch):
            images = grid(
                data[first : first + batch], traj, shape, weights, self.params.width, self.params.oversampling
            )
            power += np.square(np.abs(images), dtype=np.float64).sum(axis=0)
        return np.sqrt(power)


def _check(frame: Frame) -> None:
    if not frame.traj.size:
        raise InputError(
            "the readouts carry no trajectory; send kx and ky with each, "
            "or choose the chain 'cartesian' for Cartesian data"
        )
    largest = np.maximum(_full_shape(frame.space), frame.space.shape)
    if largest.prod(dtype=float) > _MAX_PIXELS:
        raise InputError(f"a matrix of {largest[::-1].tolist()} is too large; check the header's sizes")


def _full_shape(space: Space) -> np.ndarray:
    """The encoded field of view in pixels of the recon space, as ([z, ]y, x)."""
    sizes = zip(space.matrix, space.fov_mm, space.recon_matrix, space.recon_fov_mm, strict=True)
    full = [
        max(round(min(recon * fov / recon_fov, _MAX_PIXELS)), 1) if fov > 0 and recon_fov > 0 else encoded
        for encoded, fov, recon, recon_fov in sizes
    ]
    return np.array(full[: len(space.shape)][::-1])
