"""Where an image lies, and the repair of geometry that converters leave out or write in metres."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gadgets._mrd.header import Space

Vector = tuple[float, float, float]

MAX_FOV_M = 1.0  # A field of view up to this figure is taken to be in metres.
ORIENTATION_ASSUMED = "OrientationAssumed"  # The meta attribute of an image whose readouts lacked directions.


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """Where an image lies, in LPS patient coordinates. Pixel N // 2 is at `position_mm`.

    Attributes:
        fov_mm: The field of view along the read, phase and slice directions.
        position_mm: The centre of the image, from the isocentre.
        read_dir: The unit vector along which x, the last axis of the data, grows.
        phase_dir: The unit vector along which y grows.
        slice_dir: The unit vector along which z grows, normal to the slice.
        table_mm: MRD's patient_table_position.
    """

    fov_mm: Vector = (0.0, 0.0, 0.0)
    position_mm: Vector = (0.0, 0.0, 0.0)
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 1.0)
    table_mm: Vector = (0.0, 0.0, 0.0)

    def shifted(self, along_slice_mm: float) -> Self:
        """The same image, moved along `slice_dir`."""
        x, y, z = (p + along_slice_mm * d for p, d in zip(self.position_mm, self.slice_dir, strict=True))
        return replace(self, position_mm=(x, y, z))


def in_millimetres(space: Space) -> Space:
    """A space whose fields of view were written in metres."""

    def converted(fov: Vector) -> Vector:
        x, y, z = fov
        # Converters that write metres often leave a thickness of 1 or more, in mm.
        return x * 1e3, y * 1e3, z * 1e3 if z < MAX_FOV_M else z

    return replace(space, fov_mm=converted(space.fov_mm), recon_fov_mm=converted(space.recon_fov_mm))


def with_directions(geometry: Geometry) -> Geometry:
    """One missing direction follows from the other two; with more missing, the image is axial."""
    axes = [geometry.read_dir, geometry.phase_dir, geometry.slice_dir]
    missing = [n for n, axis in enumerate(axes) if not 0 < sum(map(abs, axis)) < np.inf]
    if not missing:
        return geometry
    if len(missing) == 1:
        x, y, z = np.cross(axes[missing[0] - 2], axes[missing[0] - 1]).tolist()
        axes[missing[0]] = (x, y, z)
    else:
        axes = [Geometry.read_dir, Geometry.phase_dir, Geometry.slice_dir]
    return replace(geometry, read_dir=axes[0], phase_dir=axes[1], slice_dir=axes[2])


def mirrored(geometry: Geometry, axes: int) -> Geometry:
    """The geometry of an image whose first `axes` axes run backwards about its centre."""
    names = ("read_dir", "phase_dir", "slice_dir")[:axes]
    x_y_z = {name: getattr(geometry, name) for name in names}
    return replace(geometry, **{name: (-x, -y, -z) for name, (x, y, z) in x_y_z.items()})
