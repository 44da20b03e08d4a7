"""Olympus FluoView's OIB and OIF, through oiffile. Each holds a TIFF for every plane."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import oiffile

from ...arrays import Array, Index, Json, Shape
from ...model.image import Image
from ...model.lazy import OnDisk, gathered
from ...model.units import MICROMETRES, SECONDS
from .common import image_of, index_of

_LETTERS = {"C": "C", "Z": "Z", "T": "T", "L": "E"}


def _load(names: dict[Shape, str], path: Path, index: Index) -> Array:
    with oiffile.OifFile(path) as file:
        return gathered(index, len(index) - 2, lambda place, within: file.asarray(names[place])[within])


def images(path: Path) -> list[Image]:
    """Describe an OIB or OIF file, whose planes are TIFF files within it."""
    with oiffile.OifFile(path) as file:
        # Names such as s_C001Z003.tif say where each plane lies. Others are reference pictures.
        tiffs = (name for name in file.glob("*.tif") if re.search(r"s_([A-Z]\d+)+\.tif$", name))
        planes = {name: re.findall(r"([A-Z])(\d+)", name.rpartition("_")[2]) for name in tiffs}
        letters = [letter for letter, _ in max(planes.values(), key=len)]
        places = {name: [int(n) for _, n in its] for name, its in planes.items() if len(its) == len(letters)}
        along = [sorted(set(numbers)) for numbers in zip(*places.values(), strict=True)]
        names = {tuple(map(list.index, along, place)): name for name, place in places.items()}
        if len(names) != np.prod([len(numbers) for numbers in along]):
            raise ValueError("some of its planes are missing")
        first = names[(0,) * len(letters)]
        plane = file.asarray(first)
        main = file.mainfile
        file.asarray(names[max(names)])
        settings = oiffile.SettingsFile(file.open_file(first[:-3] + "pty"), first)
        lens = settings.get("Acquisition Parameters Common", {})
    data = OnDisk(partial(_load, names), path, (*map(len, along), *plane.shape), plane.dtype)
    # The rows of a line scan are steps in depth or time.
    rows = str(main["Axis Parameter Common"]["AxisOrder"])[1]
    axes = "".join(_LETTERS.get(letter, "H") for letter in letters)
    axes += f"{rows}X" if rows in "ZT" and rows not in letters else "YX"
    count = len(along[letters.index("C")]) if "C" in letters else 1
    spacing, interval = _steps(main)
    channels, instrument = _channels(main, count)
    na = lens.get("ObjectiveLens NAValue")
    lens_name = re.sub(r"(\d+X)S\b", r"\1 silicone", str(lens.get("ObjectiveLens Name", "")))
    lens_name = re.sub(r"(\b|(?<=\dX))O\d?\b", " oil", lens_name)
    instrument |= {"na": na, "index": index_of(lens_name, na=na)}
    return [image_of(data, axes, (spacing, channels, instrument, dict(interval=interval)))]


def _steps(main: oiffile.SettingsFile) -> tuple[dict[str, float], float]:
    """Read the pixel size in micrometres, and the interval in seconds."""
    reference = main["Reference Image Parameter"]
    steps = {}
    for number in range(8):
        axis = main.get(f"Axis {number} Parameters Common", {})
        if axis.get("AxisCode") in ("Z", "T") and axis.get("MaxSize", 0) > 1:
            unit = (MICROMETRES | SECONDS).get(str(axis.get("PixUnit")).lower(), 0)
            span = abs(axis["EndPosition"] - axis["StartPosition"])
            steps[axis["AxisCode"]] = span / (axis["MaxSize"] - 1) * unit
    for letter, side in (("X", "Width"), ("Y", "Height")):
        unit = MICROMETRES.get(str(reference[f"{side}Unit"]).lower(), 0)
        steps[letter] = reference[f"{side}ConvertValue"] * unit
    if str(main["Axis Parameter Common"]["AxisOrder"])[1] != "Y":
        del steps["Y"]
    return steps, steps.pop("T", 0)


def _channels(main: oiffile.SettingsFile, count: int) -> tuple[list[str], Json]:
    """Read the names and the optics of the channels."""
    channels = [main.get(f"Channel {number} Parameters", {}) for number in range(1, count + 1)]
    lit_through = ["Transmitted" in str(channel.get("LightType")) for channel in channels]
    instrument: Json = {
        "wavelength": [None if lit_through[n] else _emission(c) for n, c in enumerate(channels)]
    }
    instrument["excitation"] = [channel.get("ExcitationWavelength") for channel in channels]
    instrument["microscope"] = ["transmitted" if through else "confocal" for through in lit_through]
    dyes = [str(channel.get("DyeName", "")).replace("None", "") for channel in channels]
    return [dyes[n] or str(channel.get("CH Name", "")) for n, channel in enumerate(channels)], instrument


def _emission(channel: Json) -> float | None:
    """The dye's, or else that of the barrier filter: BA505-525 is a band, and BA560IF begins at 560."""
    if channel.get("EmissionWavelength"):
        return float(channel["EmissionWavelength"])
    edges = [float(edge) for edge in re.findall(r"\d{3}", str(channel.get("BF Name", "")))]
    return sum(edges) / len(edges) if edges else None
