"""The HDF5 files of Imaris, from version 5.5 on, through h5py. The finest level is read."""

import io
import itertools
import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (It lets h5py read the LZ4 that Imaris compresses with.)
import numpy as np

from ..arrays import Array, Index, Json, Shape, cut_up
from ..model.image import Image, nth, of_channel, planes_of, viewed
from ..model.lazy import OnDisk, arranged, gathered
from ..model.units import MICROMETRES
from . import record
from .ome import kind_of, mode_of
from .vendors.common import along, image_of

_AXES = "TCZYX"
_ROOT = {
    "ImarisDataSet": "ImarisDataSet",
    "ImarisVersion": "5.5.0",
    "DataSetDirectoryName": "DataSet",
    "DataSetInfoDirectoryName": "DataSetInfo",
    "ThumbnailDirectoryName": "Thumbnail",
}
_WAVELENGTHS = {"wavelength": "LSMEmissionWavelength", "excitation": "LSMExcitationWavelength"}
_OWN = "DataSetInfo/fastdeblur"  # The record, and which of the sizes and times are real ones.
_COARSEST = 1 << 20  # Voxels. Levels are added until one has no more.
_CHUNK = (16, 256, 256)
_BINS = 256
_THUMBNAIL = 256
_EPOCH = datetime(2000, 1, 1)


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:  # Some network file systems have no locks, and Imaris locks a file that it shows.
        return h5py.File(path, "r", locking=False)


def _volume(time: int, channel: int, level: int = 0, suffix: str = "") -> str:
    """The name of a group. The data sets after the first have their number as a `suffix`."""
    return f"DataSet{suffix}/ResolutionLevel {level}/TimePoint {time}/Channel {channel}"


def _texts(file: h5py.File, group: str) -> dict[str, str]:
    """A group's attributes. Imaris stores each as an array of single characters."""

    def text(value: Any) -> str:
        parts = np.ravel(value).tolist()
        raw = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
        return raw.decode(errors="replace").strip("\0 ")

    return {name: text(value) for name, value in file[group].attrs.items()} if group in file else {}


def _number(texts: dict[str, str], *names: str) -> float:
    """The number that the first of these begins with, as in ``520 nm``; otherwise 0."""
    found = (re.match(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", texts.get(name, ""), re.IGNORECASE) for name in names)
    return next((float(match[0]) for match in found if match), 0.0)


def _load(shape: Shape, suffix: str, path: Path, index: Index) -> Array:
    """Read the voxels at an index of the axes TCZYX."""
    with _opened(path) as file:

        def volume(place: Shape, within: Index) -> Array:
            # The data are padded to whole chunks, and HDF5 cannot step backwards.
            wanted = [np.arange(n)[item] for n, item in zip(shape[2:], within, strict=True)]
            box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in wanted)
            steps = tuple(slice(None, None, item.step) if isinstance(item, slice) else 0 for item in within)
            return np.asarray(file[f"{_volume(place[0], place[1], 0, suffix)}/Data"][box][steps])

        return gathered(index, 2, volume)


def images(path: Path) -> list[Image]:
    """Describe the file's images, and leave their pixels on disk."""
    if not h5py.is_hdf5(path):
        raise LookupError(f"{path} is not a file of Imaris 5.5 or later: save it again in Imaris")
    with _opened(path) as file:
        numbered = itertools.takewhile(
            lambda suffix: f"DataSet{suffix}" in file, map(str, itertools.count(1))
        )
        return [_image(file, path, suffix) for suffix in ("", *numbered)]


def _image(file: h5py.File, path: Path, suffix: str) -> Image:
    """Describe one data set."""
    level = file[f"DataSet{suffix}/ResolutionLevel 0"]
    times = sum(name.startswith("TimePoint") for name in level)
    count = sum(name.startswith("Channel") for name in level["TimePoint 0"])
    if file.get(_volume(0, 0, 0, suffix)) is None:
        raise LookupError(f"{path} only links to its pixels: keep its .h5 files beside it")
    first = file[f"{_volume(0, 0, 0, suffix)}/Data"]
    sizes = _texts(file, _volume(0, 0, 0, suffix))
    info = _texts(file, f"DataSetInfo{suffix}/Image")
    channels = [_texts(file, f"DataSetInfo{suffix}/Channel {number}") for number in range(count)]
    own = _texts(file, _OWN)
    seconds = _seconds(_texts(file, f"DataSetInfo{suffix}/TimeInfo"), times)
    stated = (_number(sizes, f"ImageSize{axis}") or _number(info, axis) for axis in "ZYX")
    sides = [min(int(side) or padded, padded) for side, padded in zip(stated, first.shape, strict=True)]
    shape = (times, count, *sides)
    data = OnDisk(partial(_load, shape, suffix), path, shape, first.dtype.newbyteorder("="))
    unknown = own.get("Unknown", "")
    spacing, planes = _places(info, sides, unknown)
    fields: Json = dict(planes=planes, colours=[_colour(channel) for channel in channels])
    if seconds is not None and "T" not in unknown:
        fields["planes"]["DeltaT"] = along(seconds, _AXES, "T")
        fields["interval"] = float(np.median(np.diff(seconds)))
    names = [re.sub(r"^\(name not specified\)$", "", channel.get("Name", "")) for channel in channels]
    image = image_of(data, _AXES, (spacing, names, _instrument(info, channels), fields))
    return replace(image, record=record.decode(own.get("Record")))


def _places(info: dict[str, str], sides: list[int], unknown: str) -> tuple[Json, Json]:
    """The size of a voxel, and the place of the first. The extents are the outer faces of the volume."""
    unit = MICROMETRES.get(info.get("Unit", "um").lower(), 0)
    spacing = {}
    planes = {}
    for number, (axis, side) in enumerate(zip("XYZ", sides[::-1], strict=True)):
        low = _number(info, f"ExtMin{number}") * unit
        high = _number(info, f"ExtMax{number}") * unit
        if axis not in unknown:
            spacing[axis] = round(abs(high - low) / side, 9)
        if low:
            planes[f"Position{axis}"] = low
    return spacing, planes


def _seconds(stamps: dict[str, str], count: int) -> Array | None:
    """The time of each point from the first, or None if the stamps are missing or do not rise."""
    with suppress(KeyError, ValueError):
        times = [datetime.fromisoformat(stamps[f"TimePoint{number + 1}"]) for number in range(count)]
        seconds = np.array([(time - times[0]).total_seconds() for time in times])
        return seconds if count > 1 and np.diff(seconds).min() > 0 else None
    return None


def _colour(channel: dict[str, str]) -> list[int] | None:
    with suppress(KeyError, ValueError):
        red, green, blue = (round(255 * min(float(share), 1)) for share in channel["Color"].split())
        return [red, green, blue]
    return None


def _instrument(info: dict[str, str], channels: list[dict[str, str]]) -> Json:
    """Depending on its version, Imaris keeps the optics with the image or with each channel."""
    each = [info | channel for channel in channels]
    instrument: Json = {name: [_number(one, key) for one in each] for name, key in _WAVELENGTHS.items()}
    instrument["microscope"] = [kind_of({"AcquisitionMode": one.get("MicroscopeMode")}.get) for one in each]
    instrument["na"] = _number(each[0], "NumericalAperture")
    instrument["index"] = _number(each[0], "RefractionIndexImmersion", "RefractionIndex")
    return instrument


def _in_order(image: Image) -> Image:
    """View an image with the axes TCZYX, or refuse one that has others."""
    letters = image.axes.replace("S", "C")
    if "Z" not in letters:
        letters = "Z".join(letters.rsplit("Q", 1))
    kept = [letter for letter, n in zip(letters, image.data.shape, strict=True) if n > 1 or letter in _AXES]
    if len(set(kept) & set(_AXES)) < len(kept):
        raise ValueError(f"Imaris holds the axes TCZYX, not {image.axes}: write .tif, or give --axes")
    order = [letters.index(axis) if axis in letters else None for axis in _AXES]
    return viewed(image, lambda data: arranged(data, order), _AXES)


def check(image: Image, name: str) -> None:
    _in_order(image)


def _describe(file: h5py.File, group: str, texts: Json) -> None:
    """Imaris reads only arrays of single characters, of HDF5's plain C type."""
    node = file.require_group(group)
    for name, value in texts.items():
        characters = np.frombuffer(str(value).encode(), "S1")
        if len(characters):
            space = h5py.h5s.create_simple(characters.shape)
            h5py.h5a.create(node.id, name.encode(), h5py.h5t.C_S1, space).write(characters, h5py.h5t.C_S1)


def _levels(sides: Shape) -> list[Shape]:
    """The sides of each level. An axis is halved unless it is already much the shortest."""
    levels = [sides]
    while math.prod(last := levels[-1]) > _COARSEST:
        levels.append(tuple(n // 2 if n > 1 and (10 * n) ** 2 > math.prod(last) / n else n for n in last))
    return levels


class _Patient(io.FileIO):
    """A file that keeps a failure to write until it is closed. HDF5 would crash on it, as on a full disk."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self.failure is not None:
            raise self.failure


def write(path: Path, image: Image, name: str) -> None:
    """Write an image with all its levels of resolution, its metadata and a thumbnail."""
    image = _in_order(image)
    times, count, *sides = image.data.shape
    levels = _levels(tuple(sides))
    with _Patient(path, "w+") as raw, h5py.File(raw, "w") as file:
        _describe(file, "/", _ROOT)
        file.attrs["NumberOfDataSets"] = np.array([1], np.uint32)
        ranges = [[_write_volume(file, image, t, c, levels) for t in range(times)] for c in range(count)]
        _write_info(file, image, [(float(np.min(one)), float(np.max(one))) for one in ranges])
        file["Thumbnail/Data"] = _thumbnail(file[f"{_volume(0, 0, len(levels) - 1)}/Data"], levels[-1])


def _write_volume(
    file: h5py.File, image: Image, time: int, channel: int, levels: list[Shape]
) -> tuple[float, float]:
    """Write all the levels of one channel at one time, a chunk at a time. Returns the range of its values."""
    storage = image.storage
    finer = arranged(image.data, [2, 3, 4], {0: time, 1: channel})
    extremes = []
    for level, sides in enumerate(levels):
        chunks = tuple(map(min, _CHUNK, sides))
        padded = tuple(math.ceil(n / chunk) * chunk for n, chunk in zip(sides, chunks, strict=True))
        name = _volume(time, channel, level)
        compression: Json = {"compression": "gzip", "compression_opts": 2} if storage.compress else {}
        data = file.create_dataset(f"{name}/Data", padded, storage.dtype, chunks=chunks, **compression)
        factors = [n // m for n, m in zip(levels[max(level - 1, 0)], sides, strict=True)]
        boxes = _boxes(sides, (*chunks[:2], sides[2]))
        for box in boxes:
            values = _binned(finer, box, factors)
            data[box] = np.rint(values) if data.dtype.kind == "u" else values
            if not level:
                finite = values[np.isfinite(values)]
                extremes += [np.min(finite, initial=0), np.max(finite, initial=0)]
        low = float(min(extremes))
        high = max(float(max(extremes)), low + 1e-6)
        counts = sum(np.histogram(data[box], _BINS, (low, high))[0] for box in boxes)
        file[f"{name}/Histogram"] = np.asarray(counts, np.uint64)
        sizes = {f"ImageSize{axis}": n for axis, n in zip("ZYX", sides, strict=True)}
        _describe(file, name, sizes | {"HistogramMin": low, "HistogramMax": high})
        finer = data
    return low, high


def _boxes(sides: Shape, most: Shape) -> list[tuple[slice, ...]]:
    return list(itertools.product(*(cut_up(slice(0, n), step) for n, step in zip(sides, most, strict=True))))


def _binned(finer: Any, box: tuple[slice, ...], factors: list[int]) -> Array:
    """A box of a level, as the means of the level before."""
    pairs = list(zip(box, factors, strict=True))
    values = np.asarray(finer[tuple(slice(side.start * n, side.stop * n) for side, n in pairs)], np.float32)
    split = [length for side, n in pairs for length in (side.stop - side.start, n)]
    return np.asarray(values.reshape(split).mean((1, 3, 5)))


def _write_info(file: h5py.File, image: Image, ranges: list[tuple[float, float]]) -> None:
    """Write the extents, channels and times. `ranges` are the lowest and highest value of each channel."""
    times, count, *sides = image.data.shape
    spacing = image.spacing if image.unit == "um" else {}
    planes = {} if image.unscaled_stage else planes_of(image)
    info: Json = {
        "Unit": "um",
        "Noc": count,
        "Name": image.name,
        "NumericalAperture": image.instrument.get("na", ""),
    }
    for number, (axis, side) in enumerate(zip("XYZ", sides[::-1], strict=True)):
        low = float(np.nan_to_num(np.ravel(planes.get(f"Position{axis}", 0))[0]))
        info |= {axis: side, f"ExtMin{number}": low, f"ExtMax{number}": low + side * spacing.get(axis, 1.0)}
    _describe(file, "DataSetInfo/Image", info)
    _describe(
        file, "DataSetInfo/ImarisDataSet", {"Creator": "fastdeblur", "NumberOfImages": 1, "Version": "5.5"}
    )
    for channel, (low, high) in enumerate(ranges):
        colour = nth(image.colours, channel) or [255] * 3
        texts: Json = {key: of_channel(image, name, channel) or "" for name, key in _WAVELENGTHS.items()}
        texts["Name"] = nth(image.channels, channel) or ""
        texts["Color"] = " ".join(f"{value / 255:.3f}" for value in colour)
        texts |= {"ColorMode": "BaseColor", "ColorOpacity": 1, "ColorRange": f"{low} {high}"}
        texts["MicroscopeMode"] = mode_of(of_channel(image, "microscope", channel)) or ""
        texts["RefractionIndexImmersion"] = image.instrument.get("index", "")
        _describe(file, f"DataSetInfo/Channel {channel}", texts)

    # The format cannot leave a size or a time unstated, so those that stand in are listed.
    unknown = [axis for axis in "ZYX" if axis not in spacing]
    seconds = np.arange(times) * (image.interval or 1.0)
    if "DeltaT" in planes and np.isfinite(planes["DeltaT"]).all():
        seconds = planes["DeltaT"].reshape(times, -1)[:, 0]
    elif not image.interval:
        unknown.append("T")
    stamps = {
        f"TimePoint{number}": (_EPOCH + timedelta(seconds=float(time))).isoformat(" ", "milliseconds")
        for number, time in enumerate(seconds, 1)
    }
    _describe(file, "DataSetInfo/TimeInfo", {"DatasetTimePoints": times, "FileTimePoints": times} | stamps)
    _describe(file, _OWN, {"Record": record.encode(image.record), "Unknown": "".join(unknown)})


def _thumbnail(coarsest: Any, sides: Shape) -> Array:
    """Draw a square of RGBA pixels from the brightest voxels along z."""
    brightest = np.nan_to_num(coarsest[tuple(map(slice, sides))].max(0).astype(float))
    picked = brightest[np.ix_(*(np.arange(_THUMBNAIL) * n // _THUMBNAIL for n in brightest.shape))]
    grey = (255 * (picked - picked.min()) / (np.ptp(picked) or 1)).astype(np.uint8)
    return np.stack([grey, grey, grey, np.full_like(grey, 255)], -1).reshape(_THUMBNAIL, -1)
