"""Richardson-Lucy with momentum (after Biggs and Andrews, 1997, with Nesterov's schedule)."""

import math

import numpy as np

from ..arrays import Array, as_volume
from ..bands import copy
from ..kernels import lucy
from .loop import Solver
from .problem import Problem
from .start import first_estimate

_OVERSHOOT = 0.5
_LEAST_SENSITIVITY = 0.1  # Of the greatest. The far margin is hardly seen, and must not take long steps.


class AcceleratedLucy(Solver):
    """Lowers the data term alone. With y the extrapolated point and s the sensitivity, an iteration is::

        u' = clip(y + (y + b) K'(f / (Ky + b) - 1) / s)
        y' = u' + beta (u' - u) + omega (u' - y)

    Pixels that are left out pull on nothing, so what lies under them changes only as far as it is seen.
    """

    tol = 0.0
    max_iter = 30

    def __init__(self, problem: Problem, images: list[Array], sensitivity: Array | None = None) -> None:
        """`images` are four buffers, the first of which holds the estimate.

        Without a map of the `sensitivity`, a bound on it serves, which takes no memory.
        """
        self._problem, (self._u, self._ahead, self._descent, self.scratch) = problem, images
        if sensitivity is None:
            deep, down, across = _sensitivities(problem)
            self._sensitivity, self._of_rows = across[None, None], np.minimum.outer(deep, down)
        else:
            self._sensitivity = np.maximum(sensitivity, _LEAST_SENSITIVITY * sensitivity.max())
            self._of_rows = np.ones(self._u.shape[:2], self._u.dtype)
        self._sums, self._travelled = np.empty(self._u.shape[:2]), 0.0
        self._iteration = 0

    @classmethod
    def begun(cls, problem: Problem, sensitivity: Array | None = None) -> "AcceleratedLucy":
        """In the workspace's buffers, from `first_estimate`."""
        images = problem.work.buffers(4)[:4]
        first_estimate(problem, images[0], images[2:])
        (solver := cls(problem, images, sensitivity)).restart(images[0])
        return solver

    def hold_window(self) -> None:
        """From now on, change only the margin."""
        self._sensitivity = np.minimum(self._sensitivity, self._of_rows[..., None])
        self._sensitivity[self._problem.window] = self._of_rows[...] = np.inf

    def restart(self, start: Array) -> None:
        """From this estimate, with no momentum."""
        for out in (self._u, self._ahead):
            copy(start, out, bounds=self._problem.bounds)
        self._iteration = 0

    def step(self) -> float:
        """Returns the step's length, as a share of the length of all the steps so far."""
        problem, k = self._problem, self._iteration
        self._iteration += 1
        problem.descent(self._ahead, self.scratch, self._descent)
        stride = k / (k + 3), _OVERSHOOT, *problem.bounds, problem.floor
        lucy.step(
            self._u,
            self._ahead,
            self._descent,
            problem.background,
            self._sensitivity,
            self._of_rows,
            lucy.Stride(*map(problem.real, stride)),
            problem.ends,
            self._sums,
        )
        moved = math.sqrt(self._sums[problem.window[:2]].sum())
        self._travelled += moved
        return moved / (self._travelled or 1)

    def image(self) -> Array:
        return self._u


def _sensitivities(problem: Problem) -> list[Array]:
    """Along each axis, the share of a pixel's light that would be seen if only that axis had edges."""
    psf, found = as_volume(problem.work.psf.values), []
    for axis, (n, (start, stop)) in enumerate(zip(problem.work.grid.shape, problem.ends, strict=True)):
        profile = psf.sum(tuple({0, 1, 2} - {axis}))
        lands = (np.arange(n)[:, None] + np.arange(len(profile)) - len(profile) // 2) % n
        seen = ((lands >= start) & (lands < stop)) @ profile
        found.append(np.maximum(seen, _LEAST_SENSITIVITY * seen.max()).astype(problem.real))
    return found
