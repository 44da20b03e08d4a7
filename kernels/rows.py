"""Differences and projections on one row: the pieces that the fused kernels are built from.

Loops run over shifted views, which is what lets them vectorise.
"""

from typing import NamedTuple

import numpy as np

from .jit import TINY, ZERO, Array, Real, inlined, piece


class Steps(NamedTuple):
    """The scale of a difference along each axis."""

    z: Real
    y: Real
    x: Real
    wraps: Real  # 1 if differences wrap round the grid's edge, and 0 if they stop there.


@piece
def fill(out: Array, value: Real) -> None:
    for j in range(out.size):
        out[j] = value


@piece
def copy(source: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] = source[j]


@inlined
def greater(a: Real, b: Real) -> Real:
    """The maximum, in one instruction where `max` takes three. It is `a` if either is NaN."""
    return b if b > a else a


@inlined
def lesser(a: Real, b: Real) -> Real:
    return b if b < a else a


@inlined
def after(i: int, n: int) -> int:
    return i + 1 if i + 1 < n else 0


@inlined
def before(i: int, n: int) -> int:
    return i - 1 if i > 0 else n - 1


@inlined
def link(h: Steps, axis: int, i: int, n: int) -> Real:
    """The scale of the difference from index `i` to the next."""
    return h[axis] if i + 1 < n else h[axis] * h.wraps


@piece
def difference(a: Array, b: Array, scale: Real, out: Array) -> None:
    for j in range(out.size):
        out[j] = scale * (a[j] - b[j])


@piece
def add_difference(a: Array, b: Array, scale: Real, out: Array) -> None:
    for j in range(out.size):
        out[j] += scale * (a[j] - b[j])


@piece
def forward_x(row: Array, h: Steps, out: Array) -> None:
    last = row.size - 1
    difference(row[1:], row, h.x, out[:last])
    out[last] = h.x * h.wraps * (row[0] - row[last])


@piece
def gradient_row(u: Array, z: int, y: int, h: Steps, out: Array) -> None:
    """Forward differences of row (z, y), one component to a row of `out`, x last."""
    nz, ny, _ = u.shape
    components = out.shape[0]
    forward_x(u[z, y], h, out[components - 1])
    difference(u[z, after(y, ny)], u[z, y], link(h, 1, y, ny), out[components - 2])
    if components == 3:
        difference(u[after(z, nz), y], u[z, y], link(h, 0, z, nz), out[0])


@piece
def divergence_row(p: Array, z: int, y: int, h: Steps, out: Array) -> None:
    """Minus the adjoint of the gradient, for a field that is zero on links that are cut."""
    components, nz, ny, nx = p.shape
    px = p[components - 1, z, y]
    py = p[components - 2, z, y]
    above = p[components - 2, z, before(y, ny)]
    hy = h.y
    hx = h.x
    out[0] = hx * (px[0] - px[nx - 1]) + hy * (py[0] - above[0])
    right = px[1:]
    py = py[1:]
    above = above[1:]
    rest = out[1:]
    for j in range(nx - 1):
        rest[j] = hx * (right[j] - px[j]) + hy * (py[j] - above[j])
    if components == 3:
        add_difference(p[0, z, y], p[0, before(z, nz), y], h.z, out)


@piece
def norm_row(g: Array, out: Array) -> None:
    """The length of each pixel's vector."""
    fill(out, ZERO)
    for c in range(g.shape[0]):
        component = g[c]
        for j in range(out.size):
            out[j] += component[j] * component[j]
    for j in range(out.size):
        out[j] = np.sqrt(out[j])


@inlined
def projection(squares: Real, divisor: Real, radius: Real) -> Real:
    """The factor that takes a vector a, with ``|a|^2 = squares``, to ``a / divisor`` held within `radius`."""
    return radius / (max(radius * divisor, np.sqrt(squares)) + TINY)


@piece
def ascend_gradient_row(
    u: Array, z: int, y: int, h: Steps, inertia: Array, give: Real, radius: Real, p: Array, right: Array
) -> None:
    """``p = (inertia p + grad u) / (inertia + give)``, projected on the ball of `radius`."""
    components, nz, ny, nx = p.shape
    here = u[z, y]
    below = u[z, after(y, ny)]
    behind = u[after(z, nz), y]
    hz = link(h, 0, z, nz)
    hy = link(h, 1, y, ny)
    hx = h.x
    pz = p[0, z, y]
    py = p[components - 2, z, y]
    px = p[components - 1, z, y]
    copy(here[1:], right[: nx - 1])
    right[nx - 1] = here[0] if h.wraps else here[nx - 1]
    if components == 2:
        for j in range(nx):
            a = inertia[j] * px[j] + hx * (right[j] - here[j])
            b = inertia[j] * py[j] + hy * (below[j] - here[j])
            scale = projection(a * a + b * b, inertia[j] + give, radius)
            px[j] = a * scale
            py[j] = b * scale
    else:
        for j in range(nx):
            a = inertia[j] * px[j] + hx * (right[j] - here[j])
            b = inertia[j] * py[j] + hy * (below[j] - here[j])
            c = inertia[j] * pz[j] + hz * (behind[j] - here[j])
            scale = projection(a * a + b * b + c * c, inertia[j] + give, radius)
            px[j] = a * scale
            py[j] = b * scale
            pz[j] = c * scale
