"""How far the named priors' solver still is from the minimiser, judged from the lengths of its steps."""

import math

import numpy as np

from ..arrays import Array
from ..model import Prior

# Those of `Remaining`, fitted to true distances (docs/method.md). Every number in this file is frozen:
# a run with explicit settings must end where it did in earlier releases.
_FACTOR, _HIDDEN, _SLOWING = 6, 10, 3

# A run ends at this share of the way travelled, or of so many times the photon noise if that is less.
_SHARE, _NOISES, _LEAST = 0.04, 20, 0.01
_FEWEST = 6  # Steps to judge by.
# Priors on the square root are not convex. Their first steps bounce, so a short one proves nothing; their
# late ones can drift for ever, by a share of the noise that the data cannot tell.
_BOUNCING, _LATE, _STILL = 10, 40, 0.01


class Remaining:
    """Estimates the distance left, relative to the image's norm.

    After k accelerated steps, the way left is about k times the last step. Under a weak prior, the
    directions that the blur hides move only once ``weight k^2`` is large, which adds a term in
    ``1 / (weight k)``. Steps that have stopped shrinking mean a long tail, hence the last factor::

        factor * step * (k + hidden / (weight k)) * (step / step at k/2)^slowing
    """

    def __init__(self, prior: Prior, weight: float, size: float, level: float, rounding: float) -> None:
        """`size` is the image's norm, and `level` the brightness of its typical photon."""
        self._prior, self._size, self._rounding = prior, size or 1.0, rounding
        # The weight that TV would need to pull as hard. It sets the problem's stiffness.
        self._weight = max(weight * prior.power * level ** (prior.power - 1), 1e-7)
        self._noise = size / math.sqrt(level) / self._size
        self._steps: list[float] = []
        self._travelled = 0.0

    def after(self, moved: float) -> float:
        """Record a step's length, and return the estimate."""
        step = moved / self._size
        self._steps.append(step)
        self._travelled += step
        k = len(self._steps)
        if step <= 4 * self._rounding * math.sqrt(min(k, 16)):
            return 0.0
        slowing = min(max(step / (self._steps[max(k // 2 - 1, 0)] or step), 0.25), 1)
        return _FACTOR * step * (k + _HIDDEN / (self._weight * k)) * slowing**_SLOWING

    @property
    def enough(self) -> float:
        """The default tolerance. The way travelled is a few times the minimiser's own error, unless
        the blur is mild and the image so bright that this error is not far above the photon noise."""
        k, square_root = len(self._steps), self._prior.square_root
        if k < (_BOUNCING if square_root else _FEWEST):
            return 1e-9
        if square_root and k >= _LATE and self._steps[-1] < _STILL * self._noise:
            return math.inf
        return _SHARE * min(self._travelled + _LEAST, max(_NOISES * self._noise, _LEAST)) * self._prior.slack


class Swing:
    """Tells, from every eighth row, when the steps go to and fro rather than somewhere."""

    def __init__(self, t: Array, row_steps: Array, square_root: bool) -> None:
        """Both arrays are live views: of the solver's variable, and of each row's squared step."""
        self._t, self._row_steps, self._square_root = t[:, ::8], row_steps[:, ::8], square_root
        self._before: Array | None = None
        self._path = 0.0

    def after(self, iteration: int) -> bool:
        """Whether the ten steps that end here covered less than half their length."""
        self._path += math.sqrt(self._row_steps.sum()) if iteration > 20 else 0
        if iteration < 20 or iteration % 10:
            return False
        before, path = self._before, self._path
        self._before, self._path = self._t**2 if self._square_root else self._t.copy(), 0.0
        return before is not None and math.sqrt(np.square(self._before - before).sum()) < path / 2
