"""The compact peaks of an image, each with the Gaussian that fits it."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from ..arrays import SIGMA_PER_MAD, Array, as_volume
from ..kernels.widths import rough_widths
from ..operators import FWHM_PER_SIGMA

_SCALES = (1.0, 2.5)  # The sigmas at which peaks are sought.
_LEAST_SNR = 6.0  # A fainter peak is not even a neighbour.
_FITTED_SNR = 10.0
_MOST = 200  # The most peaks that are fitted in one frame.
_EFFORT = 200_000  # The most pixels that those fits may cover.
_NARROWEST = 0.9  # FWHM in pixels. With the width of the pixel itself, no star is narrower.
_BATCH = 15_000  # Pixels of the peaks that are fitted together.
_SETTLED = 0.1  # A fit is kept if its last step is under this share of the peak's width.
_WINDOW = 3.0  # The sigmas of a Gaussian over which it is fitted.
# These are in widths of a peak.
_CLAIMED = 0.6  # No other peak is sought within this distance of it.
_FITTED = 1.8  # The reach of the pixels that are fitted.
_CORE = 0.7  # All pixels within this distance must be data.
_STRAY = 1.5  # How far the fit may move.
_GROWTH = 2.5  # How wide it may grow.


class Peak(NamedTuple):
    centre: Array
    covariance: Array
    height: float
    error: float  # Of the logarithm of its width.
    fwhm: Array

    @property
    def least_width(self) -> float:
        """At half maximum, in any direction across the field."""
        return float(FWHM_PER_SIGMA * np.sqrt(max(np.linalg.eigvalsh(self.covariance[-2:, -2:])[0], 0)))


def quantiles(values: Array, shares: float | list[float]) -> Any:
    """The quantiles of the values that are not NaN.

    NumPy's own takes many times as long over a few values.
    """
    ranked = np.sort(values[~np.isnan(values)], axis=None)
    return np.interp(np.multiply(shares, len(ranked) - 1), np.arange(len(ranked)), ranked)


def find(image: Array) -> tuple[Array, Array]:
    """The places and heights of all that stands out from the noise, the highest first."""
    filled = np.nan_to_num(image, nan=float(np.nanmedian(image[..., ::3, ::3])))
    places = np.empty((0, image.ndim), int)
    heights = np.empty(0)
    for scale in _SCALES:
        smooth = scipy.ndimage.gaussian_filter(filled, scale, truncate=3)
        bulge = smooth - scipy.ndimage.uniform_filter(smooth, 2 * round(3 * scale) + 1)
        noise = SIGMA_PER_MAD * np.median(np.abs(bulge[..., ::3, ::3])) + 1e-5 * bulge.max()
        found = _highest_nearby(bulge, np.argwhere(bulge > _LEAST_SNR * noise))
        snr = bulge[tuple(found.T)] / noise
        order = np.argsort(-snr, kind="stable")[:3000]
        places = np.r_[places, found[order]]
        heights = np.r_[heights, snr[order]]
    order = np.argsort(-heights, kind="stable")
    return places[order], heights[order]


def _highest_nearby(image: Array, places: Array) -> Array:
    """Those of the `places` that no neighbouring pixel exceeds. It is quicker than filtering the image."""
    for step in np.ndindex((3,) * image.ndim):
        beside = np.ravel_multi_index(tuple((places + step - 1).T), image.shape, "clip")
        places = places[image[tuple(places.T)] >= image.take(beside)]
    return places


def fitted(image: Array, places: Array, snr: Array, pieces: int = 1) -> list[Peak]:
    """The peaks that could be points: bright enough, whole, and wider than a camera's flaws.

    `image` is NaN where it is clipped or masked. It is one of so many `pieces`, which share the effort.
    """
    peaks = list[Peak]()
    taken = np.zeros(image.shape, bool)
    tries = 0
    pixels = 0
    waiting = list[tuple[Array, Array]]()
    narrow = np.array(np.inf)

    def fit_waiting() -> None:
        for peak in _fits(image, waiting) if waiting else ():
            others = np.reshape([other.centre for other in peaks[-30:]], (-1, image.ndim))
            if not (np.abs(peak.centre - others) < peak.fwhm / 2).all(1).any():
                taken[_box(peak.centre, _CLAIMED * peak.fwhm, image.shape)] = True
                if peak.least_width > _NARROWEST:
                    peaks.append(peak)
        waiting.clear()

    # In a stack, the rings round a bright bead are peaks too.
    least = max(_FITTED_SNR, snr.max(initial=0) / 30 if image.ndim == 3 else 0)
    places = places[snr > least]
    for place, widths in zip(places, _widths(image, places), strict=True):
        if taken[tuple(place)]:
            continue
        taken[_box(place, np.ones(image.ndim), image.shape)] = True
        if np.isnan(widths).any():
            continue
        if 4 * widths[-2:].min() < widths[-2:].max() or (widths > 4 * narrow).any():
            continue
        if tries * pieces >= _MOST or (tries > 10 and pixels * pieces > _EFFORT):
            break
        tries = tries + 1
        pixels = pixels + np.prod(2 * _FITTED * widths + 3)
        taken[_box(place, 0.5 * widths, image.shape)] = True
        largest = np.prod(2 * _FITTED * np.max([widths, *(other for _, other in waiting)], 0) + 3)
        if largest * len(waiting) > _BATCH:
            fit_waiting()
            narrow = _narrow(peaks)
        waiting.append((place, widths))
    fit_waiting()
    return peaks


def _narrow(peaks: list[Peak]) -> Array:
    """A width that points cannot be far above, once a few peaks have shown it."""
    return np.sort([peak.fwhm for peak in peaks[:12]], axis=0)[2] if len(peaks) > 2 else np.array(np.inf)


def _box(centre: Array, reach: Array, shape: tuple[int, ...]) -> tuple[slice, ...]:
    sides = zip(centre.tolist(), reach.tolist(), shape, strict=True)
    return tuple(slice(max(round(c - r), 0), min(round(c + r) + 1, n)) for c, r, n in sides)


def _widths(image: Array, places: Array) -> Array:
    """A rough FWHM of each peak along each axis; NaN for a lone pixel, or one that is not data."""
    widths = np.empty((len(places), 3))
    in_volume = np.pad(places, ((0, 0), (3 - image.ndim, 0))).astype(np.int64, order="C")
    rough_widths(np.ascontiguousarray(as_volume(image), np.float32), in_volume, widths)
    return widths[:, -image.ndim :]


def _fits(image: Array, starts: list[tuple[Array, Array]]) -> list[Peak]:
    """Gauss-Newton steps for Gaussians on sloping baselines, each in a soft window that follows it.

    `starts` are places and rough widths. Arrays list the peaks along their first axis.
    """
    rank = image.ndim
    first, second = np.triu_indices(image.ndim)
    places, widths = map(np.array, zip(*starts, strict=True))
    reach = np.ceil(_FITTED * widths).astype(int) + 1
    steps = np.indices(2 * reach.max(0) + 1).reshape(rank, -1) - reach.max(0)[:, None]
    pixels = places[..., None] + steps
    ends = np.array(image.shape)[:, None] - 1
    boxed = ((np.abs(steps) <= reach[..., None]) & (pixels >= 0) & (pixels <= ends)).all(1)
    values = image[tuple(pixels.clip(0, ends).swapaxes(0, 1))].astype(float)
    missing = boxed & np.isnan(values)
    observed = boxed & ~missing
    values = np.nan_to_num(values)
    centre = places.astype(float)
    precision = np.eye(rank) * (FWHM_PER_SIGMA / widths[:, None]) ** 2
    size, height, error = np.ones((3, len(places)))
    going = np.arange(len(places))
    for _ in range(12):
        offsets = pixels[going] - centre[going, :, None]
        own = precision[going]
        pulls = own @ offsets
        squares = (pulls * offsets).sum(1, keepdims=True)
        bell = np.exp(-squares / 2)
        window = np.exp(-np.square(squares / _WINDOW**2)) * observed[going, None]
        bends = offsets[:, first] * offsets[:, second] * np.where(first == second, -0.5, -1)[:, None]
        design = np.concatenate([bell, bell * pulls, bell * bends, np.ones_like(bell), offsets], 1)
        weighted = design * window
        normal = weighted @ design.swapaxes(1, 2)
        inverse = np.linalg.inv(normal + np.eye(len(normal[0])) * (1e-6 * normal + 1e-12))
        solution = (inverse @ (weighted @ values[going, :, None]))[..., 0]
        height[going] = solution[:, 0]
        relative = solution / np.where(solution[:, :1] > 0, solution[:, :1], np.inf)
        move = relative[:, 1 : 1 + rank]
        change = np.zeros_like(own)
        change[:, first, second] = relative[:, 1 + rank : -1 - rank]
        change[:, second, first] = change[:, first, second]
        stretch = np.abs(np.linalg.eigvals(np.linalg.solve(own, change))).max(1)
        size[going] = np.maximum(stretch, np.sqrt(np.einsum("ni,nij,nj->n", move, own, move)))
        share = 0.5 / np.maximum(size[going, None], 0.5)
        centre[going] += share * move
        precision[going] += share[..., None] * change
        misfit = (window[:, 0] * np.square(values[going] - (solution[:, None] @ design)[:, 0])).sum(1)
        variance = misfit / np.maximum(window.sum((1, 2)) - len(normal[0]) / 2, 1)
        along = 1 + rank + np.flatnonzero(first == second)
        error[going] = variance * (inverse[:, along, along] / precision[going].diagonal(0, 1, 2) ** 2).mean(1)
        height[np.linalg.norm((centre - places) / widths, axis=1) > _STRAY] = 0
        going = going[(size[going] >= 0.02) & (height[going] > 0)]
        if not len(going):
            break
    covariance = np.linalg.inv(precision)
    fwhm = FWHM_PER_SIGMA * np.sqrt(covariance.diagonal(0, 1, 2))
    in_core = (np.abs(pixels - centre[..., None]) <= np.maximum(_CORE * fwhm, 1)[..., None]).all(1)
    fits = (np.minimum(centre, ends.T - centre) >= fwhm).all(1) & (fwhm <= _GROWTH * widths).all(1)
    good = np.flatnonzero((height > 0) & (size <= _SETTLED) & ~(missing & in_core).any(1) & fits)
    return [
        Peak(centre[n], covariance[n], height[n], error[n] ** 0.5 / (2 * height[n]), fwhm[n]) for n in good
    ]
