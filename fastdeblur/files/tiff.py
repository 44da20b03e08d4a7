"""Reading TIFF, ImageJ hyperstacks, OME-TIFF and LSM."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from tifffile import TiffFile, TiffPage, TiffPageSeries

from ..arrays import Array, Json, Shape
from ..model.image import Image, by_plane, noted, planes_of, viewed
from ..model.lazy import Index, OnDisk, arranged, gathered, is_whole
from ..model.units import MICROMETRES, SECONDS
from . import ome, record
from .image import TiffExtras, with_extras
from .tiffwrite import AXES_TAG, ORIENTATION_TAG, RECORD_TAG, check, write, write_all
from .vendors import fiji, lsm, metamorph, micromanager, scanimage
from .vendors.common import along

__all__ = ["check", "images", "members", "write", "write_all"]


class _Complaints(logging.Filter):
    """Catches tifffile's log of a damaged file. It would otherwise return the part that it could read."""

    found = ""

    def filter(self, entry: logging.LogRecord) -> bool:
        message = entry.getMessage()
        # Planes that an OME-TIFF lacks are dealt with one by one, and display settings are not pixels.
        harmless = re.search("OME series|MMStack series|display settings", message)
        if not harmless and re.search("invalid page offset|corrupted|missing|failed to read", message):
            self.found = self.found or message
        return False


_PRINTED = 200  # Pixels a centimetre. A resolution up to this is for a printer.
_MANY_PLANES = 200_000  # More must take up room in the file, to be believed.
_SMALL_PLANE = 1 << 20  # Pixels. A part of one is cut from the whole, since its chunks are hardly smaller.


@contextmanager
def _opened(path: Path) -> Iterator[TiffFile]:
    """Open a TIFF file, with its OME metadata even if another file of its set holds them."""
    complaints = _Complaints()
    logger = logging.getLogger("tifffile")
    logger.addFilter(complaints)
    try:
        with TiffFile(path) as file:
            xml = (file.ome_metadata if file.is_ome else None) or ""
            if ome.most_planes(xml) > max(_MANY_PLANES, file.filehandle.size / 50):
                raise ValueError(f"its header claims {ome.most_planes(xml)} planes")
            if (whole := _metadata_elsewhere(path, xml)) is None:
                yield file
            else:
                with TiffFile(path, omexml=whole) as member:
                    yield member
    finally:
        logger.removeFilter(complaints)
    if complaints.found:
        raise ValueError(complaints.found)


def _metadata_elsewhere(path: Path, xml: str) -> str | None:
    """The XML of the set that this file belongs to, if its own only names the file that has it."""
    if (name := ome.companion(xml)) is None or not (other := path.with_name(Path(name).name)).is_file():
        return None
    whole = str(tifffile.tiffcomment(other)) if ".tif" in other.suffix.lower() else other.read_text("utf-8")
    return whole if ome.most_planes(whole) <= max(_MANY_PLANES, len(whole)) else None


def images(path: Path) -> list[Image]:
    """Describe each series in a TIFF file, and leave its pixels on disk."""
    with _opened(path) as file:
        if file.is_scanimage and (settings := (file.scanimage_metadata or {}).get("FrameData")):
            return [_from_scanimage(file, path, settings)]
        numbers = [number for number, series in enumerate(file.series) if _is_own(file, series)]
        for number in numbers:
            _check_size(file, file.series[number])
        described = ome.parse(file.ome_metadata, path.name) if file.is_ome and file.ome_metadata else []
        if described and file.is_mmstack and len(numbers) == 1 and "R" in file.series[numbers[0]].axes:
            series = file.series[numbers[0]]
            positions = ome.parse(file.ome_metadata or "", None)
            described[0]["planes"] = ome.along_positions(positions, series.axes, series.shape)
        if len(described) != len(numbers):  # As where positions have become an axis.
            described = (described[:1] or [{}]) * len(numbers)
        found = [_image(file, path, number, dict(described[n])) for n, number in enumerate(numbers)]
        if file.is_ome and (name := ome.companion(file.ome_metadata or "")):
            note = f"its axes and pixel size are in {name}, which is not beside it, so it was read alone"
            found = [noted(image, "file-incomplete", note) for image in found]
        if pages := _loose_planes(file, numbers):
            first = found[0]
            data = OnDisk(
                partial(_load_planes, np.array(pages)),
                path,
                (len(pages), *first.data.shape),
                first.data.dtype,
            )
            return [replace(first, data=data, axes="Q" + first.axes)]
        return found


def members(path: Path) -> Iterator[Path]:
    """The files that hold the planes of this file's images."""
    with _opened(path) as file:
        for series in (series for series in file.series if _is_own(file, series) and series.is_multifile):
            yield from {Path(page.parent.filehandle.path) for page in series.pages if page is not None}


def _from_scanimage(file: TiffFile, path: Path, settings: Json) -> Image:
    """Lay out ScanImage's pages. tifffile guesses their axes from too few of the settings."""
    first = file.pages.first
    file.pages.useframes = True
    count = len(file.pages)
    while count and _end_of(file.pages[count - 1]) > file.filehandle.size:  # The acquisition was stopped.
        count -= 1
    layout = scanimage.pages_of(settings, count, first.description)
    data = OnDisk(
        partial(_load_planes, layout.numbers),
        path,
        (*layout.numbers.shape, *first.shape),
        np.dtype(first.dtype),
    )
    return scanimage.image(data, layout, settings, _spacing(first, {}))


def _end_of(page: TiffPage | tifffile.TiffFrame) -> int:
    return max(page.dataoffsets) + max(page.databytecounts)


def _is_own(file: TiffFile, series: TiffPageSeries) -> bool:
    """False for a thumbnail, and for an image of a multi-file set that has no plane in this file."""
    if len(file.series) == 1:
        return True
    if series.is_multifile or file.is_ome:
        return any(page is not None and page.parent is file for page in series.pages)
    return not series.keyframe.is_reduced and not (file.is_lsm and series is not file.series[0])


def _loose_planes(file: TiffFile, numbers: list[int]) -> list[int]:
    """The pages of a stack that was saved plane by plane, each as an image of its own; else none."""
    if file.is_ome or file.is_lsm or not numbers:
        return []
    if (first := file.series[numbers[0]]).shape != first.keyframe.shape or len(file.pages) < 2:
        return []
    pages = [page.aspage() for page in file.pages]
    planes = [page for page in pages if not page.is_reduced]
    alike = all((page.shape, page.dtype) == (first.shape, first.dtype) for page in planes)
    single = all(file.series[number].shape == first.shape for number in numbers)
    return [page.index for page in planes] if alike and single and len(planes) > 1 else []


def _check_size(file: TiffFile, series: TiffPageSeries) -> None:
    """Raise if a series promises more pixels than the file holds."""
    page = series.keyframe
    last = series.pages[-1] if series.dataoffset is None else None
    ends = [(series.dataoffset or -series.nbytes) + series.nbytes]
    if last is not None and last.parent is file:
        ends += map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    stored = sum(page.databytecounts) * (8 if page.compression == 1 else 1e5)
    lacks_chunks = len(page.dataoffsets) < math.prod(page.chunked)
    if max(ends) > file.filehandle.size or page.nbytes > stored or lacks_chunks:
        raise ValueError("its header promises more pixels than it holds")


def _image(file: TiffFile, path: Path, number: int, facts: Json) -> Image:
    """Describe one series. `facts` are those that its OME metadata give."""
    series = file.series[number]
    imagej = file.imagej_metadata or {}
    facts.pop("order", None)
    page = series.keyframe
    shape = series.shape
    dtype = series.dtype
    axes = re.sub("[^XYZTCSERH]", "Q", series.axes)
    if _true_colours(file, page) is not None:
        shape = (*shape, 3)
        dtype = np.dtype(np.uint8)
        axes = axes + "S"
    if _density_line(file, dtype):
        dtype = np.dtype(np.float32)
    if file.is_lsm:
        facts = lsm.described(file.lsm_metadata or {})
        axes = re.sub("[PM]", "R", series.axes).replace("S", "C")
    if file.is_ome or file.is_lsm:
        facts["origin"] = "microscopy"
    interval = imagej.get("finterval", 0) * SECONDS.get(str(imagej.get("tunit", "sec")).lower(), 0)
    if interval and not file.is_ome:  # There, ImageJ's description is of the first image only.
        facts.setdefault("interval", interval)
    lead = by_plane(0, shape, axes)
    planes = facts.get("planes", {}).items()
    facts["planes"] = {name: v.reshape(lead.shape) if v.size == lead.size else v for name, v in planes}
    stamps = facts.pop("stamps", None)
    if stamps is not None and "T" in axes and len(stamps) == shape[axes.index("T")]:
        facts["planes"]["DeltaT"] = by_plane(along(stamps - stamps[0], axes, "T"), shape, axes)
    if not any(facts.get("colours", ())) and isinstance(tables := imagej.get("LUTs"), list):
        facts["colours"] = [table[:, -1].tolist() for table in tables]
    shaped: Sequence[Json] = file.shaped_metadata or [{}]
    facts["spacing"] = facts.get("spacing") or _spacing(page, imagej or shaped[min(number, len(shaped) - 1)])
    # ImageJ leaves out a step of exactly 1, but fastdeblur leaves out one that it does not know.
    stepless = "spacing" not in imagej and "zunknown" not in imagej and RECORD_TAG not in page.tags
    if imagej and stepless and "Z" in axes and not file.is_ome:
        facts["spacing"] = _spacing(page, imagej | {"spacing": 1})
    labels = imagej.get("Labels", ())
    if "C" in axes and isinstance(labels, list) and len(set(labels)) == shape[axes.index("C")]:
        facts.setdefault("channels", tuple(labels[: len(set(labels))]))
    data = OnDisk(partial(_load, number), path, shape, dtype)
    image = Image(data, axes, record=record.decode(page.tags.valueof(RECORD_TAG)), **facts)
    extras = TiffExtras(
        {key: imagej[key] for key in ("LUTs", "mode", "Labels", "finterval", "tunit") if key in imagej},
        (page.resolution, page.resolutionunit) if "XResolution" in page.tags else None,
        page.tags.valueof(ORIENTATION_TAG),
    )
    image = _with_software_notes(with_extras(image, extras), file)
    return _as_it_was(_without_missing_planes(image, series), page.tags.valueof(AXES_TAG))


def _with_software_notes(image: Image, file: TiffFile) -> Image:
    """Add what the program that saved the file says of the image, in a header of its own."""
    if file.is_metaseries:
        return metamorph.with_series(image, file.metaseries_metadata or {})
    if file.is_stk:
        return metamorph.with_stack(image, file.stk_metadata or {})
    if file.is_micromanager:
        return micromanager.described(image, file)
    if isinstance(info := (file.imagej_metadata or {}).get("Info"), str) and not image.record:
        return fiji.described(image, info)
    return image


def _as_it_was(image: Image, axes: str | None) -> Image:
    """Make colour again of what was stored as channels for ImageJ's sake."""
    if not axes or sorted(axes.replace("S", "C")) != sorted(image.axes):
        return image
    order = [image.axes.index(letter) for letter in axes.replace("S", "C")]
    return viewed(image, lambda data: arranged(data, order), axes)


def _without_missing_planes(image: Image, series: TiffPageSeries) -> Image:
    """Cut an acquisition that was stopped to what is whole, or else read its missing planes as NaN."""
    if series.dataoffset is not None:
        return image
    there = [page is not None for page in series.pages]
    if all(there):
        return image
    lead = image.data.ndim - series.keyframe.ndim
    lacks = f"the file lacks {there.count(False)} of its {len(there)} planes"
    have = np.reshape(there, image.data.shape[:lead])
    shape = list(image.data.shape)
    for axis in range(lead):
        whole = have.reshape(int(np.prod(have.shape[: axis + 1])), -1).all(1)
        shape[axis] = max(int(np.argmin(np.r_[whole, False])), 1)
        have = have[tuple(map(slice, shape[:lead]))]
        if have.all():
            kept = f"the first {shape[axis]} of {image.data.shape[axis]} along {image.axes[axis]}"
            note = f"{lacks}, so only {kept} were read"
            if sum(there) - have.size > np.prod(image.data.shape[axis + 1 : lead]):
                break  # More is there than a last, unfinished step.
            planes = {name: v[tuple(map(slice, shape))] for name, v in planes_of(image).items()}
            data = replace(image.data, shape=tuple(shape))
            return noted(replace(image, data=data, planes=planes), "file-incomplete", note)
    load = partial(_load_with_gaps, image.data, np.reshape(there, image.data.shape[:lead]))
    gaps = replace(image.data, load=load, dtype=np.dtype(np.float32))
    return noted(replace(image, data=gaps), "file-incomplete", f"{lacks}, which were read as NaN")


def _load_with_gaps(data: OnDisk, there: Array, _: Path, index: Index) -> Array:
    values = data[index].astype(np.float32)
    values[~there[index[: there.ndim]]] = np.nan
    return values


def _true_colours(file: TiffFile, page: TiffPage) -> Array | None:
    """The palette, unless it is only a table for displaying intensities."""
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or page.colormap is None:
        return None
    if file.is_imagej or file.is_ome or file.is_lsm:
        return None
    colours = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T
    return None if (np.diff(colours.astype(int), axis=0) >= 0).all() else colours.astype(np.uint8)


def _density_line(file: TiffFile, dtype: np.dtype) -> tuple[float, float] | None:
    """The intercept and slope by which ImageJ turns stored values into those that it shows."""
    imagej = file.imagej_metadata or {}
    if dtype.kind == "u" and imagej.get("cf") == 0 and "c0" in imagej and "c1" in imagej:
        return float(imagej["c0"]), float(imagej["c1"])
    return None


def _as_light(file: TiffFile, page: TiffPage, stored: Array) -> Array:
    if line := _density_line(file, stored.dtype):
        return line[0] + line[1] * stored.astype(np.float32)
    # In ImageJ's files, white for zero is only a way of showing the values.
    if page.photometric != tifffile.PHOTOMETRIC.MINISWHITE or stored.dtype.kind not in "bu" or file.is_imagej:
        return stored
    return ~stored if stored.dtype == bool else (1 << page.bitspersample) - 1 - stored


def _load(number: int, path: Path, index: Index) -> Array:
    """Read an index of one series, in the quickest way that its storage allows."""
    with _opened(path) as file:
        series = file.series[number]
        if (colours := _true_colours(file, series.keyframe)) is not None:
            return colours[series.asarray()][index]
        lead = series.ndim - series.keyframe.ndim
        by_page = series.keyframe.size <= _SMALL_PLANE or is_whole(index[lead:], series.keyframe.shape)
        if is_whole(index, series.shape):
            data = series.asarray()
        elif series.dataoffset is not None:
            kind = np.dtype(file.byteorder + series.dtype.char)
            where = series.keyframe.parent.filehandle.path
            data = np.array(np.memmap(where, kind, "r", series.dataoffset, series.shape)[index])
        elif by_page and math.prod(series.shape[:lead]) == len(series):
            data = gathered(index, lead, partial(_plane_of, series, series.shape[:lead]))
        else:
            try:
                import zarr
            except ImportError:
                return _as_light(file, series.keyframe, series.asarray()[index])
            data = np.asarray(zarr.open_array(series.aszarr(level=0), mode="r")[index])
        return _as_light(file, series.keyframe, data)


def _plane_of(series: TiffPageSeries, lead: Shape, place: Shape, index: Index) -> Array:
    number = int(np.ravel_multi_index(place, lead)) if lead else 0
    if series.pages[number] is None:
        return np.zeros(series.keyframe.shape, series.dtype)[index]
    return np.asarray(series.asarray(key=number)).reshape(series.keyframe.shape)[index]


def _load_planes(pages: Array, path: Path, index: Index) -> Array:
    """Read an index of an image whose planes are the pages with these numbers."""
    with _opened(path) as file:

        def plane(place: Shape, within: Index) -> Array:
            if file.is_scanimage:  # Its pages may be virtual, and hold plain values.
                return np.asarray(file.pages[int(pages[place])].asarray())[within]
            page = file.pages[int(pages[place])].aspage()
            colours = _true_colours(file, page)
            values = _as_light(file, page, page.asarray()) if colours is None else colours[page.asarray()]
            return values[within]

        return gathered(index, pages.ndim, plane)


def _spacing(page: TiffPage, described: Json) -> dict[str, float]:
    """The pixel size in micrometres, from the resolution tags and ImageJ's description."""

    def unit_of(key: str) -> float | None:
        return MICROMETRES.get(str(described.get(key)).lower())

    unit = unit_of("unit")
    spacing = dict[str, float]()
    with suppress(ZeroDivisionError, TypeError, ValueError):
        x, y = page.resolution
        if unit is None and page.resolutionunit == tifffile.RESUNIT.CENTIMETER and x > _PRINTED:
            unit = 1e4
        if unit is not None and x > 0 and y > 0 and min(unit / x, unit / y) < 1e4:
            spacing = {"Y": (unit_of("yunit") or unit) / y, "X": unit / x}
            if depth := abs(float(described.get("spacing", 0))):
                spacing["Z"] = depth * (unit_of("zunit") or unit)
    return spacing
