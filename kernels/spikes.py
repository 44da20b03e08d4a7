"""Pixels that stand out more sharply than a blur lets anything do. Counts are NaN if left out."""

import numpy as np

from .jit import ONE, ZERO, Array, Real, band, banded, inlined, piece
from .rows import copy

_SIGMAS = 7.0  # By which a spike stands out from both its neighbours.
_DOUBT = 5.0  # The noise of its shoulders, in sigmas of one pixel, that must not explain their lack.
_SIEVE = np.float32(0.8 * _SIGMAS**2)


@inlined
def _root(count: Real) -> float:
    """Anscombe's transform. Its noise has a sigma of 1, even in the long upper tail of a few counts."""
    return float(2 * np.sqrt(max(count, 0.0) + 0.375))


@inlined
def _at(line: Array, i: int) -> float:
    """The value at `i` of a line that is mirrored at its ends."""
    return float(line[min(abs(i), 2 * line.size - 2 - i)])


@piece
def _level_under(line: Array, first: int, last: int, least_shoulders: float) -> float:
    """If the pixels from `first` to `last` are a spike along this line, the level beside it; or else NaN."""
    if first < 1 or last > line.size - 2:
        return np.nan
    a = _at(line, first)
    b = _at(line, last)
    left = _at(line, first - 1)
    right = _at(line, last + 1)
    far_left = _at(line, first - 2)
    far_right = _at(line, last + 2)
    allowed = least_shoulders * abs(a + b - left - right)
    least = min(abs(left - far_left) + abs(right - far_left), abs(left - far_right) + abs(right - far_right))
    if not least < allowed or np.isnan(far_left + far_right):
        return np.nan
    if _root(min(a, b)) - _root(max(left, right)) > _SIGMAS:
        level = min(far_left, far_right)
    else:  # The gap between two stars is as sharp as a dead pixel, but no darker than the sky beyond them.
        level = max(far_left, far_right)
        beside = min(left, right, far_left, far_right, _at(line, first - 3), _at(line, last + 3))
        if not beside - max(a, b) > _SIGMAS * np.sqrt(max(beside, 1.0)):
            return np.nan
    shoulders = abs(left - level) + abs(right - level) + _DOUBT * np.sqrt(max(left, right, 1.0))
    if not shoulders < allowed:
        return np.nan
    return level if a > left else (left + right) / 2


@piece
def _sieve(
    far_before: Array, before: Array, here: Array, after: Array, far_after: Array, suspect: Array
) -> None:
    """Mark what may stand out from both sides, alone or with one neighbour."""
    for j in range(suspect.size):
        under = max(min(far_before[j], before[j]), min(after[j], far_after[j]))
        over = min(max(far_before[j], before[j]), max(after[j], far_after[j]))
        step = max(here[j] - under, over - here[j], ZERO)
        suspect[j] |= step * step > _SIEVE * max(min(here[j], under), ONE)


@piece
def _sieve_row(counts: Array, y: int, line: Array, out: Array) -> None:
    """Mark the pixels of row `y` that may be spikes, by their neighbours along y and then along x."""
    last = len(counts) - 1
    nx = out.size
    for x in range(nx):
        out[x] = False
    far_above = counts[abs(y - 2)]
    above = counts[abs(y - 1)]
    below = counts[last - abs(last - y - 1)]
    far_below = counts[last - abs(last - y - 2)]
    _sieve(far_above, above, counts[y], below, far_below, out)
    copy(counts[y], line[2 : nx + 2])
    for k in range(2):
        line[k] = line[4 - k]
        line[nx + 3 - k] = line[nx - 1 + k]
    _sieve(line, line[1:], line[2:], line[3:], line[4:], out)


@banded
def suspects(counts: Array, out: Array, part: int, parts: int) -> None:
    """Mark the few pixels of a plane that are worth testing with `levels_under`."""
    line = np.empty(counts.shape[1] + 4, counts.dtype)
    for y in range(*band(part, parts, len(counts))):
        _sieve_row(counts, y, line, out[y])


@piece
def _level_at(counts: Array, y: int, x: int, limits: Array) -> float:
    """Try the pixel along y and along x: alone, with the one before, and with the one after."""
    for k in range(6):
        line, at = (counts[:, x], y) if k < 3 else (counts.T[:, y], x)
        level = _level_under(line, at - (k % 3 == 1), at + (k % 3 == 2), limits[k // 3, min(k % 3, 1)])
        if not np.isnan(level):
            return level
    return np.nan


@banded
def levels_under(counts: Array, places: Array, limits: Array, out: Array, part: int, parts: int) -> None:
    """For each of these flat indices into a plane: the level beside it if it is a spike, or else NaN.

    `limits` are the least shoulders that data have for their height: along y and x, when 1 and 2 pixels wide.
    """
    for k in range(*band(part, parts, places.size)):
        y, x = divmod(places[k], counts.shape[1])
        out[k] = _level_at(counts, y, x, limits)
