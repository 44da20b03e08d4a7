"""A frame in whole blocks, and short filters that stop at its edges."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..arrays import Array, Shape
from ..kernels import smooth
from ..operators import Grid, expand

_WIDEST_BINOMIAL = 1.3  # The sigma beyond which most of its taps would be nearly 0.


class Canvas:
    """The window of a grid, mirrored or wrapped out to whole blocks.

    Blocks are counted from the first pixel of the whole image, so that a part of it that starts at
    `corner` gets the same result. `rows` and `columns` are the grid's, and `frame` is the window's place.
    """

    def __init__(
        self, grid: Grid, corner: Sequence[int] = (0, 0), block: int = smooth.BLOCK, halo: int = 0
    ) -> None:
        self._grid = grid
        tables = []
        places = []
        for axis, start in zip((1, 2), (0, *corner)[-2:], strict=True):
            n = grid.window[axis].stop - grid.window[axis].start
            rim = halo if grid.periodic and n > 1 else 0
            before = rim + start % block
            tables.append(self._indices(axis, before, rim + -(before + n) % block))
            places.append((before, before + n))
        self.rows, self.columns = tables
        self.frame = np.array(places, np.int64)
        self.planes = range(grid.window[0].start, grid.window[0].stop)
        self.blocks = len(self.planes), len(self.rows) // smooth.BLOCK, len(self.columns) // smooth.BLOCK

    def _indices(self, axis: int, before: int, after: int) -> Array:
        side = self._grid.window[axis]
        return indices(side.start, side.stop, before, after, self._grid.periodic)

    def smooth(self, u: Array, filters: Sequence[Array], out: Array) -> None:
        """Fill the window of `out`, with symmetric taps along z, y and x. The window keeps its light."""
        z, y, x = filters
        tables = [self._indices(axis, len(taps) // 2, len(taps) // 2) for axis, taps in enumerate(filters)]
        smooth.smooth(u, *tables, (z[:, None] * y).astype(u.dtype), x.astype(u.dtype), out)

    def coarse(self, u: Array) -> Array:
        """Average `u` in blocks."""
        out = np.empty(self.blocks, u.dtype)
        smooth.coarse_means(u[self._grid.window[0]], self.rows, self.columns, out)
        return out

    def mean_squares(self, u: Array, counts: Array) -> Array:
        """The blocks' mean squares of `u` where the `counts` are data, and the share that are data."""
        out = np.empty((2, *self.blocks), u.dtype)
        planes = self._grid.window[0]
        smooth.mean_squares(u[planes], counts[planes], self.rows, self.columns, out)
        return out

    @property
    def origin(self) -> Array:
        """The pixel of the grid at which the first block starts."""
        return np.asarray(self._grid.ends[:, 0] - (0, *self.frame[:, 0]))

    def expand(self, coarse: Array, out: Array) -> None:
        """Interpolate a map of blocks onto the whole grid."""
        expand(coarse, np.array([1, smooth.BLOCK, smooth.BLOCK]), out, -self.origin)


@lru_cache(256)
def indices(start: int, stop: int, before: int, after: int, periodic: bool) -> Array:
    """The indices from `start` to `stop`, mirrored or wrapped out by `before` and `after` more.

    The array is cached, so it must not be changed.
    """
    n = stop - start
    index = np.arange(-before, n + after, dtype=np.int64) % (n if periodic else 2 * n)
    return start + np.minimum(index, 2 * n - 1 - index)


@lru_cache(32)
def _whole(shape: Shape) -> Canvas:
    return Canvas(Grid(shape, tuple(slice(0, n) for n in shape), False))


def binomial(taps: int) -> Array:
    """The binomial filter of this length, with a sum of 1."""
    return np.array([math.comb(taps - 1, k) / 2 ** (taps - 1) for k in range(taps)])


def binomial_of(sigma: float) -> Array:
    """The binomial filter that has about this sigma. One of 2 n + 1 taps has a variance of n / 2."""
    return binomial(2 * round(2 * sigma**2) + 1) if sigma < _WIDEST_BINOMIAL else _gaussian(sigma)


def _gaussian(sigma: float) -> Array:
    reach = math.ceil(2.5 * sigma)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / sigma))
    return np.asarray(taps / taps.sum())


def smoothed(u: Array, filters: Sequence[Array], out: Array | None = None) -> Array:
    """Smooth a whole volume, as `Canvas.smooth` does a window."""
    out = np.empty_like(u) if out is None else out
    _whole(u.shape).smooth(u, filters, out)
    return out
