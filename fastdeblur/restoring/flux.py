"""Giving back the light that a prior takes from faint structure."""

import numpy as np

from ..arrays import Array
from ..operators.blocks import Blocks, soften
from ..solvers.problem import Problem


def restore_flux(problem: Problem, u: Array, scratch: Array) -> None:
    """Scale `u`, in place, by the smoothed local ratio of counts to model.

    One factor alone would hand the faint parts' loss to bright stars, and would differ from tile to
    tile. Only what the local ratio leaves over is spread evenly.
    """
    blocks = Blocks(u.shape, [8 if u.shape[0] > 1 else 16] * 3)
    problem.blur.forward(u, scratch)
    scratch += problem.background
    scratch *= problem.counts >= 0
    model = np.maximum(soften(blocks.sums(scratch)), 0)
    counts = soften(blocks.sums(np.maximum(problem.counts, 0, out=scratch)))
    total = scratch.sum(dtype=float)
    least = problem.floor / 64
    blocks.expand(np.clip((counts + least) / (model + least), 0.5, 2), scratch)
    u += problem.least_background
    u *= scratch
    # The ratio's smoothing leaves a little over, most of all in small volumes.
    uneven = problem.background - problem.least_background
    light = np.multiply(u, problem.coverage, out=scratch).sum(dtype=float)
    light += (
        np.broadcast_to(uneven, u.shape).sum(where=problem.counts >= 0, dtype=float) if uneven.any() else 0
    )
    u *= float(total / light) if light else 1
    u -= problem.least_background
    np.clip(u, problem.lower, problem.upper, out=u)
