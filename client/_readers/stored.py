"""Named arrays in MATLAB, NumPy, BART, NIfTI and text files. Nothing is unpickled."""

import gzip
import math
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from gadgets import InputError
from gadgets._input.table import numeric_columns
from gadgets._input.text import decode_text

Index = tuple[int | slice, ...]
_MAT5_MATRIX, _MAT5_COMPRESSED = 14, 15
_MAX_DEPTH = 4
_MAX_CELLS = 64
_MAX_TEXT_BYTES = 256 << 20
_MAX_NEIGHBOUR_BYTES = 256 << 20


@dataclass(frozen=True)
class Stored:
    """An array in a file, with the axes that its own program shows. `read` takes an index for each."""

    path: Path
    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    bart: bool = False
    announced: int = 0  # In a short file, the full length of the slowest axis, which is `cut_axis`.
    cut_axis: int = 0

    def whole(self) -> np.ndarray:
        if self.announced:
            raise InputError(f"{self.path} is shorter than its header says; copy it again")
        return self.read((slice(None),) * len(self.shape))

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}" if self.name else self.path.name


def kind_of(path: Path) -> str | None:
    if path.suffix in (".cfl", ".hdr") and all(path.with_suffix(s).is_file() for s in (".cfl", ".hdr")):
        return "bart"
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(348)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"MATLAB"):
        return "mat73" if h5py.is_hdf5(path) else "mat5"
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with reading(path), zipfile.ZipFile(path) as archive:
            return "npz" if any(name.endswith(".npy") for name in archive.namelist()) else None
    if start.startswith(b"\x1f\x8b"):
        with reading(path), gzip.open(path) as packed:
            start = packed.read(348)
    return "nifti" if start[344:347] == b"n+1" or start[4:7] == b"n+2" else None


def arrays_in(path: Path) -> list[Stored]:
    """The numeric arrays of a file. Those in structs and cells have names such as `scan.k.1`."""
    if (kind := kind_of(path)) is None:
        problem = "is no .mat, .npy, .npz, .cfl (with its .hdr) or NIfTI file"
        raise InputError(f"{path} {problem if path.exists() else 'does not exist'}")
    with reading(path):
        arrays = [array for array in _READERS[kind](path) if math.prod(array.shape) or array.announced]
    return [*arrays, *_joined(arrays)]


def _joined(arrays: list[Stored]) -> Iterator[Stored]:
    """Variables kx, ky and perhaps kz, as the columns of one array `kx,ky[,kz]`."""

    def read(parts: list[Stored], index: Index) -> np.ndarray:
        return np.stack([part.whole() for part in parts], -1)[index]

    real = {array.name.lower(): array for array in arrays if not array.is_complex}
    for name, first in real.items():
        if name.endswith("kx"):
            found = (real.get(name[:-1] + axis) for axis in "xyz")
            parts = [part for part in found if part and part.shape == first.shape]
            if len(parts) > 1:
                joint = ",".join(part.name for part in parts)
                yield Stored(first.path, joint, (*first.shape, len(parts)), False, partial(read, parts))


def arrays_beside(path: Path) -> Iterator[Stored]:
    """The arrays in the other files of a folder, as far as they can be read."""
    own = (path, path.with_suffix(".cfl")) if path.suffix == ".hdr" else (path,)
    for other in sorted(path.parent.iterdir()):
        if other.suffix.lower() in (".mat", ".npy", ".npz", ".cfl") and other not in own:
            try:
                if other.stat().st_size <= _MAX_NEIGHBOUR_BYTES:
                    yield from (array for array in arrays_in(other) if not array.announced)
            except (InputError, OSError):
                continue


def named(text: str, study: Path) -> list[Stored]:
    """The arrays that `FILE`, `FILE:NAME` or a variable of the study's own file stands for."""
    file, _, name = text.rpartition(":")
    for path, variable in ((text, ""), (f"{text}.cfl", ""), (file, name)):
        if path and Path(path).expanduser().is_file():
            found = Path(path).expanduser()
            return select([_text(found)] if _is_text(found) else arrays_in(found), variable)
    if not file and kind_of(study) and (own := [a for a in arrays_in(study) if a.name == name]):
        return own
    raise InputError(f"{text} is neither a file nor a variable of {study.name}")


def _is_text(path: Path) -> bool:
    if kind_of(path) or path.stat().st_size > _MAX_TEXT_BYTES:
        return False
    with reading(path), path.open("rb") as file:
        return not re.search("[\x00-\x08\x0e-\x19]", decode_text(file.read(256)))


def _text(path: Path) -> Stored:
    """Columns of numbers. Where some are called kx and ky, those are taken, with kz and a weight."""
    with reading(path):
        values, names = numeric_columns(path.read_bytes(), str(path))
    names = [name.replace("_", "") for name in names]
    if {"kx", "ky"} <= set(names):
        wanted = ("kx", "ky", "kz", "w", "weight", "weights", "dcf", "density")
        values = values[:, [names.index(name) for name in wanted if name in names]]
    return Stored(path, "", values.shape, values.dtype.kind == "c", values.__getitem__)


def select(arrays: list[Stored], name: str) -> list[Stored]:
    chosen = [a for a in arrays if not name or a.name == name or a.name.startswith(f"{name}.")]
    if not chosen:
        raise InputError(f"the file has no numeric array {name!r}; it holds: {listed(arrays) or 'none'}")
    return chosen


def only(arrays: list[Stored], option: str) -> Stored:
    large = [array for array in arrays if math.prod(array.shape) > 3] or arrays
    if len(large) > 1:
        raise InputError(f"{option} needs one array, as FILE:NAME. There are: {listed(large)}")
    return large[0]


def stacked(arrays: list[Stored]) -> Stored:
    """Arrays of one shape, as one with a further last axis. A single one stays as it is."""
    if len(arrays) == 1:
        return arrays[0]
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"--variable needs arrays of one shape, and these are {listed(arrays)}")

    def read(index: Index) -> np.ndarray:
        if isinstance(last := index[-1], slice):
            return np.stack([array.read(index[:-1]) for array in arrays[last]], -1)
        return arrays[last].read(index[:-1])

    name = ",".join(array.name for array in arrays)
    return replace(arrays[0], name=name, shape=(*arrays[0].shape, len(arrays)), read=read)


def listed(arrays: list[Stored]) -> str:
    return ", ".join(f"{array} {array.shape}" for array in arrays[:12])


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Around calls to a format's library."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # These libraries raise many kinds for a damaged file.
        raise InputError(f"{path} is damaged or cannot be read: {error}") from None


def check_layout(dtype: np.dtype) -> None:
    """A damaged HDF5 type can give fields that overlap, and reading those corrupts the heap."""
    end = 0
    for kind, offset, *_ in sorted((dtype.fields or {}).values(), key=lambda entry: entry[1]):
        if offset < end or (end := offset + kind.itemsize) > dtype.itemsize:
            raise ValueError("the fields of a record overlap")
        check_layout(kind.base)


def _in_memory(path: Path, name: str, value: Any, depth: int = 0) -> Iterator[Stored]:
    if not isinstance(value, np.ndarray) or depth > _MAX_DEPTH:
        return
    if value.dtype.kind in "iufc":
        yield Stored(path, name, value.shape, value.dtype.kind == "c", value.__getitem__)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _in_memory(path, f"{name}.{field}", value[field].flat[0], depth + 1)
    elif value.dtype.kind == "O":
        for number, cell in enumerate(value.ravel("F")[:_MAX_CELLS], 1):
            yield from _in_memory(path, f"{name}.{number}", cell, depth + 1)


def _mat5(path: Path) -> Iterator[Stored]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        if order := {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:]):
            _check_mat5_sizes(file, path.stat().st_size, order)
    for name, value in loadmat(path, appendmat=False).items():
        if not name.startswith("__"):
            yield from _in_memory(path, name, value)


def _check_mat5_sizes(file: BinaryIO, end: int, order: str) -> None:
    """SciPy allocates whatever an element announces, so each must fit into the one that holds it."""
    while file.tell() + 8 <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # A small element, whose data lie in its tag.
            continue
        if (last := file.tell() + size) > end:
            raise ValueError(
                f"an element announces {size} bytes, which it does not have; copy the file again"
            )
        if kind == _MAT5_MATRIX:
            _check_mat5_sizes(file, last, order)
        file.seek(last + (0 if kind == _MAT5_COMPRESSED else -size % 8))


def _mat73(path: Path) -> Iterator[Stored]:
    def read(where: str, index: Index) -> np.ndarray:
        with reading(path), h5py.File(path, "r") as file:
            block = np.asarray(file[where][index[::-1]]).T
        return block["real"] + 1j * block["imag"] if block.dtype.names else block

    def walk(name: str, item: Any, depth: int) -> Iterator[Stored]:
        if depth > _MAX_DEPTH or item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs:
            return
        if isinstance(item, h5py.Dataset):
            check_layout(item.dtype)
        if isinstance(item, h5py.Group):
            for key in item:
                if not key.startswith("#"):
                    yield from walk(f"{name}.{key}".lstrip("."), item[key], depth + 1)
        elif h5py.check_ref_dtype(item.dtype):
            for number, reference in enumerate(item[()].ravel()[:_MAX_CELLS], 1):
                yield from walk(f"{name}.{number}", item.file[reference], depth + 1)
        elif item.dtype.kind in "iuf" or item.dtype.names == ("real", "imag"):
            yield Stored(path, name, item.shape[::-1], bool(item.dtype.names), partial(read, item.name))

    with h5py.File(path, "r") as file:
        yield from walk("", file, 0)


def _npz(path: Path) -> Iterator[Stored]:
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                yield from _in_memory(path, name, archive[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise


def _mapped(
    path: Path, offset: int, dtype: np.dtype, shape: tuple[int, ...], fortran: bool, bart: bool = False
) -> Stored:
    held, wanted = (path.stat().st_size - offset) // dtype.itemsize, math.prod(shape)
    announced = axis = 0
    if held < wanted:
        axis = ([n for n, size in enumerate(shape) if size > 1] or [0])[-1 if fortran else 0]
        announced = shape[axis]
        shape = (*shape[:axis], held // (wanted // announced), *shape[axis + 1 :])
    elif bart and held > wanted:
        raise InputError(f"{path} holds {held} values, but its .hdr announces {wanted}; correct the .hdr")

    def read(index: Index) -> np.ndarray:
        with reading(path):  # A map for each block, so that the pages read are given back.
            return np.array(np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")[index])

    return Stored(path, "", shape, dtype.kind == "c", read, bart, announced, axis)


def _npy(path: Path) -> Iterator[Stored]:
    npy = np.lib.format
    with path.open("rb") as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        if dtype.kind not in "iufc":
            raise InputError(f"{path} holds no plain numbers, and pickles are not read; save a numeric array")
        yield _mapped(path, file.tell(), dtype, shape, fortran)


def _bart(path: Path) -> Iterator[Stored]:
    lines = [line.strip() for line in decode_text(path.with_suffix(".hdr").read_bytes()).splitlines()]
    start = lines.index("# Dimensions") if "# Dimensions" in lines else 0
    sizes = next((line for line in lines[start:] if line and not line.startswith("#")), "").split()
    if not sizes or not all(size.isdigit() and int(size) for size in sizes):
        raise InputError(f"{path.with_suffix('.hdr')} lists no positive sizes under '# Dimensions'")
    shape = (*map(int, sizes), *[1] * (16 - len(sizes)))
    yield _mapped(path.with_suffix(".cfl"), 0, np.dtype("<c8"), shape, fortran=True, bart=True)


def _nifti(path: Path) -> Iterator[Stored]:
    import nibabel

    image: Any = nibabel.load(path)
    yield from _in_memory(path, "", np.asarray(image.dataobj))


_READERS = {"mat5": _mat5, "mat73": _mat73, "npz": _npz, "npy": _npy, "bart": _bart, "nifti": _nifti}
