"""The step sizes of `AcceleratedEM`. They change how fast it arrives, and not where."""

import math

from ..model.priors import Prior

_OVERSHOOT = 0.5  # omega, which a Hessian's prior cannot bear at a weight over `_STIFF`.
_STIFF = 0.1
# The iterations before the lag sets in. The Hessian's dual is slower, and needs all the damping it can get.
_DELAY_GRADIENT, _DELAY_HESSIAN = 7.5, 3
# The weights of the rooted priors that need as many dual steps as TV at a weight of 1.
_UNIT_GRADIENT, _UNIT_HESSIAN = 20, 4
_WEAK, _EARLY = 0.012, 20  # Up to this weight and iteration, one dual step is enough for TV.
_MOST_STEPS, _MOST_EXTRA = 32, 8


class Schedule:
    def __init__(self, prior: Prior, weight: float) -> None:
        self._prior, self._weight = prior, weight
        self.omega = 0 if prior.curved and weight > _STIFF else _OVERSHOOT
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
        delay = _DELAY_HESSIAN if self._prior.curved else _DELAY_GRADIENT
        return max(0, 1 - delay / (self._age + 1))

    @property
    def dual_steps(self) -> int:
        """A stronger prior carries information further, and so needs more."""
        strength = self._weight
        if self._prior.rooted:
            strength /= _UNIT_HESSIAN if self._prior.curved else _UNIT_GRADIENT
        elif strength <= _WEAK and self.iteration <= _EARLY:
            return 1
        pairs = max(math.ceil(4 * math.sqrt(strength)), 1)
        return min(2 * pairs + self._extra_steps, _MOST_STEPS)

    def inertia(self, laplacian_norm: float) -> float:
        """``sigma tau |A|^2`` may near 2 only if steps come in pairs, whose overshoots cancel."""
        norm = laplacian_norm**2 if self._prior.curved else laplacian_norm
        return norm / (2 if self.dual_steps == 1 else 3.84)
