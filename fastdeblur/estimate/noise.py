"""The camera's gain, offset and read noise, from the image itself.

The noise's power in small blocks, against their brightness x, follows ``variance = (x - zero) / gain``.
That line's zero is the offset less the read noise's share, so one image tells those two apart only if one
is stated. Correlated noise counts as the white noise that is as strong at low frequencies.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, median
from ..model import Finding
from ..model.clipping import ceiling
from ..solvers import Camera
from .colour import Colour
from .spectra import Repeats, Spectra

_CLEAN_PEAK = 2e4  # Photons assumed at the peak of an image that shows no noise.
_NO_NOISE = 2e-4  # No camera's noise is so small a share of the range of its blocks.
_ROUNDING = 1e-6  # Nor is this share of the pixels' range more than that of arithmetic.
_CONTRADICTED, _UNLIKE = 40.0, 0.5  # The differences of chi-square and of log gain that put a gain in doubt.
_BLACK = 0.01  # With this share of the pixels at the lowest value, the noise has been cut off there.
_CLEAN = "the image shows no noise of photons, so a level of noise was assumed"
_RESAMPLED = "the noise is correlated between pixels, as after resampling or compression, and was allowed for"
_Line = tuple[float | None, float]  # A gain, if it is fixed, and a zero.
_FEWEST, _MOST_GROUPS = 12, 14  # Blocks in a group, but for the brightest; and groups.
_QUIETER, _SPOILT = 0.6, 4  # The share of a group that is used, less blocks with so many times its power.
_LEAST_ERROR = 0.03  # Of a group's variance.
_LEAK = 2.5  # How many times greater the scene's part in that may be than it seems.
_MOST_DOUBT = (50, 0.2)  # In the brighter half of the groups, and in the darker.
_SAME = 4.0  # A difference of chi-square that does not tell two lines apart.
_NEARLY, _FAVOURED = 1.2, 0.3  # A misfit that is as good, over the best; and the place among such zeros.
_EXTREME = 0.02  # The share of the blocks, or of their range, that counts as darkest or brightest.


@dataclass(frozen=True)
class Stated:
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    background: tuple[float, float] = (0.0, 0.0)  # Its lowest value and its mean.
    from_file: frozenset[str] = frozenset()  # Those of the above that the pixels may overrule.


@dataclass(frozen=True)
class Measured:
    camera: Camera
    findings: tuple[Finding, ...] = ()
    colour: Colour = Colour()
    noisy: bool = True
    blank: bool = False  # Whether it shows no scene.


@dataclass(frozen=True)
class Groups:
    """Blocks of like brightness: that brightness, and their power in the top band.

    The noise's variance may lie above that power by its relative `error`, and below it by `doubt`, which
    allows for the scene's part in it.
    """

    level: Array
    variance: Array
    error: Array
    doubt: Array

    @classmethod
    def of(cls, spectra: Spectra) -> "Groups":
        """Groups are small at the bright end, where a star field has few blocks."""
        order, n, rows = np.argsort(spectra.level), len(spectra.level), []
        top, upper, middle = spectra.bands
        even = np.linspace(0, n, min(n // _FEWEST, _MOST_GROUPS) + 1)
        cuts = np.r_[even, n - 4 * 2 ** np.arange(math.log2(n / (4 * _FEWEST) + 1)), 0, n]
        for group in np.split(order, np.unique(np.clip(cuts, 0, n).astype(int))[1:-1]):
            group = group[middle[group] <= np.sort(middle[group])[int(_QUIETER * (len(group) - 1))]]
            group = group[top[group] <= _SPOILT * median(top[group])]
            rows.append((spectra.level[group].mean(), top[group].mean(), upper[group].mean(), len(group)))
        level, variance, busy, count = np.array(rows).T
        error, rise = np.sqrt(1.2 / (count * spectra.freedom) + _LEAST_ERROR**2), busy / variance
        scene = np.maximum(rise * np.exp(-error) - (rise * np.exp(error)).min(), 0)
        scene = scene * spectra.leak / (1 - spectra.leak)
        doubt = scene / np.maximum(1 - _LEAK * scene, 0.01)
        # The darker groups have the least light to leak, and the line must rest on something.
        most = np.where(level > np.median(level), *_MOST_DOUBT)
        return cls(level, variance, error, error + np.minimum(doubt, most))

    def line(self, zeros: Array, gain: float | None) -> tuple[Array, Array]:
        """For each zero, the misfit of a line and its gain: the best one unless it is given."""
        implied = np.log(np.maximum(self.level - zeros[:, None], 1e-300) / self.variance)
        weights = np.broadcast_to(self.doubt**-2, implied.shape)
        best = np.full(len(zeros), math.log(gain or 1))
        for _ in range(1 if gain else 8):
            best = best if gain else (implied * weights).sum(1) / weights.sum(1)
            sigma = np.where(under := best[:, None] > implied, self.doubt, self.error)
            # A line may pass far under a group that has flaws or detail in it, but not far over any.
            spread = 1 + np.square((best[:, None] - implied) / sigma) / 4
            weights = sigma**-2 / np.where(under, spread, np.sqrt(spread))
        return np.where(under, 4 * np.log(spread), 8 * (np.sqrt(spread) - 1)).sum(1), np.exp(best)

    def best(self, span: float, gain: float | None, simple: list[_Line]) -> tuple[float, float, float]:
        """The gain, zero and misfit of the best line; or of the first `simple` one that is nearly as good."""
        # Far below the data, the line is flat: noise that does not grow with the light.
        below = span * np.geomspace(1e-6, 10, 300)
        below = np.r_[below, gain * self.variance[0] * np.geomspace(0.5, 2, 40)] if gain else below
        zeros = self.level.min() - np.sort(below)
        misfits, gains = self.line(zeros, gain)
        for simple_gain, zero in simple:
            (misfit,), (found,) = self.line(np.array([zero]), simple_gain)
            if zero < self.level.min() and misfit <= _NEARLY * misfits.min() + (_SAME if simple_gain else 1):
                return simple_gain or float(found), zero, float(misfits.min())
        at = int(np.quantile(np.flatnonzero(misfits <= misfits.min() + 1), _FAVOURED))
        return gain or float(gains[at]), float(zeros[at]), float(misfits.min())


def estimate(samples: list[Array], psf: Array, stated: Stated, repeats: Repeats | None = None) -> Measured:
    """`samples` and `repeats` are as for `Spectra.of`."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not (span := high - low):
        return Measured(_camera(stated.gain or 1.0, min(low, 0), stated, low, False), noisy=False, blank=True)
    if ceiling(values, None) is not None:  # Clipped highlights have no noise.
        samples = [np.where(sample == high, np.nan, sample) for sample in samples]
    spectra = Spectra.of([(sample - low) / span for sample in samples], psf, repeats)
    spectra = replace(spectra, level=spectra.level * span + low, power=spectra.power * span**2)
    noisy, level = spectra.bands[0] > (_ROUNDING * span) ** 2, spectra.level
    judged = len(level) >= 4 and math.prod(spectra.shape) >= 12
    bright_blocks = np.count_nonzero(level > low + _EXTREME * (level.max(initial=low) - low))
    if not judged or np.count_nonzero(noisy) <= bright_blocks / 2:
        return _without_noise(values, stated, judged)

    groups, base = Groups.of(spectra.having(noisy)), stated.offset or 0.0
    if np.mean(values == low) > _BLACK:  # It is then only a lower limit.
        cut_off = np.square(groups.level - low) < 4 * groups.variance
        groups = replace(groups, error=groups.error + 3 * cut_off)
    gain, zero, _ = groups.best(span, None, [(None, base)])
    lit = spectra.having(noisy & (level > zero))
    factor, colour = lit.noise((lit.level - zero) / gain, (step := _step(values)) ** 2 / 12)
    groups = replace(groups, variance=factor * groups.variance)
    findings = [] if colour.white else [Finding("noise-correlated", _RESAMPLED, routine=True)]
    dim, bright = np.quantile(level, (_EXTREME, 1 - _EXTREME))
    if factor * (bright - zero) / gain < (_NO_NOISE * (bright - dim)) ** 2:
        return _without_noise(values, stated, judged)
    if stated.gain and (shown := _other_gain(groups, span, stated.gain)):
        stated, finding = _overruled(stated, shown)
        findings.append(finding)
    gain, zero = _line(groups, stated, low, span, step * colour.white)
    # A sky near or below zero is not cut off: the result may go as low as its darkest part, and its noise.
    dark = float(level.min() - math.sqrt(groups.variance[0]) if low < 0 else groups.level.min())
    blank = bool(np.ptp(level) ** 2 < 4 * groups.variance.mean())
    return Measured(_camera(gain, zero, stated, dark, True), tuple(findings), colour, blank=blank)


def _line(groups: Groups, stated: Stated, low: float, span: float, step: float) -> tuple[float, float]:
    """Gain and zero, within what is stated. `step` is that between the levels which the pixels take."""
    if stated.offset is not None and stated.read_noise is not None:
        gain = stated.gain or 1.0
        for _ in range(1 if stated.gain else 30):
            zero = stated.offset - stated.read_noise**2 / gain
            below = np.array([min(zero, groups.level.min() - 1e-9 * span)])
            gain = stated.gain or math.sqrt(gain * float(groups.line(below, None)[1][0]))
        return gain, zero
    base = stated.offset or 0.0
    exact = [(stated.gain or 1 / step, zero) for zero in (base, low) if step and zero <= low]
    gain, zero, _ = groups.best(span, stated.gain, [*exact, (stated.gain, base)])
    return gain, zero


def _without_noise(values: Array, stated: Stated, judged: bool) -> Measured:
    """An image that shows no noise or, unless `judged`, is too small to show any."""
    low, high = float(values.min()), float(values.max())
    remedy = "deblur the raw data if you have it, or pass weight and prior to choose"
    findings = (Finding("no-noise", _CLEAN, remedy),) if stated.gain is None and judged else ()
    zero = min(low, stated.offset or 0)
    gain = stated.gain or (_CLEAN_PEAK / (high - zero) if judged or not _step(values) else 1.0)
    dark = low if values.mean() < (low - high) / 20 else max(low, 0)
    return Measured(_camera(gain, zero, stated, dark, stated.gain is not None), findings, noisy=False)


def _camera(gain: float, zero: float, stated: Stated, dark: float, known: bool) -> Camera:
    """Split the line's zero into offset and read noise. No offset is estimated above `dark`.

    A background may be a dark frame, which has the offset in it already.
    """
    variance = None if stated.read_noise is None else stated.read_noise**2
    offset, (least, usual) = stated.offset, stated.background
    if offset is None:
        offset = max(min(zero + (variance or 0) / gain, dark) - usual, dark - usual if dark < 0 else 0)
    shift = max((offset - zero) * gain, -least * gain) if variance is None else variance
    return Camera(gain, offset, shift, offset if stated.offset is None else 0.0, known)


def _other_gain(groups: Groups, span: float, gain: float) -> float | None:
    """The gain that the blocks show, if no line of the given `gain` comes near to fitting them."""
    (shown, _, free), (_, _, held) = groups.best(span, None, [(None, 0.0)]), groups.best(span, gain, [])
    return shown if held > 2 * free + _CONTRADICTED and abs(math.log(shown / gain)) > _UNLIKE else None


def _overruled(stated: Stated, shown: float) -> tuple[Stated, Finding]:
    """The pixels win over a file's gain, and over the read noise that came with it, but not over the user."""
    if "gain" not in stated.from_file:
        evidence = f"the pixels' noise shows a gain of about {shown:.2g}, but {stated.gain:g} was given"
        return stated, Finding("gain-doubted", evidence, "check gain, or leave it out")
    evidence = f"the file gives a gain of {stated.gain:g}, but its pixels' noise shows about {shown:.2g}"
    read_noise = None if "read_noise" in stated.from_file else stated.read_noise
    finding = Finding("gain-contradicted", evidence, "the pixels were believed; give gain to insist")
    return replace(stated, gain=None, read_noise=read_noise), finding


def _step(values: Array) -> float:
    """The step between the levels that the values take, or 0 if they are not evenly spaced."""
    levels = np.unique(values[:: max(values.size >> 14, 1) | 1])
    if len(levels) < 2 and len(levels := np.unique(values)) < 2:
        return 0.0
    span = float(levels[-1] - levels[0])
    step = span / round(span / float(np.diff(levels).min()))
    multiples = (levels - levels[0]) / step
    return step if span < 1e6 * step and np.abs(multiples - np.round(multiples)).max() < 0.05 else 0.0
