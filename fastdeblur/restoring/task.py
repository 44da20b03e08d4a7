"""One problem, handed to the module that its prior names. Each has ``solve(task) -> Solution``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import NamedTuple

from ..arrays import Array
from ..estimate.fit import Residuals
from ..estimate.recipe import Recipe
from ..model.options import Options
from ..model.result import Step
from ..solvers.haze import Haze
from ..solvers.loop import Run, Solver, iterate
from ..solvers.problem import Problem

Starts = dict[str, Array]  # Each prior's solution for the frame before.


class Solution(NamedTuple):
    image: Array  # On the grid, in photons.
    runs: list[Run]
    residuals: Residuals


@dataclass(frozen=True)
class Task:
    """`watch` is given a way to the estimate after each step. `last` is started from, and is updated."""

    problem: Problem
    recipe: Recipe
    options: Options
    haze: Haze | None = None
    watch: Callable[[Callable[[], Array], Step], bool] | None = None
    last: Starts | None = None
    corner: Sequence[int] = (0, 0)  # Of a tile, in its frame.
    guide: Array | None = None  # As in `Frame`.

    def solve(self) -> Solution:
        _, prior = self.recipe.blend[0]
        solution: Solution = import_module(f".{prior.module}", __package__).solve(self)
        return solution

    def residuals(self, u: Array, scratch: Array) -> Residuals:
        return Residuals.of(self.problem, u, scratch, self.recipe.colour.moments[0])

    def run(self, solver: Solver, image: Callable[[], Array]) -> Run:
        watch = None if self.watch is None else partial(self.watch, image)
        return iterate(solver, self.options.tol, self.options.max_iter, watch)
