"""A field map that came in the header."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.ndimage import map_coordinates

from gadgets._builtin._common.slice_groups import true_slices
from gadgets._builtin.maps._preview import preview
from gadgets._builtin.maps._sources import offer
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.header_extras import FIELD_MAP, unpack
from gadgets.numerics._fieldmap.echoes import extended_field
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import centre_time_s


class GivenMap(Gadget):
    """Attach the header's field map, `fieldmap_hz`, to each frame. It wins over any that is measured."""

    class Params(Parameters):
        extend: bool = True
        """Continue a map smoothly where it is masked to 0 Hz around the object."""

    params: Params

    def start(self) -> None:
        self.maps: Maps | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        if frame.space_index or FIELD_MAP not in self.header.parameters:
            yield frame
            return
        if self.maps is None:
            planes = self._planes(frame)
            if self.params.extend and frame.traj.size and _is_masked(planes, frame):
                planes = np.array([*map(extended_field, planes)])
                yield Notice("the field map is masked, and is continued smoothly; see given_map.extend")
            field_hz = _resampled(planes, frame.space.shape)
            # A map from elsewhere may be masked, and TE a guess, so neither says what phase the echo has.
            phase = phasor(-field_hz * centre_time_s(frame.traj, frame.times_s)) if frame.traj.size else None
            self.maps = Maps(field_hz=field_hz, r2star_per_s=np.zeros_like(field_hz), phase=phase)
            yield Notice("the field map is the given one: that of --field-map, or the header's fieldmap_hz")
        yield offer(frame, "given", self.maps)

    def _planes(self, frame: Frame) -> np.ndarray:
        shape, planes = frame.space.shape, unpack(str(self.header.parameters[FIELD_MAP]))
        depth, slices = math.prod(shape[:-2]), true_slices(frame, self.header)
        if len(planes) < depth * (max(slices) + 1):
            raise InputError(
                f"the header's {FIELD_MAP} has {len(planes)} planes, and none for slice {max(slices)}"
            )
        return planes[[number * depth + z for number in slices for z in range(depth)]]


def _is_masked(planes: np.ndarray, frame: Frame) -> bool:
    """Whether exact zeros surround the object. Where they hold most of the signal, they are meant."""
    if (planes[:, [0, 0, -1, -1], [0, -1, 0, -1]] != 0).mean() > 0.5 or not planes.any():
        return False
    known = _resampled((planes != 0).astype(np.float32), frame.space.shape).max(0)
    power = np.square(preview(frame), dtype=np.float64)
    return bool((power * known).sum() > 0.5 * power.sum())


def _resampled(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """As (slices, *shape), over the same field of view, with pixel N // 2 at its centre."""
    sizes = zip(shape[-2:], planes.shape[1:], strict=True)
    places = np.meshgrid(*[(np.arange(n) - n // 2) * m / n + m // 2 for n, m in sizes], indexing="ij")
    resampled = [map_coordinates(plane, places, order=1, mode="nearest") for plane in planes]
    return np.reshape(resampled, (-1, *shape))
