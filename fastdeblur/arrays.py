"""Small array helpers that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Window = tuple[slice, ...]


def aligned(count: int, dtype: Any) -> Array:
    """A flat, uninitialised array that starts on a cache line."""
    size = count * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


def as_volume(array: Array) -> Array:
    """A view with three axes, the missing ones first."""
    return array[(None,) * (3 - array.ndim)]


def window_shape(window: Window) -> Shape:
    return tuple(side.stop - side.start for side in window)
