"""Pixels that stand out more sharply than a blur lets anything do. Counts are NaN if left out."""

import numpy as np

from .jit import Array, Real, band, banded, inlined, piece
from .rows import copy

_SIGMAS = 7.0  # By which a spike stands out from both its neighbours.
_DOUBT = 5.0  # The noise of its shoulders, in sigmas of one pixel, that must not explain their lack.
_SIEVE = np.float32(0.8 * _SIGMAS**2)


@inlined
def _root(count: Real) -> float:
    """Noise has a sigma of 1 here, even in the long upper tail of a few counts."""
    return float(2 * np.sqrt(max(count, 0.0) + 0.375))


@inlined
def _at(line: Array, i: int) -> float:
    """Mirrored at the ends."""
    return float(line[min(abs(i), 2 * line.size - 2 - i)])


@piece
def _level_under(line: Array, first: int, last: int, least_shoulders: float) -> float:
    """If the pixels from `first` to `last` are a spike along this line, the level beside it; or else NaN."""
    if first < 1 or last > line.size - 2:
        return np.nan
    a, b, left, right = _at(line, first), _at(line, last), _at(line, first - 1), _at(line, last + 1)
    far_left, far_right = _at(line, first - 2), _at(line, last + 2)
    if np.isnan(a + b + left + right + far_left + far_right):
        return np.nan
    if _root(min(a, b)) - _root(max(left, right)) > _SIGMAS:
        level = min(far_left, far_right)
    else:  # The gap between two stars is as sharp as a dead pixel, but no darker than the sky beyond them.
        level = max(far_left, far_right)
        beside = min(left, right, far_left, far_right, _at(line, first - 3), _at(line, last + 3))
        if not beside - max(a, b) > _SIGMAS * np.sqrt(max(beside, 1.0)):
            return np.nan
    shoulders = abs(left - level) + abs(right - level) + _DOUBT * np.sqrt(max(left, right, 1.0))
    if not shoulders < least_shoulders * abs(a + b - left - right):
        return np.nan
    return level if a > left else (left + right) / 2


@piece
def _sieve(before: Array, here: Array, after: Array, suspect: Array) -> None:
    for j in range(suspect.size):
        step = max(abs(here[j] - before[j]), abs(here[j] - after[j]))
        suspect[j] |= step * step > _SIEVE * max(min(here[j], before[j], after[j]), np.float32(1))


@piece
def _mend_row(counts: Array, y: int, limits: Array, suspect: Array, out: Array) -> int:
    (ny, nx), found = counts.shape, 0
    copy(counts[y], out)
    for x in range(nx):
        suspect[x] = False
    _sieve(counts[max(y - 1, 0)], counts[y], counts[min(y + 1, ny - 1)], suspect)
    _sieve(counts[y], counts[y, 1:], counts[y, 2:], suspect[1:-1])
    for x in range(nx):
        for k in range(6 if suspect[x] else 0):  # Along y and x: alone, or with the pixel before or after.
            line, at = (counts[:, x], y) if k < 3 else (counts.T[:, y], x)
            level = _level_under(line, at - (k % 3 == 1), at + (k % 3 == 2), limits[k // 3, min(k % 3, 1)])
            if not np.isnan(level):
                out[x], found = level, found + 1
                break
    return found


@banded
def mend(counts: Array, limits: Array, out: Array, part: int, parts: int) -> int:
    """Copy a plane, with each spike replaced by the level beside it, and count those.

    `limits` are the least shoulders that data have for their height: along y and x, when 1 and 2 pixels wide.
    """
    suspect, found = np.empty(counts.shape[1], np.bool_), 0
    for y in range(*band(part, parts, len(counts))):
        found += _mend_row(counts, y, limits, suspect, out[y])
    return found
