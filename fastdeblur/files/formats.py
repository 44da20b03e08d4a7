"""Which reader or writer a file name calls for. Each format's library is imported when it is needed."""

import math
import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..model import memory
from ..model.checks import check_kind
from . import atomic, record, table
from .image import Image, damaged

_FITS = (".fits", ".fit", ".fts")
_ENDINGS = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"),
    "fits": (*_FITS, *(f"{end}.gz" for end in _FITS), ".fz"),
    "picture": (".png", ".jpg", ".jpeg"),
    "omezarr": (".zarr",),
    "npy": (".npy",),
    "text": (".txt", ".csv", ".tsv", ".dat", ".asc"),
}
_READ_ONLY = (*_ENDINGS["text"], ".lsm", ".stk", ".fz")
StrPath = str | os.PathLike[str]


def format_of(path: Path) -> str | None:
    return next((kind for kind, endings in _ENDINGS.items() if path.name.lower().endswith(endings)), None)


def is_writable(path: Path) -> bool:
    return format_of(path) is not None and not path.name.lower().endswith(_READ_ONLY)


def needs_extra(error: ImportError) -> ImportError:
    return ImportError(
        f"this needs {error.name}: install fastdeblur with its 'scale' extra, pip install '.[scale]'"
    )


def _module(kind: str) -> Any:
    try:
        return import_module(f".{kind}", __package__)
    except ImportError as error:
        raise needs_extra(error) from error


def open_image(path: Path, hdu: int | str | None = None) -> Image:
    """As `read`, but large formats leave their pixels on disk until they are sliced."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    kind = format_of(path) or (
        "omezarr" if (path / "zarr.json").exists() or (path / ".zattrs").exists() else None
    )
    if kind is None:
        raise ValueError(
            f"cannot tell the format of {path}: use TIFF, FITS, PNG, JPEG, NPY, OME-Zarr, "
            ".txt or .csv; convert others to OME-TIFF with Bio-Formats"
        )
    try:
        if kind in ("npy", "text"):
            image = (table.read_npy if kind == "npy" else table.read_text)(path.absolute())
        else:
            image = _module(kind).read(path.absolute(), *[hdu] * (kind == "fits"))
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # Each library raises types of its own.
        # A reader's LookupError is its own account of what it could not find.
        raise ValueError(str(error)) if type(error) is LookupError else damaged(path, error) from error
    check_kind(str(path), image.data)
    return image


def read(path: StrPath, *, hdu: int | str | None = None) -> Image:
    """Read TIFF, OME-TIFF, FITS, PNG, JPEG, NPY, OME-Zarr or a table of numbers.

    `hdu` picks a FITS image by number, name or ``"name,version"``; by default, the first science image.
    """
    image = open_image(Path(path), hdu)
    memory.require(math.prod(image.data.shape) * image.data.dtype.itemsize)
    return replace(image, data=np.asarray(image.data))


def check_writable(path: Path, image: Image, overwrite: bool) -> None:
    """Raise now if `write` would refuse."""
    if not is_writable(path):
        raise ValueError(
            f"cannot write {path}: end its name in .tif, .ome.tif, .fits, .zarr, .npy, .png or .jpg"
        )
    if len(image.axes) != image.data.ndim:
        raise ValueError(f"axes {image.axes!r} do not fit data of shape {image.data.shape}")
    if format_of(path) == "picture":
        _module("picture").depth_for(image, path.name.lower())
    elif format_of(path) == "omezarr":
        _module("omezarr").arrangement(image)
    elif format_of(path) == "npy" and image.record:
        atomic.check_target(table.sidecar(path), overwrite)
    atomic.check_target(path, overwrite, 4 * math.prod(image.data.shape))


def write(path: StrPath, image: Image, *, overwrite: bool = False) -> None:
    """Write in the format that the name calls for, whole or not at all.

    Values are stored as float32 and never rescaled. PNG and JPEG take the bit depth that the image
    was read with, and clip to it.
    """
    path = Path(path)
    check_writable(path, image, overwrite)
    kind = format_of(path)
    with atomic.drafted(path, overwrite) as draft:
        (table.write_npy if kind == "npy" else _module(str(kind)).write)(draft, image, path.name.lower())
        if kind == "npy" and image.record:
            with atomic.drafted(table.sidecar(path), overwrite) as beside:
                beside.write_text(record.encode(image.record))
