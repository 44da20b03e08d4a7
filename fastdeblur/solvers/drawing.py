"""The slight blur that the default's results are drawn with.

No scene is known more finely than its pixels, and with this blur points come out round (Magain, Courbin
and Sohy, 1998).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..operators import FWHM_PER_SIGMA, Core

# Widths at half maximum, in pixels: a PSF's, and that which its results are drawn with.
_PSF_WIDTHS = (0, 2.35, 4.8, 6.6)
_DRAWN_WIDTHS = (0, 1.3, 1.3, 2.0)
_DRAWN_FOR_STREAKS = (0, 1.3, 1.3, 1.7)
_FILLED = 1.0  # A PSF's effective area over the product of its widths. A Gaussian's is 2.3, and a disc's 0.8.


def drawing_taps(core: Core, widths: Sequence[float] | None = None) -> list[Array]:
    """The filter that a result is drawn through, along z, y and x."""
    if widths is None:
        widths = _DRAWN_FOR_STREAKS if _is_streak(core) else _DRAWN_WIDTHS
    sigmas = np.interp(core.fwhm, _PSF_WIDTHS, widths) / FWHM_PER_SIGMA
    sides = [math.exp(-0.5 / sigma**2) if sigma else 0.0 for sigma in sigmas]
    return [np.array([side, 1, side]) / (1 + 2 * side) if side else np.ones(1) for side in sides]


def _is_streak(core: Core) -> bool:
    """Whether the PSF fills little of its extent, and so passes finer detail than its width suggests."""
    return bool(1 / np.square(core.psf.sum(0)).sum() < _FILLED * core.fwhm[1] * core.fwhm[2])


def undrawn(image: Array, core: Core, periodic: bool) -> Array:
    """The scene from which a result was drawn. The filter passes every frequency, so it can be undone."""
    for axis, taps in enumerate(drawing_taps(core)):
        if len(taps) > 1:
            n = image.shape[axis]
            lines = np.moveaxis(image, axis, -1)
            lines = lines if periodic else np.concatenate([lines, lines[..., ::-1]], -1)
            transfer = taps[1] + 2 * taps[0] * np.cos(2 * np.pi * np.fft.rfftfreq(lines.shape[-1]))
            lines = np.fft.irfft(np.fft.rfft(lines) / transfer, lines.shape[-1])
            image = np.moveaxis(lines[..., :n], -1, axis)
    return image
