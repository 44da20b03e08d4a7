"""The guard round `intrinsics`, which leans on Numba's insides: without those, plain loops stand in.

Fourier filters have no such twin, and run as whole-array plans unless `AVAILABLE`.
"""

from typing import Any

import numba

from .jit import Array, piece

__all__ = ["AVAILABLE", "add_in_any_order", "butterfly", "call", "prefetch", "weighted_sum"]


def _plain_add(total: float, term: float) -> float:
    return total + term


def _plain_weighted_sum(lanes: int) -> Any:
    def apply(source: Array, starts: Array, weights: Array, add: bool, j: int, out: Array) -> None:
        for at in range(j, j + lanes):
            total = out[at] if add else out.dtype.type(0)
            for k in range(starts.size):
                total += weights[k] * source.flat[starts[k] + at]
            out[at] = total

    return numba.njit(apply)


try:
    from .intrinsics import add_in_any_order, butterfly, call, prefetch, weighted_sum

    AVAILABLE = not numba.config.DISABLE_JIT
except (ImportError, AttributeError):
    AVAILABLE = False

if not AVAILABLE:
    add_in_any_order, weighted_sum = piece(_plain_add), _plain_weighted_sum  # type: ignore[assignment]
    call = prefetch = None
    butterfly = lambda reads, lanes, writes: None  # noqa: E731
