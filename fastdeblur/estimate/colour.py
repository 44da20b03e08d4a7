"""The spectra that a camera's noise may have, and the choice among them."""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Array

_SCENE_ERROR, _NOISE_ERROR = 0.25, 0.05  # How closely each follows any of the forms that are tried.
_LEAST = 0.6  # Of the top band's power, that is taken as noise.
_THRIFT = 3.0  # The prior odds of a level of noise fall with this power of it.
_EACH_PART = 1.5  # What each part of a fit costs it, in log-likelihood.
_QUANTILE, _TINT = 0.4, 0.2  # Of the fits, by their noise; and the coloured share under which noise is white.
_CORRELATED = 0.01  # The prior odds of correlated noise.


class Colour(NamedTuple):
    """The noise's spectrum: ``flat + (1 - flat) prod(1 - leak sin^(2 order)(pi k))^power``, along y and x.

    Linear interpolation leaves a power of 1, a filter of three taps 2, and splines a higher order. The
    lagging detector of a scanning microscope leaks along x alone.
    """

    leaks: tuple[float, float] = (0.0, 0.0)
    power: int = 1
    order: int = 1
    flat: float = 0.0

    def at(self, down: Array, across: Array) -> Array:
        y = 1 - self.leaks[0] * np.sin(np.pi * down) ** (2 * self.order)
        x = 1 - self.leaks[1] * np.sin(np.pi * across) ** (2 * self.order)
        return np.asarray(self.flat + (1 - self.flat) * (y * x) ** self.power)

    @property
    def white(self) -> bool:
        return not any(self.leaks)

    @property
    def scanned(self) -> bool:
        return not self.leaks[0]

    @property
    def moments(self) -> tuple[float, float]:
        """A pixel's variance, over that of white noise as strong at low frequencies; and its neighbour's
        correlation with it."""
        k = np.arange(16) / 16
        spectrum = self.at(k[:, None], k)
        return float(spectrum.mean()), float((spectrum * np.cos(2 * np.pi * k)).mean() / spectrum.mean())


Noise = tuple[float, Colour]  # Its power at low frequencies over that in the top band, and its colour.
COLOURS = [
    Colour(),
    *(Colour((y, x)) for y, x in itertools.product((0.35, 0.6, 0.8, 0.92, 1.0), repeat=2)),
    *(Colour((y, x), order=4) for y, x in itertools.product((0.6, 0.95), repeat=2)),
    *(Colour((leak, leak), 2) for leak in np.arange(0.29, 1.01, 0.07).tolist()),
    *(Colour((leak, leak), 4) for leak in (0.5, 0.65, 0.8, 1.0)),
    *(Colour((0.0, 1.0), power) for power in (1, 2, 4)),
]


def explained(noises: Array, scenes: Array, variances: Array, most_white: float, possible: Array) -> Noise:
    """Fit a spectrum of ones with each `possible` colour of noise, some white noise, and up to two scenes.

    The white noise is at most `most_white`, unless the colour is a scanner's. Of all those fits, weighted by
    their likelihood, the one a little below the median in its noise is taken.
    """
    variances = variances + _NOISE_ERROR**2
    scenes = np.r_[scenes / scenes.max(1, keepdims=True), np.zeros((2, scenes.shape[1]))]
    pairs = np.array(list(itertools.combinations(range(len(scenes)), 2)))
    pairs = pairs[(pairs[:, 1] < len(scenes) - 1) | (pairs[:, 0] == len(scenes) - 2)]
    colour, with_white, pair = np.indices((len(noises), 2, len(pairs))).reshape(3, -1)
    tried = ((colour > 0) | (with_white == 0)) & possible[colour]
    colour, with_white, pair = colour[tried], with_white[tried], pair[tried]
    parts = np.stack([noises[colour], noises[0] * with_white[:, None], *scenes[pairs[pair].T]], 1)
    sizes = parts.max(2, keepdims=True) + 1e-30
    parts, spread = parts / sizes, np.broadcast_to(variances + 0.01, parts[:, 0].shape)
    limits = np.array([np.inf if one.scanned else most_white for one in COLOURS])
    for _ in range(3):
        weighted = parts / spread[:, None]
        normal = weighted @ parts.transpose(0, 2, 1) + 1e-6 * np.eye(4)
        amounts = np.linalg.solve(normal, weighted.sum(2)[..., None])
        amounts[:, 1] = np.minimum(amounts[:, 1], limits[colour, None] * sizes[:, 1])
        fitted = np.maximum(amounts, 0) * parts
        whole = fitted.sum(1) + 1e-30
        spread = variances + np.square(_SCENE_ERROR * fitted[:, 2:].sum(1) / whole)
    cost = (3 * np.log1p(np.log(whole) ** 2 / spread / 5) + np.log(spread) / 2).sum(1)  # Student's t, of 5.
    cost += _EACH_PART * (amounts > 0).sum((1, 2))
    coloured, white = (np.maximum(amounts, 0) / sizes)[:, :2, 0].T
    cost += _THRIFT * np.log(np.maximum(coloured + white, 1))
    odds = np.exp(cost.min() - cost) * np.where(colour > 0, _CORRELATED / len(noises), 1)
    order = np.argsort(coloured + white)
    best = order[np.searchsorted(np.cumsum(odds[order]), _QUANTILE * odds.sum())]
    total = max(coloured[best] + white[best], _LEAST)
    if coloured[best] < _TINT * total:
        return float(total), Colour()
    return float(total), COLOURS[colour[best]]._replace(flat=float(white[best] / total))
