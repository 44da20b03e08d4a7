"""The compiler's flags, and the kinds of compiled function.

A *piece* works on rows and allocates nothing. A *kernel* splits the rows of a volume into ``parts``
bands with ``prange`` and runs pieces on each. Volumes are C-contiguous ``(z, y, x)`` arrays, with
``z = 1`` for images; fields have a leading axis of components. Scalars come in the arrays' dtype.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import njit
from numpy.typing import NDArray

from . import cache, threads

Array = NDArray[Any]
Real = Any  # A float32 or float64 scalar.

# Python floats would widen float32 loops. These widen only beside float64.
ZERO = np.float32(0)
HALF = np.float32(0.5)
ONE = np.float32(1)
TWO = np.float32(2)
TINY = np.float32(1e-30)

# Of fast maths, only fused multiply-adds: NaN must stay visible, and the serial and threaded builds
# must round alike.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_FEWEST = 1 << 15  # An output with fewer pixels is not worth sharing among threads.
_TURNS = 4  # The parts that are made for each thread.
_PIECE = {"_nrt": False, "no_cpython_wrapper": True}


def piece(function: Callable[..., Any], **flags: Any) -> Any:
    """Compile a function for kernels to call, without reference counts or a Python entry."""
    return njit(function, **_PIECE | _FLAGS | flags)


def summing(function: Callable[..., Any]) -> Any:
    """Compile a `piece` whose loop adds up. It vectorises only if it may reorder the sum."""
    return piece(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a `piece` that is pasted into its callers, since LLVM redoes a piece for each level that calls
    it.
    """
    return njit(function, inline="always", **_FLAGS)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function for Python to call, on one thread."""
    return cache.compiled(function, **_FLAGS)


class kernel:
    """Compile ``function(..., parts)`` on first use, threaded or serial as the caller's context needs.

    The serial build exists because even one thread of Numba's pool is fatal in a forked child.
    """

    def __init__(self, function: Any) -> None:
        twin = FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ = f"{function.__qualname__}_serial"
        self.threaded = cache.compiled(function, parallel=True, **_FLAGS)
        self.serial = cache.compiled(twin, **_FLAGS)

    def __call__(self, *arguments: Any) -> Any:
        parts = threads.parts()
        return (self.threaded if parts > 1 else self.serial)(*arguments, parts)

    def compile(self, *arguments: Any) -> None:
        """Build it for arguments like these, without running it."""
        parts = threads.parts()
        (self.threaded if parts > 1 else self.serial).compile(tuple(map(numba.typeof, (*arguments, parts))))


class banded:
    """Compile ``function(..., out, part, parts)``, whose parts are shared among Python's threads.

    It takes half as long to build as a `kernel`, and serves any number of threads, but is slower to start.
    """

    def __init__(self, function: Any) -> None:
        self.build = cache.compiled(function, **_FLAGS)

    def __call__(self, *arguments: Any) -> int:
        """Returns the sum of what its parts count, if anything."""
        count = threads.parts()
        if count == 1 or arguments[-1].size < _FEWEST:
            return self.build(*arguments, 0, 1) or 0
        parts = _TURNS * count
        counted = threads.shared(lambda part: self.build(*arguments, part, parts), range(parts))
        return sum(filter(None, counted))

    def compile(self, *arguments: Any) -> None:
        """Build it for arguments like these, without running it."""
        self.build.compile(tuple(map(numba.typeof, (*arguments, 0, 1))))


@piece
def band(part: int, parts: int, count: int) -> tuple[Any, Any]:
    """The start and stop of one part's share of `count` items."""
    index = np.int64(part)
    return index * count // parts, (index + 1) * count // parts


@piece
def total(row_sums: Array) -> float:
    """Add per-row sums in one thread, so that the result does not depend on the thread count."""
    result = 0.0
    for i in range(row_sums.size):
        result += row_sums[i]
    return result
