"""Zeiss's CZI, through czifile. Each scene is an image, with its tiles put in their places."""

import math
import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Array, Index, Json, Shape
from ...model.image import Image, Listing, noted
from ...model.lazy import OnDisk, gathered
from ..image import PROCESSED
from ..ome import kind_of
from .common import Facts, along, image_of, index_of
from .cziblocks import Block, blocks_of, decoded, opened

_ELEMENT = 0.2  # The pinhole of one element of an Airyscan detector, in Airy units.
_ALL_ELEMENTS = 1.25  # That of the whole detector.
_PROCESSED = "AiryScan(Sr|Fast|Mplx|Co)"  # Raw channels are AiryScanRaw and then the same.
_SPARSEST = 1000  # Planes for each one that was recorded.


def _load(blocks: dict[Shape, list[Block]], shape: Shape, dtype: np.dtype, path: Path, index: Index) -> Array:
    """Read part of a scene. Where no block lies, the values are zero."""
    with opened(path) as file:

        def plane(place: Shape, within: Index) -> Array:
            wanted = [np.atleast_1d(np.arange(shape[n - 3])[within[n]]) for n in (0, 1)]
            out = np.zeros((len(wanted[0]), len(wanted[1]), shape[-1]), dtype)
            for block in blocks.get(place, ()):
                top, left = block.starts.values()
                sides = (block.sizes["Y"], block.sizes["X"])
                spans = zip(wanted, (top, left), sides, strict=True)
                rows, columns = (np.flatnonzero((at >= start) & (at < start + n)) for at, start, n in spans)
                if len(rows) and len(columns):
                    values = decoded(file, block.number, path.stat().st_size)
                    part = values[wanted[0][rows] - top][:, wanted[1][columns] - left]
                    out[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = part
            return out[(*(slice(None) if isinstance(item, slice) else 0 for item in within[:2]), within[2])]

        return gathered(index, len(shape) - 3, plane)


def images(path: Path) -> list[Image]:
    """Describe each scene of a CZI file at full resolution."""
    with opened(path) as file:
        blocks = blocks_of(file, path.stat().st_size)
        root = ElementTree.fromstring(file.metadata())
    scenes: dict[int, list[Block]] = {}
    for block in sorted(blocks, key=lambda block: block.tile):  # Later tiles lie on top.
        if not block.rescaled:  # The others are a pyramid's coarser levels.
            scenes.setdefault(block.scene, []).append(block)
    if not scenes:
        why = "stores its planes at another size than they cover, as raw Fast Airyscan and PALM do"
        raise LookupError(f"{path} {why}: process it in ZEN first")
    described = {int(s.get("Index", 0)): s for s in root.findall(".//Dimensions/S/Scenes/Scene")}
    found = []
    for number, own in sorted(scenes.items()):
        scene = described.get(number, ElementTree.Element("Scene"))
        name = scene.get("Name") or (f"scene {number}" if len(scenes) > 1 else "")
        found.append(_scene(path, own, root, scene, name))
    return found


def _stage(scene: Element) -> Json:
    """The position of a scene's middle."""
    place = scene.find("Positions/Position")
    stated = [] if place is None else [place.get(axis, "") for axis in "XYZ"]
    values = scene.findtext("CenterPosition", ",".join(stated)).split(",")
    return {f"Position{axis}": float(value) for axis, value in zip("XYZ", values, strict=False) if value}


def _scene(path: Path, entries: list[Block], root: Element, scene: Element, name: str) -> Image:
    """Describe one scene from the entries of its blocks, and leave its pixels on disk."""
    letters = [axis for axis in entries[0].starts if axis not in "YX0"]
    starts = np.array([[entry.starts.get(axis, 0) for axis in [*letters, *"YX0"]] for entry in entries])
    sizes = np.array([[entry.sizes.get(axis, 0) for axis in [*letters, *"YX0"]] for entry in entries])
    if sizes[:, :-3].max(initial=1) > 1:
        remedy = "export OME-TIFF with Bio-Formats"
        raise LookupError(f"{path} is a line scan, with time or depth inside its blocks: {remedy}")
    starts -= starts.min(0)
    shape = tuple((starts + np.maximum(sizes, 1)).max(0).tolist())
    if (planes := math.prod(shape[:-3])) > _SPARSEST * len(entries):
        raise ValueError(f"its directory claims {planes} planes, and lists {len(entries)}")
    blocks = dict[Shape, list[Block]]()
    for entry, start in zip(entries, starts.tolist(), strict=True):
        placed = entry._replace(starts={"Y": start[-3], "X": start[-2]})
        blocks.setdefault(tuple(start[:-3]), []).append(placed)
    dtype = np.result_type(*{entry.dtype for entry in entries})
    data = OnDisk(partial(_load, blocks, shape, dtype), path, shape, dtype)
    axes = "".join(axis if axis in "TCZ" else "H" for axis in letters) + "YXS"
    sides = dict(zip(letters, shape, strict=False))
    spacing, names, instrument, fields = _described(root, sides.get("C", 1), sides.get("H", 1) > 1)
    fields["planes"] = _stage(scene)
    if len(times := _times(root)) == sides.get("T"):
        fields["planes"]["DeltaT"] = along(times, axes, "T")
    image = image_of(data, axes, (spacing, names, instrument, fields), name)
    kinds = " ".join(one.text or "" for one in root.findall(".//Dimensions/Channels/Channel/ChannelType"))
    if re.search(_PROCESSED, kinds):
        image = noted(image, "file-deconvolved", PROCESSED.format("ZEN's Airyscan processing"))
    if absent := planes - len(blocks):
        return noted(
            image,
            "file-incomplete",
            f"{absent} of its {planes} planes were not recorded, and were read as zero",
        )
    return image


def _number(element: Element | None, where: str) -> float | None:
    text = None if element is None else element.findtext(where)
    value = float(text) if text and text.strip() else None
    return None if value is None or math.isnan(value) else value


def _times(root: Element) -> Array:
    return np.array(root.findtext(".//Dimensions/T/Positions/List/Offsets", "").split(), float)


def _described(root: Element, count: int, by_element: bool) -> Facts:
    """Read the pixel size, the channels and the optics."""
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    # After an Airyscan's raw channels come their sums, with no metadata of their own, or not listed at all.
    unlisted = count - len(channels) if by_element and channels else 0
    channels += [ElementTree.Element("Channel")] * unlisted
    channels = channels if len(channels) == count else []
    names = [channel.get("Name", "") for channel in channels]
    processed = [re.match(_PROCESSED, one.findtext("ChannelType", "")) for one in channels]
    pinholes = [_ELEMENT if processed[n] else _number(c, "PinholeSizeAiry") for n, c in enumerate(channels)]
    if by_element and channels and (unlisted or "AiryScanRaw" in channels[0].findtext("ChannelType", "")):
        raw = [channel for channel in channels if channel.get("Name")] or channels[:1]
        channels = [raw[number % len(raw)] for number in range(count)]
        pinholes = [_ELEMENT if name else _ALL_ELEMENTS for name in names]
    settings = root.find(".//Information/Image/ObjectiveSettings")
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    lenses = root.findall(".//Information/Instrument/Objectives/Objective")
    lenses = [lens for lens in lenses if used is not None and lens.get("Id") == used.get("Id")] or lenses
    lens = lenses[0] if len(lenses) == 1 else None
    medium = [None if e is None else e.findtext(k) for e, k in ((settings, "Medium"), (lens, "Immersion"))]
    na = _number(lens, "LensNA")
    index = _number(settings, "RefractiveIndex") or _number(lens, "ImmersionRefractiveIndex")
    instrument: Json = {
        "na": na and round(na, 4),
        "index": index or index_of(medium[0]) or index_of(*medium, na=na),
    }
    instrument["magnification"] = _number(lens, "NominalMagnification")
    for key, tag in (("wavelength", "EmissionWavelength"), ("excitation", "ExcitationWavelength")):
        instrument[key] = [round(_number(channel, tag) or 0, 3) for channel in channels]
    instrument |= {"pinhole": pinholes, "microscope": [kind_of(channel.findtext) for channel in channels]}
    if (
        root.findtext(".//Dimensions/Z/ZAxisShear") == "Skew60"
    ):  # As Zeiss's warpaffine reads a lattice's stack.
        instrument |= {"angle": 30.0, "microscope": ["lightsheet"] * count}
    distances = root.findall(".//Scaling/Items/Distance")
    spacing = {item.get("Id", ""): 1e6 * (_number(item, "Value") or 0) for item in distances}
    colours = [re.fullmatch("#(?:..)?(......)", channel.findtext("Color", "")) for channel in channels]
    fields: Json = dict(
        listing=Listing(one_of_many=True),
        colours=[found and list(bytes.fromhex(found[1])) for found in colours],
    )
    times = _times(root)
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    fields["interval"] = step or _number(root, ".//Dimensions/T/Positions/Interval/Increment") or 0.0
    return spacing, names, instrument, fields
