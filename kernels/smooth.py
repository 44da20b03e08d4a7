"""Short filters whose edges are given by tables of indices, so that they may mirror or wrap."""

import numpy as np

from .convolve import mix_rows
from .jit import ONE, ZERO, Array, band, banded, piece
from .rows import fill

BLOCK = 4  # The side of a coarse pixel.


@piece
def _smooth_rows(
    u: Array,
    span: tuple[int, int],
    planes: Array,
    rows: Array,
    columns: Array,
    weights: Array,
    taps: Array,
    starts: Array,
    line: Array,
    out: Array,
) -> None:
    """Filter the rows in `span`: first across planes and rows with `weights`, then along x with `taps`."""
    _, ny, nx = u.shape
    deep, down = weights.shape
    across = taps.size
    left = across // 2
    first = columns[across // 2]
    count = columns.size - across + 1
    sources = starts[: weights.size]
    shifts = starts[weights.size :]
    flat = weights.reshape(weights.size)
    for row in range(*span):
        z, y = divmod(row, rows.size - down + 1)
        for k in range(sources.size):
            sources[k] = (planes[z + k // down] * ny + rows[y + k % down]) * nx + first
        mix_rows(u, sources, flat, False, line[left : left + count])
        for j in range(left):
            line[j] = line[left + columns[j] - first]
            line[left + count + j] = line[left + columns[left + count + j] - first]
        target = out[planes[z + deep // 2], rows[y + down // 2]]
        mix_rows(line, shifts, taps, False, target[first : first + count])


@banded
def smooth(
    u: Array,
    planes: Array,
    rows: Array,
    columns: Array,
    weights: Array,
    taps: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Filter a window of `u` into the same window of `out`, with `weights` along (z, y) and `taps` along x.

    Each table lists the window's indices, between those that half a filter reads beyond its ends.
    """
    count = (planes.size - weights.shape[0] + 1) * (rows.size - weights.shape[1] + 1)
    starts = np.empty(weights.size + taps.size, np.int64)
    line = np.empty(columns.size, u.dtype)
    for k in range(taps.size):
        starts[weights.size + k] = k
    _smooth_rows(u, band(part, parts, count), planes, rows, columns, weights, taps, starts, line, out)


@piece
def _block_means(line: Array, columns: Array, out: Array) -> None:
    """Turn the sum of a block's rows into the means of its blocks."""
    for j in range(out.size):
        total = line[columns[BLOCK * j]] + line[columns[BLOCK * j + 1]]
        out[j] = (total + line[columns[BLOCK * j + 2]] + line[columns[BLOCK * j + 3]]) / BLOCK**2


@piece
def _coarse_row(plane: Array, rows: Array, columns: Array, line: Array, out: Array) -> None:
    """Average one row of 4 x 4 blocks."""
    a = plane[rows[0]]
    b = plane[rows[1]]
    c = plane[rows[2]]
    d = plane[rows[3]]
    for j in range(line.size):
        line[j] = a[j] + b[j] + c[j] + d[j]
    _block_means(line, columns, out)


@banded
def coarse_means(u: Array, rows: Array, columns: Array, out: Array, part: int, parts: int) -> None:
    """The means of blocks, over these rows and columns of each plane."""
    nz, ny, _ = out.shape
    line = np.empty(u.shape[2], u.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        _coarse_row(u[z], rows[BLOCK * y :], columns, line, out[z, y])


@banded
def mean_squares(u: Array, f: Array, rows: Array, columns: Array, out: Array, part: int, parts: int) -> None:
    """As `coarse_means`, of the squares of `u` where the counts `f` are data, and then of 1 there."""
    _, nz, ny, _ = out.shape
    squares = np.empty(u.shape[2], u.dtype)
    observed = np.empty(u.shape[2], u.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        fill(squares, u.dtype.type(0))
        fill(observed, u.dtype.type(0))
        for i in range(BLOCK * y, BLOCK * (y + 1)):
            values = u[z, rows[i]]
            counts = f[z, rows[i]]
            for j in range(values.size):
                squares[j] += values[j] * values[j] if counts[j] >= ZERO else ZERO
                observed[j] += ONE if counts[j] >= ZERO else ZERO
        _block_means(squares, columns, out[0, z, y])
        _block_means(observed, columns, out[1, z, y])


@piece
def _rank_five(a: Array, b: Array, c: Array, d: Array, e: Array, least: bool, out: Array) -> None:
    for j in range(out.size):
        low = max(min(a[j], b[j]), min(c[j], d[j]))
        high = min(max(a[j], b[j]), max(c[j], d[j]))
        median = max(min(low, high), min(max(low, high), e[j]))
        out[j] = min(a[j], b[j], c[j], d[j], e[j]) if least else median


@banded
def rank(u: Array, least: bool, out: Array, part: int, parts: int) -> None:
    """The median, or the least, of five rows and then of five columns. Edges are repeated."""
    nz, ny, nx = u.shape
    line = np.empty(nx + 4, u.dtype)
    for row in range(*band(part, parts, nz * ny)):
        plane = u[row // ny]
        y = row % ny
        above = plane[max(y - 1, 0)]
        below = plane[min(y + 1, ny - 1)]
        far_above = plane[max(y - 2, 0)]
        far_below = plane[min(y + 2, ny - 1)]
        _rank_five(far_above, above, plane[y], below, far_below, least, line[2 : nx + 2])
        line[0] = line[1] = line[2]
        line[nx + 2] = line[nx + 3] = line[nx + 1]
        _rank_five(line, line[1:], line[2:], line[3:], line[4:], least, out[row // ny, y])
