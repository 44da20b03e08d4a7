"""NumPy's own format."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from ..arrays import Array, Index
from . import record
from .image import Image, storage_of, unlabelled_axes
from .lazy import OnDisk, strips


def sidecar(path: Path) -> Path:
    """Where the record is kept, since the format has no room for one."""
    return path.with_name(path.name + ".json")


def _load(path: Path, index: Index) -> Array:
    return np.array(np.load(path, mmap_mode="r")[index])


def images(path: Path) -> list[Image]:
    mapped, found = np.load(path, mmap_mode="r"), None
    with suppress(OSError):
        found = record.decode(sidecar(path).read_bytes())
    data = OnDisk(_load, path, mapped.shape, mapped.dtype)
    return [Image(data, unlabelled_axes(mapped.ndim), record=found)]


def check(image: Image, name: str) -> None:
    if storage_of(image).compress:
        raise ValueError("NPY cannot be compressed: write .tif, .zarr or .fits, or leave out --compress")


def write(path: Path, image: Image, name: str) -> None:
    dtype = np.dtype(storage_of(image).dtype).newbyteorder("<")
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": image.data.shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(strips(image.data, dtype, max(image.data.ndim - 2, 0)))
