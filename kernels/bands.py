"""NumPy's passes over a large image, a band of rows at a time: in cache, and shared among threads."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, as_volume, ceil_div
from .threads import shared

T = TypeVar("T")
# The bands do not depend on the threads, so neither does a sum over them.
_BANDS = 64  # An image has at least so many, unless they would be too small.
_PIXELS = (1 << 16, 1 << 18)  # In a band. Fewer are not worth a call, and more would spill from the cache.


def each(function: Callable[..., T], *images: Any) -> list[T]:
    """Call `function` on each band of the images, and return the results in order.

    The images broadcast to the first one. An argument that is not an array is passed as it is.
    """
    volumes = [as_volume(a) if getattr(a, "ndim", 0) else a for a in images]
    shape = volumes[0].shape
    size = min(max(images[0].size // _BANDS, _PIXELS[0]), _PIXELS[1])
    if images[0].size <= 2 * size or shape[:2] == (1, 1):
        return [function(*volumes)]
    volumes = [np.broadcast_to(a, shape) if np.ndim(a) and a.shape != shape else a for a in volumes]
    planes = max(size // (shape[1] * shape[2]), 1)
    rows = ceil_div(shape[1], ceil_div(shape[1] * shape[2], size))
    windows = [
        np.s_[z : z + planes, y : y + rows]
        for z in range(0, shape[0], planes)
        for y in range(0, shape[1], rows)
    ]
    return shared(lambda at: function(*(a[at] if np.ndim(a) else a for a in volumes)), windows)


def mask(function: Callable[..., Array], *images: Any) -> Array:
    """Make a mask from ``function(*images)``, which is true or false for each pixel."""
    out = np.empty(images[0].shape, bool)
    each(lambda target, *parts: np.copyto(target, function(*parts)), out, *images)
    return out


def copy(
    u: Array,
    out: Array,
    unit: tuple[float, float, float] = (0, 1, 0),
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """Copy `u` as ``out = clip((u - zero) scale + add)``, where `unit` is those three numbers.

    `out` may be `u`.
    """
    zero, scale, add = unit
    precision = np.result_type(u, out)  # An offset may dwarf the signal, so it is taken off before rounding.

    limited = bounds != (-math.inf, math.inf)

    def convert(target: Array, source: Array) -> None:
        if limited and unit == (0, 1, 0) and source.dtype == target.dtype:
            source.clip(*bounds, out=target)
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if zero:
                np.subtract(source, zero, out=target, dtype=precision, casting="same_kind")
            else:
                target[...] = source
            if scale != 1:
                target *= scale
            if add:
                target += add
        if limited:
            target.clip(*bounds, out=target)

    each(convert, out, u)
