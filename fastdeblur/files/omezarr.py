"""OME-Zarr: any version in, and 0.5 with one resolution level out."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..arrays import Array, Shape
from . import record
from .image import MICROMETRES, Image, OnDisk, unlabelled_axes

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _load(level: str, path: Path, index: Any) -> Array:
    return np.asarray(zarr.open_array(path / level, mode="r")[index])


def on_disk(path: Path, level: str = "0") -> OnDisk:
    array = zarr.open_array(path / level, mode="r")
    return OnDisk(partial(_load, level), path, array.shape, array.dtype)


def read(path: Path) -> Image:
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return Image(on_disk(path, ""), unlabelled_axes(node.ndim))
    attributes: Any = node.attrs.asdict()
    ome = attributes.get("ome", attributes)
    if "bioformats2raw.layout" in ome and "multiscales" not in ome:
        return read(path / "0")
    if "multiscales" not in ome:
        raise LookupError(
            f"{path} is not a finished OME-Zarr image; for a plate, give the path of one field in it"
        )
    pyramid = ome["multiscales"][0]
    data = on_disk(path, pyramid["datasets"][0]["path"])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in pyramid.get("axes", "tczyx")]
    letters = "".join(name if (name := axis["name"].upper()) in _KINDS else "Q" for axis in axes)
    scale, shift = np.ones(data.ndim), np.zeros(data.ndim)
    for step in pyramid["datasets"][0].get("coordinateTransformations", []) + pyramid.get(
        "coordinateTransformations", []
    ):
        scale, shift = scale * step.get("scale", 1), shift * step.get("scale", 1) + step.get("translation", 0)
    sizes = [
        float(size) * MICROMETRES.get(axis.get("unit", ""), 0) for size, axis in zip(scale, axes, strict=True)
    ]
    names = tuple(channel.get("label", "") for channel in ome.get("omero", {}).get("channels", ()))
    return Image(
        data,
        letters,
        {letter: size for letter, size in zip(letters, sizes, strict=True) if size and letter in "ZYX"},
        channels=names if any(names) else (),
        record=record.decode(attributes.get("fastdeblur")),
        extras={"zarr": (axes, scale.tolist(), shift.tolist(), ome.get("omero"))}
        if "datasets" in pyramid
        else {},
    )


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
    if (
        "zarr" in image.extras
        and "".join(axis["name"] for axis in image.extras["zarr"][0]) == letters.lower()
    ):
        old, old_scale, shift, omero = image.extras["zarr"]
        for n, letter in enumerate(letters):
            if "unit" in old[n] or letter not in spacing:
                axes[n], scale[n] = {**axes[n], **old[n]}, old_scale[n]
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
