"""From a job as it was stated to one with its PSFs settled and its automatic choices made."""

from dataclasses import replace

import numpy as np

from .. import progress
from ..arrays import Array, Window, within
from ..auto import noise, sampling
from ..auto.recipe import ADAPTIVE_WEIGHT, Inspected, Recipe, as_stated, decide, inspected
from ..kernels import threads
from ..model.findings import Finding
from ..model.priors import ADAPTIVE
from ..operators.core import FWHM_PER_SIGMA
from ..operators.psf import Psf
from ..planning.job import Channel, Job
from ..psf import gaussian
from ..psf.measured import Survey, TooFewPoints, usable
from ..psf.stretch import stretched
from ..solvers.frame import Camera, Frame
from ..solvers.problem import Photons
from . import aberration, pictures
from .blind import fitted_shape
from .shape import Shaper, restretched

_FEWEST = {"beads": 1, "stars": 2, "auto": 3}
_FEWEST_PLANES = 8  # For aberration to show.
_PLAUSIBLE = 0.05  # The most scatter in shape at which points are believed unchecked.
_WINGED = 1.1  # Or they have the wings of a star, and average noise this much more than a Gaussian.
_AGREE = 1.05  # How much wider than the fitted shape they may be.


def calibrated(job: Job, source: Frame) -> Job:
    channels = []
    with threads.team(job.options.threads):
        for number in range(len(job.channels)):
            with progress.stage(1 / len(job.channels)):
                channels.append(_Calibration(job, number, source).channel())
    return job.having(channels)


class _Calibration:
    def __init__(self, job: Job, number: int, source: Frame) -> None:
        self._given, self._frame, self._source = job.channels[number], job.layout.frame, source
        self._options, self._indices = self._given.options, list(job.layout.indices(number))
        self._flat = job.layout.flat
        self._crops: list[Frame] = []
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

    def _settled(self, psf: Psf) -> Psf:
        if psf.optics is not None:
            return self._computed(psf)
        if psf.pending:
            return self._from_image(psf)
        return self._refined(psf) if self._options.refines else psf

    def _inspected(self, psf: Psf) -> Inspected:
        if self._seen is None or self._seen[0] is not psf:
            self._crops = self._crops or sampling.sample(self._source, self._indices, self._frame)
            self._seen = psf, inspected(self._crops, psf, self._options)
        return self._seen[1]

    def _photons(self, seen: Inspected) -> list[Photons]:
        camera, dtype = seen.noise.camera, self._options.dtype
        return [
            camera.photons(crop, None, (0, np.inf), np.empty(crop.pixels.shape, dtype))[0]
            for crop in seen.crops
        ]

    def _for_trials(self, applied: Psf) -> tuple[list[Photons], bool]:
        """Crops in photons, and whether their noise is white. `applied` is a PSF without its haze."""
        seen = self._inspected(applied)
        if not seen.noise.noisy or len(self._frame) < 2:
            return [], False
        white = noise.is_white([sampling.floats(crop) for crop in seen.crops])
        # Under too wide a PSF, detail is taken for noise; and flaws would be taken for detail.
        if (white and not seen.noise.camera.known) or not self._options.find_flaws:
            narrow = Psf(stretched(applied.values, np.diag([1, 0.6, 0.6])))
            seen = inspected(self._crops, narrow, replace(self._options, find_flaws=True))
        return self._photons(seen), white and seen.noise.camera.known

    def _refined(self, psf: Psf) -> Psf:
        freely = self._options.refine is True
        applied = self._given.psf if psf is self._given.used else psf
        if psf.field is not None or len(psf.core.axes) < len(self._frame):
            return psf
        crops, white = self._for_trials(applied)
        if not crops:
            return psf
        shaper = Shaper(crops, psf, self._options.spacing, white)
        return restretched(psf, shaper.freely() if freely else shaper.narrowing(), freely)

    def _computed(self, psf: Psf) -> Psf:
        """`psf` holds only the middle of a microscope's PSF, until its figures are settled."""
        automatic, named = psf.source == "auto", not psf.facts.get("guessed")
        psf = replace(psf, facts={})
        if automatic:
            evidence = f"computed the PSF from the file's optics, as {psf.optics}"
            remedy = "" if named else "the file does not name its kind of microscope: --psf can say otherwise"
            psf = replace(psf, findings=(Finding("psf-from-optics", evidence, remedy, routine=True),))
        psf = self._with_cone(psf, may_drop_haze=automatic and (self._options.refines or not named))
        if self._options.refines and not psf.facts and not self._flat:
            psf = self._refined(psf)
        whole = psf.optics.psf()
        values = whole.values.sum(self._flat) if self._flat else whole.values
        return replace(whole, values=values, facts=psf.facts, findings=psf.findings)

    def _with_cone(self, psf: Psf, may_drop_haze: bool) -> Psf:
        """With the aberration and aperture that a stack shows."""
        options, optics = self._options, psf.optics
        may_drop_haze &= optics.model == "widefield"
        fits = options.refines and self._frame[0] >= _FEWEST_PLANES
        if len(self._frame) < 3 or optics.stack is None or not (fits or may_drop_haze):
            return psf
        if not (seen := self._inspected(psf)).noise.noisy:
            return psf
        crops = sampling.sample(
            self._source, self._indices, self._frame, aberration.crop_for(optics, self._frame)
        )
        cone = aberration.Cone(self._photons(seen.on(crops, psf, options))[-1], optics)
        fitted = aberration.fitted(psf, cone, options) if fits else psf
        if not may_drop_haze or cone.is_hazy(fitted.optics):
            return fitted
        evidence = "the stack lacks a widefield microscope's haze, so a confocal PSF was used instead"
        remedy = "it may be confocal, or already deconvolved; --psf widefield insists"
        compact = replace(optics, model="confocal").psf()
        return replace(compact, findings=(*psf.findings, Finding("no-haze", evidence, remedy)))

    def _from_image(self, stand_in: Psf) -> Psf:
        """From the image's own stars or beads or, for ``"auto"`` without them, as a fitted shape."""
        kind, options = stand_in.source, self._options
        if kind == "auto":
            return _advised(self._unaided(stand_in.facts.get("advice")), stand_in)
        survey = self._survey(_FEWEST[kind])
        psf = survey.psf(stand_in.facts.get("size"), self._frame, options.varies and not survey.doubtful)
        psf = pictures.described(psf, kind)
        return self._refined(psf) if survey.doubtful and options.refines else psf

    def _unaided(self, advice: str | None) -> Psf:
        try:
            survey = self._survey(_FEWEST["auto"])
        except TooFewPoints:
            survey = None
        if survey is not None:
            psf = survey.psf(None, self._frame, self._options.varies and not survey.doubtful)
            psf = pictures.described(psf, "beads" if len(self._frame) == 3 else "stars or beads")
            if not survey.doubtful:
                return psf
        crops, white = self._for_trials(Psf(gaussian([0.8] * len(self._frame))))
        if survey is not None and not white:
            winged = psf.core.noise_width > _WINGED * psf.core.lateral(psf.core.fwhm) / FWHM_PER_SIGMA
            if winged or survey.locus.scatter < _PLAUSIBLE:
                return psf
        fitted = fitted_shape(
            crops if white else None, self._frame, self._options.spacing, bool(survey), advice
        )
        # Doubtful points may be the smallest of many small things, and then the image shows less blur.
        if survey is not None and psf.core.noise_width < _AGREE * fitted.core.noise_width:
            return psf
        return fitted

    def _survey(self, fewest: int) -> Survey:
        if len(self._frame) < 2:
            raise TooFewPoints("beads or stars must be in a 2D or 3D image, not in a line")

        def read(window: Window) -> Array:
            part = self._source[within(self._indices[0], window)].loaded()
            values = usable(part.pixels, self._options.saturation)
            return values if part.mask is None else np.where(part.mask, np.nan, values)

        return Survey.of(pictures.pieces_of(read, self._frame), self._frame, fewest)


def _advised(psf: Psf, stand_in: Psf) -> Psf:
    """With a note of what the file's optics lacked, if it had some."""
    if "advice" not in stand_in.facts:
        return psf
    return replace(psf, findings=(*psf.findings, Finding("optics-incomplete", stand_in.facts["advice"])))
