"""The guard round `intrinsics`, which leans on Numba's insides: without those, plain loops stand in.

Fourier filters have no such twin, and run as whole-array plans unless `AVAILABLE`.
"""

from typing import Any

import numba

from .jit import Array

__all__ = ["AVAILABLE", "butterfly", "call", "prefetch", "weighted_sum"]


def _plain_weighted_sum(lanes: int) -> Any:
    def apply(source: Array, starts: Array, weights: Array, add: bool, j: int, out: Array) -> None:
        for at in range(j, j + lanes):
            total = out[at] if add else out.dtype.type(0)
            for k in range(starts.size):
                total += weights[k] * source.flat[starts[k] + at]
            out[at] = total

    return numba.njit(apply)


try:
    from .intrinsics import butterfly, call, prefetch, weighted_sum

    AVAILABLE = not numba.config.DISABLE_JIT
except (ImportError, AttributeError):
    AVAILABLE = False

if not AVAILABLE:
    weighted_sum = _plain_weighted_sum
    call = prefetch = None
    butterfly = lambda reads, lanes, writes: None  # noqa: E731
