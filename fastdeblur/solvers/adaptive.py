"""The solver of the adaptive prior, whose weights follow the estimate."""

import math

import numpy as np

from ..arrays import Array
from ..kernels import adaptive
from ..operators.workspace import Workspace
from .loop import Solver
from .problem import Problem
from .weights import Weights

_REFRESH = 5  # Iterations for which the weights are held.
_OVERSHOOT = 0.5

# The tolerance, and the iterations by which nearly every picture has stopped improving. No run ends
# sooner, so that tiles end together and none shows as a patch.
_FLAT, _DEEP, HAZY = (0.005, 30), (0.01, 21), (0.007, 50)


def buffers(work: Workspace) -> list[Array]:
    """The solver's images, which are free for other work until it is made. An FFT never touches the last."""
    return work.buffers(7)[:7]


class AdaptiveDescent(Solver):
    """Accelerated descent in ``t = sqrt(u)``, where photon noise is the same everywhere.

    With y the extrapolated point, an iteration is::

        g  = 2 y K'(1 - f / K y^2) - div(slope grad y) + Lap(bend Lap y)
        t' = clip(y - g / curvature)                 each pixel's own bound on the curvature
        y' = t' + beta (t' - t) + omega (t' - y)

    `slope` and `bend` are the prior's weights, which `Weights` refreshes from t.
    """

    max_iter = 10000

    def __init__(self, problem: Problem, strength: float, start: Array, floor: Array | None = None) -> None:
        """`start` and `floor` are in photons on the grid. `floor` is turned into the least t, in place."""
        work, real = problem.work, problem.real
        self._t, self._ahead, self._ratio, self._bent, slope, bend, self._blurred = buffers(work)
        self._problem, self._weights = problem, Weights(problem, strength, slope, bend)
        self.scratch = self._ratio
        self.tol, self.least_iterations = _DEEP if len(start) > 1 else _FLAT
        # The even part of the background counts as light, so that t's noise is even on a sky too.
        self._lift = lift = problem.least_background
        self._background = problem.background - real(lift) if lift else problem.background
        least, most = max(problem.lower + lift, float(problem.floor)), problem.upper + lift
        self._floor = work.constant(0) if floor is None else floor
        self._most = real(math.sqrt(most))
        for light, root in ((self._floor, self._floor), (start, self._t)):
            np.add(light, real(lift), out=root)
            np.sqrt(np.clip(root, least, most, out=root), out=root)
        self._ahead[...] = self._t
        self._sums = np.empty(work.grid.shape[:2])
        self._iteration, self._travelled = 0, 0.0

    def step(self) -> float:
        problem, weights, real = self._problem, self._weights, self._problem.real
        self._refresh()
        k = self._iteration = self._iteration + 1
        adaptive.derive(self._ahead, weights.bend, problem.h, False, self._ratio, self._bent)
        problem.back_projection(self._ratio, self._blurred, self._ratio, self._background)
        adaptive.descend(
            self._t,
            self._ahead,
            self._ratio,
            adaptive.Maps(problem.coverage, problem.reach, self._floor),
            adaptive.Held(weights.slope, weights.bend, self._bent),
            problem.h,
            adaptive.Stride(real((k - 1) / (k + 2)), real(_OVERSHOOT), self._most),
            problem.ends,
            self._sums,
        )
        self._ahead, self._ratio = self._ratio, self._ahead
        self.scratch = self._ratio
        return self._still_to_go(math.sqrt(self._sums.sum()))

    def _refresh(self) -> None:
        if self._iteration % _REFRESH == 0:
            self._weights.follow(self._t, (self._ratio, self._bent))

    def _still_to_go(self, moved: float) -> float:
        """The last step's length, over the way travelled and the noise."""
        self._travelled += moved
        noise = math.sqrt(self._problem.observed.size) / 2
        return moved / (self._travelled + 0.6 * noise)

    @property
    def spent(self) -> list[Array]:
        """The images that are free once the last `image` has been taken. The last is `scratch`."""
        return [self._weights.slope, self._weights.bend, self._t, self._ahead, self._ratio]

    def image(self) -> Array:
        u = np.square(self._t, out=self._bent)
        if self._lift:
            u -= self._lift
        return np.clip(u, self._problem.lower, self._problem.upper, out=u)
