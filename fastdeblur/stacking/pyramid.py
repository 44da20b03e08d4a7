"""Coarser copies of a frame, on which frames are compared. All are float32 volumes, with NaN for no data."""

import math
from functools import lru_cache

import numpy as np
import scipy

from ..arrays import Array, Shape
from ..kernels import motion, smooth
from ..solvers.canvas import binomial, indices, smoothed

_NONE = binomial(1)
_THREE = binomial(3)
_ALONG_Z = 3 / 8  # The share of the variance that is left when a stack's planes are mixed 1:2:1.


def halved(volume: Array) -> Array:
    """The mean of the data in each block of 2 x 2 pixels."""
    planes, rows, columns = volume.shape
    out = np.empty((planes, (rows + 1) // 2, (columns + 1) // 2), np.float32)
    motion.halve(volume, out)
    return out


def pyramid(volume: Array, count: int) -> list[Array]:
    """So many copies, of half the size, a quarter and so on. A stack's are smoothed along z."""
    levels = [halved(volume)]
    if len(volume) > 1:
        levels[0] = smoothed(levels[0], (_THREE, _NONE, _NONE))
    while len(levels) < count:
        levels.append(halved(levels[-1]))
    return levels


def variance_share(level: int, planes: int) -> float:
    """The variance of a value in a `pyramid`, over that of a pixel. The first `level` is 0."""
    return (_ALONG_Z if planes > 1 else 1) / 4 ** (level + 1)


def softened(volume: Array, taps: int, deep: int = 1) -> Array:
    """After a binomial filter of so many `taps` in each plane, and so many along z."""
    out = np.empty_like(volume)
    smooth.smooth(volume, *_binomial_filter(volume.shape, taps, deep if len(volume) > 1 else 1), out)
    return out


@lru_cache(64)
def _binomial_filter(shape: Shape, taps: int, deep: int) -> tuple[Array, ...]:
    """A filter in the form that `kernels.smooth` takes.

    Small maps are filtered too often to make it each time.
    """
    lengths = (deep, taps, taps)
    tables = [
        indices(0, n, length // 2, length // 2, False) for n, length in zip(shape, lengths, strict=True)
    ]
    return *tables, np.outer(binomial(deep), binomial(taps)).astype("f4"), binomial(taps).astype("f4")


def binned(volume: Array, binning: int) -> Array:
    """The means of blocks whose side is this power of two."""
    for _ in range(binning.bit_length() - 1):
        volume = halved(volume)
    return volume


def blurred(volume: Array, sigma: float) -> Array:
    """After a Gaussian filter in each plane. NaN spreads as far as the filter reaches."""
    reach = max(math.ceil(3 * sigma), 1)
    taps = scipy.special.ive(np.arange(-reach, reach + 1), sigma**2)  # Exact in variance, however narrow.
    taps /= taps.sum()
    return smoothed(volume, (_NONE, taps, taps))


def filled(volume: Array, sigma: float) -> tuple[Array, Array]:
    """The blurred mean of the data, which passes over NaN; and the share of each filter that had data."""
    known = ~np.isnan(volume)
    shares = blurred(known.astype(np.float32), sigma)
    return blurred(np.where(known, volume, np.float32(0)), sigma) / (shares + np.float32(1e-9)), shares
