"""The camera's gain, offset and read noise, from the image itself.

The noise's power in small blocks, against their brightness x, follows ``variance = (x - zero) / gain``.
That line's zero is the offset less the read noise's share, so one image tells those two apart only if one
is stated. Correlated noise counts as the white noise that is as strong at low frequencies.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..model import Finding
from ..model.clipping import ceiling
from ..solvers import Camera
from .colour import Colour
from .line import Groups
from .spectra import Repeats, Spectra

_CLEAN_PEAK = 2e4  # Photons assumed at the peak of an image that shows no noise.
_NO_NOISE = 2e-4  # No camera's noise is so small a share of the range of its blocks.
_ROUNDING = 1e-6  # Nor is this share of the pixels' range more than that of arithmetic.
_CONTRADICTED = 40.0  # The difference of chi-square at which a stated gain is doubted.
_CLEAN = Finding(
    "no-noise",
    "the image shows no noise of photons, so a level of noise was assumed",
    "deblur the raw data if you have it, or pass weight and prior to choose",
)
_CORRELATED = Finding(
    "noise-correlated",
    "the noise is correlated between pixels, as after resampling or compression, and was allowed for",
    routine=True,
)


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
    colour: Colour = field(default_factory=Colour)
    noisy: bool = True
    blank: bool = False  # Whether it shows no scene.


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
    bright_blocks = np.count_nonzero(level > low + 0.02 * (level.max(initial=low) - low))
    if not judged or np.count_nonzero(noisy) <= bright_blocks / 2:
        return _without_noise(values, stated, judged)

    groups, base = Groups.of(spectra.having(noisy)), stated.offset or 0.0
    if np.mean(values == low) > 0.01:  # Noise that was cut off at black is only a lower limit.
        cut_off = np.square(groups.level - low) < 4 * groups.variance
        groups = replace(groups, error=groups.error + 3 * cut_off)
    gain, zero, _ = groups.best(span, None, [(None, base)])
    lit = spectra.having(noisy & (level > zero))
    factor, colour = lit.noise((lit.level - zero) / gain, (step := _step(values)) ** 2 / 12)
    groups = replace(groups, variance=factor * groups.variance)
    findings = [] if colour.white else [_CORRELATED]
    dim, bright = np.quantile(level, (0.02, 0.98))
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
    findings = (_CLEAN,) if stated.gain is None and judged else ()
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
    return shown if held > 2 * free + _CONTRADICTED and abs(math.log(shown / gain)) > 0.5 else None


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


def _step(values: Array) -> float:
    """The step between the levels that the values take, or 0 if they are not evenly spaced."""
    levels = np.unique(values[:: max(values.size >> 14, 1) | 1])
    if len(levels) < 2 and len(levels := np.unique(values)) < 2:
        return 0.0
    span = float(levels[-1] - levels[0])
    step = span / round(span / float(np.diff(levels).min()))
    multiples = (levels - levels[0]) / step
    return step if span < 1e6 * step and np.abs(multiples - np.round(multiples)).max() < 0.05 else 0.0
