"""NumPy's passes over a large image, a band of rows at a time: in cache, and shared among threads."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from .arrays import Array, as_volume
from .kernels import threads

T = TypeVar("T")
_BAND = 1 << 18  # Pixels. The bands do not depend on the threads, so neither does a sum over them.
_FEWEST = 2  # Bands for each thread that is started.


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A new thread takes longer to reach an idle core than a pass takes. A forked child gets its own."""
    return ThreadPoolExecutor(os.cpu_count(), "fastdeblur-bands")


def shared(function: Callable[[Any], T], items: Iterable[Any], least: int = 1) -> list[T]:
    """`function` of each item, on the caller's threads if each gets at `least` so many. It runs no kernel."""
    items = list(items)
    if (count := min(threads.parts(), len(items) // least)) < 2:
        return list(map(function, items))
    results, waiting = dict[int, T](), iter(list(enumerate(items)))

    def work() -> None:
        for number, item in waiting:
            results[number] = function(item)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(count - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.result()
    return [results[number] for number in range(len(items))]


def each(function: Callable[..., T], *images: Any) -> list[T]:
    """`function` of each band of the images, which broadcast to the first. What is no array is passed on."""
    shape = as_volume(images[0]).shape
    if images[0].size <= _BAND or shape[:2] == (1, 1):
        return [function(*(as_volume(a) if np.ndim(a) else a for a in images))]
    volumes = [as_volume(a) if np.ndim(a) else a for a in images]
    volumes = [np.broadcast_to(a, shape) if np.ndim(a) and a.shape != shape else a for a in volumes]
    planes, rows = max(_BAND // (shape[1] * shape[2]), 1), -(-shape[1] // -(-shape[1] * shape[2] // _BAND))
    windows = [
        np.s_[z : z + planes, y : y + rows]
        for z in range(0, shape[0], planes)
        for y in range(0, shape[1], rows)
    ]
    return shared(lambda at: function(*(a[at] if np.ndim(a) else a for a in volumes)), windows, _FEWEST)


def mask(function: Callable[..., Array], *images: Any) -> Array:
    """``function(*images)``, which is true or false for each pixel."""
    out = np.empty(images[0].shape, bool)
    each(lambda target, *parts: np.copyto(target, function(*parts)), out, *images)
    return out


def copy(
    u: Array,
    out: Array,
    unit: tuple[float, float, float] = (0, 1, 0),
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """``out = clip((u - zero) scale + add)``, where `unit` is those three numbers. `out` may be `u`."""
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
