"""Small array helpers that every layer shares."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Window = tuple[slice, ...]
Bounds = tuple[float, float]
Spacing = Sequence[float] | None
Index = tuple[int | slice, ...]
StrPath = str | os.PathLike[str]
Map = ArrayLike | StrPath | None  # As a user may give one.
Keywords = dict[str, Any]  # The keyword arguments of a call, as a user gave them.
Json = dict[str, Any]  # A JSON object, or metadata of that form.


OPEN = (0.0, np.inf)  # The default bounds: light is never negative.
SIGMA_PER_MAD = 1.4826  # A normal distribution's sigma over its median absolute deviation.


def aligned(count: int, dtype: np.dtype) -> Array:
    """A flat, uninitialised array that starts on a cache line."""
    size = count * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


def as_volume(array: Array) -> Array:
    """A view with three axes, the missing ones first."""
    return array[(None,) * (3 - array.ndim)]


def within(index: Index, window: Index) -> Index:
    """The index of a window in the frame that `index` picks from a larger array."""
    sides = iter(window)
    return tuple(next(sides) if isinstance(item, slice) else item for item in index)


class Sliceable(Protocol):
    """An array that may still be on disk or in Dask. Slicing it, and then `np.asarray`, reads a part."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: Any, /) -> Any: ...


def window_at(corner: Iterable[int], sides: Iterable[int]) -> Window:
    """The window that starts at `corner` and has these sides."""
    return tuple(slice(start, start + n) for start, n in zip(corner, sides, strict=True))


def middle_window(shape: Shape, most: Shape) -> Window:
    """The middle of an array, no larger than this."""
    return tuple(slice(max(n - m, 0) // 2, min((n + m) // 2, n)) for n, m in zip(shape, most, strict=True))


def cut_up(side: slice, step: int) -> list[slice]:
    """Cut a range into pieces of length `step`. The last may be shorter."""
    return [slice(start, min(start + step, side.stop)) for start in range(side.start, side.stop, step)]


def ceil_div(number: Any, divisor: Any) -> Any:
    """Divide whole numbers, or arrays of them, and round up."""
    return -(-number // divisor)


def round_up(number: Any, multiple: Any) -> Any:
    """The least multiple of `multiple` that is not under `number`."""
    return ceil_div(number, multiple) * multiple


def odd(number: Any) -> Any:
    """The least odd number that is not under `number`, which may be an array."""
    return number | 1


def sampling_step(size: int, count: int) -> int:
    """The step that picks about `count` of `size` values. It is odd, so it does not keep to a few columns."""
    return int(odd(size // count))


def halves_of(array: Array) -> Array:
    """The index of the origin of a PSF, along z, y and x."""
    return np.array(as_volume(array).shape) // 2


def median(values: Array) -> Any:
    """The median along the last axis. NumPy's own takes several times as long as its vectorised sort."""
    ranked = np.sort(values)
    n = values.shape[-1]
    return (ranked[..., n // 2] + ranked[..., (n - 1) // 2]) / 2
