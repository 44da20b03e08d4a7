"""The solve under TV and its relatives. A blend is the weighted mean of the solutions under each prior."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..model import Prior
from ..operators import Blocks, soften
from .em import AcceleratedEM
from .loop import Run, Solver, iterate
from .paper import Iadmnd, Iadmnda, Pidal, Plad
from .problem import Problem
from .richardson_lucy import Lucy
from .scaled import Scaled
from .task import Backend, Solution, Task

PAPER: dict[str, Callable[..., Solver]] = dict(iadmnda=Iadmnda, iadmnd=Iadmnd, plad=Plad, pidal=Pidal)


def solve(task: Task) -> Solution:
    """Solve under each prior of the blend, and average the results by their shares."""
    (blended, prior), *others = task.blend
    u, run, scratch = _under(prior, task)
    runs = [run]
    if others:
        u = u.copy()  # The next solver takes the same buffers.
    for share, prior in others:
        if runs[-1].reason in ("callback", "diverged"):
            break
        part, run, scratch = _under(prior, task)
        runs.append(run)
        blended += share
        part -= u
        part *= share / blended
        u += part
    if any(prior.square_root for _, prior in task.blend):
        restore_flux(task.problem, u, scratch)
    return Solution(u, runs, task.residuals(u, scratch), scratch)


def _under(prior: Prior, task: Task) -> tuple[Array, Run, Array]:
    """Solve under one prior. Returns the solution, its run, and an image that is free for other use."""
    problem = task.problem
    weight = task.weight
    start = None if task.last is None else task.last.get(prior.name)
    if task.haze is not None:  # The variable is then the core's share of the scene.
        weight /= task.haze.share**prior.power
        start = task.haze.scene_on(problem.grid, problem.work.empty())
    if (method := task.options.method).name in PAPER:
        kind: Callable[..., Solver] = Scaled if method.is_scaled else PAPER[method.name]
        solver = kind(problem, weight, method)
    elif method.name == "auto":
        solver = AcceleratedEM(problem, weight, prior, start)
    else:
        solver = Lucy(problem)
    run = iterate(solver, task.options.tol, task.options.max_iter, task.watching(solver))
    u = solver.image()
    if run.reason == "diverged":
        problem.as_observed(u)
    elif task.last is not None:
        task.last[prior.name] = u.copy()
    return u, run, solver.scratch


def restore_flux(problem: Problem, u: Array, scratch: Array) -> None:
    """Scale `u`, in place, by the smoothed local ratio of counts to model.

    One factor alone would hand the faint parts' loss to bright stars, and would differ from tile to
    tile. Only what the local ratio leaves over is spread evenly.
    """
    blocks = Blocks(u.shape, [8 if u.shape[0] > 1 else 16] * 3)
    problem.work.blur.forward(u, scratch)
    scratch += problem.background
    scratch *= (valid := problem.valid())
    model = np.maximum(soften(blocks.sums(problem.weighted(scratch))), 0)
    counts = soften(blocks.sums(problem.weighted(problem.counts(scratch))))
    total = scratch.sum(dtype=float)
    least = problem.epsilon / 64
    blocks.expand(np.clip((counts + least) / (model + least), 0.5, 2), scratch)
    u += problem.least_background
    u *= scratch
    # The ratio's smoothing leaves a little over, most of all in small volumes.
    uneven = problem.background - problem.least_background
    light = np.multiply(u, problem.sensitivity, out=scratch).sum(dtype=float)
    if uneven.any():
        light += problem.weighted(np.broadcast_to(uneven, u.shape).copy()).sum(where=valid, dtype=float)
    u *= float(total / light) if light else 1
    u -= problem.least_background
    np.clip(u, *problem.bounds, out=u)


BACKEND = Backend(solve)
