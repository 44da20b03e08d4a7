"""The solver of the adaptive prior, whose weights follow the estimate."""

import math

import numpy as np

from ..arrays import Array
from ..kernels import adaptive
from ..model.problem import Problem
from .loop import Solver
from .weights import Weights

_REFRESH = 5  # Iterations for which the weights are held.
_OVERSHOOT = 0.5


class AdaptiveDescent(Solver):
    """Accelerated descent in ``t = sqrt(u)``, where photon noise is the same everywhere.

    With y the extrapolated point, an iteration is::

        g  = 2 y K'(1 - f / K y^2) - div(slope grad y) + Lap(bend Lap y)
        t' = clip(y - g / curvature)                 each pixel's own bound on the curvature
        y' = t' + beta (t' - t) + omega (t' - y)

    `slope` and `bend` are the prior's weights, which `Weights` refreshes from t.
    """

    tol = 0.005
    max_iter = 10000
    least_iterations = 10

    def __init__(
        self,
        problem: Problem,
        strength: float,
        start: Array,
        floor: Array | None = None,
        glow: Array | None = None,
    ) -> None:
        """The arrays are in photons on the grid, and the solver takes them over.

        `glow` is a smooth part of the background. Like the even part, it counts as light that is
        always there, so that the noise of t is even. It takes the place of a `floor`.
        """
        work, real = problem.work, problem.real
        self._t, self._ahead, self._ratio, self._bent, self.scratch, slope, bend, _ = work.buffers(7)
        self._problem, self._weights = problem, Weights(problem, strength, slope, bend)
        self._lift, self._glows = problem.least_background, glow is not None
        self._background = (
            problem.background - real(self._lift) if self._lift or self._glows else problem.background
        )
        self._floor = work.constant(0) if floor is None else floor
        most = problem.upper + self._lift
        if glow is not None:
            problem.blur.forward(glow, self.scratch)
            self._background -= self.scratch
            start += glow
            self._floor, most = np.add(glow, real(problem.lower), out=glow), math.inf
        least, self._most = max(problem.lower + self._lift, float(problem.floor)), real(math.sqrt(most))
        for light, root in ((self._floor, self._floor), (start, self._t)):
            np.add(light, real(self._lift), out=root)
            np.sqrt(np.clip(root, least, most, out=root), out=root)
        self._ahead[...] = self._t
        self._sums = np.empty(work.grid.shape[:2])
        self._iteration, self._travelled = 0, 0.0

    def step(self) -> float:
        problem, weights, real = self._problem, self._weights, self._problem.real
        self._refresh()
        k = self._iteration = self._iteration + 1
        adaptive.derive(self._ahead, weights.bend, problem.h, False, self._ratio, self._bent)
        problem.back_projection(self._ratio, self.scratch, self._ratio, self._background)
        adaptive.descend(
            self._t,
            self._ahead,
            self._ratio,
            (problem.coverage, problem.work.coverage, self._floor),
            (weights.slope, weights.bend, self._bent),
            problem.h,
            (real((k - 1) / (k + 2)), real(_OVERSHOOT), self._most),
            problem.ends,
            self._sums,
        )
        self._ahead, self._ratio = self._ratio, self._ahead
        return self._still_to_go(math.sqrt(self._sums.sum()))

    def _refresh(self) -> None:
        if self._iteration % _REFRESH == 0:
            self._weights.follow(self._t, (self._ratio, self._bent, self.scratch))

    def _still_to_go(self, moved: float) -> float:
        """The last step's length, over the way travelled and the noise. No early step counts as short."""
        self._travelled += moved
        noise = math.sqrt(self._problem.observed.size) / 2
        return moved / (self._travelled + 0.6 * noise) + (
            2 * self.tol if self._iteration < self.least_iterations else 0
        )

    def image(self) -> Array:
        u = np.square(self._t, out=self._bent)
        if self._glows:
            u -= np.square(self._floor, out=self.scratch)
            u += self._problem.lower
        elif self._lift:
            u -= self._lift
        return np.clip(u, self._problem.lower, self._problem.upper, out=u)
