"""A folder of classic MR DICOM files: a series for each stack, and a file for each slice and time."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from client._writers.paths import whole_file
from client._writers.sidecar import phase_axis
from client._writers.spool import Results
from client._writers.stacks import SUFFIX_PATTERN, Stack
from client._writers.timing import elapsed_s
from gadgets import Notice

_MAX_PIXEL = 32767
_NAMES = rf"\d{{3,}}{SUFFIX_PATTERN}_\d{{6,}}\.dcm"
_CARDIAC = re.compile(r"[_ ]cardiac-\d+")  # A cine's phases share a series, so that viewers play them.
_IMAGE_TYPES = {"magnitude": "M", "realigned": "M", "phase": "P", "real": "R", "imaginary": "I"}
# The standard demands these elements, and lets them be empty.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "Laterality"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("PositionReferenceIndicator", "ScanOptions", "EchoTrainLength", "EchoTime", "RepetitionTime"),
)


def claims(path: Path) -> tuple[Path, str]:
    return path, _NAMES


def write(path: Path, results: Results) -> None:
    folder, peaks = Folder(path, results), dict[str, float]()
    for stack in results.stacks:
        peaks[_series_name(stack)] = max(stack.peak, peaks.get(_series_name(stack), 0.0))
    for stack in results.stacks:
        folder.add(stack, results, peaks[_series_name(stack)])


@dataclass
class _Series:
    number: int
    reach: float  # The value of the largest pixel.
    uid: str = field(default_factory=lambda: generate_uid(None))
    instances: int = 0
    volumes: dict[tuple[str, int], list[int]] = field(default_factory=dict)

    def numbers(self, suffix: str, volume: int, count: int) -> list[int]:
        """A volume's instance numbers. One that is written again, with more slices, reuses its own."""
        own = self.volumes.setdefault((suffix, volume), [])
        while len(own) < count:
            self.instances += 1
            own.append(self.instances)
        return own


class Folder:
    """One study, to which stacks or single volumes are added."""

    def __init__(self, path: Path, results: Results) -> None:
        path.mkdir(exist_ok=True)
        for older in path.iterdir():  # Only after --overwrite. Left there, they would mix two scans.
            if re.fullmatch(_NAMES, older.name):
                older.unlink()
        self._path, self._series = path, dict[str, _Series]()
        about = results.description
        given = (about.study_uid, about.frame_of_reference_uid) if results.keep_uids else (None, None)
        self._study_uid, self._frame_uid = (uid or generate_uid(None) for uid in given)
        for uid, name in zip(given, ("studyInstanceUID", "frameOfReferenceUID"), strict=True):
            if results.keep_uids and not uid:
                results.notices.append(
                    Notice(f"the header has no valid {name}, so a new one is made", "warning")
                )

    def add(self, stack: Stack, results: Results, reach: float, volume: int | None = None) -> None:
        """`reach` sets a series' scale, until a stack exceeds it. `volume` numbers one that comes alone."""
        name = _series_name(stack)
        series = self._series.setdefault(name, _Series(len(self._series) + 1, reach))
        if stack.peak > series.reach:
            series.reach = reach
        results.note_doubts(stack)
        file = _file(stack, results)
        file.StudyInstanceUID, file.FrameOfReferenceUID = self._study_uid, self._frame_uid
        file.SeriesInstanceUID, file.SeriesNumber = series.uid, series.number
        file.RescaleSlope, file.RescaleIntercept = _decimals([series.reach / _MAX_PIXEL or 1.0, 0])
        if volume is None:
            file.NumberOfTemporalPositions = len(stack.repetitions)
        depth, since_s = stack.kind.shape[0], elapsed_s(stack.stamps - results.first_stamp, results.header)
        for time in range(len(stack.repetitions)):
            file.AcquisitionNumber = file.TemporalPositionIdentifier = number = volume or time + 1
            if stack.late_te_ms and (te_ms := results.echo_time_ms(stack) if time else stack.late_te_ms):
                file.EchoTime = _decimals([te_ms])
            instances = iter(series.numbers(stack.suffix, number, depth * (stack.offsets[time] >= 0).sum()))
            for z, pixels in enumerate(results.volume(stack, time)):
                if stack.offsets[time, z // depth] < 0:
                    continue
                file.InstanceNumber = instance = next(instances)
                file.AcquisitionTime = _clock(since_s[time, z // depth])
                if file.ScanOptions:
                    ticks = stack.slabs[z // depth].first.physiology_stamps[0]
                    file.TriggerTime = _decimals([ticks * results.header.tick_s * 1e3])
                _place(file, (stack.affine @ [0, 0, z, 1])[:3], pixels)
                path = self._path / f"{series.number:03}{name}_{instance:06}.dcm"
                with whole_file(path, keep_suffix=False) as draft:
                    file.save_as(draft, enforce_file_format=True)


def _series_name(stack: Stack) -> str:
    return _CARDIAC.sub("", stack.suffix)


def _file(stack: Stack, results: Results) -> Dataset:
    """What the files of a stack share."""
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    for keyword in _UNKNOWN:
        setattr(file, keyword, None)
    file.SpecificCharacterSet, file.SOPClassUID, file.Modality = "ISO_IR 192", MRImageStorage, "MR"
    file.SeriesDescription = file.ProtocolName = _text(_CARDIAC.sub("", stack.label))
    file.StudyDescription = file.ImageComments = "For research only. Not for diagnosis."
    file.Manufacturer, file.ManufacturerModelName = _text(results.header.vendor), "reconclient"
    file.PatientPosition = results.description.patient_position
    quantity = "phase" if stack.kind.angle else stack.kind.quantity
    origin = "ORIGINAL" if quantity == "magnitude" else "DERIVED"
    file.ImageType = [origin, "PRIMARY", _IMAGE_TYPES.get(quantity, "OTHER")]
    _describe_sequence(file, stack, results)
    voxel_mm = np.linalg.norm(stack.affine[:3, :3], axis=0)
    file.SliceThickness, file.SpacingBetweenSlices = _decimals([stack.thickness_mm, voxel_mm[2]])
    file.PixelSpacing = _decimals(voxel_mm[1::-1])
    file.ImageOrientationPatient = _decimals((stack.affine[:3, :2] / voxel_mm[:2]).T.ravel())
    file.RescaleType = _text(stack.units) or "US"
    file.SamplesPerPixel, file.PhotometricInterpretation = 1, "MONOCHROME2"
    file.BitsAllocated, file.BitsStored, file.HighBit, file.PixelRepresentation = 16, 16, 15, 1
    file.Rows, file.Columns = stack.kind.shape[1:]
    return file


def _describe_sequence(file: Dataset, stack: Stack, results: Results) -> None:
    header, inversion_ms = results.header, results.inversion_time_ms(stack)
    file.ScanningSequence = ["RM", "IR"] if inversion_ms else "RM"  # RM is research mode.
    file.SequenceVariant, file.EchoNumbers = "NONE", stack.kind.counters[0] + 1
    file.MRAcquisitionType = "3D" if stack.kind.shape[0] > 1 else "2D"
    if (axis := phase_axis(stack, results)) is not None:
        file.InPlanePhaseEncodingDirection = ("ROW", "COL")[axis]
    phases = {other.slabs[0].first.phase for other in results.stacks}
    if (count := max(len(phases), header.spaces[0].count("phase"))) > 1 or any(phases):
        file.ScanOptions, file.CardiacNumberOfImages = "CG", count
    # Converters take a time series' step from RepetitionTime.
    repetition_s = stack.step_s if stack.timed else header.tr_s
    figures = {
        "RepetitionTime": repetition_s and repetition_s * 1e3,
        "EchoTime": results.echo_time_ms(stack),
        "InversionTime": inversion_ms,
        "FlipAngle": results.description.flip_angle_deg,
        "MagneticFieldStrength": header.field_strength_t,
        "ImagingFrequency": header.larmor_hz and header.larmor_hz / 1e6,
    }
    for keyword, value in figures.items():
        if value is not None and np.isfinite(value):
            setattr(file, keyword, _decimals([value]))


def _place(file: Dataset, corner_mm: np.ndarray, pixels: np.ndarray) -> None:
    file.SOPInstanceUID = generate_uid(None)
    file.ImagePositionPatient = _decimals(corner_mm)
    steps = np.nan_to_num(pixels.astype(float) / float(file.RescaleSlope))
    file.PixelData = np.rint(steps.clip(-_MAX_PIXEL, _MAX_PIXEL)).astype("<i2").tobytes()


def _clock(since_s: float) -> str:
    """A time of day, with the first image at noon: the true one would help to identify the subject."""
    minutes, microseconds = divmod(round((43_200 + since_s) * 1e6), 60_000_000)
    return f"{minutes // 60 % 24:02}{minutes % 60:02}{microseconds / 1e6:09.6f}"


def _decimals(values: Iterable[float]) -> list[str]:
    return [f"{value:.9g}" for value in values]  # At most 16 characters each.


def _text(text: str) -> str:
    """A long string: at most 64 bytes, and neither control codes nor the separator of values."""
    clean = "".join(char if char.isprintable() and char != "\\" else " " for char in text)
    return clean.encode()[:64].decode(errors="ignore")
