"""OME-Zarr: any version in, and 0.5 with one resolution level out."""

import itertools
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..arrays import Array, Shape
from . import record
from .image import MICROMETRES, SECONDS, Extras, Image, unlabelled_axes
from .lazy import OnDisk

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _load(level: str, path: Path, index: Any) -> Array:
    return np.asarray(zarr.open_array(path / level, mode="r")[index])


def on_disk(path: Path, level: str = "0") -> OnDisk:
    array = zarr.open_array(path / level, mode="r")
    return OnDisk(partial(_load, level), path, array.shape, array.dtype)


def images(path: Path) -> list[Image]:
    """One; or the series of a converted file, or the fields of a well or a plate."""
    if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
        raise LookupError(f"{path} has no Zarr metadata; for a plate, give the path of one field in it")
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return [Image(on_disk(path, ""), unlabelled_axes(node.ndim))]
    attributes: Any = node.attrs.asdict()
    ome = attributes.get("ome", attributes)
    if "multiscales" in ome:
        return [_image(path, ome, record.decode(attributes.get("fastdeblur")))]
    parts = [
        part["path"] for part in ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images", ())
    ]
    if not parts and "bioformats2raw.layout" in ome:
        parts = list(itertools.takewhile(lambda name: (path / name).exists(), map(str, itertools.count())))
    if not parts:
        raise LookupError(
            f"{path} is not a finished OME-Zarr image, and lists no fields; give the path of one field in it"
        )
    return [
        replace(image, name=f"{part}/{image.name}".rstrip("/"))
        for part in parts
        for image in images(path / part)
    ]


def _letters(axes: list[dict[str, str]]) -> str:
    """Axes go by their type. Names are free, so those of space go by order unless they are x, y and z."""
    kinds = [axis.get("type") or _KINDS.get(axis["name"].upper()) for axis in axes]
    names = [axis["name"].upper() for axis, kind in zip(axes, kinds, strict=True) if kind == "space"]
    space = iter(names if set(names) <= set("ZYX") else "ZYX"[-len(names) :])
    return "".join(
        next(space) if kind == "space" else {"time": "T", "channel": "C"}.get(kind or "", "Q")
        for kind in kinds
    )


def _image(path: Path, ome: Any, made: dict[str, Any] | None) -> Image:
    pyramid = ome["multiscales"][0]
    data = on_disk(path, pyramid["datasets"][0]["path"])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in pyramid.get("axes", "tczyx")]
    letters, scale, shift = _letters(axes), np.ones(data.ndim), np.zeros(data.ndim)
    for part in (pyramid["datasets"][0], pyramid):
        for step in part.get("coordinateTransformations", []):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    units = MICROMETRES | SECONDS
    sizes = {
        a: float(size) * units.get(axis.get("unit", ""), 0)
        for a, size, axis in zip(letters, scale, axes, strict=True)
    }
    names = tuple(channel.get("label", "") for channel in ome.get("omero", {}).get("channels", ()))
    extras = Extras(zarr=(axes, scale.tolist(), shift.tolist(), ome.get("omero")))
    if sizes.get("T"):
        extras["interval"] = sizes["T"]
    spacing = {letter: size for letter, size in sizes.items() if size and letter in "ZYX"}
    return Image(data, letters, spacing, channels=names if any(names) else (), record=made, extras=extras)


def check(image: Image, name: str) -> None:
    arrangement(image)


def arrangement(image: Image) -> tuple[str, list[int]]:
    """The axes as the specification names and orders them, and where each is in `image`."""
    letters = image.axes.replace("S", "C")
    for spare in "ZTC":
        unknown = [letter for letter in letters if letter not in _KINDS]
        if unknown and spare not in letters and not (spare == "Z" and unknown[-1] != "Q"):
            letters = spare.join(letters.rsplit(unknown[-1], 1))
    if len(set(letters) & set(_KINDS)) < max(len(letters), 2):
        raise ValueError(
            f"OME-Zarr holds the axes T, C, Z, Y and X, not {image.axes}: write .tif, or give --axes"
        )
    order = sorted(range(len(letters)), key=lambda axis: "TCZYX".index(letters[axis]))
    return "".join(letters[axis] for axis in order), order


def create(path: Path, shape: Shape, chunks: Shape, names: str | None = None, compress: bool = True) -> Any:
    """The array of a store that has no OME metadata yet, and so does not look finished."""
    return zarr.create_group(path, zarr_format=3).create_array(
        "0",
        shape=shape,
        chunks=chunks,
        dtype="float32",
        fill_value=0,
        dimension_names=names and list(names.lower()),
        compressors=BloscCodec(cname="lz4", shuffle="shuffle") if compress else None,
    )


def finish(path: Path, image: Image) -> None:
    """Add the metadata that makes the store an image."""
    letters, _ = arrangement(image)
    spacing = image.spacing if image.unit == "um" else {}
    axes = [
        {"name": a.lower(), "type": _KINDS[a], **({"unit": "micrometer"} if a in spacing else {})}
        for a in letters
    ]
    scale, shift, omero = [spacing.get(letter, 1.0) for letter in letters], [0.0], None
    if "T" in letters and "interval" in image.extras:
        axes[0]["unit"], scale[0] = "second", image.extras["interval"]
    if "zarr" in image.extras and _letters(image.extras["zarr"][0]) == letters:
        old, old_scale, shift, omero = image.extras["zarr"]
        shift = list(shift)
        for n, letter in enumerate(letters):
            micrometres = MICROMETRES.get(old[n].get("unit", ""), 0)
            if letter not in spacing or math.isclose(old_scale[n] * micrometres, spacing[letter]):
                axes[n], scale[n] = {**axes[n], **old[n], "name": letter.lower()}, old_scale[n]
            else:
                shift[n] *= micrometres or spacing[letter] / old_scale[n]
    steps = [{"type": "scale", "scale": scale}] + [{"type": "translation", "translation": shift}] * any(shift)
    ome = {
        "version": "0.5",
        "multiscales": [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}],
    }
    if omero is None and image.channels:
        top = float(np.max(on_disk(path)[tuple(slice(256 if a in "YX" else 16) for a in letters)]))
        window = {"min": 0.0, "max": top, "start": 0.0, "end": top}
        omero = {
            "channels": [{"label": name, "color": "FFFFFF", "window": window} for name in image.channels]
        }
    attributes: Any = {
        "ome": {**ome, **({"omero": omero} if omero else {})},
        "fastdeblur": record.encode(image.record),
    }
    zarr.open_group(path, mode="r+").attrs.update(attributes)


def write(path: Path, image: Image, name: str) -> None:
    letters, order = arrangement(image)
    shape = tuple(image.data.shape[axis] for axis in order)
    chunks = tuple(min(n, 1024) if letter in "YX" else 1 for n, letter in zip(shape, letters, strict=True))
    array = create(path, shape, chunks, letters)
    for corner in itertools.product(*map(range, [0] * len(shape), shape, chunks)):
        block = tuple(slice(start, start + n) for start, n in zip(corner, chunks, strict=True))
        array[block] = np.transpose(
            image.data[tuple(block[order.index(axis)] for axis in range(len(order)))], order
        )
    finish(path, image)
