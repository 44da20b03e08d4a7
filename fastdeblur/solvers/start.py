"""A first estimate of the scene: the data, with their gaps filled, spread back through the PSF."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..operators.blocks import Blocks, filled_ratio
from ..operators.copying import copy
from .problem import Problem


def first_estimate(problem: Problem, out: Array, scratch: Sequence[Array]) -> None:
    light, wider = scratch
    if problem.background.size < light.size:
        copy(problem.counts, light, (problem.least_background, 1, 0))
    else:
        np.subtract(problem.counts, problem.background, out=light)
    if problem.seen < problem.observed.size:
        _fill_gaps(problem, light, wider)
    mirror(problem, light)
    problem.blur.adjoint(light, out)


def mirror(problem: Problem, u: Array, axes: Sequence[int] = (0, 1, 2)) -> None:
    """Fill the margin with the frame's reflection."""
    for axis, side in ((axis, problem.window[axis]) for axis in axes):
        view, n = u.swapaxes(0, axis), side.stop - side.start
        margin = np.r_[: side.start, side.stop : len(view)]
        index = (margin - side.start) % (2 * n)
        view[margin] = view[side.start + np.minimum(index, 2 * n - 1 - index)]


def _fill_gaps(problem: Problem, light: Array, wider: Array) -> None:
    """A clipped pixel takes its level, and one that is left out takes that of its surroundings."""
    counts, blocks = problem.counts, Blocks(light.shape, (1, 2, 2))
    np.subtract(light, 2 * counts + 1, out=light, where=counts < -1)
    known = np.not_equal(counts, -1, out=wider)
    light *= known
    blocks.expand(filled_ratio(blocks.sums(light), blocks.sums(known)), wider)
    np.copyto(light, wider, where=counts == -1)
