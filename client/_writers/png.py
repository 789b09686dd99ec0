"""A montage: a panel for each stack at its last whole repetition, turned as radiologists view it."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from client._writers.paths import whole_file
from client._writers.spool import Results
from client._writers.stacks import Stack
from gadgets import Notice
from gadgets._mrd.geometry import ORIENTATION_ASSUMED

_MAX_PANELS, _MAX_SLICES = 24, 36
# For slices across x, y and z: the LPS directions that point right and down, and the edges' names.
_VIEWS = (
    ((0, 1, 0), (0, 0, -1), "APSI"),
    ((1, 0, 0), (0, 0, -1), "RLSI"),
    ((1, 0, 0), (0, 1, 0), "RLAP"),
)


def claims(path: Path) -> tuple[Path, str]:
    return path.parent, re.escape(path.name)


def write(path: Path, results: Results) -> None:
    stacks = results.stacks[:_MAX_PANELS]
    if len(stacks) < len(results.stacks):
        text = f"{path} shows {len(stacks)} of {len(results.stacks)} series; another format keeps them all"
        results.notices.append(Notice(text, "warning"))
    columns = math.ceil(math.sqrt(len(stacks)))
    rows, inches = math.ceil(len(stacks) / columns), 7 if columns < 3 else 4.5
    figure = Figure((inches * columns, 0.9 * inches * rows), layout="constrained")
    for number, stack in enumerate(stacks, 1):
        _panel(figure.add_subplot(rows, columns, number), stack, results)
    with whole_file(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format="png", dpi=110)


def _title(stack: Stack) -> str:
    label, te_ms = _plain(stack.label), stack.number("EchoTime")
    return f"{label}, TE {te_ms:.4g} ms" if te_ms and stack.units in ("", "a.u.") else label


def upright(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, float, str]:
    """The slices in the nearest standard view, a pixel's height over its width, and the edges' names."""
    voxel_mm = np.linalg.norm(affine[:3, :2], axis=0)
    across, along = (affine[:3, :2] / voxel_mm).T
    right, down, edges = _VIEWS[int(np.abs(np.cross(across, along)).argmax())]
    if abs(across @ right) + abs(along @ down) < abs(along @ right) + abs(across @ down):
        volume, across, along, voxel_mm = volume.swapaxes(1, 2), along, across, voxel_mm[::-1]
    volume = volume[:, :: 1 if along @ down > 0 else -1, :: 1 if across @ right > 0 else -1]
    return volume, float(voxel_mm[1] / voxel_mm[0]), edges


def _panel(axes: Axes, stack: Stack, results: Results) -> None:
    present = (stack.offsets >= 0).sum(axis=1)
    time = int(np.flatnonzero(present == present.max())[-1])
    volume, aspect, edges = upright(results.volume(stack, time), stack.affine)
    shown = np.linspace(0, len(volume) - 1, min(len(volume), _MAX_SLICES)).round().astype(int)
    columns, (height, width) = math.ceil(math.sqrt(len(shown))), volume.shape[1:]
    mosaic = np.full((math.ceil(len(shown) / columns) * height, columns * width), np.nan, np.float32)
    for place, z in enumerate(shown):
        top, left = place // columns * height, place % columns * width
        mosaic[top : top + height, left : left + width] = volume[z]
        name = f"z {z}" if stack.kind.shape[0] > 1 else f"slice {stack.slabs[z].first.slice}"
        box = {"facecolor": "black", "linewidth": 0, "pad": 1}
        axes.text(left, top, name, color="white", fontsize=7, va="top", bbox=box)
    values = mosaic[np.isfinite(mosaic) & (mosaic != 0)]
    limit = float(np.percentile(np.abs(values), 99.5)) if values.size else 1.0
    is_map = stack.units not in ("", "a.u.")
    signed = (values < 0).any() and stack.kind.quantity != "r2star"
    colours = "RdBu_r" if signed else "viridis" if is_map else "gray"
    picture = axes.imshow(mosaic, colours, vmin=-limit if signed else 0, vmax=limit, aspect=aspect)
    if is_map or signed:
        bar = axes.figure.colorbar(picture, ax=axes, shrink=0.7)
        bar.set_label(_plain(stack.units), parse_math=False)
    axes.set_title(f"{_title(stack)}, repetition {stack.repetitions[time]}", parse_math=False)
    axes.set(xticks=[], yticks=[])
    if ORIENTATION_ASSUMED not in stack.slabs[0].first.meta:
        axes.set(xlabel=f"{edges[0]} → {edges[1]}", ylabel=f"{edges[3]} → {edges[2]}")
    else:
        axes.set(xlabel="x (the orientation is unknown)", ylabel="y")


def _plain(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text[:48])
