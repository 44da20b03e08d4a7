"""How noise is correlated between neighbouring pixels, after resampling, smoothing or a scanner's lag."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

_FREQUENCIES = np.arange(64) / 64  # In cycles a pixel. Means over these stand for integrals.
_STRENGTHS = np.r_[0, np.geomspace(0.01, 100, 200)]


class NoiseSpectrum(NamedTuple):
    """The noise's spectrum, which along each axis is ``exp(-strength sin^2(pi k))``."""

    down: float = 0.0
    across: float = 0.0

    @classmethod
    def leaving(cls, down: float, across: float) -> "NoiseSpectrum":
        """The spectrum that leaves these shares of a pixel's variance, along y and along x."""
        shares = _along(_STRENGTHS[:, None], _FREQUENCIES).mean(1)
        return cls(*np.interp([-down, -across], -shares, _STRENGTHS).tolist())

    def at(self, down: Array, across: Array) -> Array:
        """The power at these frequencies, over that at the lowest."""
        return np.asarray(_along(self.down, down) * _along(self.across, across))

    @property
    def white(self) -> bool:
        return not (self.down or self.across)

    @property
    def pixel_share(self) -> float:
        """A pixel's variance, over that of white noise that is as strong at low frequencies."""
        return float(self.at(_FREQUENCIES[:, None], _FREQUENCIES).mean())

    @property
    def correlation(self) -> float:
        """The correlation between neighbouring pixels along x."""
        return float(np.average(np.cos(2 * np.pi * _FREQUENCIES), weights=_along(self.across, _FREQUENCIES)))


def _along(strength: Array | float, frequencies: Array) -> Array:
    return np.asarray(np.exp(-strength * np.sin(np.pi * frequencies) ** 2))
