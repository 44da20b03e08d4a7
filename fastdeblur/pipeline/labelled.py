"""Images in memory whose axes have names: a `files.Image`, an xarray, or astropy's `NDData`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..arrays import Keywords, Shape
from ..engine import Job
from ..files.image import MICROMETRES, Image
from ..files.lazy import OnDisk
from ..model import MAPS, cautions, is_lazy, numeric
from ..psf.sources import PsfLike
from ..report.result import Result, with_findings
from ..report.summary import Clock
from . import stages
from .prepare import as_asked, prepare
from .quality import read_map
from .request import Request

if TYPE_CHECKING:
    from xarray import DataArray

_NAMES = {
    "X": ("x", "col", "column", "lon", "longitude", "ra"),
    "Y": ("y", "row", "lat", "latitude", "dec"),
    "Z": ("z", "depth", "plane", "slice"),
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels", "band", "colour", "color", "rgb", "s"),
}


def letters_of(array: "DataArray") -> str | None:
    """Name an xarray's dimensions by our letters.

    Those that are not space or channels list frames. Returns None if none is space.
    """
    names = [str(name).lower() for name in array.dims]
    letters = "".join(next((key for key, known in _NAMES.items() if name in known), "R") for name in names)
    letters = letters.replace("C", "R", letters.count("C") - 1) if "C" in letters else letters
    if "T" not in letters:
        letters = letters.replace("R", "T", 1)
    return letters if "X" in letters and all(letters.count(letter) < 2 for letter in "ZYX") else None


def deblur_xarray(array: "DataArray", letters: str, psf: PsfLike, options: Keywords, clock: Clock) -> Result:
    """Restore an xarray. The result's image has the same dimensions and coordinates."""
    order = sorted(range(array.ndim), key=lambda axis: "ZYX".find(letters[axis]))
    ordered = array.transpose(*(array.dims[axis] for axis in order))
    options = dict(options)
    for name in MAPS:
        if hasattr(one := options[name], "dims"):
            options[name] = one.broadcast_like(ordered).transpose(*ordered.dims).data
        elif np.ndim(one) and _broadcasts(np.shape(one), array.shape):
            options[name] = np.broadcast_to(one, array.shape).transpose(order)
    if options["channel_axis"] is not None:
        options["channel_axis"] = order.index(options["channel_axis"] % array.ndim)
    image = Image(ordered.data, "".join(letters[axis] for axis in order), _spacing(array, letters))
    result = deblur_image(image, psf, options, clock)
    job = cast(Job, result._job)
    back = tuple(np.argsort(order).tolist())
    job = replace(job, conversion=replace(job.conversion, order=tuple(order)))
    restored = array.copy(deep=False, data=result.image.transpose(back))
    error = None if result.error is None else array.copy(deep=False, data=result.error.transpose(back))
    return replace(result, image=restored, flaws=result.flaws.transpose(back), error=error, _job=job)


def _broadcasts(shape: Shape, whole: Shape) -> bool:
    """Whether a map of this shape broadcasts to the image. A stack of darks may not."""
    return len(shape) <= len(whole) and all(
        n in (1, m) for n, m in zip(shape[::-1], whole[::-1], strict=False)
    )


def _spacing(array: "DataArray", letters: str) -> dict[str, float]:
    """Read the pixel size from coordinates, by default in micrometres. Whole numbers are only indices."""
    found = {}
    for letter, name in zip(letters, array.dims, strict=True):
        at = array.coords[name] if letter in "ZYX" and name in array.coords else None
        if at is not None and at.size > 1 and at.dtype.kind == "f":
            unit = MICROMETRES.get(str(at.attrs.get("units", "um")).lower(), 0)
            if step := abs(float(np.median(np.diff(at.values)))) * unit:
                found[letter] = step
    return found


def deblur_image(image: Image, psf: PsfLike, options: Keywords, clock: Clock) -> Result:
    """Restore an `Image`. As for a file, what the options leave unsaid comes from its metadata."""
    if not is_lazy(data := image.data):
        image = replace(image, data=np.asarray(data) if isinstance(data, OnDisk) else numeric("image", data))
    if len(image.axes) != image.data.ndim:
        raise ValueError(f"axes {image.axes!r} do not fit data of shape {image.data.shape}")
    options = dict(options)
    maps = {name: options.pop(name) for name in ("error_map", "weight_map")}
    request = Request("", psf, Path(), options, **maps)
    with cautions() as said:
        image, _, job = prepare(as_asked(image, request), request)
    return with_findings(stages.restore(job, image.data, None, clock), said)


def deblur_nddata(source: Any, psf: PsfLike, options: Keywords, clock: Clock) -> Result:
    """Restore astropy's `NDData` or `CCDData`. The result's image is of the same class."""
    from ..files import nddata

    options = dict(options)
    if source.mask is not None:
        given = read_map(options["mask"])
        mask = np.broadcast_to(source.mask, source.data.shape) != 0
        options["mask"] = mask if given is None else mask | (np.asarray(given) != 0)
    if options["error_map"] is None and options["weight_map"] is None:
        options["error_map"] = nddata.standard_errors(source)
    result = deblur_image(nddata.as_image(source), psf, options, clock)
    return replace(result, image=nddata.like(source, result.image, result.error))
