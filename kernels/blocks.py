"""To a coarse grid of blocks, and back. Blocks start at index 0, and the last of an axis may be short."""

import numpy as np

from .jit import ONE, Array, Real, band, banded, inlined, piece
from .rows import fill


@piece
def _add_scaled(source: Array, scale: Real, out: Array) -> None:
    for j in range(out.size):
        out[j] += scale * source[j]


@piece
def _sum_runs(row: Array, run: int, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0
        for j in range(i * run, min(i * run + run, row.size)):
            out[i] += row[j]


@banded
def block_sums(u: Array, block: Array, out: Array, part: int, parts: int) -> None:
    """Sum `u` in blocks. `block` holds their sides along z, y and x."""
    nz, ny, nx = u.shape
    mz, my, _ = out.shape
    line = np.empty(nx, u.dtype)
    for row in range(*band(part, parts, mz * my)):
        k = row // my
        i = row % my
        fill(line, u.dtype.type(0))
        for z in range(k * block[0], min((k + 1) * block[0], nz)):
            for y in range(i * block[1], min((i + 1) * block[1], ny)):
                _add_scaled(u[z, y], u.dtype.type(1), line)
        _sum_runs(line, block[2], out[k, i])


@inlined
def _between(i: int, block: int, count: int) -> tuple[int, int, float]:
    """The two blocks whose centres lie either side of pixel `i`, and the share of the second."""
    place = max((i + 0.5) / block - 0.5, 0.0)
    return min(int(place), count - 1), min(int(place) + 1, count - 1), place - int(place)


@piece
def _spread(line: Array, below: Array, shares: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] = line[below[j]] + shares[j] * (line[below[j] + 1] - line[below[j]])


@banded
def interpolate(coarse: Array, block: Array, corner: Array, out: Array, part: int, parts: int) -> None:
    """Linear interpolation between the blocks' centres. `out` begins at the pixel `corner`."""
    nz, ny, nx = out.shape
    mz, my, mx = coarse.shape
    line = np.empty(mx + 1, out.dtype)
    below = np.empty(nx, np.uint32)
    shares = np.empty(nx, out.dtype)
    for x in range(nx):
        below[x], _, shares[x] = _between(x + corner[2], block[2], mx)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        z0, z1, deep = _between(z + corner[0], block[0], mz)
        y0, y1, down = _between(y + corner[1], block[1], my)
        fill(line, out.dtype.type(0))
        for k in range(4 if deep else 2):
            share = (deep if k > 1 else ONE - deep) * (down if k % 2 else ONE - down)
            _add_scaled(coarse[z1 if k > 1 else z0, y1 if k % 2 else y0], out.dtype.type(share), line[:mx])
        line[mx] = line[mx - 1]
        _spread(line, below, shares, out[z, y])
