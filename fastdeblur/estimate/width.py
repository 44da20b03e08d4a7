"""The width of the blur that an image shows, as the logarithm of a factor on a PSF's own.

A scene that is smooth itself looks like a wider blur, so an image can show that a PSF is too wide far more
surely than that it is too narrow. The estimate is the mean of the widths that fit, up to the widest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_STEP = 0.11
_CLOSE, _DECISIVE = 6.0, 15.0  # Differences of score that may be noise, and that are not.
_SPAN = 0.6  # The narrow side of the score is flat, so only this much of it is averaged.
_TEMPER, _LEAN = 8.0, 0.06  # Of that average, and what is added to it. Fitted on 11 real scenes.


@dataclass(frozen=True)
class Curve:
    """Scores at rising scales."""

    scales: Array
    scores: Array

    @classmethod
    def traced(cls, score: Callable[[float], float], lowest: float, highest: float) -> "Curve":
        """Outwards from 0: until the score rises on the wide side, and far enough on the other."""
        found = {0: score(0)}
        while True:
            curve = cls(_STEP * np.array(sorted(found)), np.array([found[n] for n in sorted(found)]))
            if curve.scores[-1] - curve.scores.min() < 2 * _DECISIVE and curve.scales[-1] < highest:
                step = max(found) + 1
            elif curve.scores[0] - curve.scores.min() < _DECISIVE and curve.scales[0] > max(
                lowest, curve.knee - _SPAN
            ):
                step = min(found) - 1
            else:
                return curve
            found[step] = score(_STEP * step)

    @property
    def bounded(self) -> bool:
        """Whether some width was shown to be too great."""
        return bool(self.scores[-1] - self.scores.min() >= _DECISIVE)

    def rise_at(self, scales: Array | float) -> Array:
        """Over the least score. Between trials, its square root is close to straight."""
        roots = np.sqrt(self.scores - self.scores.min() + 1)
        return np.asarray(np.interp(scales, self.scales, roots) ** 2 - 1)

    def rejects(self, scale: float) -> bool:
        return bool(self.rise_at(scale) > _DECISIVE and self.knee < scale)

    @property
    def knee(self) -> float:
        """The widest scale that is as good as any."""
        fine = np.linspace(self.scales[0], self.scales[-1], 200)
        return float(fine[self.rise_at(fine) <= _CLOSE].max(initial=self.scales[self.scores.argmin()]))

    @property
    def estimate(self) -> float:
        fine = np.linspace(self.knee - _SPAN, self.knee + _SPAN / 3, 80)
        return float(np.average(fine, weights=np.exp(-self.rise_at(fine) / _TEMPER))) + _LEAN
