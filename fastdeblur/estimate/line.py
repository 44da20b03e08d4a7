"""The line ``variance = (x - zero) / gain``, through the noise of blocks of brightness x."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .spectra import Spectra

_SAME = 4.0  # A difference of chi-square that does not tell two lines apart.


@dataclass(frozen=True)
class Groups:
    """Blocks of like brightness: that brightness, and their power in the top band.

    The noise's variance may lie above that power by its relative `error`, and below it by `doubt`, which
    allows for the scene's part in it.
    """

    level: Array
    variance: Array
    error: Array
    doubt: Array

    @classmethod
    def of(cls, spectra: Spectra) -> "Groups":
        """Groups are small at the bright end, where a star field has few blocks."""
        order, n, (top, upper, middle), rows = (
            np.argsort(spectra.level),
            len(spectra.level),
            spectra.bands,
            [],
        )
        cuts = np.r_[
            np.linspace(0, n, min(n // 12, 14) + 1), n - 4 * 2 ** np.arange(math.log2(n / 48 + 1)), 0, n
        ]
        for group in np.split(order, np.unique(np.clip(cuts, 0, n).astype(int))[1:-1]):
            group = group[middle[group] <= np.quantile(middle[group], 0.6)]
            group = group[top[group] <= 4 * np.median(top[group])]
            rows.append((spectra.level[group].mean(), top[group].mean(), upper[group].mean(), len(group)))
        level, variance, busy, count = np.array(rows).T
        error, rise = np.sqrt(1.2 / (count * spectra.freedom) + 0.03**2), busy / variance
        scene = (
            np.maximum(rise * np.exp(-error) - (rise * np.exp(error)).min(), 0)
            * spectra.leak
            / (1 - spectra.leak)
        )
        doubt = scene / np.maximum(1 - 2.5 * scene, 0.01)
        # The darker groups have the least light to leak, and the line must rest on something.
        return cls(
            level, variance, error, error + np.minimum(doubt, np.where(level > np.median(level), 50, 0.2))
        )

    def line(self, zeros: Array, gain: float | None) -> tuple[Array, Array]:
        """For each zero, the misfit of a line and its gain: the best one unless it is given."""
        implied = np.log(np.maximum(self.level - zeros[:, None], 1e-300) / self.variance)
        weights = np.broadcast_to(self.doubt**-2, implied.shape)
        best = np.full(len(zeros), math.log(gain or 1))
        for _ in range(1 if gain else 8):
            best = best if gain else (implied * weights).sum(1) / weights.sum(1)
            sigma = np.where(under := best[:, None] > implied, self.doubt, self.error)
            # A line may pass far under a group that has flaws or detail in it, but not far over any.
            spread = 1 + np.square((best[:, None] - implied) / sigma) / 4
            weights = sigma**-2 / np.where(under, spread, np.sqrt(spread))
        return np.where(under, 4 * np.log(spread), 8 * (np.sqrt(spread) - 1)).sum(1), np.exp(best)

    def best(
        self, span: float, gain: float | None, simple: list[tuple[float | None, float]]
    ) -> tuple[float, ...]:
        """The gain, zero and misfit of the best line; or of the first `simple` one that is nearly as good."""
        # Far below the data, the line is flat: noise that does not grow with the light.
        below = span * np.geomspace(1e-6, 10, 300)
        below = np.r_[below, gain * self.variance[0] * np.geomspace(0.5, 2, 40)] if gain else below
        zeros = self.level.min() - np.sort(below)
        misfits, gains = self.line(zeros, gain)
        for simple_gain, zero in simple:
            (misfit,), (found,) = self.line(np.array([zero]), simple_gain)
            if zero < self.level.min() and misfit <= 1.2 * misfits.min() + (_SAME if simple_gain else 1):
                return simple_gain or float(found), zero, float(misfits.min())
        at = int(np.quantile(np.flatnonzero(misfits <= misfits.min() + 1), 0.3))
        return gain or float(gains[at]), float(zeros[at]), float(misfits.min())
