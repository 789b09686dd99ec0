"""The layout of a sequence whose definitions name its encoding spaces, and whose labels count its frames."""

import re
from dataclasses import replace

import numpy as np

from gadgets._input.errors import InputError
from gadgets._mrd.header import PROBES, Header, Space, UserParameters
from gadgets._pulseq.choices import Choices
from gadgets._pulseq.course import Outline, course_of, outline_of
from gadgets._pulseq.file import SequenceFile
from gadgets._pulseq.grid import Axis, Grid, grid_of
from gadgets._pulseq.inferred import flag_navigators, stated_fov_m
from gadgets._pulseq.layout import Layout, flag_labelled, space_of
from gadgets._pulseq.lines import Lines
from gadgets._pulseq.multiband import declare_multiband

SPACES = "EncodingSpaces"
_LABELS = {"slice": "SLC", "repetition": "REP", "contrast": "ECO", "set": "SET", "phase": "PHS"}
_MAX_BANDS = 64
_OWN = ("Trajectory", "Matrix", "FOV", "Positions")
_UNIT = re.compile(r"_(hz|mm|m|s|ms|us|deg|rad)$")


def described_layout(file: SequenceFile, lines: Lines, choices: Choices, name: str) -> Layout:
    if replace(choices, te_ms=(), tr_ms=None) != Choices():
        raise InputError(f"{name} describes its own images; leave out the options that count or size them")
    outline, identifiers = outline_of(lines), file.words(SPACES)
    layout = Layout(lines=lines, middle_per_m=outline.middle)
    layout.te_s, layout.tr_s = tuple(file.numbers("TE")), next(iter(file.numbers("TR")), None)
    layout.space = lines.label("SEG")
    layout.count(
        np.arange(len(lines.shot)), **{counter: lines.label(label) for counter, label in _LABELS.items()}
    )
    for label, definition, count in (("SEG", SPACES, len(identifiers)), ("ECO", "TE", len(layout.te_s))):
        if not 0 <= lines.label(label).min() <= lines.label(label).max() < count:
            raise InputError(
                f"the label {label} of {name} counts past its definition {definition}; correct either"
            )
    flag_labelled(layout)
    signals = layout.imaging
    marked = lines.label("NAV")[signals] > 0
    for number, identifier in enumerate(identifiers):
        if not len(chosen := signals[~marked & (layout.space[signals] == number)]):
            raise InputError(f"{name} names the space {identifier[:40]!r}, but no readout has SEG {number}")
        _add_space(layout, file, identifier, chosen, outline)
    flag_navigators(layout, signals[marked], outline)
    _place(layout, file)
    _multiband(layout, file)
    layout.follow_images()
    layout.summary = f"its definitions name what it acquires: {', '.join(identifiers)}"
    return layout


def _add_space(
    layout: Layout, file: SequenceFile, identifier: str, chosen: np.ndarray, outline: Outline
) -> None:
    prefix = f"Space{len(layout.spaces)}_"
    fov_m = stated_fov_m(file, prefix + "FOV" if prefix + "FOV" in file.definitions else "FOV").tolist()
    matrix = [int(size) for size in file.numbers(prefix + "Matrix") or file.numbers("Matrix")]
    if len(matrix) != 3 or min(matrix) < 1 or not all(fov_m):
        raise InputError(
            f"{file.name} has {SPACES}, so it needs the definitions FOV and Matrix with 3 values each"
        )
    axes = (0, 1, 2)[: 2 + (matrix[2] > 1)]
    trajectory = " ".join(file.words(prefix + "Trajectory")) or "other"
    course = None if identifier in PROBES else course_of(layout.lines, chosen, outline.of(chosen), axes)
    if course and course.is_parallel and trajectory in ("cartesian", "epi"):
        grid = grid_of(
            course, [fov_m[own] for own in course.axes], [matrix[own] for own in course.axes], file.name
        )
    else:
        grid = Grid(tuple(Axis(matrix[n], fov_m[n], fov_m[n]) for n in axes), axes, is_cartesian=False)
    space = replace(
        space_of(grid, fov_m[2], trajectory), identifier=identifier, parameters=_parameters(file, prefix)
    )
    layout.add_space(space, grid, chosen, course)
    if identifier in ("pencil", "slab"):  # The readout without gradients carries the designed path too.
        with_gradients = np.where(layout.idx["set"][chosen] == 0, chosen, chosen[0])
        layout.traced[chosen] = np.maximum.accumulate(with_gradients)


def _parameters(file: SequenceFile, prefix: str) -> UserParameters:
    found: UserParameters = {}
    for definition, value in file.definitions.items():
        if (name := definition.removeprefix(prefix)) == definition or name in _OWN:
            continue
        if len(numbers := file.numbers(definition)) != 1:
            found[name] = value if isinstance(value, str) else " ".join(map(str, numbers))
        else:
            found[name] = (
                int(numbers[0]) if numbers[0].is_integer() and not _UNIT.search(name) else numbers[0]
            )
    return found


def _place(layout: Layout, file: SequenceFile) -> None:
    if slices_m := file.numbers("SlicePositions"):
        if layout.idx["slice"].max() >= len(slices_m):
            raise InputError(f"the label SLC of {file.name} counts past its SlicePositions; correct either")
        layout.position_m[:] = 0
        layout.position_m[:, 2] = np.array(slices_m)[layout.idx["slice"]]
        layout.position_m[layout.space == 0, 2] = _group_centres(slices_m, layout.spaces[0])[
            layout.idx["slice"][layout.space == 0]
        ]
    for number in range(len(layout.spaces)):
        if values := file.numbers(f"Space{number}_Positions"):
            chosen = np.flatnonzero(layout.space == number)
            if len(values) != 3 * len(chosen):
                raise InputError(f"Space{number}_Positions of {file.name} needs {3 * len(chosen)} values")
            layout.position_m[chosen] = np.reshape(values, (-1, 3))


def _multiband(layout: Layout, file: SequenceFile) -> None:
    factor, spacing_m = (
        next(iter(file.numbers(name)), 0) for name in ("MultibandFactor", "MultibandSpacing")
    )
    if factor <= 1:
        return
    if not spacing_m or factor > _MAX_BANDS:
        raise InputError(f"{file.name} needs a MultibandFactor up to {_MAX_BANDS}, with its MultibandSpacing")
    apart = [
        n for n, space in enumerate(layout.spaces) if n and space.identifier not in (*PROBES, "fieldmap")
    ]
    declare_multiband(layout, int(factor), spacing_m, apart[0] if apart else 0)


def _group_centres(slices_m: list[float], space: Space) -> np.ndarray:
    groups = max(len(slices_m) // Header(spaces=(space,)).smart.slices, 1)
    return np.array([np.mean(slices_m[group % groups :: groups]) for group in range(len(slices_m))])
