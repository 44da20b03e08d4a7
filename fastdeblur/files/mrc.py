"""MRC, through mrcfile. The voxels keep their order, so the header's origin and axes stay true."""

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from ..arrays import Array, Index
from ..model.image import Image
from ..model.lazy import OnDisk, arranged, strips
from ..quiet import quietly
from . import sidecar
from .image import MrcExtras, extras_of, with_extras

_ANGSTROMS = 1e4  # In a micrometre.
_IMOD = 1146047817  # The stamp of IMOD's files, after which the lowest bit says that bytes are signed.
_STAMP_AT = 152
_STACKS = (".mrcs", ".st", ".ali")  # These hold separate pictures, whatever their headers say.
_CARRIED = (
    *("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "mapc", "mapr", "maps"),
    *("ispg", "origin", "nlabl", "label", "exttyp"),
)


def _is_packed(path: Path) -> bool:
    """Archives hand out their maps under gzip. Such a file can only be read whole."""
    return path.suffix.lower() == ".gz"


def _opened(path: Path) -> Any:
    """Programs that are older than the standard of 2014 leave out its marks, so those are not insisted on."""
    with quietly():
        file = (mrcfile.open if _is_packed(path) else mrcfile.mmap)(path, permissive=True)
    if file.data is None:
        file.close()
        raise ValueError("its header does not describe its data")
    return file


def _load(path: Path, index: Index) -> Array:
    with _opened(path) as file:
        return np.array(file.data[index])


def images(path: Path) -> list[Image]:
    with _opened(path) as file:
        header = file.header.copy()
        extended = b"" if file.extended_header is None else file.extended_header.tobytes()
        shape = file.data.shape
        dtype = np.dtype(np.uint8) if _has_unsigned_bytes(header) else file.data.dtype.newbyteorder("=")
        dtype = np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype
        data = file.data.astype(dtype) if _is_packed(path) else OnDisk(_load, path, shape, dtype)
    pictures = path.name.lower().endswith(_STACKS)
    # A space group of 0 means a stack of pictures, but IMOD long gave it to tomograms too.
    depth = "T" if pictures else "Q" if header.ispg == 0 else "Z"
    axes = f"T{depth}YX"[-len(shape) :]
    sizes = _voxel(header)
    image = Image(
        data,
        axes,
        {axis: size for axis, size in sizes.items() if axis in axes},
        record=sidecar.record_of(path),
    )
    native = header.astype(HEADER_DTYPE)
    return [with_extras(image, MrcExtras(native.tobytes(), extended if header.dtype.isnative else b""))]


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. IMOD's say if they are, and older ones show it by their maximum."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _STAMP_AT)
    return bool(header.mode == 0 and (not flags & 1 if stamp == _IMOD else header.dmax > 127))


def _cell_axes(header: Any) -> dict[str, str]:
    """The cell's axis along the columns, the rows and the sections."""
    order = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [1, 2, 3] else [1, 2, 3]
    return {axis: "xyz"[n - 1] for axis, n in zip("XYZ", order, strict=True)}


def _voxel(header: Any) -> dict[str, float]:
    """The voxel's size in micrometres, along the axes for which the header has one."""
    return {
        axis: float(f"{header.cella[name] / header[f'm{name}'] / _ANGSTROMS:.7g}")
        for axis, name in _cell_axes(header).items()
        if header[f"m{name}"] > 0 and header.cella[name] > 0
    }


def _order(image: Image) -> list[int | None]:
    """The image's axes that are written, from the slowest."""
    shape = image.data.shape
    others = [n for n, axis in enumerate(image.axes) if axis not in "YX" and shape[n] > 1]
    if len(others) > 2 or "S" in image.axes or (len(others) == 2 and image.axes[others[1]] not in "ZQ"):
        raise ValueError(
            f"MRC cannot hold the axes {image.axes}: write .ome.tif or .zarr, or pick one --channel"
        )
    return [*others, *(image.axes.index(axis) if axis in image.axes else None for axis in "YX")]


def check(image: Image, name: str) -> None:
    _order(image)
    if image.storage.compress:
        raise ValueError("MRC cannot be compressed: write .tif, .zarr or .fits, or leave out --compress")


def write(path: Path, image: Image, name: str) -> None:
    order = _order(image)
    data = arranged(image.data, order)
    extras = extras_of(image, MrcExtras)
    dtype = np.dtype(image.storage.dtype)
    extended = np.frombuffer(extras.extended, "V1") if extras.extended else None
    mode = mrcfile.utils.mode_from_dtype(dtype)
    with quietly(), mrcfile.new_mmap(path, data.shape, mode, extended_header=extended) as file:
        flat = file.data.reshape(-1)
        start = 0
        sums = []
        for strip in strips(data, dtype, data.ndim - 2):
            flat[start : start + strip.size] = strip.ravel()
            start += strip.size
            if (known := strip[np.isfinite(strip)].astype(float)).size:
                sums.append((known.min(), known.max(), known.size, known.sum(), known @ known))
        header = file.header
        if sums:
            count, total, squares = np.sum(sums, 0)[2:]
            header.dmin, header.dmax = np.min(sums, 0)[0], np.max(sums, 0)[1]
            header.dmean, header.rms = total / count, max(squares / count - (total / count) ** 2, 0) ** 0.5
        if extras.header:
            _carry_over(
                np.frombuffer(extras.header, HEADER_DTYPE).view(np.recarray)[0], header, image.upsampled
            )
        elif data.ndim == 3 and image.axes[order[0] or 0] not in "ZQ":
            file.set_image_stack()
        for axis, cell in _cell_axes(header).items():
            if axis in image.spacing and image.unit == "um":
                header[f"m{cell}"] = header[f"m{cell}"] or 1
                header.cella[cell] = image.spacing[axis] * _ANGSTROMS * header[f"m{cell}"]


def _carry_over(old: Any, header: Any, upsampled: int) -> None:
    """Copy the header of the input. Upsampled voxels cover the same field."""
    for field in _CARRIED:
        header[field] = old[field]
    cells = _cell_axes(old)
    for axis, size in _voxel(old).items():
        if axis in "XY":
            header[f"m{cells[axis]}"] *= upsampled
            header[f"n{axis.lower()}start"] *= upsampled
            header.origin[cells[axis]] += (1 / upsampled - 1) / 2 * size * _ANGSTROMS
