"""A first estimate of the scene: the data, with their gaps filled, spread back through the PSF."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..bands import each
from ..kernels.threads import shared
from ..operators.blocks import Blocks, filled_ratio
from .problem import Problem


def first_estimate(problem: Problem, out: Array, scratch: Sequence[Array]) -> None:
    light, wider = scratch
    each(np.subtract, problem.counts, problem.background, light)
    if problem.seen < problem.observed.size:
        _fill_gaps(problem, light, wider)
    mirror(problem, light)
    problem.blur.adjoint(light, out)


def mirror(problem: Problem, u: Array, axes: Sequence[int] = (0, 1, 2)) -> None:
    """Fill the margin with the frame's reflection."""
    for axis, side in ((axis, problem.window[axis]) for axis in axes):
        n, margin = side.stop - side.start, np.r_[: side.start, side.stop : u.shape[axis]]
        index = (margin - side.start) % (2 * n)
        index = side.start + np.minimum(index, 2 * n - 1 - index)

        def reflect(view: Array, margin: Array = margin, index: Array = index) -> None:
            view[margin] = view[index]

        parts = np.array_split(u, 1 + (u.size >> 21), 0 if axis else 1)
        shared(reflect, (part.swapaxes(0, axis) for part in parts))


def _fill_gaps(problem: Problem, light: Array, wider: Array) -> None:
    """A clipped pixel takes its level, and one that is left out takes that of its surroundings."""

    def part(counts: Array, light: Array, known: Array) -> None:
        if problem.clipped:
            np.subtract(light, 2 * counts + 1, out=light, where=counts < -1)
        light *= np.not_equal(counts, -1, out=known)

    each(part, problem.counts, light, wider)
    blocks = Blocks(light.shape, (1, 2, 2))
    blocks.expand(filled_ratio(blocks.sums(light), blocks.sums(wider)), wider)
    each(lambda counts, out, near: np.copyto(out, near, where=counts == -1), problem.counts, light, wider)
