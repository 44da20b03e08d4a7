"""Leica's LIF, through liffile. Each series is an image."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from ...arrays import Array, Shape
from ..image import Extras, Image
from ..lazy import Index, OnDisk, gathered
from .common import image_of, index_of

_LETTERS = {"\u03bb": "E", "\u039b": "E", "M": "R"}
_COLOURS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "cyan": (0, 1, 1),
    "magenta": (1, 0, 1),
    "yellow": (1, 1, 0),
    "gray": (1, 1, 1),
}


def _load(number: int, path: Path, index: Index) -> Array:
    with liffile.LifFile(path) as file:
        image: Any = file.images[number]
        if "S" not in image.sizes:
            return np.array(image.asarray(out="memmap")[index])
        lead = list(image.sizes)[:-3]

        def plane(place: Shape, within: Index) -> Array:
            return np.asarray(image.frame(**dict(zip(lead, place, strict=True)))[within])

        return gathered(index, len(lead), plane)


def images(path: Path) -> list[Image]:
    found = []
    with liffile.LifFile(path) as file:
        for number, image in enumerate(file.images):
            if image.is_flim:
                raise LookupError(
                    f"{path} holds raw lifetime data ({image.name}), which cannot be "
                    "read: export its images from LAS X"
                )
            block = image.memory_block
            if (
                block.offset < 0
                or block.size < image.nbytes
                or block.offset + block.size > path.stat().st_size
            ):
                raise ValueError(f"the pixels of {image.name!r} are not all there")
            data = OnDisk(partial(_load, number), path, tuple(image.shape), image.dtype)
            axes = "".join(axis if axis in "TCZYXS" else _LETTERS.get(axis, "H") for axis in image.sizes)
            steps = {
                axis: abs(float(at[1] - at[0]))
                for axis, at in image.coords.items()
                if axis in "TZYX" and len(at) > 1
            }
            units = {
                d.get("DimID"): d.get("Unit")
                for d in image.xml_element.findall("./Data/Image/ImageDescription//DimensionDescription")
            }
            spacing = {
                axis: 1e6 * steps[axis]
                for axis, key in zip("XYZ", "123", strict=True)
                if axis in steps and units.get(key) == "m"
            }
            names, instrument, colours = _channels(image.xml_element, image.sizes.get("C", 1))
            extras = Extras(interval=steps.get("T", 0), colours=colours)
            found.append(image_of(data, axes, spacing, names, instrument, extras, image.path))
    return found


def _channels(element: Any, count: int) -> tuple[list[str], dict[str, Any], list[Any]]:
    tables = [
        one.get("LUTName", "") for one in element.findall("./Data/Image/ImageDescription//ChannelDescription")
    ]
    colours = [
        [255 * part for part in _COLOURS[name.lower()]] if name.lower() in _COLOURS else None
        for name in tables
    ]
    hardware = "./Data/Image/Attachment[@Name='HardwareSetting']"
    scanner, camera = (
        element.find(f"{hardware}/ATL{kind}SettingDefinition") for kind in ("Confocal", "Camera")
    )
    setting = camera if scanner is None else scanner
    if setting is None:
        return [], {}, colours
    if scanner is None:
        steps = element.findall(f"{hardware}//LDM_Block_Sequential_List/ATLCameraSettingDefinition")
        infos = [step.find(".//WideFieldChannelInfo") for step in steps] or setting.findall(
            ".//WideFieldChannelInfo"
        )
        channels = [_camera_channel(info) for info in infos if info is not None]
    else:
        steps = element.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        channels = [channel for step in steps or [scanner] for channel in _scanned_channels(step, scanner)]
    if len(channels) != count:
        channels = [{"name": "", "microscope": "widefield" if scanner is None else "confocal"}] * count
    na = float(setting.get("NumericalAperture") or 0)
    instrument: dict[str, Any] = {
        key: [channel.get(key) for channel in channels]
        for key in ("wavelength", "excitation", "pinhole", "microscope")
    }
    instrument |= {
        "na": na,
        "index": float(setting.get("RefractionIndex") or 0) or index_of(setting.get("Immersion"), na=na),
    }
    return [channel["name"] for channel in channels], instrument, colours


def _camera_channel(info: Any) -> dict[str, Any]:
    lit_through = info.get("ContrastingMethodName", "").startswith("TL")
    return {
        "name": info.get("UserDefName") or info.get("FluoCubeName", ""),
        "wavelength": None if lit_through else float(info.get("EmissionWavelength") or 0),
        "microscope": "transmitted" if lit_through else "widefield",
    }


def _scanned_channels(step: Any, main: Any) -> list[dict[str, Any]]:
    """One for each detector that was on. A step of a sequence states only what it changes."""
    bands = {
        band.get("Channel"): band for source in (main, step) for band in source.findall("./Spectro/MultiBand")
    }
    lines = [
        float(line.get("LaserLine"))
        for line in step.findall("./AotfList//LaserLineSetting")
        if float(line.get("IntensityDev") or 0) > 0
    ]
    pinhole = float(step.get("PinholeAiry") or main.get("PinholeAiry") or 0)
    channels: list[dict[str, Any]] = []
    for detector in step.findall("./DetectorList/Detector[@IsActive='1']"):
        name, band = detector.get("Name", ""), bands.get(detector.get("Channel"))
        if band is None:
            lit_through = detector.get("ScanType") == "TLD" or "Trans" in name
            channels.append({"name": name, "microscope": "transmitted" if lit_through else "confocal"})
            continue
        left, right = float(band.get("LeftWorld")), float(band.get("RightWorld"))
        channels.append(
            {
                "name": band.get("DyeName", "").removeprefix("Leica/") or name,
                "wavelength": round((left + right) / 2, 1),
                "excitation": max((line for line in lines if line < left), default=None),
                "pinhole": round(pinhole, 3),
                "microscope": "confocal",
            }
        )
    return channels
