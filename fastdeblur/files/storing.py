"""An image as it is stored: in floats, or in 16 bits with one scale for all its channels."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import Array, Sliceable
from ..model import note
from ..model.image import Image, Storage
from ..model.lazy import OnDisk, pointwise, strips
from . import record

_TOP = 65535
_FAINT = 64  # An image whose values all lie under this would lose too much by rounding.
_MOST_BIAS = 0.01  # The share of its light by which rounding may change an image.


def asked(output_type: object, compress: bool) -> Storage:
    """Check the type and the compression that the user asked for."""
    name = getattr(output_type, "__name__", str(output_type))
    if name not in ("float32", "uint16"):
        raise ValueError(f"output_type must be float32 or uint16, not {output_type!r}")
    return Storage(name, bool(compress))


def stored(image: Image, storage: Storage, path: Path) -> Image:
    """Prepare an image to be stored.

    For 16 bits it is scaled if it would clip or round away, and the record says so.
    """
    if storage.dtype == "uint16" and path.suffix.lower() != ".png":
        lead = max(image.axes.find("Y"), 0)
        top, lowest, lost = _range_of(image.data, lead)
        scale = 1.0
        if top and (not _FAINT <= top <= _TOP or _rounding_bias(image.data, lead, 1) > _MOST_BIAS):
            scale = 2.0 ** math.floor(math.log2(_TOP / top))
            if (bias := _rounding_bias(image.data, lead, scale)) > _MOST_BIAS:
                changed = f"rounding to 16 bits changes the light in {path.name} by {bias:.0%}"
                note("output-rounded", f"{changed}: write float32 to keep it")
        if scale != 1:
            holds = f"{path.name} holds them times {scale:g}, in every channel alike"
            note("output-scaled", f"the values reach {top:.4g}, so {holds}")
        if lost:
            values = f"{lost} values that are negative (down to {lowest:.4g}) or not finite"
            note("output-clipped", f"{values} were clipped to 0 in {path.name}")
        made = {**(image.record or record.new()), "stored": dict(type="uint16", scale=scale, clipped=lost)}
        data = pointwise(partial(_rounded, scale), np.uint16, image.data)
        image = replace(image, data=data, record=made)
        storage = storage._replace(scale=scale)
    return replace(image, storage=storage)


def _range_of(data: Sliceable, lead: int) -> tuple[float, float, int]:
    """The highest and the lowest value, both reaching to 0; and how many are negative or not finite."""
    top = 0.0
    lowest = 0.0
    lost = 0
    for strip in strips(data, np.float32, lead):
        finite = np.isfinite(strip)
        top = max(top, float(strip.max(where=finite, initial=0)))
        lowest = min(lowest, float(strip.min(where=finite, initial=0)))
        lost += int(np.count_nonzero(~(finite & (strip >= 0))))
    return top, lowest, lost


def _rounding_bias(data: Sliceable, lead: int, scale: float) -> float:
    """The light that rounding adds or takes, as a share of all the light above the darkest value."""
    change = 0.0
    total = 0.0
    darkest = math.inf
    for strip in strips(data, np.float32, lead):
        values = np.nan_to_num(strip * np.float64(scale), posinf=0).clip(0)
        change += float((np.rint(values) - values).sum())
        total += float(values.sum())
        darkest = min(darkest, float(values.min()))
    light = total - darkest * math.prod(data.shape)
    return abs(change) / max(light, abs(change), 1e-300)


def _rounded(scale: float, values: Array) -> Array:
    return np.rint(np.nan_to_num(values * np.float64(scale), posinf=0).clip(0, _TOP)).astype(np.uint16)


def values_of(image: Image) -> OnDisk:
    """The pixels of an output that was read back, without the scale that they were stored with."""
    data = image.data
    scale = (image.record or {}).get("stored", {}).get("scale")
    scaled = scale is not None and data.dtype.kind == "u"  # The readers of FITS and NIfTI undo it themselves.
    return pointwise(partial(np.multiply, np.float32(1 / scale)), np.float32, data) if scaled else data
