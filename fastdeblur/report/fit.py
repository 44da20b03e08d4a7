"""What the residuals say about the PSF and the noise model."""

import math

from ..estimate.recipe import Recipe
from ..model import Finding, Options
from ..solvers import Residuals

NEGLIGIBLE = 0.007  # Residuals under this share of the light are no misfit,
_MOST_FORGIVEN = 3.0  # unless they have more than this many times the variance of the noise.
_LEEWAY = 1.5  # The noise's variance is known to this factor.
_UNFINISHED = 1.35  # What the default's few iterations leave on bright scenes. From 1,300 simulated ones.
_BAD_ANYWHERE = 5.0  # A chi-square that is reported, however few the pixels that carry it.
_STRUCTURE = 0.1  # A correlation of neighbouring residuals, beyond the noise's own.


def complaints(sums: Residuals, recipe: Recipe, options: Options) -> list[Finding]:
    """Findings about a fit. A PSF that is too narrow fits the data well, and cannot be told."""
    (chi_square, correlation, _), pixels = sums.fit, sums.expected
    if pixels < 100:
        return []
    chance, known = 5 / math.sqrt(pixels), recipe.camera.known
    allowed = min(1 + NEGLIGIBLE**2 * max(sums.counts, 0) / pixels, _MOST_FORGIVEN)
    leeway, own = _LEEWAY * math.exp(chance), recipe.colour.moments[1]
    flaws = [] if recipe.seeks_flaws else ["hot, clipped or blank pixels may need a mask (none were sought)"]
    # The core of a bright star between pixels is never fitted to its noise, and says little of the rest.
    allowed *= _UNFINISHED if recipe.adaptive else 1
    bad = sums.capped / pixels > allowed * leeway or chi_square > _BAD_ANYWHERE * max(allowed / 2, 1)
    large = bad or not (known or recipe.estimated)
    if large and correlation > own + _STRUCTURE * (1 - own) + chance:
        causes = ["the PSF may be too wide or the wrong shape", *flaws]
        if options.weight != "auto":
            causes.append("the weight may be too large")
        figures = f"{f'chi-square {chi_square:.3g}, ' * known}correlation {correlation:.2f}"
        evidence = f"the residuals show structure ({figures}): {', or '.join(causes)}"
        return [Finding("structured-residuals", evidence, "check the PSF's pixel size and width")]
    if bad and recipe.estimated and options.gain in (None, "auto"):
        causes = ["round clipped stars", "where the PSF varies", *flaws]
        evidence = f"parts of the image fit badly (chi-square {chi_square:.3g}), as {' or '.join(causes)}"
        return [Finding("local-misfit", evidence, "see the residuals in the report")]
    # An estimate has already set a stated gain against the pixels, and a sharp PSF lets a solver fit noise.
    if known and (bad or (chi_square < 1 / leeway and not recipe.estimated)):
        others = flaws if chi_square > 1 else ["the image may have been filtered"]
        evidence = f"the residuals have {chi_square:.3g} times the variance that the noise model predicts"
        return [
            Finding("noise-misfit", evidence, ", or ".join(["check gain, offset and read_noise", *others]))
        ]
    return []
