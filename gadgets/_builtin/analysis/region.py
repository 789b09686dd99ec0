"""The mean of a region, every TR, for neurofeedback."""

from collections.abc import Iterable, Iterator

import numpy as np

from gadgets._builtin.analysis import _regions
from gadgets._builtin.analysis._quantities import is_followed
from gadgets._builtin.analysis._series import Source, is_sound
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import SETTLING, Image, Message, Notice, Record
from gadgets._input.errors import InputError

_PATIENCE = 2  # Repetitions to wait for a slice.


class Region(Gadget):
    """Send a record `region` with the mean, as soon as the region's slices are in. Off until given one."""

    stage = "volume"

    class Params(Parameters):
        box: tuple[int, int, int, int, int, int] | None = None
        """The first and last x, the first and last y, and the first and last slice, counted from 0."""
        sphere_mm: tuple[float, float, float, float] | None = None
        """A centre in patient coordinates (left, back, head), and a radius."""
        mask_file: str | None = None
        """A NIfTI file in the scanner's coordinates, or a `.npy` of (slices, y, x). Over 0 is inside."""
        quantity: Source = "magnitude"
        """The images to average."""

    params: Params

    def start(self) -> None:
        given, name = self.params, self.params.mask_file
        shapes = [_regions.box(*given.box)] if given.box else []
        shapes += [_regions.sphere(*given.sphere_mm)] if given.sphere_mm else []
        shapes += [_regions.mask(self.read_file(name), name)] if name else []
        if len(shapes) > 1:
            raise InputError("set only one of region.box, region.sphere_mm and region.mask_file")
        self.shape, self.sent = shapes[0] if shapes else None, False
        self.masks: dict[int, np.ndarray] = {}
        self.first: int | None = None
        self.settling: set[int] = set()
        self.open: dict[tuple[int, int], dict[int, np.ndarray]] = {}

    def on_image(self, image: Image) -> Iterable[Message]:
        if self.shape and is_followed(image, self.params.quantity):
            if image.slice not in self.masks:
                self.masks[image.slice] = self.shape.inside(image).reshape(image.data.shape)
            if (mask := self.masks[image.slice]).any() and is_sound(image, self.header):
                self.open.setdefault((image.repetition, image.contrast), {})[image.slice] = image.data[mask]
                self.settling |= {image.repetition} if SETTLING in image.meta else set()
            if self._is_placed(image):
                yield from self._records()
            self.open = {
                key: part for key, part in self.open.items() if key[0] >= image.repetition - _PATIENCE
            }
        yield image

    def finish(self) -> Iterable[Message]:
        if self.shape and not self.sent:
            yield from self._records()
        if self.shape and not self.sent:
            yield Notice(f"no region mean: no sound {self.params.quantity} images covered it", "warning")

    def _is_placed(self, image: Image) -> bool:
        """Whether every slice that the region may meet has been seen."""
        self.first = image.repetition if self.first is None else self.first
        planes = self.shape.planes if self.shape and image.data.ndim == 2 else None
        placed = (
            bool(planes and all(plane in self.masks for plane in planes))
            or len(self.masks) >= self.header.slices
            or image.repetition >= self.first + _PATIENCE
        )
        if placed and not self.sent and not any(mask.any() for mask in self.masks.values()):
            raise InputError("the region holds no voxel of the images; move it, or make it larger")
        return placed

    def _records(self) -> Iterator[Record]:
        needed = sum(bool(mask.any()) for mask in self.masks.values()) if self.open else 0
        for repetition, contrast in [key for key, parts in self.open.items() if len(parts) == needed]:
            values, self.sent = np.concatenate(list(self.open.pop((repetition, contrast)).values())), True
            found = {"repetition": repetition, "mean": float(values.mean(dtype=np.float64))}
            about = {"voxels": len(values), "quantity": self.params.quantity, "contrast": contrast}
            yield Record(
                "region", found | about | ({"settling": True} if repetition in self.settling else {})
            )
