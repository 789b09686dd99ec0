"""k-space saved as an array from MATLAB, NumPy or BART."""

import math
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from client._read_options import ReadOptions
from client._readers import checks, positions, pulseq, pulseq_samples, stored
from client._readers.kspace import Counts, Raw, aborted, to_study
from client._readers.positions import BART_AXES, Positions
from client._readers.sampling import from_positions, spokes
from client._readers.stored import Stored
from client._study import Study
from gadgets import InputError, Notice

OPTIONS = (
    *checks.SCAN,
    *checks.TRAJECTORY,
    *checks.SPOKES,
    *pulseq.OPTIONS,
    "variable",
    "axes",
    "shot_samples",
)
_CARTESIAN = {"kx": "sample", "ky": "shot"}
_BART_CARTESIAN = {**BART_AXES, 0: "kx", 1: "ky", 2: "partition"}
_MAX_COILS = 128
_MAX_HOLES = 0.25


def recognises(path: Path) -> bool:
    return stored.kind_of(path) is not None


def read(path: Path, options: ReadOptions) -> Study:
    if stored.kind_of(path) == "nifti":
        raise InputError(f"{path} is a NIfTI image, not raw data; a field map goes with --field-map")
    notices: list[Notice] = []
    arrays = stored.arrays_in(path)
    data = _data(arrays, path, options, notices)
    if sequence := options.sequence or pulseq_samples.sequence_beside(data, path, options):
        return pulseq_samples.read(data, path, replace(options, sequence=sequence), notices)
    checks.refuse(options, pulseq.COUNTS, "without --sequence")
    long = [n for n, size in enumerate(data.shape) if size != 1 or (data.announced and n == data.cut_axis)]
    shape = tuple(data.shape[n] for n in long)
    if data.announced and not math.prod(shape):
        aborted(path, 0, data.announced)
    others = [array for array in arrays if array.name not in data.name.split(",")]
    names, found = _axes_of_variables(path, data, shape, others, options, notices)
    axes = dict(zip((_CARTESIAN.get(name, name) for name in names), long, strict=True))
    if "sample" not in axes or len(axes) != len(long):
        raise InputError("--axes needs 'sample' (with 'shot'), or for Cartesian data 'kx' and 'ky'")
    if data.announced:
        whole = data.shape[data.cut_axis] if axes.get("repetition") == data.cut_axis else 0
        notices.append(aborted(path, whole, data.announced))
    counts = Counts(*(data.shape[axes[name]] if name in axes else 1 for name in Counts._fields))
    counts = _split_shots(counts, found, options, notices)

    def block(*place: int) -> np.ndarray:
        fixed = {axes[name]: n for name, n in zip(Counts._fields, place, strict=False) if name in axes}
        free = sorted((name for name in ("shot", "coil", "sample") if name in axes), key=axes.__getitem__)
        values = data.read(
            tuple(fixed.get(n, slice(None) if n in long else 0) for n in range(len(data.shape)))
        )
        values = positions.arranged(values, free, ("coil", "shot", "sample"))
        return values.reshape(counts.coil, counts.shot, counts.sample).swapaxes(0, 1)

    raw = Raw(counts=counts, block=block, notices=notices)
    if found:
        k, weights = positions.laid_out(found, counts, path, options)
        units = "cycles/fov" if found.source.bart and np.abs(k).max() > np.pi * 1.05 else None
        raw.sampling = from_positions(k, weights, options, notices, fov_mm=[], units=units)
    elif options.radial:
        raw.sampling = spokes(counts, options.dwell_us or 0, options, notices)
    else:
        raw.acquired = _acquired(raw)
        notices.extend(_holes(raw))
    return to_study(raw, options)


def _axes_of_variables(
    path: Path,
    data: Stored,
    shape: tuple[int, ...],
    others: list[Stored],
    options: ReadOptions,
    notices: list[Notice],
) -> tuple[list[str], Positions | None]:
    """Several variables make one more axis, which counts the echoes unless --axes names it too."""
    if len(_listed(options.variable)) < 2 or len(_listed(options.axes)) in (len(shape), len(data.shape)):
        return _axes_and_trajectory(path, data, shape, others, options, notices)
    first = replace(data, shape=data.shape[:-1], read=lambda index: data.read((*index, 0)))
    names, found = _axes_and_trajectory(path, first, shape[:-1], others, options, notices)
    notices.append(Notice(f"{data.name} are read as echoes; if they are coils, say, end --axes with 'coil'"))
    return [*names, "echo"], found


def _axes_and_trajectory(
    path: Path,
    data: Stored,
    shape: tuple[int, ...],
    others: list[Stored],
    options: ReadOptions,
    notices: list[Notice],
) -> tuple[list[str], Positions | None]:
    """The names of the axes in `shape`, and the stored trajectory that fits them, if there is one."""
    names = _stated_axes(data, options)
    found = None
    if not options.radial and "kx" not in names:
        found = positions.find(path, others, lambda p: _fits(p, shape), options, notices)
    if found:
        names, found = _match(found, names, shape)
    elif not options.radial and "sample" in names:
        raise InputError(
            f"no trajectory for {data} {shape} was found; give --trajectory or --radial, "
            "or name Cartesian axes, as in --axes kx,ky,coil"
        )
    elif not names:
        names = _plain_axes(data, shape, options, notices)
    if not options.axes:
        notices.append(Notice(f"{data} {shape} is read as --axes {','.join(names)}"))
    return names, found


def _acquired(raw: Raw) -> np.ndarray | None:
    """An array marks skipped lines with zeros. Sent as samples, they would give a folded image."""
    counts = raw.counts
    middle = raw.block(0, 0, 0, counts.partition // 2).any((1, 2))
    if middle.all() and all(raw.block(0, 0, 0, n).any() for n in range(counts.partition)):
        return None
    lines = [raw.block(*place).any((1, 2)) for place in np.ndindex(counts[:4])]
    acquired = np.reshape(lines, counts[:5])
    acquired[~acquired.any((3, 4))] = True  # An empty image keeps its place in the series.
    if skipped := int((~acquired).sum()):
        raw.notices.append(Notice(f"{skipped} of {acquired.size} lines are zero, and are taken as skipped"))
    return acquired


def _holes(raw: Raw) -> list[Notice]:
    """A mask over both axes, as of a slice from a 3D scan, skips no whole lines that SENSE could fill."""
    sampled = np.asarray(raw.block(0, 0, 0, raw.counts.partition // 2).any(1))
    inside = np.logical_or.accumulate(sampled, 1) & np.logical_or.accumulate(sampled[:, ::-1], 1)[:, ::-1]
    if (share := (inside & ~sampled).sum() / max(inside.sum(), 1)) < _MAX_HOLES:
        return []
    text = f"{share:.0%} of the samples within the lines are zero, and are not filled in, so the image is "
    return [Notice(text + "blurred or aliased; only whole skipped lines can be unfolded", "warning")]


def _data(arrays: list[Stored], path: Path, options: ReadOptions, notices: list[Notice]) -> Stored:
    if names := _listed(options.variable):
        return stored.stacked([_named(arrays, name, notices) for name in names])
    signals = [
        array for array in arrays if array.is_complex and (math.prod(array.shape) > 3 or array.announced)
    ]
    if len(signals) > 1:  # A complex trajectory may lie beside the data.
        signals = [array for array in signals if not _is_trajectory(array)]
    if not signals:
        signals = [a for a in arrays if _has_parts(a) and not _is_trajectory(a)]
    if len(signals) != 1:
        cure = (
            "choose one with --variable, or list its echoes with commas"
            if signals
            else "give the file with the raw data"
        )
        raise InputError(
            f"{path} holds {len(signals) or 'no'} complex arrays of samples; {cure}. "
            f"It has: {stored.listed(arrays)}"
        )
    return signals[0] if signals[0].is_complex else _from_parts(signals[0], notices)


def _listed(text: str | None) -> list[str]:
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def _named(arrays: list[Stored], name: str, notices: list[Notice]) -> Stored:
    chosen = stored.only(stored.select(arrays, name), "--variable")
    if _has_parts(chosen):
        return _from_parts(chosen, notices)
    if not chosen.is_complex:
        notices.append(Notice(f"{chosen} is not complex, so its image will be mirrored", "warning"))
    return chosen


def _is_trajectory(array: Stored) -> bool:
    values = np.squeeze(array.whole())
    return positions.is_path(np.stack([values.real, values.imag], -1) if array.is_complex else values)


def _has_parts(array: Stored) -> bool:
    planes = sum(size > 1 for size in array.shape) > 2
    return planes and array.shape[-1] == 2 and not (array.is_complex or array.announced)


def _from_parts(array: Stored, notices: list[Notice]) -> Stored:
    def read(index: stored.Index) -> np.ndarray:
        parts = array.read((*index, slice(None)))
        return parts[..., 0] + 1j * parts[..., 1]

    notices.append(Notice(f"the last axis of {array} is taken as the real and imaginary parts"))
    return replace(array, shape=array.shape[:-1], is_complex=True, read=read)


def _stated_axes(data: Stored, options: ReadOptions) -> list[str]:
    if options.axes:
        shape = list(data.shape)
        if data.announced:
            shape[data.cut_axis] = data.announced
        return positions.axis_names(options.axes, tuple(shape), (*Counts._fields, "kx", "ky"), "--axes")
    if data.bart and data.shape[0] == 1:
        return positions.bart_names(data, BART_AXES)
    if data.bart and not (options.trajectory or options.radial):
        return positions.bart_names(data, _BART_CARTESIAN)
    return []


def _fits(found: Positions, shape: tuple[int, ...]) -> bool:
    sizes = found.k.shape[:-1]
    end_to_end = any(sizes == (a * b,) for a, b in combinations(shape, 2)) or (
        len(sizes) == 2 and math.prod(sizes) in shape
    )
    return end_to_end or bool(len(shape) <= 7 and positions.matches(sizes, shape))


def _match(found: Positions, names: list[str], shape: tuple[int, ...]) -> tuple[list[str], Positions]:
    """Names for the axes of both the data and the trajectory, from those of either, or from their sizes."""
    sizes, own = found.k.shape[:-1], found.axes
    if not own and len(sizes) <= 2:
        own = ["shot"] * len(sizes)
        own[positions.sample_axis(found.k)] = "sample"
    ways = positions.matches(sizes, shape)
    if not ways and sorted(own) == ["sample", "shot"] and math.prod(sizes) in shape:
        k = positions.arranged(found.k, own, ("shot", "sample"))  # The data's shots lie end to end.
        return _match(Positions(found.source, k.reshape(math.prod(sizes), -1), ["sample"]), names, shape)
    if not ways and not names and len(sizes) == 1 and len(shape) == 3 and sizes[0] == shape[0] * shape[2]:
        return ["shot", "coil", "sample"], found._replace(axes=own)  # As Pulseq's samples and k_traj_adc are.
    if names and not own:
        ways = [way for way in ways if "coil" not in [names[n] for n in way]]
        if len(ways) != 1:
            raise InputError(f"the axes of the trajectory {sizes} are unclear; give --trajectory-axes")
        own = [names[n] for n in ways[0]]
    if not names:
        rest = [size for n, size in enumerate(shape) if ways and n not in ways[0]]
        if not own or len(ways) != 1 or len(rest) > 1 or max(rest, default=1) > _MAX_COILS:
            raise InputError(
                f"the axes of the data {shape} are unclear; name them, as in --axes sample,shot,coil"
            )
        names = [own[ways[0].index(n)] if n in ways[0] else "coil" for n in range(len(shape))]
    return names, found._replace(axes=own)


def _plain_axes(
    data: Stored, shape: tuple[int, ...], options: ReadOptions, notices: list[Notice]
) -> list[str]:
    names = ["kx", "ky"]
    if len(shape) == 3 and 2 * min(shape) <= min(sorted(shape)[1], _MAX_COILS):
        names.insert(shape.index(min(shape)), "coil")
    if len(names) != len(shape) or options.radial:
        raise InputError(
            f"name the axes of {data} {shape}: as in --axes kx,ky,coil for Cartesian data, or "
            "--axes sample,shot,coil with --trajectory or --radial; for a Pulseq scan, give --sequence"
        )
    if len(shape) == 2 and not data.announced and _is_trajectory(data):
        raise InputError(
            f"{data} looks like a trajectory; give the file with the raw data, "
            "or --axes kx,ky if these are Cartesian samples"
        )
    notices.append(
        Notice("no trajectory was found, so the data are taken as Cartesian; see --trajectory", "warning")
    )
    return names


def _split_shots(
    counts: Counts, found: Positions | None, options: ReadOptions, notices: list[Notice]
) -> Counts:
    """Cut shots that lie end to end, where the user says, or where the trajectory jumps back."""
    if counts.shot > 1:
        checks.refuse(options, ["shot_samples"], "where the shots have their own axis")
        return counts
    length = options.shot_samples or counts.sample
    if found and found.k.shape[:-1] == (counts.sample,) and not options.shot_samples:
        steps = np.linalg.norm(np.diff(found.k, axis=0), axis=1)
        jumps = np.flatnonzero(steps > 0.4 * np.abs(found.k).max()) + 1
        period = math.gcd(counts.sample, *jumps.tolist())
        if len(jumps) and period > 3:
            length = period
            notices.append(Notice(f"the trajectory's jumps suggest --shot-samples {length}"))
    if counts.sample % length:
        raise InputError(f"--shot-samples {length} does not divide the {counts.sample} samples")
    return counts._replace(shot=counts.sample // length, sample=length)
