"""What an OME-TIFF's XML says about its images, and the same for writing it."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ..arrays import Array, Json, Shape
from ..model.image import Image, Listing, by_plane, planes_of
from ..model.lazy import arranged
from ..model.units import MICROMETRES, SECONDS
from .image import known

IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Air": 1.0, "Glycerol": 1.47}
# OME's names, which Zeiss uses too. The first of each kind is the one written.
_MODES = {
    "widefield": ("WideField", "TotalInternalReflection", "TIRF"),
    "confocal": ("LaserScanningConfocalMicroscopy", "SlitScanConfocal", "SweptFieldConfocal"),
    "spinningdisc": ("SpinningDiskConfocal",),
    "sted": ("STED",),
    "twophoton": ("MultiPhotonMicroscopy", "SecondHarmonicGenerationImaging"),
    "lightsheet": ("SPIM",),
    "transmitted": ("BrightField",),
}
_TRANSMITTED = "Brightfield|Phase|DIC|HoffmanModulation|ObliqueIllumination|PolarizedLight|Darkfield"
_LENGTHS = {
    "wavelength": ("EmissionWavelength", "nm"),
    "excitation": ("ExcitationWavelength", "nm"),
    "pinhole_size": ("PinholeSize", "um"),
}
_BY_PLANE = ("DeltaT", "ExposureTime", "PositionX", "PositionY", "PositionZ")
_AIRY = "PinholeAiryUnits"  # OME has no place for it, so it is an annotation.
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def kind_of(channel: Callable[[str], str | None]) -> str | None:
    """The kind of microscope that recorded a channel. `channel` gives the value of each of its attributes."""
    mode, contrast, illumination = map(channel, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))
    if illumination == "Transmitted" or contrast in _TRANSMITTED.split("|"):
        return "transmitted"
    if illumination == "NonLinear" or contrast == "MultiPhotonFluorescence":
        return "twophoton"
    mode = "SPIM" if re.search("(?i)light.?sheet", mode or "") else mode
    return next((kind for kind, modes in _MODES.items() if mode in modes), None)


def mode_of(kind: str | None) -> str | None:
    """OME's name for a kind of microscope."""
    return _MODES.get(kind, ["Other"])[0] if kind else None


def _length(element: Element, name: str, default_unit: str) -> float:
    """Read a length in micrometres, or return 0 if it is not given."""
    return float(element.get(name, 0)) * MICROMETRES.get(element.get(f"{name}Unit", default_unit).lower(), 0)


def parse(xml: str, file_name: str | None) -> list[Json]:
    """Keywords for an `Image`, and the `order` of its planes, for each image that has planes in this file.

    With no `file_name`, for all that the XML describes.
    """
    root = ElementTree.fromstring(xml)

    def is_here(planes: Element) -> bool:
        place = planes.find("{*}UUID")
        return place is None or place.text == root.get("UUID") or place.get("FileName") == file_name

    images = [image for image in root.findall("{*}Image") if image.find("{*}Pixels") is not None]
    here = [image for image in images if any(map(is_here, image.findall("{*}Pixels/{*}TiffData")))]
    found = [_described(root, image) for image in (here if here and file_name else images)]
    stages = [one["planes"] for one in found]
    places = {tuple(np.ravel(stage.get(f"Position{a}", 0))[0] for a in "XY") for stage in stages}
    listing = Listing(one_of_many=len(places) == len(found) or root.find("{*}Plate") is not None)
    return [one | {"listing": listing} for one in found]


def along_positions(described: list[Json], axes: str, shape: Shape) -> dict[str, Array]:
    """The positions and times of an image whose axis R joins those that are `described`, if they fit it."""
    wanted = by_plane(0, shape, axes).shape
    letters = "R" + "".join(described[0]["order"])
    joined = {}
    for name in described[0]["planes"]:
        with suppress(KeyError, ValueError):
            values = np.array([one["planes"][name].reshape(*one["order"].values()) for one in described])
            order = [letters.index(axis) if axis in letters else None for axis in axes]
            joined[name] = np.broadcast_to(arranged(values, order)[tuple(map(slice, wanted))], wanted)
    return joined


def most_planes(xml: str) -> int:
    """The number of planes that the largest image in the XML claims."""
    tags = re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", xml)
    sizes = (re.findall(r"""\bSize[ZCT]=["'](\d+)""", tag) for tag in tags)
    return max((math.prod(map(int, its)) for its in sizes), default=0)


def companion(xml: str) -> str | None:
    """The file that holds the metadata, if this one holds only pixels."""
    found = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    return None if found is None else found.get("MetadataFile")


def _order(pixels: Element) -> dict[str, int]:
    """The axes that list the planes, from the slowest, with their lengths."""
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in pixels.get("DimensionOrder", "XYZCT")[:1:-1]}
    return sizes | {"C": len(pixels.findall("{*}Channel")) or sizes["C"]}


def _planes(image: Element, pixels: Element) -> Json:
    """Positions and times, as flat arrays in the order of the planes. One that is not given is NaN."""
    order = _order(pixels)
    found = dict[str, Array]()
    unscaled = False
    label = image.find("{*}StageLabel")
    stage = {} if label is None else {f"Position{key}": value for key, value in label.attrib.items()}
    for plane in pixels.findall("{*}Plane") or [Element("All")]:
        given = stage | plane.attrib
        at = () if plane.tag == "All" else tuple(int(plane.get(f"The{axis}", 0)) for axis in order)
        inside = np.less(at, [*order.values()][: len(at)]).all()
        for name in (name for name in _BY_PLANE if inside and name in given):
            if name.startswith("Position"):
                unit = MICROMETRES.get(given.get(f"{name}Unit", "").lower())
            else:
                unit = SECONDS.get(given.get(f"{name}Unit", "s"), np.nan)
            if name not in found:
                found[name] = np.full([*order.values()], np.nan)
            found[name][at] = float(given[name]) * (unit or 1)
            unscaled = unscaled or unit is None
    return dict(planes={name: values.ravel() for name, values in found.items()}, unscaled_stage=unscaled)


def _described(root: Element, image: Element) -> Json:
    """Read the pixel size, channels and optics of one OME image."""
    pixels: Any = image.find("{*}Pixels")
    channels = pixels.findall("{*}Channel")
    instrument = _objective(root, image)
    for key, (name, unit) in _LENGTHS.items():
        instrument[key] = [round(_length(channel, name, unit) / MICROMETRES[unit], 3) for channel in channels]
    instrument["microscope"] = [kind_of(channel.get) for channel in channels]
    notes = root.findall(".//{*}MapAnnotation")
    airy = {note.get("ID"): float(note.findtext(f"{{*}}Value/{{*}}M[@K='{_AIRY}']") or 0) for note in notes}
    links = [channel.findall("{*}AnnotationRef") for channel in channels]
    instrument["pinhole"] = [max((airy.get(link.get("ID"), 0) for link in its), default=0) for its in links]
    if pixels.get("Type") == "uint16" and 8 < (bits := int(pixels.get("SignificantBits", 16))) < 16:
        instrument["saturation"] = float(2**bits - 1)
    names = tuple(channel.get("Name", "") for channel in channels)
    found = _planes(image, pixels) | {"colours": [_colour(channel.get("Color")) for channel in channels]}
    second = SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    if interval := float(pixels.get("TimeIncrement", 0)) * second:
        found["interval"] = interval
    spacing = {axis: size for axis in "ZYX" if (size := _length(pixels, f"PhysicalSize{axis}", "um")) > 0}
    found |= dict(spacing=spacing, channels=names if any(names) else (), instrument=known(instrument))
    return {"name": image.get("Name", ""), "order": _order(pixels), **found}


def _objective(root: Element, image: Element) -> Json:
    """Read the objective's aperture and medium.

    The medium that was used comes before the one that it was made for.
    """
    settings = image.find("{*}ObjectiveSettings")
    lenses = root.findall("{*}Instrument/{*}Objective")
    used = {} if settings is None else settings.attrib
    lenses = [lens for lens in lenses if lens.get("ID") == used.get("ID")] or lenses
    lens = lenses[0].attrib if len(lenses) == 1 else {}
    index = float(used.get("RefractiveIndex", 0)) or IMMERSIONS.get(used.get("Medium", ""))
    return {
        "na": float(lens.get("LensNA", 0)),
        "index": index or IMMERSIONS.get(lens.get("Immersion", "")),
        "magnification": float(lens.get("NominalMagnification", 0)),
    }


def _colour(packed: str | None) -> list[int] | None:
    return None if packed is None else list((int(packed) % 2**32).to_bytes(4, "big")[:3])


def describe(image: Image) -> Json:
    """Metadata for tifffile's OME writer. `completed` adds what that does not write."""
    spacing = image.spacing if image.unit == "um" else {}
    metadata: Json = {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
    if image.name:
        metadata["Name"] = _text(image.name)
    if image.interval:
        metadata["TimeIncrement"] = image.interval
    return metadata


def _text(text: str) -> str:
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)  # XML cannot hold these.


def completed(xml: str, images: list[Image]) -> bytes:
    """tifffile's XML, with each image's objective, channels and planes."""
    root = ElementTree.fromstring(xml)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    root.set("xmlns", _SCHEMA)
    notes = root.find("StructuredAnnotations")
    notes = SubElement(root, "StructuredAnnotations") if notes is None else notes
    instruments = 0
    for number, (element, image) in enumerate(zip(root.findall("Image"), images, strict=True)):
        if "na" in image.instrument or "index" in image.instrument:
            root.insert(instruments, _instrument(element, image, number))
            instruments += 1
        channels = element.findall("Pixels/Channel")
        for index, channel in enumerate(channels):
            _fill_channel(channel, image, index, len(channels), notes)
        _add_planes(element.findall("Pixels")[0], image)
    if not len(notes):
        root.remove(notes)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)


def _add_planes(pixels: Element, image: Image) -> None:
    """Add an element for each plane, with its time and stage position."""
    order = _order(pixels)
    planes = planes_of(image)
    for number, at in enumerate(np.ndindex(*order.values()) if planes else ()):
        plane = SubElement(pixels, "Plane", {f"The{axis}": str(n) for axis, n in zip(order, at, strict=True)})
        for name, values in planes.items():
            if np.isfinite(value := float(values.flat[number])):
                plane.set(name, repr(value))
                if name.startswith("Position") and not image.unscaled_stage:
                    plane.set(f"{name}Unit", "\u00b5m")


def _instrument(element: Element, image: Image, number: int) -> Element:
    """Describe the objective, and link the image's `element` to it."""
    instrument = Element("Instrument", ID=f"Instrument:{number}")
    lens = SubElement(instrument, "Objective", ID=f"Objective:{number}")
    settings = Element("ObjectiveSettings", ID=f"Objective:{number}")
    if "na" in image.instrument:
        lens.set("LensNA", str(image.instrument["na"]))
    if "magnification" in image.instrument:
        lens.set("NominalMagnification", str(image.instrument["magnification"]))
    if index := image.instrument.get("index"):
        settings.set("RefractiveIndex", str(index))
        medium = min(IMMERSIONS, key=lambda name: abs(IMMERSIONS[name] - index))
        lens.set("Immersion", medium if abs(IMMERSIONS[medium] - index) < 0.025 else "Other")
    at = [child.tag for child in element].index("Pixels")
    element[at:at] = [Element("InstrumentRef", ID=f"Instrument:{number}"), settings]
    return instrument


def _fill_channel(channel: Element, image: Image, index: int, count: int, notes: Element) -> None:
    """Add one channel's name, wavelengths, kind of microscope, colour and pinhole to its element."""

    def its(values: Any) -> Any:
        return values[index] if isinstance(values, list | tuple) and len(values) == count else None

    if name := its(image.channels):
        channel.set("Name", _text(name))
    for key, (attribute, _) in _LENGTHS.items():
        if value := its(image.instrument.get(key)):
            channel.set(attribute, str(value))
    if mode := mode_of(its(image.instrument.get("microscope"))):
        channel.set("AcquisitionMode", mode)
    if colour := its(image.colours):
        channel.set("Color", str(int.from_bytes(bytes([*colour, 255]), "big", signed=True)))
    if pinhole := its(image.instrument.get("pinhole")):
        key = f"Annotation:Pinhole:{len(notes)}"
        values = SubElement(SubElement(notes, "MapAnnotation", ID=key), "Value")
        SubElement(values, "M", K=_AIRY).text = str(pinhole)
        channel.insert(0, Element("AnnotationRef", ID=key))
