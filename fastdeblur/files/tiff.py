"""TIFF, ImageJ hyperstacks and OME-TIFF."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..arrays import Array
from . import ome, record
from .image import MICROMETRES, Image, OnDisk, strips

_RECORD_TAG, _ORIENTATION_TAG = 65123, 274


class _Complaints(logging.Filter):
    """tifffile logs a damaged file and returns what it could read, which is not good enough."""

    def filter(self, entry: logging.LogRecord) -> bool:
        if re.search("invalid page offset|corrupted|missing|failed to read", message := entry.getMessage()):
            self.found = self.found or message
        return False

    found = ""


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addFilter(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(complaints)
    if complaints.found:
        raise ValueError(complaints.found)


def _true_colours(file: tifffile.TiffFile) -> Array | None:
    """The palette, unless it is only a table for displaying intensities."""
    page = file.series[0].keyframe
    if (
        page.photometric != tifffile.PHOTOMETRIC.PALETTE
        or page.colormap is None
        or file.is_imagej
        or file.is_ome
    ):
        return None
    colours = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T
    return None if (np.diff(colours.astype(int), axis=0) >= 0).all() else colours.astype(np.uint8)


def _load(path: Path, index: Any) -> Array:
    with _opened(path) as file:
        series, colours = file.series[0], _true_colours(file)
        if colours is not None:
            return colours[series.asarray()][index]
        if index is ...:
            data = series.asarray()
        elif series.dataoffset is not None:
            kind = np.dtype(file.byteorder + series.dtype.char)
            data = np.array(np.memmap(path, kind, "r", series.dataoffset, series.shape)[index])
        else:
            import zarr

            data = np.asarray(zarr.open_array(series.aszarr(level=0), mode="r")[index])
        if series.keyframe.photometric != tifffile.PHOTOMETRIC.MINISWHITE or data.dtype.kind not in "bu":
            return data
        return ~data if data.dtype == bool else (1 << series.keyframe.bitspersample) - 1 - data


def _check_size(file: tifffile.TiffFile) -> None:
    series, size = file.series[0], file.filehandle.size
    page, last = series.keyframe, series.pages[-1] if series.dataoffset is None else None
    ends = [(series.dataoffset or -series.nbytes) + series.nbytes]
    if last is not None and last.parent is file:
        ends += map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    stored = sum(page.databytecounts) * (8 if page.compression == 1 else 1e5)
    if max(ends) > size or page.nbytes > stored or len(page.dataoffsets) < math.prod(page.chunked):
        raise ValueError("its header promises more pixels than it holds")


def read(path: Path) -> Image:
    with _opened(path) as file:
        _check_size(file)
        series, page = file.series[0], file.series[0].keyframe
        shape, dtype, axes = series.shape, series.dtype, re.sub("[^XYZTCSER]", "Q", series.axes)
        if _true_colours(file) is not None:
            shape, dtype, axes = (*shape, 3), np.dtype(np.uint8), axes + "S"
        facts = ome.parse(file.ome_metadata) if file.is_ome and file.ome_metadata else {}
        imagej = file.imagej_metadata or {}
        shaped = (file.shaped_metadata or [{}])[0]
        extras = {
            "ome": file.is_ome,
            "imagej": {
                key: imagej[key] for key in ("LUTs", "mode", "Labels", "finterval", "tunit") if key in imagej
            },
            "resolution": (page.resolution, page.resolutionunit) if "XResolution" in page.tags else None,
            "orientation": page.tags.valueof(_ORIENTATION_TAG),
            "extrasamples": page.extrasamples,
            "notes": [f"read the first of the file's {len(file.series)} images"] * (len(file.series) > 1),
            **facts.pop("extras", {}),
        }
        facts["spacing"] = facts.get("spacing") or _spacing(page, imagej or shaped)
        labels = imagej.get("Labels", ())
        if "C" in axes and isinstance(labels, list) and len(set(labels)) == shape[axes.index("C")]:
            facts.setdefault("channels", tuple(labels[: len(set(labels))]))
        found = record.decode(page.tags.valueof(_RECORD_TAG))
    return Image(OnDisk(_load, path, shape, dtype), axes, record=found, extras=extras, **facts)


def _spacing(page: Any, described: dict[str, Any]) -> dict[str, float]:
    unit = MICROMETRES.get(str(described.get("unit")).lower())
    spacing: dict[str, float] = {}
    with suppress(ZeroDivisionError, TypeError, ValueError):
        x, y = page.resolution
        if (
            unit is None and page.resolutionunit == tifffile.RESUNIT.CENTIMETER and x > 200
        ):  # Finer than print.
            unit = 1e4
        if unit is not None and x > 0 and y > 0:
            spacing = {"Y": unit / y, "X": unit / x}
            if depth := abs(float(described.get("spacing", 0))):
                spacing["Z"] = depth * MICROMETRES.get(str(described.get("zunit")).lower(), unit)
    return spacing


def write(path: Path, image: Image, name: str) -> None:
    """As OME if asked or needed, else as a hyperstack where ImageJ has the axes, else as plain TIFF."""
    data, axes, extras, text = image.data, image.axes, image.extras, record.encode(image.record)
    spacing = image.spacing if image.unit == "um" else {}
    hyperstack = bool(re.fullmatch("T?Z?C?YX", axes))
    named = image.channels and "Labels" not in extras.get("imagej", {})
    as_ome = (
        ".ome." in name or extras.get("ome") or named or (not hyperstack and re.fullmatch("[TZC]+YX", axes))
    )
    as_ome = bool(as_ome and re.fullmatch("[TZCRE]*YXS?", axes))
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {"axes": axes}}
    if "S" in axes:
        samples = data.shape[axes.index("S")]
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        options["photometric"] = "rgb" if samples in (3, 4) else "minisblack"
    if "X" in spacing:
        per_micrometre = 1 / spacing["X"], 1 / spacing.get("Y", spacing["X"])
        if hyperstack and not as_ome:
            options["resolution"] = per_micrometre
        else:
            options.update(resolution=tuple(1e4 * r for r in per_micrometre), resolutionunit="CENTIMETER")
    elif extras.get("resolution"):
        options["resolution"], options["resolutionunit"] = extras["resolution"]
    if as_ome:
        options["metadata"].update(ome.describe(image))
    elif hyperstack:
        options["metadata"].update(extras.get("imagej", {}), **{"Info": text} if text else {})
        options["metadata"].update(
            {"unit": "um"} if spacing else {}, **{"spacing": spacing["Z"]} if "Z" in spacing else {}
        )
    elif "Z" in spacing:
        options["metadata"]["spacing"] = spacing["Z"]
    tags: list[Any] = [(_RECORD_TAG, "s", 0, text, True)] if text else []
    if extras.get("orientation"):
        tags.append((_ORIENTATION_TAG, "H", 1, int(extras["orientation"]), True))
    imagej = hyperstack and not as_ome
    large = math.prod(data.shape) > 1e9
    # Lay the file out first and then fill it, so that the pixels need never be in memory at once.
    with tifffile.TiffWriter(
        path, bigtiff=large and not imagej, imagej=imagej, ome=as_ome, byteorder="<"
    ) as file:
        place = file.write(
            shape=data.shape,
            dtype="<f4",
            extratags=tags,
            truncate=large and imagej,
            returnoffset=True,
            **options,
        )
    assert place is not None
    with path.open("rb+") as raw:
        raw.seek(place[0])
        raw.writelines(strips(data, "<f4", max(axes.find("Y"), 0)))
