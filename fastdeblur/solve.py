"""One problem, under whichever prior and method its recipe and options name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .adapt import Scene
from .arrays import Array
from .auto.caution import soften_misfits
from .auto.diagnosis import residual_sums
from .auto.flux import restore_flux
from .auto.lines import even_out_lines
from .auto.recipe import Recipe
from .haze import Haze
from .model.methods import IADMND, IADMNDA, PIDAL, PLAD, Method, RichardsonLucy
from .model.options import Options
from .model.priors import ADAPTIVE, Prior
from .model.problem import Problem
from .model.result import Step
from .solvers.em import AcceleratedEM
from .solvers.linearised import Iadmnd, Iadmnda, Plad
from .solvers.loop import Run, Solver, iterate
from .solvers.pidal import Pidal
from .solvers.richardson_lucy import Lucy

Starts = dict[str, Array]  # Each prior's solution for the frame before.


class Solution(NamedTuple):
    image: Array  # On the grid, in photons.
    runs: list[Run]
    sums: Array  # Of its residuals.


@dataclass(frozen=True)
class Task:
    """`watch` is given a way to the estimate after each step. `last` is started from, and is updated."""

    problem: Problem
    recipe: Recipe
    options: Options
    haze: Haze | None = None
    watch: Callable[[Callable[[], Array], Step], bool] | None = None
    last: Starts | None = None

    def solve(self) -> Solution:
        if self.haze is not None:
            self.haze.add_to(self.problem)
        return self._adapted() if self.recipe.adaptive else self._blended()

    def _run(self, solver: Solver, image: Callable[[], Array]) -> Run:
        return iterate(
            solver, self.options.tol, self.options.max_iter, self.watch and partial(self.watch, image)
        )

    def _adapted(self) -> Solution:
        problem = self.problem
        scene = Scene(
            problem, self.recipe.weight * ADAPTIVE.scale, self.haze, (self.last or {}).get(ADAPTIVE.name)
        )
        solver = scene.solver
        run = self._run(solver, lambda: scene.with_points(scene.extended(solver.image(), solver.scratch)))
        u, sound = solver.image(), run.reason != "diverged"
        if not sound:
            _data(problem, u)
        elif self.haze is None:
            even_out_lines(problem, u, solver.spent)
            restore_flux(problem, u, solver.scratch)
            if self.last is not None:
                self.last[ADAPTIVE.name] = u.copy()
        sums = residual_sums(problem, u, solver.scratch, scene.light_of_points)
        scene.extended(u, solver.spent[0])
        if sound:
            soften_misfits(problem, u, solver.scratch, solver.spent[0])
        return Solution(scene.with_points(u), [run], sums)

    def _blended(self) -> Solution:
        """The mean of the solutions under each of the recipe's priors, by their shares."""
        problem, runs = self.problem, []
        for share, prior in self.recipe.blend:
            weight, start = self.recipe.weight, (self.last or {}).get(prior.name)
            if self.haze is not None:  # The variable is then the core's share of the scene.
                weight, start = (
                    weight / self.haze.share**prior.power,
                    self.haze.scene_on(problem, problem.work.empty()),
                )
            solver = _solver(problem, self.options.method, weight, prior, start)
            runs.append(self._run(solver, solver.image))
            part = solver.image()
            if runs[-1].reason == "diverged":
                _data(problem, part)
            elif self.last is not None:
                self.last[prior.name] = part.copy()
            if len(runs) == 1:
                u = part if share == 1 else part.copy()
                blended = share
            else:
                blended += share
                part -= u
                part *= share / blended
                u += part
            if runs[-1].reason in ("callback", "diverged"):
                break
        if self.recipe.rooted:
            restore_flux(problem, u, solver.scratch)
        return Solution(u, runs, residual_sums(problem, u, solver.scratch))


def _data(problem: Problem, out: Array) -> Array:
    """What a diverged run hands back, rather than rubbish."""
    return np.clip(problem.counts - problem.background, problem.lower, problem.upper, out=out)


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
