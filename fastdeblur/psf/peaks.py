"""The compact peaks of an image, each with the Gaussian that fits it."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..operators.core import FWHM_PER_SIGMA

_SCALES = (1.0, 2.5)  # The sigmas at which peaks are sought.
_SIGMAS = 6.0  # A fainter peak is not even a neighbour.
_FITTED_SIGMAS = 10.0
_MOST = 200  # Fits in one frame,
_EFFORT = 200_000  # or until they have covered this many pixels.
_NARROWEST = 1.25  # FWHM in pixels. Hot pixels and cosmic rays are narrower.
_WINDOW = 3.0  # The sigmas of a Gaussian over which it is fitted.


class Peak(NamedTuple):
    centre: Array
    covariance: Array
    height: float
    error: float  # Of the logarithm of its width.

    @property
    def fwhm(self) -> Array:
        return FWHM_PER_SIGMA * np.sqrt(np.diag(self.covariance))


def find(image: Array) -> tuple[Array, Array]:
    """The places and heights of all that stands out from the noise, the highest first."""
    from scipy import ndimage

    filled = np.nan_to_num(image, nan=float(np.nanmedian(image[..., ::3, ::3])))
    places, heights = np.empty((0, image.ndim), int), np.empty(0)
    for scale in _SCALES:
        smooth = ndimage.gaussian_filter(filled, scale, truncate=3)
        bulge = smooth - ndimage.uniform_filter(smooth, 2 * round(3 * scale) + 1)
        noise = 1.4826 * np.median(np.abs(bulge[..., ::3, ::3])) + 1e-5 * bulge.max()
        found = np.argwhere((bulge > _SIGMAS * noise) & (bulge == ndimage.maximum_filter(bulge, 3)))
        sigmas = bulge[tuple(found.T)] / noise
        order = np.argsort(-sigmas, kind="stable")[:3000]
        places, heights = np.r_[places, found[order]], np.r_[heights, sigmas[order]]
    order = np.argsort(-heights, kind="stable")
    return places[order], heights[order]


def fitted(image: Array, places: Array, sigmas: Array, pieces: int = 1) -> list[Peak]:
    """The peaks that could be points: bright enough, whole, and wider than a camera's flaws.

    `image` is NaN where it is clipped or masked. It is one of so many `pieces`, which share the effort.
    """
    peaks, taken, tries, pixels = list[Peak](), np.zeros(image.shape, bool), 0, 0
    # In a stack, the rings round a bright bead are peaks too.
    least = max(_FITTED_SIGMAS, sigmas.max(initial=0) / 30 if image.ndim == 3 else 0)
    for place in places[sigmas > least]:
        if taken[tuple(place)]:
            continue
        taken[_box(place, np.ones(image.ndim), image.shape)] = True
        if (widths := _widths(image, place)) is None:
            continue
        if 4 * widths[-2:].min() < widths[-2:].max() or (peaks and (widths > 4 * _narrow(peaks)).any()):
            continue
        if tries * pieces >= _MOST or (tries > 10 and pixels * pieces > _EFFORT):
            break
        tries, pixels = tries + 1, pixels + np.prod(3.6 * widths + 3)
        peak = _fit(image, place, widths)
        if peak is None or any(
            (np.abs(peak.centre - other.centre) < peak.fwhm / 2).all() for other in peaks[-30:]
        ):
            continue
        taken[_box(peak.centre, 0.6 * peak.fwhm, image.shape)] = True
        if FWHM_PER_SIGMA**2 * np.linalg.eigvalsh(peak.covariance[-2:, -2:])[0] > _NARROWEST**2:
            peaks.append(peak)
    return peaks


def _narrow(peaks: list[Peak]) -> Array:
    """A width that points cannot be far above, once a few peaks have shown it."""
    return np.sort([peak.fwhm for peak in peaks[:12]], axis=0)[2] if len(peaks) > 2 else np.array(np.inf)


def _box(centre: Array, reach: Array, shape: tuple[int, ...]) -> tuple[slice, ...]:
    sides = zip(centre, reach, shape, strict=True)
    return tuple(slice(max(round(c - r), 0), min(round(c + r) + 1, n)) for c, r, n in sides)


def _widths(image: Array, place: Array) -> Array | None:
    """A rough FWHM along each axis; None for a lone pixel, or one that is not data."""
    widths = []
    for axis, at in enumerate(place):
        start = max(at - 24, 0)
        line = image[(*place[:axis], slice(start, at + 25), *place[axis + 1 :])]
        at -= start
        if np.isnan(line[max(at - 1, 0) : at + 2]).any():
            return None
        line = np.nan_to_num(line - np.nanquantile(line, 0.25))
        near = line[max(at - 1, 0) : at + 2]
        if axis >= image.ndim - 2 and near.sum() < 1.3 * near.max():
            return None
        dark = np.flatnonzero(np.convolve(line, [0.25, 0.5, 0.25], "same") < near.mean() / 2)
        dark = np.r_[-1, dark, len(line)]
        widths.append(max(dark[dark > at][0] - dark[dark < at][-1] - 1.5, 1.5))
    return np.array(widths)


def _fit(image: Array, place: Array, widths: Array) -> Peak | None:
    """Gauss-Newton steps for a Gaussian on a sloping floor, in a soft window that follows the Gaussian."""
    rank, (first, second) = image.ndim, np.triu_indices(image.ndim)
    box = _box(place, np.ceil(1.8 * widths) + 1, image.shape)
    values = image[box].ravel().astype(float)
    pixels = np.mgrid[box].reshape(rank, -1).T.astype(float)
    missing = pixels[np.isnan(values)]
    pixels = pixels[~np.isnan(values)]
    values = values[~np.isnan(values)]
    centre, precision = place.astype(float), np.diag((FWHM_PER_SIGMA / widths) ** 2)
    for _ in range(12):
        offsets = pixels - centre
        pulls = offsets @ precision
        squares = (pulls * offsets).sum(1)
        bell, window = np.exp(-squares / 2), np.exp(-((squares / _WINDOW**2) ** 2))
        bends = -offsets[:, first] * offsets[:, second] * np.where(first == second, 0.5, 1)
        design = np.c_[bell, bell[:, None] * pulls, bell[:, None] * bends, np.ones(len(bell)), offsets]
        normal = (design.T * window) @ design
        inverse = np.linalg.inv(normal + np.diag(1e-6 * np.diag(normal) + 1e-12))
        solution = inverse @ (design.T @ (window * values))
        if not (height := solution[0]) > 0:
            return None
        move, change = solution[1 : 1 + rank] / height, np.zeros((rank, rank))
        change[first, second] = change[second, first] = solution[1 + rank : 1 + rank + len(first)] / height
        size = max(
            np.abs(np.linalg.eigvals(np.linalg.solve(precision, change))).max(),
            np.sqrt(move @ precision @ move),
        )
        share = 0.5 / max(size, 0.5)
        centre, precision = centre + share * move, precision + share * change
        if size < 0.02:
            break
        if np.linalg.norm((centre - place) / widths) > 1.5:
            return None
    covariance = np.linalg.inv(precision)
    fwhm = FWHM_PER_SIGMA * np.sqrt(np.diag(covariance))
    room = np.minimum(centre, np.array(image.shape) - 1 - centre)
    holed = (np.abs(missing - centre) <= np.maximum(0.7 * fwhm, 1)).all(1).any()
    if size > 0.1 or holed or (room < fwhm).any() or (fwhm > 2.5 * widths).any():
        return None
    free = max(window.sum() - len(solution) / 2, 1)
    variance = (window * (values - design @ solution) ** 2).sum() / free
    along = 1 + rank + np.flatnonzero(first == second)
    errors = np.diag(inverse)[along] / np.diag(precision) ** 2
    return Peak(centre, covariance, float(height), math.sqrt(variance * errors.mean()) / (2 * height))
