"""What the residuals say about the PSF and the noise model."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..arrays import Array
from ..kernels import poisson
from ..model.findings import Finding
from ..model.options import Options
from ..model.result import Fit
from ..solvers.problem import Problem

NEGLIGIBLE = 0.007  # Residuals under this share of the light are no misfit, however small the noise.


class Residuals(NamedTuple):
    """Sums over the observed pixels, which add up over frames and tiles."""

    squares: float = 0.0  # Of the residuals, in units of the noise.
    expected: float = 0.0  # What those should come to: nearly the number of pixels.
    counts: float = 0.0  # Above the background.
    light: float = 0.0  # Of the blurred estimate.
    products: float = 0.0  # Of neighbouring residuals.

    @classmethod
    def of(cls, problem: Problem, u: Array, out: Array, explained: float = 0.0) -> "Residuals":
        """`out` receives them. `explained` is light of the result that `problem` has as background."""
        problem.blur.forward(u, out)
        sums = cls(*poisson.residual(problem.counts, problem.background, out).tolist())
        return sums._replace(counts=sums.counts + explained, light=sums.light + explained)

    @classmethod
    def total(cls, parts: Iterable["Residuals"]) -> "Residuals":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def fit(self) -> Fit:
        return Fit(
            self.squares / self.expected if self.expected else 0.0,
            self.products / self.squares if self.squares else 0.0,
            self.light / self.counts if self.counts else 1.0,
        )


def complaints(sums: Residuals, noise_known: bool, options: Options, flaws_sought: bool) -> list[Finding]:
    """Findings about a fit. A PSF that is too narrow fits the data well, and cannot be told."""
    fit, pixels = sums.fit, sums.expected
    if pixels < 100:
        return []
    chance, allowed = 5 / math.sqrt(pixels), 1 + NEGLIGIBLE**2 * max(sums.counts, 0) / pixels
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
