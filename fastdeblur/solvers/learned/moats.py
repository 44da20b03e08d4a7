"""Filling the moat round a bright source on an even sky.

A source that is sharper than its PSF, or clipped, is fitted best with a ring of negative light round it. The
data cannot show such a ring, since the source's own blur covers it. So an even sky is taken to go on there.
"""

import numpy as np

from ...arrays import Array
from ...kernels.bands import each
from ..canvas import Canvas
from ..problem import Problem
from ..surroundings import greatest_nearby, least_nearby, median_nearby, widened

_LEEWAY = 0.4  # Sigmas by which a result may always lie under its sky.
_UNEVEN = 4.0  # Under an uneven sky, a result may lie deeper by this many times the unevenness.
_EVEN_SHARE = 0.2  # Less this share of the brightest source nearby, whose own halo makes a sky look uneven.
_POINT = (0, 2, 2)  # The blocks that a point reaches, along z, y and x.
_RING = np.nonzero(np.pad(np.zeros((3, 3)), 1, constant_values=1))  # The outermost of those blocks.
_STANDS_OUT = 10.0  # It stands so many times as far above a sloping sky as they do, and as the noise.
_COVERED = 4.0  # A pixel is raised by at most so many times the blurred light that lies over the sky there.
_NOTICEABLE = 3.0  # Sigmas. If a pixel is raised by more, the scene is blurred again.


def sky_floor(problem: Problem, canvas: Canvas, u: Array, model: Array, noise: float) -> Array:
    """For each block, the level under which the scene `u` would have a moat. `model` is `u` blurred.

    `noise` scales the variance of the photons.
    """
    fine = canvas.coarse(model)
    mix = canvas.coarse(u)
    blurred = _halved(fine)
    least = least_nearby(blurred, deep=True)
    unevenness = median_nearby(blurred) - least
    height = greatest_nearby(blurred) - least
    floor = np.minimum(least, median_nearby(_halved(mix)))
    variance = _halved(noise / canvas.coarse(problem.coverage)) if problem.has_coverage else noise
    sigma = np.sqrt(variance * np.maximum(least + problem.least_background, 0))
    floor -= _LEEWAY * sigma
    floor -= np.maximum(_UNEVEN * unevenness - _EVEN_SHARE * height, 0)
    if len(fine) > 1:
        return _doubled(floor)
    return np.asarray(np.maximum(_doubled(floor), _under_points(fine, mix, _doubled(sigma))))


def _under_points(blurred: Array, mix: Array, sigma: Array) -> Array:
    """The floor round each bright point on a sky that slopes, as at a vignetted edge; and 0 elsewhere."""
    sky = widened(-widened(-blurred, _POINT), _POINT)  # An opening, which follows a slope.
    above = blurred - sky
    points = above > _STANDS_OUT * sigma
    _, rows, columns = np.nonzero(points)
    ring, skies = (
        np.pad(one[0], _POINT[1], "edge")[rows[:, None] + _RING[0], columns[:, None] + _RING[1]]
        for one in (above, sky)
    )
    # A line goes on to both sides. A few of the blocks may hold other points.
    around = np.maximum(np.minimum(ring, ring[:, ::-1]).max(1), np.sort(ring)[:, -4])
    # The opening also cuts bits off the curved edge of a bright body, where the sky is no slope but a cliff.
    points[0, rows, columns] = above[0, rows, columns] > np.maximum(_STANDS_OUT * around, np.ptp(skies, 1))
    return np.asarray(widened(points, _POINT) * (np.minimum(sky, median_nearby(mix)) - sigma))


def fill_moats(
    problem: Problem, canvas: Canvas, u: Array, model: Array, floor: Array, noise: float, scratch: Array
) -> bool:
    """Raise `u` towards its `sky_floor`, in place. Returns whether that leaves `model` far out of date."""
    if not (floor > 0).any():
        return False
    canvas.expand(floor, scratch)
    least_noise = noise / float(problem.coverage.max())

    def fill(light: Array, floors: Array, blur: Array) -> bool:
        sunk = np.unravel_index(np.flatnonzero(light < floors), light.shape)
        floor = floors[sunk]
        added = np.minimum(floor - light[sunk], _COVERED * np.maximum(blur[sunk] - floor, 0))
        light[sunk] += added
        return bool((added > _NOTICEABLE * np.sqrt(least_noise * (floor + problem.least_background))).any())

    return any(each(fill, u, scratch, model))


def _doubled(blocks: Array) -> Array:
    return blocks.repeat(2, 1).repeat(2, 2)


def _halved(blocks: Array) -> Array:
    """The means of 2 x 2 blocks in each plane. The canvas has an even number of them."""
    rows = blocks[:, ::2] + blocks[:, 1::2]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)
