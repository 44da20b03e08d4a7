"""A small convolutional network, streamed down each tile so that only a few rows of each layer exist.

A row of a layer holds its pixels one after another, each with its channels, between two pixels of zeros.
Every layer is then the same product of a few runs of numbers with a matrix. `solvers/network.py` lays out
the table that says which.
"""

from typing import NamedTuple

import numpy as np

from .candidates import Sources, candidates_row, features_row, mix_row
from .jit import Array, Real, band, banded, piece
from .rows import fill
from .simd import WIDE, dense, dense_pairs, pair_terms

_SUMS = 192 if WIDE else 96  # As many as the registers hold.
OVERRUN = _SUMS // 16  # A row is computed in groups of up to this many pixels, or pairs of pixels.
# The slope of a rectified layer under zero. With none, most channels of the coarse levels die in training.
LEAK = 0.125
# The kinds of layer.
FEATURES = 0  # The input.
SAME = 1  # A 3 x 3 convolution.
DOWN = 2  # A 2 x 2 convolution that halves the size.
UP = 3  # Each pixel makes 2 x 2 pixels.
POINTWISE = 4
GATHER = 5  # As DOWN, from the features.

# The columns of the table, which has a row for each layer.
KIND = 0
LEVEL = 1  # How many times its size has been halved.
AHEAD = 2  # How far it runs ahead of the result, in pixels of the canvas.
CHANNELS = 3
SOURCE = 4  # The layer that it reads.
SKIP = 5  # The layer that is added to it, or -1.
RECTIFIED = 6
WEIGHTS = 7  # Where its weights start.
BASE = 8  # Where its rows start in the scratch space.
PITCH = 9  # The length of each of those rows.
RING = 10  # Their number.
TERMS = 11  # For a 3 x 3 convolution: where the terms of three rows of its source start.
COLUMNS = 12

_dense_16 = dense(_SUMS // 16, 16)
_dense_24 = dense(_SUMS // 24, 24)
_pairs_16 = dense_pairs(_SUMS // 16, 16)
_pairs_24 = dense_pairs(_SUMS // 24, 24)


class Program(NamedTuple):
    """A network as the kernel runs it."""

    table: Array
    weights: Array
    choices: int  # The layer that mixes the candidates. If more follow, the last gives the error.
    step: int  # Rows of the canvas that are finished at a time: one row of the coarsest layer.
    halo: int  # The pixels on which a result depends, past a whole block of `step`.


class Tiles(NamedTuple):
    """The parts of the canvas that are mixed one at a time, and where the canvas lies on the grid."""

    boxes: Array  # Each is a plane, a range of rows and a range of columns, in whole blocks of the step.
    rows: Array  # For each row of the canvas, that of the grid.
    columns: Array
    frame: Array  # Where the frame's rows and columns lie on the canvas.


class Blend(NamedTuple):
    """The candidates that are mixed, and those that the network is shown. They differ in a colour image."""

    mixed: Sources
    shown: Sources
    knee: Real  # As for `mix_row`.


class _Scratch(NamedTuple):
    space: Array  # The rows of every layer.
    starts: Array
    candidates: Array
    work: Array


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
    """Compute one row of any layer but a 3 x 3 convolution."""
    kind = table[layer, KIND]
    source = table[layer, SOURCE]
    channels = table[layer, CHANNELS]
    height = size[0]
    pixels = size[1] >> table[layer, LEVEL]
    given = table[source, CHANNELS]
    out = _row_at(table, layer, row, height) + channels
    skip = _row_at(table, table[layer, SKIP], row, height) + channels
    end = out + pixels * channels
    at = table[layer, WEIGHTS]
    runs = 1
    length = given
    across = given
    along = 1
    outputs = channels
    if kind == DOWN:
        runs = 2
        length = 2 * given
        across = 2 * given
        for k in range(runs):
            starts[k] = _row_at(table, source, 2 * row + k, height) + given
    elif kind == GATHER:  # As DOWN, from features, which lie one row after another.
        runs = 4
        across = 2
        along = table[source, PITCH] // given
        for k in range(runs):
            starts[k] = _row_at(table, source, 2 * row + k // 2, height) + k % 2
    elif kind == UP:  # Each pixel makes two, with other weights for odd rows.
        pixels = pixels // 2
        outputs = 2 * channels
        at += row % 2 * outputs * (given + 1)
        starts[0] = _row_at(table, source, row // 2, height) + given
    else:
        starts[0] = _row_at(table, source, row, height) + given
    slope = np.float32(LEAK if table[layer, RECTIFIED] else 1)
    lanes = 16 if outputs % 24 else 24
    for first in range(0, outputs, lanes):
        for p in range(0, pixels, _SUMS // lanes):
            reads = (p * across, runs, length, across, along)
            writes = (skip + p * outputs + first, out + p * outputs + first, outputs)
            if lanes == 24:
                _dense_24(space, starts, reads, weights, at, slope, writes)
            else:
                _dense_16(space, starts, reads, weights, at, slope, writes)
        at += lanes * (runs * length + 1)
    fill(space[end : end + channels], np.float32(0))


@piece
def _convolution_row(
    table: Array,
    layer: int,
    row: int,
    is_first: bool,
    size: tuple[int, int],
    weights: Array,
    starts: Array,
    space: Array,
) -> None:
    """Compute one row of a 3 x 3 convolution.

    Two neighbouring pixels take four products along x in place of six, by Winograd's method (Lavin and Gray,
    2016). The products are of sums and differences of the source's pixels, which are kept for three rows.
    """
    source = table[layer, SOURCE]
    channels = table[layer, CHANNELS]
    given = table[source, CHANNELS]
    height = size[0]
    pixels = size[1] >> table[layer, LEVEL]
    pairs = (pixels + 1) // 2
    for k in range(3):
        starts[k] = table[layer, TERMS] + (row + k) % 3 * 2 * table[source, PITCH]
        if is_first or k == 2:
            pair_terms(space, _row_at(table, source, row + k - 1, height), pairs, given, starts[k])
    out = _row_at(table, layer, row, height) + channels
    skip = _row_at(table, table[layer, SKIP], row, height) + channels
    at = table[layer, WEIGHTS]
    slope = np.float32(LEAK if table[layer, RECTIFIED] else 1)
    lanes = 16 if channels % 24 else 24
    for first in range(0, channels, lanes):
        for pair in range(0, pairs, _SUMS // lanes):
            reads = (4 * pair * given, 3, given, 4 * given, 1)
            writes = (skip + 2 * pair * channels + first, out + 2 * pair * channels + first, channels)
            if lanes == 24:
                _pairs_24(space, starts, reads, weights, at, slope, writes)
            else:
                _pairs_16(space, starts, reads, weights, at, slope, writes)
        at += lanes * (12 * given + 1)
    end = out + pixels * channels
    fill(space[end : end + channels], np.float32(0))


@piece
def _tile(
    blend: Blend, tiles: Tiles, box: Array, program: Program, scratch: _Scratch, errors: Array, out: Array
) -> None:
    """Run the network down one tile, and mix each row as soon as its choices are known."""
    table = program.table
    rows = tiles.rows
    frame = tiles.frame
    space = scratch.space
    candidates = scratch.candidates
    z = box[0]
    top = box[1]
    bottom = box[2]
    left = max(box[3] - program.halo, 0)
    left -= left % (2 * program.step)  # So every tile pairs the same pixels, and rounds alike.
    right = min(box[4] + program.halo, tiles.columns.size)
    columns = tiles.columns[left:right]
    size = (rows.size, right - left)
    run = (max(frame[1, 0] - left, 0), min(frame[1, 1], right) - left)
    span = (max(box[3], frame[1, 0]) - left, min(box[4], frame[1, 1]) - left)
    last = len(table) - 1
    for y in range(top - 2 * program.halo, bottom, program.step):
        for layer in range(len(table)):
            level = table[layer, LEVEL]
            ahead = table[layer, AHEAD]
            first = max(top - ahead, 0) >> level
            for row in range(
                max((y + ahead) >> level, first), min(y + program.step + ahead, size[0]) >> level
            ):
                if table[layer, KIND] == SAME:
                    _convolution_row(
                        table, layer, row, row == first, size, program.weights, scratch.starts, space
                    )
                elif layer:
                    _layer_row(table, layer, row, size, program.weights, scratch.starts, space)
                else:
                    candidates_row(blend.shown, (z, rows[row], row, left), columns, run, candidates)
                    target = space[_row_at(table, 0, row, size[0]) :]
                    features_row(candidates, size[1], target, table[0, PITCH] // table[0, CHANNELS])
        for row in range(max(y, top, frame[0, 0]), min(y + program.step, frame[0, 1])):
            candidates_row(blend.mixed, (z, rows[row], row, left), columns, run, candidates)
            choices = space[_row_at(table, program.choices, row, size[0]) + table[0, CHANNELS] :]
            target = out[z, rows[row], columns[span[0]] :]
            mix_row(candidates, choices, blend.knee, span, scratch.work, target)
            if last > program.choices:
                pitch = table[last, CHANNELS]
                head = space[_row_at(table, last, row, size[0]) + pitch * (1 + span[0]) :]
                target = errors[z, rows[row], columns[span[0]] :]
                for j in range(span[1] - span[0]):
                    target[j] = head[j * pitch]


@banded
def mix(
    blend: Blend, tiles: Tiles, program: Program, errors: Array, out: Array, part: int, parts: int
) -> None:
    """Fill the frame's window of `out` with a mix of the candidates.

    If the program has layers for the error, `errors` receives its logarithm, in units of the noise.
    """
    table = program.table
    features = table[0, CHANNELS]
    pitch = table[0, PITCH] // features
    scratch = _Scratch(
        np.empty(table[-1, BASE] + table[-1, RING] * table[-1, PITCH], np.float32),
        np.empty(4, np.int64),
        np.empty((features + 2, pitch), np.float32),
        np.empty((features + 3, pitch), np.float32),
    )
    fill(scratch.space, np.float32(0))
    for item in range(*band(part, parts, len(tiles.boxes))):
        _tile(blend, tiles, tiles.boxes[item], program, scratch, errors, out)
