"""First maps from the `fieldmap` encoding space."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from gadgets._builtin._common.fat import DISPLACED_FAT, FAT_PPM, fat_hz, shows_displaced_fat
from gadgets._builtin._common.references import is_reference
from gadgets._builtin._common.signal_model import frame_shot
from gadgets._builtin._common.slice_groups import true_slices
from gadgets._builtin.maps._echo_maps import are_apart
from gadgets._builtin.maps._sources import offer, outranked
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Maps, Message, Notice
from gadgets._input.errors import InputError
from gadgets._mrd.header import Smart, Space
from gadgets._mrd.header_extras import EXTERNAL_PRESCAN
from gadgets.numerics._coils.sensitivities import coil_images
from gadgets.numerics._fieldmap.echoes import FIELD_BETA
from gadgets.numerics._fieldmap.prescan import field_without_coils, maps_from_echoes, with_coils
from gadgets.numerics._shot import Shot
from gadgets.numerics._solvers.smooth import signal_weights


class Prescan(Gadget):
    """Field map, decay rate and coil sensitivities from a prescan, attached to each later frame."""

    class Params(Parameters):
        beta: float = Field(FIELD_BETA, gt=0, le=1e6)
        """The weight of the field map's second differences. It smooths over about β^¼ pixels."""
        coils: bool = False
        """Give a multiband scan the prescan's coil sensitivities even if it has reference lines."""
        fat_ppm: float = Field(FAT_PPM, ge=-1000, le=1000)
        """Fat's chemical shift. If multiband's EPI reference lines show a ring of fat, the prescan gives the
        coil sensitivities in their place, and images are marked `DisplacedFat`. 0 seeks none."""

    params: Params

    def start(self) -> None:
        self.echoes: dict[int, dict[int, Shot]] = {}
        self.by_slice: dict[int, Maps] = {}
        self.referenced: set[int] = set()
        self.with_fat: set[int] = set()
        self.maps: Maps | None = None

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        imaging = self.header.spaces[0]
        if frame.space_index and frame.space.identifier == "fieldmap":
            echoes = self.echoes.setdefault(frame.slice, {})
            echoes[frame.contrast] = _echo(frame, self.header.spaces[frame.space_index], imaging)
            if len(echoes) > 1:
                # Multiband's reference lines, if they come, give the coils.
                measure = field_without_coils if imaging.multiband else maps_from_echoes
                self.by_slice[frame.slice] = measure([*echoes.values()], self.params.beta)
        elif frame.space_index or not self.header.has_space("fieldmap"):
            if is_reference(frame, self.header):
                shift_hz = fat_hz(self.header, self.params.fat_ppm) * self.header.has_space("fieldmap")
                if len(self.with_fat) < 2 and (yield from shows_displaced_fat(frame, shift_hz)):
                    self.with_fat.add(frame.slice)
                # The prescan has the fat in its place, and gives the coils instead.
                if self.with_fat or (self.params.coils and self.header.has_space("fieldmap")):
                    self._add_coils(frame.slice)  # Now, while the lane is idle.
                    return
                self.referenced.add(frame.slice)
            yield frame
        else:
            if self.maps is None or self.by_slice:
                held, self.maps = self.echoes, self._for_group(frame)
                if outranked(frame, "prescan") and frame.field_map_source != EXTERNAL_PRESCAN:
                    yield Notice(
                        "the field map is given, so the prescan serves only for the coils and the decay"
                    )
                    if self.echoes is not held:
                        shots = [next(iter(held[n].values())) for n in true_slices(frame, self.header)]
                        yield from _disagreement(frame, self.maps, shots)
            if self.with_fat:
                frame = replace(frame, meta=frame.meta | {DISPLACED_FAT: len(self.with_fat)})
            yield offer(frame, "prescan", self.maps)

    def _add_coils(self, number: int) -> None:
        if number in self.by_slice and self.by_slice[number].sensitivities is None:
            first = min(self.echoes[number].values(), key=lambda echo: echo.te_s)
            self.by_slice[number] = with_coils(self.by_slice[number], first)

    def _for_group(self, frame: Frame) -> Maps:
        slices = true_slices(frame, self.header)
        if missing := [number for number in slices if number not in self.by_slice]:
            if self.maps:
                return self.maps  # A new prescan is still under way.
            raise InputError(
                f"the header announces a fieldmap prescan, but two echoes of slice {missing[0]} "
                "have not come; send them first, with idx.slice the true slice"
            )
        if frame.bands and len(frame.data) > 1 and (self.with_fat or not self.referenced.issuperset(slices)):
            for number in slices:
                self._add_coils(number)
        maps = Maps.stack([self.by_slice[number] for number in slices])
        self.echoes, self.by_slice = {}, {}
        return maps


def _disagreement(frame: Frame, measured: Maps, echoes: list[Shot]) -> Iterator[Notice]:
    """Compare the frame's own map with the prescan's, apart from a shift of the whole field."""
    assert frame.maps
    images = [np.linalg.norm(coil_images(echo.data, echo.traj, echo.shape), axis=0) for echo in echoes]
    if not (weights := signal_weights(np.stack(images))).any():
        return
    apart_hz = frame.maps.field_hz - measured.field_hz
    rms_hz = float(np.sqrt(np.cov(apart_hz.ravel(), aweights=weights.ravel(), ddof=0)))
    if are_apart(rms_hz, frame):
        yield Notice(
            f"the prescan contradicts the given field map, by {rms_hz:.0f} Hz RMS in slice {frame.slice}, so "
            "the images may be wrong; check the map's sign, units, orientation and slices, or leave it out",
            "warning",
        )


def _echo(frame: Frame, own: Space, imaging: Space) -> Shot:
    """The prescan's samples on the grid of the images, which may be finer or coarser."""
    if frame.traj.shape[1] != 2 or len(imaging.shape) != 2:
        raise InputError("the fieldmap prescan and its images must be 2D, with a trajectory")
    sizes = zip(own.matrix[:2], own.fov_mm, imaging.matrix, imaging.fov_mm, strict=False)
    scale = [(n / fov) / (m / wanted) if fov > 0 and wanted > 0 else n / m for n, fov, m, wanted in sizes]
    shot = frame_shot(replace(frame, traj=frame.traj * np.array(scale, np.float32), space=imaging), Smart())
    return shot.part(np.abs(shot.traj).max(1) <= 0.55)
