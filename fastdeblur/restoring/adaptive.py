"""A problem under the default."""

import numpy as np

from ..arrays import Array
from ..model.priors import ADAPTIVE
from ..operators.workspace import Workspace
from ..solvers.learned import Learned, drawing_taps
from ..solvers.problem import Photons, Problem
from .task import Solution, Task

_MISFIT = 1.5  # A chi-square above which the margin may be to blame.
_LEAST_NOISE = 1e-4  # Of the camera's, for a weight of 0.


def solve(task: Task) -> Solution:
    problem, haze, guide = task.problem, task.haze, None
    noise = max(task.recipe.weight * ADAPTIVE.scale, _LEAST_NOISE)
    if task.guide is not None:
        noise *= task.recipe.guide_noise
        guide = Learned(_like(problem, task.guide), corner=task.corner)
    solver = Learned(problem, noise, haze, task.corner, guide)
    run = task.run(solver, solver.image)
    if run.reason == "diverged":
        problem.as_observed(u := solver.image())
    else:
        u = solver.result()
    residuals = task.residuals(u, solver.scratch)
    if residuals.squares > _MISFIT * residuals.expected and run.reason != "diverged" and solver.fit_margin():
        residuals = task.residuals(u, solver.scratch)
    solver.canvas.smooth(u, drawing_taps(problem.work.core), solver.scratch)
    return Solution(solver.scratch, [run], residuals)


def _like(problem: Problem, counts: Array) -> Problem:
    """Other counts on a grid of their own, with the same pixels left out or clipped."""
    work, own = problem.work, problem.observed.reshape(counts.shape)
    known = np.isfinite(counts) & (own != -1)
    counts = np.maximum(np.where(known, counts, 0), 0)
    photons = Photons(np.where(known & (own >= 0), counts, -1).astype(work.dtype), 0.0, 0.0, np.inf)
    other = Problem(
        Workspace(counts.shape, work.psf, problem.periodic, work.dtype, solves=False), photons, None
    )
    other.at_least(known & (own < -1), counts)
    return other
