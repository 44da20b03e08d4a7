"""Leica's LIF, through liffile. Each series is an image."""

import re
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from ...arrays import Array, Index, Json, Shape
from ...model.image import BY_CHANNEL, Image, by_plane, noted
from ...model.lazy import OnDisk, gathered
from ..image import PROCESSED, unreadable
from .common import along, image_of, index_of

_LETTERS = {"\u03bb": "E", "\u039b": "E", "M": "R"}
_CAMERA_CHANNEL = ".//WideFieldChannelInfo"
_SWEEPS = {"\u03bb": "wavelength", "\u039b": "excitation"}
_COLOURS = dict(red="ff0000", green="00ff00", blue="0000ff", gray="ffffff")
_COLOURS |= dict(cyan="00ffff", magenta="ff00ff", yellow="ffff00")


def _load(number: int, path: Path, index: Index) -> Array:
    """Read an index of one series."""
    with liffile.LifFile(path) as file:
        image: Any = file.images[number]
        if "S" not in image.sizes:
            return np.array(image.asarray(out="memmap")[index])
        lead = list(image.sizes)[:-3]

        def plane(place: Shape, within: Index) -> Array:
            return np.asarray(image.frame(**dict(zip(lead, place, strict=True)))[within])

        return gathered(index, len(lead), plane)


def images(path: Path) -> list[Image]:
    """List the series. One that cannot be read keeps its number, and fails only if it is picked."""
    found = []
    faults = []
    with liffile.LifFile(path) as file:
        for number, series in enumerate(file.images):
            if fault := _fault(series, path.stat().st_size):
                found.append(unreadable(fault, series.path, aside=True))
                faults.append(fault)
            else:
                found.append(_image(path, number, series))
    if faults and len(faults) == len(found):
        raise ValueError(faults[0])
    note = "passed over what cannot be read: " + "; ".join(faults)
    return [noted(image, "file-partly-read", note) for image in found] if faults else found


def _fault(series: liffile.LifImageABC, size: int) -> str:
    """Why a series cannot be read from a file of this `size`, or "" if it can."""
    if series.is_flim:
        return f"{series.name!r} is raw lifetime data, whose images LAS X can export"
    block = series.memory_block
    if block.size and not 0 <= block.offset <= size - block.size:
        raise ValueError(f"it ends before the pixels of {series.name!r} do")
    try:
        needed = series.nbytes
    except ValueError:
        return f"the channels of {series.name!r} have unlike bit depths, and LAS X must export them"
    return "" if needed <= block.size else f"the pixels of {series.name!r} are not all there"


def _image(path: Path, number: int, series: liffile.LifImageABC) -> Image:
    """Describe one series, and leave its pixels on disk."""
    data = OnDisk(partial(_load, number), path, tuple(series.shape), series.dtype)
    coords = series.coords
    axes = "".join(axis if axis in "TCZYXS" else _LETTERS.get(axis, "H") for axis in series.sizes)
    steps = {axis: abs(float(at[1] - at[0])) for axis, at in coords.items() if axis in "TZYX" and len(at) > 1}
    dimensions = series.xml_element.findall("./Data/Image/ImageDescription//DimensionDescription")
    units = {one.get("DimID"): one.get("Unit") for one in dimensions}
    spacing = {a: 1e6 * steps[a] for n, a in enumerate("XYZ", 1) if a in steps and units.get(str(n)) == "m"}
    names, instrument, colours = _channels(series.xml_element, series.sizes.get("C", 1))
    for axis, key in _SWEEPS.items():
        if axis in coords:  # The setting that the file keeps is only that of the last band.
            alone = axes.count("E") == 1 and series.sizes.get("C", 1) == 1
            instrument[key] = (1e9 * coords[axis]).round(1).tolist() if alone else None
    fields: Json = dict(interval=steps.get("T", 0), colours=colours, planes=_planes(series, axes))
    image = image_of(data, axes, (spacing, names, instrument, fields), series.path)
    processed = re.search(r"_(Lng|ICC|[SL]VCC)(_|$)", series.name)
    return noted(image, "file-deconvolved", PROCESSED.format("LAS X")) if processed else image


def _planes(series: liffile.LifImageABC, axes: str) -> Json:
    """Where the stage was, and when each frame was taken."""
    found: Json = {}
    tiles = series.xml_element.findall("./Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    stage = series.xml_element.find("./Data/Image/Attachment//*[@StagePosX]")
    for axis in "XY":
        if len(tiles) == series.sizes.get("M", 1):
            places = [1e6 * float(tile.get(f"Pos{axis}", 0)) for tile in tiles]
            found[f"Position{axis}"] = along(places, axes, "R")
        elif stage is not None and "M" not in series.sizes:
            found[f"Position{axis}"] = 1e6 * float(stage.get(f"StagePos{axis}", 0))
    planes = by_plane(0, series.shape, axes)
    stamps = series.timestamps
    if stamps is not None and len(stamps) == planes.size:
        found["DeltaT"] = ((stamps - stamps[0]) / np.timedelta64(1, "s")).reshape(planes.shape)
    return found


def _channels(element: Element, count: int) -> tuple[list[str], Json, list[Any]]:
    """Read the names, the optics and the colours of the channels."""
    tables = element.findall("./Data/Image/ImageDescription//ChannelDescription")
    colours = [[*bytes.fromhex(_COLOURS.get(one.get("LUTName", "").lower(), ""))] or None for one in tables]
    hardware = "./Data/Image/Attachment[@Name='HardwareSetting']"
    scanner = element.find(f"{hardware}/ATLConfocalSettingDefinition")
    camera = element.find(f"{hardware}/ATLCameraSettingDefinition")
    setting = camera if scanner is None else scanner
    if setting is None:
        return [], {}, colours
    if scanner is None:
        steps = element.findall(f"{hardware}//LDM_Block_Sequential_List/ATLCameraSettingDefinition")
        infos = [step.find(_CAMERA_CHANNEL) for step in steps] or setting.findall(_CAMERA_CHANNEL)
        channels = [_camera_channel(info) for info in infos if info is not None]
    else:
        steps = element.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        channels = [channel for step in steps or [scanner] for channel in _scanned_channels(step, scanner)]
    if len(channels) != count:
        channels = [{"name": "", "microscope": "widefield" if scanner is None else "confocal"}] * count
    na = float(setting.get("NumericalAperture") or 0)
    instrument: Json = {key: [channel.get(key) for channel in channels] for key in BY_CHANNEL}
    index = float(setting.get("RefractionIndex") or 0) or index_of(setting.get("Immersion"), na=na)
    instrument |= {"na": na, "index": index}
    return [channel["name"] for channel in channels], instrument, colours


def _camera_channel(info: Element) -> Json:
    """Read the name and the optics of one channel of a camera."""
    lit_through = info.get("ContrastingMethodName", "").startswith("TL")
    name = info.get("UserDefName") or info.get("FluoCubeName", "")
    wavelength = None if lit_through else float(info.get("EmissionWavelength") or 0)
    return {
        "name": name,
        "wavelength": wavelength,
        "microscope": "transmitted" if lit_through else "widefield",
    }


def _scanned_channels(step: Any, main: Any) -> list[Json]:
    """Describe each detector that was on. A step of a sequence states only what it changes."""
    bands = {band.get("Channel"): band for one in (main, step) for band in one.findall("./Spectro/MultiBand")}
    lasers = step.findall("./AotfList//LaserLineSetting")
    lines = [float(line.get("LaserLine")) for line in lasers if float(line.get("IntensityDev") or 0) > 0]
    pinhole = float(step.get("PinholeAiry") or main.get("PinholeAiry") or 0)
    channels: list[Json] = []
    for detector in step.findall("./DetectorList/Detector[@IsActive='1']"):
        name = detector.get("Name", "")
        band = bands.get(detector.get("Channel"))
        if band is None:
            lit_through = detector.get("ScanType") == "TLD" or "Trans" in name
            channels.append({"name": name, "microscope": "transmitted" if lit_through else "confocal"})
            continue
        left = float(band.get("LeftWorld"))
        right = float(band.get("RightWorld"))
        laser = max((line for line in lines if line < left), default=max(lines, default=None))
        light = {
            "wavelength": round((left + right) / 2, 1),
            "excitation": laser,
            "pinhole": round(pinhole, 3),
        }
        name = band.get("DyeName", "").removeprefix("Leica/") or name
        depleted = step.get("IsSTEDActive", main.get("IsSTEDActive")) == "1"
        channels.append({"name": name, "microscope": "sted" if depleted else "confocal", **light})
    return channels
