"""The default's networks: their layers and weights, and the frame as they see it."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array, as_volume
from ..kernels import network as k
from ..kernels import smooth, threads
from ..kernels.candidates import DEEP, FLAT
from ..kernels.network import HALO, STEP
from ..operators import Grid, expand

WEIGHTS = Path(__file__).with_name("weights.npz")
_WIDTHS = ((16, 24, 32), (16, 32, 48))  # In each pass, the channels at a half, a quarter and an eighth.
_ACROSS = np.array([1, 2, 4, 8, 12]) / 32  # The frequencies, in cycles a pixel, at which a PSF is described.
_DEEP = np.array([1, 2, 4, 8]) / 16
_WIDEST = 1024  # Columns of a tile. More would spill the rows of its layers from the cache.
_LEAST_ROWS = 2 * HALO


class Layer(NamedTuple):
    """Each reads the one before. `skip` is a layer whose output is added to this one's, or -1."""

    kind: int
    channels: int
    rectified: bool = False
    skip: int = -1


def layers_of(deep: bool, number: int) -> list[Layer]:
    """The U-Net of a pass, from its features to a logit for each candidate and a correction."""
    (a, b, c), ends = _WIDTHS[number], (DEEP if deep else FLAT) + 1
    return [
        Layer(k.FEATURES, ends),
        Layer(k.GATHER, a),
        Layer(k.SAME, a, True, 1),
        Layer(k.DOWN, b, True),
        Layer(k.SAME, b, True, 3),
        Layer(k.DOWN, c, True),
        Layer(k.SAME, c, True),
        Layer(k.SAME, c, False, 5),
        Layer(k.UP, b, False, 4),
        Layer(k.SAME, b, True, 8),
        Layer(k.UP, a, False, 2),
        Layer(k.SAME, a, True, 10),
        Layer(k.POINTWISE, 2 * a, True),
        Layer(k.POINTWISE, a, False, 11),
        Layer(k.UP, ends),
    ]


def describe(psf: Array) -> Array:
    """What a network is told of the PSF, whichever way up it is."""
    psf = as_volume(psf)
    plane, depth = psf.sum(0), psf.sum((1, 2))

    def waves(frequencies: Array, n: int) -> Array:
        return np.exp(2j * np.pi * frequencies[..., None] * np.arange(n))

    down, along = np.array([[0, 1, 0.5**0.5, 0.5**0.5], [1, 0, 0.5**0.5, -(0.5**0.5)]])[..., None] * _ACROSS
    across = np.abs(((waves(down, len(plane)) @ plane) * waves(along, plane.shape[1])).sum(-1))
    transfer = np.r_[across.min(0), across.max(0), np.abs(waves(_DEEP, len(depth)) @ depth)]
    areas = -np.log([np.square(plane).sum(), np.square(psf).sum()])
    return np.r_[2 * np.sqrt(transfer) - 1, np.minimum(areas, 8) / 2 - 1.5, len(plane) == 1]


@cache
def _stored() -> dict[str, Array]:
    with np.load(WEIGHTS) as arrays:
        return {name: values.astype(np.float32) for name, values in arrays.items()}


class Network:
    """One pass's network. The PSF's description sets its biases."""

    def __init__(self, deep: bool, number: int, description: tuple[float, ...]) -> None:
        prefix = f"{'deep' if deep else 'flat'}{number}."
        own = {name.removeprefix(prefix): v for name, v in _stored().items() if name.startswith(prefix)}
        hidden = np.maximum(own["hidden.weight"] @ description + own["hidden.bias"], 0)
        biases = own["biases.weight"] @ hidden + own["biases.bias"]
        self.layers, packed, self._starts = layers_of(deep, number), [], [0, 0]
        for index, layer in enumerate(self.layers[1:]):
            weights = own[f"kernels.{index}"]
            bias, biases = np.split(biases, [len(weights)])
            packed.append(_packed(layer, weights, bias))
            self._starts.append(self._starts[-1] + packed[-1].size)
        self.weights, self.table = np.concatenate(packed, dtype=np.float32), lru_cache(8)(self._table)

    def _table(self, width: int) -> Array:
        """As `kernels.network` reads it, for tiles up to this wide with their halo."""
        layers, level = self.layers, 0
        table = np.zeros((len(layers), k.RING + 1), np.int64)
        for index, (kind, channels, rectified, skip) in enumerate(layers):
            level += {k.GATHER: 1, k.DOWN: 1, k.UP: -1}.get(kind, 0)
            pitch = ((width >> level) + 2 + 2 * k.OVERRUN if index else width + 16 | 16) * channels
            table[index, : k.BASE] = kind, level, 0, channels, index - 1, skip, rectified, self._starts[index]
            table[index, k.PITCH] = pitch
        sides, ahead = 1 << table[:, k.LEVEL], table[:, k.AHEAD]
        for index in range(len(layers) - 1, 0, -1):
            needed = ahead[index] + sides[index] * (layers[index].kind == k.SAME)
            ahead[index - 1] = -(-needed // sides[index - 1]) * sides[index - 1]
        for index in range(len(layers)):
            readers = [i for i, layer in enumerate(layers) if index in (i - 1, layer.skip)]
            oldest = min((ahead[i] - sides[i] * (layers[i].kind == k.SAME) for i in readers), default=0)
            table[index, k.RING] = -(-(k.STEP + ahead[index] - oldest) // sides[index])
        sizes = table[:, k.RING] * table[:, k.PITCH]
        table[:, k.BASE] = table[:, k.PITCH].max() + np.cumsum(sizes) - sizes
        return table


network_for = lru_cache(8)(Network)  # Frames and tiles ask for the same ones again and again.


def _packed(layer: Layer, weights: Array, bias: Array) -> Array:
    """`weights` are (out, in, y, x). Those of a layer that doubles the size have outputs (y, x, channel)."""
    matrix = np.r_[bias[None], weights.transpose(2, 3, 1, 0).reshape(-1, len(weights))]
    outputs = layer.channels * (2 if layer.kind == k.UP else 1)
    return matrix.reshape(len(matrix), -1, 16 if outputs % 24 else 24).transpose(1, 0, 2).ravel()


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
        self.blocks = len(self.planes), len(self.rows) // smooth.BLOCK, len(self.columns) // smooth.BLOCK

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
        out = np.empty(self.blocks, u.dtype)
        smooth.coarse_means(u[self._grid.window[0]], self.rows, self.columns, out)
        return out

    def expand(self, coarse: Array, out: Array) -> None:
        """From blocks to the whole grid."""
        corner = np.r_[0, self.frame[:, 0]] - [side.start for side in self._grid.window]
        expand(coarse, np.array([1, smooth.BLOCK, smooth.BLOCK]), out, corner)

    def tiles(self) -> Array:
        """As `kernels.network.mix` takes them, in a number that the threads can share evenly."""
        (top, bottom), (left, right) = ((self.frame + (0, STEP - 1)) // STEP).tolist()
        across, parts = math.ceil((right - left) * STEP / _WIDEST), threads.parts()
        down = parts // math.gcd(parts, across * len(self.planes)) if len(self.planes) < 8 * parts else 1
        down = max(min(down, (bottom - top) * STEP // _LEAST_ROWS), 1)
        edges = np.linspace(top, bottom, down + 1), np.linspace(left, right, across + 1)
        rows, columns = (list(itertools.pairwise(STEP * at.round().astype(int))) for at in edges)
        return np.array([(z, *y, *x) for z in self.planes for y in rows for x in columns], np.int64)


def binomial(taps: int) -> Array:
    return np.array([math.comb(taps - 1, k) / 2 ** (taps - 1) for k in range(taps)])


def smoothed(u: Array, filters: Sequence[Array], out: Array | None = None) -> Array:
    """`Canvas.smooth`, for a whole volume."""
    out = np.empty_like(u) if out is None else out
    Canvas(Grid(u.shape, tuple(slice(0, n) for n in u.shape), False)).smooth(u, filters, out)
    return out
