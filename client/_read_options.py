"""What a user can tell a reader that the file does not. A field `dwell_us` is the option `--dwell-us`.

This lies outside `_readers`, so that the command's help needs none of their imports.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

TrajectoryUnits = Literal["cycles/pixel", "radians", "cycles/fov", "1/m", "1/cm", "1/mm", "rad/m"]
_ARRAY = "FILE[:NAME]"


def _option(text: str, metavar: str | None = None, *names: str) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Reading the study")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    sequence: Annotated[
        Path | None,
        _option("The Pulseq sequence that was played. Default: the one beside the study.", "FILE.seq"),
    ] = None
    slices: Annotated[int | None, _option("How many slices it excites in turn.", "N")] = None
    echoes: Annotated[int | None, _option("How many echoes each of its shots has.", "N")] = None
    shots: Annotated[int | None, _option("How many of its shots make one image.", "N")] = None
    navigators: Annotated[int | None, _option("How many navigators start each shot.", "N")] = None
    measurement: Annotated[int | None, _option("Which of a .dat file's, from 1. Default: the last.", "N")] = (
        None
    )
    variable: Annotated[
        str | None,
        _option(
            "The variable of the samples, or one for each echo: d1,d2. Default: the only complex one.", "NAME"
        ),
    ] = None
    axes: Annotated[
        str | None,
        _option(
            "The data's axes in order: sample and shot, or kx and ky; kz, coil, slice, echo, repetition.",
            "NAMES",
        ),
    ] = None
    shot_samples: Annotated[
        int | None, _option("Samples a shot, if shots lie end to end. Default: up to each jump of k.", "N")
    ] = None
    trajectory: Annotated[
        str | None,
        _option("kx + i·ky, or columns kx, ky, kz, weight. Default: the only array that fits.", _ARRAY),
    ] = None
    trajectory_axes: Annotated[str | None, _option("Its axes, such as k,sample,shot.", "NAMES")] = None
    trajectory_units: Annotated[
        TrajectoryUnits | None, _option("Its units. Default: from its reach and steps.")
    ] = None
    weights: Annotated[str | None, _option("Density weights, shaped like the trajectory.", _ARRAY)] = None
    radial: Annotated[
        Literal["centre-out", "through-centre"] | None, _option("Build 2D spokes from the counts.")
    ] = None
    ramp_us: Annotated[
        float | None, _option("The spokes' gradient ramp, from the first sample. Default: none.", "US")
    ] = None
    spoke_step_deg: Annotated[
        float | None,
        _option(
            "The angle from spoke to spoke. Default: even over 360°, or 180° for full spokes.", "DEGREES"
        ),
    ] = None
    centric: Annotated[
        bool, _option("MR Solutions views run from the centre outwards.", None, "--centric")
    ] = False
    dwell_us: Annotated[float | None, _option("The time between samples.", "US")] = None
    te_ms: Annotated[str | None, _option("The echo time of each echo.", "MS[,MS...]")] = None
    tr_ms: Annotated[float | None, _option("The time between repetitions.", "MS")] = None
    fov_mm: Annotated[
        str | None,
        _option(
            "The field of view; in 2D, Z is the thickness. Default: the file's, or 1 mm a pixel.", "X[,Y[,Z]]"
        ),
    ] = None
    matrix: Annotated[
        str | None,
        _option("The image size of a non-Cartesian scan. With --radial, a smaller one crops.", "X[,Y[,Z]]"),
    ] = None
    field_map: Annotated[
        str | None, _option("A field map with the axes x, y[, slice], over the scan's field of view.", _ARRAY)
    ] = None
    field_map_units: Annotated[
        Literal["hz", "rad/s"] | None, _option("Its units. Default: Units in a JSON file of the same name.")
    ] = None
    field_map_transpose: Annotated[
        bool, _option("Swap its first two axes.", None, "--field-map-transpose")
    ] = False
    field_map_flip: Annotated[str | None, _option("Then reverse these axes.", "x,y,z")] = None
    prescan: Annotated[
        Path | None,
        _option("Another scan, for field and coil maps: several echoes, or the opposite blips.", "STUDY"),
    ] = None

    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None and value is not False]

    def files(self) -> list[Path]:
        """The files that the options name, which no output may replace."""
        texts = [text for text in (self.trajectory, self.weights, self.field_map) if text]
        paths = [Path(name).expanduser() for text in texts for name in (text, text.rpartition(":")[0])]
        paths += [Path(self.prescan).expanduser()] if self.prescan else []
        paths += [Path(self.sequence).expanduser()] if self.sequence else []
        return [path for path in paths if path.is_file()]


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")
