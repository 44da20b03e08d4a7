"""NIfTI-1 and NIfTI-2, through nibabel.

The voxels keep their order, so the header's orientation stays true.
"""

import gzip
import io
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..arrays import Array, Index
from ..model.image import Image
from ..model.lazy import OnDisk, arranged, strips
from . import record
from .image import NiftiExtras, extras_of, with_extras

_AXES = "XYZTC"  # From the fastest.
_MICROMETRES = {"meter": 1e6, "mm": 1e3, "micron": 1.0, "unknown": 1e3}  # Scanners that name none mean mm.
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_SPECTRAL = ("hz", "ppm", "rads")
_LONGEST = 32767  # The longest side in NIfTI-1.
_COMMENT = "comment"  # The kind of extension that holds the record.


def _load(path: Path, index: Index) -> Array:
    return np.asarray(nibabel.load(path).dataobj[index[::-1]]).T  # type: ignore[attr-defined]


def images(path: Path) -> list[Image]:
    """The volume, with its slope and intercept applied."""
    volume: Any = nibabel.load(path)
    header = volume.header
    if not isinstance(volume, nibabel.Nifti1Pair) or not 1 < len(volume.shape) <= len(_AXES):
        raise LookupError(f"it holds no image of 2 to 5 axes, but data of shape {volume.shape}")
    length, time = header.get_xyzt_units()
    values: Any = volume.dataobj
    scaled = (values.slope, values.inter) != (1, 0)
    dtype = np.dtype(np.float32) if scaled else header.get_data_dtype().newbyteorder("=")
    axes = _AXES[: len(volume.shape)].replace("T", "E" if time in _SPECTRAL else "T")
    steps = dict(zip(axes, (float(f"{step:.7g}") for step in header.get_zooms()), strict=True))
    data = OnDisk(_load, path, volume.shape[::-1], dtype)
    kept = [n for n, axis in enumerate(axes[::-1]) if axis in "YX" or data.shape[n] > 1]
    axes = "".join(axes[::-1][n] for n in kept)
    image = Image(
        arranged(data, kept),
        axes,
        {axis: steps[axis] * _MICROMETRES[length] for axis in "ZYX" if axis in axes and steps[axis] > 0},
        record=next(filter(None, map(_record_in, header.extensions)), None),
        interval=steps["T"] * _SECONDS[time] if "T" in axes and time in _SECONDS else None,
    )
    header.write_to(stored := io.BytesIO())
    extras = NiftiExtras(stored.getvalue(), isinstance(header, nibabel.Nifti2Header), image.spacing)
    return [with_extras(image, extras)]


def _record_in(extension: Any) -> Any:
    return record.decode(extension.content.rstrip(b"\0"))


def _order(image: Image) -> list[int | None]:
    """The image's axis, or None, for each of NIfTI's from the fastest."""
    axes = image.axes.replace("S", "C").replace("E", "T").replace("Q", "T" if "Z" in image.axes else "Z")
    long = [axis for axis, n in zip(axes, image.data.shape, strict=True) if n > 1 or axis in "YX"]
    if len(set(long)) < len(long) or not set(long) <= set(_AXES):
        raise ValueError(f"NIfTI cannot hold the axes {image.axes}: write .ome.tif or .zarr, or give --axes")
    places = {axis: n for n, axis in enumerate(axes) if image.data.shape[n] > 1 or axis in "YX"}
    return [places.get(axis) for axis in _AXES[: max(map(_AXES.index, places)) + 1]]


def check(image: Image, name: str) -> None:
    _order(image)
    if image.storage.compress and not name.endswith(".gz"):
        raise ValueError("a compressed NIfTI file is named .nii.gz")


def write(path: Path, image: Image, name: str) -> None:
    """Write a plane at a time, which nibabel's own writer cannot."""
    data = arranged(image.data, _order(image)[::-1])
    header = _header(image, data.shape[::-1])
    with path.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw) if name.endswith(".gz") else raw as file:
        header.write_to(file)
        file.write(bytes(int(header.get_data_offset()) - file.tell()))
        file.writelines(strip.tobytes() for strip in strips(data, header.get_data_dtype(), data.ndim - 2))


def _header(image: Image, shape: tuple[int, ...]) -> Any:
    """The input's header, if it had one, for the result's voxels and values."""
    extras = extras_of(image, NiftiExtras)
    kind: Any = nibabel.Nifti2Header if extras.second or max(shape) > _LONGEST else nibabel.Nifti1Header
    spacing = image.spacing if image.unit == "um" else {}
    if extras.header:
        own: Any = nibabel.Nifti2Header if extras.second else nibabel.Nifti1Header
        header = kind.from_header(own.from_fileobj(io.BytesIO(extras.header)))
        header["magic"] = kind.single_magic
        sizes = [
            spacing.get(axis, 1) / extras.spacing[axis] if axis in extras.spacing else 1 for axis in "XYZ"
        ]
        _rescale(header, np.array(sizes), image.upsampled)
        header.set_data_shape((*shape, *[1] * (len(header.get_data_shape()) - len(shape))))
    else:
        header = kind()
        header.set_data_shape(shape)
        header.set_xyzt_units("micron" if spacing else None, "sec" if image.interval else None)
        header["pixdim"][1:5] = [*(spacing.get(axis, 1) for axis in "XYZ"), image.interval or 1]
    header.set_data_dtype(image.storage.dtype)
    header.set_slope_inter(1 / image.storage.scale, 0)
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    header.extensions[:] = [one for one in header.extensions if not _record_in(one)]
    if image.record:
        header.extensions.append(
            nibabel.nifti1.Nifti1Extension(_COMMENT, record.encode(image.record).encode())
        )
    return header


def _rescale(header: Any, sizes: Array, upsampled: int) -> None:
    """Make the voxels so many times as large. Upsampled ones cover the same field."""
    if np.allclose(sizes, 1):
        return
    change = np.diag([*sizes, 1.0])
    change[:2, 3] = (1 / upsampled - 1) / 2 * sizes[:2] * upsampled
    sform, code = header.get_sform(coded=True)
    header.set_qform(header.get_qform() @ change, int(header["qform_code"]))
    if code:
        header.set_sform(sform @ change, int(code))
