"""What a scanner sends. Heads keep MRD's own layout and field names, so that nothing is lost."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gadgets._input.errors import InputError, unknown


def _fields(kind: str, names: str, *shape: int) -> list[tuple[str, str, tuple[int, ...]]]:
    return [(name, kind, shape) for name in names.split()]


# The same types as in `ismrmrd.hdf5`, which takes longer to import than NumPy.
_PLACE = _fields("<f4", "position read_dir phase_dir slice_dir patient_table_position", 3)
_USER = [*_fields("<i4", "user_int", 8), *_fields("<f4", "user_float", 8)]
_STAMPS = [*_fields("<u4", "acquisition_time_stamp"), *_fields("<u4", "physiology_time_stamp", 3)]
_IMAGE_COUNTERS = _fields("<u2", "average slice contrast phase repetition set")
_IDX = [
    *_fields("<u2", "kspace_encode_step_1 kspace_encode_step_2"), *_IMAGE_COUNTERS,
    *_fields("<u2", "segment"), *_fields("<u2", "user", 8),
]  # fmt: skip
READOUT_HEAD: np.dtype = np.dtype([
    ("version", "<u2"), ("flags", "<u8"), *_fields("<u4", "measurement_uid scan_counter"), *_STAMPS,
    *_fields("<u2", "number_of_samples available_channels active_channels"),
    *_fields("<u8", "channel_mask", 16),
    *_fields("<u2", "discard_pre discard_post center_sample encoding_space_ref trajectory_dimensions"),
    ("sample_time_us", "<f4"), *_PLACE, ("idx", _IDX), *_USER,
])  # fmt: skip
WAVEFORM_HEAD: np.dtype = np.dtype([
    ("version", "<u2"), ("flags", "<u8"), *_fields("<u4", "measurement_uid scan_counter time_stamp"),
    *_fields("<u2", "number_of_samples channels"), ("sample_time_us", "<f4"), ("waveform_id", "<u2"),
], align=True)  # fmt: skip
IMAGE_HEAD: np.dtype = np.dtype([
    *_fields("<u2", "version data_type"), ("flags", "<u8"), ("measurement_uid", "<u4"),
    *_fields("<u2", "matrix_size", 3), *_fields("<f4", "field_of_view", 3), ("channels", "<u2"),
    *_PLACE, *_IMAGE_COUNTERS, *_STAMPS, *_fields("<u2", "image_type image_index image_series_index"),
    *_USER, ("attribute_string_len", "<u4"),
])  # fmt: skip
_COUNTERS = set(READOUT_HEAD["idx"].names or ())
_FIELDS = {*_COUNTERS, *(READOUT_HEAD.names or ())}


class Flag(IntEnum):
    """MRD's acquisition flags, by their number: flag n is bit n - 1."""

    FIRST_IN_SLICE = 7
    LAST_IN_SLICE = 8
    LAST_IN_REPETITION = 14
    NOISE = 19
    CALIBRATION = 20
    CALIBRATION_AND_IMAGING = 21
    REVERSE = 22
    NAVIGATOR = 23
    PHASE_CORRECTION = 24
    LAST_IN_MEASUREMENT = 25
    HP_FEEDBACK = 26
    DUMMY = 27
    RT_FEEDBACK = 28
    SURFACE_COIL_SCAN = 29
    PHASE_STABILISATION_REFERENCE = 30
    PHASE_STABILISATION = 31

    @property
    def bit(self) -> int:
        return 1 << (self - 1)


@dataclass(frozen=True, slots=True, eq=False)
class Readout:
    """One MRD acquisition: `data` is complex64 (coils, samples), `traj` float32 (samples, dimensions).

    The arrays may be read-only views of the received bytes. Use `dataclasses.replace` to change one.
    """

    head: np.void
    data: np.ndarray
    traj: np.ndarray

    @classmethod
    def create(cls, data: ArrayLike, traj: ArrayLike | None = None, **fields: Any) -> Self:
        """A readout with a consistent head. `fields` are MRD's head fields and `idx` counters."""
        samples = np.ascontiguousarray(np.atleast_2d(data), np.complex64)
        coils, count = samples.shape
        path = np.ascontiguousarray(np.empty((count, 0)) if traj is None else traj, np.float32)
        if path.ndim != 2 or len(path) != count:
            raise InputError(f"a trajectory for {count} samples must be ({count}, 2 or 3), not {path.shape}")
        head = np.zeros(1, READOUT_HEAD)[0]
        sizes = {"number_of_samples": count, "active_channels": coils, "available_channels": coils}
        for name, value in {"version": 1, "trajectory_dimensions": path.shape[1], **sizes, **fields}.items():
            if name not in _FIELDS:
                raise unknown("field", name, _FIELDS)
            low, high = (np.min(value), np.max(value)) if name == "user" else (value, value)
            if (name in _COUNTERS or name in sizes) and (low < 0 or high > 0xFFFF):
                raise InputError(f"MRD holds {name} up to 65535, and this readout has {value}; split it")
            (head["idx"] if name in _COUNTERS else head)[name] = value
        return cls(head, samples, path)

    def __repr__(self) -> str:
        counters = "".join(
            f", {name} {self.head['idx'][name]}" for name in _COUNTERS if self.head["idx"][name].any()
        )
        flags = "".join(f", {flag.name}" for flag in Flag if self.has(flag))
        return f"<Readout: data {self.data.shape}, traj {self.traj.shape}{counters}{flags}>"

    def has(self, *flags: Flag) -> bool:
        """Whether any of `flags` is set."""
        return bool(int(self.head["flags"]) & sum(flag.bit for flag in flags))

    @property
    def repetition(self) -> int:
        return int(self.head["idx"]["repetition"])


@dataclass(frozen=True, slots=True, eq=False)
class Waveform:
    """One MRD waveform, such as respiration (`waveform_id` 2): `data` is uint32 (channels, samples)."""

    head: np.void
    data: np.ndarray

    def __repr__(self) -> str:
        return f"<Waveform {self.head['waveform_id']}: data {self.data.shape}>"

    @classmethod
    def create(cls, data: ArrayLike, **fields: Any) -> Self:
        samples = np.ascontiguousarray(np.atleast_2d(data), np.uint32)
        head = np.zeros(1, WAVEFORM_HEAD)[0]
        head["version"], (head["channels"], head["number_of_samples"]) = 1, samples.shape
        for name, value in fields.items():
            head[name] = value
        return cls(head, samples)
