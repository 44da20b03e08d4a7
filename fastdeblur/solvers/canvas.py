"""The frame as the network sees it, and the filters that stop at its edges."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..kernels import smooth, threads
from ..kernels.network import HALO, STEP
from ..operators import Grid, expand

_WIDEST = 1024  # Columns of a tile. More would spill the rows of its layers from the cache.
_LEAST_ROWS = 2 * HALO


class Canvas:
    """The window of a grid, mirrored or wrapped out to whole blocks.

    Blocks are counted from the first pixel of the whole image, so that a part of it that starts at
    `corner` gets the same result. `rows` and `columns` are the grid's, and `frame` is the window's place.
    """

    def __init__(self, grid: Grid, corner: Sequence[int] = (0, 0)) -> None:
        self._grid, tables, places = grid, [], []
        for axis, start in zip((1, 2), (0, *corner)[-2:], strict=True):
            n = grid.window[axis].stop - grid.window[axis].start
            rim = HALO if grid.periodic and n > 1 else 0
            before = rim + start % STEP
            tables.append(self._indices(axis, before, rim + -(before + n) % STEP))
            places.append((before, before + n))
        (self.rows, self.columns), self.frame = tables, np.array(places, np.int64)
        self.planes = range(grid.window[0].start, grid.window[0].stop)

    def _indices(self, axis: int, before: int, after: int) -> Array:
        side = self._grid.window[axis]
        n = side.stop - side.start
        index = np.arange(-before, n + after, dtype=np.int64) % (n if self._grid.periodic else 2 * n)
        return side.start + np.minimum(index, 2 * n - 1 - index)

    def smooth(self, u: Array, filters: Sequence[Array], out: Array) -> None:
        """Fill the window of `out`, with symmetric taps along z, y and x. The window keeps its light."""
        z, y, x = (np.asarray(taps, u.dtype) for taps in filters)
        tables = (self._indices(axis, len(taps) // 2, len(taps) // 2) for axis, taps in enumerate((z, y, x)))
        smooth.smooth(u, *tables, np.outer(z, y), x, out)

    def coarse(self, u: Array) -> Array:
        """The means of blocks."""
        shape = len(self.planes), len(self.rows) // smooth.BLOCK, len(self.columns) // smooth.BLOCK
        smooth.coarse_means(u[self._grid.window[0]], self.rows, self.columns, out := np.empty(shape, u.dtype))
        return out

    def expand(self, coarse: Array, out: Array) -> None:
        """From blocks to the whole grid."""
        corner = np.r_[0, self.frame[:, 0]] - [side.start for side in self._grid.window]
        expand(coarse, np.array([1, smooth.BLOCK, smooth.BLOCK]), out, corner)

    def tiles(self) -> Array:
        """As `kernels.network.mix` takes them, in a number that the threads can share evenly."""
        (top, bottom), (left, right) = (
            (start // STEP, -(-stop // STEP)) for start, stop in self.frame.tolist()
        )
        across, parts = math.ceil((right - left) * STEP / _WIDEST), threads.parts()
        down = parts // math.gcd(parts, across * len(self.planes)) if len(self.planes) < 8 * parts else 1
        down = max(min(down, (bottom - top) * STEP // _LEAST_ROWS), 1)
        rows, columns = (
            list(itertools.pairwise(STEP * np.linspace(start, stop, count + 1).round().astype(int)))
            for start, stop, count in ((top, bottom, down), (left, right, across))
        )
        return np.array([(z, *y, *x) for z in self.planes for y in rows for x in columns], np.int64)


def binomial(taps: int) -> Array:
    return np.array([math.comb(taps - 1, k) / 2 ** (taps - 1) for k in range(taps)])


def smoothed(u: Array, filters: Sequence[Array], out: Array | None = None) -> Array:
    """`Canvas.smooth`, for a whole volume."""
    out = np.empty_like(u) if out is None else out
    Canvas(Grid(u.shape, tuple(slice(0, n) for n in u.shape), False)).smooth(u, filters, out)
    return out
