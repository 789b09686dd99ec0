"""What an MRD header says that result files pass on, beyond what reconstruction uses."""

import math
import re
from dataclasses import dataclass
from typing import Self

from gadgets._mrd.epi import trapezoid_length
from gadgets._mrd.header_xml import parse_xml

_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")
_UID = re.compile(r"(?=.{3,64}\Z)[0-2](\.(0|[1-9][0-9]*))+")


@dataclass(frozen=True, kw_only=True)
class Description:
    """A value that the header lacks, or that cannot be right, is None."""

    model: str | None
    patient_position: str | None
    flip_angle_deg: float | None
    inversion_time_ms: float | None
    echo_spacing_ms: float | None
    multiband: int
    study_uid: str | None
    frame_of_reference_uid: str | None

    @classmethod
    def of(cls, header_xml: str) -> Self:
        root = parse_xml(header_xml, "the MRD header")

        def text(path: str) -> str:
            return root.findtext(path, "").strip()

        def only(path: str) -> float | None:
            """Of several values, nothing tells which is an image's."""
            values = {_positive(element.text) for element in root.findall(path)} - {None}
            return values.pop() if len(values) == 1 else None

        def uid(path: str) -> str | None:
            return text(path) if _UID.fullmatch(text(path)) else None

        described = root.findall("encoding[1]/trajectoryDescription/*")
        lobe_us = trapezoid_length(
            {one.findtext("name", "").strip(): _positive(one.findtext("value")) or 0 for one in described}
        )
        position = text("measurementInformation/patientPosition").upper()
        return cls(
            model=text("acquisitionSystemInformation/systemModel") or None,
            patient_position=position if position in _POSITIONS else None,
            flip_angle_deg=only("sequenceParameters/flipAngle_deg"),
            inversion_time_ms=only("sequenceParameters/TI"),
            echo_spacing_ms=only("sequenceParameters/echo_spacing") or lobe_us / 1e3 or None,
            multiband=int(only("encoding[1]/parallelImaging/multiband/multiband_factor") or 1),
            study_uid=uid("studyInformation/studyInstanceUID"),
            frame_of_reference_uid=uid("measurementInformation/frameOfReferenceUID"),
        )


def _positive(text: str | None) -> float | None:
    try:
        return value if 0 < (value := float(text or "")) < math.inf else None
    except ValueError:
        return None
