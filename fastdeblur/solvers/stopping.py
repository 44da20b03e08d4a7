"""How far the default solver still is from the minimiser, judged from the lengths of its steps."""

import math


class Remaining:
    """Estimates the distance left, relative to the image's norm.

    After k accelerated steps, the way left is about k times the last step. Under a weak prior, the
    directions that the blur hides move only once ``weight k^2`` is large, which adds a term in
    ``1 / (weight k)``. Steps that have stopped shrinking mean a long tail, hence the third factor.
    No photon count enters, so the rule holds in any units. Its constants were fitted to true
    distances over a range of scenes, PSFs and brightnesses (see docs/method.md).
    """

    def __init__(self, size: float, weight: float, rounding: float) -> None:
        self._size, self._weight, self._rounding = size or 1.0, max(weight, 1e-7), rounding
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
        slowing = min(max(step / (self._steps[max(k // 2 - 1, 0)] or step), 0.2), 1)
        return 6 * step * (k + 10 / (self._weight * k)) * slowing**3

    @property
    def enough(self) -> float:
        """The default tolerance. The way travelled is a few times the minimiser's own error."""
        return 0.04 * (self.travelled + 0.01)
