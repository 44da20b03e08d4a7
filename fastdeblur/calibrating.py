"""From a job as it was stated to one with its PSFs settled and its automatic choices made."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from . import progress
from .arrays import Array, Window, within
from .estimate import aberration, blind, sampling, shape
from .estimate.contradiction import Witness
from .estimate.recipe import ADAPTIVE_WEIGHT, Inspected, Recipe, as_stated, decide, guide_noise, inspected
from .estimate.spectra import Repeats
from .kernels import threads
from .model.findings import Finding
from .model.priors import ADAPTIVE
from .operators.psf import Psf
from .planning.job import Channel, Job
from .psf import pictures
from .psf.measured import Survey, TooFewPoints, usable
from .psf.skew import shear_of
from .solvers.frame import Camera, Frame

_FEWEST = {"beads": 1, "stars": 2, "auto": 3}
_FEWEST_PLANES = 8  # For aberration to show.
_SMALLEST = 24  # The side of a frame that can say anything of its PSF.
_PLANE = (1, 112, 112)
_AS_WIDE = 0.92  # Of the PSF's width.


def calibrated(job: Job, source: Frame) -> Job:
    channels, calibrations = [], [_Calibration(job, number, source) for number in range(len(job.channels))]
    with threads.team(job.options.threads):
        for calibration in calibrations:
            with progress.stage(1 / len(calibrations)):
                channels.append(calibration.channel())
    if job.layout.colour and all(channel.recipe.adaptive and not channel.passes for channel in channels):
        crop = calibrations[0].crops[-1]
        bands = [
            one.pixels(crop.number, crop.window) * c.recipe.camera.gain
            for one, c in zip(calibrations, channels, strict=True)
        ]
        channels = [replace(c, recipe=replace(c.recipe, guide_noise=guide_noise(bands))) for c in channels]
    return job.having(channels)


class _Calibration:
    def __init__(self, job: Job, number: int, source: Frame) -> None:
        self._given, self._layout, self._source, self._number = (
            job.channels[number],
            job.layout,
            source,
            number,
        )
        self._options, self._indices = self._given.options, list(job.layout.indices(number))
        self._frame, self._flat = job.layout.frame, job.layout.flat
        self._seen: tuple[Psf, Inspected] | None = None

    def channel(self) -> Channel:
        channel, options = self._given, self._options
        if channel.passes:
            return replace(channel, recipe=Recipe(Camera(), ADAPTIVE_WEIGHT, ((1.0, ADAPTIVE),)))
        psf = self._settled(channel.used)
        if psf is not channel.used:
            channel = Channel.planned(options, psf, self._frame)
        recipe = as_stated(options) or decide(
            self._inspected(channel.psf), channel.psf, self._frame, options, channel.split
        )
        stated = self._given.used.optics is not None or not self._given.used.pending
        return replace(channel, recipe=recipe, given=self._given.psf if stated else None)

    @cached_property
    def crops(self) -> list[sampling.Crop]:
        return sampling.sample(self._source, self._indices, self._frame)

    def pixels(self, number: int, window: Window) -> Array:
        """Part of a frame, as floats."""
        return sampling.floats(self._source[within(self._indices[number], window)].loaded())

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
        parts = [self._source[within(other, crop.window)].loaded() for crop in self.crops]
        return Repeats(list(map(sampling.floats, parts)), False)

    def _inspected(self, psf: Psf) -> Inspected:
        if self._seen is None or self._seen[0] is not psf:
            self._seen = (
                psf,
                inspected([crop.frame for crop in self.crops], psf, self._options, self._repeats),
            )
        return self._seen[1]

    def _evidence(self, psf: Psf) -> Inspected | None:
        """Crops that can tell of the PSF, if any can. They lack flaws, which would pass for detail."""
        if len(self._frame) < 2 or min(self._frame[-2:]) < _SMALLEST:
            return None
        seen = self._inspected(psf)
        if not self._options.find_flaws:
            seen = inspected(seen.crops, psf, replace(self._options, find_flaws=True), self._repeats)
        return seen

    def _settled(self, psf: Psf) -> Psf:
        if psf.optics is not None:
            return self._computed(psf)
        if psf.pending:
            return self._from_image(psf)
        return self._refined(psf, self._given.psf) if self._options.refines else psf

    def _refined(self, psf: Psf, applied: Psf) -> Psf:
        """Fitted freely if that was asked for, and otherwise only if the image contradicts it.

        `applied` is the PSF without its haze.
        """
        if psf.field is not None or len(psf.core.axes) < len(self._frame):
            return psf
        if self._options.refine is True:
            survey = self._points
            matrix = None if survey is None or survey.doubtful else shape.by_points(survey, psf)
            if matrix is None and (seen := self._evidence(blind.stand_in(len(self._frame)))) is not None:
                matrix = shape.by_trials(seen, psf)
            return psf if matrix is None else shape.restretched(psf, matrix, asked=True)
        seen = self._evidence(applied)
        if seen is None or not seen.noise.noisy:
            return psf
        part = None
        if len(self._frame) == 3 and (self._given.split or getattr(psf.optics, "model", "") == "widefield"):
            # Haze comes from beyond any crop, so one plane is set against the PSF in focus.
            focus = applied.core.cut(applied.core.pixels(4, 4) * (0, 1, 1))
            applied, part = Psf(focus / focus.sum()), _PLANE
        if (scales := Witness(seen.photons(), seen.noise.colour, part).narrowing(applied)) is None:
            return psf
        # Stars or beads give the width exactly. If they are as wide as the PSF, the misfit has another cause.
        if (
            self._points is None
            or not self._points.alike
            or (matrix := shape.by_points(self._points, psf)) is None
        ):
            matrix = np.diag(scales)
        return (
            shape.restretched(psf, matrix, asked=False) if np.linalg.eigvalsh(matrix)[0] < _AS_WIDE else psf
        )

    def _computed(self, psf: Psf) -> Psf:
        """`psf` holds only the middle of a microscope's PSF, until its figures are settled."""
        automatic, named = psf.source == "auto", not psf.facts.get("guessed")
        psf = replace(psf, facts={})
        if automatic:
            evidence = f"computed the PSF from the file's optics, as {psf.optics}"
            remedy = "" if named else "the file does not name its kind of microscope: --psf can say otherwise"
            psf = replace(psf, findings=(Finding("psf-from-optics", evidence, remedy, routine=True),))
        if psf.optics.values.get("angle") and psf.optics.stack and self._options.refines:
            psf = self._turned(psf)
        coned = self._with_cone(psf, may_drop_haze=automatic and (self._options.refines or not named))
        if self._options.refines and not self._flat and coned.optics.values == psf.optics.values:
            coned = self._refined(coned, coned if coned.optics.model != psf.optics.model else psf)
        whole = coned.optics.psf()
        values = whole.values.sum(self._flat) if self._flat else whole.values
        return replace(whole, values=values, facts=coned.facts, findings=coned.findings)

    def _turned(self, psf: Psf) -> Psf:
        """Sheared the way that the stack is, unless that was stated. Files do not say it."""
        if "azimuth" in psf.optics.values:
            return psf
        down, across = shear_of(self.pixels(self.crops[-1].number, self.crops[-1].window))
        azimuth = 90 * (
            round(np.degrees(np.arctan2(down, across)) / 90 - 2 * (psf.optics.values["angle"] < 0)) % 4
        )
        if np.hypot(down, across) < 0.3 or not azimuth:
            return psf
        evidence = f"the stack's planes move another way than along +x, so the PSF has azimuth={azimuth}"
        findings = (*psf.findings, Finding("psf-turned", evidence, routine=True))
        return replace(
            psf.optics.having(azimuth=azimuth).psf(), facts={"azimuth": azimuth}, findings=findings
        )

    def _with_cone(self, psf: Psf, may_drop_haze: bool) -> Psf:
        """With the aberration and aperture that a stack shows."""
        options, optics = self._options, psf.optics
        may_drop_haze &= optics.model == "widefield"
        fits = options.refines and self._frame[0] >= _FEWEST_PLANES and not optics.values.get("angle")
        if len(self._frame) < 3 or optics.stack is None or not (fits or may_drop_haze):
            return psf
        if not (seen := self._inspected(psf)).noise.noisy:
            return psf
        crops = sampling.sample(
            self._source, self._indices, self._frame, aberration.crop_for(optics, self._frame)
        )
        cone = aberration.Cone(seen.on([crop.frame for crop in crops], psf, options).photons()[-1], optics)
        fitted = aberration.fitted(psf, cone, options) if fits else psf
        if not may_drop_haze or cone.is_hazy(fitted.optics):
            return fitted
        evidence = "the stack lacks a widefield microscope's haze, so a confocal PSF was used instead"
        remedy = "it may be confocal, or already deconvolved; --psf widefield insists"
        compact = replace(optics, model="confocal").psf()
        return replace(compact, findings=(*psf.findings, Finding("no-haze", evidence, remedy)))

    def _from_image(self, stand_in: Psf) -> Psf:
        """From the image's own stars or beads or, for ``"auto"`` without them, as a fitted shape."""
        kind, varies = stand_in.source, self._options.varies
        if kind != "auto":
            survey = self._survey(_FEWEST[kind])
            psf = survey.psf(stand_in.facts.get("size"), self._frame, varies and not survey.doubtful)
            return pictures.described(psf, kind)
        lacks = stand_in.facts.get("advice")
        advice = lacks or stand_in.facts.get("remedy", "give --psf")
        psf = blind.unaided(self._points, self._evidence, self._frame, varies, advice)
        return replace(psf, findings=(*psf.findings, Finding("optics-incomplete", lacks))) if lacks else psf

    @cached_property
    def _points(self) -> Survey | None:
        try:
            return self._survey(_FEWEST["auto"])
        except TooFewPoints:
            return None

    def _survey(self, fewest: int) -> Survey:
        """Of a frame that has something in it."""
        if len(self._frame) < 2:
            raise TooFewPoints("beads or stars must be in a 2D or 3D image, not in a line")
        index = self._indices[self.crops[-1].number]

        def read(window: Window) -> Array:
            part = self._source[within(index, window)].loaded()
            values = usable(part.pixels, self._options.saturation)
            return values if part.mask is None else np.where(part.mask, np.nan, values)

        pieces = pictures.pieces_of(read, self._frame)
        return Survey.of(pieces, self._frame, fewest) if fewest > 1 else Survey.of_beads(pieces, self._frame)
