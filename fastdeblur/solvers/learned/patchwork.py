"""The few parts of a grid that need work, cut out and laid side by side on a small one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...arrays import Array, Shape, Window, ceil_div, window_at
from ...kernels.bands import each
from ...kernels.smooth import BLOCK
from ...operators.grid import fast_length
from ..surroundings import widened

SIDES = np.array([1, BLOCK, BLOCK])  # Of a block.
_MOST = 0.3  # The share of a grid beyond which a patchwork saves too little. Three must fit in one image.


class _Link(NamedTuple):
    """Where a patch lies on the grid, and where in the patchwork."""

    source: Window
    target: Window

    @classmethod
    def of(cls, start: Array, size: Array, corner: Array, shape: Shape) -> "_Link":
        """For a box that may run past the ends of a grid with this `shape`."""
        first = np.maximum(start, 0)
        inside = np.minimum(start + size, shape) - first
        return cls(window_at(first, inside), window_at(corner + first - start, inside))


class _Patch(NamedTuple):
    pixels: _Link
    blocks: _Link
    beyond: Array  # Along each axis, the blocks of the grid's margin that it may change, before and after.
    own: Array  # Which of its blocks belong to it. The others are only its surroundings.


@dataclass(frozen=True)
class Patchwork:
    """Patches of whole blocks, and the shape in blocks of the grid that holds them."""

    patches: list[_Patch]
    blocks: Shape

    @classmethod
    def around(cls, wanted: Array, reach: Array, grid: Shape, origin: Array) -> "Patchwork | None":
        """A patch for each group of `wanted` blocks, with all that lies within `reach` pixels of them.

        The first block starts at the pixel `origin` of the `grid`. Returns None if the patches would cover
        much of the grid.
        """
        rim = ceil_div(reach, SIDES)
        if np.count_nonzero(widened(wanted, rim)) * SIDES.prod() > _MOST * math.prod(grid):
            return None
        labels, _ = scipy.ndimage.label(widened(wanted, rim // 2))
        boxes = scipy.ndimage.find_objects(labels * wanted)
        ends = np.array([[(side.start, side.stop) for side in box] for box in boxes])
        # A patch at the frame's edge also changes blocks of the margin. Its rim lies beyond those, so that
        # their light does not fall on the next patch.
        beyond = (ends == np.c_[(0, 0, 0), wanted.shape]) * (rim // 2)[:, None]
        starts = ends[..., 0] - beyond[..., 0] - rim
        sizes = ends[..., 1] + beyond[..., 1] + rim - starts
        corners = _shelved(sizes)
        planes, *across = (corners + sizes).max(0).tolist()
        blocks = (planes, *(fast_length(n * BLOCK, 2 * BLOCK) // BLOCK for n in across))
        if math.prod(blocks) * SIDES.prod() > _MOST * math.prod(grid):
            return None
        patches = []
        for number, (start, size, corner) in enumerate(zip(starts, sizes, corners, strict=True), 1):
            link = _Link.of(start, size, corner, wanted.shape)
            pixels = _Link.of(origin + start * SIDES, size * SIDES, corner * SIDES, grid)
            patches.append(_Patch(pixels, link, beyond[number - 1], labels[link.source] == number))
        return cls(patches, blocks)

    @property
    def shape(self) -> Shape:
        return tuple(np.multiply(self.blocks, SIDES).tolist())

    def room_in(self, *idle: Array) -> Iterator[Array]:
        """Three arrays of the patchwork's shape from the memory of each `idle` image of the grid."""
        for image in idle:
            yield from image.reshape(-1)[: 3 * math.prod(self.shape)].reshape(3, *self.shape)

    def cut(self, values: Array, room: Iterator[Array], between: float = 0) -> Array:
        """Lay out a map of the grid, with the value `between` the patches. A single row stays one."""
        if values.shape[:2] == (1, 1):
            return np.full((1, 1, self.shape[2]), values.flat[0])
        out = next(room)
        each(lambda band: band.fill(between), out)
        for source, target in (patch.pixels for patch in self.patches):
            each(np.copyto, out[target], values[source])
        return out

    def add(self, change: Array, out: Array) -> None:
        """Add a map that is laid out to the grid's."""
        for source, target in (patch.pixels for patch in self.patches):
            each(np.add, out[source], change[target], out[source])

    def cut_blocks(self, values: Array) -> Array:
        """Lay out each patch's own blocks of a map. Those at the frame's edge go on into the margin."""
        out = np.zeros(self.blocks, values.dtype)
        for patch in self.patches:
            own = values[patch.blocks.source] * patch.own
            if patch.beyond.any():
                own = np.pad(own, patch.beyond, "edge")
            corner = [side.start for side in patch.blocks.target] - patch.beyond[:, 0]
            out[window_at(corner, own.shape)] = own
        return out

    def put_blocks(self, values: Array, out: Array) -> None:
        """Copy each patch's own blocks back."""
        for patch in self.patches:
            np.copyto(out[patch.blocks.source], values[patch.blocks.target], where=patch.own)

    def on_whole_grid(self, function: Callable[..., Array], around: Array) -> Callable[..., Array]:
        """Wrap a function of the grid's maps of blocks, so that it takes and returns the patchwork's.

        The blocks outside the patches come from the map `around`.
        """

        def placed(values: Array) -> Array:
            self.put_blocks(values, whole := around.copy())
            return whole

        return lambda *maps: self.cut_blocks(function(*map(placed, maps)))


def _shelved(sizes: Array) -> Array:
    """The corners of boxes that stand in rows on a floor that is about square, the longest first."""
    width = max(sizes[:, 2].max(), math.sqrt(sizes[:, 1] @ sizes[:, 2]))
    corners = np.zeros_like(sizes)
    top = bottom = left = 0
    for box in np.argsort(-sizes[:, 1], kind="stable"):
        if left + sizes[box, 2] > width:
            top, left = bottom, 0
        corners[box, 1:] = top, left
        left += sizes[box, 2]
        bottom = max(bottom, top + sizes[box, 1])
    return corners
