"""Zeiss's CZI, through czifile. Each scene is an image, with its tiles put in their places."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np

from ...arrays import Array, Shape
from ..image import Extras, Image, noted
from ..lazy import Index, OnDisk, gathered
from ..ome import kind_of
from .common import image_of, index_of

_ZSTD, _ZSTD_WITH_HEADER = 5, 6
_ELEMENT, _ALL_ELEMENTS = 0.2, 1.25  # The pinholes of an Airyscan detector, in Airy units.


class _Block(NamedTuple):
    number: int  # In the file's directory.
    corner: tuple[int, int]
    shape: tuple[int, int]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*(segment not found|pending update).*")
        with czifile.CziFile(str(path)) as file:
            yield file


def _decoded(entry: Any) -> Array:
    """A block as (Y, X, samples). czifile 2019, the last for Python 3.11, predates Zstandard."""
    shape = tuple(entry.stored_shape[entry.axes.index(axis)] for axis in "YX0")
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(entry.data_segment().data(resize=False)).reshape(shape)
    raw = entry.data_segment().data(raw=True)
    header = raw[: raw[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    plain = np.frombuffer(imagecodecs.zstd_decode(raw[len(header) :]), np.uint8)
    if header[1:2] == b"\x01" and header[2] & 1:  # All the low bytes come before all the high ones.
        plain = plain.reshape(2, -1).T.ravel()
    values = plain.view(np.dtype(entry.dtype).base).reshape(shape)
    return values[..., [2, 1, 0, 3][: shape[2]]] if shape[2] >= 3 else values


def _load(blocks: dict[Shape, list[_Block]], shape: Shape, dtype: Any, path: Path, index: Index) -> Array:
    """Where no block lies, the values are zero."""
    with _opened(path) as file:

        def plane(place: Shape, within: Index) -> Array:
            wanted = [
                np.atleast_1d(np.arange(n)[item]) for n, item in zip(shape[-3:], within[:2], strict=False)
            ]
            out = np.zeros((len(wanted[0]), len(wanted[1]), shape[-1]), dtype)
            for block in blocks.get(place, ()):
                spans = zip(wanted, block.corner, block.shape, strict=True)
                rows, columns = (np.flatnonzero((at >= start) & (at < start + n)) for at, start, n in spans)
                if len(rows) and len(columns):
                    values = _decoded(file.subblock_directory[block.number])
                    part = values[wanted[0][rows] - block.corner[0]][:, wanted[1][columns] - block.corner[1]]
                    out[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = part
            return out[(*(slice(None) if isinstance(item, slice) else 0 for item in within[:2]), within[2])]

        return gathered(index, len(shape) - 3, plane)


def images(path: Path) -> list[Image]:
    with _opened(path) as file:
        scenes: dict[int, list[tuple[int, Any]]] = {}
        for number, entry in enumerate(file.subblock_directory):
            if entry.shape == entry.stored_shape:  # The others are a pyramid's coarser levels.
                scenes.setdefault(dict(zip(entry.axes, entry.start, strict=True)).get("S", 0), []).append(
                    (number, entry)
                )
        last = max(file.subblock_directory, key=lambda entry: entry.file_position).data_segment()
        if last.data_offset + last.data_size > path.stat().st_size:
            raise ValueError("its directory promises more pixels than it holds")
        for attachment in file.attachment_directory if file.header.attachment_directory_position else ():
            if (part := attachment.data_segment()).data_offset + part.data_size > path.stat().st_size:
                raise ValueError("it ends in the middle of an attachment")
        root = ElementTree.fromstring(file.metadata())
        names = {int(s.get("Index", 0)): s.get("Name") for s in root.findall(".//Dimensions/S/Scenes/Scene")}
        return [
            _scene(path, entries, root, names.get(scene) or (f"scene {scene}" if len(scenes) > 1 else ""))
            for scene, entries in sorted(scenes.items())
        ]


def _scene(path: Path, entries: list[tuple[int, Any]], root: Any, name: str) -> Image:
    entries = sorted(entries, key=lambda pair: pair[1].mosaic_index or 0)  # Later tiles lie on top.
    letters = [axis for axis in entries[0][1].axes if axis not in "SYX0"]
    starts, sizes = (
        np.array(
            [
                [dict(zip(e.axes, getattr(e, part), strict=True)).get(axis, 0) for axis in [*letters, *"YX0"]]
                for _, e in entries
            ]
        )
        for part in ("start", "shape")
    )
    if sizes[:, :-3].max(initial=1) > 1:
        raise LookupError(
            f"{path} is a line scan, with time or depth inside its blocks: export OME-TIFF with Bio-Formats"
        )
    starts -= starts.min(0)
    shape = tuple((starts + np.maximum(sizes, 1)).max(0).tolist())
    blocks = dict[Shape, list[_Block]]()
    for (number, _), start, size in zip(entries, starts.tolist(), sizes.tolist(), strict=True):
        blocks.setdefault(tuple(start[:-3]), []).append(
            _Block(number, (start[-3], start[-2]), (size[-3], size[-2]))
        )
    dtype = np.result_type(*{np.dtype(entry.dtype).base for _, entry in entries})
    data = OnDisk(partial(_load, blocks, shape, dtype), path, shape, dtype)
    axes = "".join(axis if axis in "TCZ" else "H" for axis in letters) + "YXS"
    sides = dict(zip(letters, shape, strict=False))
    image = image_of(data, axes, *_described(root, sides.get("C", 1), sides.get("H", 1) > 1), name)
    if absent := int(np.prod(shape[:-3])) - len(blocks):
        return noted(
            image, f"{absent} of its {absent + len(blocks)} planes were not recorded, and were read as zero"
        )
    return image


def _number(element: Any, where: str) -> float | None:
    text = None if element is None else element.findtext(where)
    value = float(text) if text and text.strip() else None
    return value if value == value else None


def _described(
    root: Any, count: int, by_element: bool
) -> tuple[dict[str, Any], list[str], dict[str, Any], Extras]:
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    channels = channels if len(channels) == count else []
    names = [channel.get("Name", "") for channel in channels]
    pinholes = [_number(channel, "PinholeSizeAiry") for channel in channels]
    if by_element and channels and "AiryScanRaw" in channels[0].findtext("ChannelType", ""):
        # After the raw channels come their sums, with no metadata of their own.
        raw = [channel for channel in channels if channel.get("Name")]
        channels = [raw[number % len(raw)] for number in range(count)]
        pinholes = [_ELEMENT if name else _ALL_ELEMENTS for name in names]
    settings = root.find(".//Information/Image/ObjectiveSettings")
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    lenses = root.findall(".//Information/Instrument/Objectives/Objective")
    lenses = [lens for lens in lenses if used is not None and lens.get("Id") == used.get("Id")] or lenses
    lens = lenses[0] if len(lenses) == 1 else None
    medium = [
        None if e is None else e.findtext(tag) for e, tag in ((settings, "Medium"), (lens, "Immersion"))
    ]
    na = _number(lens, "LensNA")
    instrument = {
        "na": na and round(na, 4),
        "index": _number(settings, "RefractiveIndex")
        or _number(lens, "ImmersionRefractiveIndex")
        or index_of(*medium, na=na),
        "wavelength": [round(_number(channel, "EmissionWavelength") or 0, 3) for channel in channels],
        "excitation": [round(_number(channel, "ExcitationWavelength") or 0, 3) for channel in channels],
        "pinhole": pinholes,
        "microscope": [
            kind_of(*map(c.findtext, ("AcquisitionMode", "ContrastMethod", "IlluminationType")))
            for c in channels
        ],
    }
    spacing = {
        item.get("Id"): 1e6 * (_number(item, "Value") or 0)
        for item in root.findall(".//Scaling/Items/Distance")
    }
    colours = [re.fullmatch("#(?:..)?(......)", channel.findtext("Color", "")) for channel in channels]
    extras = Extras(colours=[found and list(bytes.fromhex(found[1])) for found in colours])
    times = np.array(root.findtext(".//Dimensions/T/Positions/List/Offsets", "").split(), float)
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    extras["interval"] = _number(root, ".//Dimensions/T/Positions/Interval/Increment") or step
    return spacing, names, instrument, extras
