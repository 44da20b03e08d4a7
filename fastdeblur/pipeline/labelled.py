"""Images in memory whose axes have names: a `files.Image`, or an xarray."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import stages
from ..files.image import MICROMETRES, Image
from ..files.lazy import OnDisk
from ..model.checks import is_lazy, numeric
from ..model.result import Result
from .prepare import as_asked, prepare
from .request import Request

_NAMES = {
    "X": ("x", "col", "column", "lon", "longitude", "ra"),
    "Y": ("y", "row", "lat", "latitude", "dec"),
    "Z": ("z", "depth", "plane", "slice"),
    "C": ("c", "ch", "channel", "channels", "band", "colour", "color", "rgb", "s"),
}


def letters_of(array: Any) -> str | None:
    """For an xarray's dimensions. Those that are not space or channels list frames. None if none is space."""
    names = [str(name).lower() for name in array.dims]
    letters = "".join(next((key for key, known in _NAMES.items() if name in known), "T") for name in names)
    letters = letters.replace("C", "T", letters.count("C") - 1) if "C" in letters else letters
    return letters if "X" in letters and all(letters.count(letter) < 2 for letter in "ZYX") else None


def deblur_xarray(array: Any, letters: str, psf: Any, options: dict[str, Any], clock: stages.Clock) -> Result:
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
    conversion = replace(result._context.conversion, order=tuple(order))
    restored, flaws = (
        values.transpose(tuple(np.argsort(order).tolist())) for values in (result.image, result.flaws)
    )
    context = replace(result._context, conversion=conversion)
    return replace(result, image=array.copy(deep=False, data=restored), flaws=flaws, _context=context)


def _spacing(array: Any, letters: str) -> dict[str, float]:
    """From coordinates that are lengths, by default in micrometres. Whole numbers are only indices."""
    found = {}
    for letter, name in zip(letters, array.dims, strict=True):
        at = array.coords[name] if letter in "ZYX" and name in array.coords else None
        if at is not None and at.size > 1 and at.dtype.kind == "f":
            unit = MICROMETRES.get(str(at.attrs.get("units", "um")).lower(), 0)
            if step := abs(float(np.median(np.diff(at.values)))) * unit:
                found[letter] = step
    return found


def deblur_image(image: Image, psf: Any, options: dict[str, Any], clock: stages.Clock) -> Result:
    """As for a file: what the options leave unsaid comes from the image's metadata."""
    if not is_lazy(image.data):
        image = replace(
            image,
            data=np.asarray(image.data) if isinstance(image.data, OnDisk) else numeric("image", image.data),
        )
    if len(image.axes) != image.data.ndim:
        raise ValueError(f"axes {image.axes!r} do not fit data of shape {image.data.shape}")
    request = Request("", psf, Path(), options)
    prepared = prepare(as_asked(image, request), request)
    return prepared.converted(stages.restored(prepared.job, prepared.light.data, None, clock))
