"""The sharpest spots of an image, which no PSF can be wider than.

A smooth scene looks like a wide blur to a fit over all pixels, however many small spots say otherwise.
"""

import math

import numpy as np
import scipy

from ..arrays import Array, as_volume
from ..solvers import Photons

_NARROWEST = 0.6  # The least sigma that is tried, in pixels. A spot that fits this best may be a hot pixel.
_TRIALS = 14  # Sigmas, from that to the one that is in question.
_SOUGHT = 0.45  # Spots are sought at this share of the sigma in question.
_REACH = (5, 7)  # The least and most pixels on each side of a spot that are fitted.
_CLEAR = 7.0  # The least significance of a spot.
_CHANCE = 6.0  # A sigma is ruled out if its fit loses this much chi-square against the best.
_LEEWAY = 0.1  # It must lose this share of the best fit's gain too, since no spot is just a Gaussian.
_OVERRULES = 0.8  # A spot counts if it rules out every sigma from this share of the one in question up.
_FEWEST = 4  # So many such spots overrule a fit.


def sharpest_sigma(crops: list[Photons], sigma: float) -> float | None:
    """The sigma, across the field, of the spots that are clearly narrower than this; None if few are."""
    if sigma * _OVERRULES <= _NARROWEST:
        return None
    sigmas = np.geomspace(_NARROWEST, sigma, _TRIALS)
    reach = int(np.clip(math.ceil(1.5 * sigma), *_REACH))
    templates = np.array([_template(one, reach) for one in sigmas])
    sought = templates[np.abs(sigmas - min(_SOUGHT * sigma, reach / 4)).argmin()]
    windows = np.concatenate([_windows_at_spots(crop, sought) for crop in crops])
    gains = np.square(np.maximum(np.einsum("nyx,syx->ns", windows, templates), 0))
    best = gains.argmax(1)
    possible = gains >= (1 - _LEEWAY) * gains.max(1, keepdims=True) - _CHANCE
    narrower = (best > 0) & ~possible[:, sigmas >= _OVERRULES * sigma].any(1)
    if np.count_nonzero(narrower) < _FEWEST:
        return None
    return float(np.median(sigmas[best[narrower]]))


def _template(sigma: float, reach: int) -> Array:
    """A Gaussian with a norm of 1, less whatever of it a curved background could explain."""
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).astype(float)
    background = np.stack([np.ones_like(y), y * y, x * x], 1)
    spot = np.exp(-(y * y + x * x) / (2 * sigma**2))
    spot -= background @ np.linalg.lstsq(background, spot)[0]
    return np.asarray(spot / np.linalg.norm(spot)).reshape(2 * reach + 1, -1)


def _windows_at_spots(crop: Photons, template: Array) -> Array:
    """The pixels round each clear spot, in units of the noise there."""
    counts = as_volume(crop.counts).astype(float)
    side = len(template)
    if min(counts.shape[1:]) < side:
        return np.empty((0, side, side))
    noise = np.sqrt(scipy.ndimage.uniform_filter(counts, (1, 3, 3)).clip(0) + 1)
    significance = scipy.signal.fftconvolve(counts, template[None], "same", axes=(1, 2)) / noise
    whole = scipy.ndimage.minimum_filter(as_volume(crop.valid), (1, side, side), mode="constant")
    peaks = significance == scipy.ndimage.maximum_filter(significance, (3, 5, 5))
    z, y, x = np.nonzero(peaks & whole & (significance > _CLEAR))
    views = np.lib.stride_tricks.sliding_window_view(counts, (side, side), (1, 2))
    return np.asarray(views[z, y - side // 2, x - side // 2] / noise[z, y, x, None, None])
