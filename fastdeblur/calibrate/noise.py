"""The camera's gain, offset and read noise, from the image itself.

A network reads the noise's variance at each brightness x, and the line ``variance = (x - zero) / gain`` is
fitted to that. Its zero is the offset less the read noise's share, so one image tells those two apart only
if one is stated. Correlated noise counts as the white noise that is as strong at low frequencies.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, sampling_step
from ..model import Finding
from ..model.clipping import ceiling
from ..solvers import Camera
from .noise_network import TYPICAL, Reading, read_noise_from
from .noise_spectrum import NoiseSpectrum
from .spectra import FAINT, Repeats, Spectra

_FEWEST_BLOCKS = 4
_FEWEST_PIXELS = 12  # In a block.
_EXTREME = 0.02  # The share of the blocks, or of their range, that counts as darkest or brightest.
_ROUNDING = 1e-6  # Noise under this share of the pixels' range is that of arithmetic.
_NO_NOISE = 3e-4  # No camera's noise is so small a share of the range of its blocks.
_CLEAN_PEAK = 2e4  # The photons that are assumed at the peak of an image that shows no noise.
_WHITE = 0.93  # Noise that leaves a pixel more than this share of its variance counts as white.
_LEAST_ERROR = 0.03  # Of the logarithm of a group's variance.
_SURE = 0.4  # If that error is larger, the variance is lowered by the excess, so that detail is kept.
_MOST_LOWERED = 0.7  # But not by more than this, or the noise itself would be sharpened.
_UNSURE = 0.7  # If the error is larger than this, the user is told.
_AS_GOOD = 2.0  # A line of whole photons is believed if the groups lie within so many errors of it.
_NEARLY = 0.1  # A line through the origin is preferred if its variance is within this share of the best.
_CONTRADICTED = 5.0  # A stated gain is doubted only if the groups lie so many errors from every line with it.
_UNLIKE = 0.5  # The logarithm of the gain that they show must also differ from it by this much.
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
_UNCERTAIN = Finding(
    "noise-uncertain",
    "the noise cannot be told from the scene's own detail, so a low figure was taken and the detail was kept",
    "give gain, offset and read_noise if you know them",
)


@dataclass(frozen=True)
class Stated:
    """What the user, or the file, says of the camera."""

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    background: tuple[float, float] = (0.0, 0.0)  # Its lowest value and its mean.
    from_file: frozenset[str] = frozenset()  # Those of the above that the pixels may overrule.


@dataclass(frozen=True)
class NoiseEstimate:
    """The camera that an image's noise shows, and that noise's spectrum."""

    camera: Camera
    findings: tuple[Finding, ...] = ()
    spectrum: NoiseSpectrum = NoiseSpectrum()
    noisy: bool = True
    blank: bool = False  # Whether it shows no scene.


class TransferLine(NamedTuple):
    """The line ``variance = (level - zero) / gain``."""

    gain: float
    zero: float

    def variance(self, level: Array) -> Array:
        return np.asarray(np.maximum(level - self.zero, 1e-300) / self.gain)


class BlockSpectra(NamedTuple):
    """The spectra of crops whose pixels were taken from `low` to ``low + span`` into 0 to 1."""

    spectra: Spectra
    low: float
    span: float

    @property
    def noisy(self) -> Array:
        """Which blocks are not perfectly smooth."""
        return np.asarray(self.spectra.power[:, FAINT] > _ROUNDING**2)

    @property
    def show_noise(self) -> bool:
        """Whether most of the blocks that have light in them are noisy."""
        level = self.spectra.level
        lit = np.count_nonzero(level > _EXTREME * level.max())
        return bool(np.count_nonzero(self.noisy) >= max(lit / 2, _FEWEST_BLOCKS))


def measure_blocks(samples: list[Array], psf: Array, repeats: Repeats | None) -> BlockSpectra | None:
    """Measure the spectra of small blocks.

    Returns None if the samples are too small or too even to show noise.
    """
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    if not values.size or values.min() == values.max():
        return None
    low = float(values.min())
    high = float(values.max())
    if ceiling(values, None) is not None:  # Clipped highlights have no noise.
        samples = [np.where(sample == high, np.nan, sample) for sample in samples]
    span = high - low
    if repeats is not None:
        repeats = repeats._replace(samples=[(sample - low) / span for sample in repeats.samples])
    spectra = Spectra.of([(sample - low) / span for sample in samples], psf, repeats)
    if len(spectra.level) < _FEWEST_BLOCKS or math.prod(spectra.shape) < _FEWEST_PIXELS:
        return None
    return BlockSpectra(spectra, low, span)


def estimate(
    samples: list[Array], psf: Array, stated: Stated, repeats: Repeats | None = None
) -> NoiseEstimate:
    """Measure the noise on crops of an image, which are floats with NaN where pixels are left out."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    if not values.size or values.min() == values.max():
        level = float(values[0]) if values.size else 0.0
        camera = _camera(TransferLine(stated.gain or 1.0, min(level, 0)), stated, level, known=False)
        return NoiseEstimate(camera, noisy=False, blank=True)
    blocks = measure_blocks(samples, psf, repeats)
    if blocks is None or not blocks.show_noise:
        return _without_noise(values, stated, judged=blocks is not None)
    reading = read_noise_from(blocks.spectra, blocks.noisy).in_units(blocks.low, blocks.span)
    levels = blocks.low + blocks.span * blocks.spectra.level
    dim, bright = np.quantile(levels, (_EXTREME, 1 - _EXTREME))
    if (reading.variance * np.exp(-reading.error)).mean() < (_NO_NOISE * (bright - dim)) ** 2:
        return _without_noise(values, stated, judged=True)

    findings = []
    spectrum = NoiseSpectrum()
    if math.prod(reading.pixel_shares) < _WHITE:
        spectrum = NoiseSpectrum.leaving(*reading.pixel_shares)
        findings.append(_CORRELATED)
    reading = reading._replace(error=np.maximum(reading.error, _LEAST_ERROR))
    if stated.gain and (shown := _other_gain(reading, stated.gain)):
        stated, finding = _overruled(stated, shown)
        findings.append(finding)
    line = _line_of_whole_photons(reading, stated, values) if spectrum.white else None
    if line is None:
        line = _best_line(reading, stated)
        if stated.gain is None and np.median(reading.error) > _UNSURE:
            findings.append(_UNCERTAIN)
    # A sky near or below zero is not cut off: the result may go as low as its darkest part, and its noise.
    dark = levels.min() - math.sqrt(reading.variance[0]) if blocks.low < 0 else reading.level[0]
    blank = bool(np.ptp(levels) ** 2 < 4 * reading.variance.mean())
    return NoiseEstimate(
        _camera(line, stated, float(dark), known=True), tuple(findings), spectrum, blank=blank
    )


def _fitted(reading: Reading, gain: float | None) -> TransferLine:
    """The line that fits the groups, with this gain if one is given.

    Its zero is a mean over all the zeros that fit, so that it moves smoothly with the image.
    """
    darkest = reading.level[0]
    below = np.sqrt(reading.variance[0]) * np.geomspace(1e-3, 3e3, 400)
    if gain:
        below = gain * reading.variance[0] * np.geomspace(0.01, 100, 1001)
    implied = np.log((reading.level - darkest + below[:, None]) / reading.variance)
    weights = reading.error**-2
    log_gains = np.full(len(below), math.log(gain)) if gain else implied @ weights / weights.sum()
    misfits = np.square(implied - log_gains[:, None]) @ weights
    if not gain:
        depths = reading.level[TYPICAL] - darkest + below
        misfits += np.square(np.log(depths / reading.depth) / reading.depth_error)
    odds = np.exp((misfits.min() - misfits) / 2)
    zero = darkest - math.exp(np.average(np.log(below), weights=odds))
    return TransferLine(gain or _gain_through(reading, zero), float(zero))


def _gain_through(reading: Reading, zero: float) -> float:
    """The gain of the best line with this zero."""
    depths = np.maximum(reading.level - zero, 1e-3 * np.sqrt(reading.variance))
    return math.exp(np.average(np.log(depths / reading.variance), weights=reading.error**-2))


def _misfit(reading: Reading, line: TransferLine) -> float:
    """How far the groups lie from a line, as the root mean square of their errors."""
    misses = np.log(line.variance(reading.level) / reading.variance) / reading.error
    return float(np.sqrt(np.mean(np.square(misses))))


def _best_line(reading: Reading, stated: Stated) -> TransferLine:
    """The best line within what is stated. Too much noise erases detail, so a doubtful reading is lowered."""
    doubt = 0.0 if stated.gain else float(np.clip(np.median(reading.error) - _SURE, 0, _MOST_LOWERED))
    reading = reading._replace(variance=reading.variance * math.exp(-doubt))
    if stated.offset is not None and stated.read_noise is not None:
        gain = stated.gain or 1.0
        for _ in range(0 if stated.gain else 30):
            gain = math.sqrt(gain * _gain_through(reading, stated.offset - stated.read_noise**2 / gain))
        return TransferLine(gain, stated.offset - stated.read_noise**2 / gain)
    best = _fitted(reading, stated.gain)
    origin = stated.offset or 0.0
    simple = TransferLine(stated.gain or _gain_through(reading, origin), origin)
    # The two must agree wherever the result may go, which is well beyond the data's own range.
    levels = np.array(
        [(reading.level[0] + best.zero) / 2, reading.level[-1] + 3 * (reading.level[-1] - best.zero)]
    )
    return simple if np.abs(np.log(simple.variance(levels) / best.variance(levels))).max() < _NEARLY else best


def _line_of_whole_photons(reading: Reading, stated: Stated, values: Array) -> TransferLine | None:
    """The exact line of counted photons, if the values are evenly spaced and their noise agrees."""
    step = _step(values)
    if not step or (stated.offset is not None and stated.read_noise is not None):
        return None
    for zero in (stated.offset or 0.0, float(values.min())):
        line = TransferLine(stated.gain or 1 / step, zero)
        if zero <= values.min() and _misfit(reading, line) < _AS_GOOD:
            return line
    return None


def _without_noise(values: Array, stated: Stated, judged: bool) -> NoiseEstimate:
    """Assume a camera for an image that shows no noise or, unless `judged`, is too small to show any."""
    low = float(values.min())
    high = float(values.max())
    findings = (_CLEAN,) if stated.gain is None and judged else ()
    zero = min(low, stated.offset or 0)
    gain = stated.gain or (_CLEAN_PEAK / (high - zero) if judged or not _step(values) else 1.0)
    dark = low if values.mean() < (low - high) / 20 else max(low, 0)
    return NoiseEstimate(
        _camera(TransferLine(gain, zero), stated, dark, stated.gain is not None), findings, noisy=False
    )


def _camera(line: TransferLine, stated: Stated, dark: float, known: bool) -> Camera:
    """Split the line's zero into offset and read noise. No offset is estimated above `dark`.

    A background may be a dark frame, which has the offset in it already.
    """
    gain, zero = line
    variance = None if stated.read_noise is None else stated.read_noise**2
    least, usual = stated.background
    offset = stated.offset
    if offset is None:
        offset = max(min(zero + (variance or 0) / gain, dark) - usual, dark - usual if dark < 0 else 0)
    if variance is None:
        variance = max((offset - zero) * gain, -least * gain)
    return Camera(gain, offset, variance, offset if stated.offset is None else 0.0, known)


def _other_gain(reading: Reading, gain: float) -> float | None:
    """The gain that the groups show, if no line of the given `gain` comes near to fitting them."""
    shown = _fitted(reading, None).gain
    contradicted = _misfit(reading, _fitted(reading, gain)) > _CONTRADICTED
    return shown if contradicted and abs(math.log(shown / gain)) > _UNLIKE else None


def _overruled(stated: Stated, shown: float) -> tuple[Stated, Finding]:
    """Settle a dispute over the gain.

    The pixels win over a file's gain and read noise, but not over the user's.
    """
    if "gain" not in stated.from_file:
        evidence = f"the pixels' noise shows a gain of about {shown:.2g}, but {stated.gain:g} was given"
        return stated, Finding("gain-doubted", evidence, "check gain, or leave it out")
    evidence = f"the file gives a gain of {stated.gain:g}, but its pixels' noise shows about {shown:.2g}"
    read_noise = None if "read_noise" in stated.from_file else stated.read_noise
    finding = Finding("gain-contradicted", evidence, "the pixels were believed; give gain to insist")
    return replace(stated, gain=None, read_noise=read_noise), finding


def _step(values: Array) -> float:
    """The step between the levels that the values take, or 0 if they are not evenly spaced."""
    levels = np.unique(values[:: sampling_step(values.size, 2**14)])
    if len(levels) < 2:
        levels = np.unique(values)
    if len(levels) < 2:
        return 0.0
    span = float(levels[-1] - levels[0])
    step = span / round(span / float(np.diff(levels).min()))
    multiples = (levels - levels[0]) / step
    return step if span < 1e6 * step and np.abs(multiples - np.round(multiples)).max() < 0.05 else 0.0
