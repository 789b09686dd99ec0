"""MRD header XML, read leniently and written to the schema."""

import math
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from gadgets._input.arguments import expect
from gadgets._input.errors import InputError
from gadgets._input.text import decode_text
from gadgets._mrd.header import Header, Limit, Multiband, Space, UserParameters

_COUNTERS = (
    *(f"kspace_encoding_step_{n}" for n in range(3)),
    *("average", "slice", "contrast", "phase", "repetition", "set", "segment"),
    *(f"user_{n}" for n in range(8)),
)
_TRAJECTORIES = ("cartesian", "epi", "radial", "goldenangle", "spiral", "other")
_USER_TAGS = {"userParameterLong": int, "userParameterDouble": float, "userParameterString": str}
_MAX_DEPTH = 64
_MAX_MARKS = 200_000  # Tags and attributes. A scanner's header has a few thousand.


def parse_xml(xml: str | bytes, what: str) -> Element:
    """An element tree without namespaces. Entities are refused."""
    text = decode_text(xml) if isinstance(xml, bytes) else xml
    # The declaration often names an encoding that the text does not have.
    text = re.sub(r"^<\?xml[^>]*\?>", "", text.strip("\0\ufeff \t\r\n"))
    if text.count("<") + text.count("=") > _MAX_MARKS:
        raise InputError(f"{what} is over the limit of {_MAX_MARKS} XML tags and attributes; shorten it")
    tree, depth = TreeBuilder(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _MAX_DEPTH:
            raise InputError(f"{what} is over the limit of {_MAX_DEPTH} levels of XML; flatten it")
        tree.start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        tree.end(tag.rpartition(":")[2])

    def doctype(_name: str, _system: str | None, _public: str | None, has_declarations: bool) -> None:
        if has_declarations:
            raise InputError(
                f"{what} declares XML entities or defaults, which are not accepted; write them out"
            )

    # ElementTree's parser would copy a namespace of any length into every tag.
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = tree.data, doctype
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"{what} is not well-formed XML ({error})") from None
    return tree.close()


def parse_header(xml: str | bytes) -> Header:
    """Read an MRD header. Only an encoding with a matrix size is demanded."""
    expect("xml", xml, str | bytes, "the header's XML text")
    root = parse_xml(xml, "the MRD header")
    spaces = tuple(_space(encoding) for encoding in root.findall("encoding"))
    if not spaces:
        raise InputError("the MRD header has no <encoding>; add one with encodedSpace/matrixSize")
    echoes_ms = (_number(te, ".") for te in root.findall("sequenceParameters/TE"))
    tr_ms = _number(root, "sequenceParameters/TR")
    spacing_ms = _number(root, "sequenceParameters/echo_spacing")
    return Header(
        spaces=spaces,
        te_s=tuple(te / 1e3 for te in echoes_ms if te is not None),
        tr_s=tr_ms / 1e3 if tr_ms else None,
        vendor=root.findtext("acquisitionSystemInformation/systemVendor", "").strip(),
        field_strength_t=_number(root, "acquisitionSystemInformation/systemFieldStrength_T"),
        larmor_hz=_number(root, "experimentalConditions/H1resonanceFrequency_Hz") or None,
        coils=_integer(root, "acquisitionSystemInformation/receiverChannels") or None,
        noise_bandwidth=_number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth"),
        parameters=_user_parameters(root.find("userParameters")),
        diffusion_counter=root.findtext("sequenceParameters/diffusionDimension", "").strip(),
        echo_spacing_s=spacing_ms / 1e3 if spacing_ms else None,
    )


def _number(parent: Element, path: str) -> float | None:
    text = (parent.findtext(path) or "").strip()
    if not text:
        return None
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    name = parent.tag if path == "." else path
    raise InputError(f"the MRD header's {name} is {text[:40]!r}; it must be a number")


def _integer(parent: Element, path: str, default: int = 0) -> int:
    if abs(value := _number(parent, path) or default) >= 2**32:
        raise InputError(f"the MRD header's {path} is {value:g}, but MRD counts to 65535; correct it")
    return int(value)


def _size(encoding: Element, name: str) -> tuple[tuple[int, int, int], tuple[float, float, float]]:
    x, y, z = (_integer(encoding, f"{name}/matrixSize/{axis}") for axis in "xyz")
    width, height, depth = (_number(encoding, f"{name}/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz")
    return (x, y, max(z, 1)), (width, height, depth)


def _space(encoding: Element) -> Space:
    encoded, recon = _size(encoding, "encodedSpace"), _size(encoding, "reconSpace")
    if min(encoded[0]) < 1:
        encoded = recon
    if min(recon[0]) < 1:
        recon = encoded
    if min(encoded[0]) < 1:
        raise InputError("the MRD header needs a positive encodedSpace/matrixSize x and y in each encoding")
    if max(*encoded[0], *recon[0]) > 0xFFFF:
        raise InputError("the MRD header's matrixSize is over 65535, which MRD cannot hold; correct it")
    first, second = (
        _integer(encoding, f"parallelImaging/accelerationFactor/kspace_encoding_step_{n}", 1) for n in (1, 2)
    )
    trajectory = encoding.findtext("trajectory", "other").strip().lower()
    identifier = encoding.findtext("trajectoryDescription/identifier", "").strip()
    # The default maps of siemens_to_ismrmrd call EPI Cartesian, and then describe its ramps.
    if (trajectory, identifier) == ("cartesian", "ConventionalEPI"):
        trajectory = "epi"
    return Space(
        matrix=encoded[0],
        fov_mm=encoded[1],
        recon_matrix=recon[0],
        recon_fov_mm=recon[1],
        trajectory=trajectory,
        identifier=identifier,
        limits={
            limit.tag: Limit(*(_integer(limit, name) for name in Limit._fields))
            for limit in encoding.findall("encodingLimits/*")
        },
        parameters=_user_parameters(encoding.find("trajectoryDescription")),
        acceleration=(max(first, 1), max(second, 1)),
        multiband=_multiband(encoding.find("parallelImaging/multiband")),
    )


def _multiband(element: Element | None) -> Multiband | None:
    if element is None or (factor := _integer(element, "multiband_factor", 1)) <= 1:
        return None
    return Multiband(
        factor=factor,
        spacing_mm=tuple(
            tuple(_number(distance, ".") or 0.0 for distance in group.findall("dZ"))
            for group in element.findall("spacing")
        ),
        delta_kz_per_mm=_number(element, "deltaKz") or 0.0,
        calibration=element.findtext("calibration", "other").strip(),
        calibration_space=_integer(element, "calibration_encoding"),
    )


def _user_parameters(parent: Element | None) -> UserParameters:
    found: UserParameters = {}
    for element in () if parent is None else parent:
        if kind := _USER_TAGS.get(element.tag):
            name, value = (element.findtext(part, "").strip() for part in ("name", "value"))
            try:
                found[name] = kind(value)
            except ValueError:
                found[name] = _float_or_text(value)
    return found


def _float_or_text(value: str) -> float | str:
    try:
        return float(value)
    except ValueError:
        return value


def format_header(header: Header) -> str:
    """The header as XML that is valid against the ISMRMRD schema."""
    expect("header", header, Header, "a Header")
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    system = {
        "systemVendor": header.vendor or None,
        "systemFieldStrength_T": header.field_strength_t,
        "relativeReceiverNoiseBandwidth": header.noise_bandwidth,
        "receiverChannels": header.coils,
    }
    timing = {
        "TR": header.tr_s and round(header.tr_s * 1e3, 9),
        "TE": [round(te_s * 1e3, 9) for te_s in header.te_s],
        "echo_spacing": header.echo_spacing_s and round(header.echo_spacing_s * 1e3, 9),
        "diffusionDimension": header.diffusion_counter or None,
    }
    content = {
        "acquisitionSystemInformation": system,
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(header.larmor_hz or 0)},
        "encoding": [_space_content(space) for space in header.spaces],
        "sequenceParameters": timing,
        "userParameters": _user_content(header.parameters) if header.parameters else None,
    }
    _fill(root, content)
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode")


def _space_content(space: Space) -> dict[str, object]:
    def xyz(values: tuple[float, float, float]) -> dict[str, float]:
        return dict(zip("xyz", values, strict=True))

    # The schema has no word for shapes such as a rosette; they are named in the description.
    trajectory = space.trajectory if space.trajectory in _TRAJECTORIES else "other"
    identifier = space.identifier or ("" if trajectory == space.trajectory else space.trajectory)
    described = {"identifier": identifier, **_user_content(space.parameters)}
    factors = {f"kspace_encoding_step_{n + 1}": factor for n, factor in enumerate(space.acceleration)}
    parallel = {"accelerationFactor": factors, "multiband": _multiband_content(space.multiband)}
    return {
        "encodedSpace": {"matrixSize": xyz(space.matrix), "fieldOfView_mm": xyz(space.fov_mm)},
        "reconSpace": {"matrixSize": xyz(space.recon_matrix), "fieldOfView_mm": xyz(space.recon_fov_mm)},
        "encodingLimits": {name: space.limits[name]._asdict() for name in _COUNTERS if name in space.limits},
        "trajectory": trajectory,
        "trajectoryDescription": described if identifier or space.parameters else None,
        "parallelImaging": parallel if space.acceleration != (1, 1) or space.multiband else None,
    }


def _multiband_content(multiband: Multiband | None) -> dict[str, object] | None:
    if multiband is None:
        return None
    return {
        "spacing": [{"dZ": list(group)} for group in multiband.spacing_mm],
        "deltaKz": multiband.delta_kz_per_mm,
        "multiband_factor": multiband.factor,
        "calibration": multiband.calibration,
        "calibration_encoding": multiband.calibration_space,
    }


def _user_content(parameters: UserParameters) -> dict[str, object]:
    # NumPy's numbers are no int or float, and would be left out.
    plain = {name: np.asarray(value).item() for name, value in parameters.items()}
    return {
        tag: [
            {"name": name, "value": kind(value)} for name, value in plain.items() if isinstance(value, kind)
        ]
        for tag, kind in _USER_TAGS.items()
    }


def _fill(element: Element, content: object) -> None:
    if not isinstance(content, dict):
        element.text = str(content)
        return
    for tag, value in content.items():
        for item in value if isinstance(value, list) else [value]:
            if item is not None:
                _fill(ElementTree.SubElement(element, tag), item)
