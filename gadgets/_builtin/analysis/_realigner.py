"""A scan's volumes against its reference: their poses, and their images moved back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gadgets._builtin.analysis._quantities import POSE, REALIGNED, REALIGNED_AS
from gadgets._builtin.analysis._stack import Stack, Volume
from gadgets._builtin.analysis._volumes import Kind, is_intact, kind_of
from gadgets._engine.messages import Message, Notice, Record
from gadgets._mrd.image import Image
from gadgets.numerics._motion.estimate import RigidMotion
from gadgets.numerics._motion.pose import framewise_displacement_mm
from gadgets.numerics._motion.resample import realign


class Realigner:
    """It has the reference repetition's images, and gives each later volume its record and images."""

    def __init__(self, repetition: int, threshold_mm: float) -> None:
        self.repetition, self._threshold_mm = repetition, threshold_mm
        self._references: dict[Kind, Volume] = {}
        self._estimators: dict[Kind, RigidMotion] = {}
        self._stack: Stack | None = None
        self._poses: dict[int, np.ndarray] = {}
        self._latest: np.ndarray | None = None
        self._start = np.zeros(6)
        self._warned: set[str] = set()

    def learn(self, volume: Volume) -> None:
        """Take magnitudes of the reference repetition. More may come than the header announced."""
        self._references.setdefault(kind_of(next(iter(volume.values()))), {}).update(volume)
        self._stack, self._estimators = None, {}

    def has_pose(self, repetition: int) -> bool:
        return repetition in self._poses

    def follow(self, volume: Volume) -> Iterator[Message]:
        """A repetition's first magnitudes give its pose, which then moves all its volumes."""
        first = next(iter(volume.values()))
        if first.repetition == self.repetition:
            if not self.has_pose(self.repetition):
                yield from self._report(self.repetition, np.zeros(6), True)
            yield from (_realigned(image, image.data, np.zeros(6)) for image in volume.values())
            return
        stack = self.stack
        if not (volume := {number: image for number, image in volume.items() if stack.fits(image)}):
            yield Notice("some images differ in size from the reference, and are not realigned", "warning")
            return
        sound = {number: image for number, image in volume.items() if is_intact(image)}
        filled = {
            number: image for number, image in volume.items() if np.isfinite(image.data).all()
        } or volume
        data = stack.array(filled)
        if first.quantity == "magnitude" and not self.has_pose(first.repetition):
            usable = stack.planes_of(sound if 2 * len(sound) > len(filled) else filled)
            pose, reliable = self._estimator(kind_of(first)).estimate(data, start=self._start, usable=usable)
            yield from self._report(first.repetition, pose, reliable)
        if not self.has_pose(first.repetition):
            return
        pose = self._poses[first.repetition]
        moved = realign(data, pose, stack.affine, masked=first.quantity != "magnitude")
        if first.quantity == "magnitude":  # A spline rings at an edge.
            moved = np.maximum(moved, 0)
        for image, part in stack.split(moved, volume):
            spoilt = any(number not in sound for number in stack.neighbours(image.slice))
            yield _realigned(image, part if image.slice in filled else image.data, pose, spoilt)

    @property
    def stack(self) -> Stack:
        self._stack = self._stack or Stack(next(iter(self._references.values())))
        return self._stack

    def _estimator(self, kind: Kind) -> RigidMotion:
        """Against the reference of the same echo, if that is whole."""
        usual = next(iter(self._references))
        if len(self._references.get(kind, ())) < len(self._references[usual]):
            kind = usual
        if kind not in self._estimators:
            reference = self.stack.array(self._references[kind])
            self._estimators[kind] = RigidMotion(
                reference, self.stack.affine, in_plane=bool(self.stack.flat_because)
            )
        return self._estimators[kind]

    def _report(self, repetition: int, pose: np.ndarray, reliable: bool) -> Iterator[Message]:
        displacement_mm = framewise_displacement_mm(pose, pose if self._latest is None else self._latest)
        self._poses[repetition] = self._latest = pose
        self._start = pose if reliable else self._start
        rounded, flat_because = (pose.round(5) + 0.0).tolist(), self.stack.flat_because
        yield Record(
            "motion",
            {
                "repetition": repetition,
                "translation_mm": rounded[:3],
                "rotation_deg": rounded[3:],
                "displacement_mm": round(displacement_mm, 5),
                "threshold_mm": self._threshold_mm,
                "in_plane": bool(flat_because),
                "reliable": reliable,
            },
        )
        if flat_because and repetition != self.repetition:
            yield Notice(f"motion is estimated only in the plane of the slices, since {flat_because}")
        if not reliable:
            yield from self._warn_once(
                "reliable",
                f"the motion of repetition {repetition} is uncertain: the volume is unlike the reference, or "
                "the object is too symmetric; see `reliable` in the motion records",
            )
        elif displacement_mm > self._threshold_mm:
            yield from self._warn_once(
                "threshold",
                f"the head moved in repetition {repetition}: its framewise displacement of "
                f"{displacement_mm:.2f} mm is over motion.threshold_mm; further moves get no warning",
            )

    def _warn_once(self, about: str, text: str) -> Iterator[Notice]:
        if about not in self._warned:
            self._warned.add(about)
            yield Notice(text, "warning")


def _realigned(image: Image, data: np.ndarray, pose: np.ndarray, spoilt: bool = False) -> Image:
    meta = {name: value for name, value in image.meta.items() if name != REALIGNED_AS}
    meta = ({"Corrupt": "neighbour"} if spoilt else {}) | meta | {POSE: (pose.round(5) + 0.0).tolist()}
    return replace(image, data=data, quantity=REALIGNED[image.quantity], meta=meta)
