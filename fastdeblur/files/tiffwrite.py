"""Writing TIFF: as OME if asked or needed, else as a hyperstack where ImageJ has the axes, else plain."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from tifffile import OmeXml, TiffFile, TiffWriter

from ..arrays import Array, Keywords, Shape, Sliceable, ceil_div
from ..model import note
from ..model.image import Image, planes_of, viewed
from ..model.lazy import arranged, stacked, strips
from . import ome, record
from .image import TiffExtras, extras_of, with_extras

RECORD_TAG = 65123
AXES_TAG = 65124
ORIENTATION_TAG = 274
_DESCRIPTION_TAG = 270
_HYPERSTACK = "T?Z?C?YX"
_LARGE_PAGE = 1 << 26  # A page with more pixels is compressed in tiles, so as not to be held whole.
_TILE = 512  # The side of such a tile.
_LARGE = 10**9  # Values. Offsets of 32 bits reach little further.


def _is_ome_name(name: str) -> bool:
    return ".ome." in name


def check(image: Image, name: str) -> None:
    """Refuse an image whose axes OME-TIFF cannot hold, if the name asks for that format."""
    if not _is_ome_name(name):
        return
    named = _with_named_axes(_colour_as_channels(image)).axes
    if not re.fullmatch("[TZCREH]*YXS?", named):
        raise ValueError(f"OME-TIFF cannot hold the axes {image.axes}: write a plain .tif, or give --axes")
    if "Q" in image.axes:
        stored = f"OME-TIFF has no unnamed axis, so {image.axes} is stored as {named}"
        note("axes-renamed", f"{stored}; --axes says what they are")


def write(path: Path, image: Image, name: str) -> None:
    """Write OME-TIFF if the name or the metadata call for it, and otherwise ImageJ's or a plain TIFF."""
    stored = _colour_as_channels(image)
    axes = stored.axes
    hyperstack = bool(re.fullmatch(_HYPERSTACK, axes))
    named = image.channels and "Labels" not in _display(image)
    reordered = not hyperstack and re.fullmatch("[TZC]+YX", axes)
    wanted = planes_of(image) or image.origin == "microscopy" or named or reordered
    large = math.prod(image.data.shape) > _LARGE
    if _is_ome_name(name) or (wanted and re.fullmatch("[TZCREH]*YXS?", axes)):
        _write_ome(path, [image], large)
        return
    # ImageJ reads a large stack from its first page's tags, if it is not compressed and no page is as large.
    imagej = hyperstack and math.prod(stored.data.shape[0 if image.storage.compress else -2 :]) <= _LARGE
    with TiffWriter(path, bigtiff=large and not imagej, imagej=imagej, ome=False, byteorder="<") as file:
        options = _for_imagej(stored) | {"truncate": large} if imagej else _plain(stored)
        _add(file, path, stored, image.axes, options)


def write_all(path: Path, images: Iterable[Image], values: int, name: str) -> None:
    """Write the images as the series of one OME-TIFF."""
    _write_ome(path, images, large=values > _LARGE)


def _write_ome(path: Path, images: Iterable[Image], large: bool) -> None:
    """Write an OME-TIFF. Its first page has a second description, for an ImageJ without Bio-Formats."""
    xml = OmeXml()
    written = list[Image]()
    for_imagej = ""
    with TiffWriter(path, bigtiff=large, ome=False, byteorder="<") as file:
        for image in images:
            stored = _with_one_other_axis(_with_named_axes(_colour_as_channels(image)))
            options = _resolution(stored, 1e4, "CENTIMETER")
            options |= {"metadata": None} if written else {"description": "to come", "metadata": {}}
            _add(file, path, stored, image.axes, options)
            shape = stored.data.shape
            axes = stored.axes
            lead = axes.index("Y")
            samples = shape[-1] if axes[-1] == "S" else 1
            pages: Any = (math.prod(shape[:lead]), 1, 1, *shape[lead : lead + 2], samples)
            xml.addimage(image.storage.dtype, shape, pages, axes=axes, **ome.describe(stored))
            for_imagej = for_imagej or _imagej_description(stored)
            written.append(replace(stored, data=np.broadcast_to(0, shape)))
    with TiffFile(path, mode="r+") as file:
        first, second = (tag for tag in file.pages.first.tags if tag.code == _DESCRIPTION_TAG)
        second.overwrite(for_imagej)
        first.overwrite(ome.completed(xml.tostring(), written))


def _with_named_axes(image: Image) -> Image:
    """Name the unnamed axes Z, T or C, since OME has no unnamed axis."""
    spare = [letter for letter in "ZTC" if letter not in image.axes]
    for letter in spare[: image.axes.count("Q")]:
        image = replace(image, axes=letter.join(image.axes.rsplit("Q", 1)))
    return image


def _with_one_other_axis(image: Image) -> Image:
    """Join the axes that OME has no room for.

    It can fold one into the T, Z or C before it, or into a spare one.
    """
    axes = image.axes
    others = [n for n, letter in enumerate(axes) if letter not in "TZCYXS"]
    homeless = sum(n == 0 or axes[n - 1] not in "TZC" for n in others)
    if homeless <= len(set("TZC") - set(axes)) and len({axes[n] for n in others}) == len(others):
        return image
    rest = [n for n in range(len(axes)) if n not in others]
    at = rest.index(axes.index("T")) + 1 if "T" in axes else 0

    def joined(data: Sliceable) -> Any:
        places = np.ndindex(*(data.shape[n] for n in others))
        parts = [arranged(data, rest, dict(zip(others, place, strict=True))) for place in places]
        whole = np.stack(parts) if isinstance(data, np.ndarray) else stacked(parts, (len(parts),))
        return arranged(whole, [*range(1, at + 1), 0, *range(at + 1, whole.ndim)])

    letters = "".join(axes[n] for n in rest)
    return viewed(image, joined, letters[:at] + axes[others[0]] + letters[at:])


def _colour_as_channels(image: Image) -> Image:
    """Make channels of a colour image's bands. ImageJ cannot open float samples that share a page."""
    if "S" not in image.axes or "C" in image.axes or "Y" not in image.axes:
        return image
    order = [axis for axis, letter in enumerate(image.axes) if letter != "S"]
    order.insert([image.axes[axis] for axis in order].index("Y"), image.axes.index("S"))
    image = viewed(image, lambda data: arranged(data, order), "".join(image.axes[axis] for axis in order))
    at = image.axes.index("S")
    planes = {name: values.repeat(image.data.shape[at], at) for name, values in image.planes.items()}
    colours = (255 * np.eye(3, dtype=int)).tolist()
    image = replace(image, axes=image.axes.replace("S", "C"), planes=planes, colours=colours)
    return with_extras(image, extras_of(image, TiffExtras)._replace(imagej={"mode": "composite"}))


def _display(image: Image) -> Keywords:
    """ImageJ's settings from the image's file, for the channels that it still has."""
    settings = dict(extras_of(image, TiffExtras).imagej)
    if picks := image.listing.picked:
        settings.pop("Labels", None)
        if isinstance(tables := settings.get("LUTs"), list) and max(picks) < len(tables):
            settings["LUTs"] = [tables[pick] for pick in picks]
    return settings


def _spacing(image: Image) -> dict[str, float]:
    return image.spacing if image.unit == "um" else {}


def _resolution(image: Image, micrometres: float, unit: str | None) -> Keywords:
    """The keywords for a page's resolution, in pixels to so many micrometres."""
    if "X" in (spacing := _spacing(image)):
        each = micrometres / spacing["X"], micrometres / spacing.get("Y", spacing["X"])
        return {"resolution": each, "resolutionunit": unit}
    given = extras_of(image, TiffExtras).resolution
    return {"resolution": given[0], "resolutionunit": given[1]} if given else {}


def _plain(image: Image) -> Keywords:
    metadata: Keywords = {"axes": image.axes}
    if "Z" in _spacing(image):
        metadata["spacing"] = image.spacing["Z"] / 1e4
    return {"metadata": metadata, **_resolution(image, 1e4, "CENTIMETER")}


def _for_imagej(image: Image) -> Keywords:
    """The keywords with which tifffile writes an ImageJ hyperstack."""
    metadata = {"axes": image.axes, **_display(image)}
    if "LUTs" not in metadata and (colours := image.colours) and all(colours):
        metadata["LUTs"] = [np.outer(rgb, np.linspace(0, 1, 256)).round().astype("u1") for rgb in colours]
    if image.interval:
        metadata.setdefault("finterval", image.interval)
    if image.record:
        metadata["Info"] = record.encode(image.record)
    if spacing := _spacing(image):
        metadata |= {"unit": "um", **({"spacing": spacing["Z"]} if "Z" in spacing else {"zunknown": True})}
    return {"metadata": metadata, **_resolution(image, 1, None)}


def _imagej_description(image: Image) -> str:
    """The text from which ImageJ reads the axes and the scale of a plain TIFF."""
    if "S" in image.axes:
        return ""
    sides = dict(zip(image.axes, image.data.shape, strict=True))
    spacing = _spacing(image)
    entries: Keywords = {"ImageJ": "1.11a", "images": math.prod(image.data.shape[:-2])}
    if re.fullmatch(_HYPERSTACK, image.axes):
        entries |= {"channels": sides.get("C", 1), "slices": sides.get("Z", 1), "frames": sides.get("T", 1)}
        entries |= {"hyperstack": "true", "mode": _display(image).get("mode", "grayscale")}
    if "X" in spacing:
        entries |= {"unit": "cm", **({"spacing": spacing["Z"] / 1e4} if "Z" in spacing else {})}
    if image.interval:
        entries["finterval"] = image.interval
    return "".join(f"{key}={value}\n" for key, value in entries.items())


def _add(file: TiffWriter, path: Path, image: Image, own_axes: str, options: Keywords) -> None:
    """Lay the image out first and then fill it, so that the pixels need never be in memory at once."""
    data = image.data
    axes = image.axes
    tags = options.setdefault("extratags", [])
    if image.record:
        tags.append((RECORD_TAG, "s", 0, record.encode(image.record), True))
    if "S" in own_axes and "S" not in axes:
        tags.append((AXES_TAG, "s", 0, own_axes, True))
    if orientation := extras_of(image, TiffExtras).orientation:
        tags.append((ORIENTATION_TAG, "H", 1, int(orientation), True))
    options["photometric"] = "minisblack"
    if "S" in axes:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    dtype = np.dtype(image.storage.dtype).newbyteorder("<")
    lead = max(axes.find("Y"), 0)
    if image.storage.compress:  # Deflate with no predictor, which older versions of ImageJ would ignore.
        options |= {"compression": "zlib", "compressionargs": {"level": 1}}
        pages: Any = (np.asarray(data[place], dtype) for place in np.ndindex(*data.shape[:lead]))
        if lead == len(axes) - 2 and math.prod(data.shape[lead:]) > _LARGE_PAGE:
            pages = _tiles(data, dtype)
            options["tile"] = (_TILE, _TILE)
        file.write(pages, shape=data.shape, dtype=dtype, **options)
        return
    start, _ = cast(Shape, file.write(shape=data.shape, dtype=dtype, returnoffset=True, **options))
    file.filehandle.flush()
    with path.open("rb+") as raw:
        raw.seek(start)
        raw.writelines(strips(data, dtype, lead))


def _tiles(data: Sliceable, dtype: np.dtype) -> Iterator[Array]:
    *lead, rows, columns = data.shape
    for *place, row in np.ndindex(*lead, ceil_div(rows, _TILE)):
        strip = np.asarray(data[(*place, slice(row * _TILE, (row + 1) * _TILE))], dtype)
        yield from (strip[:, start : start + _TILE] for start in range(0, columns, _TILE))
