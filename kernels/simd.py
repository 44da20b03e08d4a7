"""The vector code of `intrinsics` and `dense`, or plain loops in its place under ``NUMBA_DISABLE_JIT``.

Fourier filters have no such twin, and run as whole-array plans unless `AVAILABLE`.
"""

from typing import Any

import numba
import numpy as np

from .dense import dense, dense_pairs, pair_terms
from .intrinsics import (
    butterfly,
    call,
    claim,
    has_wide_vectors,
    patch_least,
    patch_sum,
    prefetch,
    sliding_sums,
    transpose,
    weighted_sum,
)
from .jit import Array

__all__ = [
    "AVAILABLE",
    "WIDE",
    "butterfly",
    "call",
    "claim",
    "dense",
    "dense_pairs",
    "pair_terms",
    "patch_least",
    "patch_sum",
    "prefetch",
    "sliding_sums",
    "transpose",
    "weighted_sum",
]


def _plain_weighted_sum(lanes: int) -> Any:
    """`intrinsics.weighted_sum` as a plain loop."""

    def apply(source: Array, starts: Array, weights: Array, add: bool, j: int, out: Array) -> None:
        for at in range(j, j + lanes):
            total = out[at] if add else out.dtype.type(0)
            for k in range(starts.size):
                total += weights[k] * source.flat[starts[k] + at]
            out[at] = total

    return numba.njit(apply)


def _plain_dense(pixels: int, lanes: int) -> Any:
    """`dense.dense` as a plain loop."""

    def apply(
        space: Array, starts: Array, reads: Any, weights: Array, at: int, slope: Any, writes: Any
    ) -> None:
        offset, runs, length, across, along = reads
        skip, out, step = writes
        for p in range(pixels):
            for lane in range(lanes):
                total = weights[at + lane]
                for k in range(runs * length):
                    x = space[starts[k // length] + offset + p * across + k % length * along]
                    total += x * weights[at + (k + 1) * lanes + lane]
                total = max(total, slope * total)
                space[out + p * step + lane] = total + space[skip + p * step + lane]

    return numba.njit(apply)


def _plain_dense_pairs(pairs: int, lanes: int) -> Any:
    """`dense.dense_pairs` as a plain loop."""

    def apply(
        space: Array, starts: Array, reads: Any, weights: Array, at: int, slope: Any, writes: Any
    ) -> None:
        offset, runs, length, across, _ = reads
        skip, out, step = writes
        for pixel in range(2 * pairs):
            signs = (1, -1, 0, 1) if pixel % 2 else (1, 1, 1, 0)
            for lane in range(lanes):
                total = weights[at + lane]
                for k in range(4 * runs * length):
                    term = k // (runs * length)
                    first = starts[k // length % runs] + offset + pixel // 2 * across + term * length
                    total += signs[term] * space[first + k % length] * weights[at + (k + 1) * lanes + lane]
                total = max(total, slope * total)
                space[out + pixel * step + lane] = total + space[skip + pixel * step + lane]

    return numba.njit(apply)


@numba.njit
def _plain_pair_terms(space: Array, source: int, pairs: int, channels: int, out: int) -> None:
    """`dense.pair_terms` as a plain loop."""
    for pair in range(pairs):
        for channel in range(channels):
            a, b, c, d = space[source + 2 * pair * channels + channel :: channels][:4]
            for k, term in enumerate((b + c, c - b, a - c, d - b)):
                space[out + (4 * pair + k) * channels + channel] = term


@numba.njit
def _plain_transpose(source: Array, start: int, step: int, out: Array, to: int, pitch: int) -> None:
    """`intrinsics.transpose` as a plain loop."""
    for i, j in np.ndindex(4, 8):
        out.flat[to + i * pitch + j] = source.flat[start + j * step + i]


def _plain_patch_sum(rows: int, lanes: int) -> Any:
    """`intrinsics.patch_sum` as a plain loop."""

    def apply(source: Array, at: int, pitch: int, taps: Array, down: int, across: int) -> Any:
        total = source.dtype.type(0)
        for i in range(rows):
            for j in range(lanes):
                total += taps.flat[down + i] * taps.flat[across + j] * source.flat[at + i * pitch + j]
        return total

    return numba.njit(apply)


def _plain_patch_least(rows: int, lanes: int) -> Any:
    """`intrinsics.patch_least` as a plain loop."""

    def apply(source: Array, at: int, pitch: int) -> Any:
        least = source.flat[at]
        for i in range(rows):
            for j in range(lanes):
                least = min(least, source.flat[at + i * pitch + j])
        return least

    return numba.njit(apply)


AVAILABLE = not numba.config.DISABLE_JIT
WIDE = AVAILABLE and has_wide_vectors()

if not AVAILABLE:
    weighted_sum = _plain_weighted_sum
    dense = _plain_dense
    dense_pairs = _plain_dense_pairs
    pair_terms = _plain_pair_terms
    patch_sum = _plain_patch_sum
    patch_least = _plain_patch_least
    transpose = _plain_transpose
    call = None
    prefetch = numba.njit(lambda array, position: None)
    claim = numba.njit(inline="always")(lambda counter, last, parts: last + parts)
    butterfly = lambda reads, lanes, writes: None  # noqa: E731
    sliding_sums = lambda rows, lanes: None  # noqa: E731
