"""Figures that are measured alike before and after."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import Array
from .views import View

METHOD = (
    "Resolution is the median width at half maximum of the most prominent peaks and ridges, the same ones "
    "before and after, each across its narrowest way. It is that of the scene where the scene is coarser."
)
_PEAKS, _CLEAR = 40, 6.0


class Sky(NamedTuple):
    """The level of the faint parts, and their noise before and after."""

    level: float
    before: float
    after: float


def sky_of(view: View, plane: int) -> Sky:
    seen = ~view.left_out[plane]
    if not seen.any():
        return Sky(0.0, 1.0, 1.0)
    before, after = np.where(seen, view.before[plane], np.median(view.before[plane][seen])), view.after[plane]
    smooth = ndimage.gaussian_filter(before, 3)
    faint = seen & (smooth <= np.quantile(smooth[seen], 0.4))
    noises = [
        float(np.std((values - ndimage.gaussian_filter(values, 3))[faint])) for values in (before, after)
    ]
    return Sky(float(np.median(smooth[faint])), *noises)


def prominent(view: View, sigma: Array) -> Array:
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
    places = places[order[clear] if clear.sum() >= 3 else order]
    return places if len(places) else np.array([bulge.shape]) // 2


def profile(volume: Array, place: Array, way: Array, steps: Array) -> Array:
    return np.asarray(
        ndimage.map_coordinates(volume, place[:, None] + way[:, None] * steps, order=1, mode="nearest")
    )


def widths(view: View, places: Array, ways: Array, reach: float) -> tuple[float, float]:
    """In pixels, before and after, along the narrowest of `ways`; NaN if no peak can be measured."""
    steps, found = np.linspace(-reach, reach, 161), []
    before = np.where(view.left_out, view.after, view.before)
    for place in places:
        across = [_width(profile(before, place, way, steps), steps) for way in ways]
        if np.isfinite(across).any():
            best = int(np.nanargmin(across))
            found.append((across[best], _width(profile(view.after, place, ways[best], steps), steps)))
    both = np.array([pair for pair in found if np.isfinite(pair).all()])
    return (np.nan, np.nan) if not len(both) else tuple(np.median(both, axis=0).tolist())


def _width(line: Array, steps: Array) -> float:
    near = np.abs(steps) <= max(steps[-1] / 6, 1)
    top = int(np.where(near, line, -np.inf).argmax())
    floor = max(np.quantile(line[:top], 0.2), np.quantile(line[top:], 0.2)) if top else line[top]
    dark = np.flatnonzero(line < (line[top] + floor) / 2)
    if not line[top] > floor or not (dark < top).any() or not (dark > top).any():
        return np.nan
    return float(steps[dark[dark > top][0]] - steps[dark[dark < top][-1] + 1])
