"""The fine fit of an exposure to the reference, on a few patches: its place, transparency and seeing."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import SIGMA_PER_MAD, Array, sampling_step
from ..solvers.surroundings import least_nearby
from .placement import Placement, rotation, translation
from .pyramid import blurred, filled

_WHOLE = 0.85  # A smoothed pixel counts if this share of its filter had data.
_MOST_STEPS = 10
_SETTLED = 0.03  # A step that moves no pixel farther than this, and changes the gain by less, is the last.
_LIKE = 0.1  # The share of a source's height by which its shape may differ between exposures.
_OUTLIER = 3.0  # Sigmas of the residuals, from which a pixel counts for less.
_STANDS_OUT = 3.0  # Sigmas. The first guess of the gain is from pixels that are higher than this in both.
_DAMPING = 1e-4  # Of a term's own weight. It steadies the step where two terms are nearly alike.
_USUAL_STEP = 1.0  # Pixels. A longer one needs evidence, so a round planet is not turned by its noise.
_INTRUDER = 5.0  # Sigmas. What one frame has beyond the other by this much may be left out.
_UNLIKE = 0.4  # The excess must also be this share of what both have nearby.
_RIM = 0.1  # A pixel is left out too if it has this share of such pixels round it.
_EXACT = 1e-5  # Frames that match exactly are taken to have this share of their light as noise.
_FEWEST_PIXELS = 50


class Freedom(IntEnum):
    """The number of a placement's parameters that a fit may change."""

    NONE = 0
    RIGID = 3
    PROJECTIVE = 8


class Alignment(NamedTuple):
    """How an exposure lies on the reference, and how it differs from it."""

    placement: Placement
    gain: float = 1.0  # By which the exposure is multiplied to match the reference.
    blur: float = 0.0  # The variance of its PSF less that of the reference's, in square pixels.
    correlation: float = 0.0


@dataclass(frozen=True)
class Patches:
    """Windows of the reference, which has been binned by `binning`, and the first pixel of each."""

    values: Array
    corners: Array
    binning: int

    @classmethod
    def of(cls, plane: Array, corners: Array, shape: tuple[int, ...], binning: int) -> "Patches":
        values = [plane[0, y : y + shape[0], x : x + shape[1]] for y, x in corners]
        return cls(np.array(values), corners, binning)

    def fitted(
        self, plane: Array, start: Alignment, sigma: float, freedom: Freedom = Freedom.RIGID
    ) -> Alignment:
        """Fit an exposure's `plane`, which is binned alike, with both smoothed by `sigma` of their pixels.

        With no `freedom`, the placement is kept, and the gain is improved from that of the `start`.
        """
        fit = start
        moved = self._sampled(plane, fit)
        for step in range(_MOST_STEPS):
            own, other, used = self._compared(moved, fit.blur / self.binning**2, sigma)
            if np.count_nonzero(used) < _FEWEST_PIXELS or not (own.any() and other.any()):
                return fit._replace(correlation=0.0)
            if freedom == Freedom.RIGID and not step:
                fit = fit._replace(gain=_rough_gain(own[used], other[used]))
            fit, change = self._stepped(fit, own, other * np.float32(fit.gain), used, sigma, freedom)
            if change < _SETTLED:
                break
            moved = self._sampled(plane, fit) if freedom else moved
        return fit

    def strain(self, plane: Array, fit: Alignment, sigma: float) -> float:
        """The most pixels by which a first step of a projective fit would move any of the patches."""
        own, other, used = self._compared(self._sampled(plane, fit), fit.blur / self.binning**2, sigma)
        if np.count_nonzero(used) < _FEWEST_PIXELS:
            return 0.0
        stepped, _ = self._stepped(fit, own, other * np.float32(fit.gain), used, sigma, Freedom.PROJECTIVE)
        middles = (self.corners + np.array(self.values.shape[1:]) / 2).T * self.binning
        return float(np.hypot(*(stepped.placement.places(middles) - fit.placement.places(middles))).max())

    def misfit(self, plane: Array, fit: Alignment, sigma: float) -> float:
        """The mean size of what differs between the patches and the exposure."""
        own, other, used = self._compared(self._sampled(plane, fit), fit.blur / self.binning**2, sigma)
        return float(np.abs(own - other * np.float32(fit.gain)).mean(where=used)) if used.any() else math.inf

    def without_intruders(self, plane: Array, fit: Alignment, sigma: float) -> "Patches":
        """Cut gaps in and round whatever only one of the two frames shows, such as a trail."""
        own, other, used = self._compared(self._sampled(plane, fit), fit.blur / self.binning**2, sigma)
        if not used.any():
            return self
        other *= np.float32(fit.gain)
        misses = np.abs(own - other - _levels(own - other, used))
        shared = -least_nearby(-np.minimum(np.abs(own), np.abs(other)))
        intruders = misses > _INTRUDER * _scatter(misses[used]) + _UNLIKE * shared
        near = blurred(intruders.astype(np.float32), 1.5 * sigma) > _RIM
        return replace(self, values=np.where(near, np.float32(np.nan), self.values))

    def _sampled(self, plane: Array, fit: Alignment) -> Array:
        return fit.placement.sampled(plane, self.values.shape[1:], self.corners, self.binning)

    def _compared(self, moved: Array, blur: float, sigma: float) -> tuple[Array, Array, Array]:
        """Blur both sets of patches equally and take off their levels.

        Also returns where they can be compared.
        """
        gaps = 0 * (self.values + moved)  # NaN where either has no data, and 0 elsewhere.
        own, shares = filled(self.values + gaps, math.sqrt(sigma**2 + max(blur, 0)))
        other, _ = filled(moved + gaps, math.sqrt(sigma**2 + max(-blur, 0)))
        used = shares > _WHOLE
        rim = max(round(2 * math.sqrt(sigma**2 + abs(blur))), 1)
        for axis in (1, 2):
            lines = used.swapaxes(0, axis)
            lines[:rim] = False
            lines[-rim:] = False
        return own - _levels(own, used), other - _levels(other, used), used

    def _stepped(
        self, fit: Alignment, own: Array, other: Array, used: Array, sigma: float, freedom: Freedom
    ) -> tuple[Alignment, float]:
        """Take one Gauss-Newton step, and return it with its size.

        Both images are noisy, so their mean is the model.
        """
        mean = (own + other) / 2
        pixels = np.indices(mean.shape[1:], np.float32)[:, None] + self.corners.T[:, :, None, None]
        centre = pixels.mean((1, 2, 3))
        arms = (pixels - centre[:, None, None, None]).astype(np.float32)
        reach = float(np.abs(arms).max())
        terms = [mean, -_laplacian(mean) * np.float32(sigma**2 / 2)]
        if freedom:
            down, across = np.gradient(mean, axis=(1, 2))
            y, x = arms / reach
            terms += [down, across, down * x - across * y]
        if freedom == Freedom.PROJECTIVE:
            outward = down * y + across * x
            terms += [down * y, across * x, down * x + across * y, outward * y, outward * x]
        steps = np.zeros(2 + Freedom.PROJECTIVE)
        steps[: len(terms)], weights = _regression(np.array(terms), own - other, mean, used)
        steps = np.clip(steps, -1.5, 1.5)
        gain, blur = steps[:2].tolist()
        turn, taller, wider, skew, *tilt = steps[4:] / reach
        change = translation(steps[2:4] * self.binning)
        change[:2, :2] = rotation(turn) + np.array([[taller, skew], [skew, wider]])
        change[2, :2] = np.divide(tilt, -reach * self.binning)
        middle = (centre + 0.5) * self.binning - 0.5
        improved = Alignment(
            fit.placement.after(translation(middle) @ change @ translation(-middle)),
            fit.gain * math.exp(gain / max(abs(gain), 1)),
            fit.blur + blur * (sigma * self.binning) ** 2,
            _correlation(own, other, weights),
        )
        return improved, max(abs(gain), abs(blur) / 3, *np.abs(steps[2:]))


def _laplacian(values: Array) -> Array:
    out = np.zeros_like(values)
    around = values[:, :-2, 1:-1] + values[:, 2:, 1:-1] + values[:, 1:-1, :-2] + values[:, 1:-1, 2:]
    out[:, 1:-1, 1:-1] = around - 4 * values[:, 1:-1, 1:-1]
    return out


def _levels(values: Array, used: Array) -> Array:
    """The median of the pixels that are `used` in each patch, from a sample."""
    step = sampling_step(values[0].size, 400)
    sample = np.where(used, values, np.float32(np.inf)).reshape(len(values), -1)[:, ::step]
    middle = np.count_nonzero(np.isfinite(sample), 1, keepdims=True) // 2
    medians = np.take_along_axis(np.sort(sample), middle, 1)
    return np.where(np.isfinite(medians), medians, np.float32(0))[:, None]


def _scatter(values: Array) -> float:
    """A robust standard deviation about zero, from a sample."""
    sample = values[:: sampling_step(values.size, 4000)]
    return SIGMA_PER_MAD * float(np.median(np.abs(sample))) + 1e-30


def _rough_gain(own: Array, other: Array) -> float:
    high = (own > _STANDS_OUT * _scatter(own)) & (other > _STANDS_OUT * _scatter(other))
    if np.count_nonzero(high) < _FEWEST_PIXELS:
        return float(own.std() / other.std())
    return float(np.median(own[high] / other[high]))


def _regression(terms: Array, difference: Array, light: Array, used: Array) -> tuple[Array, Array]:
    """The amount of each term in the `difference`, beside a level for each patch; and the pixels' weights.

    A pixel that is far off, as on a satellite's trail, counts for little.
    """
    residuals = difference - _levels(difference, used)
    for _ in range(2):
        noise = max(_scatter(residuals[used]), _EXACT * float(np.abs(light).max()))
        allowed = np.square(np.float32(_LIKE) * light) + np.float32((_OUTLIER * noise) ** 2 + 1e-30)
        weights = used / np.square(1 + np.square(residuals) / allowed)
        totals = weights.sum((1, 2), keepdims=True) + np.float32(1e-9)
        terms = terms - (terms * weights).sum((2, 3), keepdims=True) / totals
        rows = terms.reshape(len(terms), -1) / np.float32(noise)
        weighted = rows * weights.ravel()
        normal = (weighted @ rows.T).astype(float)
        normal += np.diag(_DAMPING * normal.diagonal() + _USUAL_STEP**-2)
        amounts = np.linalg.solve(normal, weighted @ difference.ravel() / noise)
        residuals = difference - np.tensordot(amounts.astype(np.float32), terms, 1)
        residuals -= (residuals * weights).sum((1, 2), keepdims=True) / totals
    return amounts, weights


def _correlation(own: Array, other: Array, weights: Array) -> float:
    own = own.astype(float)
    other = other.astype(float)
    norms = (weights * own * own).sum() * (weights * other * other).sum()
    return float((weights * own * other).sum() / (math.sqrt(norms) + 1e-300))
