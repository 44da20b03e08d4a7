"""A problem under TV and its relatives: the mean of the solutions under each, by their shares."""

from ..arrays import Array
from ..model.methods import IADMND, IADMNDA, PIDAL, PLAD, Method, RichardsonLucy
from ..model.priors import Prior
from ..solvers.em import AcceleratedEM
from ..solvers.linearised import Iadmnd, Iadmnda, Plad
from ..solvers.loop import Run, Solver
from ..solvers.pidal import Pidal
from ..solvers.problem import Problem
from ..solvers.richardson_lucy import Lucy
from .flux import restore_flux
from .task import Solution, Task


def solve(task: Task) -> Solution:
    (blended, prior), *others = task.recipe.blend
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
    if task.recipe.rooted:
        restore_flux(task.problem, u, scratch)
    return Solution(u, runs, task.residuals(u, scratch))


def _under(prior: Prior, task: Task) -> tuple[Array, Run, Array]:
    """The solution under one prior, its run, and an image that is then free."""
    problem, weight = task.problem, task.recipe.weight
    start = None if task.last is None else task.last.get(prior.name)
    if task.haze is not None:  # The variable is then the core's share of the scene.
        weight /= task.haze.share**prior.power
        start = task.haze.scene_on(problem, problem.work.empty())
    solver = _solver(problem, task.options.method, weight, prior, start)
    run = task.run(solver, solver.image)
    u = solver.image()
    if run.reason == "diverged":
        problem.as_observed(u)
    elif task.last is not None:
        task.last[prior.name] = u.copy()
    return u, run, solver.scratch


def _solver(problem: Problem, method: Method, weight: float, prior: Prior, start: Array | None) -> Solver:
    match method:
        case IADMNDA():
            return Iadmnda(problem, weight, method)
        case IADMND():
            return Iadmnd(problem, weight, method)
        case PLAD():
            return Plad(problem, weight, method)
        case PIDAL():
            return Pidal(problem, weight, method)
        case RichardsonLucy():
            return Lucy(problem)
    return AcceleratedEM(problem, weight, prior, start)
