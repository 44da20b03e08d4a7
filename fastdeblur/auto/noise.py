"""The camera's gain, offset and read noise, from the image itself.

A blur leaves almost nothing but noise at the highest frequencies. Their power in small blocks,
against the blocks' brightness x, follows ``variance = (x - zero) / gain``. That line's zero is the
offset less the read noise's share, so one image tells those two apart only if one is stated.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, as_volume
from ..model.frame import Camera

_CLEAN_PEAK = 2e4  # Photons assumed at the peak of an image that shows no noise.
_MOST_PIXELS = 1 << 18


@dataclass(frozen=True)
class Stated:
    gain: float | None
    offset: float | None
    read_noise: float | None
    background: float  # Its lowest value.


@dataclass(frozen=True)
class Blocks:
    """Brightness and high-frequency power of groups of blocks, and the blocks in each group."""

    mean: Array
    variance: Array
    count: Array

    def misfit(self, zero: Array | float, gain: float | None) -> tuple[Array, Array]:
        """The mean absolute log error of a line, and its gain: the best one unless it is given."""
        implied = np.log(np.maximum(self.mean - np.asarray(zero)[..., None], 1e-300) / self.variance)
        weights = np.sqrt(self.count) / np.sqrt(self.count).sum()
        best = np.full(implied.shape[:-1], math.log(gain)) if gain else implied @ weights
        for _ in range(0 if gain else 3):  # Towards the median, which edges and hot pixels do not move.
            robust = weights / np.maximum(np.abs(implied - best[..., None]), 0.1)
            best = (implied * robust).sum(-1) / robust.sum(-1)
        return np.abs(implied - best[..., None]) @ weights, np.exp(best)


def estimate(samples: list[Array], psf: Array, stated: Stated) -> tuple[Camera, list[str]]:
    """`samples` are parts of the image as floats, with NaN where pixels are left out."""
    planes = _planes(samples)
    values = np.concatenate([stack[np.isfinite(stack)] for stack in planes])
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        return _camera(stated.gain or 1.0, min(level, 0), stated, level, level < 0, known=False), []
    low, high = float(values.min()), float(values.max())
    if np.count_nonzero(values == high) > 4 + 2 * np.count_nonzero(
        values == values[values < high].max()
    ):  # Clipped highlights have no noise.
        planes = [np.where(stack == high, np.nan, stack) for stack in planes]
    mean, fine = _power(planes, 1)
    notes, white = [], True
    if (excess := _coarse_excess(planes, psf, fine)) > 1.8:
        fine, white = fine * excess, False
        notes.append(
            "the noise is correlated between pixels, as after compression, resampling or filtering, "
            "so a typical weight was used; deblur the raw data if you have it"
        )
    noisy = fine > (1e-5 * (high - low)) ** 2
    lit = np.count_nonzero(mean > low + 0.02 * (np.nanmax(mean, initial=low) - low))
    if np.count_nonzero(noisy) <= lit / 2 or not noisy.any():
        if stated.gain is None and mean.size >= 4:
            notes = [
                "the image shows no noise, so it was treated as a very clean exposure; pass weight to choose"
            ]
        zero = min(low, stated.offset or 0)
        gain = stated.gain or (_CLEAN_PEAK / (high - zero) if mean.size >= 4 or not _step(values) else 1.0)
        return _camera(
            gain, zero, stated, low, values.mean() < (low - high) / 20, known=stated.gain is not None
        ), notes
    blocks = _grouped(mean[noisy], fine[noisy])
    gain, zero = _line(blocks, stated, low, high, _step(values) if white else 0.0)
    if stated.gain is None and not white:  # What such noise does at low frequencies is unknown.
        gain = min(gain, _CLEAN_PEAK / (high - low))
    sunken = np.nanmedian(mean) < -math.sqrt(np.median(blocks.variance))
    return _camera(gain, zero, stated, float(np.nanmin(mean)), sunken, known=white), notes


def _camera(gain: float, zero: float, stated: Stated, dark: float, sunken: bool, known: bool) -> Camera:
    """Split the line's zero into offset and read noise. `sunken` data lie mostly below zero."""
    variance = None if stated.read_noise is None else stated.read_noise**2
    offset = stated.offset
    if offset is None:
        offset = min(zero + (variance or 0) / gain, dark - stated.background)
        offset = max(offset, dark - stated.background if sunken else 0)
    shift = max((offset - zero) * gain, -stated.background * gain) if variance is None else variance
    return Camera(gain, offset, shift, offset if stated.offset is None else 0.0, known)


def _planes(samples: list[Array]) -> list[Array]:
    """Stacks of 2D planes, thinned out along z to a size that is quick to measure."""
    stride = max(sum(sample.size for sample in samples) // _MOST_PIXELS, 1)
    return [as_volume(sample)[::stride] for sample in samples]


def _high_pass(stack: Array, stride: int) -> Array:
    """Third differences along y and x, scaled so that white noise keeps its variance."""
    for axis in (1, 2):
        if stack.shape[axis] > 12:
            stack = stack.swapaxes(axis, 2)
            for _ in range(3):
                stack = stack[..., stride:] - stack[..., :-stride]
            stack = stack.swapaxes(axis, 2) / math.sqrt(20)
    return stack


def _power(planes: list[Array], stride: int) -> tuple[Array, Array]:
    """Mean brightness and mean high-pass power in blocks of about 64 pixels."""
    means, powers = [np.empty(0)], [np.empty(0)]
    for stack in planes:
        if max(stack.shape[1:]) <= 12:
            continue
        detail = _high_pass(stack, stride)
        nz, ny, nx = detail.shape
        by = min(8, ny)
        bx = min(64 // by, nx)
        y, x = (stack.shape[1] - ny) // 2, (stack.shape[2] - nx) // 2
        # Each difference is centred between pixels, so the brightness must be too.
        level = (stack[:, y : y + ny, x : x + nx] + stack[:, -y - ny : -y or None, -x - nx : -x or None]) / 2
        for found, values in ((means, level), (powers, detail * detail)):
            whole = values[:, : ny - ny % by, : nx - nx % bx].reshape(nz, ny // by, by, -1)
            found.append(whole.sum(2).reshape(-1, bx).sum(1) / (by * bx))
    mean, power = np.concatenate(means), np.concatenate(powers)
    return mean[np.isfinite(power)], power[np.isfinite(power)]


def _coarse_excess(planes: list[Array], psf: Array, fine: Array) -> float:
    """Noise power at half the top frequency over that at the top: 1 for independent pixels."""
    middle, coarse = _power(planes, 2)[1], _power(planes, 4)[1]
    if min(len(fine), len(coarse)) < 16 or not np.median(fine) > 0:
        return 1.0
    # The scene has no more power at middle frequencies than at coarse ones, so the PSF limits its leak.
    spread = np.pad(as_volume(psf).sum(0), 13)[None]
    passed = [np.square(_high_pass(spread, stride)).sum() for stride in (2, 4)]
    leak = min(passed[0] / passed[1], 1) * np.median(coarse)
    return float((np.median(middle) - leak) / np.median(fine))


def _grouped(mean: Array, variance: Array) -> Blocks:
    """Groups of like brightness. They are small at the bright end, where a star field has few blocks."""
    order, n = np.argsort(mean), len(mean)
    cuts = np.r_[np.linspace(0, n, min(n // 8, 12) + 1), n - 4 * 2 ** np.arange(math.log2(n / 48 + 1)), 0, n]
    cuts = np.unique(np.clip(cuts, 0, n).astype(int))
    rows = []
    for group in np.split(order, cuts[1:-1]):
        group = group[variance[group] <= 4 * np.median(variance[group])]
        rows.append((mean[group].mean(), variance[group].mean(), len(group)))
    return Blocks(*np.array(rows).T)


def _step(values: Array) -> float:
    """The step between the levels that the values take, or 0 if they are not evenly spaced."""
    levels = np.unique(values[:: max(values.size >> 16, 1)])
    if len(levels) < 2:
        levels = np.unique(values)
    span = float(levels[-1] - levels[0])
    step = span / round(span / float(np.diff(levels).min()))
    multiples = (levels - levels[0]) / step
    return step if span < 1e6 * step and np.abs(multiples - np.round(multiples)).max() < 0.05 else 0.0


def _line(blocks: Blocks, stated: Stated, low: float, high: float, step: float) -> tuple[float, float]:
    """Gain and zero. A simple line, such as exact photon counts, wins if it fits nearly as well."""
    darkest = float(blocks.mean.min())
    if stated.offset is not None and stated.read_noise is not None:
        gain = stated.gain or 1.0
        for _ in range(1 if stated.gain else 30):
            zero = stated.offset - stated.read_noise**2 / gain
            gain = stated.gain or math.sqrt(gain * float(blocks.misfit(min(zero, darkest - 1e-9), None)[1]))
        return gain, zero
    # Far below the data, the line is flat: noise that does not grow with the light.
    zeros = darkest - (high - low) * np.geomspace(1e-6, 10, 300)
    if stated.gain:
        zeros = np.r_[zeros, darkest - stated.gain * blocks.variance[0] * np.geomspace(0.5, 2, 30)]
    errors, gains = blocks.misfit(zeros, stated.gain)
    close = np.flatnonzero(errors <= errors.min() + 0.002)
    best = close[zeros[close].argmax()]
    slack = 0.03 + 0.5 / math.sqrt(blocks.count.sum())
    base = stated.offset or 0.0
    simple = [(stated.gain or 1 / step, zero) for zero in (base, low) if step] + [(stated.gain, base)]
    for simple_gain, zero in simple:
        error, found = blocks.misfit(zero, simple_gain)
        if zero <= low and error <= errors[best] + slack:
            return simple_gain or float(found), zero
    return float(gains[best]), float(zeros[best])
