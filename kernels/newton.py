"""The fused passes of the paper's linearised solvers: IADMND, IADMNDA and PLAD.

The multiplier is kept as ``b = -p``, as in the paper's primal-dual form.
"""

import numpy as np
from numba import prange

from .jit import ONE, TWO, ZERO, Array, Real, band, kernel, piece, summing, total
from .poisson import place
from .rows import Steps, ascend_gradient_row, divergence_row, fill


@piece
def _gradient_row(sensitivity: Array, div: Array, last_div: Array, g: Array) -> None:
    for j in range(g.size):
        g[j] = sensitivity[j] - g[j] - TWO * div[j] + last_div[j]
        last_div[j] = div[j]


@kernel
def lagrangian_gradient(
    sensitivity: Array, b: Array, h: Steps, last_div: Array, g: Array, parts: int
) -> None:
    """Turn ``g = K'(f / Ku)`` into ``K'(1 - f / Ku) - div(2 b - last b)``, and keep ``div b``."""
    nz, ny, nx = g.shape
    for part in prange(parts):
        div = np.empty(nx, g.dtype)
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            divergence_row(b, z, y, h, div)
            _gradient_row(sensitivity[place(sensitivity, z, y)], div, last_div[z, y], g[z, y])


@summing
def _step_row(r: Array, omega: Real, lower: Real, upper: Real, u: Array) -> tuple[Real, Real]:
    moved = u.dtype.type(0)
    size = u.dtype.type(0)
    for j in range(u.size):
        new = min(max(u[j] - omega * r[j], lower), upper)
        moved += (new - u[j]) * (new - u[j]) + ZERO * r[j]  # The last term lets no NaN hide behind a bound.
        size += u[j] * u[j]
        u[j] = new
    return moved, size


@kernel
def projected_step(r: Array, omega: Real, lower: Real, upper: Real, u: Array, parts: int) -> float:
    """``u = clip(u - omega r)``. Returns the relative change."""
    nz, ny, _ = u.shape
    sums = np.empty((2, nz * ny))
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            sums[0, row], sums[1, row] = _step_row(r[z, y], omega, lower, upper, u[z, y])
    return np.sqrt(total(sums[0]) / (total(sums[1]) + 1e-300))


@piece
def _room_row(r: Array, lower: Real, upper: Real, u: Array) -> float:
    omega = 1.0
    for j in range(u.size):
        if r[j] != 0:
            omega = min(omega, (u[j] - (lower if r[j] > 0 else upper)) / r[j])
    return omega


@kernel
def feasible_step(r: Array, lower: Real, upper: Real, u: Array, parts: int) -> float:
    """The largest omega, up to 1, that keeps ``u - omega r`` within the bounds."""
    nz, ny, _ = u.shape
    room = np.empty(nz * ny)
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            room[row] = _room_row(r[row // ny, row % ny], lower, upper, u[row // ny, row % ny])
    return min(room)


@kernel
def shrink_multiplier(u: Array, alpha: Real, weight: Real, h: Steps, b: Array, parts: int) -> None:
    """The d and p updates in one: ``b = b + alpha grad u``, projected on the ball of radius `weight`."""
    nz, ny, nx = u.shape
    for part in prange(parts):
        work = np.empty((2, nx), u.dtype)
        fill(work[0], ONE / alpha)
        for row in range(*band(part, parts, nz * ny)):
            ascend_gradient_row(u, row // ny, row % ny, h, work[0], u.dtype.type(0), weight, b, work[1])
