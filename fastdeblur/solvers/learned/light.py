"""Corrections that give a result the light of its data, source by source and in total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, as_volume
from ...kernels import misfit, smooth
from ...kernels.bands import copy, each
from ..canvas import Canvas, binomial, smoothed
from ..problem import Problem
from ..richardson_lucy import mirror
from . import coarse
from .moats import fill_moats

_NONE = binomial(1)
_NEAR = binomial(9)  # It acts on blocks, so its sigma is 6 pixels. Along z it is 1.4 planes.
_NEAR_PLANES = binomial(5)  # A sigma of one plane.
_WIDE = binomial(17)  # A sigma of 8 pixels.
_CONE = 0.2  # A PSF whose first plane has this share of the light of its brightest is a widefield one.
_BELIEVED = 2.0  # Features of the mix that exceed this many sigmas are fitted to the data.
_LEAST_CONTRAST = 0.01  # Under this, the contrast of a model is only the rounding of its sums.
_MOST_CHANGE = (-0.4, 1.0)  # The range of the relative change in a source's contrast.
_MOST_SHARE = (-0.5, 1.0)  # The range of the relative change in a neighbourhood's light.
_GLOW = 0.2  # Sigmas by which the change to the sky may exceed the sky's mean residual.


class _LocalMeans(NamedTuple):
    """The means round each block, weighted by the inverse variance, so that a bright star counts little."""

    weight: Array
    model: Array
    residual: Array

    @classmethod
    def of(cls, weights: Array, models: Array, residuals: Array, filters: Sequence[Array]) -> "_LocalMeans":
        """The `models` and the `residuals` have been multiplied by the `weights` already."""
        weight = smoothed(weights, filters) + 1e-12
        return cls(weight, smoothed(models, filters) / weight, smoothed(residuals, filters) / weight)


class Light:
    """Corrects the light of a scene. Each change is so smooth that it adds no noise."""

    def __init__(
        self, problem: Problem, canvas: Canvas, hazy: bool, noise: float, scratch: tuple[Array, Array]
    ) -> None:
        """`noise` scales the variance of the photons, and `scratch` is two images."""
        self._problem = problem
        self._canvas = canvas
        self._scratch = scratch
        self._noise = noise / canvas.coarse(problem.depth) if problem.has_depth else noise
        planes = as_volume(problem.work.psf.values).sum((1, 2))
        self._compact_psf = not (hazy or planes[0] > _CONE * planes.max())

    def misfit(self, u: Array, out: Array | None = None) -> Array:
        """Blur the scene `u`, and compare it with the data block by block, as `kernels.misfit` describes."""
        problem = self._problem
        canvas = self._canvas
        scene, model = self._scratch
        copy(u, scene)
        # Under a compact PSF, the light beyond the end planes is known less well than their reflection is.
        mirror(problem, scene, (0,) if self._compact_psf else ())
        problem.work.blur.forward(scene, model)
        place = canvas.planes[0], canvas.rows, canvas.columns
        means = np.empty((misfit.SUMS, *canvas.blocks), u.dtype) if out is None else out
        misfit.block_means(problem.packed, problem.background, model, *place, means)
        return means

    def fit_sources(self, u: Array, means: Array) -> None:
        """Scale what stands out from each neighbourhood to fit its residuals, which is PSF photometry.

        It fits the means of blocks. A fit to pixels would overrate a source that is drawn too wide. Each
        block is compared with the mean round itself, so that a sloping background is not taken for a source.
        """
        deep = means.shape[1] > 1
        near = (_NEAR if deep else _NONE, _NEAR, _NEAR)
        sums = [means[misfit.W], means[misfit.WM], means[misfit.WR]]
        if deep:  # A block is only one plane deep, so the averaging along z is done here.
            sums = [smoothed(one, (_NEAR, _NONE, _NONE)) for one in sums]
        weights, models, residuals = sums
        local = _LocalMeans.of(weights, models, residuals, near)
        contrast = models / (weights + 1e-12) - local.model
        spread = smoothed(weights * contrast**2, near)
        spread += local.weight * np.square(_LEAST_CONTRAST * local.model) + 1e-12
        shortfall = smoothed(contrast * (residuals - weights * local.residual), near)
        pixels = smooth.BLOCK**2 / float(np.prod([taps.max() for taps in near]))
        doubt = np.square(_BELIEVED**2 * self._noise / pixels / spread)
        change = shortfall / spread / (1 + doubt)
        self._canvas.expand(np.clip(change, *_MOST_CHANGE), self._scratch[0])
        self._canvas.expand(local.model, self._scratch[1])
        each(lambda out, by, over: np.add(out, by * np.maximum(out - over, 0), out=out), u, *self._scratch)

    def fill_moats(self, u: Array) -> bool:
        """Fill the dark rings round bright sources.

        `misfit` must have been the last to use the scratch images.
        """
        free, model = self._scratch
        return fill_moats(self._problem, self._canvas, u, model, self._noise, free)

    def fit_patches(self, u: Array, means: Array) -> None:
        """Correct a hazy stack, by fitting the patches of its residuals on a coarse grid."""
        missing, light = means[misfit.R :]
        share, added = coarse.correction(self._problem, self._canvas, u, missing, light, self._noise)
        self._canvas.expand(share, self._scratch[0])
        self._canvas.expand(added, self._scratch[1])
        bounds = self._problem.bounds
        each(lambda out, by, more: (out + out * by + more).clip(*bounds, out=out), u, *self._scratch)

    def fit_total(self, u: Array, means: Array) -> None:
        """Add the light that each block lacks to its neighbours, in proportion to their own.

        Under a compact PSF, the neighbours are in the planes nearby. Otherwise all planes get the same share.
        """
        problem = self._problem
        if self._compact_psf and means.shape[1] > 1:
            wide = (_NEAR_PLANES, _WIDE, _WIDE)
        else:
            wide = (_NONE, _WIDE, _WIDE)
            means = means.mean(1, keepdims=True)
        level = problem.real(problem.least_background)
        light = np.maximum(smoothed(means[misfit.M], wide) + level, 0)
        share = np.clip(smoothed(means[misfit.R] / (light + problem.epsilon), wide), *_MOST_SHARE)
        self._canvas.expand(share, self._scratch[0])
        self._canvas.expand(share * level - glow_of(share, means, wide, level), self._scratch[1])
        each(lambda out, by, more: (out + out * by + more).clip(*problem.bounds, out=out), u, *self._scratch)


def glow_of(share: Array, means: Array, filters: Sequence[Array], level: float) -> Array:
    """Find how much too bright, or too dark, the sky would be if all the light grew by this `share`.

    Round a bright star that is fitted badly, the share is the star's, and would draw a glow on the sky.
    `level` is the background under the scene.
    """
    local = _LocalMeans.of(means[misfit.W], means[misfit.WM], means[misfit.WR], filters)
    sky = np.maximum(local.model + level, 0)
    added = sky * share
    leeway = _GLOW * np.sqrt(sky + 1)
    least = np.minimum(local.residual, 0) - leeway
    most = np.maximum(local.residual, 0) + leeway
    return np.asarray(added - added.clip(least, most))


def lack_of(means: Array) -> float:
    """How far a scene's light is from that of its data, as a share of it."""
    missing, light = means[misfit.R :].sum((1, 2, 3), float)
    return float(abs(missing) / (abs(light) + 1e-30))


def is_lost(means: Array) -> bool:
    """Whether a scene has under half or over twice its data's light, as under a PSF that is far wrong."""
    missing, light = means[misfit.R :].sum((1, 2, 3), float)
    return bool(missing > abs(light) or -2 * missing > light > 0)


def keep_highlights(problem: Problem, u: Array) -> None:
    """Raise the insides of saturated regions to at least the level of saturation, and fill their craters."""
    where, levels = problem.clipped()
    row = u.shape[2]
    clipped = np.zeros(u.size, bool)
    clipped[where] = True
    inner = np.all([clipped[(where + step) % u.size] for step in (1, -1, row, -row)], 0)
    level = levels[inner] - np.broadcast_to(problem.background, u.shape).flat[where[inner]]
    u.flat[where[inner]] = np.maximum(u.flat[where[inner]], np.minimum(level, problem.bounds[1]))
    u.flat[where] = _lowest_rim(u.flat[where].astype(float), where, row)


def _lowest_rim(values: Array, where: Array, row: int) -> Array:
    """The level to which water would fill each pixel, if it could run off only along rows and columns.

    The pixels have these `values` and the flat indices `where`, in an image whose rows have this length.
    """
    rim = np.full(len(where), np.inf)
    for step in (1, row):
        forward = np.argsort(where % step, kind="stable")
        for order in (forward, forward[::-1]):
            # Each run of pixels is lifted above those before it, so that one running maximum serves all.
            starts_a_run = np.abs(np.diff(where[order], prepend=-1)) != step
            lift = np.cumsum(starts_a_run) * (np.ptp(values) + 1)
            rim[order] = np.minimum(rim[order], np.maximum.accumulate(values[order] + lift) - lift)
    return rim
