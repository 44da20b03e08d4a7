"""Giving back the light that a prior takes from faint structure."""

import numpy as np

from ..arrays import Array
from ..model.problem import Problem


def restore_flux(problem: Problem, u: Array, scratch: Array) -> None:
    """Scale `u`, in place, by the smoothed local ratio of counts to model.

    One factor alone would hand the faint parts' loss to bright stars, and would differ from tile to
    tile. Only what the local ratio leaves over is spread evenly.
    """
    block = 8 if u.shape[0] > 1 else 16
    problem.blur.forward(u, scratch)
    scratch += problem.background
    scratch *= problem.counts >= 0
    model = _local_sums(scratch, block)
    counts = _local_sums(np.maximum(problem.counts, 0, out=scratch), block)
    total = scratch.sum(dtype=float)
    factor = np.clip((counts + problem.floor) / (model + problem.floor), 0.5, 2).astype(u.dtype)
    for axis, n in enumerate(u.shape):
        factor = _stretched(factor, axis, n, block, scratch if axis == 2 else None)
    u += problem.least_background
    u *= factor
    # The ratio's smoothing leaves a little over, most of all in small volumes.
    uneven = problem.background - problem.least_background
    light = np.multiply(u, problem.coverage, out=scratch).sum(dtype=float)
    light += np.broadcast_to(uneven, u.shape).sum(where=problem.counts >= 0) if uneven.any() else 0
    u *= float(total / light) if light else 1
    u -= problem.least_background
    np.clip(u, problem.lower, problem.upper, out=u)


def _local_sums(values: Array, block: int) -> Array:
    """Sums over blocks, each then mixed with its neighbours."""
    for axis in (2, 1, 0):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], block), axis).astype(float)
        index = np.arange(values.shape[axis])
        values = (
            2 * values + values.take(index - 1, axis, mode="clip") + values.take(index + 1, axis, mode="clip")
        )
    return np.maximum(values, 0)


def _stretched(values: Array, axis: int, n: int, block: int, out: Array | None) -> Array:
    """Linear interpolation from the blocks' centres to `n` pixels."""
    below, fraction = np.divmod(np.maximum((np.arange(n) + 0.5) / block - 0.5, 0), 1)
    slopes = np.diff(values, axis=axis, append=values.take([-1], axis))
    out = slopes.take(below.astype(int), axis, out, "clip")
    out *= fraction.astype(values.dtype).reshape(-1, *[1] * (2 - axis))
    out += values.take(below.astype(int), axis, mode="clip")
    return out
