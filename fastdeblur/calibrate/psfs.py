"""Each channel's PSF, with all that the image has to say of it."""

from dataclasses import replace

import numpy as np

from .. import progress
from ..model import Finding
from ..operators import FWHM_PER_SIGMA
from ..psf import pictures
from ..psf.annotated import AnnotatedPsf, PendingPsf
from ..psf.grids import on_grid
from ..psf.microscope import Optics
from ..psf.transform import shear_of
from . import aberration, sampling, shape
from .detector import check_dark
from .evidence import Evidence
from .frames import FEWEST

_FEWEST_PLANES = 8  # The planes that a stack needs to show aberration.
_CHROMATIC = 0.7  # The logarithm of the most by which the widths of two bands' PSFs may differ.
_LEAST_SHEAR = 0.3  # A stack that moves by fewer pixels a plane is upright.
_DEPLETIONS = (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70)  # Those that are tried for STED.


def psfs_from(channels: list[Evidence], colour: bool) -> list[AnnotatedPsf]:
    """Each channel's PSF. The bands of a colour image that must find theirs do so in one way.

    The middle band leads, if it can. Unless all then show the same points, all take its PSF.
    """
    choosers = list(map(_Chooser, channels))
    if not (colour and all(chooser.seeks_psf for chooser in choosers)):
        return [chooser.psf(1 / len(choosers)) for chooser in choosers]
    refusals = []
    for leader in (choosers[1], choosers[0], choosers[2]):
        try:
            psf = leader.psf(1 / 2)
        except ValueError as refusal:
            refusals.append(refusal)
        else:
            if psf.source == "fitted" or not all(chooser.has_points_like(psf) for chooser in choosers):
                return [replace(psf, points=None)] * len(choosers)
            return [psf if chooser is leader else chooser.psf_like(psf) for chooser in choosers]
    raise refusals[0]


class _Chooser:
    """Computes, measures or fits the PSF of one channel."""

    def __init__(self, seen: Evidence) -> None:
        self._seen = seen
        self._given = seen.given
        self._options = seen.options
        self._frame = seen.frame
        self._flat = seen.layout.flat

    @property
    def seeks_psf(self) -> bool:
        """Whether the channel's PSF is to come from its own pixels."""
        return self._given.used.pending is not None and self._given.used.optics is None

    def has_points_like(self, psf: AnnotatedPsf) -> bool:
        """Whether the channel has points that could be those which gave another its `psf`."""
        if self._seen.points is None:
            return False
        widths = FWHM_PER_SIGMA * np.linalg.norm(self._seen.points.locus.scale_at(np.zeros(2)), axis=0)
        return bool(np.abs(np.log(widths / psf.core.fwhm[-len(widths) :])).max() < _CHROMATIC)

    def psf_like(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """The PSF of the channel's own points, once another's `psf` has shown that they can be believed."""
        assert self._seen.points is not None and self._given.used.pending is not None
        own = self._seen.points.psf(self._given.used.pending.size, self._frame, psf.field is not None)
        return replace(pictures.described(own, psf.source), on_grid=True)

    def psf(self, share_of_time: float) -> AnnotatedPsf:
        """The channel's PSF, with all that the image has to say of it."""
        if self._given.passes:
            return self._given.used
        findings: tuple[Finding, ...] = ()
        if self._seen.source.uncorrected is not None:
            findings = check_dark(self._seen.crops[0].frame, self._options.offset or 0)
        with progress.stage(share_of_time):
            psf = self._settled(self._given.used)
        return replace(psf, findings=(*psf.findings, *findings)) if findings else psf

    def _settled(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """Compute, measure or refine the PSF, according to how it was given."""
        if psf.optics is not None:
            return self._computed(psf, psf.optics, named=not (psf.pending and psf.pending.guessed))
        if psf.pending:
            return replace(self._from_image(psf.source, psf.pending), on_grid=True)
        return self._refined(on_grid(psf, self._options))

    def _refined(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """The PSF with its width and roundness fitted to the image, if that was asked for."""
        if self._options.refine is not True or psf.field is not None or len(psf.core.axes) < len(self._frame):
            return psf
        points = self._seen.points
        matrix = None if points is None or points.doubtful else shape.by_points(points, psf)
        if matrix is None and (sample := self._seen.of_psf(shape.stand_in(len(self._frame)))) is not None:
            matrix = shape.by_trials(sample, psf)
        return psf if matrix is None else shape.restretched(psf, matrix)

    def _computed(self, psf: AnnotatedPsf, optics: Optics, named: bool) -> AnnotatedPsf:
        """Fit what a microscope's optics leave unsaid, and compute its whole PSF.

        `psf` holds only the middle of it.
        """
        automatic = psf.source == "auto"
        refines = self._options.refines
        psf = replace(psf, facts={})
        fitted = []
        if optics.model == "sted" and "depletion" not in optics.values:
            optics = optics.with_values(depletion=self._depletion(optics))
            evidence = (
                f"the strength of STED was fitted to the image, as depletion={optics.values['depletion']:g}"
            )
            fitted = [Finding("psf-guessed", evidence, "give it in --psf, or give beads")]
            psf = replace(AnnotatedPsf.of(optics), source=psf.source)
        if automatic:
            evidence = f"computed the PSF from the file's optics, as {optics}"
            remedy = "" if named else "the file does not name its kind of microscope: --psf can say otherwise"
            psf = replace(psf, findings=(Finding("psf-from-optics", evidence, remedy, routine=True),))
        psf = replace(psf, findings=(*psf.findings, *fitted))
        if optics.values.get("angle") and optics.stack and refines and (azimuth := self._azimuth(optics)):
            evidence = f"the stack's planes move another way than along +x, so the PSF has azimuth={azimuth}"
            optics = optics.with_values(azimuth=azimuth)
            psf = replace(AnnotatedPsf.of(optics), findings=psf.findings)
            psf = psf.noting(Finding("psf-turned", evidence, routine=True), azimuth=azimuth)
        coned = self._with_cone(psf, optics, may_drop_haze=automatic and (refines or not named))
        if not self._flat and (coned.optics or optics).values == optics.values:
            coned = self._refined(coned)
        whole = AnnotatedPsf.of(coned.optics or optics)
        values = whole.values.sum(self._flat) if self._flat else whole.values
        return replace(whole, values=values, facts=coned.facts, findings=coned.findings).noting_scale()

    def _depletion(self, optics: Optics) -> float:
        """The strength of STED at which the model is as wide as the PSF that the image shows."""
        remedy = "give the strength of STED, as in --psf sted:depletion=10"
        shown = self._from_image("auto", PendingPsf(remedy=remedy)).core.fwhm[-1]
        flat = replace(optics, stack=None).with_values(spacing=optics.spacing[-2:], size=None)
        widths = [flat.with_values(depletion=depletion).psf().core.fwhm[-1] for depletion in _DEPLETIONS]
        return float(_DEPLETIONS[np.abs(np.array(widths) - shown).argmin()])

    def _azimuth(self, optics: Optics) -> int:
        """The way that the stack is sheared, in degrees; 0 if that was stated. Files do not say it."""
        if "azimuth" in optics.values:
            return 0
        down, across = shear_of(self._seen.pixels(self._seen.crops[-1].number, self._seen.crops[-1].window))
        quarters = round(np.degrees(np.arctan2(down, across)) / 90)
        if optics.values["angle"] < 0:
            quarters -= 2
        return 90 * (quarters % 4) if np.hypot(down, across) >= _LEAST_SHEAR else 0

    def _with_cone(self, psf: AnnotatedPsf, optics: Optics, may_drop_haze: bool) -> AnnotatedPsf:
        """Fit the aberration and the aperture to a stack. A widefield PSF may turn out to be confocal."""
        options = self._options
        frame = self._frame
        may_drop_haze &= optics.model == "widefield"
        fits = options.refines and frame[0] >= _FEWEST_PLANES and not optics.values.get("angle")
        if len(frame) < 3 or optics.stack is None or not (fits or may_drop_haze):
            return psf
        sample = self._seen.inspected(psf)
        if not sample.noise.noisy:
            return psf
        crops = sampling.sample(
            self._seen.source, self._seen.indices, frame, aberration.crop_for(optics, frame)
        )
        cone = aberration.Cone(
            sample.on([self._given.filled(crop.frame) for crop in crops], psf, options).photons()[-1], optics
        )
        fitted = aberration.fitted(psf, optics, cone, options) if fits else psf
        if not may_drop_haze or cone.is_hazy(fitted.optics or optics):
            return fitted
        evidence = "the stack lacks a widefield microscope's haze, so a confocal PSF was used instead"
        remedy = "it may be confocal, or already deconvolved; --psf widefield insists"
        compact = replace(AnnotatedPsf.of(replace(optics, model="confocal")), findings=psf.findings)
        return compact.noting(Finding("no-haze", evidence, remedy))

    def _from_image(self, kind: str, pending: PendingPsf) -> AnnotatedPsf:
        """Measure the PSF on the image's stars or beads or, for ``"auto"`` without them, fit a shape."""
        frame = self._frame
        varies = self._options.varies
        if kind != "auto":
            points = self._seen.survey(FEWEST[kind])
            return pictures.described(points.psf(pending.size, frame, varies and not points.doubtful), kind)
        psf = shape.unaided(self._seen.points, self._seen.of_psf, frame, self._options, pending)
        return psf.noting(Finding("optics-incomplete", pending.lacks)) if pending.lacks else psf
