"""IADMND and IADMNDA with their Hessian scaled by the local light, for dark images.

The data term's curvature is about 1 / light, and the paper gives all pixels one curvature. With the light s
and ``S = sqrt(s)``, the penalty is ``alpha / s`` at each pixel, and the step is::

    u = clip(u - S (delta K'K + alpha grad'grad + ridge)^-1 S g)

So the solve is still circulant. `alpha` and `delta` are those of a pixel with one photon.
"""

import numpy as np

from ..arrays import Array
from ..kernels import poisson, scaled
from ..model import IADMND, IADMNDA
from .paper import PaperSolver
from .problem import Problem

_PENALTY = 5  # The default alpha, over the weight.
_RIDGE = 0.3  # With less, the steps beside bright points on black never settle.
_FLOOR = 0.01  # This share of the mean count is next to nothing.
# The most light that a pixel's step may count on, over its own. A lone photon on black is curved more than
# the light around it says, and can swing for ever. So that factor falls whenever the steps stop shrinking.
_OWN = (4, 0.5)
_PATIENCE = 40  # Iterations.
_DELTAS = (0.5, 2)  # The limits of the curvature that IADMNDA finds.


class Scaled(PaperSolver):
    """It starts from the smoothed data, which also stand for the light that each pixel's data saw."""

    max_iter = 1000

    def __init__(self, problem: Problem, weight: float, method: IADMND) -> None:
        self.adapts = isinstance(method, IADMNDA)
        super().__init__(problem, weight, 3 + self.adapts)
        self.div_b, self.seen, self.light = self.spare[:3]
        self.alpha = method.alpha or _PENALTY * max(weight, 1e-5)
        self.delta = method.delta or 1.0
        self.system = problem.work.system(problem.h)
        self.limits = scaled.Limits(
            self.bounds[0], self.bounds[1], problem.real(_FLOOR * problem.mean + 1e-12), problem.real(_OWN[0])
        )
        self.changes = list[float]()
        self.started = False
        problem.smoothed(self.scratch, self.seen)
        np.maximum(self.seen, 0, out=self.seen)
        np.subtract(self.seen, problem.background, out=self.u)
        scaled.scaled_step(self.div_b, self.seen, problem.background, self.limits, self.u, self.light)

    def step(self) -> float:
        problem = self.problem
        real = problem.real
        b = problem.background
        u, g, s = self.u, self.g, self.light
        self.back_project()
        scaled.scaled_gradient(problem.sensitivity, b, self.dual, problem.h, self.limits, self.div_b, u, s, g)
        problem.work.fourier.solve(g, self.system, self.delta, self.alpha, _RIDGE)
        change: float = scaled.scaled_step(g, self.seen, b, self.limits, u, s)
        scaled.scaled_multiplier(u, s, real(self.alpha), real(self.weight), problem.h, self.dual)
        self.calm(change)
        return change

    def calm(self, change: float) -> None:
        changes = self.changes
        changes.append(change)
        if len(changes) > _PATIENCE and sum(changes[-2:]) > sum(changes[-_PATIENCE - 1 :][:2]):
            self.limits = self.limits._replace(own=self.problem.real(max(self.limits.own / 2, _OWN[1])))
            changes.clear()

    def back_project(self) -> None:
        """``g = K'(f / Ku)``. IADMNDA's delta is the curvature along the last step, times the light."""
        problem = self.problem
        v = self.scratch
        if not self.adapts:
            problem.back_projection(self.u, v, self.g)
            return
        problem.work.blur.forward(self.u, v)
        delta = poisson.ratio_and_curvature(
            problem.packed, problem.background, problem.epsilon, True, v, self.spare[3]
        )
        problem.work.blur.adjoint(v, self.g)
        if self.started and delta > 0:
            self.delta = float(np.clip(delta, *_DELTAS))
        self.started = True

    def prior_gradient(self) -> Array:
        return -self.div_b
