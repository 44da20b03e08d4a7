"""The Poisson data term. ``v`` is the blurred estimate, ``f`` the counts and ``b`` the background.

A pixel that is left out of the fit has a count of -1. One that was clipped at c has ``-1 - c``: it is
left out too, but while the estimate falls short of c it adds the shortfall to `ratio`. A map that is
the same everywhere may be given as a single row, of shape (1, 1, x).
"""

import numpy as np
from numba import prange

from .jit import HALF, ONE, TINY, TWO, ZERO, Array, Real, band, inlined, kernel, piece, summing, total
from .rows import fill

_CAP = np.float32(9)
_GROUP = 64  # Rows that are added up together, whatever the number of threads.


@inlined
def place(values: Array, z: int, y: int) -> tuple[int, int]:
    """Where row (z, y) is in a map that may be a single row."""
    return min(z, values.shape[0] - 1), min(y, values.shape[1] - 1)


@piece
def ratio_row(f: Array, b: Array, epsilon: Real, less: Real, v: Array) -> None:
    """Turn a row of the blurred estimate `v` into ``f / (v + b) - less``, in place."""
    for j in range(v.size):
        mean = max(v[j] + b[j], epsilon)
        v[j] = (f[j] - less * mean if f[j] >= ZERO else max(-ONE - f[j] - mean, ZERO)) / mean


@kernel
def ratio(f: Array, b: Array, epsilon: Real, less: Real, v: Array, parts: int) -> None:
    """``v = f / (v + b) - less`` where there are data, in place."""
    nz, ny, _ = f.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            ratio_row(f[z, y], b[place(b, z, y)], epsilon, less, v[z, y])


@piece
def _secant_row(
    f: Array, b: Array, epsilon: Real, scaled: bool, v: Array, last: Array, top: Array, bottom: Array
) -> None:
    """One row of `ratio_and_curvature`.

    It adds by column, because the sum feeds the image and a stored build of `summing` rounds unlike a fresh
    one.
    """
    for j in range(v.size):
        new = max(v[j] + b[j], epsilon)
        old = max(last[j], epsilon)
        moved = (new - old) * (new - old) if f[j] >= ZERO else ZERO
        scale = max(f[j], ZERO) / (new * old)
        top[j] += scale * moved
        bottom[j] += moved / new if scaled else moved
        last[j] = new
        v[j] = scale * old


@kernel
def ratio_and_curvature(
    f: Array, b: Array, epsilon: Real, scaled: bool, v: Array, last: Array, parts: int
) -> float:
    """As `ratio`; also return the Barzilai-Borwein curvature since `last`, and set ``last = v + b``.

    If it is `scaled`, the curvature is in units of one over the light.
    """
    nz, ny, nx = f.shape
    groups = -(-nz * ny // _GROUP)
    sums = np.empty((2, groups))
    for part in prange(parts):
        top = np.empty(nx, v.dtype)
        bottom = np.empty(nx, v.dtype)
        for group in range(*band(part, parts, groups)):
            fill(top, v.dtype.type(0))
            fill(bottom, v.dtype.type(0))
            for row in range(group * _GROUP, min((group + 1) * _GROUP, nz * ny)):
                z = row // ny
                y = row % ny
                _secant_row(f[z, y], b[place(b, z, y)], epsilon, scaled, v[z, y], last[z, y], top, bottom)
            sums[0, group] = total(top)
            sums[1, group] = total(bottom)
    return total(sums[0]) / total(sums[1])


@piece
def poisson_prox(a: Real, f: Real, b: Real, step: Real) -> Real:
    """The v that minimises ``v + b - f log(v + b) + (v - a)^2 / (2 step)``."""
    t = a + b - step
    root = np.sqrt(t * t + TWO * TWO * step * max(f, ZERO))
    mean = HALF * (t + root) if t > ZERO else TWO * step * f / (root - t + TINY)
    return mean - b if f >= ZERO else a


@summing
def _residual_row(f: Array, b: Array, coverage: Array, v: Array) -> tuple[Real, Real, Real, Real, Real]:
    """Turn the blurred row `v` into residuals in units of the noise, and return the row's sums."""
    zero = v.dtype.type(0)
    squares = zero
    expected = zero
    counts = zero
    light = zero
    capped = zero
    for j in range(v.size):
        observed = ONE if f[j] >= ZERO else ZERO
        mean = max(v[j] + b[j], ZERO)
        scale = observed * coverage[j] / np.sqrt(mean * coverage[j] + ONE)
        counts += observed * (f[j] - b[j])
        light += observed * v[j]
        v[j] = (f[j] - mean) * scale
        squares += v[j] * v[j]
        capped += min(v[j] * v[j], _CAP)
        expected += mean * scale * scale / coverage[j]
    return squares, expected, counts, light, capped


@summing
def _dot(a: Array, b: Array) -> Real:
    result = a.dtype.type(0)
    for j in range(b.size):
        result += a[j] * b[j]
    return result


@kernel
def residual(f: Array, b: Array, coverage: Array, v: Array, parts: int) -> Array:
    """Turn `v` into residuals in noise units, and return six sums over the observed pixels.

    They are: the squared residuals, what those should add up to, the counts above the background,
    the blurred estimate, the squares with none counted above 3 sigma, and the products of neighbouring
    residuals along x. Each count is the mean of as many exposures as its `coverage`.
    """
    nz, ny, _ = f.shape
    sums = np.empty((6, nz * ny))
    totals = np.empty(6)
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            sums[0, row], sums[1, row], sums[2, row], sums[3, row], sums[4, row] = _residual_row(
                f[z, y], b[place(b, z, y)], coverage[place(coverage, z, y)], v[z, y]
            )
            sums[5, row] = _dot(v[z, y], v[z, y, 1:])
    for i in range(6):
        totals[i] = total(sums[i])
    return totals
