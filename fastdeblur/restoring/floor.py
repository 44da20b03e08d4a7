"""A floor under the estimate, which leaves no room for a dark ring beside something bright.

A dark line or gap in the scene leaves a dip in the data, and a second blur partly fills that dip. A
ring leaves none. So the floor is the darkest level nearby, less twice what such a blur adds.
"""

import numpy as np

from ..arrays import Array
from ..operators.blocks import Blocks, soften
from ..solvers.problem import Problem

_REACHES = (2, 4)  # What "nearby" is, in blocks. Each gives a floor, and the highest holds.
_DEPTH = 2.0
_SIGMAS = 1.0  # So much of a dip may be noise.
_LEAST_CORE = 0.6  # A PSF with less of its light near its middle throws haze, which must be free to go.


def floor_under(problem: Problem, smoothed: Array, trust: Array | None, scratch: Array) -> Array | None:
    """`smoothed` is the light of the extended scene, blurred a second time.

    Under a point, where `trust` is low, a dip is more likely an error of the point's fit.
    """
    core = problem.work.core
    if core.cut(core.pixels(1.5)).sum() < _LEAST_CORE:
        return None
    blocks = Blocks(smoothed.shape, np.maximum(core.pixels(0.6), np.minimum(smoothed.shape, 2)))
    np.subtract(problem.counts, problem.background, out=scratch)
    np.copyto(scratch, smoothed, where=problem.counts < 0)
    if trust is not None:
        scratch += np.maximum(smoothed - scratch, 0) * (1 - trust)
    once, twice, floors = blocks.means(scratch), blocks.means(smoothed), []
    noise = _SIGMAS * np.sqrt(np.maximum(twice + problem.least_background, 1) / blocks.sides.prod())
    for reach in range(1, max(_REACHES) + 1):
        once, twice, noise = _eroded(once), _eroded(twice), _eroded(noise)
        if reach in _REACHES:
            floors.append(once - _DEPTH * np.maximum(twice - once - noise, 0))
    floor = problem.work.empty()
    blocks.expand(soften(np.max(floors, axis=0)), floor)
    return floor


def _eroded(coarse: Array) -> Array:
    """The least of each value and its neighbours."""
    for axis in range(3):
        view = coarse.swapaxes(0, axis)
        least = view.copy(order="K")
        np.minimum(least[1:], view[:-1], out=least[1:])
        np.minimum(least[:-1], view[1:], out=least[:-1])
        coarse = least.swapaxes(0, axis)
    return coarse
