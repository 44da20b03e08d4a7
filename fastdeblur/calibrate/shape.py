"""Fitting a PSF's shape to the image, from a given one or from none. A stretch is a matrix on (z, y, x)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Shape
from ..model import Finding, Options
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf import peaks, pictures
from ..psf.annotated import AnnotatedPsf, PendingPsf
from ..psf.measured import Survey
from ..psf.shapes import gaussian, moffat
from ..psf.transform import stretched
from .camera import Inspected
from .spots import sharpest_sigma
from .trials import Curve, Trial

_LEAST_FWHM = 1.4  # Pixels. No PSF is narrowed below this.
_ROUND = 12.0  # The gain in score for which a PSF is made less round.
_LATERAL = np.diag([0.0, 1, 1])
_AXIAL = np.diag([1.0, 0, 0])
_SQUASHES = np.diag([0.0, 1, -1]), np.array([[0.0, 0, 0], [0, 0, 1], [0, 1, 0]])
Evidence = Callable[[Psf], Inspected | None]  # Crops with their noise, unless the image is too small.
_SIGMA = 1.5
_BETA = 3.0
_FWHM_OF_MOFFAT = 1.9  # In sigmas of the Gaussian that blurs about as much.
_WIDEST = 1.7  # The logarithm of the widest blur that is tried, over `_SIGMA`.
_USUAL = 1.8  # A guess is wider than this sigma only on evidence that the blur is.
# That sigma shrinks, as this power of the clarity, in images that are clearer than this. In those, a guess
# that is too wide does more harm than the removal of the noise makes up for.
_CLEAR = (-0.37, 2000.0)
_NEEDED = 40.0  # That evidence: the rise in score under a narrower PSF.
_NARROWER = 0.15  # The step, in the logarithm of the width, by which it is sought.
# A scene has bodies if those of its pixels that have half of the greatest brightness are this share of all,
# or this share of those that have a fifth. For a Gaussian spot that share is 0.43.
_FILLED = 0.1
_STEEP = 0.6
_WINGED = 15.0  # The gain in score for which wings are believed.
# These are logarithms of a stretch.
_NARROWEST = -1.2  # The narrowest that is tried.
_WIDER = 0.7  # The widest that is tried.
_AGAIN = 0.4  # The widest that is tried after a change in roundness.
_SQUASH = 0.12  # The step by which roundness is tested.
_LEAST_SQUASH = 0.06  # The least change in roundness that is made.
_MOST_SQUASH = 0.3  # The greatest in one round.
_LEAST = 0.02  # A smaller stretch of any kind is not made.


class UnknownPsf(ValueError):
    """An image that cannot tell its PSF."""


def _mapped(function: Callable[[Array], Array], symmetric: Array) -> Array:
    """Apply a function to a symmetric matrix, through its eigenvalues."""
    values, vectors = np.linalg.eigh(symmetric)
    return np.asarray((vectors * function(values)) @ vectors.T)


def by_points(survey: Survey, psf: Psf) -> Array | None:
    """The stretch that gives the PSF the shape of the image's stars or beads."""
    values = np.pad(psf.core.near(psf.values.ndim), 4)
    own = peaks.fitted(values, np.array([np.unravel_index(values.argmax(), values.shape)]), np.array([1e3]))
    if not own:
        return None
    logarithm = np.zeros((3, 3))
    theirs = _mapped(np.log, survey.locus.scale_at(np.zeros(2)))
    logarithm[-values.ndim :, -values.ndim :] = theirs - _mapped(np.log, own[0].covariance) / 2
    return _mapped(np.exp, logarithm)


def by_trials(sample: Inspected, psf: Psf) -> Array:
    """The stretch, wider or narrower and less round, under which the image is best predicted."""
    shaper = Shaper(sample, psf)
    shaper.fit_widths(_WIDER)
    for _ in range(2):
        if not shaper.fit_roundness():
            break
        shaper.fit_widths(_AGAIN)  # The narrower direction had set the width.
    return shaper.stretch


class Shaper:
    """Fits a stretch of the PSF step by step. Each step is the logarithm of a matrix."""

    def __init__(self, sample: Inspected, psf: Psf) -> None:
        self._crops = sample.photons()
        self._spectrum = sample.noise.spectrum
        self._core = psf.core
        self._values = psf.core.near(psf.values.ndim)
        self._logarithm = np.zeros((3, 3))

    @property
    def stretch(self) -> Array:
        return _mapped(np.exp, self._logarithm)

    @cached_property
    def _across_field(self) -> Trial:
        return Trial(self._crops, self._spectrum, self._core)

    def _score(self, trial: Trial, step: Array) -> float:
        return trial.score(stretched(self._values, _mapped(np.exp, self._logarithm + step)))

    def _fit(self, trial: Trial, way: Array, highest: float) -> Curve:
        widest = (self._core.fwhm * np.diag(self.stretch))[np.diag(way) > 0].max()
        lowest = max(math.log(_LEAST_FWHM / max(widest, _LEAST_FWHM)), _NARROWEST)
        curve = Curve.traced(lambda scale: self._score(trial, scale * way), lowest, highest)
        if curve.bounded:
            self._logarithm = self._logarithm + max(curve.estimate, lowest) * way
        return curve

    def fit_width_across(self, highest: float) -> Curve:
        """Fit the width across the field, up to the scale `highest`."""
        return self._fit(self._across_field, _LATERAL, highest)

    def usual_share(self) -> float:
        """The share of the present width that a guess keeps with no evidence for more."""
        power, clear = _CLEAR
        usual = _USUAL * max(self._across_field.clarity / clear, 1) ** power
        return float(min(usual * FWHM_PER_SIGMA / (self._core.fwhm[2] * self.stretch[2, 2]), 1))

    def share_needed(self, curve: Curve) -> float:
        """The share of the width that was just fitted on this `curve` which a guess should keep.

        A soft scene looks just like a wider blur, and sharpening it does more harm than leaving some blur.
        """
        least = self.usual_share()
        share = min(math.exp(curve.knee - curve.estimate), 1)
        while share > least:
            share *= math.exp(-_NARROWER)
            if self._score(self._across_field, math.log(share) * _LATERAL) > curve.scores.min() + _NEEDED:
                return max(share * math.exp(_NARROWER / 2), least)
        return least

    def fit_depth(self, highest: float) -> Curve | None:
        """Fit the width along z, unless the crops are too shallow."""
        depth = self._core.fwhm[0]
        if not depth or len(self._crops[0].counts) < max(4 * depth, 12):
            return None
        return self._fit(Trial(self._crops, self._spectrum, self._core, across=1), _AXIAL, highest)

    def fit_widths(self, highest: float) -> None:
        if self.fit_width_across(highest).bounded:
            self.fit_depth(highest)

    def fit_roundness(self) -> bool:
        """Fit the ellipticity, and return whether it changed.

        A scene has directions of its own, so only a clear gain counts.
        """
        before = self._logarithm
        for way in _SQUASHES:
            less, same, more = (self._score(self._across_field, n * _SQUASH * way) for n in (-1, 0, 1))
            gradient = (more - less) / (2 * _SQUASH)
            curvature = max((more + less - 2 * same) / _SQUASH**2, 100)
            if gradient**2 / (2 * curvature) > _ROUND and abs(gradient / curvature) > _LEAST_SQUASH:
                step = np.clip(gradient / curvature, -_MOST_SQUASH, _MOST_SQUASH)
                self._logarithm = self._logarithm - step * way
        return self._logarithm is not before


def restretched(psf: AnnotatedPsf, stretch: Array) -> AnnotatedPsf:
    """The PSF after a stretch, with a note of it. One of under 2% is not made."""
    if np.abs(stretch - np.eye(3)).max() < _LEAST:
        return psf
    matrix = stretch.round(3)
    rank = psf.values.ndim
    if psf.optics is not None:
        matrix = np.diag(np.diag(matrix))
        changed = replace(psf, optics=replace(psf.optics, stretch=tuple(np.diag(matrix).tolist())))
    else:
        changed = replace(psf, values=stretched(psf.values, matrix))
    before = psf.core.fwhm[-rank:]
    widths = [" x ".join(f"{w:.1f}" for w in fwhm) for fwhm in (before, before * np.diag(matrix)[-rank:])]
    change = f"from {widths[0]} to {widths[1]} pixels at half maximum"
    finding = Finding("psf-fitted", f"the PSF's width was fitted to the image, {change}", routine=True)
    return changed.noting(finding, stretch=matrix[-rank:, -rank:].tolist())


def stand_in(rank: int) -> Psf:
    """The PSF under which noise is measured until the real one is known.

    It is so narrow that no detail is taken for noise.
    """
    return Psf(gaussian([0.8] * rank))


def unaided(
    survey: Survey | None, evidence: Evidence, frame: Shape, options: Options, pending: PendingPsf
) -> AnnotatedPsf:
    """The PSF of an image that came with none: from its points if they are sure, and otherwise fitted."""
    if survey is not None:
        psf = survey.psf(None, frame, options.varies and not survey.doubtful)
        # They may be the smallest of many small things, or where lines cross, and so wider than the blur.
        if (survey.alike and survey.isolated) or not _is_too_wide(psf, evidence, len(frame)):
            return pictures.described(psf, "beads" if len(frame) == 3 else "stars or beads")
    if (sample := evidence(stand_in(len(frame)))) is None:
        why = "it is too small to fit a shape to"
    elif (
        fitted := _fitted(sample, len(frame), options.refine is True or _has_edges(sample, pending))
    ) is None:
        why = "no detail in it is both sharp and clear of the noise"
    else:
        return fitted
    why = f"too few stars or beads agree on a shape, and {why}"
    raise UnknownPsf(f"the image cannot tell its PSF: {why}; {pending.lacks or pending.remedy}")


def _has_edges(sample: Inspected, pending: PendingPsf) -> bool:
    """Whether all the softness is blur. So it is in a photograph or on a planet, but not among galaxies."""
    counts = np.concatenate([crop.counts[crop.valid] for crop in sample.photons()])
    dark, bright = np.quantile(counts, (0.01, 0.999))
    upper, lower = (float(np.mean(counts > dark + share * (bright - dark))) for share in (0.5, 0.2))
    return pending.sharp and (upper > _FILLED or upper > _STEEP * lower)


def _is_too_wide(psf: AnnotatedPsf, evidence: Evidence, rank: int) -> bool:
    """Whether the image is clearly better predicted under a narrower PSF, or has spots that are sharper."""
    sample = evidence(psf)
    if sample is None:
        return False
    if Shaper(sample, psf).fit_width_across(0).rejects(0):
        return True
    sample = evidence(stand_in(rank))
    sigma = psf.core.fwhm[1:].min() / FWHM_PER_SIGMA
    return sample is not None and sharpest_sigma(sample.photons(), sigma) is not None


def _fitted(sample: Inspected, rank: int, freely: bool) -> AnnotatedPsf | None:
    """The Gaussian, or Moffat profile, that best predicts the crops and is no wider than their spots.

    Unless it is fitted `freely`, it is then narrowed as far as the image allows.
    """
    shaper = Shaper(sample, Psf(gaussian([_SIGMA] * rank)))
    across = shaper.fit_width_across(_WIDEST)
    sigma = _SIGMA * (shaper.stretch[2, 2] if across.bounded else math.exp(_WIDEST))
    sharpest = sharpest_sigma(sample.photons(), sigma)
    share = 1.0
    if sharpest is not None:
        sigma = sharpest
        shaper = Shaper(sample, Psf(gaussian([_SIGMA, sigma, sigma][-rank:])))
        share = 1.0 if freely else shaper.usual_share()  # The spots may have a size of their own.
    elif not across.bounded:
        return None
    elif not freely:
        share = shaper.share_needed(across)
    sigmas = [round(share * float(sigma), 2)]
    deep = shaper.fit_depth(_WIDEST)
    if deep is not None and deep.bounded:
        sigmas = [round(share * _SIGMA * float(shaper.stretch[0, 0]), 2), *sigmas * 2]
    # Where a stack shows no blur along z, none is taken out.
    values = gaussian(sigmas) if len(sigmas) > 1 else gaussian(sigmas[0])[(None,) * (rank - 2)]
    spec = "gaussian:" + ",".join(map(str, sigmas))
    if rank == 2 and sharpest is None:
        winged = Shaper(sample, Psf(moffat(_FWHM_OF_MOFFAT * sigma, _BETA)))
        curve = winged.fit_width_across(0.5)
        if curve.bounded and curve.scores.min() < across.scores.min() - _WINGED:
            fwhm = round(share * _FWHM_OF_MOFFAT * float(sigma * winged.stretch[2, 2]), 2)
            values = moffat(fwhm, _BETA)
            spec = f"moffat:{fwhm},{_BETA:g}"
    evidence = f"with no optics, stars or beads to go by, the PSF was fitted to the image as {spec}"
    remedy = "that is a guess, and a known PSF does better"
    if share < 1:
        remedy += "; if the scene itself is sharp, refine=True (--refine) takes all its softness for blur"
    finding = Finding("psf-guessed", evidence, remedy)
    return AnnotatedPsf(values, source="fitted", facts={"spec": spec}, findings=(finding,))
