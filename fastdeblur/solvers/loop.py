"""The loop that runs every solver. It owns stopping, history, callbacks and failure."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from .. import progress
from ..arrays import Array
from ..kernels import threads
from ..model import Step

Watch = Callable[[Step], bool] | None


class Solver(ABC):
    """An iteration that `iterate` can run.

    `tol` and `max_iter` are its defaults. It may revise `tol` as it learns about the data.
    """

    tol: float
    max_iter: int
    least_iterations = 0  # Unless a tolerance is given.
    warm_up = 0  # The first iteration at which a given tolerance may end the run.
    stalled = False
    scratch: Array  # An image that is free once the run has ended.

    @abstractmethod
    def step(self) -> float:
        """Take one iteration, and return the measure that is compared with `tol`."""

    @abstractmethod
    def image(self) -> Array:
        """The current estimate on the whole grid, valid until the next step."""

    def audit(self, reason: str, tol: float) -> str:
        """Confirm or correct the reason why the run ended. It is for solvers whose measure can mislead."""
        return reason


@dataclass(frozen=True)
class Run:
    """How a run ended, and its steps."""

    reason: str
    history: tuple[Step, ...]

    @property
    def seconds(self) -> float:
        return self.history[-1].seconds


def iterate(
    solver: Solver, tol: float | None = None, max_iter: int | None = None, watch: Watch = None
) -> Run:
    """Step until the measure is within `tol`, or `watch` returns True. A `tol` of 0 is never met."""
    history = []
    reason = "max_iter"
    started = time.perf_counter()
    least = solver.least_iterations if tol is None else solver.warm_up
    most = max_iter or solver.max_iter
    for iteration in range(1, most + 1):
        threads.keep_pace(first=iteration == 1)
        change = float(solver.step())
        history.append(Step(iteration, change, time.perf_counter() - started))
        limit = solver.tol if tol is None else tol
        progress.report(iteration / min(_expected(iteration, change, limit, least), most), iterations=1)
        if not math.isfinite(change):
            return Run("diverged", tuple(history))
        if watch is not None and watch(history[-1]):
            reason = "callback"
        elif solver.stalled:
            reason = "stalled"
        elif limit > 0 and change <= limit and iteration >= least:
            reason = "converged"
        else:
            continue
        break
    return Run(solver.audit(reason, solver.tol if tol is None else tol), tuple(history))


def _expected(iteration: int, change: float, limit: float, least: int) -> float:
    """A guess at the run's length, from the measure falling as the square of the iterations."""
    if not limit > 0:
        return math.inf
    if iteration < max(12, 0.7 * least) or not change < math.inf:
        return least or max(30, iteration)
    return max(iteration * math.sqrt(max(change / limit, 1)), least)
