"""What the paper's four solvers share: the start, the stopping rule, and a check on its verdict."""

from abc import abstractmethod

import numpy as np

from ..arrays import Array
from .loop import Solver
from .problem import Problem


class PaperSolver(Solver):
    """Starts from ``clip(f)`` and stops when ``|u' - u| <= tol |u|``."""

    tol = 2e-4
    max_iter = 200

    def __init__(self, problem: Problem, weight: float, images: int) -> None:
        work = problem.work
        self.problem, self.weight = problem, weight
        self.u, self.g, self.scratch, *self.spare, self.dual = work.buffers(3 + images, work.grid.components)
        self.bounds = tuple(map(problem.real, problem.bounds))
        if problem.seen < self.u.size:
            problem.smoothed(self.scratch, self.u)
        np.copyto(self.u, problem.counts(self.scratch), where=problem.valid())
        self.u -= problem.background
        np.clip(self.u, *self.bounds, out=self.u)
        for buffer in (*self.spare, self.dual):
            buffer[...] = 0

    def image(self) -> Array:
        return np.clip(self.u, *self.bounds, out=self.g)

    @abstractmethod
    def prior_gradient(self) -> Array:
        """TV's subgradient at u, according to the dual variable."""

    def audit(self, reason: str, tol: float) -> str:
        """Small steps prove nothing when one curvature fits no pixel: see how far EM would still move."""
        problem, u, g = self.problem, self.image(), self.scratch
        back = problem.work.empty()
        problem.back_projection(u, g, back)
        with np.errstate(all="ignore"):
            np.subtract(back, problem.sensitivity, out=g)
            g -= self.prior_gradient()
            g /= np.maximum(back, 1, out=back)
            g *= np.add(u, 0.01 * problem.mean, out=back)
            g += u
            np.clip(g, *self.bounds, out=g)
            g -= u
            moved, counts = g[problem.window], problem.counts(back)[problem.window]
            size = max(np.einsum("ijk,ijk", counts, counts), problem.bounds[0] ** 2 * counts.size, 1e-30)
            left = np.sqrt(np.einsum("ijk,ijk", moved, moved) / size)
        if not left < 0.5:
            return "diverged"
        return "stalled" if reason == "converged" and left > max(50 * tol, 5e-3) else reason
