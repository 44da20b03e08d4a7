"""A PSF for an image that comes with no optics: from its stars or beads, or else as a fitted shape."""

from collections.abc import Callable

import numpy as np

from ..arrays import Shape
from ..model import Finding
from ..operators import Psf
from ..psf import pictures
from ..psf.described import Described
from ..psf.measured import Survey
from ..psf.shapes import gaussian, moffat
from .recipe import Inspected
from .shape import Shaper

_SIGMA, _BETA = 1.5, 3.0
_FWHM_OF_MOFFAT = 1.9  # In sigmas of the Gaussian that blurs about as much.
_WIDEST = 1.7  # The logarithm of the widest blur that is tried, over `_SIGMA`.
_WINGED = 15.0  # The gain in score for which wings are believed.


def stand_in(rank: int) -> Psf:
    """What noise is measured under until the PSF is known: so narrow that no detail is taken for noise."""
    return Psf(gaussian([0.8] * rank))


def unaided(
    survey: Survey | None,
    evidence: Callable[[Psf], Inspected | None],
    frame: Shape,
    varies: bool,
    advice: str,
) -> Described:
    """`evidence` gives crops with their noise under a PSF, unless the image is too small."""
    if survey is not None:
        psf = survey.psf(None, frame, varies and not survey.doubtful)
        # Points that differ much may be the smallest of many small things, and wider than the blur.
        seen = None if survey.alike else evidence(psf)
        if seen is None or not Shaper(seen, psf).fit_widths(0)[0].rejects(0):
            return pictures.described(psf, "beads" if len(frame) == 3 else "stars or beads")
    if (seen := evidence(stand_in(len(frame)))) is None:
        why = "it is too small to fit a shape to"
    elif (fitted := _fitted(seen, len(frame))) is None:
        why = "no detail in it is both sharp and clear of the noise"
    else:
        return fitted
    raise ValueError(
        f"the image cannot tell its PSF: too few stars or beads agree on a shape, and {why}; {advice}"
    )


def _fitted(seen: Inspected, rank: int) -> Described | None:
    """The Gaussian, or Moffat profile, that best predicts the crops."""
    shaper = Shaper(seen, Psf(gaussian([_SIGMA] * rank)))
    curves, sigmas = shaper.fit_widths(_WIDEST), (_SIGMA * np.diag(shaper.stretch)[-rank:]).round(2).tolist()
    if not curves[0].bounded:
        return None
    if len(curves) == 2 and curves[1].bounded:
        values, spec = gaussian(sigmas), "gaussian:" + ",".join(map(str, sigmas))
    else:  # Where a stack shows no blur along z, none is taken out.
        values, spec = gaussian(sigmas[-1])[(None,) * (rank - 2)], f"gaussian:{sigmas[-1]}"
    if rank == 2:
        winged = Shaper(seen, Psf(moffat(fwhm := _FWHM_OF_MOFFAT * sigmas[0], _BETA)))
        (curve,) = winged.fit_widths(0.5)
        if curve.bounded and curve.scores.min() < curves[0].scores.min() - _WINGED:
            fwhm = round(fwhm * float(winged.stretch[2, 2]), 2)
            values, spec = moffat(fwhm, _BETA), f"moffat:{fwhm},{_BETA:g}"
    evidence = f"with no optics, stars or beads to go by, the PSF was fitted to the image as {spec}"
    finding = Finding("psf-fitted", evidence, "a known PSF does better", routine=True)
    return Described(values, source="fitted", facts={"spec": spec}, findings=(finding,))
