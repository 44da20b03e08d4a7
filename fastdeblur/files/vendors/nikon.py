"""Nikon's ND2, through the nd2 package. Each stage position is an image."""

import math
import re
from pathlib import Path
from typing import cast

import nd2
import numpy as np

from ...arrays import Array, Index, Json, Shape
from ...model.image import Image, Listing, noted
from ...model.lazy import OnDisk, gathered
from .common import Facts, image_of

_KINDS = {
    "transmitted": "brightfield|diContrast|phaseContrast|transmitDetector",
    "twophoton": "multiphoton",
    "spinningdisc": "spinningDiskConfocal",
    "confocal": "(laserScan|dsd)Confocal|sweptFieldConfocal(Pinhole|Slit)",
    "widefield": "camera|fluorescence|TIRF",
}


def _loops(file: nd2.ND2File) -> dict[str, int]:
    return {axis: n for axis, n in file.sizes.items() if axis not in "CYXS"}


def _frame(file: nd2.ND2File) -> dict[str, int]:
    return {axis: file.sizes.get(axis, 1) for axis in "CYXS"}


def _load(path: Path, index: Index) -> Array:
    """Read an index, one frame at a time."""
    with nd2.ND2File(path) as file:
        loops = tuple(_loops(file).values())
        frame = tuple(_frame(file).values())

        def plane(place: Shape, within: Index) -> Array:
            number = np.ravel_multi_index(place, loops) if loops else 0
            values = file.read_frame(number).reshape(frame)[..., ::-1]  # Colour is stored blue first.
            return np.array(values[within])  # The frame is a view of the file.

        return gathered(index, len(loops), plane)


def images(path: Path) -> list[Image]:
    """Describe an ND2 file. Of an acquisition that was stopped, only the whole steps count."""
    with nd2.ND2File(path) as file:
        loops = _loops(file)
        taken = file.attributes.sequenceCount
        sizes = loops | _frame(file)
        note = ""
        if 0 <= taken < (planned := math.prod(loops.values())):
            first, count = next(iter(loops.items()))
            sizes[first] = taken * count // planned
            kept = f"the first {sizes[first]} of {count} along {first}"
            note = f"the acquisition was stopped, so only {kept} were read"
            if not sizes[first]:
                raise ValueError("the acquisition was stopped before its first step was whole")
        data = OnDisk(_load, path, tuple(sizes.values()), np.dtype(file.dtype))
        axes = "".join(axis if axis in "TZCYXSP" else "H" for axis in sizes).replace("P", "R")
        spacing, names, instrument, fields = _described(file)
        fields["planes"] = _planes(file, data.shape[: len(loops)])
        if sizes.get("T", 1) > 1 and "DeltaT" in fields["planes"]:
            steps = np.diff(fields["planes"]["DeltaT"], axis=axes.index("T"))
            fields["interval"] = float(np.median(steps)) or fields.get("interval", 0)
        channels = getattr(file.metadata, "channels", None)
        if channels and channels[0].volume.axesInterpretation[1] == "time":  # A line scan.
            axes = axes.replace("T", "H").replace("Y", "T")
            spacing.pop("Y", None)
            fields.pop("interval", None)
            fields["planes"] = {}
        points = next((loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"), [])
    found = []
    for number in range(sizes.get("P", 1)):
        name = (points[number].name or f"position {number}") if number < len(points) else ""
        fixed = {axes.index("R"): number} if "R" in axes else None
        image = image_of(data, axes, (spacing, names, instrument, fields), name, fixed)
        found.append(noted(image, "file-incomplete", note) if note else image)
    return found


def _planes(file: nd2.ND2File, loops: Shape) -> dict[str, Array]:
    """When each frame was taken, and where the stage was."""
    rows = []
    try:
        for number in range(math.prod(loops)):
            first = cast(nd2.structures.FrameMetadata, file.frame_metadata(number)).channels[0]
            rows.append([first.time.relativeTimeMs / 1000, *first.position.stagePositionUm])
    except (AttributeError, LookupError, TypeError, ValueError):  # Older files do not say.
        return {}
    names = ("DeltaT", "PositionX", "PositionY", "PositionZ")
    columns = zip(names, np.array(rows, float).T, strict=True)
    return {name: values.reshape(*loops, 1, 1, 1, 1) for name, values in columns if values.any()}


def _excitation(channel: nd2.structures.ChannelMeta, description: str) -> float | None:
    """The line that was on. That of the channel may be only the first band of a filter with several."""
    lines = [float(line) for line in re.findall(r"ExW:\s*([\d.]+);[^\n]*; On", description)]
    stated = channel.excitationLambdaNm
    emission = channel.emissionLambdaNm or math.inf
    return stated if stated in lines else max((line for line in lines if line < emission), default=stated)


def _described(file: nd2.ND2File) -> Facts:
    """Read the pixel size, the channels, the optics and the interval."""
    channels = getattr(file.metadata, "channels", None) or []
    colours = [one.channel.color for one in channels]
    fields: Json = dict(
        listing=Listing(one_of_many=True), colours=[[colour.r, colour.g, colour.b] for colour in colours]
    )
    for loop in file.experiment:
        if loop.type == "TimeLoop":
            fields["interval"] = (loop.parameters.periodMs or loop.parameters.periodDiff.avg or 0) / 1000
    if not channels:
        return {}, [], {}, fields
    volume = channels[0].volume
    lens = channels[0].microscope
    sizes = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    flags = [" ".join(one.microscope.modalityFlags) for one in channels]
    text = file.text_info.get("description", "")
    planes = re.split(r"Plane #\d+:", text)[1:] or [text]
    planes = planes if len(planes) == len(channels) else [""] * len(channels)
    instrument = {"na": lens.objectiveNumericalAperture, "index": lens.immersionRefractiveIndex}
    instrument["magnification"] = lens.objectiveMagnification
    if not file.is_rgb:  # For that, the reader makes up a wavelength for each colour.
        instrument["wavelength"] = [one.channel.emissionLambdaNm for one in channels]
        instrument["excitation"] = list(map(_excitation, (one.channel for one in channels), planes))
    instrument["pinhole_size"] = [one.microscope.pinholeDiameterUm for one in channels]
    instrument["microscope"] = [
        next((k for k in _KINDS if re.search(rf"\b({_KINDS[k]})\b", its)), None) for its in flags
    ]
    names = [one.channel.name for one in channels]
    return {axis: size for axis, size, calibrated in sizes if calibrated}, names, instrument, fields
