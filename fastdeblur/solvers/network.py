"""A pass's network, made ready for the kernel that runs it."""

from functools import lru_cache

import numpy as np

from ..arrays import Array, as_volume
from ..kernels import network as kernel
from ..kernels.candidates import CACHE_LINE
from .passes import Layer, Pass

# The frequencies, in cycles a pixel, at which a PSF is described.
_ACROSS = np.array([1, 2, 4, 8, 12]) / 32
_DEEP = np.array([1, 2, 4, 8]) / 16
# From three taps along x to the weights of the four terms that `kernels.dense.pair_terms` makes.
_FOR_PAIRS = np.array([[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [1, 0, 0], [0, 0, 1]])


def describe(psf: Array) -> Array:
    """Describe a PSF to a network, by figures that do not change when the PSF is flipped or turned."""
    psf = as_volume(psf)
    plane = psf.sum(0)
    depth = psf.sum((1, 2))

    def waves(frequencies: Array, n: int) -> Array:
        return np.exp(2j * np.pi * frequencies[..., None] * np.arange(n))

    down, along = np.array([[0, 1, 0.5**0.5, 0.5**0.5], [1, 0, 0.5**0.5, -(0.5**0.5)]])[..., None] * _ACROSS
    across = np.abs(((waves(down, len(plane)) @ plane) * waves(along, plane.shape[1])).sum(-1))
    transfer = np.r_[across.min(0), across.max(0), np.abs(waves(_DEEP, len(depth)) @ depth)]
    areas = -np.log([np.square(plane).sum(), np.square(psf).sum()])
    return np.r_[2 * np.sqrt(transfer) - 1, np.minimum(areas, 8) / 2 - 1.5, len(plane) == 1]


@lru_cache(16)  # Frames and tiles ask for the same ones again and again.
def program(network: Pass, description: tuple[float, ...], width: int, with_errors: bool) -> kernel.Program:
    """Lay out a network for tiles up to `width` pixels wide. The PSF's `description` sets its biases."""
    stored = network.weights
    hidden = np.maximum(stored["hidden.weight"] @ description + stored["hidden.bias"], 0)
    biases = stored["biases.weight"] @ hidden + stored["biases.bias"]
    count = len(network.layers) if with_errors else network.choices + 1
    packed = [np.empty(0)]
    for index, layer in enumerate(network.layers[1:count]):
        weights = stored[f"kernels.{index}"]
        bias, biases = np.split(biases, [len(weights)])
        packed.append(_packed(layer, weights, bias))
    table = _table(network, count, width + 2 * network.halo + network.block)
    table[1:, kernel.WEIGHTS] = np.cumsum([part.size for part in packed[:-1]])
    return kernel.Program(
        table, np.concatenate(packed, dtype=np.float32), network.choices, network.block, network.halo
    )


def _table(network: Pass, count: int, width: int) -> Array:
    """The first `count` layers, with room for each one's rows."""
    layers = network.layers[:count]
    table = np.zeros((count, kernel.COLUMNS), np.int64)
    for index, layer in enumerate(layers):
        level = network.levels[index]
        ahead = network.ahead[index]
        readers = [number for number, other in enumerate(layers) if index in (other.source, other.skip)]
        oldest = min((network.ahead[number] - network.reach(number) for number in readers), default=0)
        row = table[index]
        row[kernel.KIND] = layer.kind
        row[kernel.LEVEL] = level
        row[kernel.AHEAD] = ahead
        row[kernel.CHANNELS] = layer.channels
        row[kernel.SOURCE] = layer.source
        row[kernel.SKIP] = layer.skip
        row[kernel.RECTIFIED] = layer.rectified
        row[kernel.PITCH] = layer.channels * (
            _pixels_with_room(width >> level) if index else _odd_lines(width)
        )
        row[kernel.RING] = -((oldest - ahead - network.block) >> level)
    sizes = table[:, kernel.RING] * table[:, kernel.PITCH]
    # A convolution keeps three rows of terms before its own rows, each twice as long as a row of its source.
    convolves = table[:, kernel.KIND] == kernel.SAME
    terms = np.where(convolves, 3 * 2 * table[table[:, kernel.SOURCE], kernel.PITCH], 0)
    table[:, kernel.BASE] = table[:, kernel.PITCH].max() + np.cumsum(terms + sizes) - sizes
    table[:, kernel.TERMS] = table[:, kernel.BASE] - terms
    return table


def _pixels_with_room(pixels: int) -> int:
    """A row has a pixel of zeros at each end, and its last group of pixels runs past the end."""
    return pixels + 2 + 2 * kernel.OVERRUN


def _odd_lines(pixels: int) -> int:
    """Features lie an odd number of cache lines apart, so that they fall in different sets of the cache."""
    return (pixels + CACHE_LINE) | CACHE_LINE


def _packed(layer: Layer, weights: Array, bias: Array) -> Array:
    """Arrange a layer's bias and weights in the order that the kernel reads them.

    `weights` are (out, in, y, x). A layer that doubles the size lists its outputs as (y, x, channel).
    """
    taps = weights.transpose(2, 3, 1, 0)
    if layer.kind == kernel.SAME:
        taps = np.einsum("tx,yxio->tyio", _FOR_PAIRS, taps)
    matrix = np.r_[bias[None], taps.reshape(-1, len(weights))]
    outputs = layer.channels * (2 if layer.kind == kernel.UP else 1)
    return matrix.reshape(len(matrix), -1, 16 if outputs % 24 else 24).transpose(1, 0, 2).ravel()
