"""The images that the network chooses among, and what it sees of them, one row at a time.

All are in the square root, ``t = 2 sqrt(scale coverage (u + b) + EPSILON)``, where the noise's sigma is 1.
They lie on a *canvas*: the frame, carried on to whole blocks by tables of the grid's rows and columns. The
network's *view* moves each plane of the canvas by whole pixels, so that a sheared stack stands upright.
"""

from typing import NamedTuple

import numpy as np

from .jit import ONE, TWO, ZERO, Array, Real, inlined, piece
from .poisson import place
from .rows import fill, greater
from .simd import prefetch, transpose
from .smooth import BLOCK

# The candidates. The first six are images on the grid.
START = 0  # Where the pass began.
SOFT = 1  # The start, smoothed.
SOFTER = 2  # The start, smoothed more.
EARLY = 3  # The three results of the pass's steps that are kept.
MIDDLE = 4
LAST = 5
# These three are coarse maps of the start.
WIDE = 6  # Its wide mean.
MEDIAN = 7  # Its local median.
LOWEST = 8  # Its local minimum.
DATA = 9
BEYOND = 10  # The step from MIDDLE to LAST, taken once more.
FLAT = 11  # The number of candidates in a 2D frame.
DEEP = 15  # The number in a stack, which also has START and MIDDLE in the planes on each side.
# Feature k is candidate k less its parent, but that of START is its level. A last one marks missing data.
_IN_PLANE = (START, START, SOFT, START, EARLY, MIDDLE, SOFTER, START, MEDIAN, START, MEDIAN)
PARENTS = (*_IN_PLANE, START, START, MIDDLE, MIDDLE)

EPSILON = np.float32(0.05)
BRIGHTEST = np.float32(2048)  # The level tells no more beyond this.
REACH = np.float32(0.1)  # The correction's unit grows by this share of a pixel's height over the lowest map.
CACHE_LINE = 16  # The float32 numbers in a line of the processor's cache.
CHUNK = 64  # The pixels that are mixed at a time, so that their choices stay in the nearest cache.
_PREFETCHED = 128  # Numbers of the next row. From there on, the processor foresees the rest.
_ONE_BITS = np.int32(127 << 23)
_PER_BIT = np.float32(2.0**-23)
_LOG2_E = np.float32(1 / np.log(2))
_QUARTER = np.float32(0.25)
_FAINTEST = np.float32(-60)
_EXP2 = tuple(np.float32(c) for c in (1, 0.69304401, 0.24128269, 0.05224090, 0.01342655))  # On [0, 1].


class Sources(NamedTuple):
    """What the candidates are made from."""

    images: tuple[Array, ...]  # START to LAST, on the grid.
    coarse: Array  # WIDE to LOWEST, on blocks of the canvas.
    counts: Array
    background: Array
    coverage: Array  # The number of exposures that each count is the mean of.
    first: int  # The frame's first plane on the grid.
    scale: Real  # One over the variance of the noise, in units of that of photons.


class View(NamedTuple):
    """Where the network's view lies on the canvas, and the canvas on the grid."""

    planes: Array  # For each plane of the view, that of the grid.
    shifts: Array  # For each plane of the view, the row and the column of the canvas at which it starts.
    rows: Array  # For each row of the canvas, that of the grid.
    columns: Array
    frame: Array  # The frame's planes in the view, and its rows and columns on the canvas.
    shape: tuple[int, int, int]


@inlined
def _compress(x: Real) -> Real:
    """``sign(x) log2(1 + |x|)``, with the logarithm straight between powers of two."""
    size = np.float32(np.int32(np.float32(ONE + abs(x)).view(np.int32) - _ONE_BITS)) * _PER_BIT
    return size if x >= ZERO else -size


@inlined
def _exp(x: Real) -> Real:
    """The exponential of an x up to 0, to five digits. NumPy's would not vectorise."""
    power = greater(x * _LOG2_E, _FAINTEST)
    whole = np.floor(power)
    r = power - whole
    scale = np.int32(np.int32(np.int32(whole) << 23) + _ONE_BITS).view(np.float32)
    return scale * (_EXP2[0] + r * (_EXP2[1] + r * (_EXP2[2] + r * (_EXP2[3] + r * _EXP2[4]))))


@inlined
def _inside(view: View, first: int, count: int) -> tuple[int, int]:
    """Which of so many columns of the canvas, from `first` on, lie in the frame."""
    start = min(max(view.frame[2, 0] - first, 0), count)
    return start, min(max(view.frame[2, 1] - first, start), count)


@inlined
def _column(view: View, column: int) -> int:
    """The grid's column for one of the canvas, whose ends repeat."""
    return int(view.columns[min(max(column, 0), view.columns.size - 1)])


@piece
def _gather(row: Array, view: View, first: int, out: Array) -> None:
    """Copy a row of the grid, from the column `first` of the canvas on."""
    start, stop = _inside(view, first, out.size)
    inner = row[_column(view, first + start) :]
    target = out[start:stop]
    for j in range(target.size):
        target[j] = inner[j]
    for j in range(start):
        out[j] = row[_column(view, first + j)]
    for j in range(stop, out.size):
        out[j] = row[_column(view, first + j)]


@inlined
def _root(light: Real, b: Real, scale: Real) -> Real:
    return TWO * np.sqrt(greater(np.float32(light) + b, ZERO) * scale + EPSILON)


@piece
def _roots(b: Array, scales: Array, t: Array) -> None:
    for j in range(t.size):
        t[j] = _root(t[j], b[j], scales[j])


@piece
def _gather_roots(row: Array, view: View, first: int, b: Array, scales: Array, out: Array) -> None:
    """`_gather` and `_roots` in one, so that the square roots fill the wait for memory."""
    start, stop = _inside(view, first, out.size)
    inner = row[_column(view, first + start) :]
    target = out[start:stop]
    under = b[start:]
    factors = scales[start:]
    for j in range(0, min(target.size, _PREFETCHED), CACHE_LINE):
        prefetch(inner, row.size + j)
    for j in range(target.size):
        target[j] = _root(inner[j], under[j], factors[j])
    for j in range(start):
        out[j] = _root(row[_column(view, first + j)], b[j], scales[j])
    for j in range(stop, out.size):
        out[j] = _root(row[_column(view, first + j)], b[j], scales[j])


@piece
def _expand(coarse: Array, y: int, x: int, line: Array, out: Array) -> None:
    """A row of the canvas from column `x` on, by linear interpolation between the centres of blocks."""
    ny, nx = coarse.shape
    above = (y + BLOCK // 2) // BLOCK - 1
    count = out.size // BLOCK
    share = np.float32((y + 0.5) / BLOCK - 0.5 - above)
    a = coarse[max(above, 0)]
    b = coarse[min(above + 1, ny - 1)]
    here = line[1:]
    after = line[2:]
    for end, k in ((0, max(x // BLOCK - 1, 0)), (count + 1, min(x // BLOCK + count, nx - 1))):
        line[end] = a[k] + share * (b[k] - a[k])
    a = a[x // BLOCK :]
    b = b[x // BLOCK :]
    for j in range(count):
        here[j] = a[j] + share * (b[j] - a[j])
    eighth = np.float32(0.125)
    for j in range(count):
        left = eighth * (line[j] - here[j])
        right = eighth * (after[j] - here[j])
        out[4 * j] = here[j] + (left + left + left)
        out[4 * j + 1] = here[j] + left
        out[4 * j + 2] = here[j] + right
        out[4 * j + 3] = here[j] + (right + right + right)


@piece
def candidates_row(
    sources: Sources, view: View, plane: int, row: int, span: tuple[int, int], t: Array
) -> int:
    """Fill the rows of `t`: the candidates, then the mark of missing data, the background and the scale.

    They are those of a plane of the view, for a row and a span of columns of the canvas. The span is widened
    to whole blocks, and the place in `t` at which it starts is returned.
    """
    images, coarse, counts, background, coverage, first, scale = sources
    z = view.planes[plane]
    y = view.rows[row]
    column = span[0] - span[0] % BLOCK
    n = span[1] + -span[1] % BLOCK - column
    count = len(t) - 3
    missing = t[count]
    b = t[count + 1, :n]
    data = t[DATA, :n]
    scales = t[count + 2, :n]
    latest = t[LAST]
    _gather(background[place(background, z, y)], view, column, b)
    _gather(counts[z, y], view, column, data)
    _gather(coverage[place(coverage, z, y)], view, column, scales)
    for j in range(n):
        scales[j] *= scale
    for k in range(count):
        if k <= LAST:
            _gather_roots(images[k][z, y], view, column, b, scales, t[k, :n])
        elif k <= LOWEST:  # `missing` is not filled yet, and serves as scratch.
            _expand(coarse[k - WIDE, z - first], row, column, missing, t[k, :n])
            _roots(b, scales, t[k, :n])
        elif k >= FLAT:
            other = min(plane + 1, view.shape[0] - 1) if (k - FLAT) % 2 else max(plane - 1, 0)
            down = min(max(row + view.shifts[other, 0] - view.shifts[plane, 0], 0), view.rows.size - 1)
            source = images[START if k < FLAT + 2 else MIDDLE][view.planes[other], view.rows[down]]
            moved = column + view.shifts[other, 1] - view.shifts[plane, 1]
            _gather_roots(source, view, moved, b, scales, t[k, :n])
    start = t[START]
    for j in range(n):
        missing[j] = ZERO if data[j] >= ZERO else (ONE if data[j] < -ONE else -ONE)
    # Where there are no data, the start stands in for them, or the level of saturation if that is more.
    for j in range(n):
        least = start[j] if data[j] < ZERO else ZERO
        light = data[j] if data[j] >= ZERO else -ONE - data[j]
        data[j] = greater(_root(light, ZERO, scales[j]), least)
    beyond = t[BEYOND]
    middle = t[MIDDLE]
    for j in range(n):
        beyond[j] = max(latest[j] + (latest[j] - middle[j]), ZERO)
    return span[0] - column


@piece
def features_row(
    sources: Sources, view: View, at: tuple[int, int], span: tuple[int, int], t: Array, out: Array, pitch: int
) -> None:
    """Compute the features `at` a plane and a row of the view, for a span of its columns.

    Their rows lie `pitch` apart in the flat array `out`. They are 0 off the canvas. `t` is scratch.
    """
    plane = at[0]
    row = at[1] + view.shifts[plane, 0]
    left = span[0] + view.shifts[plane, 1]
    width = span[1] - span[0]
    start = min(max(-left, 0), width)
    n = min(view.columns.size - left, width) - start
    if not 0 <= row < view.rows.size or n <= 0:
        fill(out[: (len(t) - 2) * pitch], ZERO)
        return
    first = candidates_row(sources, view, plane, row, (left + start, left + start + n), t)
    count = len(t) - 3
    for k in range(count + 1):
        here = t[k, first:]
        line = out[k * pitch : k * pitch + width]
        fill(line[:start], ZERO)
        fill(line[start + n :], ZERO)
        target = line[start:]
        if k == START:
            for j in range(n):
                target[j] = _QUARTER * _compress(min(here[j], BRIGHTEST)) - ONE
        elif k == count:
            for j in range(n):
                target[j] = here[j]
        else:
            parent = t[PARENTS[k], first:]
            for j in range(n):
                target[j] = _compress(here[j] - parent[j])


@inlined
def _mix_chunk(t: Array, start: int, count: int, knee: Real, work: Array, out: Array) -> None:
    """As `mix_row`, for a few pixels whose choices lie in the rows of `work`."""
    correction = work[count]
    top = work[count + 1]
    total = work[count + 2]
    mixed = work[count + 3]
    lowest = t[LOWEST, start:]
    b = t[count + 1, start:]
    scales = t[count + 2, start:]
    for j in range(CHUNK):
        top[j] = work[0, j]
        total[j] = ZERO
        mixed[j] = ZERO
    for k in range(1, count):
        logits = work[k]
        for j in range(CHUNK):
            top[j] = greater(top[j], logits[j])
    for k in range(count):
        logits = work[k]
        candidate = t[k, start:]
        for j in range(CHUNK):
            share = _exp(logits[j] - top[j])
            total[j] += share
            mixed[j] += share * (candidate[j] - lowest[j])
    for j in range(out.size):
        height = mixed[j] / total[j]
        unit = REACH * abs(height) + abs(height) / (abs(height) + knee)
        root = max(lowest[j] + height + correction[j] * unit, ZERO)
        out[j] = (_QUARTER * root * root - EPSILON) / scales[j] - b[j]


@piece
def mix_row(t: Array, start: int, choices: Array, knee: Real, work: Array, out: Array) -> None:
    """Fill `out` with a mix of the candidates from the column `start` of `t` on.

    `choices` has each pixel's logits, and then its correction. It is read in whole groups of 8 pixels, and
    `t` in whole chunks. The rows of `work` are a chunk long.

    The correction fades where a pixel stands less than `knee` above its surroundings.
    """
    count = len(t) - 3
    for first in range(0, out.size, CHUNK):
        target = out[first : first + CHUNK]
        for j in range(0, target.size, 8):
            for k in range(0, count + 1, 4):
                transpose(choices, (first + j) * (count + 1) + k, count + 1, work, k * CHUNK + j, CHUNK)
        _mix_chunk(t, start + first, count, knee, work, target)
