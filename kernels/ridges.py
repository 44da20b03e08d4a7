"""Smoothing along lines and edges, in a plane."""

import math

import numpy as np
from numba import prange

from .jit import Array, band, kernel, piece

NEAR, FAR = 0.8, 0.45  # The weights of the pixels one and two steps away; the pixel's own is 1.
MOST = 0.5  # A change of about this much would be more than noise, and is not made.


@piece
def _at(t: Array, y: float, x: float) -> float:
    """Linear interpolation; past an edge, the edge."""
    ny, nx = t.shape
    y, x = min(max(y, 0.0), ny - 1.0), min(max(x, 0.0), nx - 1.0)
    i, j = min(int(y), ny - 2), min(int(x), nx - 2)
    upper = t[i, j] + (x - j) * (t[i, j + 1] - t[i, j])
    lower = t[i + 1, j] + (x - j) * (t[i + 1, j + 1] - t[i + 1, j])
    return upper + (y - i) * (lower - upper)


@piece
def _pair(t: Array, y: int, x: int, i: int, j: int) -> float:
    """Unsigned indices spare the test for negative ones."""
    return t[np.uintp(y + i), np.uintp(x + j)] + t[np.uintp(y - i), np.uintp(x - j)]


@piece
def _both_ways(t: Array, y: int, x: int, dy: float, dx: float) -> float:
    """The sum of t at a step forwards and at one back. Away from the edges, the two share their weights."""
    i, j = math.floor(dy), math.floor(dx)
    if not (abs(i) < y < t.shape[0] - 1 - abs(i) and abs(j) < x < t.shape[1] - 1 - abs(j)):
        return _at(t, y + dy, x + dx) + _at(t, y - dy, x - dx)
    a, b = _pair(t, y, x, i, j), _pair(t, y, x, i, j + 1)
    c, d = _pair(t, y, x, i + 1, j), _pair(t, y, x, i + 1, j + 1)
    upper, lower = a + (dx - j) * (b - a), c + (dx - j) * (d - c)
    return upper + (dy - i) * (lower - upper)


@piece
def _along_row(t: Array, yy: Array, xy: Array, xx: Array, step: float, y: int, out: Array) -> None:
    for x in range(out.size):
        difference, mixed = np.float64(xx[x] - yy[x]), 2.0 * xy[x]
        spread = np.sqrt(difference * difference + mixed * mixed)
        out[x] = t[y, x]
        if spread > 0.2 * (xx[x] + yy[x]) + 1e-12:  # Less would change nothing that shows.
            # The tensor's angle is twice the gradient's, and the line runs across the gradient.
            cosine = difference / spread
            dy, dx = step * np.sqrt(0.5 + 0.5 * cosine), step * np.sqrt(max(0.5 - 0.5 * cosine, 0.0))
            dx = -dx if mixed > 0 else dx
            near, far = _both_ways(t, y, x, dy, dx), _both_ways(t, y, x, 2 * dy, 2 * dx)
            change = (t[y, x] + NEAR * near + FAR * far) / (1 + 2 * NEAR + 2 * FAR) - t[y, x]
            out[x] += (spread / (xx[x] + yy[x])) ** 2 * change / (1 + (change / MOST) ** 2)


@kernel
def along(t: Array, yy: Array, xy: Array, xx: Array, step: float, out: Array, parts: int) -> None:
    """Move each pixel of the plane `t` towards its mean along the line that it lies on, as far as it does.

    `yy`, `xy` and `xx` are the local means of the products of t's derivatives.
    """
    for part in prange(parts):
        for y in range(*band(part, parts, len(t))):
            _along_row(t, yy[y], xy[y], xx[y], step, y, out[y])
