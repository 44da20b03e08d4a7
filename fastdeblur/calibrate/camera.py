"""A channel's noise model, weight and prior, from a few crops of its frames."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, as_volume
from ..model import TV, Finding, Options
from ..operators import Psf, soften
from ..solvers import Camera, Frame, Photons, backend_for
from . import noise, thinning
from .choices import Channel
from .flaws import inspect
from .spectra import Repeats

_CUT_OFF = 0.002  # The share of light that may be gained by setting negative counts to zero.
_MOST_PEDESTAL = 2.0  # Photons. Read noise of any size needs no more, beside its own variance.
_FEW = 1e-4  # Spikes on less than this share of the pixels do not move the estimate of the noise.
_PATTERN = 3  # A background is smoothed this many times. What that removes is its pattern.
_USUAL_COVERAGE = 0.4  # The logarithm of the factor by which a usual coverage may differ from 1.
_SHARP = 0.7  # A PSF with more than this share of its light in one pixel hardly blurs.
_LOWEST = 0.03  # The quantile of the negative counts that the pedestal lifts to zero.
_NEGATIVE_LIGHT = 0.01  # Cutting off negative light of more than this share would brighten a result.
_VERY_LOWEST = 0.005  # The quantile of the negative values that sets the zero of a subtracted sky.
_BEYOND_LOWEST = 1.5  # That zero is this many times the quantile.


class Inspected(NamedTuple):
    """Crops of an image with all that is not data in their masks, and their noise."""

    crops: list[Frame]
    noise: noise.NoiseEstimate

    def on(self, frames: list[Frame], psf: Psf, options: Options) -> "Inspected":
        """Inspect other crops of the same image, with the noise that is known."""
        return Inspected(_cleaned(frames, psf, options, self.noise.camera), self.noise)

    def photons(self) -> list[Photons]:
        return [self.noise.camera.photons(crop)[0] for crop in self.crops]


def inspected(frames: list[Frame], psf: Psf, options: Options, repeats: Repeats | None = None) -> Inspected:
    """Find the flaws and the noise of some crops.

    Flaws spoil the estimate of the noise, and spikes are judged against the noise, so this may take two
    rounds.
    """
    backgrounds = [frame.background for frame in frames]
    levels = float(min(map(np.min, backgrounds))), float(np.mean(list(map(np.mean, backgrounds))))
    gain = None if isinstance(options.gain, str) else options.gain
    stated = noise.Stated(gain, options.offset, options.read_noise, levels, options.from_file)

    def measured(crops: list[Frame]) -> Inspected:
        return Inspected(
            crops, noise.estimate(list(map(_without_pattern, crops)), psf.values, stated, repeats)
        )

    def left_out(crops: list[Frame]) -> int:
        return sum(int(np.count_nonzero(crop.mask)) for crop in crops if crop.mask is not None)

    first = measured(_cleaned(frames, psf, options, None))
    if not (options.find_flaws and first.noise.noisy):
        return first
    second = first.on(frames, psf, options)
    few = left_out(second.crops) - left_out(first.crops) < _FEW * sum(frame.pixels.size for frame in frames)
    return second if few else measured(second.crops)


def _without_pattern(crop: Frame) -> Array:
    """The pixels as floats, less the fine detail of their background, which would pass for noise.

    Those that are far from the usual coverage are left out, unless most are.
    """
    values = crop.floats()
    if crop.coverage is not None and (usual := np.abs(np.log(crop.coverage)) < _USUAL_COVERAGE).mean() > 0.5:
        values[~usual] = np.nan
    if isinstance(crop.background, np.ndarray):
        background = crop.background.astype(float)
        values -= background - soften(as_volume(background), _PATTERN).reshape(background.shape)
    return values


def _cleaned(frames: list[Frame], psf: Psf, options: Options, camera: Camera | None) -> list[Frame]:
    return [inspect(frame, options, psf.core, camera, options.find_flaws).frame for frame in frames]


def _stated_weight(options: Options) -> tuple[float | None, tuple[Finding, ...]]:
    weight = None if isinstance(options.weight, str) else options.weight
    if options.method.name != "richardson-lucy":
        return weight, ()
    evidence = "Richardson-Lucy has no prior, so weight was not used"
    return 0.0, (Finding("weight-unused", evidence, "set max_iter instead"),) if weight else ()


def as_stated(channel: Channel) -> Channel:
    """The choices of the paper's model, for which nothing is estimated."""
    options = channel.options
    weight, findings = _stated_weight(options)
    assert weight is not None and not isinstance(options.gain, str)
    shift = (options.read_noise or 0.0) ** 2
    camera = Camera(options.gain or 1.0, options.offset or 0.0, shift, known=options.gain is not None)
    camera = camera.scaled(1 / channel.lattice.share) if channel.lattice else camera
    return replace(channel, camera=camera, weight=weight, blend=((1.0, TV),), findings=findings, noise=None)


def keeping_negatives(channel: Channel, crops: list[Frame]) -> Channel:
    """Lower a stated camera's zero under the noise of a subtracted sky, and keep it in the result."""
    values = np.concatenate([crop.floats().ravel() for crop in crops])
    values = values[np.isfinite(values)]
    if -values[values < 0].sum() <= _NEGATIVE_LIGHT * values[values > 0].sum():
        return channel
    zero = _BEYOND_LOWEST * float(np.quantile(values[values < 0], _VERY_LOWEST))
    evidence = f"the sky lies near or under zero, so {-zero:.3g} was added to the image and then taken off"
    channel = channel.noting(Finding("sky-subtracted", evidence, routine=True))
    return replace(channel, camera=replace(channel.camera, offset=zero, kept=zero))


def decide(channel: Channel, sample: Inspected, frame: Shape) -> Channel:
    """Choose what a channel's options leave open, from crops of its frames."""
    options = channel.options
    psf = channel.psf
    split = channel.split
    weight, findings = _stated_weight(options)
    blend = options.blend
    measured = sample.noise
    camera = measured.camera
    findings = (*findings, *measured.findings)
    if blend is not None and not blend[0][1].blends:
        if weight is None:
            weight = backend_for(blend).weight or channel.weight
        camera = replace(camera, pedestal=_pedestal(sample))
        findings = (*findings, *_too_narrow(psf))
    else:
        periodic = options.periodic and sample.crops[0].pixels.shape == frame
        trial = thinning.WeightSearch(sample.crops, Psf(psf.values), periodic, options)
        tried = measured.noisy or not measured.blank
        tried &= split is None  # No crop can be solved without the haze of the rest.
        if options.gain in (None, "auto") and tried:
            camera, misfit = trial.cautious(camera)
            findings = (*findings, *misfit)
        weight, blend = trial.choose(
            camera, weight, blend, camera.known and measured.spectrum.white and tried
        )
        if split is not None and options.weight == "auto":
            weight = float(f"{weight * split.share ** blend[0][1].power:.3g}")
    assert weight is not None and blend is not None
    channel = replace(
        channel, camera=camera, weight=weight, blend=blend, spectrum=measured.spectrum, noise=None
    )
    seeks_flaws = options.find_flaws and measured.noisy
    return replace(
        channel, findings=findings, estimated=True, provisional=measured.blank, seeks_flaws=seeks_flaws
    )


def _pedestal(sample: Inspected) -> float:
    """The photons to add to a dim image. Without them, cutting its read noise off at zero would add light."""
    camera = sample.noise.camera
    values = np.concatenate([crop.floats().ravel() for crop in sample.crops])
    counts = (values[np.isfinite(values)] - camera.zero) * camera.gain
    negative = counts[counts < 0]
    light = counts.sum() - camera.read_variance * counts.size
    if -negative.sum() <= _CUT_OFF * max(light, 0):
        return 0.0
    return min(-float(np.quantile(negative, _LOWEST)), _MOST_PEDESTAL)


def _too_narrow(psf: Psf) -> tuple[Finding, ...]:
    if (peak := psf.values.max()) <= _SHARP:
        return ()
    evidence = f"the PSF has {peak:.0%} of its light in one pixel, so deblurring can gain almost nothing"
    return (Finding("psf-too-narrow", evidence, "only noise was removed; check the pixel size"),)
