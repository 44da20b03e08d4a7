"""A PSF for an image that comes with no optics, stars or beads."""

import numpy as np

from ..arrays import Shape
from ..model.findings import Finding
from ..operators.psf import Psf
from ..psf import gaussian, moffat
from ..solvers.problem import Photons
from .shape import Shaper, matrix_of

_SIGMA, _BETA = 1.5, 3.0
_WIDEST = 1.7  # The logarithm of the widest blur that is tried, over `_SIGMA`.
_WINGED = 15.0  # The gain in score for which wings are believed.


class CannotTell(ValueError):
    def __init__(self, why: str, advice: str | None) -> None:
        advice = advice or (
            "give --psf a file, beads:FILE, the optics (widefield:na=1.4,wavelength=520,index=1.515) "
            "or a shape (gaussian:1.5)"
        )
        super().__init__(f"the image cannot tell its PSF: it has no stars or beads, and {why}; {advice}")


def fitted_shape(
    crops: list[Photons] | None,
    frame: Shape,
    spacing: tuple[float, ...] | None,
    blobs: bool,
    advice: str | None,
) -> Psf:
    """The Gaussian, or Moffat profile, that best predicts the `crops`.

    Those are None unless their noise is white. `blobs` says that the scene is made of small smooth
    things, which look like more blur than there is.
    """
    if len(frame) < 2 or min(frame[-2:]) < 32:
        raise CannotTell("it is too small to fit a shape to", advice)
    if crops is None:
        raise CannotTell("its noise is not that of raw photons, as after compression or filtering", advice)
    shaper = Shaper(crops, Psf(gaussian([_SIGMA] * len(frame))), spacing, white=True, corrected=not blobs)
    sigmas = (_SIGMA * np.diag(matrix_of(shaper.widths(_WIDEST)))[-len(frame) :]).round(2).tolist()
    if not shaper.bounded:
        raise CannotTell("it has too little sharp detail", advice)
    if len(shaper.bounded) == 2:
        values, spec = gaussian(sigmas), "gaussian:" + ",".join(map(str, sigmas))
    else:  # Where a stack shows no blur along z, none is taken out.
        values, spec = gaussian(sigmas[-1])[(None,) * (len(frame) - 2)], f"gaussian:{sigmas[-1]}"
    if len(frame) == 2:
        winged = Shaper(crops, Psf(moffat(1.9 * sigmas[0], _BETA)), spacing, white=True, corrected=not blobs)
        fwhm = round(0.96 * 1.9 * sigmas[0] * float(matrix_of(winged.widths(0.5))[2, 2]), 2)
        if winged.bounded and winged.best_score < shaper.best_score - _WINGED:
            values, spec = moffat(fwhm, _BETA), f"moffat:{fwhm},{_BETA:g}"
    evidence = f"with no optics, stars or beads to go by, the PSF was fitted to the image as {spec}"
    finding = Finding("psf-fitted", evidence, "a known PSF does better", routine=True)
    return Psf(values, source="fitted", facts={"spec": spec}, findings=(finding,))
