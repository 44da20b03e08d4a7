"""How `AcceleratedEM` runs: its step sizes, the order of its passes, and when it ends."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Shape
from ..model import Prior

# Every number in this file is frozen: a run with explicit settings must end where it did in earlier releases.
_OVERSHOOT = 0.5  # omega in the iteration.
_STIFF = 0.1  # Above this weight, a prior on the Hessian is unstable with any overshoot.
_DELAY_GRADIENT = 7.5  # Iterations before the lag sets in.
_DELAY_HESSIAN = 3  # The Hessian's dual is slower, and needs damping sooner.
_UNIT_GRADIENT = 20  # The weight at which "edges" needs as many dual steps as TV does at a weight of 1.
_UNIT_HESSIAN = 4  # The same for "smooth".
_WEAK = 0.012  # Up to this weight, one dual step is enough for the early iterations of TV.
_EARLY = 20  # The number of those iterations.
_MOST_STEPS = 32  # Dual steps in an iteration.
_MOST_EXTRA = 8  # Dual steps that are added after oscillations.
_CACHED = 1 << 17  # Pixels whose dozen arrays stay in the last-level cache.

# The terms of the formula in `Remaining`, which were fitted to true distances (docs/method.md).
_FACTOR = 6
_HIDDEN = 10
_SLOWING = 3

_SHARE = 0.04  # A run ends when the distance left is this share of the distance travelled.
_NOISES = 20  # The distance travelled counts as no more than this many times the photon noise.
_LEAST = 0.01  # It counts as no less than this share of the image's norm.
_FEWEST = 6  # Steps that are needed to judge the distance left.
_BOUNCING = 10  # The same for priors on the square root, whose first steps vary widely in length.
# Those priors are not convex, and can drift for ever. From this step on, a slow drift ends the run.
_LATE = 40
_STILL = 0.01  # A step under this share of the photon noise is such a drift.


class Schedule:
    """The momentum, the lag and the number of dual steps of each iteration."""

    def __init__(self, prior: Prior, weight: float) -> None:
        self._prior = prior
        self._weight = weight
        self.omega = 0 if prior.hessian and weight > _STIFF else _OVERSHOOT
        self.iteration = 0
        self._age = 0
        self._extra_steps = 0

    def advance(self) -> None:
        self.iteration += 1
        self._age += 1

    def calm(self) -> None:
        """Damp an oscillation, with less momentum and more exact proximal steps."""
        self.omega = 0
        self._age = self._age // 2
        self._extra_steps = min(self._extra_steps + 2, _MOST_EXTRA)

    @property
    def beta(self) -> float:
        """Nesterov's momentum."""
        return (self._age - 1) / (self._age + 2)

    @property
    def lag(self) -> float:
        delay = _DELAY_HESSIAN if self._prior.hessian else _DELAY_GRADIENT
        return max(0, 1 - delay / (self._age + 1))

    @property
    def dual_steps(self) -> int:
        """The number of dual steps. A stronger prior carries information further, and so needs more."""
        strength = self._weight
        if self._prior.square_root:
            strength /= _UNIT_HESSIAN if self._prior.hessian else _UNIT_GRADIENT
        elif strength <= _WEAK and self.iteration <= _EARLY:
            return 1
        pairs = max(math.ceil(4 * math.sqrt(strength)), 1)
        return min(2 * pairs + self._extra_steps, _MOST_STEPS)

    def inertia(self, laplacian_norm: float) -> float:
        """The inverse of the dual step's length.

        ``sigma tau |A|^2`` may come near 2 only if steps come in pairs, whose overshoots cancel.
        """
        norm = laplacian_norm**2 if self._prior.hessian else laplacian_norm
        return norm / (2 if self.dual_steps == 1 else 3.84)


def wavefront(shape: Shape, passes: int) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield ``(pass, (first row, rows))`` in an order equal in effect to running each pass whole.

    A pass may read what earlier ones wrote up to one layer (a plane; in 2D, a row) away, wrapping
    round. So each pass starts one layer further in than the last, and stays one layer behind it.
    """
    nz, ny, nx = shape
    layers, rows = (nz, ny) if nz > 1 else (ny, 1)
    stride = max(_CACHED // (rows * nx), 1)
    if layers <= 4 * stride:
        yield from ((index, (0, nz * ny)) for index in range(passes))
        return
    for front in range(0, layers + 2 * passes, stride):
        for index in range(passes):
            start = max(front - 2 * index, 0)
            stop = min(front + stride - 2 * index, layers)
            if start < stop:
                yield index, ((start + index) * rows, (stop - start) * rows)


class Remaining:
    """Estimates the distance left, relative to the image's norm.

    After k accelerated steps, the way left is about k times the last step. Under a weak prior, the
    directions that the blur hides move only once ``weight k^2`` is large, which adds a term in
    ``1 / (weight k)``. Steps that have stopped shrinking mean a long tail, hence the last factor::

        factor * step * (k + hidden / (weight k)) * (step / step at k/2)^slowing
    """

    def __init__(self, prior: Prior, weight: float, size: float, level: float, rounding: float) -> None:
        """`size` is the image's norm, and `level` the brightness of its typical photon."""
        self._prior = prior
        self._size = size or 1.0
        self._rounding = rounding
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
        """The default tolerance. All the steps add up to a few times the minimiser's own error, unless
        the blur is mild and the image so bright that this error is not far above the photon noise."""
        k = len(self._steps)
        square_root = self._prior.square_root
        if k < (_BOUNCING if square_root else _FEWEST):
            return 1e-9
        if square_root and k >= _LATE and self._steps[-1] < _STILL * self._noise:
            return math.inf
        return _SHARE * min(self._travelled + _LEAST, max(_NOISES * self._noise, _LEAST)) * self._prior.slack


class Swing:
    """Detects oscillation, from every eighth row of the image."""

    def __init__(self, t: Array, row_steps: Array, square_root: bool) -> None:
        """Both arrays are live views: of the solver's variable, and of each row's squared step."""
        self._t = t[:, ::8]
        self._row_steps = row_steps[:, ::8]
        self._square_root = square_root
        self._before: Array | None = None
        self._path = 0.0

    def after(self, iteration: int) -> bool:
        """Whether the ten steps that end here covered less than half their length."""
        self._path += math.sqrt(self._row_steps.sum()) if iteration > 20 else 0
        if iteration < 20 or iteration % 10:
            return False
        before = self._before
        path = self._path
        self._before = self._t**2 if self._square_root else self._t.copy()
        self._path = 0.0
        return before is not None and math.sqrt(np.square(self._before - before).sum()) < path / 2
