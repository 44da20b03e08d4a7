"""What an OME-TIFF's XML says about its first image, and the same for writing one."""

import re
from typing import Any
from xml.etree import ElementTree

from .image import MICROMETRES, Image

_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Air": 1.0, "Glycerol": 1.47}
_COLOURS = {"wavelength": "EmissionWavelength", "excitation": "ExcitationWavelength"}


def _length(element: Any, name: str, default_unit: str) -> float:
    """In micrometres, or 0 if it is not given."""
    return float(element.get(name, 0)) * MICROMETRES.get(element.get(f"{name}Unit", default_unit).lower(), 0)


def parse(xml: str) -> dict[str, Any]:
    """Keywords for an `Image`."""
    root = ElementTree.fromstring(xml)
    pixels = root.find("{*}Image/{*}Pixels")
    if pixels is None:
        return {}
    channels, instrument = pixels.findall("{*}Channel"), dict[str, Any]()
    for key, name in _COLOURS.items():
        if channels and all(values := [round(1000 * _length(c, name, "nm"), 3) for c in channels]):
            instrument[key] = values
    settings, lenses = root.find("{*}Image/{*}ObjectiveSettings"), root.findall("{*}Instrument/{*}Objective")
    used = {} if settings is None else settings.attrib
    lenses = [lens for lens in lenses if lens.get("ID") == used.get("ID")] or lenses
    lens = lenses[0].attrib if len(lenses) == 1 else {}
    instrument["na"] = float(lens.get("LensNA", 0))
    instrument["index"] = float(used.get("RefractiveIndex", 0)) or _IMMERSIONS.get(lens.get("Immersion", ""))
    if pixels.get("Type") == "uint16" and 8 < (bits := int(pixels.get("SignificantBits", 16))) < 16:
        instrument["saturation"] = float(2**bits - 1)
    names = tuple(channel.get("Name", "") for channel in channels)
    timing = {key: pixels.get(key) for key in ("TimeIncrement", "TimeIncrementUnit") if pixels.get(key)}
    return {
        "spacing": {
            axis: size for axis in "ZYX" if (size := _length(pixels, f"PhysicalSize{axis}", "um")) > 0
        },
        "channels": names if any(names) else (),
        "instrument": {key: value for key, value in instrument.items() if value},
        "extras": {"timing": timing},
    }


def describe(image: Image) -> dict[str, Any]:
    """Metadata for tifffile's OME writer."""
    spacing = image.spacing if image.unit == "um" else {}
    metadata: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in spacing.items()}
    count = image.data.shape[image.axes.index("C")] if "C" in image.axes else 1
    channel = {name: image.instrument.get(key, ()) for key, name in _COLOURS.items()}
    channel["Name"] = [re.sub(r"[\x00-\x1f]", " ", name) for name in image.channels]  # XML cannot hold these.
    metadata["Channel"] = {key: list(values) for key, values in channel.items() if len(values) == count}
    if interval := image.extras.get("imagej", {}).get("finterval"):
        metadata["TimeIncrement"] = interval
    return metadata | image.extras.get("timing", {})
