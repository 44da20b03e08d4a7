"""The fused passes of PIDAL.

In each split, ``a`` goes into the proximal map, ``z`` comes out, ``d = z - a``.
"""

from numba import prange

from .jit import TWO, Array, Real, band, kernel, piece
from .poisson import place, poisson_prox


@piece
def _data_row(f: Array, b: Array, step: Real, d: Array, v: Array) -> None:
    for j in range(v.size):
        a = v[j] - d[j]
        z = poisson_prox(a, f[j], b[j], step)
        d[j] = z - a
        v[j] = TWO * z - a


@kernel
def data_split(f: Array, b: Array, step: Real, d: Array, v: Array, parts: int) -> None:
    """``z = prox(v - d)`` and ``d += z - v``; leaves ``z + d`` in `v`."""
    nz, ny, _ = f.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            _data_row(f[z, y], b[place(b, z, y)], step, d[z, y], v[z, y])


@piece
def _image_row(
    u: Array, z_tv: Array, lower: Real, upper: Real, a_tv: Array, d_box: Array, rhs: Array
) -> None:
    """Update one row of PIDAL's multipliers for TV and the bounds, and add their terms to `rhs`."""
    for j in range(u.size):
        a_box = u[j] - d_box[j]
        z_box = min(max(a_box, lower), upper)
        d_box[j] = z_box - a_box
        a_tv[j] = z_tv[j] - a_tv[j]
        rhs[j] += z_tv[j] + a_tv[j] + z_box + d_box[j]


@kernel
def image_splits(
    u: Array, z_tv: Array, lower: Real, upper: Real, a_tv: Array, d_box: Array, rhs: Array, parts: int
) -> None:
    """Update the box's multiplier, turn `a_tv` into TV's, and add both splits' ``z + d`` to `rhs`."""
    nz, ny, _ = u.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            _image_row(u[z, y], z_tv[z, y], lower, upper, a_tv[z, y], d_box[z, y], rhs[z, y])
