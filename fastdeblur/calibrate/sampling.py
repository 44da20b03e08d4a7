"""The few small parts of an image on which the automatic choices are made."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Index, Shape, Window, as_volume, window_at, within
from ..kernels.threads import shared
from ..operators import Blocks, soften
from ..solvers import Frame, Photons, Source

_CANDIDATES = 36
_GOLDEN = 0.6180339887
_TELLING = {1: (4096,), 2: (112, 112), 3: (16, 48, 48)}  # By rank: the shape of a trial solve.


class Crop(NamedTuple):
    frame: Frame
    number: int  # Of the frame that it is from.
    window: Window


def sample(source: Source, indices: Sequence[Index], shape: Shape, deep: Shape | None = None) -> list[Crop]:
    """Up to four crops of the frames at `indices`, or a small image whole. The rest is never read.

    Crops are drawn in proportion to their contrast, since that is where the error of a result lies.
    With a shape for a `deep` crop, there is one of that, from the middle planes of a stack.
    """
    crop = deep or _crop_shape(shape)
    crops = spread(source, indices, shape, deep)
    count = 1 if deep else min(max((1 << 17) // math.prod(crop), 1), 4)
    if len(crops) <= count:
        return crops
    contrast = np.array(shared(lambda one: _variance(one.frame.floats()), crops))
    order = np.argsort(contrast, kind="stable")
    share = np.cumsum(contrast[order] + 1e-300)
    chosen = np.searchsorted(share, (np.arange(count) + 0.5) / count * share[-1])
    return [crops[i] for i in np.unique(order[chosen])]


def spread(source: Source, indices: Sequence[Index], shape: Shape, deep: Shape | None = None) -> list[Crop]:
    """A few dozen crops that are spread evenly over the frames at `indices`."""
    crop = deep or _crop_shape(shape)
    starts = [
        np.linspace(0, n - m, round(n / m + 0.25)).astype(int) for n, m in zip(shape, crop, strict=True)
    ]
    if deep:
        starts[0] = np.array([(shape[0] - deep[0]) // 2])
    places = list(itertools.product(*starts))
    total = len(indices) * len(places)
    # Steps of the golden ratio spread out evenly without falling in line with rows of crops.
    picks = range(total) if total <= _CANDIDATES else (np.arange(_CANDIDATES) * _GOLDEN + 0.5) % 1 * total
    crops = []
    for number, place in (divmod(pick, len(places)) for pick in sorted({int(pick) for pick in picks})):
        window = window_at(places[place], crop)
        crops.append(Crop(source.read(within(indices[number], window)), number, window))
    return crops


def _variance(values: Array) -> float:
    values = values[np.isfinite(values)]
    return float(values.var()) * values.size if values.size else 0.0


def _crop_shape(shape: Shape) -> Shape:
    if math.prod(shape) <= (3 << 15 if len(shape) < 3 else 3 << 17):
        return shape
    if len(shape) == 3:
        depth = min(shape[0], 32)
        side = math.isqrt((3 << 17) // depth) // 16 * 16
        return depth, min(shape[1], side), min(shape[2], side)
    return tuple(min(n, max(176, 176**2 // (math.prod(shape) // n))) for n in shape)


def detail(crop: Photons) -> Array:
    """How far each pixel stands out from its surroundings, in units of the noise, squared."""
    near = soften(as_volume(np.sqrt(crop.counts)), 1)
    standing = np.minimum(np.square(near - soften(near, 2)), 9)
    if crop.mask is not None and crop.mask.any():
        standing *= soften(as_volume(crop.valid).astype(near.dtype), 3) > 0.999
    return np.asarray(standing)


def busiest(crops: list[Photons], shape: Shape | None = None) -> Photons:
    """The part of the crops, no larger than this, that has the most detail."""
    shape = shape or _TELLING[crops[0].counts.ndim]
    steps = np.array((1, 8, 8))
    best = (-1.0, crops[0])
    for crop in crops:
        whole = np.array(as_volume(crop.counts).shape)
        sides = np.minimum((1, 1, *shape)[-3:], whole)
        totals = Blocks(tuple(whole), steps).sums(detail(crop))
        for axis, count in enumerate(np.maximum(sides // steps, 1)):
            totals = np.lib.stride_tricks.sliding_window_view(totals, count, axis).sum(-1)
        corner = np.minimum(steps * np.unravel_index(totals.argmax(), totals.shape), whole - sides)
        window = tuple(map(slice, corner, corner + sides))[-crop.counts.ndim :]
        if totals.max() > best[0]:
            best = totals.max(), crop.cut(window)
    return best[1]
