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


def within(index: tuple[Any, ...], window: tuple[Any, ...]) -> tuple[Any, ...]:
    """The index of a window in the frame that `index` picks from a larger array."""
    sides = iter(window)
    return tuple(next(sides) if isinstance(item, slice) else item for item in index)
