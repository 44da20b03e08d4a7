"""A pass's network, made ready for the kernel that runs it."""

from functools import lru_cache

import numpy as np

from ...arrays import Array, as_volume
from ...kernels import network as kernel
from ...kernels.candidates import CACHE_LINE
from ...operators import Core
from ...operators.shear import shear_of
from .passes import Layer, Pass
from .view import upright

# The frequencies, in cycles a pixel, at which a PSF is described.
_ACROSS = np.array([1, 2, 4, 8, 12]) / 32
_DEEP = np.array([1, 2, 4, 8]) / 16
_WIDTHS = (0.8, 20)  # A PSF is described as no narrower and no wider than these, in pixels.
_STEEPEST = 3  # Nor as more sheared than this, in pixels a plane.
# From three taps along x to the weights of the four terms that `kernels.dense.pair_terms` makes.
_FOR_PAIRS = np.array([[0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [1, 0, 0], [0, 0, 1]])


def describe(psf: Array) -> Array:
    """Describe a PSF to a network, by figures that do not change when the PSF is flipped or turned.

    They are those of the PSF as the network sees it, upright, and the shear that was taken out.
    """
    shear = shear_of(as_volume(psf))
    psf = upright(as_volume(psf), shear)
    plane = psf.sum(0)
    depth = psf.sum((1, 2))

    def waves(frequencies: Array, n: int) -> Array:
        return np.exp(2j * np.pi * frequencies[..., None] * np.arange(n))

    down, along = np.array([[0, 1, 0.5**0.5, 0.5**0.5], [1, 0, 0.5**0.5, -(0.5**0.5)]])[..., None] * _ACROSS
    across = np.abs(((waves(down, len(plane)) @ plane) * waves(along, plane.shape[1])).sum(-1))
    transfer = np.r_[across.min(0), across.max(0), np.abs(waves(_DEEP, len(depth)) @ depth)]
    areas = -np.log([np.square(plane).sum(), np.square(psf).sum()])
    deep, *across = np.log(np.clip(Core.of(psf).fwhm, *_WIDTHS)) - 1
    shape = [deep, min(across), max(across), min(np.hypot(*shear), _STEEPEST) / 2]
    return np.r_[2 * np.sqrt(transfer) - 1, np.minimum(areas, 8) / 2 - 1.5, len(plane) == 1, shape]


@lru_cache(16)  # Frames and tiles ask for the same ones again and again.
def program(
    network: Pass, description: tuple[float, ...], planes: int, width: int, with_errors: bool
) -> kernel.Program:
    """Lay out a network for tiles of up to so many `planes`, halo included, and up to `width` pixels wide.

    The PSF's `description` sets its biases.
    """
    stored = network.weights
    hidden = np.maximum(stored["hidden.weight"] @ description + stored["hidden.bias"], 0)
    biases = stored["biases.weight"] @ hidden + stored["biases.bias"]
    count = len(network.layers) if with_errors else network.choices + 1
    packed = [np.empty(0)]
    for index, layer in enumerate(network.layers[1:count]):
        weights = stored[f"kernels.{index}"]
        bias, biases = np.split(biases, [len(weights)])
        packed.append(_packed(layer, weights, bias))
    block = network.in_plane.block
    halo = network.in_plane.halo
    table = _table(network, count, planes, width + 2 * halo + block)
    table[1:, kernel.WEIGHTS] = np.cumsum([part.size for part in packed[:-1]])
    return kernel.Program(table, np.concatenate(packed, dtype=np.float32), network.choices, block, halo)


def _table(network: Pass, count: int, planes: int, width: int) -> Array:
    """The first `count` layers, with room for each one's rows."""
    layers = network.layers[:count]
    flat = network.in_plane
    deep = network.in_depth
    table = np.zeros((count, kernel.COLUMNS), np.int64)
    for index, layer in enumerate(layers):
        level = flat.levels[index]
        ahead = flat.ahead[index]
        readers = [number for number, other in enumerate(layers) if index in (other.source, other.skip)]
        oldest = min((flat.ahead[number] - flat.reads[number] for number in readers), default=0)
        row = table[index]
        row[kernel.KIND] = layer.kind
        row[kernel.LEVEL] = level
        row[kernel.AHEAD] = ahead
        row[kernel.LEVEL_IN_DEPTH] = deep.levels[index]
        row[kernel.AHEAD_IN_DEPTH] = deep.ahead[index]
        row[kernel.CHANNELS] = layer.channels
        row[kernel.SOURCE] = layer.source
        row[kernel.SKIP] = layer.skip
        row[kernel.RECTIFIED] = layer.rectified
        row[kernel.PITCH] = layer.channels * (
            _pixels_with_room(width >> level) if index else _odd_lines(width)
        )
        if level:
            row[kernel.RING] = -((oldest - ahead - flat.block) >> level)
            row[kernel.PLANES] = planes >> deep.levels[index]
        else:  # It is used as soon as it is made: the features two rows and planes at a time.
            row[[kernel.RING, kernel.PLANES]] = 1 if index else 2
    sizes = table[:, kernel.RING] * table[:, kernel.PLANES] * table[:, kernel.PITCH]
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

    `weights` are (out, in, z, y, x). A layer that doubles the size lists its outputs as (z, y, x, channel).
    """
    taps = weights.transpose(2, 3, 4, 1, 0)
    if layer.kind == kernel.SAME:
        taps = np.einsum("tx,yxio->tyio", _FOR_PAIRS, taps[0])
    matrix = np.r_[bias[None], taps.reshape(-1, len(weights))]
    outputs = layer.channels * (2 if layer.kind == kernel.UP else 1)
    return matrix.reshape(len(matrix), -1, 16 if outputs % 24 else 24).transpose(1, 0, 2).ravel()
