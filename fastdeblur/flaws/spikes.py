"""Hot and dead pixels and cosmic rays: what is sharper than the PSF lets any scene be.

A pixel's height over the median of its 3 x 3 neighbours is set against the height of that median over
the 7 x 7 one, after van Dokkum (2001). The PSF itself says how large their ratio can be for a star.
"""

import numpy as np

from ..arrays import Array, as_volume
from ..operators.core import Core
from ..solvers.frame import Camera

_SIGMAS = 6.0
_SIGMAS_BESIDE = 4.0  # Enough for a pixel that touches a spike.
_MARGIN = 2.5  # On the PSF's own sharpness, since the real PSF may be narrower.
_LEAST_SHARPNESS = 1.3
_LINE = 0.3  # A row or column with this share of spikes is bad from end to end.
_MEDIAN_SQUARE = 0.455 * 1.25  # Of a pixel less its neighbours' mean, in noise of variance 1.
_MOST = 0.03  # When more of a plane than this is too sharp, the fault is not the pixels'.


def spikes(pixels: Array, left_out: Array | None, camera: Camera, core: Core) -> Array:
    """Their flat indices. Each plane of a stack is searched alone, as the camera saw it."""
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < 8 or not core.fwhm[1:].all():
        return np.empty(0, int)
    limit, found = _sharpness_allowed(core), []
    for number, plane in enumerate(as_volume(pixels)):
        photons = camera.counts(plane, np.empty(plane.shape, np.float32))
        if left_out is not None:
            photons[as_volume(left_out)[number]] = np.nan
        flat = _in_plane(photons, limit)
        if len(flat) <= _MOST * plane.size:
            found.append(flat + number * plane.size)
    return np.concatenate([np.empty(0, int), *found])


def _sharpness_allowed(core: Core) -> float:
    focus = core.cut(np.array([0, 3, 3]))[0]
    near = np.median(focus[2:5, 2:5])
    own = (focus[2:5, 2:5].max() - near) / max(near - np.median(focus), 1e-3 * focus.max(), 1e-30)
    return max(_MARGIN * float(own), _LEAST_SHARPNESS)


def _in_plane(photons: Array, limit: float) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        padded = np.pad(photons, 3, "reflect", reflect_type="odd")  # Slopes go on past the edge.
    values, width = padded.reshape(-1), padded.shape[1]
    marked, inside = np.zeros((2, *padded.shape), bool)
    inside[3:-3, 3:-3] = True
    near, far = ((np.arange(-r, r + 1)[:, None] * width + np.arange(-r, r + 1)).ravel() for r in (1, 3))
    suspects, scatter = _suspects(values, width)
    for peeled in range(4):  # A thick track or cluster goes from its rim inwards.
        suspects = suspects[inside.take(suspects) & ~np.isnan(values[suspects])]
        if not peeled:  # At the rim of a masked region, the medians lean to one side.
            suspects = suspects[np.isnan(values[suspects[:, None] + near]).sum(1) < 2]
        low, middle, high = _quantiles(values[suspects[:, None] + near], (0.25, 0.5, 0.75))
        if peeled:  # Beside a dead pixel, the darker neighbours may well be dead too.
            middle = np.where(values[suspects] < middle, high, middle)
        strong = _deviation(values[suspects], middle) > scatter * (_SIGMAS_BESIDE if peeled else _SIGMAS)
        suspects, low, middle, high = suspects[strong], low[strong], middle[strong], high[strong]
        floor, usual, ceiling = _quantiles(values[suspects[:, None] + far], (0.25, 0.5, 0.75))
        height = values[suspects] - middle
        structure = np.where(
            height > 0,
            np.maximum(np.abs(middle - floor), 2 * (middle - low)),
            np.maximum(np.abs(ceiling - middle), 2 * (high - middle)),
        )
        sharp = np.abs(height) > limit * (structure + np.sqrt(np.maximum(middle, 0) + 1) / 2)
        suspects = suspects[sharp & ((values[suspects] - usual) / height > 0.5)]
        if not len(suspects):
            break
        marked.reshape(-1)[suspects], values[suspects] = True, np.nan
        suspects = np.unique(suspects[:, None] + near)
    found = marked[3:-3, 3:-3]
    for lines in (found, found.T):
        lines[lines.sum(1) > max(_LINE * lines.shape[1], 16)] = True
    return np.flatnonzero(found)


def _suspects(values: Array, width: int) -> tuple[Array, float]:
    """A quick sieve for pixels that differ much from the mean of their four neighbours.

    Also gives how many times more than the noise the typical pixel does, as in a grainy image.
    """
    here = values[width:-width]
    with np.errstate(over="ignore", invalid="ignore"):
        around = values[: -2 * width] + values[2 * width :]
        around += values[width - 1 : -width - 1]
        around += values[width + 1 : len(values) - width + 1]
        around *= 0.25
        squares = np.square(here - around)
        squares /= np.abs(around) + 1
    some = squares[:: len(squares) // 2000 | 1]
    some = some[np.isfinite(some)]
    excess = max(float(np.median(some)) / _MEDIAN_SQUARE, 1) if some.size else 1.0
    return np.flatnonzero(~(squares <= 3.5**2 * excess) & ~np.isnan(here)) + width, excess**0.5


def _quantiles(rows: Array, shares: tuple[float, ...]) -> list[Array]:
    """Of each row, leaving out NaN."""
    rows, last = np.sort(rows, axis=1), np.count_nonzero(~np.isnan(rows), axis=1) - 1
    return [rows[np.arange(len(rows)), (share * last).astype(int)] for share in shares]


def _deviation(values: Array, expected: Array) -> Array:
    """In standard deviations. Few counts stray further up than down, which the square root allows for."""
    level = np.maximum(expected, 0)
    above = 2 * (np.sqrt(np.maximum(values - expected, 0) + level + 0.375) - np.sqrt(level + 0.375))
    return np.maximum(above, (expected - values) / np.sqrt(level + 1))
