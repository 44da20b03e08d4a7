"""What the residuals say about the PSF and the noise model."""

import math

from ..arrays import Array
from ..kernels import poisson
from ..model.problem import Problem
from ..model.result import Fit


def residual_sums(problem: Problem, u: Array, out: Array) -> Array:
    """Fill `out` with residuals in noise units. Returns sums that add up over frames, for `fit_of`."""
    problem.blur.forward(u, out)
    sums: Array = poisson.residual(problem.counts, problem.background, out)
    return sums


def fit_of(sums: Array) -> Fit:
    squares, expected, counts, light, products = map(float, sums)
    return Fit(
        squares / expected if expected else 0.0,
        products / squares if squares else 0.0,
        light / counts if counts else 1.0,
    )


def complaints(sums: Array, noise_known: bool, weight_stated: bool) -> list[str]:
    """Warnings about a fit. A PSF that is too narrow fits the data well, and cannot be told."""
    fit, pixels = fit_of(sums), float(sums[1])
    if pixels < 100:
        return []
    chance = 5 / math.sqrt(pixels)
    if fit.correlation > 0.1 + chance and (fit.chi_square > 1.1 or not noise_known):
        return [
            f"the residuals show structure (correlation {fit.correlation:.2f}): the PSF may be too wide or "
            f"the wrong shape{', or the weight too large' * weight_stated}; check its pixel size and width"
        ]
    if noise_known and abs(math.log(max(fit.chi_square, 1e-9))) > 0.4 + chance:
        cause = "hot or saturated pixels to mask" if fit.chi_square > 1 else "no noise, or be filtered"
        return [
            f"the residuals have {fit.chi_square:.2g} times the variance that the noise model predicts: "
            f"check gain, offset and read_noise; or the image may have {cause}"
        ]
    return []
