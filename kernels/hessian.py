"""Second differences on one row, and their adjoint.

Components are xx, yy, xy and, in 3D, zz, xz, yz. Mixed ones carry a factor sqrt(2), so that a
pixel's vector has the length of its Hessian's Frobenius norm.
"""

import numpy as np

from .jit import TWO, ZERO, Array, Real, inlined, piece
from .rows import Steps, add_difference, after, before, difference, fill, forward_x, link, projection


@piece
def _add_second_x(row: Array, h: Steps, scale: Real, out: Array) -> None:
    """Add `scale` times the second difference along x to `out`."""
    last = row.size - 1
    k = scale * h.x * h.x
    centre = row[1:]
    right = row[2:]
    inner = out[1:]
    for j in range(last - 1):
        inner[j] += k * (row[j] - TWO * centre[j] + right[j])
    across = h.wraps * (row[last] - row[0])
    out[0] += k * (row[1] - row[0] + across)
    out[last] += k * (row[last - 1] - row[last] - across)


@piece
def _add_second(u: Array, z: int, y: int, axis: int, h: Steps, scale: Real, out: Array) -> None:
    """Add `scale` times the second difference along z or y to `out`."""
    n = u.shape[axis]
    i = y if axis else z
    below = before(i, n)
    above = after(i, n)
    a = u[z, below] if axis else u[below, y]
    b = u[z, y]
    c = u[z, above] if axis else u[above, y]
    ka = scale * h[axis] * link(h, axis, below, n)
    kc = scale * h[axis] * link(h, axis, i, n)
    for j in range(out.size):
        out[j] += ka * (a[j] - b[j]) + kc * (c[j] - b[j])


@inlined
def _hessian_row(u: Array, z: int, y: int, h: Steps, out: Array, work: Array) -> None:
    """Fill `out` with one row of each component of the Hessian."""
    nz, ny, _ = u.shape
    one = u.dtype.type(1)
    root = u.dtype.type(np.sqrt(2.0))
    z1 = after(z, nz)
    y1 = after(y, ny)
    hz = link(h, 0, z, nz)
    hy = link(h, 1, y, ny)
    fill(out[0], ZERO)
    _add_second_x(u[z, y], h, one, out[0])
    fill(out[1], ZERO)
    _add_second(u, z, y, np.int64(1), h, one, out[1])
    difference(u[z, y1], u[z, y], root * hy, work)
    forward_x(work, h, out[2])
    if out.shape[0] == 6:
        fill(out[3], ZERO)
        _add_second(u, z, y, np.int64(0), h, one, out[3])
        difference(u[z1, y], u[z, y], root * hz, work)
        forward_x(work, h, out[4])
        difference(u[z1, y1], u[z1, y], root * hz * hy, out[5])
        add_difference(u[z, y], u[z, y1], root * hz * hy, out[5])


@piece
def ascend_hessian_row(
    u: Array, z: int, y: int, h: Steps, inertia: Array, give: Real, radius: Real, p: Array, work: Array
) -> None:
    """As `ascend_gradient_row`, for the Hessian. `work` has a row more than `p` has components."""
    components = p.shape[0]
    scale = work[components]
    _hessian_row(u, z, y, h, work[:components], scale)
    fill(scale, ZERO)
    for c in range(components):
        old = p[c, z, y]
        new = work[c]
        for j in range(scale.size):
            a = inertia[j] * old[j] + new[j]
            new[j] = a
            scale[j] += a * a
    for j in range(scale.size):
        scale[j] = projection(scale[j], inertia[j] + give, radius)
    for c in range(components):
        old = p[c, z, y]
        new = work[c]
        for j in range(scale.size):
            old[j] = new[j] * scale[j]


@piece
def hessian_divergence_row(p: Array, z: int, y: int, h: Steps, out: Array, work: Array) -> None:
    """Minus the adjoint of the Hessian, for a field that is zero on links that are cut."""
    components, nz, ny, nx = p.shape
    minus = p.dtype.type(-1)
    root = p.dtype.type(-np.sqrt(2.0))
    z0 = before(z, nz)
    y0 = before(y, ny)
    difference(p[2, z, y], p[2, z, y0], root * h.y, work)
    if components == 6:
        add_difference(p[4, z, y], p[4, z0, y], root * h.z, work)
    out[0] = h.x * (work[0] - work[nx - 1])
    difference(work[1:], work, h.x, out[1:])
    _add_second_x(p[0, z, y], h, minus, out)
    _add_second(p[1], z, y, np.int64(1), h, minus, out)
    if components == 6:
        _add_second(p[3], z, y, np.int64(0), h, minus, out)
        add_difference(p[5, z, y], p[5, z, y0], root * h.z * h.y, out)
        add_difference(p[5, z0, y0], p[5, z0, y], root * h.z * h.y, out)
