"""What the residuals say about the PSF and the noise model."""

import math

from ..arrays import Array
from ..kernels import poisson
from ..model.findings import Finding
from ..model.options import Options
from ..model.problem import Problem
from ..model.result import Fit

NEGLIGIBLE = 0.007  # Residuals under this share of the light are no misfit, however small the noise.


def residual_sums(problem: Problem, u: Array, out: Array, explained: float = 0.0) -> Array:
    """Fill `out` with residuals in noise units. Returns sums that add up over frames, for `fit_of`.

    `explained` is light that the result holds, but `problem` counts as background.
    """
    problem.blur.forward(u, out)
    sums: Array = poisson.residual(problem.counts, problem.background, out)
    sums[2:4] += explained
    return sums


def fit_of(sums: Array) -> Fit:
    squares, expected, counts, light, products = map(float, sums)
    return Fit(
        squares / expected if expected else 0.0,
        products / squares if squares else 0.0,
        light / counts if counts else 1.0,
    )


def complaints(sums: Array, noise_known: bool, options: Options, flaws_sought: bool) -> list[Finding]:
    """Findings about a fit. A PSF that is too narrow fits the data well, and cannot be told."""
    fit, pixels = fit_of(sums), float(sums[1])
    if pixels < 100:
        return []
    chance, allowed = 5 / math.sqrt(pixels), 1 + NEGLIGIBLE**2 * max(float(sums[2]), 0) / pixels
    flaws = [] if flaws_sought else ["hot, clipped or blank pixels may need a mask (none were sought)"]
    if fit.correlation > 0.1 + chance and (fit.chi_square > 1.1 * allowed or not noise_known):
        causes = ["the PSF may be too wide or the wrong shape", *flaws]
        if options.weight != "auto":
            causes.append("the weight may be too large")
        evidence = f"the residuals show structure (correlation {fit.correlation:.2f}): {', or '.join(causes)}"
        return [Finding("structured-residuals", evidence, "check the PSF's pixel size and width")]
    leeway = math.exp(0.4 + chance)
    if noise_known and not 1 / leeway < fit.chi_square < allowed * leeway:
        if flaws_sought and fit.chi_square > 1 and options.gain in (None, "auto"):
            evidence = (
                f"parts of the image fit badly (chi-square {fit.chi_square:.2g}), "
                "as round clipped stars or where the PSF varies"
            )
            return [Finding("local-misfit", evidence, "see the residuals in the report")]
        others = flaws if fit.chi_square > 1 else ["the image may have been filtered"]
        evidence = f"the residuals have {fit.chi_square:.2g} times the variance that the noise model predicts"
        return [
            Finding("noise-misfit", evidence, ", or ".join(["check gain, offset and read_noise", *others]))
        ]
    return []
