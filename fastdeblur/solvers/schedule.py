"""The step sizes of `AcceleratedEM`, and the order of its passes. They change its speed, not its result."""

import math
from collections.abc import Iterator

from ..arrays import Shape
from ..model import Prior

_OVERSHOOT = 0.5  # omega, which a Hessian's prior cannot bear at a weight over `_STIFF`.
_STIFF = 0.1
# The iterations before the lag sets in. The Hessian's dual is slower, and needs all the damping it can get.
_DELAY_GRADIENT, _DELAY_HESSIAN = 7.5, 3
# The weights of the priors on the square root that need as many dual steps as TV at a weight of 1.
_UNIT_GRADIENT, _UNIT_HESSIAN = 20, 4
_WEAK, _EARLY = 0.012, 20  # Up to this weight and iteration, one dual step is enough for TV.
_MOST_STEPS, _MOST_EXTRA = 32, 8
_CACHED = 1 << 17  # Pixels whose dozen arrays stay in the last-level cache.


class Schedule:
    def __init__(self, prior: Prior, weight: float) -> None:
        self._prior, self._weight = prior, weight
        self.omega = 0 if prior.hessian and weight > _STIFF else _OVERSHOOT
        self.iteration = self._age = self._extra_steps = 0

    def advance(self) -> None:
        self.iteration += 1
        self._age += 1

    def calm(self) -> None:
        """After a swing: less momentum, and more exact proximal steps."""
        self.omega, self._age = 0, self._age // 2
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
        """A stronger prior carries information further, and so needs more."""
        strength = self._weight
        if self._prior.square_root:
            strength /= _UNIT_HESSIAN if self._prior.hessian else _UNIT_GRADIENT
        elif strength <= _WEAK and self.iteration <= _EARLY:
            return 1
        pairs = max(math.ceil(4 * math.sqrt(strength)), 1)
        return min(2 * pairs + self._extra_steps, _MOST_STEPS)

    def inertia(self, laplacian_norm: float) -> float:
        """``sigma tau |A|^2`` may near 2 only if steps come in pairs, whose overshoots cancel."""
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
            start, stop = max(front - 2 * index, 0), min(front + stride - 2 * index, layers)
            if start < stop:
                yield index, ((start + index) * rows, (stop - start) * rows)
