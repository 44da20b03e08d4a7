"""How well a PSF predicts photons that a restoration has not seen.

Each count is split at random into two independent images. One is restored, and blurred again to
predict the other. Too wide a PSF cannot fit the data; too narrow a one needs a rougher scene, which
the prior resists.
"""

from dataclasses import replace

import numpy as np

from .. import progress
from ..arrays import Array, as_volume
from ..operators.blocks import soften
from ..operators.psf import Psf
from ..operators.workspace import Workspace
from ..solvers.adaptive import AdaptiveDescent
from ..solvers.loop import iterate
from ..solvers.problem import Photons, Problem

_KEPT = 0.8
_BRIGHTEST = 1500.0  # Photons. Above this the prior, not the noise, limits the fit.
_ITERATIONS = 70


def level_of(counts: Array) -> float:
    """The count at the typical photon."""
    seen = np.maximum(counts, 0).astype(float)
    return float(np.square(seen).sum() / max(seen.sum(), 1e-9))


def refitted(problem: Problem, strength: float, iterations: int) -> Array:
    """The counts that a short solve predicts for the frame."""
    start = problem.work.empty()
    problem.smoothed(problem.work.empty(), start)
    start -= problem.background
    solver = AdaptiveDescent(problem, strength, np.maximum(start, 0.02 * min(problem.mean, 100), out=start))
    with progress.stage(0.08):
        iterate(solver, 0, iterations)
    problem.blur.forward(solver.image(), solver.scratch)
    return np.asarray((solver.scratch + problem.background)[problem.window], float)


class HeldOut:
    """2D crops of one image, each split in two."""

    def __init__(self, crops: list[Photons], spacing: tuple[float, ...] | None) -> None:
        level = max(level_of(np.concatenate([crop.counts.ravel() for crop in crops])), 1)
        self._share = share = min(_KEPT, _BRIGHTEST / level)
        self.level, self._spacing, self._parts = share * level, spacing, []
        random = np.random.default_rng(20090417)  # Not one that made test data.
        for crop in crops:
            seen, counts = crop.counts >= 0, np.maximum(crop.counts, 0)
            whole, fraction = np.divmod(counts, 1)
            kept = random.binomial(whole.astype(np.int64), share) + share * fraction
            usual = soften(as_volume(counts), 4) / np.maximum(soften(as_volume(seen * 1.0), 4), 1e-3)
            variance = np.maximum(usual, 0.5) / (1 - _KEPT) * _KEPT / share
            restored = replace(
                crop, counts=np.where(seen, kept, -1).astype(counts.dtype), background=crop.background * share
            )
            self._parts.append((restored, (counts - kept) / (1 - share), seen / variance))

    def score(self, psf: Array) -> float:
        """About minus the log-likelihood of the unseen photons."""
        total = 0.0
        for restored, unseen, weights in self._parts:
            work = Workspace(unseen.shape, Psf(psf), False, restored.counts.dtype, solves=False)
            predicted = refitted(Problem(work, restored, self._spacing), 1.0, _ITERATIONS) / self._share
            total += float((np.square(predicted - unseen) * weights).sum()) / 2
        return total
