"""The camera's gain, offset and read noise, from the image itself.

A blur leaves almost nothing but noise at the highest frequencies. Their power in small blocks,
against the blocks' brightness x, follows ``variance = (x - zero) / gain``. That line's zero is the
offset less the read noise's share, so one image tells those two apart only if one is stated.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, as_volume
from ..flaws.clipping import ceiling
from ..model.findings import Finding
from ..solvers.frame import Camera

_CLEAN_PEAK = 2e4  # Photons assumed at the peak of an image that shows no noise.
_CORRELATED_PEAK = 2e5  # The most that are assumed where noise is correlated, and may hide at any scale.
_NO_NOISE = 40  # When even the quietest blocks are this far from white, what is seen is not photon noise.
# Deconvolution leaves noise as a mottle, which passes for scene. It has at least this many times the
# power of the finest noise, and goes on rising at frequencies below those that are measured.
_MOTTLED, _RISE = 8, 24
_MOST_PIXELS = 1 << 18
_CLEAN = Finding(
    "no-noise",
    "the image shows no noise of photons, so a level of noise was assumed",
    "deblur the raw data if you have it, or pass weight and prior to choose",
)


@dataclass(frozen=True)
class Stated:
    gain: float | None
    offset: float | None
    read_noise: float | None
    background: float  # Its lowest value.
    from_file: frozenset[str] = frozenset()  # Those of the above that the pixels may overrule.
    processed: bool = False  # Whether there is reason to think that it has been deconvolved before.


@dataclass(frozen=True)
class Measured:
    camera: Camera
    findings: tuple[Finding, ...] = ()
    noisy: bool = True
    blank: bool = False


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


def estimate(samples: list[Array], psf: Array, stated: Stated) -> Measured:
    """`samples` are parts of the image as floats, with NaN where pixels are left out."""
    planes = _planes(samples)
    values = np.concatenate([stack[np.isfinite(stack)] for stack in planes])
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        return Measured(
            _camera(stated.gain or 1.0, min(level, 0), stated, level, False), noisy=False, blank=True
        )
    low, high = float(values.min()), float(values.max())
    if ceiling(values, None) is not None:  # Clipped highlights have no noise.
        planes = [np.where(stack == high, np.nan, stack) for stack in planes]
    mean, fine, spread = _power(planes, 1)
    noisy = fine > (1e-5 * (high - low)) ** 2
    lit = np.count_nonzero(mean > low + 0.02 * (np.nanmax(mean, initial=low) - low))
    if np.count_nonzero(noisy) <= lit / 2 or not noisy.any():
        return _without_noise(values, stated, judged=mean.size >= 4)

    findings, (excess, quiet) = [], _coarse_excess(planes, psf, fine)
    if stated.processed and quiet > _MOTTLED:
        excess = _RISE * quiet
    white, variance = excess <= 1.8, fine * (excess if excess > 1.25 else 1)
    if not white:
        evidence = "the noise is correlated between pixels, as after compression, resampling or filtering"
        findings.append(Finding("noise-correlated", evidence, "deblur the raw data if you have it"))
    if stated.gain:
        # The sharpest parts of a scene pass even the high-pass filter, and would be taken for noise.
        plain = noisy & (spread * _passed(psf, 1) < 0.3 * fine * np.square(as_volume(psf).sum(0)).sum())
        if (shown := _other_gain(mean[plain], variance[plain], stated.gain, high - low)) is not None:
            stated, finding = _overruled(stated, shown)
            findings.append(finding)
    blocks = _grouped(mean[noisy], variance[noisy])
    darkest = min(float(blocks.mean.min()), float(np.percentile(mean[noisy], 1)))
    step = _step(values) if excess <= 1.25 else 0.0
    gain, zero = _line(blocks, stated, (low, darkest, high), step)
    if (
        stated.gain is None
        and quiet > _NO_NOISE
        and not math.isclose(gain * step, 1)
        and gain * (high - low) > _CLEAN_PEAK
    ):
        gain = min(gain / min(quiet, 100), _CLEAN_PEAK / (high - low))
        white = False
        findings = [_CLEAN]
    if stated.gain is None and not white:
        gain = min(gain, _CORRELATED_PEAK / (high - low))
    # A sky near or below zero is not cut off: the result may go as low as its darkest part, and its noise.
    dark = float(mean.min()) - math.sqrt(blocks.variance[0]) if low < 0 else darkest
    return Measured(_camera(gain, zero, stated, dark, white), tuple(findings))


def _without_noise(values: Array, stated: Stated, judged: bool) -> Measured:
    """An image that shows no noise or, unless `judged`, is too small to show any."""
    low, high = float(values.min()), float(values.max())
    findings = [_CLEAN] if stated.gain is None and judged else []
    zero = min(low, stated.offset or 0)
    gain = stated.gain or (_CLEAN_PEAK / (high - zero) if judged or not _step(values) else 1.0)
    dark = low if values.mean() < (low - high) / 20 else max(low, 0)
    return Measured(_camera(gain, zero, stated, dark, stated.gain is not None), tuple(findings), noisy=False)


def _camera(gain: float, zero: float, stated: Stated, dark: float, known: bool) -> Camera:
    """Split the line's zero into offset and read noise. No offset is estimated above `dark`."""
    variance = None if stated.read_noise is None else stated.read_noise**2
    offset = stated.offset
    if offset is None:
        highest = dark - stated.background
        offset = max(min(zero + (variance or 0) / gain, highest), highest if dark < 0 else 0)
    shift = max((offset - zero) * gain, -stated.background * gain) if variance is None else variance
    return Camera(gain, offset, shift, offset if stated.offset is None else 0.0, known)


def _other_gain(mean: Array, variance: Array, gain: float, span: float) -> float | None:
    """The gain that the blocks show, if no line of the given `gain` comes near to fitting them."""
    if len(mean) < 32:
        return None
    blocks = _grouped(mean, variance)
    zeros = _zeros(blocks, float(blocks.mean.min()), span, gain)
    errors, gains = blocks.misfit(zeros, None)
    shown = float(gains[errors.argmin()])
    worse = blocks.misfit(zeros, gain)[0].min() - errors.min()
    return shown if worse > 0.06 + 1 / math.sqrt(len(mean)) and abs(math.log(shown / gain)) > 0.5 else None


def _overruled(stated: Stated, shown: float) -> tuple[Stated, Finding]:
    """The pixels win over a file's gain, and over the read noise that came with it, but not over the user."""
    if "gain" not in stated.from_file:
        evidence = f"the pixels' noise shows a gain of about {shown:.2g}, but {stated.gain:g} was given"
        return stated, Finding("gain-doubted", evidence, "check gain, or leave it out")
    evidence = (
        f"the file gives a gain of {stated.gain:g}, but the noise of its pixels shows about {shown:.2g}"
    )
    read_noise = None if "read_noise" in stated.from_file else stated.read_noise
    finding = Finding("gain-contradicted", evidence, "the pixels were believed; give gain to insist")
    return replace(stated, gain=None, read_noise=read_noise), finding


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


def _power(planes: list[Array], stride: int) -> tuple[Array, Array, Array]:
    """Mean brightness, mean high-pass power and variance of the brightness, in blocks of about 64 pixels."""
    rows = [np.empty((3, 0))]
    for stack in planes:
        if max(stack.shape[1:]) <= 12:
            continue
        detail = _high_pass(stack, stride)
        _, ny, nx = detail.shape
        y, x = (stack.shape[1] - ny) // 2, (stack.shape[2] - nx) // 2
        # Each difference is centred between pixels, so the brightness must be too.
        level = (stack[:, y : y + ny, x : x + nx] + stack[:, -y - ny : -y or None, -x - nx : -x or None]) / 2
        mean = _block_means(level)
        rows.append(
            np.array([mean, _block_means(detail * detail), _block_means(level * level) - mean * mean])
        )
    mean, power, spread = np.concatenate(rows, axis=1)
    return mean[np.isfinite(power)], power[np.isfinite(power)], spread[np.isfinite(power)]


def _block_means(stack: Array) -> Array:
    nz, ny, nx = stack.shape
    by = min(8, ny)
    bx = min(64 // by, nx)
    whole = stack[:, : ny - ny % by, : nx - nx % bx].reshape(nz, ny // by, by, -1)
    return whole.sum(2).reshape(-1, bx).sum(1) / (by * bx)


def _passed(psf: Array, stride: int) -> float:
    """The power that a point of unit flux leaves after the high-pass filter."""
    return float(np.square(_high_pass(np.pad(as_volume(psf).sum(0), 13)[None], stride)).sum())


def _coarse_excess(planes: list[Array], psf: Array, fine: Array) -> tuple[float, float]:
    """Noise power at the frequencies that are restored over that at the top: 1 for independent pixels.

    Also gives that ratio for all the power of the quietest blocks, whether it is noise or scene.
    """
    middle, coarse = _power(planes, 2)[1], _power(planes, 4)[1]
    if min(len(fine), len(coarse)) < 16 or not np.median(fine) > 0:
        return 1.0, 1.0
    # The scene has no more power at middle frequencies than at coarse ones, so the PSF limits its leak.
    leak = min(_passed(psf, 2) / _passed(psf, 4), 1) * np.median(coarse)
    excess = float((np.median(middle) - leak) / np.median(fine))
    quiet = float(np.percentile(coarse, 25) / (np.percentile(fine, 25) or np.median(fine)))
    # Correlated noise goes on rising towards low frequencies.
    return min(max(quiet, excess), 4 * excess) if excess > 1.8 else excess, quiet


def is_white(samples: list[Array]) -> bool:
    """Whether the spectrum is level at its highest frequencies, which needs no PSF to tell."""
    ratios = []
    for stack in _planes(samples):
        if min(stack.shape[1:]) > 12:
            corner = _block_means(np.square(_high_pass(stack, 1)[:, 1:, 1:]))
            along = np.diff(stack[:, 2:-2], 4, 2), np.diff(stack[:, :, 2:-2], 4, 1)
            ratios.append([_block_means(np.square(edge)) / 70 / (corner + 1e-30) for edge in along])
    table = np.concatenate([np.empty((2, 0)), *ratios], axis=1)
    table = table[:, np.isfinite(table).all(0)]
    return bool(table.size and np.median(table, axis=1).max() < 1.3 + 2 / math.sqrt(table.shape[1]))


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
    levels = np.unique(values[:: max(values.size >> 14, 1) | 1])
    if len(levels) < 2:
        levels = np.unique(values)
    span = float(levels[-1] - levels[0])
    step = span / round(span / float(np.diff(levels).min()))
    multiples = (levels - levels[0]) / step
    return step if span < 1e6 * step and np.abs(multiples - np.round(multiples)).max() < 0.05 else 0.0


def _zeros(blocks: Blocks, darkest: float, span: float, gain: float | None) -> Array:
    """The zeros to try. Far below the data, the line is flat: noise that does not grow with the light."""
    zeros = darkest - span * np.geomspace(1e-6, 10, 300)
    return np.r_[zeros, darkest - gain * blocks.variance[0] * np.geomspace(0.5, 2, 30)] if gain else zeros


def _line(
    blocks: Blocks, stated: Stated, levels: tuple[float, float, float], step: float
) -> tuple[float, float]:
    """Gain and zero. A simple line, such as exact photon counts, wins if it fits nearly as well.

    `levels` are those of the lowest pixel, the darkest blocks and the highest pixel.
    """
    low, darkest, high = levels
    if stated.offset is not None and stated.read_noise is not None:
        gain = stated.gain or 1.0
        for _ in range(1 if stated.gain else 30):
            zero = stated.offset - stated.read_noise**2 / gain
            gain = stated.gain or math.sqrt(gain * float(blocks.misfit(min(zero, darkest - 1e-9), None)[1]))
        return gain, zero
    zeros = _zeros(blocks, darkest, high - low, stated.gain)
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
    return stated.gain or float(gains[best]), float(zeros[best])
