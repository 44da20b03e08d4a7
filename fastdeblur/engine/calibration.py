"""From a job as it was stated to one with its PSFs settled and its automatic choices made."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import progress
from ..arrays import Array, Shape, Window, within
from ..estimate import aberration, sampling, shape
from ..estimate.recipe import Inspected, Recipe, as_stated, decide, guide_noise, inspected, keeping_negatives
from ..estimate.spectra import Repeats
from ..kernels import threads
from ..model import Finding, Options
from ..operators import Psf
from ..psf import chromatic, pictures
from ..psf.described import Described, Wanted
from ..psf.measured import Survey, TooFewPoints, usable
from ..psf.microscope import Optics
from ..psf.transform import shear_of
from ..solvers import Frame, Source
from ..stacking import offer
from .detector import check_dark
from .job import Channel, Job

_FEWEST = {"beads": 1, "stars": 2, "auto": 3}  # The points that each spec needs to measure a PSF.
_FEWEST_PLANES = 8  # The planes that a stack needs to show aberration.
_SMALLEST = 24  # The least side of a frame that can say anything of its PSF.
_SAME_WIDTH = 0.03  # PSFs whose widths differ by less than this share are alike.
_LIKE_BANDS = 0.075  # Bands whose widths differ by less may share a mix. Debayering alone sets them 5% apart.
_LEAST_SHEAR = 0.3  # A stack that moves by fewer pixels a plane is upright.
_DEPLETIONS = (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70)  # Those that are tried for STED.
_PSF_SHARE = 0.7  # The PSF's share of the time that calibration takes.


def calibrate(job: Job, source: Source) -> Job:
    """Settle each channel's PSF, and then its noise model and weight."""
    calibrations = [_Calibration(job, number, source) for number in range(len(job.channels))]
    psfs = []
    channels = []
    with threads.context(job.options.threads):
        for calibration in calibrations:
            with progress.stage(_PSF_SHARE / len(calibrations)):
                psfs.append(calibration.psf())
        psfs = _with_shifts(job, psfs)
        for calibration, psf in zip(calibrations, psfs, strict=True):
            with progress.stage((1 - _PSF_SHARE) / len(calibrations)):
                channels.append(calibration.channel(psf))
    if job.layout.colour and _can_share_a_mix(channels):
        crop = calibrations[0].crops[-1]
        bands = [
            calibration.pixels(crop.number, crop.window) * channel.recipe.camera.gain
            for calibration, channel in zip(calibrations, channels, strict=True)
        ]
        noise = guide_noise(bands)
        channels = [replace(one, recipe=replace(one.recipe, guide_noise=noise)) for one in channels]
    return replace(job, channels=channels, alone=len(job.frames()) == len(channels))


def _with_shifts(job: Job, psfs: list[Described]) -> list[Described]:
    """Measure the chromatic shifts: on beads that were given, or else on the points that gave the PSFs."""
    given = [channel.used.points for channel in job.channels]
    points = [psf.points if beads is None else beads for beads, psf in zip(given, psfs, strict=True)]
    return chromatic.with_shifts(psfs, points, bool(job.options.align_channels))


def _can_share_a_mix(bands: list[Channel]) -> bool:
    """Whether the bands of a colour image are blurred so alike that one mix suits them all."""
    if not all(band.backend.takes_guide and not band.passes and not band.used.shift for band in bands):
        return False
    widths = np.array([band.psf.core.fwhm for band in bands])
    return bool(np.allclose(widths, widths.mean(0), rtol=_LIKE_BANDS))


class _Calibration:
    """Makes the automatic choices for one channel, from crops of its frames."""

    def __init__(self, job: Job, number: int, source: Source) -> None:
        self._given = job.channels[number]
        self._layout = job.layout
        self._source = source
        self._number = number
        self._options = self._given.options
        self._indices = list(job.layout.indices(number))
        self._frame = job.layout.frame
        self._flat = job.layout.flat
        self._last_inspected: tuple[Psf, Inspected] | None = None

    def psf(self) -> Described:
        """The channel's PSF, with all that the image has to say of it."""
        if self._given.passes:
            return self._given.used
        findings: tuple[Finding, ...] = ()
        if self._source.uncorrected is not None:
            findings = check_dark(self.crops[0].frame, self._options.offset or 0)
        psf = self._settled(self._given.used)
        return replace(psf, findings=(*psf.findings, *findings)) if findings else psf

    def channel(self, psf: Described) -> Channel:
        """The channel under this PSF, with its other choices made."""
        channel = self._given
        options = self._options
        if channel.passes:
            return channel
        if psf is not channel.used:
            channel = Channel.planned(options, psf, self._frame)
        if (recipe := as_stated(options)) is None:
            recipe = decide(self._inspected(channel.psf), channel.psf, self._frame, options, channel.split)
            if self._would_gain_from_neighbours(recipe):
                recipe = replace(recipe, findings=(*recipe.findings, offer.OFFER))
        elif self._may_be_sky_subtracted:
            recipe = keeping_negatives(recipe, [crop.frame for crop in self.crops])
        stated = self._given.used.optics is not None or not self._given.used.wanted
        return replace(channel, recipe=recipe, given=self._given.psf if stated else None)

    def _would_gain_from_neighbours(self, recipe: Recipe) -> bool:
        """Whether this is a dim series of like frames, for which `neighbours` was not asked."""
        axis = self._layout.time_axis
        if self._options.neighbours or axis is None or self._layout.shape[axis] < offer.FEWEST_FRAMES:
            return False
        if not recipe.camera.known or recipe.provisional:
            return False
        crop = self.crops[-1]
        before, after = self._layout.neighbours(self._indices[crop.number], 1)
        other = self._source.read(within((*after, *before)[0], crop.window))
        return offer.is_dim_and_steady(crop.frame, other, recipe.camera)

    @property
    def _may_be_sky_subtracted(self) -> bool:
        """Whether Richardson-Lucy, which estimates no camera, might be given light under zero."""
        options = self._options
        unstated = options.offset is None and options.read_noise is None
        return (
            options.method.name == "richardson-lucy" and unstated and self._source.pixels.dtype.kind in "if"
        )

    @cached_property
    def crops(self) -> list[sampling.Crop]:
        return sampling.sample(self._source, self._indices, self._frame)

    def pixels(self, number: int, window: Window) -> Array:
        """Part of a frame, as floats."""
        return self._source.read(within(self._indices[number], window)).floats()

    @cached_property
    def _repeats(self) -> Repeats | None:
        """The crops in the frame before or after, or else in another colour."""
        if len(self._frame) == 3:
            return None
        if len(self._indices) > 1:
            return Repeats([self.pixels(abs(crop.number - 1), crop.window) for crop in self.crops], True)
        if not self._layout.colour:
            return None
        (other,) = self._layout.indices(abs(self._number - 1))
        return Repeats([self._source.read(within(other, c.window)).floats() for c in self.crops], False)

    def _inspected(self, psf: Psf) -> Inspected:
        if self._last_inspected is None or self._last_inspected[0] is not psf:
            frames = [crop.frame for crop in self.crops]
            self._last_inspected = psf, inspected(frames, psf, self._options, self._repeats)
        return self._last_inspected[1]

    def _evidence(self, psf: Psf) -> Inspected | None:
        """Crops that can tell of the PSF, if any can. They lack flaws, which would pass for detail."""
        if len(self._frame) < 2 or min(self._frame[-2:]) < _SMALLEST:
            return None
        sample = self._inspected(psf)
        if not self._options.find_flaws:
            sample = inspected(sample.crops, psf, replace(self._options, find_flaws=True), self._repeats)
        return sample

    def _settled(self, psf: Described) -> Described:
        """Compute, measure or refine the PSF, according to how it was given."""
        if psf.optics is not None:
            return self._computed(psf, psf.optics, named=not (psf.wanted and psf.wanted.guessed))
        if psf.wanted:
            return self._from_image(psf.source, psf.wanted)
        return self._refined(psf)

    def _refined(self, psf: Described) -> Described:
        """The PSF with its width and roundness fitted to the image, if that was asked for."""
        if self._options.refine is not True or psf.field is not None or len(psf.core.axes) < len(self._frame):
            return psf
        survey = self._points
        matrix = None if survey is None or survey.doubtful else shape.by_points(survey, psf)
        if matrix is None and (sample := self._evidence(shape.stand_in(len(self._frame)))) is not None:
            matrix = shape.by_trials(sample, psf)
        return psf if matrix is None else shape.restretched(psf, matrix)

    def _computed(self, psf: Described, optics: Optics, named: bool) -> Described:
        """Fit what a microscope's optics leave unsaid, and compute its whole PSF.

        `psf` holds only the middle of it.
        """
        automatic = psf.source == "auto"
        refines = self._options.refines
        psf = replace(psf, facts={})
        fitted = []
        if optics.model == "sted" and "depletion" not in optics.values:
            optics = optics.having(depletion=self._depletion(optics))
            evidence = (
                f"the strength of STED was fitted to the image, as depletion={optics.values['depletion']:g}"
            )
            fitted = [Finding("psf-guessed", evidence, "give it in --psf, or give beads")]
            psf = replace(Described.of(optics), source=psf.source)
        if automatic:
            evidence = f"computed the PSF from the file's optics, as {optics}"
            remedy = "" if named else "the file does not name its kind of microscope: --psf can say otherwise"
            psf = replace(psf, findings=(Finding("psf-from-optics", evidence, remedy, routine=True),))
        psf = replace(psf, findings=(*psf.findings, *fitted))
        if optics.values.get("angle") and optics.stack and refines and (azimuth := self._azimuth(optics)):
            evidence = f"the stack's planes move another way than along +x, so the PSF has azimuth={azimuth}"
            optics = optics.having(azimuth=azimuth)
            psf = replace(Described.of(optics), findings=psf.findings)
            psf = psf.noting(Finding("psf-turned", evidence, routine=True), azimuth=azimuth)
        coned = self._with_cone(psf, optics, may_drop_haze=automatic and (refines or not named))
        if not self._flat and (coned.optics or optics).values == optics.values:
            coned = self._refined(coned)
        whole = Described.of(coned.optics or optics)
        values = whole.values.sum(self._flat) if self._flat else whole.values
        return replace(whole, values=values, facts=coned.facts, findings=coned.findings).noting_scale()

    def _depletion(self, optics: Optics) -> float:
        """The strength of STED at which the model is as wide as the PSF that the image shows."""
        remedy = "give the strength of STED, as in --psf sted:depletion=10"
        shown = self._from_image("auto", Wanted(remedy=remedy)).core.fwhm[-1]
        flat = replace(optics, stack=None).having(spacing=optics.spacing[-2:], size=None)
        widths = [flat.having(depletion=depletion).psf().core.fwhm[-1] for depletion in _DEPLETIONS]
        return float(_DEPLETIONS[np.abs(np.array(widths) - shown).argmin()])

    def _azimuth(self, optics: Optics) -> int:
        """The way that the stack is sheared, in degrees; 0 if that was stated. Files do not say it."""
        if "azimuth" in optics.values:
            return 0
        down, across = shear_of(self.pixels(self.crops[-1].number, self.crops[-1].window))
        quarters = round(np.degrees(np.arctan2(down, across)) / 90)
        if optics.values["angle"] < 0:
            quarters -= 2
        return 90 * (quarters % 4) if np.hypot(down, across) >= _LEAST_SHEAR else 0

    def _with_cone(self, psf: Described, optics: Optics, may_drop_haze: bool) -> Described:
        """Fit the aberration and the aperture to a stack. A widefield PSF may turn out to be confocal."""
        options = self._options
        frame = self._frame
        may_drop_haze &= optics.model == "widefield"
        fits = options.refines and frame[0] >= _FEWEST_PLANES and not optics.values.get("angle")
        if len(frame) < 3 or optics.stack is None or not (fits or may_drop_haze):
            return psf
        sample = self._inspected(psf)
        if not sample.noise.noisy:
            return psf
        crops = sampling.sample(self._source, self._indices, frame, aberration.crop_for(optics, frame))
        cone = aberration.Cone(sample.on([crop.frame for crop in crops], psf, options).photons()[-1], optics)
        fitted = aberration.fitted(psf, optics, cone, options) if fits else psf
        if not may_drop_haze or cone.is_hazy(fitted.optics or optics):
            return fitted
        evidence = "the stack lacks a widefield microscope's haze, so a confocal PSF was used instead"
        remedy = "it may be confocal, or already deconvolved; --psf widefield insists"
        compact = replace(Described.of(replace(optics, model="confocal")), findings=psf.findings)
        return compact.noting(Finding("no-haze", evidence, remedy))

    def _from_image(self, kind: str, wanted: Wanted) -> Described:
        """Measure the PSF on the image's stars or beads or, for ``"auto"`` without them, fit a shape."""
        frame = self._frame
        varies = self._options.varies
        if kind != "auto":
            survey = self._survey(_FEWEST[kind])
            return pictures.described(survey.psf(wanted.size, frame, varies and not survey.doubtful), kind)
        psf = shape.unaided(self._points, self._evidence, frame, varies, wanted.lacks or wanted.remedy)
        return psf.noting(Finding("optics-incomplete", wanted.lacks)) if wanted.lacks else psf

    @cached_property
    def _points(self) -> Survey | None:
        try:
            return self._survey(_FEWEST["auto"])
        except TooFewPoints:
            return None

    def _survey(self, fewest: int) -> Survey:
        """Find the points in the crop's frame that has the most contrast."""
        if len(self._frame) < 2:
            raise TooFewPoints("beads or stars must be in a 2D or 3D image, not in a line")
        index = self._indices[self.crops[-1].number]
        return _survey(
            lambda window: self._source.read(within(index, window)), self._frame, self._options, fewest
        )


def _survey(read: Callable[[Window], Frame], sides: Shape, options: Options, fewest: int) -> Survey:
    """Find at least `fewest` stars or beads in a frame with these `sides`, which is read piece by piece."""

    def usable_pixels(window: Window) -> Array:
        part = read(window)
        values = usable(part.recorded, options.saturation)
        if part.uncorrected is not None:
            values = np.where(np.isnan(values), values, part.pixels)
        return values if part.mask is None else np.where(part.mask, np.nan, values)

    pieces = pictures.pieces_of(usable_pixels, sides)
    return Survey.of(pieces, sides, fewest) if fewest > 1 else Survey.of_beads(pieces, sides)


def psf_of_frame(channel: Channel, frame: Frame) -> Described | None:
    """The PSF from one frame's own points, unless it has too few, or their width is the channel's."""
    source = Source(frame.pixels, frame.mask, uncorrected=frame.uncorrected)
    try:
        survey = _survey(source.read, frame.pixels.shape, channel.options, _FEWEST["stars"])
    except TooFewPoints:
        return None
    psf = survey.psf(None, frame.pixels.shape, channel.options.varies and not survey.doubtful)
    if np.allclose(psf.core.fwhm, channel.used.core.fwhm, rtol=_SAME_WIDTH):
        return None
    return pictures.described(psf, "stars or beads")
