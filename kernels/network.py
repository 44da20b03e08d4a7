"""A small convolutional network, streamed down each tile so that only a few rows of each layer exist.

A row of a layer holds its pixels one after another, each with its channels, between two pixels of zeros.
Every layer is then the same product of a few runs of numbers with a matrix. `solvers/network.py` lays out
the table that says which.
"""

import numpy as np

from .candidates import Sources, candidates_row, features_row, mix_row
from .jit import Array, Real, band, banded, piece
from .rows import fill
from .simd import WIDE, dense

STEP = 8  # Rows of the canvas that are finished at a time: one of the coarsest layer.
HALO = 32  # Pixels on which a result depends, past a whole block of `STEP`.
_SUMS = 192 if WIDE else 96  # As many as the registers hold.
OVERRUN = _SUMS // 16  # A row's pixels are computed in groups of up to this many.
FEATURES, SAME, DOWN, UP, POINTWISE, GATHER = range(6)  # The kinds of layer.
# The table's columns: a layer's kind; the halvings of its size; how far it runs ahead of the result, in
# pixels of the canvas; its channels; the layers that it reads and that it adds, or -1; whether it is
# rectified; where its weights start; and the start, length and number of its rows in the scratch space.
KIND, LEVEL, AHEAD, CHANNELS, SOURCE, SKIP, RECTIFIED, WEIGHTS, BASE, PITCH, RING = range(11)

_dense_16, _dense_24 = dense(_SUMS // 16, 16), dense(_SUMS // 24, 24)


@piece
def _row_at(table: Array, layer: int, row: int, height: int) -> int:
    """Where a row starts in the scratch space. Beyond the canvas it is the row of zeros, at 0."""
    if layer < 0 or not 0 <= row < height >> table[layer, LEVEL]:
        return 0
    return int(table[layer, BASE] + row % table[layer, RING] * table[layer, PITCH])


@piece
def _layer_row(
    table: Array, layer: int, row: int, size: tuple[int, int], weights: Array, starts: Array, space: Array
) -> None:
    kind, source, channels = table[layer, KIND], table[layer, SOURCE], table[layer, CHANNELS]
    height, pixels, given = size[0], size[1] >> table[layer, LEVEL], table[source, CHANNELS]
    out, skip = (
        _row_at(table, layer, row, height) + channels,
        _row_at(table, table[layer, SKIP], row, height) + channels,
    )
    end, at = out + pixels * channels, table[layer, WEIGHTS]
    runs, length, across, along, outputs = 1, given, given, 1, channels
    if kind == SAME:
        runs, length = 3, 3 * given
        for k in range(runs):
            starts[k] = _row_at(table, source, row + k - 1, height)
    elif kind == DOWN:
        runs, length, across = 2, 2 * given, 2 * given
        for k in range(runs):
            starts[k] = _row_at(table, source, 2 * row + k, height) + given
    elif kind == GATHER:  # As DOWN, from features, which lie one row after another.
        runs, across, along = 4, 2, table[source, PITCH] // given
        for k in range(runs):
            starts[k] = _row_at(table, source, 2 * row + k // 2, height) + k % 2
    elif kind == UP:  # Each pixel makes two, with other weights for odd rows.
        pixels, outputs = pixels // 2, 2 * channels
        at += row % 2 * outputs * (given + 1)
        starts[0] = _row_at(table, source, row // 2, height) + given
    else:
        starts[0] = _row_at(table, source, row, height) + given
    least, lanes = np.float32(0 if table[layer, RECTIFIED] else -np.inf), 16 if outputs % 24 else 24
    for first in range(0, outputs, lanes):
        for p in range(0, pixels, _SUMS // lanes):
            reads = (p * across, runs, length, across, along)
            writes = (skip + p * outputs + first, out + p * outputs + first, outputs)
            if lanes == 24:
                _dense_24(space, starts, reads, weights, at, least, writes)
            else:
                _dense_16(space, starts, reads, weights, at, least, writes)
        at += lanes * (runs * length + 1)
    fill(space[end : end + channels], np.float32(0))


@piece
def _tile(
    seen: Sources,
    mixed: Sources,
    knee: Real,
    tile: Array,
    rows: Array,
    columns: Array,
    frame: Array,
    table: Array,
    weights: Array,
    scratch: tuple[Array, Array, Array, Array],
    out: Array,
) -> None:
    space, t, work, starts = scratch
    z, top, bottom = tile[0], tile[1], tile[2]
    left, right = max(tile[3] - HALO, 0), min(tile[4] + HALO, columns.size)
    part, size, final = columns[left:right], (rows.size, right - left), len(table) - 1
    run = (max(frame[1, 0] - left, 0), min(frame[1, 1], right) - left)
    span = (max(tile[3], frame[1, 0]) - left, min(tile[4], frame[1, 1]) - left)
    for y in range(top - 2 * HALO, bottom, STEP):
        for layer in range(len(table)):
            level, ahead = table[layer, LEVEL], table[layer, AHEAD]
            for row in range(
                max(y + ahead, top - ahead, 0) >> level, min(y + STEP + ahead, size[0]) >> level
            ):
                if layer:
                    _layer_row(table, layer, row, size, weights, starts, space)
                else:
                    candidates_row(seen, (z, rows[row], row, left), part, run, t)
                    target = space[_row_at(table, 0, row, size[0]) :]
                    features_row(t, size[1], target, table[0, PITCH] // table[0, CHANNELS])
        for row in range(max(y, top, frame[0, 0]), min(y + STEP, frame[0, 1])):
            candidates_row(mixed, (z, rows[row], row, left), part, run, t)
            choices = space[_row_at(table, final, row, size[0]) + table[final, CHANNELS] :]
            mix_row(t, choices, mixed[-1], knee, span, work, out[z, rows[row], part[span[0]] :])


@banded
def mix(
    images: tuple[Array, ...],
    coarse: Array,
    counts: Array,
    background: Array,
    guide_images: tuple[Array, ...],
    guide_coarse: Array,
    guide_counts: Array,
    guide_background: Array,
    scale: float,
    knee: float,
    tiles: Array,
    rows: Array,
    columns: Array,
    frame: Array,
    table: Array,
    weights: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Fill the frame's window of `out` with a mix of the candidates, chosen by looking at the guide's.

    A tile is a plane of the grid, then a range of rows and one of columns on the canvas, in whole blocks of
    `STEP`. `frame` is where the frame's rows and columns lie on the canvas.
    """
    features, pitch = table[0, CHANNELS], table[0, PITCH] // table[0, CHANNELS]
    first, last, size = tiles[0, 0], tiles[-1, 0], table[-1, BASE] + table[-1, RING] * table[-1, PITCH]
    space, starts = np.empty(size, np.float32), np.empty(4, np.int64)
    t, work = np.empty((features + 2, pitch), np.float32), np.empty((features + 3, pitch), np.float32)
    fill(space, np.float32(0))
    seen = (guide_images, guide_coarse, guide_counts, guide_background, first, last, np.float32(scale))
    mixed = (images, coarse, counts, background, first, last, np.float32(scale))
    for item in range(*band(part, parts, len(tiles))):
        _tile(
            seen,
            mixed,
            np.float32(knee),
            tiles[item],
            rows,
            columns,
            frame,
            table,
            weights,
            (space, t, work, starts),
            out,
        )
