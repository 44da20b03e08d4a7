"""The canvas as a network sees it: upright, in whole blocks, and cut into tiles for the threads."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, ceil_div, round_up
from ...kernels import threads
from ...kernels.candidates import View
from ...operators import Core, Grid
from ...operators.shear import shear_of
from ..canvas import Canvas, indices
from .passes import Pass

_WIDEST = 1024  # Columns of a tile. More would spill the rows of its layers from the cache.
_WIDEST_IN_A_STACK = 256
_DEEPEST = 64  # Planes of a tile.
_LEAST_SIDE = 64  # Of a tile. With less, most of its work would be its halo's.


def _offsets(planes: Array, shear: Array) -> Array:
    """The whole pixels along y and x by which each of these planes has moved."""
    return np.floor(np.outer(planes, shear) + 0.5).astype(np.int64)


def upright(psf: Array, shear: Array) -> Array:
    """Roll each plane of a PSF back by whole pixels."""
    if not shear.any():
        return psf
    offsets = _offsets(np.arange(len(psf)) - len(psf) // 2, shear)
    return np.array([np.roll(plane, -offset, (0, 1)) for plane, offset in zip(psf, offsets, strict=True)])


def widths_of(psf: Array) -> Array:
    """A PSF's widths at half maximum along z, y and x, once it stands upright."""
    return Core.of(upright(psf, shear_of(psf))).fwhm


def view_of(grid: Grid, canvas: Canvas, corner: Sequence[int], shear: Array, network: Pass) -> View:
    """The view of a frame, or of a part of one that starts at `corner`, which gets the same blocks."""
    side = grid.window[0]
    count = side.stop - side.start
    start = (0, 0, 0, *corner)[-3]
    deep = network.in_depth
    rim = deep.halo if grid.periodic else 0
    before = rim + start % deep.block
    planes = indices(side.start, side.stop, before, rim + -(before + count) % deep.block, grid.periodic)
    numbers = np.arange(len(planes)) - before if grid.periodic else planes - side.start
    offsets = _offsets(start + numbers, shear)
    block = network.in_plane.block
    shifts = offsets - round_up(offsets.max(0), block)
    rows, columns = round_up((len(canvas.rows), len(canvas.columns)) - shifts.min(0), block).tolist()
    frame = np.r_[[(before, before + count)], canvas.frame]
    return View(planes, shifts, canvas.rows, canvas.columns, frame, (len(planes), rows, columns))


def boxes_of(view: View, network: Pass) -> Array:
    """Cover the frame with tiles that the threads can share evenly: (tile, axis, start or stop)."""
    block = network.in_plane.block
    parts = threads.parts()
    first, last = view.frame[0]
    slabs = _spans(first, last, ceil_div(last - first, _DEEPEST), network.in_depth.block)
    boxes = []
    for slab in slabs:
        shifts = view.shifts[slice(*slab)]
        top, left = view.frame[1:, 0] - shifts.max(0)
        bottom, right = view.frame[1:, 1] - shifts.min(0)
        across = ceil_div(right - left, _WIDEST_IN_A_STACK if view.shape[0] > 1 else _WIDEST)
        count = across * len(slabs)
        wanted = parts // math.gcd(parts, count) if count < 8 * parts else 1
        down = max(min(wanted, (bottom - top) // _LEAST_SIDE), 1)
        if down * count < parts:  # Many threads share the columns too.
            across = max(min(parts // (down * len(slabs)), (right - left) // _LEAST_SIDE), across)
        rows = _spans(top, bottom, down, block)
        boxes += [(slab, y, x) for y in rows for x in _spans(left, right, across, block)]
    return np.array(boxes, np.int64)


def _spans(start: int, stop: int, count: int, block: int) -> list[tuple[int, int]]:
    """Cut the whole blocks that cover a range into `count` even parts, and return their ends."""
    first = start // block
    blocks = ceil_div(stop, block) - first
    return list(itertools.pairwise(block * round(first + k * blocks / count) for k in range(count + 1)))
