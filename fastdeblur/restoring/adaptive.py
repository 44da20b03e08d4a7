"""A problem under the default prior."""

from ..auto.diagnosis import Residuals
from ..model.priors import ADAPTIVE
from .caution import soften_misfits
from .flux import restore_flux
from .lines import even_out_lines
from .scene import Scene
from .task import Solution, Task


def solve(task: Task) -> Solution:
    problem, last = task.problem, None if task.last is None else task.last.get(ADAPTIVE.name)
    scene = Scene(problem, task.recipe.weight * ADAPTIVE.scale, task.haze, last)
    solver = scene.solver
    run = task.run(solver, lambda: scene.with_points(scene.extended(solver.image(), solver.scratch)))
    u, diverged = solver.image(), run.reason == "diverged"
    if diverged:
        problem.as_observed(u)
    elif task.haze is None:
        even_out_lines(problem, u, solver.spent)
        restore_flux(problem, u, solver.scratch)
        if task.last is not None:
            task.last[ADAPTIVE.name] = u.copy()
    residuals = Residuals.of(problem, u, solver.scratch, scene.light_of_points)
    scene.extended(u, solver.spent[0])
    if not diverged:
        soften_misfits(problem, u, solver.scratch, solver.spent[0])
    return Solution(scene.with_points(u), [run], residuals)
