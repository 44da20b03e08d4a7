"""The total light. A mix can be a few percent off over a wide area, which no test of single pixels shows."""

import numpy as np

from ...arrays import Array
from ...kernels import misfit
from ...kernels.bands import each
from ..canvas import Canvas, binomial, smoothed
from ..problem import Problem

_NONE = binomial(1)
_NEAR_PLANES = binomial(5)  # A sigma of one plane.
_WIDE = binomial(17)  # It acts on blocks, so its sigma is 8 pixels.
_MOST_SHARE = (-0.5, 1.0)  # The range of the relative change in a neighbourhood's light.


def fit_total(problem: Problem, canvas: Canvas, u: Array, model: Array, compact: bool, free: Array) -> float:
    """Add the light that each block lacks to its neighbours in `u`, in proportion to their own.

    `model` is `u` blurred, and `free` is spare. Under a `compact` PSF, the neighbours are in the planes
    nearby. Otherwise all planes get the same share. Returns the share of all the light that was lacking.
    """
    means = np.empty((misfit.SUMS, *canvas.blocks), u.dtype)
    place = canvas.planes[0], canvas.rows, canvas.columns
    misfit.block_means(problem.packed, problem.background, model, *place, means)
    if compact and means.shape[1] > 1:
        wide = (_NEAR_PLANES, _WIDE, _WIDE)
    else:
        wide = (_NONE, _WIDE, _WIDE)
        means = means.mean(1, keepdims=True)
    missing, held = means.sum((1, 2, 3), float)
    level = problem.real(problem.least_background)
    light = np.maximum(smoothed(means[misfit.M], wide) + level, 0)
    share = np.clip(smoothed(means[misfit.R] / (light + problem.epsilon), wide), *_MOST_SHARE)
    canvas.expand(share, free)
    each(lambda out, by: (out + (out + level) * by).clip(*problem.bounds, out=out), u, free)
    return float(abs(missing) / (abs(held) + 1e-30))
