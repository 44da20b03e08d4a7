"""Adding an exposure to a stack, on a grid that may be finer (Fruchter and Hook, 2002), in float32.

Each pixel is shared between the four nearest of the grid, in proportion to how near they are. The loop runs
over the grid and not over the exposure, so threads never add to the same pixel.
"""

from typing import NamedTuple

import numpy as np

from .jit import HALF, ONE, ZERO, Array, Real, band, banded, piece
from .merge import VALUES, VARIANCES, WEIGHTS
from .warp import spread_row


class Drop(NamedTuple):
    """One plane of an exposure, and how it is added."""

    plane: Array  # NaN where it has no data.
    places: Array  # (2, y, x): where the centre of each block of the grid lies in the plane.
    side: int  # Of those blocks.
    factor: Real  # The grid's pixels along one of the plane's.
    light: Array  # The gain, and then the sky that is added: its level, and its slopes along y and x.
    weight: Real
    noise: Real  # Its variance once it is matched, over the reference's.
    kept: Array  # From 0 to 1, for other blocks of the grid. The rest is rejected.
    kept_side: int


@piece
def _nearest(drop: Drop, downs: Array, acrosses: Array, values: Array, weights: Array) -> None:
    """The nearest pixel of the plane to each of a row's, and its weight there."""
    ny, nx = drop.plane.shape
    for x in range(values.size):
        down = np.floor(downs[x] + HALF)
        across = np.floor(acrosses[x] + HALF)
        inside = (down >= ZERO) & (down < ny) & (across >= ZERO) & (across < nx)
        along_y = max(ONE - abs(downs[x] - down) * drop.factor, ZERO)
        along_x = max(ONE - abs(acrosses[x] - across) * drop.factor, ZERO)
        weights[x] = drop.weight * along_y * along_x if inside else ZERO
        downs[x] = down if inside else ZERO
        acrosses[x] = across if inside else ZERO
    for x in range(values.size):
        values[x] = drop.plane[np.uint32(downs[x]), np.uint32(acrosses[x])]


@piece
def _match(light: Array, y: int, values: Array, weights: Array) -> None:
    gain = light[0]
    level = light[1] + light[2] * np.float32(y)
    slope = light[3]
    for x in range(values.size):
        known = not np.isnan(values[x])
        weights[x] = weights[x] if known else ZERO
        values[x] = gain * values[x] + level + slope * np.float32(x) if known else ZERO


@piece
def _add(values: Array, weights: Array, shares: Array, variance: Real, sums: Array, y: int) -> None:
    of_values = sums[VALUES, y]
    of_weights = sums[WEIGHTS, y]
    of_variances = sums[VARIANCES, y]
    for x in range(values.size):
        weight = weights[x] * shares[x]
        of_values[x] += weight * values[x]
        of_weights[x] += weight
        of_variances[x] += weight * variance


@piece
def _add_rejected(values: Array, weights: Array, kept: Array, variance: Real, sums: Array, y: int) -> None:
    """Few pixels are rejected, so the memory of most of these sums is never touched."""
    for x in range(values.size):
        if kept[x] < ONE:
            weight = weights[x] * (ONE - kept[x])
            sums[VALUES, y, x] += weight * values[x]
            sums[WEIGHTS, y, x] += weight
            sums[VARIANCES, y, x] += weight * variance


@banded
def drizzle(drop: Drop, rejected: Array, sums: Array, part: int, parts: int) -> None:
    """Add a plane to the `sums` of what is kept and of what is `rejected`. Both are (sum, y, x).

    The variance is that of the white noise which is as strong at low frequencies.
    """
    _, ny, nx = sums.shape
    downs, acrosses, values, weights, kept = np.empty((5, nx), np.float32)
    line = np.empty(drop.places.shape[2], np.float32)
    line_of_kept = np.empty(drop.kept.shape[1], np.float32)
    variance = drop.weight * drop.noise
    for y in range(*band(part, parts, ny)):
        spread_row(drop.places[0], y, drop.side, line, downs)
        spread_row(drop.places[1], y, drop.side, line, acrosses)
        spread_row(drop.kept, y, drop.kept_side, line_of_kept, kept)
        for x in range(nx):
            kept[x] = min(max(kept[x], ZERO), ONE)
        _nearest(drop, downs, acrosses, values, weights)
        _match(drop.light, y, values, weights)
        _add(values, weights, kept, variance, sums, y)
        _add_rejected(values, weights, kept, variance, rejected, y)
