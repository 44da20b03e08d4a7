"""A coarse grid of blocks over a volume, for maps that change slowly."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Shape, ceil_div
from ..kernels import blocks


class Blocks:
    """Sums, averages and interpolates a volume in blocks with these sides. The last blocks may be smaller."""

    def __init__(self, shape: Shape, sides: Sequence[int] | Array) -> None:
        self.sides = np.minimum(sides, shape).astype(np.int64)
        self.shape = tuple(ceil_div(n, int(side)) for n, side in zip(shape, self.sides, strict=True))
        lengths = (np.bincount(np.arange(n) // side) for n, side in zip(shape, self.sides, strict=True))
        unequal = (length if length[0] > length[-1] else length[:1] for length in lengths)
        self.pixels = np.einsum("i,j,k", *(length.astype(np.float32) for length in unequal))  # Broadcasts.

    def sums(self, u: Array) -> Array:
        out = np.empty(self.shape, u.dtype)
        blocks.block_sums(u, self.sides, out)
        return out

    def means(self, u: Array) -> Array:
        sums = self.sums(u)
        return np.divide(sums, self.pixels, out=sums)

    def expand(self, coarse: Array, out: Array) -> None:
        expand(coarse, self.sides, out, np.zeros(3, np.int64))


def expand(coarse: Array, sides: Array, out: Array, corner: Array) -> Array:
    """Fill `out` by linear interpolation between the centres of blocks with these `sides`.

    `corner` is where `out` begins, in its own pixels from where the blocks do.
    """
    coarse = np.require(coarse, out.dtype, ["C", "W"])
    blocks.interpolate(coarse, sides.astype(np.int64), corner.astype(np.int64), out)
    return out


def soften(coarse: Array, times: int = 1) -> Array:
    """Mix each value with its neighbours, 1:2:1 along each axis."""
    for axis in [axis for axis, n in enumerate(coarse.shape) if n > 1] * times:
        view = coarse.swapaxes(0, axis)
        mixed = 2 * view
        mixed[1:] += view[:-1]
        mixed[:-1] += view[1:]
        mixed[0] += view[0]
        mixed[-1] += view[-1]
        mixed *= 0.25
        coarse = mixed.swapaxes(0, axis)
    return coarse
