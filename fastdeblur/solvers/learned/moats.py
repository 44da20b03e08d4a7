"""Filling the moat round a bright source on an even sky.

A source that is sharper than its PSF, or clipped, is fitted best with a ring of negative light round it. The
data cannot show such a ring, since the source's own blur covers it. So an even sky is taken to go on there.
"""

import numpy as np

from ...arrays import Array
from ...kernels.bands import each
from ..canvas import Canvas
from ..problem import Problem
from ..surroundings import greatest_nearby, least_nearby, median_nearby

_LEEWAY = 0.5  # Sigmas by which a result may always lie under its sky.
_UNEVEN = 4.0  # Under an uneven sky, a result may lie deeper by this many times the unevenness.
_EVEN_SHARE = 0.2  # Less this share of the brightest source nearby, whose own halo makes a sky look uneven.
_COVERED = 4.0  # A pixel is raised by at most so many times the blurred light that lies over the sky there.
_NOTICEABLE = 3.0  # Sigmas. If a pixel is raised by more, the sources are fitted again.


def fill_moats(
    problem: Problem, canvas: Canvas, u: Array, model: Array, noise: Array | float, scratch: Array
) -> bool:
    """Raise `u`, in place. `model` is `u` blurred, and `noise` scales the variance in each block.

    Returns whether enough light was added that the sources must be fitted again.
    """
    blurred = _halved(canvas.coarse(model))
    least = least_nearby(blurred, deep=True)
    unevenness = median_nearby(blurred) - least
    height = greatest_nearby(blurred) - least
    floor = np.minimum(least, median_nearby(_halved(canvas.coarse(u))))
    noise = _halved(noise) if isinstance(noise, np.ndarray) else noise
    least_noise = float(np.min(noise))
    floor -= _LEEWAY * np.sqrt(noise * np.maximum(least + problem.least_background, 0))
    floor -= np.maximum(_UNEVEN * unevenness - _EVEN_SHARE * height, 0)
    if not (floor > 0).any():
        return False
    canvas.expand(floor.repeat(2, 1).repeat(2, 2), scratch)

    def fill(light: Array, floors: Array, blur: Array) -> bool:
        sunk = np.unravel_index(np.flatnonzero(light < floors), light.shape)
        floor = floors[sunk]
        added = np.minimum(floor - light[sunk], _COVERED * np.maximum(blur[sunk] - floor, 0))
        light[sunk] += added
        return bool((added > _NOTICEABLE * np.sqrt(least_noise * (floor + problem.least_background))).any())

    return any(each(fill, u, scratch, model))


def _halved(blocks: Array) -> Array:
    """The means of 2 x 2 blocks in each plane. The canvas has an even number of them."""
    rows = blocks[:, ::2] + blocks[:, 1::2]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)
