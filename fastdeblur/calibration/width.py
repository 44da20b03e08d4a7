"""The width of the blur that an image shows, as a factor on a PSF's own.

A scene that is smooth itself looks like a wider blur, so an image can show that a PSF is too wide far
more surely than that it is too narrow. Scales are natural logarithms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..operators.psf import Psf
from ..operators.workspace import Workspace
from ..points.fit import Fitter
from ..points.search import search
from ..solvers.problem import Photons, Problem
from .trials import HeldOut

_FEWEST, _BRIGHT = 3, 8.0  # The peaks that can change a PSF, and the sigmas of each.
_STEP = 0.11
_CLOSE, _FAR = 3.0, 15.0  # Differences of score that are noise, and that are decisive.
_RUINOUS = 55.0  # The score is traced until it has risen this far.
_MOST_RISE = 22.0  # The true width seldom scores worse than the best by more.
_SPAN = 0.45  # The narrow side of the score is flat, so only this much of it is averaged.


@dataclass(frozen=True)
class Bias:
    """The prior favours narrow PSFs, the more so in a bright image. ``tools/fit.py`` refits this."""

    base: float
    growth: float  # With the logarithm of the count at the typical photon.

    def at(self, level: float) -> float:
        return self.base + self.growth * math.log(level)


BIAS = Bias(-0.1, 0.039)


@dataclass(frozen=True)
class Curve:
    """Scores at rising scales."""

    scales: Array
    scores: Array

    @classmethod
    def traced(cls, score: Callable[[float], float], start: float, limits: tuple[float, float]) -> "Curve":
        """Outwards from `start`: until the score rises on the wide side, and far enough on the other."""
        found = {0: score(start)}
        while True:
            curve = cls(start + _STEP * np.array(sorted(found)), np.array([found[n] for n in sorted(found)]))
            rise = curve.scores - curve.scores.min()
            if (
                rise[-1] < _FAR or (rise[-1] < _RUINOUS and curve.scales[-1] < curve.middle + 0.2)
            ) and curve.scales[-1] < limits[1]:
                step = max(found) + 1
            elif rise[0] < _FAR and curve.scales[0] > max(limits[0], curve.knee - _SPAN):
                step = min(found) - 1
            else:
                return curve
            found[step] = score(start + _STEP * step)

    @property
    def bounded(self) -> bool:
        """Whether some width was shown to be too great."""
        return bool(self.scores[-1] - self.scores.min() >= _FAR)

    def rise_at(self, scales: Array | float) -> Array:
        """Over the least score. Between trials, its square root is close to straight."""
        roots = np.sqrt(self.scores - self.scores.min() + 1)
        return np.asarray(np.interp(scales, self.scales, roots) ** 2 - 1)

    def widest_within(self, rise: float) -> float:
        fine = np.linspace(self.scales[0], self.scales[-1], 200)
        return float(fine[self.rise_at(fine) <= rise].max(initial=self.scales[self.scores.argmin()]))

    @property
    def knee(self) -> float:
        """The widest scale that is as good as any."""
        return self.widest_within(_CLOSE)

    def estimate(self, bias: float) -> float:
        """The middle, corrected for `bias` as far as the scores allow."""
        limited = self.scores[-1] - self.scores.min() > _MOST_RISE
        return min(self.middle + bias, self.widest_within(_MOST_RISE) if limited else math.inf)

    @property
    def middle(self) -> float:
        """The mean scale, weighted by how well each predicts."""
        fine = np.linspace(self.knee - _SPAN, min(self.knee + 0.3, self.scales[-1]), 80)
        return float(np.average(fine, weights=np.exp(-self.rise_at(fine) / _CLOSE)))


def suspect(trial: HeldOut, psf_at: Callable[[float], Array], least: float) -> bool:
    """A quick look: whether the best scale may lie below `least`, which is negative."""
    bias = BIAS.at(trial.level)
    return trial.score(psf_at(least - bias + 0.13)) > trial.score(psf_at(least - bias - 0.07))


def shape_of_points(crops: list[Photons], psf: Psf) -> tuple[Array, bool] | None:
    """The covariance of the narrowest bright peaks over the PSF's, along z, y and x; None without such peaks.

    Also says whether most bright peaks agree with those, as stars and beads do.
    """
    shapes, errors, wider = [], [], 0
    for crop in crops:
        work = Workspace(crop.counts.shape, psf, False, crop.counts.dtype, solves=False)
        problem, light, scratch = Problem(work, crop, None), work.empty(), work.empty()
        problem.smoothed(scratch, light)
        peaks = search(problem, light, scratch, 0.7 * _BRIGHT)
        if len(peaks.flux):
            fitter = Fitter(problem)
            fits, passed = fitter.first(peaks, light, scratch)
            if len(fits := fits[fits.sigmas > _BRIGHT]):
                fits = fitter.again(fits, light, scratch)
                good = (fits.width_error < 0.07) & (fits.misfit < 0.15) & (fits.stretch < 0.5)
                shapes += list(fits.shape[good])
                errors += list(fits.width_error[good])
                wider += passed + int(np.count_nonzero((fits.width_error < 0.07) & ~good))
    if not shapes:
        return None
    axes, table = psf.core.axes, np.array(shapes)
    widths = table[:, : len(axes)].mean(1)
    narrow = widths <= np.quantile(widths + errors, 0.2) + 0.1
    agree = np.count_nonzero(narrow) > 0.6 * (len(widths) + wider / 2)
    # One or two peaks may confirm a PSF, but are not enough to change it.
    if len(shapes) < _FEWEST and not (agree and np.abs(widths[narrow]).max() < 0.14):
        return None
    shape, covariance = np.median(table[narrow], axis=0), np.eye(3)
    covariance[axes, axes] += shape[: len(axes)]
    if {1, 2} <= set(axes):
        covariance[1, 2] = covariance[2, 1] = shape[-1]
    return (covariance, bool(agree)) if np.linalg.eigvalsh(covariance)[0] > 0.05 else None
