"""Clear spots keep their own places in a frame that has been merged with its neighbours.

A spot that moves by a fraction of its width is the same specimen within the noise, so merging would smooth
its track. Each is moved back to where the frame alone shows it, by one step of Lucas and Kanade's fit.
"""

import numpy as np

from ..arrays import Array
from ..operators import FWHM_PER_SIGMA, Core
from ..solvers.surroundings import widened
from .pyramid import halved, softened

_CLEAR = 4.0  # Sigmas of one frame's noise by which a peak of its 2 x 2 blocks stands above those round it.
_PRECISE = 0.2  # A spot is moved if one frame gives its place in every direction to this share of its sigma.
_ROUND = 0.3  # That precision is no less in one direction than this share of the best. On a line it is.
_REACH = 2.0  # In widths of the PSF.
_BATCH = 1 << 18  # Pixels of the spots that are fitted together.


def keep_places(merged: Array, own: Array, core: Core) -> None:
    """Move each clear spot of the `merged` counts, in place, to where the frame's `own` counts have it."""
    widths = np.maximum(core.fwhm, 2) * (np.array(merged.shape) > 1)
    reach = np.ceil(_REACH * widths).astype(int)
    steps = np.indices(2 * reach + 1).reshape(3, -1) - reach[:, None]
    taper = np.exp(-np.square(np.square(steps / (0.75 * reach + 1e-9)[:, None]).sum(0)) / 2)
    peaks = _peaks(merged)
    for start in range(0, len(peaks), count := max(_BATCH // len(taper), 1)):
        _move(merged, own, peaks[start : start + count, :, None] + steps, taper, widths / FWHM_PER_SIGMA)


def _peaks(merged: Array) -> Array:
    """The pixels, as rows of (z, y, x), at which a peak stands clear of one frame's noise."""
    half = softened(np.nan_to_num(halved(merged)), 3, 3)
    heights = half - softened(half, 13)
    clear = np.square(heights.clip(0)) * 16 > _CLEAR**2 * np.maximum(half, 1)
    highest = widened(heights, (len(half) > 1, 1, 1))
    return np.argwhere(clear & (heights >= highest)) * (1, 2, 2)


def _move(merged: Array, own: Array, pixels: Array, taper: Array, sigmas: Array) -> None:
    """`pixels` are those round each spot, as (spot, axis, pixel)."""
    ends = np.array(merged.shape)[:, None] - 1

    def at(values: Array, shift: Array) -> Array:
        return np.asarray(values[tuple((pixels + shift[:, None]).clip(0, ends).swapaxes(0, 1))])

    still = np.zeros(3, int)
    light = at(merged, still)
    differences = at(own, still) - light
    axes = np.flatnonzero(sigmas)
    slopes = np.stack([at(merged, step) - at(merged, -step) for step in np.eye(3, dtype=int)[axes]], 1)
    slopes = slopes * (sigmas[axes, None] / 2)
    known = ((pixels >= 0) & (pixels <= ends)).all(1) & np.isfinite(differences + slopes.sum(1))
    slopes = np.nan_to_num(slopes) * known[:, None]
    weighted = slopes * (taper / np.fmax(light, 1))[:, None]
    precision = weighted * taper @ slopes.swapaxes(1, 2)
    strengths = np.linalg.eigvalsh(precision)
    spots = (strengths[:, 0] > _PRECISE**-2) & (strengths[:, 0] > _ROUND**2 * strengths[:, -1])
    moves = np.linalg.solve(precision[spots], weighted[spots] @ np.nan_to_num(differences[spots, :, None]))
    changes = (moves * slopes[spots]).sum(1) * taper
    np.add.at(merged, tuple(pixels[spots].clip(0, ends).swapaxes(0, 1)), changes)
