"""Fitting a PSF's width and roundness to the image."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.findings import Finding
from ..operators.psf import Psf
from ..psf.stretch import stretched
from ..solvers.problem import Photons
from .sections import Section
from .trials import HeldOut
from .width import BIAS, Curve, shape_of_points, suspect

_LEAST_FWHM = 1.4  # Pixels. No PSF is narrowed below this.
_QUICK = 112**2  # The pixels of a first look.
# Unasked, the image must show a PSF too wide by this much: in its points, or else in trials.
_BY_POINTS = -0.07
_BY_TRIALS = {80: -0.11, 600: -0.06}  # By the count at the typical photon, as are the next two.
_SURE = {400: 8.0, 750: 18.0}  # The least score that a narrower PSF must gain.
_SPOTS = {100: 2.0, 300: 0.0}  # It must also gain this multiple of the rise in score at `_TOO_NARROW`.
_TOO_NARROW = -0.5  # A scale to which a scene with spots objects.
_ROUND = 12.0  # The gain in score for which a PSF is made less round.
_LATERAL, _AXIAL = np.diag([0.0, 1, 1]), np.diag([1.0, 0, 0])
_SQUASHES = np.diag([0.0, 1, -1]), np.array([[0.0, 0, 0], [0, 0, 1], [0, 1, 0]])


def matrix_of(logarithm: Array) -> Array:
    values, vectors = np.linalg.eigh(logarithm)
    return np.asarray((vectors * np.exp(values)) @ vectors.T)


def _at(level: float, table: dict[int, float]) -> float:
    return float(np.interp(math.log(level), np.log(list(table)), list(table.values())))


def _gain_needed(level: float, curve: Curve) -> float:
    """Bright hard edges and dim spots cost even the true PSF some score, so they call for more evidence."""
    by_spots = _at(level, _SPOTS) * float(curve.rise_at(_TOO_NARROW))
    return max(_at(level, _SURE), min(by_spots, max(_SURE.values())))


class Shaper:
    """Finds the stretch of a PSF that an image calls for, as the logarithm of a matrix on (z, y, x).

    Trials need `white` noise; points do not. Their widths are `corrected` for the bias on a sharp scene.
    """

    def __init__(
        self,
        crops: list[Photons],
        psf: Psf,
        spacing: tuple[float, ...] | None,
        white: bool,
        corrected: bool = True,
    ) -> None:
        self._crops, self._spacing, self._core = crops, spacing, psf.core
        reach = np.minimum(psf.core.pixels(4), np.array(psf.core.psf.shape) // 2 + np.abs(psf.core.shift))
        near = psf.core.cut(reach)
        self._values = near.reshape(near.shape[3 - psf.values.ndim :]) / near.sum()
        self._corrected, self._tries = corrected, white and min(crops[0].counts.shape[-2:]) >= 32
        self.bounded: list[int] = []  # The sections in which the image has set a limit to the width.
        self.best_score = math.inf

    def narrowing(self) -> Array:
        """Zero unless the PSF is plainly too wide."""
        shown, agree = self._by_points(np.zeros((3, 3)))
        narrower = np.diag(shown)[self._core.axes].mean() < _BY_POINTS
        shown = np.diag(np.minimum(np.diag(shown), 0) * narrower)
        if agree or not self._tries or self._lowest(_LATERAL) > _BY_POINTS:
            return shown
        return np.minimum(shown, self._by_trials())

    def _by_trials(self) -> Array:
        stretch = np.zeros((3, 3))
        for across, way in self._ways():
            section = Section.of(self._crops, self._core, across, self._spacing)
            psf_at = self._along(section, stretch, way)
            quick = section.trial(_QUICK)
            least = _at(quick.level, _BY_TRIALS)
            if not suspect(quick, psf_at, least):
                break
            scale, curve = self._best(section.trial(), psf_at, way, 0.0)
            if scale > least or curve.rise_at(0.0) < _gain_needed(quick.level, curve):
                break
            stretch = stretch + scale * way
        return stretch

    def freely(self) -> Array:
        """Wider or narrower, and less round."""
        stretch, agree = self._by_points(np.zeros((3, 3)))
        if agree or not self._tries:
            return stretch if agree else self.narrowing()
        stretch = self.widths(0.7)
        polished, agree = self._by_points(stretch)
        if agree:
            return polished
        squash = self._squash(stretch)
        # The narrower direction had set the width.
        return self.widths(0.4, stretch + squash) if squash.any() else stretch

    def widths(self, highest: float, start: Array | None = None) -> Array:
        """Across the field and along z, up to the scale `highest` over a stretch to `start` from."""
        stretch = np.zeros((3, 3)) if start is None else start
        for across, way in self._ways():
            section = Section.of(self._crops, self._core, across, self._spacing)
            scale, curve = self._best(section.trial(), self._along(section, stretch, way), way, highest)
            if not curve.bounded:
                break
            self.bounded.append(across)
            stretch = stretch + scale * way
        return stretch

    def _ways(self) -> list[tuple[int, Array]]:
        """Each change of width, with the axis across which a section shows it."""
        deep = self._core.fwhm[0] > 0 and len(self._crops[0].counts) >= max(4 * self._core.fwhm[0], 12)
        return [(0, _LATERAL), (1, _AXIAL)] if deep else [(0, _LATERAL)]

    def _lowest(self, way: Array) -> float:
        return math.log(_LEAST_FWHM / max(self._core.fwhm[np.diag(way) > 0].max(), _LEAST_FWHM))

    def _along(self, section: Section, stretch: Array, way: Array) -> Callable[[float], Array]:
        return lambda scale: section.psf(stretched(self._values, matrix_of(stretch + scale * way)))

    def _best(
        self, trial: HeldOut, psf_at: Callable[[float], Array], way: Array, highest: float
    ) -> tuple[float, Curve]:
        lowest = max(self._lowest(way), -1.2)
        curve = Curve.traced(lambda scale: trial.score(psf_at(scale)), 0.0, (lowest - 0.1, highest))
        self.best_score = float(curve.scores.min())
        return max(curve.estimate(BIAS.at(trial.level) if self._corrected else 0), lowest), curve

    def _squash(self, stretch: Array) -> Array:
        """A scene has directions of its own, so only a clear gain counts."""
        section, squash = Section.of(self._crops, self._core, 0, self._spacing), np.zeros((3, 3))
        trial = section.trial()
        for way in _SQUASHES:
            psf_at = self._along(section, stretch + squash, way)
            less, same, more = (trial.score(psf_at(scale)) for scale in (-0.12, 0, 0.12))
            slope, bend = (more - less) / 0.24, max((more + less - 2 * same) / 0.12**2, 100)
            if slope**2 / (2 * bend) > _ROUND and abs(slope / bend) > 0.06:
                squash += np.clip(-slope / bend, -0.3, 0.3) * way
        return squash

    def _by_points(self, stretch: Array) -> tuple[Array, bool]:
        """The stretch at which the narrowest peaks are points, and whether most peaks then are."""
        agree = False
        for _ in range(4):
            values = stretched(self._values, matrix_of(stretch)) if stretch.any() else self._values
            if (found := shape_of_points(self._crops[-2:], Psf(values))) is None:
                return stretch, False
            covariance, agree = found
            variances, vectors = np.linalg.eigh(covariance)
            step = (vectors * np.log(np.maximum(variances, 0.5)) / 2) @ vectors.T
            if not agree and np.trace(step) > 2 * _BY_POINTS and not stretch.any():
                break
            stretch = stretch + step
            if np.abs(step).max() < 0.03:
                break
        for axis in self._core.axes:
            stretch[axis, axis] = max(stretch[axis, axis], self._lowest(np.diag(np.eye(3)[axis])))
        return stretch, agree


def restretched(psf: Psf, stretch: Array, asked: bool) -> Psf:
    """The PSF after a stretch from `Shaper`, with a note of it. One of under 2% is not made."""
    if np.abs(stretch).max() < 0.02:
        return psf
    matrix, rank = matrix_of(stretch).round(3), psf.values.ndim
    if psf.optics is not None:
        matrix = np.diag(np.diag(matrix))
        changed = replace(psf, optics=replace(psf.optics, stretch=tuple(np.diag(matrix).tolist())))
    else:
        changed = replace(psf, values=stretched(psf.values, matrix))
        if psf.field is not None:
            changed = replace(changed, field=None)
    before = psf.core.fwhm[-rank:]
    widths = [" x ".join(f"{w:.1f}" for w in fwhm) for fwhm in (before, before * np.diag(matrix)[-rank:])]
    change = f"from {widths[0]} to {widths[1]} pixels at half maximum"
    if asked:
        finding = Finding("psf-fitted", f"the PSF's width was fitted to the image, {change}", routine=True)
    else:
        evidence = f"the image is sharper than the PSF allows, so the PSF was narrowed {change}"
        finding = Finding(
            "psf-narrowed", evidence, "check its pixel size; refine=False (--no-refine) keeps it"
        )
    facts = psf.facts | {"stretch": matrix[-rank:, -rank:].tolist()}
    return replace(changed, facts=facts, findings=(*psf.findings, finding))
