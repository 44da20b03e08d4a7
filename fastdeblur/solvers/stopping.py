"""How far the default solver still is from the minimiser, judged from the lengths of its steps."""

import math

import numpy as np

from ..arrays import Array


class Remaining:
    """Estimates the distance left, relative to the image's norm.

    After k accelerated steps, the way left is about k times the last step. Under a weak prior, the
    directions that the blur hides move only once ``weight k^2`` is large, which adds a term in
    ``1 / (weight k)``. Steps that have stopped shrinking mean a long tail, hence the third factor.
    Its constants were fitted to true
    distances over a range of scenes, PSFs and brightnesses (see docs/method.md).
    """

    def __init__(self, size: float, noise: float, weight: float, rounding: float) -> None:
        self._size, self._weight, self._rounding = size or 1.0, max(weight, 1e-7), rounding
        self._noise = noise / self._size
        self._steps: list[float] = []
        self.travelled = 0.0

    def after(self, moved: float) -> float:
        """Record a step's length, and return the estimate."""
        step = moved / self._size
        self._steps.append(step)
        self.travelled += step
        k = len(self._steps)
        if step <= 4 * self._rounding * math.sqrt(min(k, 16)):
            return 0.0
        slowing = min(max(step / (self._steps[max(k // 2 - 1, 0)] or step), 0.25), 1)
        return 6 * step * (k + 10 / (self._weight * k)) * slowing**3

    @property
    def enough(self) -> float:
        """The default tolerance. The way travelled is a few times the minimiser's own error, unless
        the blur is mild and the image so bright that this error is not far above the photon noise."""
        if len(self._steps) < 6:  # Too few to judge by.
            return 1e-9
        return 0.04 * min(self.travelled + 0.01, max(20 * self._noise, 0.01))


class Swing:
    """Tells, from every eighth row, when the steps go to and fro rather than somewhere."""

    def __init__(self, t: Array, row_steps: Array, rooted: bool) -> None:
        """Both arrays are live views: of the solver's variable, and of each row's squared step."""
        self._t, self._row_steps, self._rooted = t[:, ::8], row_steps[:, ::8], rooted
        self._before: Array | None = None
        self._path = 0.0

    def after(self, iteration: int) -> bool:
        """Whether the ten steps that end here covered less than half their length."""
        self._path += math.sqrt(self._row_steps.sum()) if iteration > 20 else 0
        if iteration < 20 or iteration % 10:
            return False
        before, path = self._before, self._path
        self._before, self._path = self._t**2 if self._rooted else self._t.copy(), 0.0
        return before is not None and math.sqrt(np.square(self._before - before).sum()) < path / 2
