"""NumPy's own format."""

from pathlib import Path

import numpy as np

from ..arrays import Array, Index, Sliceable
from ..model.image import Image, unlabelled_axes
from ..model.lazy import OnDisk, strips
from . import sidecar


def _load(path: Path, index: Index) -> Array:
    return np.array(np.load(path, mmap_mode="r")[index])


def images(path: Path) -> list[Image]:
    mapped = np.load(path, mmap_mode="r")
    data = OnDisk(_load, path, mapped.shape, mapped.dtype)
    return [Image(data, unlabelled_axes(mapped.ndim), record=sidecar.record_of(path))]


def check(image: Image, name: str) -> None:
    if image.storage.compress:
        raise ValueError("NPY cannot be compressed: write .tif, .zarr or .fits, or leave out --compress")


def write(path: Path, image: Image, name: str) -> None:
    save(path, image.data, image.storage.dtype)


def save(path: Path, data: Sliceable, kind: str) -> None:
    """Write an array as `numpy.save` does, without holding all of it in memory."""
    dtype = np.dtype(kind).newbyteorder("<")
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": data.shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(strips(data, dtype, max(len(data.shape) - 2, 0)))
