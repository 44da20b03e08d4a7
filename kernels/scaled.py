"""The fused passes of IADMND and IADMNDA with their Hessian scaled by the local light.

One image holds the light s between iterations, and ``S = sqrt(s)`` within one. `seen` is the smoothed data.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import ONE, TWO, ZERO, Array, Real, band, inlined, kernel, piece, summing, total
from .poisson import place
from .rows import Steps, after, ascend_gradient_row, copy, divergence_row

_KEPT = np.float32(0.3)  # A step leaves a pixel at least this share of its light.
_PRESSED = np.float32(0.02)  # A pixel is pressed against a bound if it is within this share of its light.
_LEAST = np.float32(0.1)  # The least light, as a share of the floor.


class Limits(NamedTuple):
    lower: Real
    upper: Real
    floor: Real  # A count that is next to nothing.
    own: Real  # The light at a pixel counts as no more than this many times its own.


@inlined
def _stepped(u: Real, background: Real, step: Real, limits: Limits) -> Real:
    return min(max(u - step, _KEPT * (u + background) - background, limits.lower), limits.upper)


@piece
def _gradient_row(
    sensitivity: Array, b: Array, div: Array, last_div: Array, limits: Limits, u: Array, s: Array, g: Array
) -> None:
    for j in range(g.size):
        g[j] = sensitivity[j] - g[j] - TWO * div[j] + last_div[j]
        last_div[j] = div[j]
    for j in range(g.size):
        room = u[j] - limits.lower if g[j] > ZERO else limits.upper - u[j]
        free = room > _PRESSED * s[j]
        u[j] = u[j] if free else _stepped(u[j], b[j], s[j] * g[j], limits)
        s[j] = np.sqrt(s[j]) if free else ZERO
        g[j] *= s[j]


@kernel
def scaled_gradient(
    sensitivity: Array,
    background: Array,
    b: Array,
    h: Steps,
    limits: Limits,
    last_div: Array,
    u: Array,
    s: Array,
    g: Array,
    parts: int,
) -> None:
    """As `newton.lagrangian_gradient`, and then ``s = S`` and ``g = S g``.

    A pixel that is pressed against a bound takes the plain step ``u - s g`` here, and gets ``S = 0``.
    """
    nz, ny, nx = g.shape
    for part in prange(parts):
        div = np.empty(nx, g.dtype)
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            divergence_row(b, z, y, h, div)
            _gradient_row(
                sensitivity[place(sensitivity, z, y)],
                background[place(background, z, y)],
                div,
                last_div[z, y],
                limits,
                u[z, y],
                s[z, y],
                g[z, y],
            )


@summing
def _squares(a: Array) -> Real:
    result = a.dtype.type(0)
    for j in range(a.size):
        result += a[j] * a[j]
    return result


@piece
def _step_row(r: Array, seen: Array, b: Array, limits: Limits, u: Array, s: Array, moved: Array) -> None:
    for j in range(u.size):
        new = _stepped(u[j], b[j], s[j] * r[j], limits)
        moved[j] = new - u[j] + ZERO * r[j]  # The last term lets no NaN hide behind a bound.
        u[j] = new
        s[j] = min(seen[j], limits.own * (new + b[j]) + limits.floor) + _LEAST * limits.floor


@kernel
def scaled_step(
    r: Array, seen: Array, background: Array, limits: Limits, u: Array, s: Array, parts: int
) -> float:
    """``u = clip(u - S r)``, and then `s` becomes the light of the new u. Returns the relative change."""
    nz, ny, nx = u.shape
    sums = np.empty((2, nz * ny))
    for part in prange(parts):
        moved = np.empty(nx, u.dtype)
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            sums[1, row] = _squares(u[z, y])
            _step_row(
                r[z, y], seen[z, y], background[place(background, z, y)], limits, u[z, y], s[z, y], moved
            )
            sums[0, row] = _squares(moved)
    return np.sqrt(total(sums[0]) / (total(sums[1]) + 1e-300))


@piece
def _inertia_row(s: Array, z: int, y: int, a: Real, out: Array) -> None:
    """The reciprocal of the penalty: the most light at either end of a pixel's differences, over `a`."""
    nz, ny, nx = s.shape
    here = s[z, y]
    below = s[z, after(y, ny)]
    behind = s[after(z, nz), y]
    copy(here[1:], out[: nx - 1])
    out[nx - 1] = here[0]
    scale = ONE / a
    for j in range(nx):
        out[j] = scale * max(out[j], here[j], below[j], behind[j])


@kernel
def scaled_multiplier(u: Array, s: Array, a: Real, weight: Real, h: Steps, b: Array, parts: int) -> None:
    """As `newton.shrink_multiplier`, with the penalty ``a / s``."""
    nz, ny, nx = u.shape
    for part in prange(parts):
        work = np.empty((2, nx), u.dtype)
        for row in range(*band(part, parts, nz * ny)):
            _inertia_row(s, row // ny, row % ny, a, work[0])
            ascend_gradient_row(u, row // ny, row % ny, h, work[0], u.dtype.type(0), weight, b, work[1])
