"""A small convolutional network, streamed down each tile so that only a few rows of each layer exist.

A row of a layer holds its pixels one after another, each with its channels, between two pixels of zeros.
Every layer is then the same product of a few runs of numbers with a matrix. In a stack, a layer keeps those
rows for each plane of the tile. `solvers/learned/network.py` lays out the table that says where.
"""

from typing import NamedTuple

import numpy as np

from .candidates import CHUNK, Sources, View, candidates_row, features_row, mix_row
from .jit import Array, Real, band, banded, inlined, piece
from .rows import fill
from .simd import WIDE, dense, dense_pairs, pair_terms

_SUMS = 192 if WIDE else 96  # As many as the registers hold.
OVERRUN = _SUMS // 16  # A row is computed in groups of up to this many pixels, or pairs of pixels.
# The slope of a rectified layer under zero. With none, most channels of the coarse levels die in training.
LEAK = 0.125
# The kinds of layer.
FEATURES = 0  # The input.
SAME = 1  # A 3 x 3 convolution within each plane.
DOWN = 2  # A 2 x 2 convolution that halves the size. It may halve the planes too.
UP = 3  # Each pixel makes 2 x 2 pixels, in one plane or in two.
POINTWISE = 4
GATHER = 5  # As DOWN, from the features.
ALONG = 6  # A convolution over three planes. Those at the ends repeat.

# The columns of the table, which has a row for each layer.
KIND = 0
LEVEL = 1  # How many times its size has been halved.
AHEAD = 2  # How far it runs ahead of the result, in pixels of the view.
CHANNELS = 3
SOURCE = 4  # The layer that it reads.
SKIP = 5  # The layer that is added to it, or -1.
RECTIFIED = 6
WEIGHTS = 7  # Where its weights start.
BASE = 8  # Where its rows start in the scratch space.
PITCH = 9  # The length of each of those rows.
RING = 10  # Their number.
TERMS = 11  # For a 3 x 3 convolution: where the terms of three rows of its source start.
LEVEL_IN_DEPTH = 12  # As LEVEL and AHEAD, along z.
AHEAD_IN_DEPTH = 13
PLANES = 14  # The number of planes whose rows it keeps.
COLUMNS = 15

_dense_16 = dense(_SUMS // 16, 16)
_dense_24 = dense(_SUMS // 24, 24)
_pairs_16 = dense_pairs(_SUMS // 16, 16)
_pairs_24 = dense_pairs(_SUMS // 24, 24)


class Program(NamedTuple):
    """A network as the kernel runs it."""

    table: Array
    weights: Array
    choices: int  # The layer that mixes the candidates. If more follow, the last gives the error.
    step: int  # Rows of the view that are finished at a time: one row of the coarsest layer.
    halo: int  # The pixels on which a result depends, past a whole block of `step`.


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


class _Tile(NamedTuple):
    """The part of the view that is being mixed."""

    box: Array  # Its start and stop along each axis, in whole blocks.
    left: int  # The column at which the rows of its layers start.
    width: int  # Their length at full size.
    shape: tuple[int, int, int]  # The view's.


@piece
def _row_at(table: Array, layer: int, plane: int, row: int, height: int) -> int:
    """Where a row starts in the scratch space. Beyond the view it is the row of zeros, at 0."""
    if layer < 0 or not 0 <= row < height >> table[layer, LEVEL]:
        return 0
    slot = row % table[layer, RING] * table[layer, PLANES] + plane % table[layer, PLANES]
    return int(table[layer, BASE] + slot * table[layer, PITCH])


@piece
def _needed(table: Array, layer: int, tile: _Tile) -> tuple[int, int]:
    """The pixels of a layer's rows on which the tile's result depends. The first is an even one."""
    level = table[layer, LEVEL]
    first = max(tile.box[2, 0] - table[layer, AHEAD] - tile.left, 0) >> level
    last = min(tile.box[2, 1] + table[layer, AHEAD] - tile.left, tile.width) >> level
    return first - first % 2, last


@piece
def _layer_row(
    table: Array, layer: int, plane: int, row: int, tile: _Tile, weights: Array, starts: Array, space: Array
) -> None:
    """Compute one row of any layer but a 3 x 3 convolution."""
    kind = table[layer, KIND]
    source = table[layer, SOURCE]
    channels = table[layer, CHANNELS]
    height = tile.shape[1]
    first, last = _needed(table, layer, tile)
    given = table[source, CHANNELS]
    planes = 1 << abs(table[layer, LEVEL_IN_DEPTH] - table[source, LEVEL_IN_DEPTH])
    out = _row_at(table, layer, plane, row, height) + channels
    skip = _row_at(table, table[layer, SKIP], plane, row, height) + channels
    end = out + (tile.width >> table[layer, LEVEL]) * channels
    at = table[layer, WEIGHTS]
    runs = 1
    length = given
    across = given
    along = 1
    outputs = channels
    if kind == DOWN:
        runs = 2 * planes
        length = 2 * given
        across = 2 * given
        for k in range(runs):
            starts[k] = _row_at(table, source, planes * plane + k // 2, 2 * row + k % 2, height) + given
    elif kind == GATHER:  # As DOWN, from features, which lie one row after another.
        runs = 4 * planes
        across = 2
        along = table[source, PITCH] // given
        for k in range(runs):
            starts[k] = _row_at(table, source, planes * plane + k // 4, 2 * row + k // 2 % 2, height) + k % 2
    elif kind == UP:  # Each pixel makes two, with other weights for odd rows and odd planes.
        first = first // 2
        last = (last + 1) // 2
        outputs = 2 * channels
        at += (plane % planes * 2 + row % 2) * outputs * (given + 1)
        starts[0] = _row_at(table, source, plane // planes, row // 2, height) + given
    elif kind == ALONG:
        runs = 3
        deepest = (tile.shape[0] >> table[layer, LEVEL_IN_DEPTH]) - 1
        for k in range(runs):
            starts[k] = _row_at(table, source, min(max(plane + k - 1, 0), deepest), row, height) + given
    else:
        starts[0] = _row_at(table, source, plane, row, height) + given
    slope = np.float32(LEAK if table[layer, RECTIFIED] else 1)
    lanes = 16 if outputs % 24 else 24
    for lane in range(0, outputs, lanes):
        for p in range(first, last, _SUMS // lanes):
            reads = (p * across, runs, length, across, along)
            writes = (skip + p * outputs + lane, out + p * outputs + lane, outputs)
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
    plane: int,
    row: int,
    is_first: bool,
    tile: _Tile,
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
    height = tile.shape[1]
    first, last = _needed(table, layer, tile)
    pairs = (last - first + 1) // 2
    for k in range(3):
        starts[k] = table[layer, TERMS] + (row + k) % 3 * 2 * table[source, PITCH]
        if is_first or k == 2:
            read = _row_at(table, source, plane, row + k - 1, height)
            pair_terms(space, read + first * given, pairs, given, starts[k])
    out = _row_at(table, layer, plane, row, height) + channels
    skip = _row_at(table, table[layer, SKIP], plane, row, height) + channels
    at = table[layer, WEIGHTS]
    slope = np.float32(LEAK if table[layer, RECTIFIED] else 1)
    lanes = 16 if channels % 24 else 24
    for lane in range(0, channels, lanes):
        for pair in range(0, pairs, _SUMS // lanes):
            reads = (4 * pair * given, 3, given, 4 * given, 1)
            offset = (first + 2 * pair) * channels + lane
            writes = (skip + offset, out + offset, channels)
            if lanes == 24:
                _pairs_24(space, starts, reads, weights, at, slope, writes)
            else:
                _pairs_16(space, starts, reads, weights, at, slope, writes)
        at += lanes * (12 * given + 1)
    end = out + (tile.width >> table[layer, LEVEL]) * channels
    fill(space[end : end + channels], np.float32(0))


@inlined
def _advance(shown: Sources, view: View, tile: _Tile, y: int, program: Program, scratch: _Scratch) -> None:
    """Bring each layer under full size as far as the step of rows from `y` needs it.

    The features would take much room, so they are made just before they are gathered.
    """
    table = program.table
    weights = program.weights
    space, starts, candidates, _ = scratch
    box = tile.box
    depth, height, _ = tile.shape
    span = (tile.left, tile.left + tile.width)
    for layer in range(1, len(table)):
        level = table[layer, LEVEL]
        ahead = table[layer, AHEAD]
        top = max(box[1, 0] - ahead, 0) >> level
        first = max((y + ahead) >> level, top)
        last = min(y + program.step + ahead, height) >> level if level else first
        halvings = table[layer, LEVEL_IN_DEPTH]
        beyond = table[layer, AHEAD_IN_DEPTH]
        for plane in range(
            max(box[0, 0] - beyond, 0) >> halvings, min(box[0, 1] + beyond, depth) >> halvings
        ):
            for row in range(first, last):
                if table[layer, KIND] == SAME:
                    is_first = row == (first if depth > 1 else top)
                    _convolution_row(table, layer, plane, row, is_first, tile, weights, starts, space)
                    continue
                for k in range(2 << halvings if table[layer, KIND] == GATHER else 0):
                    at = ((plane << halvings) + k // 2, 2 * row + k % 2)
                    target = space[_row_at(table, 0, at[0], at[1], height) :]
                    features_row(shown, view, at, span, candidates, target, candidates.shape[1])
                _layer_row(table, layer, plane, row, tile, weights, starts, space)


@inlined
def _finish_row(
    blend: Blend,
    view: View,
    tile: _Tile,
    at: tuple[int, int],
    program: Program,
    scratch: _Scratch,
    errors: Array,
    out: Array,
) -> None:
    """Compute the layers of full size `at` a plane and a row of the view, and mix the frame's part of it."""
    table = program.table
    space, starts, candidates, work = scratch
    plane, row = at
    y = row + view.shifts[plane, 0]
    shift = view.shifts[plane, 1]
    start = max(tile.box[2, 0] + shift, view.frame[2, 0])
    stop = min(tile.box[2, 1] + shift, view.frame[2, 1])
    if start >= stop or not view.frame[1, 0] <= y < view.frame[1, 1]:
        return
    for layer in range(program.choices, len(table)):
        if not table[layer, LEVEL]:
            _layer_row(table, layer, plane, row, tile, program.weights, starts, space)
    pixel = 1 + start - shift - tile.left
    column = view.columns[start]
    first = candidates_row(blend.mixed, view, plane, y, (start, stop), candidates)
    choices = space[table[program.choices, BASE] + pixel * table[0, CHANNELS] :]
    target = out[view.planes[plane], view.rows[y], column : column + stop - start]
    mix_row(candidates, first, choices, blend.knee, work, target)
    if len(table) > program.choices + 1:
        pitch = table[-1, CHANNELS]
        head = space[table[-1, BASE] + pixel * pitch :]
        target = errors[view.planes[plane], view.rows[y], column:]
        for j in range(stop - start):
            target[j] = head[j * pitch]


@banded
def mix(
    blend: Blend, view: View, boxes: Array, program: Program, errors: Array, out: Array, part: int, parts: int
) -> None:
    """Fill the frame's window of `out` with a mix of the candidates, one of the `boxes` at a time.

    If the program has layers for the error, `errors` receives its logarithm, in units of the noise.
    """
    first, last = band(part, parts, len(boxes))
    if first == last:
        return
    table = program.table
    features = table[0, CHANNELS]
    pitch = table[0, PITCH] // features
    memory = np.empty((features + 2) * pitch + (features + 3) * CHUNK, np.float32)
    scratch = _Scratch(
        np.empty(table[-1, BASE] + table[-1, RING] * table[-1, PLANES] * table[-1, PITCH], np.float32),
        np.empty(8, np.int64),
        memory[: (features + 2) * pitch].reshape(features + 2, pitch),
        memory[-(features + 3) * CHUNK :].reshape(features + 3, CHUNK),
    )
    fill(scratch.space, np.float32(0))
    fill(memory, np.float32(0))
    for item in range(first, last):
        box = boxes[item]
        left = max(box[2, 0] - program.halo, 0)
        left -= left % (2 * program.step)  # So every tile pairs the same pixels, and rounds alike.
        tile = _Tile(box, left, min(box[2, 1] + program.halo, view.shape[2]) - left, view.shape)
        for y in range(box[1, 0] - 2 * program.halo, box[1, 1], program.step):
            _advance(blend.shown, view, tile, y, program, scratch)
            for plane in range(max(box[0, 0], view.frame[0, 0]), min(box[0, 1], view.frame[0, 1])):
                for row in range(max(y, box[1, 0]), y + program.step):
                    _finish_row(blend, view, tile, (plane, row), program, scratch, errors, out)
