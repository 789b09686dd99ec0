"""What gadgets make of readouts and pass to each other."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from gadgets._input.arguments import expect
from gadgets._mrd.epi import echo_train
from gadgets._mrd.geometry import Geometry
from gadgets._mrd.header import Space
from gadgets._mrd.image import UNITS, Image
from gadgets._mrd.raw import Readout, Waveform

# Meta attributes: where the first field map came from, and the gadget that then fitted it to the data.
FIELD_MAP_SOURCE = "FieldMapSource"
FIELD_MAP_REFINED_BY = "FieldMapRefinedBy"
SETTLING = "Settling"  # The meta attribute of a frame whose maps later frames will refine.


@dataclass(frozen=True, kw_only=True, eq=False)
class Maps:
    """What is known of a frame's slices. In 3D, (z, y, x) stands for (y, x).

    Attributes:
        field_hz: The off-resonance f, (slices, y, x). The signal holds a factor exp(-i 2π f t).
        r2star_per_s: The decay rate R2*, (slices, y, x).
        sensitivities: Complex, (slices, coils, y, x), with a root sum of squares of 1. None for one coil.
        phase: A complex factor of modulus 1 that all coils share, (slices, y, x).
        image: The latest estimate of the complex image, (slices, y, x), from which a solver may start.
            `Frame.solution` tells whether it solves the frame already.
    """

    field_hz: np.ndarray
    r2star_per_s: np.ndarray
    sensitivities: np.ndarray | None = None
    phase: np.ndarray | None = None
    image: np.ndarray | None = None

    def __repr__(self) -> str:
        held = ", ".join(f"{name} {np.shape(a)}" for name, a in vars(self).items() if a is not None)
        return (
            f"<Maps: {held}; the field spans {np.min(self.field_hz):.1f} to {np.max(self.field_hz):.1f} Hz>"
        )

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        """The maps of several slices as those of one group."""
        arrays = {
            name: [vars(part)[name] for part in parts]
            for name, first in vars(parts[0]).items()
            if first is not None
        }
        return cls(**{name: np.concatenate(values) for name, values in arrays.items()})

    def pick(self, index: int) -> Self:
        """The maps of one slice of the group."""
        return replace(
            self, **{name: a[index : index + 1] for name, a in vars(self).items() if a is not None}
        )


class Band(NamedTuple):
    """One slice of a multiband group."""

    slice: int
    offset_mm: float  # Along slice_dir, from the frame's position.
    # Its ghost beyond the frame's, on forward lines: a shift of kx in cycles per pixel, and a φ0.
    ghost_kx: float = 0.0
    ghost_rad: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Frame:
    """The readouts of one slice, repetition and contrast, end to end in order of arrival.

    Make a changed copy with `dataclasses.replace`, and never write into the arrays.

    Attributes:
        data: The samples, complex64, (coils, samples).
        traj: kx, ky[, kz] in cycles per pixel, (samples, 2 or 3). It is (samples, 0) for Cartesian lines.
        times_s: Each sample's time since excitation, (samples,).
        heads: The MRD heads, (readouts,), with number_of_samples and center_sample as trimmed.
        space: The encoding space, with the matrix and the field of view.
        geometry: Where the slice lies, or the middle of a SMART group.
        space_index: The encoding space's number: 0 for images, others for prescans and calibrations.
        slice: The slice's number, or that of a SMART group, from 0.
        repetition: The repetition's number, from 0.
        contrast: The echo's number, from 0.
        te_s: The echo time.
        lane: The slice group whose gadgets see the frame.
        weights: Density weights, (samples,), if the scanner sent them.
        phase_rad: The B0 eddy-current phase φ0, (samples,). The data hold a factor exp(-i φ0).
        slice_profile: The measured through-slice dephasing Ez, (samples,).
        maps: The field map, decay and coil sensitivities, once a gadget has found any.
        bands: A multiband group's slices, each with its number `slice` and its `offset_mm` from `geometry`.
        waited_s: The time from when the server had the whole frame to when its worker began.
        meta: Names and values, which are copied to the frame's images.
    """

    data: np.ndarray
    traj: np.ndarray
    times_s: np.ndarray
    heads: np.ndarray
    space: Space
    geometry: Geometry = Geometry()
    space_index: int = 0
    slice: int = 0
    repetition: int = 0
    contrast: int = 0
    te_s: float = 0.0
    lane: int = 0
    weights: np.ndarray | None = None
    phase_rad: np.ndarray | None = None
    slice_profile: np.ndarray | None = None
    maps: Maps | None = None
    bands: tuple[Band, ...] = ()
    waited_s: float = 0.0
    meta: dict[str, str | float] = field(default_factory=dict)
    _solved_inputs: tuple[object, ...] = field(default=(), repr=False)

    def __repr__(self) -> str:
        return (
            f"<Frame of slice {self.slice}, repetition {self.repetition}, contrast {self.contrast}: "
            f"data {self.data.shape} in {len(self.heads)} readout(s), images {self.space.shape}, "
            f"TE {self.te_s * 1e3:g} ms, field map: {self.field_map_source}>"
        )

    @property
    def field_map_source(self) -> str:
        """The map's source: "given", "external_prescan", "prescan", "stored", "echoes" or "none".

        A map that a gadget attached without the meta attribute `FieldMapSource` counts as given.
        """
        if self.maps is None:
            return "none"
        return str(self.meta.get(FIELD_MAP_SOURCE) or ("given" if self.maps.field_hz.any() else "none"))

    @property
    def solution(self) -> np.ndarray | None:
        """The complex image, (slices, y, x), if a gadget such as `track` has solved this very frame.

        It is None again once the data, the trajectory, the times or the maps have been replaced.
        """
        if self.maps is None or not self._solved_inputs:
            return None
        return self.maps.image if all(map(operator.is_, self._solved_inputs, self._inputs())) else None

    def with_solution(self, maps: Maps) -> Self:
        """A copy with these maps, whose `image` solves the frame as it is now."""
        frame = replace(self, maps=maps)
        return replace(frame, _solved_inputs=frame._inputs())

    def _inputs(self) -> tuple[object, ...]:
        return self.data, self.traj, self.times_s, self.phase_rad, self.slice_profile, self.maps

    @property
    def readout_lengths(self) -> np.ndarray:
        """The number of samples in each readout, (readouts,)."""
        return self.heads["number_of_samples"].astype(np.int64)

    def image(self, data: np.ndarray, quantity: str = "magnitude", **meta: str | float) -> Image:
        """An image with this frame's counters, geometry and meta attributes, from (y, x) or (z, y, x).

        Of complex `data`, the quantity "magnitude" or "phase" is taken.
        """
        if np.iscomplexobj(data) and quantity in ("magnitude", "phase"):
            data = np.abs(data) if quantity == "magnitude" else np.angle(data)
        known: dict[str, str | float] = {"EchoTime": round(self.te_s * 1e3, 6), **self.meta}
        if self.field_map_source == "none" and FIELD_MAP_REFINED_BY not in self.meta:  # So it is distorted.
            known |= echo_train(self.heads, self.traj, self.times_s, self.space, self.geometry.fov_mm[1])
        head = self.heads[0]
        return Image(
            data=np.asarray(data, np.float32),
            quantity=quantity,
            units=UNITS.get(quantity, ""),
            slice=self.slice,
            repetition=self.repetition,
            contrast=self.contrast,
            geometry=self.geometry,
            time_stamp=int(head["acquisition_time_stamp"]),
            physiology_stamps=tuple(head["physiology_time_stamp"].tolist()),
            measurement_uid=int(head["measurement_uid"]),
            meta=known | {FIELD_MAP_SOURCE: self.field_map_source} | meta,
        )


@dataclass(frozen=True)
class Notice:
    """A line of text for the user. Each distinct one is delivered once a scan.

    Attributes:
        text: What happened and, in a warning, what to do about it.
        level: "warning" if the images may be wrong, else "info".
    """

    text: str
    level: Literal["info", "warning"] = "info"


@dataclass(frozen=True)
class Record:
    """A result that is no image. The client puts it into its report.

    Attributes:
        name: The kind of result, such as "delays".
        values: Names and values that fit JSON.
    """

    name: str
    values: dict[str, Any]


Message = Readout | Waveform | Frame | Image | Notice | Record
Result = Image | Notice | Record


def images_among(name: str, results: Iterable[Result]) -> Iterator[Image]:
    """The images in the argument `name`, which may hold all that a scan gave."""
    expect(name, results, Iterable, "the images of a scan, such as run.images()")
    for result in results:
        expect(f"each of {name}", result, Result, "an Image, as run.images() and read_images(path) give them")
        if isinstance(result, Image):
            yield result
