"""An xarray as an image, by the names of its dimensions; and a result as an xarray."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..arrays import Shape
from ..calibrate import Calibration
from ..model import Options
from ..model.image import Image
from ..model.options import EXPOSURES
from ..model.units import MICROMETRES
from ..result import Result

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


def _order(array: "DataArray") -> list[int]:
    """An xarray's axes, with those of space last."""
    letters = cast(str, letters_of(array))
    return sorted(range(array.ndim), key=lambda axis: "ZYX".find(letters[axis]))


def aligned(array: "DataArray", values: Any) -> Any:
    """A map as a plain array with the axes of `array`, if it is an xarray. Anything else stays as it is."""
    return values.broadcast_like(array).transpose(*array.dims).data if hasattr(values, "dims") else values


def as_image(array: "DataArray", pixels: Any, options: Options) -> tuple[Image, Options]:
    """Put the axes of space last, in the pixels and in the maps that go with them."""
    letters = cast(str, letters_of(array))
    order = _order(array)

    def in_order(values: Any) -> Any:
        fits = np.ndim(values) and _broadcasts(np.shape(values), array.shape)
        return np.broadcast_to(values, array.shape).transpose(order) if fits else values

    changes: Any = {
        name: in_order(getattr(options, name)) for name in ("mask", "background", "error_map", "weight_map")
    }
    changes |= {name: tuple(map(in_order, getattr(options, name))) for name in EXPOSURES}
    if options.channel_axis is not None:
        changes["channel_axis"] = order.index(options.channel_axis % array.ndim)
    image = Image(pixels.transpose(order), "".join(letters[axis] for axis in order), _spacing(array, letters))
    return image, replace(options, **changes)


def like(array: "DataArray", result: Result) -> Result:
    """Give a result the dimensions and coordinates of its input."""
    order = tuple(_order(array))
    back = tuple(np.argsort(order).tolist())
    calibration = cast(Calibration, result._calibration)
    calibration = replace(calibration, conversion=replace(calibration.conversion, order=order))
    image, error = (
        None if one is None else _labelled(array, one.transpose(*back, *range(len(back), one.ndim)), result)
        for one in (result.image, result.error)
    )
    return replace(
        result, image=image, flaws=result.flaws.transpose(back), error=error, _calibration=calibration
    )


def _labelled(array: "DataArray", values: Any, result: Result) -> "DataArray":
    """Values as an xarray like the input. A dimension that was upsampled has its coordinates interpolated."""
    if values.shape == array.shape:
        return array.copy(deep=False, data=values)
    factor = result._upsample
    changed = {name for name, n in zip(array.dims, values.shape, strict=False) if n != array.sizes[name]}
    coords: Any = {name: one for name, one in array.coords.items() if not changed & set(one.dims)}
    for name in changed & set(array.coords) if not result._kept().options.deskew else ():
        old = array.coords[name]
        places = (np.arange(factor * old.size) + 0.5) / factor - 0.5
        coords[name] = (name, np.polyval(np.polyfit(np.arange(old.size), old.values, 1), places), old.attrs)
    dims = (*array.dims, "colour")[: values.ndim]
    return type(array)(values, coords, dims, array.name, array.attrs)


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
