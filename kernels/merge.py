"""Comparing frames that lie on one grid, and adding them up. All are float32, with NaN for no data."""

from typing import NamedTuple

import numpy as np

from .jit import HALF, ONE, ZERO, Array, Real, band, banded, compiled, piece
from .warp import spread_row

# The sums over the frames, for each pixel.
VALUES = 0  # Of their weighted values.
WEIGHTS = 1
VARIANCES = 2  # The variance of the first sum, in units of one exposure's.
SUMS = 3
_QUARTER = np.float32(0.25)
_SMOOTHED = np.float32(9 / 64)  # The share of a pixel's variance that the filter of `mismatch` leaves.


class Match(NamedTuple):
    """The brightness of a frame, such that ``gain * frame + pedestal`` is like the frame that it is compared
    with.
    """

    gain: Real
    pedestal: Real


SAME = Match(ONE, ZERO)


@piece
def _smooth_down(plane: Array, y: int, out: Array) -> None:
    """Row `y`, mixed 1:2:1 with those beside it. `out` has one more value at each end."""
    above = plane[max(y - 1, 0)]
    here = plane[y]
    below = plane[min(y + 1, len(plane) - 1)]
    inner = out[1:]
    for j in range(here.size):
        inner[j] = HALF * here[j] + _QUARTER * (above[j] + below[j])
    out[0] = out[1]
    out[-1] = out[-2]


@piece
def _mismatch_row(own: Array, other: Array, match: Match, variance: Real, least: Real, out: Array) -> None:
    for j in range(out.size):
        a = HALF * own[j + 1] + _QUARTER * (own[j] + own[j + 2])
        b = match.gain * (HALF * other[j + 1] + _QUARTER * (other[j] + other[j + 2]))
        difference = a - b - match.pedestal
        expected = _SMOOTHED * variance * (max(a + match.gain * b, ZERO) + least)
        square = difference * difference / expected
        out[j] = ONE if np.isnan(square) else square


@banded
def mismatch(
    own: Array, other: Array, match: Match, variance: Real, least: Real, out: Array, part: int, parts: int
) -> None:
    """The squared difference of two frames, both slightly smoothed, over its noise. It is 1 without data.

    A value's variance is `variance` times the value, to which `least` is added.
    """
    nz, ny, nx = out.shape
    lines = np.empty((2, nx + 2), np.float32)
    for row in range(*band(part, parts, nz * ny)):
        z, y = divmod(row, ny)
        _smooth_down(own[z], y, lines[0])
        _smooth_down(other[z], y, lines[1])
        _mismatch_row(lines[0], lines[1], match, variance, least, out[z, y])


class Regression(NamedTuple):
    """The difference of two frames is ``level + slope * light``, where the light is their mean."""

    level: float
    slope: float


@compiled
def line_sums(
    own: Array, other: Array, line: Regression, variance: float, least: float, like: float
) -> tuple:
    """The weighted sums of 1, x, x^2, y and x y, for the light x and the difference y of two lists of values.

    A value counts for less if it is off the `line` by more than its noise and the share `like` of its light.
    `variance` and `least` are as for `mismatch`.
    """
    total = 0.0
    of_x = 0.0
    of_xx = 0.0
    of_y = 0.0
    of_xy = 0.0
    for j in range(own.size):
        x = (own[j] + other[j]) / 2
        y = own[j] - other[j]
        if not np.isnan(y):
            noise = 2 * variance * (max(x, 0.0) + least)
            miss = (y - line.level - line.slope * x) ** 2 / (4 * noise + (like * x) ** 2)
            weight = 1 / (noise * (1 + miss) ** 2)
            total += weight
            of_x += weight * x
            of_xx += weight * x * x
            of_y += weight * y
            of_xy += weight * x * y
    return total, of_x, of_xx, of_y, of_xy


@piece
def _add_row(frame: Array, match: Match, noise: Real, weights: Array, sums: Array, z: int, y: int) -> None:
    """Add a row of a matched frame to the weighted sums. NaN gets no weight."""
    values = sums[VALUES, z, y]
    total = sums[WEIGHTS, z, y]
    variances = sums[VARIANCES, z, y]
    for j in range(frame.size):
        weights[j] = ZERO if np.isnan(frame[j]) else max(weights[j], ZERO)
    for j in range(frame.size):
        values[j] += weights[j] * (match.gain * frame[j] + match.pedestal) if weights[j] else ZERO
    for j in range(frame.size):
        total[j] += weights[j]
        variances[j] += noise * weights[j] * weights[j]


@banded
def add(
    frame: Array, match: Match, noise: Real, weights: Array, side: int, sums: Array, part: int, parts: int
) -> None:
    """Add a frame to the `sums`, which are (sum, z, y, x). Once matched, it has `noise` times the variance.

    Its `weights` are given for blocks of this `side`.
    """
    nz, ny, nx = frame.shape
    line = np.empty(weights.shape[2], np.float32)
    of_pixels = np.empty(nx, np.float32)
    for row in range(*band(part, parts, nz * ny)):
        z, y = divmod(row, ny)
        spread_row(weights[z], y, side, line, of_pixels)
        _add_row(frame[z, y], match, noise, of_pixels, sums, z, y)
