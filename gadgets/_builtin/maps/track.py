"""The field map, every TR."""

from collections.abc import Iterable
from dataclasses import replace

from pydantic import Field

from gadgets._builtin._common.fat import FAT_PPM, fat_hz, ring_warning
from gadgets._builtin._common.iterations import allowed_iterations
from gadgets._builtin._common.signal_model import frame_maps, frame_shot
from gadgets._builtin._common.tracked import field_images, marked
from gadgets._engine.gadget import Gadget, Parameters
from gadgets._engine.messages import Frame, Message, Notice
from gadgets.numerics._fieldmap.joint import Penalties
from gadgets.numerics._fieldmap.search import JOINT_ITERATIONS, revisits_k_space, seems_stuck
from gadgets.numerics._fieldmap.tracker import FieldTracker

# Fewer slices leave a TR time enough, and a shorter scan would end before it had settled.
_SPREAD_GROUPS, _SPREAD_REPETITIONS = 4, 6
_SPREAD = (
    "to be on time, the first images come with maps that are still being refined, and are marked Settling "
    "(track.spread=false waits for the final maps)"
)
_STUCK = (
    "with no first field map, the field may be wrong around a steep peak, and the image there too; "
    "add a fieldmap prescan or a late first repetition, or give --field-map"
)


class Track(Gadget):
    """Solve each frame for its field map and its image together. Sends `fieldmap` images.

    The first frame gets a joint estimate of field, decay and image, and later ones follow the field. The
    image travels on as the frame's `solution`.
    """

    class Params(Parameters):
        steps: int = Field(8, ge=0, le=100)
        """The most Gauss-Newton steps of a joint estimate. 0 trusts the first maps as they are."""
        spread: bool | None = None
        """Take one Gauss-Newton step a repetition, so that the first images, marked `Settling`, are on time.
        False gives every repetition the settled maps. By default it is true for a scan of at least
        4 slice groups and 6 repetitions."""
        spread_iterations: int = Field(JOINT_ITERATIONS, ge=1, le=1000)
        """Conjugate-gradient steps in each Gauss-Newton step that is spread."""
        field_beta: float = Field(Penalties.field, gt=0, le=1e6)
        """The weight of the field map's second differences in a joint estimate."""
        decay_beta: float = Field(Penalties.decay, gt=0, le=1e6)
        """The same for the R2* map."""
        iterations: int = Field(10, ge=1, le=1000)
        """Conjugate-gradient steps each TR, for the image, whose phase shows the change of field.
        Simultaneous slices with three or more coils converge sooner, and get five eighths of them."""
        sigma_pixels: float = Field(2.0, gt=0, le=64)
        """The smoothing in space of that change."""
        refresh: int = Field(0, ge=0)
        """Estimate jointly again every so many repetitions, for an object whose phase drifts. 0 is never."""
        movement: float = Field(0.05, gt=0, le=1)
        """The relative change of an image, beyond twice the usual one, that counts as movement."""
        fat_ppm: float = Field(FAT_PPM, ge=-1000, le=1000)
        """Fat's chemical shift. Fat that the first frame shows around the head is taken out. 0 seeks none."""
        needs_map: bool = False
        """Leave frames alone if they have no first field map."""
        send: bool = True
        """Send the `fieldmap` images. False where a later gadget makes better ones."""

    params: Params

    def start(self) -> None:
        self.trackers: dict[int, FieldTracker] = {}

    def on_frame(self, frame: Frame) -> Iterable[Message]:
        unmapped = frame.maps is None or not frame.maps.field_hz.any()
        if frame.space_index or len(frame.space.shape) != 2 or (unmapped and self.params.needs_map):
            yield frame
            return
        start, shot = frame_maps(frame, self.header.smart), frame_shot(frame, self.header.smart)
        if unmapped and not self.trackers and not revisits_k_space(shot):
            yield Notice(
                "with one pass through k-space and no prescan, field maps show only changes", "warning"
            )
        # The echoes of a multi-echo scan differ in contrast, so each is followed on its own.
        key = frame.contrast if frame.space.count("contrast") > 1 else 0
        if key not in self.trackers:
            self.trackers[key] = self._tracker()
            if self.trackers[key].spread and self.params.steps and revisits_k_space(shot):
                yield Notice(_SPREAD)
        tracked = self.trackers[key](shot, start, allowed_iterations(frame, self.params.iterations))
        if unmapped and self.trackers[key].is_young and seems_stuck(shot, tracked.maps):
            yield Notice(_STUCK, "warning")
        if self.trackers[key].frames == 1 and not unmapped:
            yield from ring_warning(frame, tracked.maps.image, self.trackers[key].fat_hz)
        frame = yield from marked(frame, tracked, "track")
        frame = replace(frame, data=tracked.data).with_solution(tracked.maps)
        if self.params.send:
            yield from field_images(frame, self.header, tracked)
        yield frame

    def _tracker(self) -> FieldTracker:
        given = self.params
        shared = given.model_dump(
            include={"steps", "spread_iterations", "sigma_pixels", "movement", "refresh"}
        )
        busy = (
            self.header.groups >= _SPREAD_GROUPS
            and self.header.spaces[0].count("repetition") >= _SPREAD_REPETITIONS
        )
        penalties = Penalties(field=given.field_beta, decay=given.decay_beta)
        return FieldTracker(
            penalties=penalties,
            spread=busy if given.spread is None else given.spread,
            fat_hz=fat_hz(self.header, given.fat_ppm),
            **shared,
        )
