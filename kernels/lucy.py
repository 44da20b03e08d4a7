"""A step of Richardson-Lucy with momentum."""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import ONE, Array, Real, band, kernel, piece, summing
from .poisson import place

_KEEP = np.float32(0.3)  # Extrapolation leaves a pixel this much of its light, as its step is in proportion.


class Stride(NamedTuple):
    beta: Real
    omega: Real
    lower: Real
    upper: Real
    epsilon: Real  # Added to each pixel's step, so that a dark one can light up.


@piece
def _step_row(
    u: Array, extrapolated: Array, g: Array, b: Array, sensitivity: Array, most: Real, s: Stride
) -> None:
    """Step and extrapolate one row.

    `g` holds the descent, and receives each pixel's squared step over its noise.
    """
    for j in range(u.size):
        y = extrapolated[j]
        new = min(max(y + (y + b[j] + s.epsilon) * g[j] / min(sensitivity[j], most), s.lower), s.upper)
        moved = new - u[j]
        onward = max(new + s.beta * moved + s.omega * (new - y), _KEEP * (new + b[j]) - b[j])
        u[j] = new
        extrapolated[j] = min(max(onward, s.lower), s.upper)
        g[j] = moved * moved / (new + b[j] + ONE)


@summing
def row_sum(row: Array) -> Real:
    """The sum of a row."""
    result = row.dtype.type(0)
    for j in range(row.size):
        result += row[j]
    return result


@kernel
def step(
    u: Array,
    extrapolated: Array,
    g: Array,
    background: Array,
    sensitivity: Array,
    of_rows: Array,
    stride: Stride,
    window: Array,
    sums: Array,
    parts: int,
) -> None:
    """Step from y, which is `extrapolated`, along ``g = K'(f / (K y + b) - 1)``, in place.

    A pixel's sensitivity is the lesser of that in the map and that of its row. `sums` receives each row's
    squared step in units of the noise, within the window.
    """
    nz, ny, _ = u.shape
    beta, omega, lower, upper, epsilon = stride
    for part in prange(parts):
        s = Stride(beta, omega, lower, upper, epsilon)
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            b = background[place(background, z, y)]
            across = sensitivity[place(sensitivity, z, y)]
            _step_row(u[z, y], extrapolated[z, y], g[z, y], b, across, of_rows[z, y], s)
            sums[z, y] = row_sum(g[z, y, window[2, 0] : window[2, 1]])
