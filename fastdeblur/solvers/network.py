"""The default's networks: their layers, their weights, and how those are laid out for the kernel."""

from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array, as_volume
from ..kernels import network as k
from ..kernels.candidates import DEEP, FLAT

WEIGHTS = Path(__file__).with_name("weights.npz")
_WIDTHS = ((16, 24, 32), (16, 32, 48))  # In each pass, the channels at a half, a quarter and an eighth.
_ACROSS = np.array([1, 2, 4, 8, 12]) / 32  # The frequencies, in cycles a pixel, at which a PSF is described.
_DEEP = np.array([1, 2, 4, 8]) / 16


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
            pitch = (
                ((width >> level) + 2 + 2 * k.OVERRUN) * channels if index else (width + 16 | 16) * channels
            )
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
