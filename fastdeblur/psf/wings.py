"""Models that carry a measured PSF on, where its light sinks into the noise."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from ..arrays import Array, Keywords, Shape
from ..operators import centred, taper
from .diffraction import SAMPLES, Beam, brightest_plane
from .optics import whole_size, widefield_light

_FAINTEST = 2e-5  # Of the peak: where a star's wings are cut.
_FARTHEST = 14  # Sigmas of the core: where they are cut at the latest.
_CONE = 0.33  # A widefield PSF has well over this share of its focal plane's light one FWHM away.
# How far a model may be from the measured light, as a share of it.
_PIXEL_ERROR = 0.1
_PIXEL_IN_RING_ERROR = 0.05
_RING_ERROR = 0.03
_BETTER = 0.9  # The cone is preferred if it leaves less than this share of the Moffat profile's misfit.
_CLEAR = 2.5  # What the model misses is kept where its square is this many times its variance.


@dataclass(frozen=True)
class Mean:
    """The mean of the points, with a peak of about 1, less a rough baseline."""

    values: Array
    variance: Array  # Infinite where no point had data.
    scale: Array  # The square root of the covariance of its core.

    @property
    def halves(self) -> Array:
        return np.array(self.values.shape) // 2

    @property
    def trust(self) -> Array:
        """One over the error that a model may have in each pixel."""
        return np.asarray(
            (self.variance + (_PIXEL_ERROR * scipy.ndimage.gaussian_filter(self.values, 0.7)) ** 2 + 1e-7)
            ** -0.5
        )


def with_wings(mean: Mean, recorded: Shape, stack: Shape | None) -> tuple[Array, float]:
    """The measured PSF where it is above the noise, and a fitted model elsewhere; and its scale.

    A widefield cone is drawn to span the `stack` that it is for, or else the image `recorded`. The scale
    is the light that it would have at the default size of a widefield PSF, over the light that it has.
    """
    flat = (0,) * (3 - mean.values.ndim)

    def cut(values: Array, halves: Array) -> Array:
        return centred(values[(None,) * len(flat)], np.r_[flat, halves].astype(int))[flat]

    def misfit(fit: tuple[Array, float]) -> float:
        return float(np.square((mean.values - fit[1] - cut(fit[0], mean.halves)) * mean.trust).sum())

    fit = _moffat(mean)
    scale = 1.0
    if _may_have_cone(mean):
        cone, cone_scale = _cone(mean, recorded, stack)
        if misfit(cone) < _BETTER * misfit(fit):
            fit = cone
            scale = cone_scale
    model, baseline = fit
    known = np.isfinite(mean.variance)
    rest = np.where(known, mean.values - baseline - cut(model, mean.halves), 0)
    snr = scipy.ndimage.gaussian_filter(rest**2 / mean.variance, 1.2)
    rest *= np.clip(1 - _CLEAR / np.maximum(snr, 1e-9), 0, 1)
    radii = np.r_[flat, mean.halves].astype(int)
    rest *= taper(radii, radii + 1)[flat]
    model += cut(rest, np.array(model.shape) // 2)
    return np.maximum(model, 0, out=model), scale


def _radii(scale: Array, halves: Array) -> Array:
    """Each pixel's distance from the middle, in sigmas."""
    offsets = np.mgrid[tuple(slice(-half, half + 1) for half in halves)]
    return np.asarray(np.linalg.norm(np.tensordot(np.linalg.inv(scale), offsets, 1), axis=0))


def _profile(radii: Array, width: Array | float, beta: Array | float) -> Array:
    return np.asarray((1 + (radii / width) ** 2 / (2 * beta)) ** -beta)


def _moffat(mean: Mean) -> tuple[Array, float]:
    """The Moffat profile that best fits the mean in rings, and the baseline under it."""
    radii = _radii(mean.scale, mean.halves)
    known = np.isfinite(mean.variance)
    radii = radii[known]
    rings = (radii * 3).astype(int)
    weights = 1 / (mean.variance[known] + (_PIXEL_IN_RING_ERROR * mean.values[known].clip(0)) ** 2 + 1e-12)
    totals = np.bincount(rings, weights) + 1e-30
    levels = np.bincount(rings, weights * mean.values[known]) / totals
    trust = (1 / totals + (_RING_ERROR * levels) ** 2 + 1e-10) ** -0.5
    betas, widths = np.meshgrid(mean.values.ndim / 2 + np.geomspace(0.8, 200, 24), np.geomspace(0.6, 1.2, 24))
    fine = np.unique((radii * 24).astype(int), return_inverse=True)[1]  # Eighths of rings.
    shares = np.bincount(fine, weights)
    within = np.zeros((fine.max() + 1, len(totals)))
    within[fine, rings] = shares[fine] / totals[rings]
    radii = np.bincount(fine, weights * radii) / shares
    shapes = _profile(radii, widths.reshape(-1, 1), betas.reshape(-1, 1))
    design = np.stack(np.broadcast_arrays(shapes @ within * trust, trust), 1)
    factors = np.linalg.solve(design @ design.swapaxes(1, 2), design @ (levels * trust)[:, None])
    best = np.square((design * factors).sum(1) - levels * trust).sum(1).argmin()
    width = widths.flat[best]
    beta = betas.flat[best]
    height, baseline = factors[best, :, 0]
    farthest = min(width * math.sqrt(2 * beta * (_FAINTEST ** (-1 / beta) - 1)), _FARTHEST)
    halves = np.ceil(farthest * np.linalg.norm(mean.scale, axis=0)).astype(int)
    halves = np.minimum(halves, mean.halves) if len(halves) == 3 else np.maximum(halves, mean.halves)
    return height * _profile(_radii(mean.scale, halves), width, beta), baseline


def _may_have_cone(mean: Mean) -> bool:
    if mean.values.ndim < 3:
        return False
    planes = np.where(np.isfinite(mean.variance), mean.values, 0).sum((1, 2))
    focus = mean.halves[0]
    away = min(math.ceil(2.35 * mean.scale[0, 0]), focus)
    return bool(planes[focus - away] + planes[focus + away] > 2 * _CONE * planes[focus])


def _cone(mean: Mean, recorded: Shape, stack: Shape | None) -> tuple[tuple[Array, float], float]:
    """The widefield PSF that best fits the mean, with the baseline under it; and its scale.

    Only ratios of lengths matter.
    """
    sigma = np.linalg.norm(mean.scale, axis=0)
    within = (np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5
    trust = mean.trust.ravel()

    def optics(guess: Array) -> tuple[Beam, Array]:
        """`guess` has the sine of the aperture, two logarithms of scale, the aberration and the defocus."""
        sine = guess[0]
        axial = 0.38 * 0.5 / 1.5 / (1 - math.sqrt(1 - sine**2))
        lateral = 0.22 * 0.5 / (1.5 * sine)
        spacing = np.array([axial, lateral, lateral]) * np.exp(guess[[1, 2, 2]]) / sigma
        depth = guess[3] / Beam(1.5 * sine, 500, 1.5, 1.6, 1).aberration
        return Beam(1.5 * sine, 500, 1.5, 1.6, depth), spacing

    def rendered(guess: Array, halves: Array, focus: float) -> Array:
        beam, spacing = optics(guess)
        z, y, x = (np.arange(-half, half + 1) for half in halves)
        y = (y[:, None] + within).ravel()
        x = (x[:, None] + within).ravel()
        return beam.in_pixels((z + guess[4]) * spacing[0] + focus, y * spacing[1], x * spacing[2])

    def solved(guess: Array) -> tuple[Array, Array]:
        model = rendered(guess, mean.halves, optics(guess)[0].best_focus).ravel()
        design = np.c_[model / model.max(), np.ones(len(model))] * trust[:, None]
        factors = np.linalg.solve(design.T @ design, design.T @ (mean.values.ravel() * trust))
        return design @ factors - mean.values.ravel() * trust, factors / (model.max(), 1)

    def start(sine: float, aberration: float) -> Array:
        guess = np.array([sine, 0, 0, aberration, 0])
        beam, spacing = optics(guess)
        guess[4] = (brightest_plane(beam) - beam.best_focus) / spacing[0]
        return guess

    starts = [start(sine, aberration) for sine in (0.6, 0.88) for aberration in (-1.2, -0.5, 0, 0.5, 1.2)]
    first = min(starts, key=lambda guess: np.square(solved(guess)[0]).sum())
    low = np.array([0.2, -1, -0.6, -3, -20])
    high = np.array([0.96, 1, 0.6, 3, 20])
    # The steps that give the slopes are relative, so keep each value away from zero.
    options: Keywords = dict(bounds=(low + 30, high + 30), diff_step=2e-4, max_nfev=12)
    best = scipy.optimize.least_squares(lambda moved: solved(moved - 30)[0], first + 30, **options).x - 30
    beam, spacing = optics(best)
    height, baseline = solved(best)[1]
    size = recorded if stack is None else whole_size(beam.na, beam.index, spacing.tolist(), stack)
    model = rendered(best, (np.array(size) - 1) // 2, beam.best_focus)
    standard = widefield_light(beam, spacing.tolist(), None)
    return (height * model, baseline), float(standard.sum(dtype=float) / model.sum(dtype=float))
