"""Figures that are measured alike before and after."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import Array
from ..operators import FWHM_PER_SIGMA
from .comparison import Comparison

METHOD = (
    "FWHM is the median width at half maximum of the most prominent peaks and ridges, the same ones "
    "before and after, each across its narrowest way. Where too few stand clear of the noise, it is that of "
    "the slope of the steepest edges. It is the scene's own where the scene is coarser, and does not say "
    "how close two things may be and still be told apart. Pixels cannot show a width under two of them."
)
FINEST = 2.0  # Pixels.
_PEAKS = 40
_FEWEST = 3
_CLEAR = 6.0  # The sigmas by which a peak stands out from the noise.
_HEIGHT = 1.5  # And its height once smoothed, in sigmas of one pixel.
_SMOOTHING = 0.6  # In widths of the PSF.


class Sky(NamedTuple):
    """The level of the faint parts, and their noise before and after."""

    level: float
    before: float
    after: float


def sky_of(view: Comparison, plane: int) -> Sky:
    """Measure the level and the noise of the faint parts of one plane."""
    observed = ~view.left_out[plane]
    if not observed.any():
        return Sky(0.0, 1.0, 1.0)
    before = np.where(observed, view.before[plane], np.median(view.before[plane][observed]))
    after = view.after[plane]
    smooth = ndimage.gaussian_filter(before, 3)
    faint = observed & (smooth <= np.quantile(smooth[observed], 0.4))
    detail = ndimage.maximum_filter(np.abs(smooth - ndimage.gaussian_filter(smooth, 3)), 7)
    faint &= detail <= np.median(detail[faint])  # Sharpened detail is not noise.
    ripples = [np.abs(values - ndimage.gaussian_filter(values, 3))[faint] for values in (before, after)]
    return Sky(float(np.median(smooth[faint])), *(float(np.quantile(one, 0.68)) for one in ripples))


def unexplained(view: Comparison, fwhm: Array) -> Array:
    """The residuals as a filter that is matched to the PSF sees them, in units of the noise."""
    matched = ndimage.gaussian_filter(np.nan_to_num(view.residuals), fwhm / FWHM_PER_SIGMA, mode="constant")
    point = np.zeros(2 * np.ceil(2 * fwhm).astype(int) + 1)
    point[tuple(np.array(point.shape) // 2)] = 1
    white = np.linalg.norm(ndimage.gaussian_filter(point, fwhm / FWHM_PER_SIGMA))
    # Noise that is correlated scatters more than white noise would.
    return np.asarray(matched / max(white, 1.48 * np.median(np.abs(matched))))


def prominent(view: Comparison, sigma: Array) -> Array:
    """The places of the peaks that stand out most at the PSF's `sigma`, the best first."""
    filled = np.where(view.left_out, view.after, view.before)
    smooth = ndimage.gaussian_filter(filled, 0.6 * sigma)
    bulge = smooth - ndimage.gaussian_filter(smooth, 2 * sigma)
    sides = 2 * np.ceil(2 * sigma).astype(int) + 1
    peaks = (bulge == ndimage.maximum_filter(bulge, sides)) & ~ndimage.maximum_filter(view.left_out, 3)
    places = np.argwhere(peaks)
    rim = np.minimum(2 * sides, (np.array(bulge.shape) - 1) // 4)
    places = places[((places >= rim) & (places < bulge.shape - rim)).all(1)]
    heights = bulge[tuple(places.T)]
    order = np.argsort(-heights, kind="stable")[:_PEAKS]
    clear = heights[order] > _CLEAR * 1.48 * np.median(np.abs(bulge))  # The rest may be noise.
    places = places[order[clear] if clear.sum() >= _FEWEST else order]
    return places if len(places) else np.array([bulge.shape]) // 2


def profile(volume: Array, place: Array, way: Array, steps: Array) -> Array:
    """Sample a volume along a line through `place`."""
    return ndimage.map_coordinates(volume, place[:, None] + way[:, None] * steps, order=1, mode="nearest")


def resolution(view: Comparison, fwhm: Array, ways: Array, axis: int) -> tuple[float, float]:
    """Measure the width of peaks before and after, in pixels, along the narrowest of `ways`.

    It is NaN if there are none.

    `fwhm` is the PSF's, and the ways are as long as its `axis`.
    """
    view = replace(view, before=np.where(view.left_out, view.after, view.before))
    found = _widths(view, ndimage.gaussian_filter, fwhm, ways, axis)
    if len(found) < _FEWEST:
        found = max(found, _widths(view, ndimage.gaussian_gradient_magnitude, fwhm, ways, axis), key=len)
    return tuple(np.median(found, axis=0).tolist()) if len(found) else (np.nan, np.nan)


def _widths(view: Comparison, smoothed: Callable[..., Array], fwhm: Array, ways: Array, axis: int) -> Array:
    """A row for each peak that can be measured both before and after.

    Noise would pass for narrowness, so both are `smoothed`, and that is taken off again in quadrature.
    """
    added = _SMOOTHING * fwhm
    added[1:] = np.minimum(added[1:], min(added[1:][added[1:] > 0], default=0))  # Alike along y and x.
    before = smoothed(view.before, added / FWHM_PER_SIGMA)
    after = smoothed(view.after, added / FWHM_PER_SIGMA)
    steps = np.linspace(-1, 1, 161) * 5 * fwhm[axis]
    found = []
    for place in prominent(replace(view, before=before, after=after), fwhm / FWHM_PER_SIGMA):
        near = view.before[tuple(slice(max(at - 3, 0), at + 4) for at in place)]
        noise = np.median(np.abs(np.diff(near, 2))) / 1.65 if near.shape[2] > 2 else 0
        least = (before, _HEIGHT * noise), (after, 0)
        pairs = [
            [_width(profile(u, place, way, steps), steps, height) for u, height in least] for way in ways
        ]
        if pairs := [pair for pair in pairs if np.isfinite(pair).all()]:
            found.append(min(pairs, key=sum))
    return np.sqrt(np.maximum(np.square(found) - added[axis] ** 2, 1))


def _width(line: Array, steps: Array, least_height: float) -> float:
    near = np.abs(steps) <= max(steps[-1] / 7, 1)
    top = int(np.where(near, line, -np.inf).argmax())
    baseline = max(np.quantile(line[:top], 0.2), np.quantile(line[top:], 0.2)) if top else line[top]
    dark = np.flatnonzero(line < (line[top] + baseline) / 2)
    if not line[top] - baseline > least_height or not (dark < top).any() or not (dark > top).any():
        return np.nan
    return float(steps[dark[dark > top][0]] - steps[dark[dark < top][-1] + 1])
