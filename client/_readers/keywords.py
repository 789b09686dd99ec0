"""The public `open_study`, which takes the reading options as keywords."""

import os
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from client import _readers
from client._read_options import ReadOptions
from client._study import Study
from gadgets._input.arguments import expect, in_python_terms, python_errors
from gadgets._input.errors import unknown

_ARGUMENTS = {name: name for name in vars(ReadOptions())}
_KINDS = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    Path: (str | os.PathLike, "a path"),
    str: (str, "text"),
}


def open_study(path: str | os.PathLike[str], **options: Any) -> Study:
    """Open the raw data in a file or folder, in any format that `reconclient replay` reads.

    `options` tell what the file does not, and are the command's: `--dwell-us 4` is `dwell_us=4` here, and
    `--fov-mm 240,240` is `fov_mm=(240, 240)`. Raises `InputError` if the data cannot be read.
    """
    expect("path", path, str | os.PathLike, "the path of a file or folder")
    for name in options.keys() - vars(ReadOptions()).keys():
        raise unknown("option", name, vars(ReadOptions()))
    texts = ("te_ms", "fov_mm", "matrix", "axes", "trajectory_axes", "trajectory", "weights", "field_map")
    for name in ("trajectory", "weights", "field_map"):
        wanted = "a file's path or a variable's name (gadgets.reconstruct takes arrays)"
        expect(name, options.get(name), str | os.PathLike | None, wanted)
    for name in texts:
        if options.get(name) is not None:
            options[name] = ",".join(map(str, np.atleast_1d(options[name])))
    for name, hint in get_type_hints(ReadOptions).items():
        if options.get(name) is None:
            continue
        if (kind := next(iter(get_args(hint)), None)) in _KINDS:
            expect(name, options[name], *_KINDS[kind])
        elif get_origin(kind) is Literal and options[name] not in get_args(kind):
            raise unknown(name, str(options[name]), get_args(kind))
    with python_errors(_ARGUMENTS):
        study = _readers.open_study(path, ReadOptions(**options))
    notices = (replace(notice, text=in_python_terms(notice.text, _ARGUMENTS)) for notice in study.notices)
    return replace(study, notices=tuple(notices))
