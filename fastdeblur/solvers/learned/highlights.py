"""Saturated regions, whose light the data bound only from below."""

import numpy as np

from ...arrays import Array
from ..problem import Problem


def keep_highlights(problem: Problem, u: Array) -> None:
    """Raise the insides of saturated regions to at least the level of saturation, and fill their craters."""
    if not problem.has_clipped:
        return
    where, levels = problem.clipped()
    row = u.shape[2]
    clipped = np.zeros(u.size, bool)
    clipped[where] = True
    inner = np.all([clipped[(where + step) % u.size] for step in (1, -1, row, -row)], 0)
    level = levels[inner] - np.broadcast_to(problem.background, u.shape).flat[where[inner]]
    u.flat[where[inner]] = np.maximum(u.flat[where[inner]], np.minimum(level, problem.bounds[1]))
    u.flat[where] = _lowest_rim(u.flat[where].astype(float), where, row)


def _lowest_rim(values: Array, where: Array, row: int) -> Array:
    """The level to which water would fill each pixel, if it could run off only along rows and columns.

    The pixels have these `values` and the flat indices `where`, in an image whose rows have this length.
    """
    rim = np.full(len(where), np.inf)
    for step in (1, row):
        forward = np.argsort(where % step, kind="stable")
        for order in (forward, forward[::-1]):
            # Each run of pixels is lifted above those before it, so that one running maximum serves all.
            starts_a_run = np.abs(np.diff(where[order], prepend=-1)) != step
            lift = np.cumsum(starts_a_run) * (np.ptp(values) + 1)
            rim[order] = np.minimum(rim[order], np.maximum.accumulate(values[order] + lift) - lift)
    return rim
