"""The restoring beam: the slight blur that every result of the default is given.

No scene is known more finely than its pixels, and with this blur points come out round (Magain, Courbin and
Sohy, 1998).
"""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...operators import FWHM_PER_SIGMA, Core
from ...operators.shear import shear_of
from .view import widths_of

# The beam's width is interpolated from the PSF's. All are at half maximum, in pixels.
_PSF_WIDTHS = (0, 2.35, 4.8, 6.6)
_BEAM_WIDTHS = (0, 1.3, 1.34, 2.0)
_BEAM_WIDTHS_OF_STREAK = (0, 1.3, 1.3, 1.7)
_LEAST_IN_A_STACK = (0, 1.3, 1.45, 0)  # A narrower beam leaves ribs of period 2 on bright tubules.
# A PSF is a streak if its effective area is under this share of the product of its widths. That share is 2.3
# for a Gaussian.
_FILLED = 1.0
# The beam along z fades out as the shear from one plane to the next, in PSF widths, rises through this range.
_SLIDES = (1.2, 2.0)
_LEAST_TRANSFER = 0.01  # The widest beam passes nothing at the highest frequency, and nor does its PSF.


def beam_taps(core: Core, widths: Sequence[float] | Array | None = None) -> list[Array]:
    """The restoring beam for a PSF with this core, as taps along z, y and x."""
    if widths is None:
        widths = _BEAM_WIDTHS_OF_STREAK if _is_streak(core) else _BEAM_WIDTHS
        widths = np.maximum(widths, _LEAST_IN_A_STACK) if core.fwhm[0] else widths
    sigmas = np.interp(core.fwhm, _PSF_WIDTHS, widths) / FWHM_PER_SIGMA
    sides = [math.exp(-0.5 / sigma**2) if sigma else 0.0 for sigma in sigmas]
    sides[0] *= _share_along_z(core.psf)
    return [np.array([side, 1, side]) / (1 + 2 * side) if side else np.ones(1) for side in sides]


def _share_along_z(psf: Array) -> float:
    """How much of the beam a stack gets along z.

    In a steeply sheared stack, smoothing along z would draw a ghost on each side of a point.
    """
    if len(psf) == 1 or not (shear := shear_of(psf)).any():
        return 1.0
    return float(np.interp(np.hypot(*shear) / max(widths_of(psf)[1:].min(), 1), _SLIDES, (1, 0)))


def _is_streak(core: Core) -> bool:
    """Whether the PSF fills little of its extent, and so passes finer detail than its width suggests."""
    return bool(1 / np.square(core.psf.sum(0)).sum() < _FILLED * core.fwhm[1] * core.fwhm[2])


def without_beam(image: Array, core: Core, periodic: bool) -> Array:
    """Undo the restoring beam, as far as it passes each frequency."""
    for axis, taps in enumerate(beam_taps(core)):
        if len(taps) > 1:
            n = image.shape[axis]
            lines = np.moveaxis(image, axis, -1)
            lines = lines if periodic else np.concatenate([lines, lines[..., ::-1]], -1)
            transfer = taps[1] + 2 * taps[0] * np.cos(2 * np.pi * np.fft.rfftfreq(lines.shape[-1]))
            lines = np.fft.irfft(np.fft.rfft(lines) / np.maximum(transfer, _LEAST_TRANSFER), lines.shape[-1])
            image = np.moveaxis(lines[..., :n], -1, axis)
    return image
