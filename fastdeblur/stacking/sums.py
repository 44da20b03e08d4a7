"""The weighted sums of exposures on the stack's grid, and the stack that they make."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, middle_window
from ..kernels import merge
from ..kernels.bands import each
from ..kernels.drizzle import Drop, drizzle
from ..operators import expand
from . import rejection
from .grids import TENT, tent
from .placement import SIDE, Placement, block_centres

_LEAST_COVERAGE = 0.01  # Of the usual coverage.
_UNDER_CLIPPING = 0.9  # The stack counts as clipped from this share of the lowest level of any exposure.
_DROP = 1 / 6  # The variance with which `drizzle` spreads a pixel.
# Weights are even if few are under this share of the usual one: as dropped, and once filled.
_EVEN = (0.35, 0.7)
_FEW = 0.02
_IN_A_GAP = 0.01
_MOST_FILLS = 12
_JUDGED = 96  # The side of the part on which that is judged.


class Stack(NamedTuple):
    planes: Array  # For each channel. They are NaN where no exposure has data.
    coverage: Array  # For each pixel, over its channel's usual coverage.
    depths: list[float]  # That usual coverage, in pixels of the reference.
    saturation: list[float]  # For each channel; infinite if no exposure was clipped.
    fill: float = 0.0  # The variance by which the exposures' pixels were spread, in the stack's.
    rejected: float = 0.0  # The share of the exposures' weight.
    moved: tuple[int, int] | None = None  # A place where a source does not register, if there is one.


class Added(NamedTuple):
    """One plane of an exposure, as it is added."""

    values: Array
    placement: Placement  # From the reference's planes to this one.
    light: Array  # The gain; and the sky that is added, as a level and slopes on the reference's planes.
    weight: float
    noise: float
    kept: Array  # For each block that is compared for rejection.


class Sums:
    """The sums for each channel of a stack, whose grid is `factor` times as fine as the exposures' planes."""

    def __init__(self, channels: int, shape: Shape, factor: int) -> None:
        self._factor = factor
        self._kept = np.zeros((channels, merge.SUMS, *shape), np.float32)
        self._rejected = np.zeros(self._kept.shape, np.float32)
        self._centres = (block_centres(shape) + 0.5) / factor - 0.5

    @staticmethod
    def bytes_for(channels: int, shape: Shape) -> int:
        """The memory that they take at their peak, with the stack that is made of them."""
        return 4 * (merge.SUMS + 3) * channels * math.prod(shape)

    def add(self, channel: int, plane: Added) -> None:
        factor = self._factor
        gain, level, *slopes = plane.light
        light = [gain, level + (0.5 / factor - 0.5) * sum(slopes), *np.divide(slopes, factor)]
        drop = Drop(
            plane.values,
            plane.placement.places(self._centres).astype(np.float32, order="C"),
            SIDE,
            np.float32(factor),
            np.array(light, np.float32),
            np.float32(plane.weight),
            np.float32(plane.noise),
            plane.kept,
            rejection.SIDE * factor,
        )
        drizzle(drop, self._rejected[channel], self._kept[channel])

    def stack(self, spared: Array, saturation: Sequence[float]) -> Stack:
        """Make the stack. In the blocks that are `spared`, from 0 to 1, nothing is rejected."""
        moved = self._spare(spared) if spared.any() else None
        lost, kept = (
            float(sums[:, merge.WEIGHTS, ::3, ::3].sum(dtype=float)) for sums in (self._rejected, self._kept)
        )
        for sums, rejected in zip(self._kept, self._rejected, strict=True):
            each(_where_none_is_kept, *sums, *rejected)
        del self._rejected
        fill = 0.0
        if self._factor > 1:
            fills = max(_fills_needed(sums[merge.WEIGHTS]) for sums in self._kept)
            for values in self._kept.reshape(-1, *self._kept.shape[2:]):
                for _ in range(fills):
                    values[...] = tent(values)
            fill = _DROP + fills * TENT
            for sums in self._kept:
                _fill_gaps(sums, self._factor)
        return finished(self._kept, saturation)._replace(
            fill=fill, rejected=lost / (lost + kept), moved=moved
        )

    def _spare(self, spared: Array) -> tuple[int, int] | None:
        """Take back what was rejected in those blocks.

        Returns where that most changed a source, if by much.
        """
        side = rejection.SIDE * self._factor
        shares = np.empty((1, *self._kept.shape[2:]), np.float32)
        expand(spared, np.array([1, side, side]), shares, np.zeros(3))
        before = _block_means(self._kept, side)
        for kept, rejected in zip(
            *(one.reshape(-1, *shares.shape[1:]) for one in (self._kept, self._rejected)), strict=True
        ):
            each(_move, kept, rejected, shares)
        place = rejection.most_changed(before, _block_means(self._kept, side))
        return None if place is None else (place[0] * side, place[1] * side)


def _move(kept: Array, rejected: Array, shares: Array) -> None:
    if shares.any():
        moved = rejected * shares.clip(0, 1)
        kept += moved
        rejected -= moved


def _where_none_is_kept(values: Array, weights: Array, variances: Array, *rejected: Array) -> None:
    """Where every exposure was rejected, all of them count."""
    if (none := weights < 1e-4 * rejected[merge.WEIGHTS]).any():
        for kept, lost in zip((values, weights, variances), rejected, strict=True):
            kept[none] += lost[none]


def _block_means(sums: Array, side: int) -> Array:
    """The stack so far, as the mean of its channels in blocks. It is NaN where there are no data."""
    rows, columns = (n // side for n in sums.shape[2:])
    values, weights = (
        sum(sums[:, which, y::side, x::side][:, :rows, :columns] for y, x in np.ndindex(side, side))
        for which in (merge.VALUES, merge.WEIGHTS)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.divide(values, weights).mean(0, keepdims=True))


def _fills_needed(weights: Array) -> int:
    """How many times the sums need the tent filter. Frames that were well dithered leave no gaps to fill."""
    part = weights[middle_window(weights.shape, (_JUDGED, _JUDGED))]
    for fills in range(_MOST_FILLS):
        least, usual = np.quantile(part, (_FEW, 0.5))
        if least > _EVEN[fills > 0] * usual:
            return fills
        # Gaps that are wider than the pattern's are the scene's own, as under a mask.
        if fills > 2 and least == 0 and usual > 0:
            return fills
        part = tent(part)
    return _MOST_FILLS


def _fill_gaps(sums: Array, reach: int) -> None:
    """Give each pixel that nothing fell on, as where few frames overlap, a little of its neighbours'."""
    for _ in range(reach):
        rows, columns = np.nonzero(sums[merge.WEIGHTS] == 0)
        if not len(rows):
            return
        last = np.array(sums.shape[1:]) - 1
        around = (
            sums[:, (rows + down - 1).clip(0, last[0]), (columns + across - 1).clip(0, last[1])]
            for down, across in np.ndindex(3, 3)
        )
        sums[:, rows, columns] = _IN_A_GAP * sum(around)


def finished(sums: Array, saturation: Sequence[float]) -> Stack:
    """Turn the sums, which are (channel, sum, ...), into a stack. They are overwritten."""

    def divide(values: Array, weights: Array, variances: Array) -> None:
        with np.errstate(invalid="ignore", divide="ignore"):
            values /= weights
            np.divide(weights * weights, variances, out=variances)

    depths = []
    levels = []
    for own, level in zip(sums, saturation, strict=True):
        each(divide, *own)
        plane, _, coverage = own
        depths.append(float(np.nanmedian(coverage[..., ::5, ::5])))
        each(
            lambda band, usual: np.fmax(band / usual, np.float32(_LEAST_COVERAGE), out=band),
            coverage,
            depths[-1],
        )
        sky = float(np.nanmedian(plane[..., ::9, ::9]))
        levels.append(float(np.float32(sky + _UNDER_CLIPPING * (level - sky))))
        if level < math.inf:
            np.minimum(plane, levels[-1], out=plane)
    return Stack(sums[:, merge.VALUES].copy(), sums[:, merge.VARIANCES].copy(), depths, levels)
