"""OME-Zarr: any version in, and 0.5 out, with coarser levels for viewers."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..arrays import Array, Index, Json, Keywords, Shape, window_at
from ..model import note
from ..model.image import Image, Storage, by_plane, noted, nth, planes_of, unlabelled_axes, viewed
from ..model.lazy import OnDisk, arranged
from ..model.units import MICROMETRES, SECONDS
from . import atomic, record
from .image import ZarrExtras, extras_of, listed_as, unreadable, with_extras

_Chunk = tuple[zarr.Array, Index]
_ONE_FIELD = "give the path of one field in it"
_TIMES = "fastdeblur_times"  # The specification has no place for the time of each plane.
_SMALLEST = 256  # Levels are halved across until they are no larger.
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CUSTOM = {"R": "position", "E": "spectrum", "H": "view"}


def _load(level: str, path: Path, index: Index) -> Array:
    return np.asarray(zarr.open_array(path / level, mode="r")[index])


def on_disk(path: Path, level: str = "0") -> OnDisk:
    array = zarr.open_array(path / level, mode="r")
    return OnDisk(partial(_load, level), path, array.shape, array.dtype)


def images(path: Path) -> list[Image]:
    """List a store's images: one, or the series of a converted file, or the fields of a well or a plate."""
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise LookupError(f"{path} has no Zarr metadata; for a plate, {_ONE_FIELD}")
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return [Image(on_disk(path, ""), unlabelled_axes(node.ndim))]
    attributes: Any = node.attrs.asdict()
    ome = attributes.get("ome", attributes)
    if "multiscales" in ome:
        image = _image(path, ome, record.decode(attributes.get("fastdeblur")))
        times = {name: np.array(values, float) for name, values in attributes.get(_TIMES, {}).items()}
        return [_upright(listed_as(replace(image, planes={**image.planes, **times}), files=(path,)))]
    listed = ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images", ())
    parts = [part["path"] for part in listed]
    if not parts and "bioformats2raw.layout" in ome:
        parts = list(itertools.takewhile(lambda name: (path / name).exists(), map(str, itertools.count())))
    if not parts:
        raise LookupError(f"{path} is not a finished OME-Zarr image, and lists no fields; {_ONE_FIELD}")
    own = {key: ome[key] for key in ("plate", "well") if key in ome}
    found = [_within(image, part, own) for part in parts for image in _images_of_part(path / part)]
    absent = [image.name for image in found if image.listing.aside]
    if len(absent) == len(found):
        raise LookupError(f"{path} holds none of the images that it lists")
    if absent and "plate" in own:
        passed = f"passed over what is listed but was never acquired: {', '.join(absent)}"
        found = [noted(image, "file-incomplete", passed) for image in found]
    return found


def _images_of_part(path: Path) -> list[Image]:
    """List the images of one well or field. One that is absent or damaged does not hide the others."""
    if not path.exists():
        return [unreadable("it is listed, but was never acquired", aside=True)]
    try:
        return images(path)
    except (LookupError, ValueError, OSError, TypeError) as error:
        return [unreadable(str(error))]


def _within(image: Image, part: str, group: Json) -> Image:
    """An image of a part of a group. If that is a plate or a well, `group` describes it."""
    if group:
        below = {f"{part}/{key}".rstrip("/"): value for key, value in image.listing.groups.items()}
        image = listed_as(image, groups={"": group} | below, one_of_many=True)
    return replace(image, name=f"{part}/{image.name}".rstrip("/"))


def _letters(axes: Sequence[Json]) -> str:
    """Name the axes by their types. Those of space go by their order, unless they are called x, y and z."""
    kinds = [axis.get("type") or _KINDS.get(axis["name"].upper()) for axis in axes]
    names = [axis["name"].upper() for axis, kind in zip(axes, kinds, strict=True) if kind == "space"]
    space = iter(names if set(names) <= set("ZYX") else "ZYX"[-len(names) :])
    others = {kind: letter for letter, kind in (_KINDS | _CUSTOM).items()}
    return "".join(next(space) if kind == "space" else others.get(kind or "", "Q") for kind in kinds)


def _axes_of(pyramid: Json) -> Any:
    """A pyramid's axes.

    From version 0.6, they are those of the system of coordinates that its levels lead to.
    """
    systems = {system["name"]: system["axes"] for system in pyramid.get("coordinateSystems", ())}
    if not systems:
        return pyramid.get("axes", "tczyx")
    output = pyramid["datasets"][0]["coordinateTransformations"][-1].get("output")
    return systems.get(output.get("name") if isinstance(output, dict) else output) or next(
        iter(systems.values())
    )


def _flattened(steps: list[Json]) -> Iterator[Json]:
    for step in steps:
        yield from _flattened(step["transformations"]) if step.get("type") == "sequence" else [step]


def _upright(image: Image) -> Image:
    """Put an image's axes of space last, as z, y and x. The specification only recommends that order."""
    order = sorted(range(len(image.axes)), key=lambda axis: "ZYX".find(image.axes[axis]))
    if order == sorted(order):
        return image
    image = viewed(image, lambda data: arranged(data, order), "".join(image.axes[axis] for axis in order))
    axes, scale, shift, omero = extras_of(image, ZarrExtras)
    ordered = ZarrExtras(
        [axes[n] for n in order], [scale[n] for n in order], [shift[n] for n in order], omero
    )
    return with_extras(image, ordered)


def _image(path: Path, ome: Json, made: Json | None) -> Image:
    """Describe the finest level of a store, with its scale and position."""
    pyramid = ome["multiscales"][0]
    data = on_disk(path, pyramid["datasets"][0]["path"])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in _axes_of(pyramid)]
    letters = _letters(axes)
    scale = np.ones(data.ndim)
    shift = np.zeros(data.ndim)
    # From version 0.6, a pyramid's own transformations lead to other systems of coordinates.
    for part in (pyramid["datasets"][0], {} if "coordinateSystems" in pyramid else pyramid):
        for step in _flattened(part.get("coordinateTransformations", [])):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    units = MICROMETRES | SECONDS
    sizes = {a: float(scale[n]) * units.get(axes[n].get("unit", ""), 0) for n, a in enumerate(letters)}
    names = tuple(channel.get("label", "") for channel in ome.get("omero", {}).get("channels", ()))
    colours = [channel.get("color", "") for channel in ome.get("omero", {}).get("channels", ())]
    at = {a: shift[n] * sizes[a] / scale[n] for n, a in enumerate(letters) if a in "ZYX" and sizes[a]}
    image = Image(
        data,
        letters,
        {letter: size for letter, size in sizes.items() if size and letter in "ZYX"},
        channels=names if any(names) else (),
        record=made,
        colours=[[*bytes.fromhex(c)] if re.fullmatch("[0-9a-fA-F]{6}", c) else None for c in colours],
        planes={f"Position{a}": by_plane(at[a], data.shape, letters) for a in at if shift.any()},
        interval=sizes.get("T") or None,
    )
    return with_extras(image, ZarrExtras(axes, scale.tolist(), shift.tolist(), ome.get("omero")))


def check(image: Image, name: str) -> None:
    letters, order = arrangement(image.axes)
    for letter, axis in zip(letters, order, strict=True):
        if (own := image.axes[axis]) in _CUSTOM and letter != own:
            stored = (
                f"OME-Zarr has room for channels or a {_CUSTOM[own]}, so the axis {own} is stored as time"
            )
            note("axes-renamed", f"{stored}; OME-TIFF would keep it")


def arrangement(axes: str) -> tuple[str, list[int]]:
    """The axes as the specification names and orders them, and where each is among the `axes`.

    It allows one axis of a custom type, in place of the channels'.
    """
    letters = list(axes.replace("S", "C"))
    slots = letters.copy()
    for axis in reversed(range(len(letters))):
        if letters[axis] not in _KINDS:
            wanted = "ZTC" if letters[axis] == "Q" else "CT"
            slots[axis] = next((slot for slot in wanted if slot not in slots), "")
            letters[axis] = letters[axis] if slots[axis] == "C" and letters[axis] in _CUSTOM else slots[axis]
    if len(set(slots) & set(_KINDS)) < max(len(slots), 2):
        raise ValueError(f"OME-Zarr holds the axes TCZYX, not {axes}: write .tif, or give --axes")
    order = sorted(range(len(slots)), key=lambda axis: "TCZYX".index(slots[axis]))
    return "".join(letters[axis] for axis in order), order


def create(
    path: Path, shape: Shape, chunks: Shape, names: str | None, storage: Storage | None, level: int = 0
) -> zarr.Array:
    """An array of a store that has no OME metadata yet, and so does not look finished.

    With no `storage`, it is of floats that are not compressed at all.
    """
    codec = storage and BloscCodec(cname="zstd" if storage.compress else "lz4", shuffle="shuffle")
    group = zarr.open_group(path, mode="a", zarr_format=3)
    dtype = (storage or Storage()).dtype
    more: Keywords = dict(dimension_names=names and list(names.lower()), compressors=codec, overwrite=True)
    return group.create_array(str(level), shape=shape, chunks=chunks, dtype=dtype, fill_value=0, **more)


def _chunked(path: Path, shape: Shape, letters: str, image: Image, level: int) -> Iterator[_Chunk]:
    """A new level, with each of its chunks in turn."""
    chunks = tuple(min(n, 1024) if letter in "YX" else 1 for n, letter in zip(shape, letters, strict=True))
    array = create(path, shape, chunks, letters, image.storage, level)
    for corner in itertools.product(*map(range, [0] * len(shape), shape, chunks)):
        yield array, window_at(corner, chunks)


def _add_levels(path: Path, letters: str, image: Image) -> int:
    """Add the coarser levels, each the mean of 2 x 2 pixels of the one before.

    Returns the number of levels.
    """
    level = 1
    finer = zarr.open_array(path / "0", mode="r")
    while letters.endswith("YX") and max(finer.shape[-2:]) > _SMALLEST and min(finer.shape[-2:]) > 1:
        shape = (*finer.shape[:-2], *(n // 2 for n in finer.shape[-2:]))
        for array, block in _chunked(path, shape, letters, image, level):
            sides: Any = zip(block[-2:], shape[-2:], strict=True)
            part: Any = finer[(*block[:-2], *(slice(2 * s.start, 2 * min(s.stop, n)) for s, n in sides))]
            mean = sum(part[..., y::2, x::2] * np.float32(0.25) for y in (0, 1) for x in (0, 1))
            array[block] = mean if array.dtype.kind == "f" else np.rint(mean)
        level = level + 1
        finer = array
    return level


def _channels(path: Path, letters: str, image: Image, level: int) -> list[Json]:
    """Names and colours, with a range for display from the middle of the coarsest level."""
    data = on_disk(path, str(level))
    found = []
    middle = {"T": 0, "Z": data.shape[letters.find("Z")] // 2, "Y": slice(1024), "X": slice(1024)}
    for number in range(data.shape[letters.index("C")] if "C" in letters else 1):
        top = float(np.nan_to_num(data[tuple(middle.get(a, number) for a in letters)]).max())
        name = nth(image.channels, number) or ""
        colour = nth(image.colours, number)
        if "S" in image.axes and number < 3:
            colour = [255 if number == band else 0 for band in range(3)]
        window = {"min": 0.0, "max": top, "start": 0.0, "end": top}
        found.append({"label": name, "color": bytes(colour or [255] * 3).hex().upper(), "window": window})
    return found


def finish(path: Path, image: Image) -> None:
    """Add the coarser levels, and the metadata that makes the store an image."""
    letters, order = arrangement(image.axes)
    spacing = image.spacing if image.unit == "um" else {}
    units = {axis: {"unit": "micrometer"} for axis in spacing}
    axes = [{"name": a.lower(), "type": (_KINDS | _CUSTOM)[a], **units.get(a, {})} for a in letters]
    scale = [spacing.get(letter, 1.0) for letter in letters]
    omero = None
    planes = planes_of(image)
    placed = {} if image.unscaled_stage else spacing
    places = {a: float(np.nan_to_num(np.ravel(planes.get(f"Position{a}", 0))[0])) for a in placed}
    shift = [places.get(a, 0.0) for a in letters]
    if "T" in letters and image.interval:
        axes[0]["unit"] = "second"
        scale[0] = image.interval
    extras = extras_of(image, ZarrExtras)
    if extras.axes and _letters(extras.axes) == letters:
        old, old_scale = extras.axes, extras.scale
        shift = list(extras.shift)
        omero = None if image.listing.picked else extras.omero
        for n, letter in enumerate(letters):
            micrometres = MICROMETRES.get(old[n].get("unit", ""), 0)
            if letter not in spacing or math.isclose(old_scale[n] * micrometres, spacing[letter]):
                axes[n] = {**axes[n], **old[n], "name": letter.lower()}
                scale[n] = old_scale[n]
            else:
                shift[n] *= micrometres or spacing[letter] / old_scale[n]
    levels = []
    for level in range(_add_levels(path, letters, image)):
        sizes = [size * 2 ** (level * (a in "YX")) for a, size in zip(letters, scale, strict=True)]
        middles = [at + (size - fine) / 2 for at, size, fine in zip(shift, sizes, scale, strict=True)]
        steps: list[Json] = [{"type": "scale", "scale": sizes}]
        if any(middles):
            steps.append({"type": "translation", "translation": middles})
        levels.append({"path": str(level), "coordinateTransformations": steps})
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels, "type": "mean"}]}
    if omero is None and (image.channels or "S" in image.axes or any(image.colours)):
        omero = {"channels": _channels(path, letters, image, len(levels) - 1)}
    attributes: Json = {
        "ome": ome | {"omero": omero} if omero else ome,
        "fastdeblur": record.encode(image.record),
    }
    if "DeltaT" in planes and np.isfinite(planes["DeltaT"]).all():
        attributes[_TIMES] = {"DeltaT": planes["DeltaT"].transpose(order).tolist()}
    zarr.open_group(path, mode="r+").attrs.update(attributes)


def write(path: Path, image: Image, name: str) -> None:
    letters, order = arrangement(image.axes)
    shape = tuple(image.data.shape[axis] for axis in order)
    for array, block in _chunked(path, shape, letters, image, 0):
        array[block] = np.transpose(image.data[tuple(block[n] for n in np.argsort(order))], order)
    finish(path, image)


def finish_plate(path: Path, images: list[Image]) -> None:
    """Make a plate, or a well, of a folder that has these fields at the paths that are their names.

    The groups list only those, and any other field is removed.
    """
    groups: Json = {}
    for image in images:
        groups |= image.listing.groups
    present = {*groups, *(image.name for image in images)}
    present |= {name.rpartition("/")[0] for name in present}
    root = zarr.open_group(path, mode="a", zarr_format=3)
    for name in sorted(present - {image.name for image in images}):
        if name:
            root.require_group(name)
        for entry in (path / name).iterdir():
            if entry.is_dir() and f"{name}/{entry.name}".lstrip("/") not in present:
                atomic.remove(entry)
    for key, group in groups.items():
        ((kind, described),) = group.items()
        listing = "wells" if kind == "plate" else "images"
        parts = [part for part in described[listing] if f"{key}/{part['path']}".lstrip("/") in present]
        if kind == "plate":  # Older versions did not give a well's row and column by number.
            rows = [one["name"] for one in described.get("rows", ())]
            columns = [one["name"] for one in described.get("columns", ())]
            for part in (part for part in parts if "rowIndex" not in part):
                row, _, column = part["path"].partition("/")
                if row in rows and column in columns:
                    part.update(rowIndex=rows.index(row), columnIndex=columns.index(column))
        described = {**described, listing: parts, "version": "0.5"}
        (root[key] if key else root).attrs["ome"] = {"version": "0.5", kind: described}
