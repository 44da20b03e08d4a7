"""The power spectra of small blocks of an image, from which its noise is estimated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, Shape, as_volume

_SIDE = 16  # Of a block, in pixels.
_MOST_BLOCKS = 1200
_FEWEST_GAPS = 0.3  # If blocks have missing pixels, this share of them is used: those that lack the fewest.
_MOST_MISSING = 0.9  # A block that lacks this share of its pixels is never used.
_RINGS = (1, 2, 3, 4.2, 5.6, 7.2, 9, 12)  # The edges of the rings of frequencies, in cycles a block.
_DIRECTIONS = 4  # Each ring is cut into this many sectors.
_FAINT_BANDS = (0, 0.12, 0.3, 0.6, 0.92)  # Shares of all frequencies, from where the PSF passes least.
_FINE = 2  # The PSF's transfer is computed on a grid this much finer than a block's.

# The last bands follow the PSF. A scene is faintest in the first of them, and strongest in the last.
FAINTEST = -4
FAINT = -3
MIDDLE = -2
STRONG = -1


class Repeats(NamedTuple):
    """The same parts of the scene at another time, whose noise is `independent`; or in another colour."""

    samples: Sequence[Array]
    independent: bool


@dataclass(frozen=True)
class Spectra:
    """Arrays list the blocks along their first axis. The power of white noise is its variance."""

    level: Array  # The mean brightness.
    power: Array  # In each band of frequencies.
    change: Array | None  # The same for the difference from a repeat, or from the next plane of a stack.
    skewness: Array  # Of the finest detail. Stars are skewed and noise is not.
    sparsity: Array  # The root mean square of the finest detail, over its mean size.
    black: Array  # The share of the pixels that are 0.
    transfer: Array  # The square of the PSF's transfer function in each band.
    shape: Shape  # Of a block.
    independent: bool  # Whether the noise of the repeat is expected to be independent.

    @classmethod
    def of(cls, samples: list[Array], psf: Array, repeats: Repeats | None = None) -> "Spectra":
        """Measure crops of an image. They are floats from 0 to 1, with NaN where pixels are left out."""
        stacks = [as_volume(sample.astype(np.float32)) for sample in samples]
        independent = len(stacks[0]) > 1
        if repeats is not None and len(stacks[0]) == 1:
            pairs = zip(stacks, repeats.samples, strict=True)
            stacks = [np.concatenate([own, _matched(as_volume(other), own)]) for own, other in pairs]
            independent = repeats.independent
        blocks, present = _without_gaps(_cut_into_blocks(stacks))
        first = blocks[:, 0]
        shape = first.shape[1:]
        transfer = _transfer(psf, shape)
        bands = _bands(transfer, shape)
        change = None
        if blocks.shape[1] > 1:
            change = _power(blocks[:, 1] - first) @ bands / (2 * present)
        skewness, sparsity = _shape_of_detail(first)
        return cls(
            level=(first.reshape(-1, math.prod(shape)) @ _transform(shape)[0] ** 2).astype(float),
            power=_power(first) @ bands / present,
            change=change,
            skewness=skewness,
            sparsity=sparsity,
            black=np.mean(first == 0, axis=(1, 2)),
            transfer=transfer @ bands,
            shape=shape,
            independent=independent,
        )


def _matched(values: Array, like: Array) -> Array:
    """Give `values` the mean and contrast of `like`, and its pixels wherever they have none."""
    both = np.isfinite(values + like)
    if both.any() and values[both].std() > 0:
        scale = like[both].std() / values[both].std()
        values = (values - values[both].mean()) * scale + like[both].mean()
    return np.where(both, values, like).astype(like.dtype)


def _cut_into_blocks(stacks: list[Array]) -> Array:
    """Blocks that overlap by half, as (block, plane, y, x). Each has two planes if the stacks do."""
    planes, rows, columns = stacks[0].shape
    shape = (min(planes, 2), min(rows, _SIDE), min(columns, _SIDE if rows >= _SIDE // 2 else 4 * _SIDE))
    down = max(shape[1] // 2, 1)
    across = max(shape[2] // 2, 1)
    picked = []
    for stack in stacks:
        view = sliding_window_view(stack, shape)[:, ::down, ::across]
        total = math.prod(view.shape[:3])
        chosen = np.linspace(0, total - 1, min(total, _MOST_BLOCKS // len(stacks))).astype(int)
        picked.append(view[np.unravel_index(chosen, view.shape[:3])])
    return np.concatenate(picked)


def _without_gaps(blocks: Array) -> tuple[Array, Array]:
    """The blocks that lack the fewest pixels, with those filled in; and the share that each one had."""
    missing = np.zeros(len(blocks), np.float32)
    gaps = np.isnan(blocks.sum((1, 2, 3)))
    if gaps.any():
        missing[gaps] = np.isnan(blocks[gaps]).mean((2, 3)).max(1)
        used = (missing <= np.quantile(missing, _FEWEST_GAPS)) & (missing < _MOST_MISSING)
        blocks = _filled(blocks[used])
        missing = missing[used]
    return blocks, 1 - missing[:, None]


def _filled(blocks: Array) -> Array:
    """Replace each NaN by the mean of its neighbours."""
    ways = [(shift, axis) for shift in (1, -1) for axis in (-2, -1)]
    while (holes := np.isnan(blocks)).any():
        known = np.nan_to_num(blocks)
        sums = sum(np.roll(known, *way) for way in ways)
        counts = sum(np.roll(~holes, *way).astype(np.float32) for way in ways)
        blocks = np.where(holes & (counts > 0), sums / np.maximum(counts, 1), blocks)
    return blocks


def _window(n: int) -> Array:
    """Hann's window, with a sum of squares of 1."""
    window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    return np.asarray(window / np.linalg.norm(window))


@lru_cache(4)
def _transform(shape: Shape) -> tuple[Array, Array]:
    """A block's window, flat; and the matrix from its pixels to the real and imaginary parts of its waves."""
    window = np.outer(*map(_window, shape)).ravel()
    waves = np.fft.rfft2(np.diag(window).reshape(-1, *shape)).reshape(window.size, -1)
    return window.astype(np.float32), np.ascontiguousarray(waves, np.complex64).view(np.float32)


def _power(blocks: Array) -> Array:
    """Each block's power at each frequency of a real transform, once its mean is taken off."""
    window, waves = _transform(blocks.shape[1:])
    pixels = blocks.reshape(-1, window.size)
    detail = pixels - (pixels @ (window / window.sum()))[:, None]
    parts = np.square(detail @ waves)
    return np.asarray(parts[:, ::2] + parts[:, 1::2])


def _shape_of_detail(blocks: Array) -> tuple[Array, Array]:
    """The skewness and the sparsity of each block's second differences."""
    detail = blocks
    for axis in (1, 2):
        if blocks.shape[axis] > 2:
            detail = -np.diff(detail, 2, axis)
    detail = detail.reshape(len(blocks), math.prod(detail.shape[1:]))
    scaled = detail / (np.abs(detail).mean(1, keepdims=True) + 1e-20)
    squares = scaled * scaled
    sparsity = np.sqrt(np.maximum(squares.mean(1), 1))
    return (squares * scaled).mean(1) / sparsity**3, sparsity


def _frequencies(shape: Shape) -> tuple[Array, Array]:
    """The frequencies along y and x of each column that `_power` gives, in cycles a pixel."""
    across, down = np.meshgrid(np.fft.rfftfreq(shape[1]), np.fft.fftfreq(shape[0]))
    return down.ravel(), across.ravel()


def _transfer(psf: Array, shape: Shape) -> Array:
    """The squared transfer function of the PSF's sharpest plane, as a block's window shows it."""
    planes = as_volume(psf)
    plane = planes[planes.max((1, 2)).argmax()]
    down = _fine_waves(shape[0], plane.shape[0])
    across = _fine_waves(shape[1], plane.shape[1])
    fine = np.square(np.abs(down @ plane @ across.T))
    windowed = _spill(shape[0]) @ (fine / fine.max()) @ _spill(shape[1])[: shape[1] // 2 + 1].T
    return np.asarray(windowed.ravel())


@lru_cache(8)
def _fine_waves(side: int, taps: int) -> Array:
    return np.exp(2j * np.pi * np.outer(np.fft.fftfreq(_FINE * side), np.arange(taps)))


@lru_cache(4)
def _spill(side: int) -> Array:
    """The share of each fine frequency in each of a block's."""
    count = _FINE * side
    response = np.square(np.abs(np.fft.fft(_window(side), count))) / count
    return np.asarray(response[(np.arange(count) - _FINE * np.arange(side)[:, None]) % count])


def _bands(transfer: Array, shape: Shape) -> Array:
    """The matrix that averages frequencies into bands: sectors of rings, then bands that follow the PSF."""
    radius = np.hypot(*_frequencies(shape))
    order = np.argsort((transfer + 1e-7) / (radius + 1e-3) ** 2, kind="stable")
    edges = (np.array(_FAINT_BANDS) * len(order)).astype(int)
    faint = np.zeros((len(order), len(edges) - 1))
    for band in range(len(edges) - 1):
        members = order[edges[band] : max(edges[band + 1], edges[band] + 1)]
        faint[members, band] = 1 / len(members)
    return np.concatenate([_sectors(shape), faint], 1, dtype=np.float32)


@lru_cache(4)
def _sectors(shape: Shape) -> Array:
    """The matrix that averages over sectors of rings. Another shape of block gives its nearest waves."""
    down, across = _frequencies((_SIDE, _SIDE))
    radius = np.hypot(down, across)
    ring = np.digitize(radius * _SIDE, _RINGS)
    direction = np.round(np.arctan2(down, across) / np.pi * _DIRECTIONS) % _DIRECTIONS
    labels = ring * _DIRECTIONS + direction
    members = labels[:, None] == np.unique(labels[ring > 0])

    own_down, own_across = _frequencies(shape)
    if min(shape) < _SIDE // 2:
        distances = np.abs(radius - np.hypot(own_down, own_across)[:, None])
    else:
        distances = np.hypot(down - own_down[:, None], across - own_across[:, None])
    nearest = np.arange(len(own_down))[:, None] == distances.argmin(0)
    return np.asarray(nearest @ (members / members.sum(0)))
