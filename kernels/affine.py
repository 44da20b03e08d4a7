"""Copies that scale and clip on the way, so that no pass over a large image is left to one thread."""

from numba import prange

from .jit import Array, Real, band, kernel, piece


@piece
def _affine_row(u: Array, zero: Real, scale: Real, add: Real, lower: Real, upper: Real, out: Array) -> None:
    for j in range(out.size):
        value = (u[j] - zero) * scale + add
        out[j] = lower if value < lower else (upper if value > upper else value)


@kernel
def affine(u: Array, shape: Array, strides: Array, terms: Array, out: Array, parts: int) -> None:
    """``clip((u - zero) scale + add, lower, upper)``, where `terms` are those five numbers. NaN stays.

    Both arrays are flat. `strides` are the steps to the next plane and row, in `u` and then in `out`.
    """
    for part in prange(parts):
        for row in range(*band(part, parts, shape[0] * shape[1])):
            z, y = row // shape[1], row % shape[1]
            given, taken = u[z * strides[0] + y * strides[1] :], out[z * strides[2] + y * strides[3] :]
            _affine_row(given, terms[0], terms[1], terms[2], terms[3], terms[4], taken[: shape[2]])


@kernel
def rescale(u: Array, factors: Array, terms: Array, out: Array, parts: int) -> None:
    """``clip(keep u + (u + level) factors, lower, upper)``, flat. `terms` are those four numbers."""
    keep, level, lower, upper = terms[0], terms[1], terms[2], terms[3]
    for part in prange(parts):
        start, stop = band(part, parts, u.size)
        light, factor, target = u[start:stop], factors[start:stop], out[start:stop]
        for j in range(target.size):
            target[j] = min(max(keep * light[j] + (light[j] + level) * factor[j], lower), upper)
