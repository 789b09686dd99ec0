"""What an MRD header says about a scan. Times are converted to seconds here, once."""

from dataclasses import dataclass, field
from typing import NamedTuple

from gadgets._input.errors import InputError

UserParameters = dict[str, int | float | str]
PROBES = ("pencil", "slab", "slice_profile")  # Spaces whose readouts each stand alone, and make no image.


class Limit(NamedTuple):
    """The values that the header announces for one of the readouts' counters.

    Attributes:
        minimum: The first value.
        maximum: The last value, so that 64 lines from 0 have 63.
        center: For an encoding step, the value at k = 0.
    """

    minimum: int = 0
    maximum: int = 0
    center: int = 0


class Smart(NamedTuple):
    """Slices excited at once. An ordinary scan is the case of one slice."""

    slices: int = 1
    offset_hz: float = 0.0
    gap_mm: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Multiband:
    """MRD's `<multiband>`: slices excited at once, and told apart by the coils and by blips along z.

    Attributes:
        factor: The number of slices in a group.
        spacing_mm: For each group, or once for all, its slices' distances along `slice_dir` from the first,
            as in ((0, 60, 120),). Some writers leave out the 0, or give only the gap.
        delta_kz_per_mm: The step of kz from one line to the next, in cycles per mm. 0 without blips.
        calibration: "separable2D" for reference lines of single slices, "full3D" or "other".
        calibration_space: The number of the encoding space that holds the reference lines.
    """

    factor: int
    spacing_mm: tuple[tuple[float, ...], ...]
    delta_kz_per_mm: float = 0.0
    calibration: str = "separable2D"
    calibration_space: int = 0


@dataclass(frozen=True, kw_only=True)
class Space:
    """One encoding space. Sizes are (x, y, z), as in MRD.

    Attributes:
        matrix: The encoded matrix, with any oversampling. z is 1 in 2D.
        fov_mm: The encoded field of view. In 2D, z is the slice's thickness.
        recon_matrix: The matrix of the images.
        recon_fov_mm: The field of view of the images.
        trajectory: "cartesian", "epi", "radial", "goldenangle", "spiral" or "other".
        identifier: The name in `trajectoryDescription`: a shape such as "rosette", or a calibration such as
            "fieldmap".
        limits: A `Limit` for each announced counter, by MRD's names: "kspace_encoding_step_1", "slice", ...
        parameters: The user parameters of `trajectoryDescription`, by name.
        acceleration: The factors by which parallel imaging skips steps 1 and 2.
        multiband: The slices that are excited at once, or None.
    """

    matrix: tuple[int, int, int]
    fov_mm: tuple[float, float, float]
    recon_matrix: tuple[int, int, int]
    recon_fov_mm: tuple[float, float, float]
    trajectory: str = "other"
    identifier: str = ""
    limits: dict[str, Limit] = field(default_factory=dict)
    parameters: UserParameters = field(default_factory=dict)
    acceleration: tuple[int, int] = (1, 1)
    multiband: Multiband | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The encoded image's array shape: (y, x), or (z, y, x) in 3D."""
        x, y, z = self.matrix
        # Siemens' converter gives 2D Pulseq scans a second partition, which nothing encodes.
        spare = z == 2 and self.recon_matrix[2] == self.count("kspace_encoding_step_2") == 1
        return (z, y, x) if z > 1 and not spare else (y, x)

    def count(self, counter: str) -> int:
        """How many values the header announces for a counter such as `slice`; 1 if it is silent."""
        limit = self.limits.get(counter, Limit())
        return max(1, limit.maximum - limit.minimum + 1)


@dataclass(frozen=True, kw_only=True)
class Header:
    """The parts of an MRD header that reconstruction uses. It holds no patient field.

    Attributes:
        spaces: The encoding spaces. The first holds the images, and the others calibrations.
        te_s: The echo time of each contrast.
        tr_s: The repetition time.
        vendor: The scanner's maker. Siemens' data are conjugated, and stamped in ticks of 2.5 ms.
        field_strength_t: The main field.
        larmor_hz: The resonance frequency of protons.
        coils: The number of receiver channels that the header announces.
        noise_bandwidth: The receiver's noise bandwidth, relative to its sampling rate.
        parameters: The header's user parameters, by name.
        diffusion_counter: The counter that numbers the diffusion weightings, such as "user_0", or "".
        echo_spacing_s: The time from one line of an echo train to the next.
    """

    spaces: tuple[Space, ...]
    te_s: tuple[float, ...] = ()
    tr_s: float | None = None
    vendor: str = ""
    field_strength_t: float | None = None
    larmor_hz: float | None = None
    coils: int | None = None
    noise_bandwidth: float | None = None
    parameters: UserParameters = field(default_factory=dict)
    diffusion_counter: str = ""
    echo_spacing_s: float | None = None

    def __repr__(self) -> str:
        """Without the user parameters, which may hold a whole field map."""
        shown = {name: value for name, value in vars(self).items() if value and name != "parameters"}
        spaces = (
            f"{space.identifier or space.trajectory} {space.shape}" for space in shown.pop("spaces", ())
        )
        rest = "".join(f", {name}={value!r}" for name, value in shown.items())
        return f"<Header: spaces=[{', '.join(spaces)}]{rest}>"

    @property
    def smart(self) -> Smart:
        """The SMART slices that the first space describes."""
        given = self.spaces[0].parameters
        try:
            if (slices := int(given.get("smart_slices", 1))) == 1:
                return Smart()
            smart = Smart(slices, float(given["smart_offset_hz"]), float(given["smart_gap_mm"]))
        except (KeyError, ValueError, OverflowError):
            smart = Smart(0)
        if smart.slices < 1 or not (0 < abs(smart.offset_hz) < 1e6 and 0 < abs(smart.gap_mm) < 1e4):
            raise InputError(
                "a SMART header needs smart_slices of 1 or more, and non-zero smart_offset_hz and "
                "smart_gap_mm, in the first encoding's trajectoryDescription"
            )
        return smart

    @property
    def groups(self) -> int:
        """The number of slice groups, which is that of the slices unless the scan is SMART or multiband."""
        space = self.spaces[0]
        count, factor = space.count("slice"), space.multiband.factor if space.multiband else 1
        # Multiband's limit counts true slices. One that whole groups cannot fill must count the groups.
        return count if count % factor else count // factor

    @property
    def slices_at_once(self) -> int:
        """The number of slices in a SMART or multiband group, and otherwise 1."""
        multiband = self.spaces[0].multiband
        return multiband.factor if multiband else self.smart.slices

    @property
    def slices(self) -> int:
        """The number of slices in a volume."""
        return self.groups * self.slices_at_once

    @property
    def tick_s(self) -> float:
        """The unit of `acquisition_time_stamp`."""
        return 2.5e-3 if is_siemens(self) else 1e-3

    def has_space(self, identifier: str) -> bool:
        """Whether a calibration space has this identifier."""
        return any(space.identifier == identifier for space in self.spaces[1:])


def is_siemens(header: Header) -> bool:
    return "siemens" in header.vendor.lower()
