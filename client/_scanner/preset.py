"""The keys of a preset. An effect that a preset does not name is off."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from client._scanner.gradients import GradientErrors
from client._scanner.keys import GAMMA_HZ_PER_T, Count, EchoTimes, Scanner, Table, Triple, listed
from client._scanner.trajectories import (
    Epi,
    EpiLines,
    Radial,
    Rosette,
    Shape,
    SingleShotRadial,
    Spiral,
    SpiralIn,
    SpiralInOut,
    Ute,
)

Effect = Literal["motion", "phase", "settling", "pulsation", "fat", "slope"]
Pose = tuple[float, float, float, float, float, float]

_HELMET_LOOPS = 32
_HELMET_NOISE_SCANS = 16
_GREY_MATTER_T1_MS = 1350.0


class Smart(Table):
    """Simultaneous slices that a gradient during the readout sets apart in frequency."""

    slices: Count = 1
    """Slices excited at once."""
    offset_hz: PositiveFloat = 165.0
    """The frequency between neighbours in a group."""
    gap_mm: PositiveFloat = 33.0
    """The distance between them."""


class Multiband(Table):
    """Simultaneous slices for `[epi_lines]`."""

    factor: int = Field(default=1, ge=1, le=16)
    """Slices excited at once."""
    shift: int = Field(default=3, ge=1, le=16)
    """Neighbours are shifted by 1 / `shift` of the FOV; 1 means no blips."""


class Prescan(Table):
    """An optional field-map scan, sent first. Shots that cannot be interleaved take a spiral for it."""

    enabled: bool = True
    te_ms: EchoTimes = Field(min_length=2)
    """Two or more echo times."""
    shots: Count | None = None
    """By default the trajectory's own, or 8 of the spiral."""
    interval_ms: PositiveFloat | None = None
    """Between its shots; by default the readout's end + 1 ms. It may be too short for a real scanner."""
    pause_s: NonNegativeFloat = 1.0
    """The pause after it."""
    field_shift_hz: float = 0.0
    """How far the field has moved since, uniformly."""
    field_warp_hz: float = 0.0
    """The same by a tilt and a saddle, of about this size at the head's edge."""


class SliceProfile(Table):
    """The slice's FID with and without the SMART gradient. It is sent only for a SMART scan."""

    enabled: bool = True


class Pencil(Table):
    """A trajectory measurement on square columns at ±X0 and ±Y0, which play the first shot."""

    enabled: bool = True
    offset_mm: PositiveFloat | None = None
    """X0 and Y0; by default a fifth of the FOV."""
    width_mm: PositiveFloat | None = None
    """By default half a pixel. Over two pixels puts a null into the signal."""
    gain_db: float = Field(default=0.0, ge=-100, le=100)
    """The signal's RMS over that of the imaging data, in place of averaging."""


class Slab(Pencil):
    """A trajectory measurement on thin slices at X0 and Y0, which play that axis of the first shot."""

    opposite: bool = False
    """Measure at -X0 and -Y0 too."""


class Geometry(Table):
    """Where the slices lie. The phantom stays at the isocentre."""

    centre_mm: Triple = (0.0, 0.0, 0.0)
    """The stack's centre in patient axes (left, back, head)."""
    rotation_deg: Triple = (0.0, 0.0, 0.0)
    """Turns the stack about x, then y, then z."""
    slice_spacing_mm: PositiveFloat | None = None
    """From one slice group to the next; by default the thickness."""
    slice_edge: float = Field(default=0.2, ge=0, le=1)
    """Each flank of the trapezoidal slice profile, as a share of the thickness."""


class Phantom(Table):
    """The object that is scanned."""

    name: Literal["brain", "shepp-logan"] = "brain"
    size_mm: PositiveFloat | None = None
    """The side of the cube that holds it; by default the FOV."""
    field_peak_hz: float = 0.0
    """The largest field in the scanned slices, in a frontal lobe."""
    field_offset_hz: float = 0.0
    """A uniform addition to the field."""
    r2star_scale: NonNegativeFloat = 1.0
    """Scales the R2* map of 15 to 30 /s; 0 for no decay."""
    short_share: float = Field(default=0.0, ge=0, le=1)
    """The share of the water that also decays with `short_t2star_ms`."""
    short_t2star_ms: PositiveFloat = 0.5
    fat_scale: NonNegativeFloat = 0.0
    """The density of fat in the scalp. Half as much is added to a spot at the left back."""
    fat_ppm: float = -3.4
    """Fat's one spectral line."""
    magnitude_file: Path | None = None
    """Your own image, as .npy or .npz. Its peak becomes 1, and its R2* 20 /s times `r2star_scale`."""
    field_file: Path | None = None
    """Your own field in Hz, in place of `field_peak_hz` and `field_offset_hz`."""
    oversampling: int = Field(default=2, ge=1, le=8)
    """Points of the simulation's grid along one pixel."""

    def water_decay(self, t_s: np.ndarray | float) -> np.ndarray:
        """What the short pool's fast decay leaves of the water's signal, apart from R2*."""
        return 1 + self.short_share * np.expm1(np.float32(-1e3 / self.short_t2star_ms) * np.float32(t_s))


class Physiology(Table):
    """How the field changes during the scan."""

    drift_hz_per_min: float = 0.0
    """A uniform drift."""
    breathing_hz: float = Field(default=0.0, ge=0, le=20)
    """The amplitude at the isocentre. A respiration waveform (id 2, 50 Hz) is sent with it."""
    breathing_rate_hz: PositiveFloat = 0.23
    """The mean rate."""
    breathing_unevenness: float = Field(default=0.3, ge=0, le=1)
    """How much the amplitude grows towards the chest, from the centre to the cube's face."""


class Activation(Table):
    """A block task, which changes a patch at the right back of the middle slices."""

    block_s: PositiveFloat = 20.0
    """Off and then on for this long, counted from the first repetition."""
    signal_change: float = Field(default=0.0, ge=-1)
    """The relative change of the signal."""
    r2star_change_per_s: float = 0.0
    """The change of R2*."""
    response: Literal["none", "canonical"] = "none"
    """`canonical` passes the blocks through the double-gamma haemodynamic response."""


class Living(Table):
    """A subject in place of a still phantom. Any of these keys turns it on."""

    enabled: bool = True
    effects: Annotated[tuple[Effect, ...], BeforeValidator(listed)] = get_args(Effect)
    drift_mm_per_min: Triple = (0.3, -0.4, 0.6)
    """The head creeps by this, and by `drift_deg_per_min`."""
    drift_deg_per_min: Triple = (0.5, 0.2, -0.3)
    jerk_repetition: int = Field(default=10, ge=0)
    """Here it jerks by `jerk_mm` and `jerk_deg`, and stays there."""
    jerk_mm: Triple = (1.2, -1.0, 1.2)
    jerk_deg: Triple = (1.3, -0.8, 1.3)
    task_mm: Triple = (0.0, 0.0, 0.0)
    """It is moved by this and `task_deg` while a block of `activation.block_s` is on."""
    task_deg: Triple = (0.0, 0.0, 0.0)
    poses: tuple[Pose, ...] = ()
    """For each repetition, x, y and z in mm and then in degrees, in place of all other motion. The last row
    holds to the end."""
    poses_file: Path | None = None
    """The same rows in a file."""
    prescan_mm: Triple = (0.0, 0.0, 0.0)
    """With `prescan_deg`, the pose during the prescan and the calibrations."""
    prescan_deg: Triple = (0.0, 0.0, 0.0)
    phase_jitter_rad: NonNegativeFloat = 0.1
    """Of each imaging shot's phase at excitation, alike in all coils."""
    phase_drift_rad_per_min: float = 0.5
    pulsation: float = Field(default=0.05, ge=0, le=1)
    """The share by which the fluid's signal pulses."""
    heart_rate_hz: PositiveFloat = 1.1
    fat_share: NonNegativeFloat = 0.2
    """What fat saturation leaves of the scalp, unless `phantom.fat_scale` is set. The truth lacks it."""


class Noise(Table):
    """The receiver's noise."""

    scans: int = Field(default=0, ge=0, le=1024)
    """Noise readouts that are sent first; 16 for a helmet."""
    correlation: float = Field(default=0.0, ge=0, lt=1)
    """Of neighbouring coils. Without it, a helmet has its own covariance."""


class Preset(Table):
    scanner: Scanner
    judged_as: Literal["smart", "ute", "spiral-track", "sense-epi", "pencil", "r2star", "multiband"] = "smart"
    """Chooses the limits of `--check`."""
    matrix: int = Field(ge=4, le=1024)
    """The side of the square image."""
    fov_mm: PositiveFloat
    slices: Count = 1
    """All slices, so a multiple of `smart.slices` or `multiband.factor`."""
    thickness_mm: PositiveFloat
    tr_ms: PositiveFloat
    """Each shot at each echo time takes one TR, with the slice groups spread evenly over it."""
    te_ms: EchoTimes
    """One echo time, or a list."""
    first_repetition_late_ms: NonNegativeFloat = 0.0
    """Delays the first repetition's echo, for a two-point field map."""
    repetitions: Count = 1
    coils: int = Field(default=1, ge=1, le=128)
    coil_array: Literal["ring", "helmet"] = "ring"
    """A helmet has 32 coils by default."""
    flip_deg: float | None = Field(default=None, gt=0, le=90)
    """For a living subject and a Pulseq file; by default the Ernst angle for a T1 of 1.35 s."""
    fat_saturation: bool | None = None
    """In a Pulseq file. By default it is on if the readout is over 10 ms and no fat is imaged."""
    dummy_s: float = Field(default=4.0, ge=0, le=600)
    """The time of a Pulseq file's dummy shots."""
    snr_db: float = Field(default=40.0, ge=-100, allow_inf_nan=True)
    """The RMS of the imaging data over that of the noise; `inf` for no noise."""

    rosette: Rosette | None = None
    ute: Ute | None = None
    radial: Radial | None = None
    single_shot_radial: SingleShotRadial | None = None
    spiral: Spiral | None = None
    spiral_in_out: SpiralInOut | None = None
    spiral_in: SpiralIn | None = None
    epi: Epi | None = None
    epi_lines: EpiLines | None = None

    smart: Smart = Smart()
    multiband: Multiband = Multiband()
    prescan: Prescan | None = None
    slice_profile: SliceProfile | None = None
    pencil: Pencil | None = None
    slab: Slab | None = None
    gradient_errors: GradientErrors = GradientErrors()
    geometry: Geometry = Geometry()
    phantom: Phantom = Phantom()
    physiology: Physiology = Physiology()
    activation: Activation = Activation()
    living: Living | None = None
    noise: Noise = Noise()

    @property
    def shape(self) -> Shape:
        return next(table for _, table in self if isinstance(table, Shape))

    @property
    def at_once(self) -> int:
        """The number of slices that one pulse excites."""
        return self.smart.slices * self.multiband.factor

    @property
    def groups(self) -> int:
        return self.slices // self.at_once

    @property
    def gap_mm(self) -> float:
        """The distance between neighbours in a group."""
        return self.smart.gap_mm if self.smart.slices > 1 else self.groups * self.spacing_mm

    @property
    def delta_kz_per_mm(self) -> float:
        """The blip along z that shifts neighbours in a multiband group by 1 / `shift` of the FOV."""
        blipped = self.multiband.factor > 1 and self.multiband.shift > 1
        return 1 / (self.multiband.shift * self.gap_mm) if blipped else 0.0

    @property
    def spacing_mm(self) -> float:
        return self.geometry.slice_spacing_mm or self.thickness_mm

    @property
    def heights_mm(self) -> np.ndarray:
        """Each slice's distance from the stack's centre, along the slice direction."""
        member, group = np.divmod(np.arange(self.slices), self.groups)
        heights_mm = member * self.gap_mm + group * self.spacing_mm
        return heights_mm - heights_mm.mean()

    @property
    def fat_hz(self) -> float:
        return self.phantom.fat_ppm * 1e-6 * GAMMA_HZ_PER_T * self.scanner.field_strength_t

    @property
    def excitation_deg(self) -> float:
        """`flip_deg`, or else the Ernst angle of grey matter."""
        return self.flip_deg or float(np.degrees(np.arccos(np.exp(-self.tr_ms / _GREY_MATTER_T1_MS))))

    def has(self, effect: Effect) -> bool:
        """Whether the subject is a living one, with this effect."""
        return self.living is not None and effect in self.living.effects

    @field_validator("living")
    @classmethod
    def _none_if_disabled(cls, living: Living | None) -> Living | None:
        return living if living and living.enabled else None

    @model_validator(mode="before")
    @classmethod
    def _helmet_defaults(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("coil_array") != "helmet":
            return values
        if isinstance(noise := values.get("noise", {}), dict):
            noise = {"scans": _HELMET_NOISE_SCANS, **noise}
        return {"coils": _HELMET_LOOPS, **values, "noise": noise}

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if sum(isinstance(table, Shape) for _, table in self) != 1:
            raise ValueError("give exactly one trajectory table, such as [rosette] or [ute]")
        if self.multiband.factor > 1 and not self.epi_lines:
            raise ValueError("multiband.factor needs the trajectory [epi_lines]; for others use smart.slices")
        if self.smart.slices > 1 and self.epi_lines:
            raise ValueError("[epi_lines] has no SMART gradient; use multiband.factor")
        if self.slices % (at_once := self.at_once):
            raise ValueError(
                f"{at_once} slices are excited at once, so slices must be a multiple of {at_once}, "
                f"not {self.slices}; or set {'multiband.factor' if self.epi_lines else 'smart.slices'}"
            )
        if self.smart.slices > 1 and self.groups * self.spacing_mm > self.smart.gap_mm * (1 + 1e-9):
            raise ValueError(
                f"{self.groups} slice groups span {self.groups * self.spacing_mm:g} mm and overlap the next "
                f"slices, {self.smart.gap_mm:g} mm on; use fewer slices or a larger smart.gap_mm"
            )
        if self.phantom.fat_scale and self.phantom.magnitude_file:
            raise ValueError("a phantom from magnitude_file has no fat; set phantom.fat_scale to 0")
        if self.first_repetition_late_ms and len(self.te_ms) > 1:
            raise ValueError("first_repetition_late_ms needs a single te_ms")
        if len(set(self.te_ms)) < len(self.te_ms):
            raise ValueError("te_ms names an echo time twice")
        if self.prescan and len(set(self.prescan.te_ms)) < len(self.prescan.te_ms):
            raise ValueError("prescan.te_ms names an echo time twice")
        return self
