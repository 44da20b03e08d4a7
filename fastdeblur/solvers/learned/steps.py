"""The default's iteration: Richardson-Lucy, with a Wiener filter to project the residuals back."""

import math

import numpy as np

from ...arrays import Array
from ...kernels import sharpen
from ..problem import Problem
from ..richardson_lucy import sensitivities
from .passes import Stride

_LEAST_SENSITIVITY = 0.3  # Of the greatest. The far margin is hardly seen, and must not take long steps.


class WienerSteps:
    """Takes preconditioned steps.

    With the Wiener filter W, the sensitivity s and ``F(x) = exp(asinh(x))``, a step from y is::

        u' + b = (y + b) F(length W(f / (Ky + b) - 1) / s)
        y' + b = (u' + b) F(2 momentum (u' - u) / (u' + u + 2 b))

    Pixels that are left out pull on nothing, so what lies under them changes only as far as it is seen.
    """

    def __init__(self, problem: Problem, onward: Array, correction: Array) -> None:
        """`onward` and `correction` are buffers, which are free between one run of steps and the next."""
        self._problem = problem
        self._onward = onward
        self._correction = correction
        deep, down, across = sensitivities(problem, _LEAST_SENSITIVITY)
        self._lengths = sharpen.Lengths(1 / np.minimum.outer(deep, down), 1 / across)
        self._sums = np.empty(onward.shape[:2])
        self._travelled = 0.0
        self.restart(onward)

    def restart(self, start: Array) -> None:
        """Go on from this estimate, with no momentum. It lies within the bounds, and is not changed."""
        self._origin = start
        self.latest = start

    def take(self, stride: Stride, out: Array) -> float:
        """Put the next estimate in `out`. Return the step's length, as a share of all the steps so far."""
        problem = self._problem
        problem.descent(self._origin, problem.work.spare, self._correction, stride.sharpening)
        images = sharpen.Images(self._origin, self._correction, self.latest, self._onward, problem.background)
        numbers = (stride.length, stride.momentum, *problem.bounds, problem.epsilon)
        constants = sharpen.SharpStep(*map(problem.real, numbers))
        sharpen.step(images, self._lengths, constants, problem.grid.ends, self._sums, out)
        self._origin = self._onward
        self.latest = out
        moved = math.sqrt(self._sums[problem.window[:2]].sum())
        self._travelled += moved
        return moved / (self._travelled or 1)
