"""Images in memory whose axes have names: a `files.Image`, or an xarray."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from ..arrays import Keywords
from ..engine import Job
from ..files.image import MICROMETRES, Image
from ..files.lazy import OnDisk
from ..model import cautions, is_lazy, numeric
from ..psf.sources import PsfLike
from ..report.result import Result, with_findings
from ..report.summary import Clock
from . import stages
from .prepare import as_asked, prepare
from .request import Request

if TYPE_CHECKING:
    from xarray import DataArray

_NAMES = {
    "X": ("x", "col", "column", "lon", "longitude", "ra"),
    "Y": ("y", "row", "lat", "latitude", "dec"),
    "Z": ("z", "depth", "plane", "slice"),
    "C": ("c", "ch", "channel", "channels", "band", "colour", "color", "rgb", "s"),
}


def letters_of(array: "DataArray") -> str | None:
    """For an xarray's dimensions. Those that are not space or channels list frames. None if none is space."""
    names = [str(name).lower() for name in array.dims]
    letters = "".join(next((key for key, known in _NAMES.items() if name in known), "T") for name in names)
    letters = letters.replace("C", "T", letters.count("C") - 1) if "C" in letters else letters
    return letters if "X" in letters and all(letters.count(letter) < 2 for letter in "ZYX") else None


def deblur_xarray(array: "DataArray", letters: str, psf: PsfLike, options: Keywords, clock: Clock) -> Result:
    """The result's image has the same dimensions and coordinates."""
    order = sorted(range(array.ndim), key=lambda axis: "ZYX".find(letters[axis]))
    ordered = array.transpose(*(array.dims[axis] for axis in order))
    options = dict(options)
    for name in ("mask", "background", "dark", "flat"):
        if hasattr(one := options[name], "dims"):
            options[name] = one.broadcast_like(ordered).transpose(*ordered.dims).data
        elif np.ndim(one):
            options[name] = np.broadcast_to(one, array.shape).transpose(order)
    if options["channel_axis"] is not None:
        options["channel_axis"] = order.index(options["channel_axis"] % array.ndim)
    image = Image(ordered.data, "".join(letters[axis] for axis in order), _spacing(array, letters))
    result = deblur_image(image, psf, options, clock)
    job, back = cast(Job, result._job), tuple(np.argsort(order).tolist())
    job = replace(job, conversion=replace(job.conversion, order=tuple(order)))
    restored = array.copy(deep=False, data=result.image.transpose(back))
    error = None if result.error is None else array.copy(deep=False, data=result.error.transpose(back))
    return replace(result, image=restored, flaws=result.flaws.transpose(back), error=error, _job=job)


def _spacing(array: "DataArray", letters: str) -> dict[str, float]:
    """From coordinates that are lengths, by default in micrometres. Whole numbers are only indices."""
    found = {}
    for letter, name in zip(letters, array.dims, strict=True):
        at = array.coords[name] if letter in "ZYX" and name in array.coords else None
        if at is not None and at.size > 1 and at.dtype.kind == "f":
            unit = MICROMETRES.get(str(at.attrs.get("units", "um")).lower(), 0)
            if step := abs(float(np.median(np.diff(at.values)))) * unit:
                found[letter] = step
    return found


def deblur_image(image: Image, psf: PsfLike, options: Keywords, clock: Clock) -> Result:
    """As for a file: what the options leave unsaid comes from the image's metadata."""
    if not is_lazy(data := image.data):
        image = replace(image, data=np.asarray(data) if isinstance(data, OnDisk) else numeric("image", data))
    if len(image.axes) != image.data.ndim:
        raise ValueError(f"axes {image.axes!r} do not fit data of shape {image.data.shape}")
    request = Request("", psf, Path(), options)
    with cautions() as said:
        _, light, job = prepare(as_asked(image, request), request)
    return with_findings(stages.restore(job, light.data, None, clock), said)
