"""The extremes of a finished solve over small blocks, by which it is checked against its data."""

from typing import NamedTuple

import numpy as np

from .jit import ONE, ZERO, Array, band, banded, piece
from .poisson import place
from .rows import fill

SIDE = 8  # Of a block, within a plane.

# The maps, over a block's pixels that are data.
OBSERVED = 0  # Their number.
COUNTS = 1  # The sum of their counts.
SQUARES = 2  # The sum of their squared residuals.
BRIGHTEST = 3  # The greatest count.
LEFT = 4  # The greatest smoothed residual.
DEEPEST = 5  # Minus the least light of the result, with its background.
CLIPPED = 6  # Over all its pixels: the greatest level of those that are clipped.
MAPS = 7
_SUMMED = 3  # The maps before this are sums, and the rest are maxima.
_LOWEST = np.float32(-3e38)


class Solve(NamedTuple):
    """Volumes on the grid."""

    counts: Array
    background: Array
    result: Array
    residuals: Array
    smoothed: Array


@piece
def _add_row(solve: Solve, z: int, y: int, start: int, columns: Array) -> None:
    """Take one row into the sums and maxima of each column."""
    counts = solve.counts[z, y, start:]
    background = solve.background[place(solve.background, z, y)][start:]
    result = solve.result[z, y, start:]
    residuals = solve.residuals[z, y, start:]
    smoothed = solve.smoothed[z, y, start:]
    observed = columns[OBSERVED]
    total = columns[COUNTS]
    squares = columns[SQUARES]
    brightest = columns[BRIGHTEST]
    left = columns[LEFT]
    deepest = columns[DEEPEST]
    clipped = columns[CLIPPED]
    for j in range(observed.size):
        observed[j] += ONE if counts[j] >= ZERO else ZERO
        total[j] += max(counts[j], ZERO)
        brightest[j] = max(brightest[j], counts[j])
    for j in range(observed.size):
        squares[j] += residuals[j] * residuals[j]
        left[j] = max(left[j], smoothed[j])
    for j in range(observed.size):
        clipped[j] = max(clipped[j], -ONE - counts[j])
        deepest[j] = max(deepest[j], -result[j] - background[j] if counts[j] >= ZERO else _LOWEST)


@piece
def _across(columns: Array, out: Array, summed: bool) -> None:
    for block in range(out.size):
        value = columns[block * SIDE]
        for j in range(block * SIDE + 1, min(block * SIDE + SIDE, columns.size)):
            value = value + columns[j] if summed else max(value, columns[j])
        out[block] = value


@banded
def block_extremes(solve: Solve, window: Array, out: Array, part: int, parts: int) -> None:
    """Fill `out`, which is (map, plane, y, x) over the blocks of the `window`."""
    _, planes, rows, _ = out.shape
    columns = np.empty((MAPS, window[2, 1] - window[2, 0]), out.dtype)
    for item in range(*band(part, parts, planes * rows)):
        plane = item // rows
        row = item % rows
        for k in range(MAPS):
            fill(columns[k], out.dtype.type(ZERO if k < _SUMMED else _LOWEST))
        top = window[1, 0] + row * SIDE
        for y in range(top, min(top + SIDE, window[1, 1])):
            _add_row(solve, window[0, 0] + plane, y, window[2, 0], columns)
        for k in range(MAPS):
            _across(columns[k], out[k, plane, row], k < _SUMMED)
