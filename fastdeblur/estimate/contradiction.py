"""Whether an image contradicts its PSF.

A smooth scene and a wide PSF cannot be told apart, so how well a PSF suits some prior is no evidence. But
under too wide a PSF no scene of positive light explains the data: a solve with no prior leaves more than
noise at some frequency.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Shape, as_volume
from ..operators import FWHM_PER_SIGMA, Psf, Workspace
from ..psf.transform import stretched
from ..solvers import AcceleratedLucy, Photons, Problem
from .colour import Colour
from .sampling import busiest

_MODEL_ERROR = 0.007  # Of the light. No PSF is known better.
_LOOKS = (10, 20, 40, 70, 120)  # The iterations after which the residuals are looked at.
_RING = 0.05  # Cycles a pixel.
_OUTLIER = 5.0  # Sigmas. A few stray pixels must not carry the verdict.
_FAR = 1.5  # A median residual, in sigmas, that is over twice that of noise.
_HALVES = 22
_LIMITS = (1.15, 1.6)  # On a ring's power over the noise's, when that is white and when it is not.
_BETWEEN_PIXELS = 0.25  # The variance that a point between two pixels gains by being shared among them.
_NARROWEST, _HALVINGS = 0.3, 4
_NARROWER = 0.9  # Of its variance. A PSF is contradicted only if one so much narrower is too.


class Witness:
    """The part of an image that has the most to say about its PSF."""

    def __init__(self, crops: list[Photons], colour: Colour, shape: Shape | None = None) -> None:
        self._crop = busiest(crops, shape)
        rows, columns = as_volume(self._crop.counts).shape[1:]
        down, across = np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns)
        rings = np.minimum(np.hypot(down, across) / _RING, 0.5 / _RING).astype(int)
        self._rings = (2 * rings + (np.abs(down) > across)).ravel()  # In halves, about x and about y.
        self._sizes = np.maximum(np.bincount(self._rings, minlength=_HALVES), 1)
        self._noise = np.bincount(self._rings, colour.at(down, across).ravel(), _HALVES) / self._sizes + 1e-9
        planes = self._crop.counts.size / (rows * columns)
        self._limits = _LIMITS[not colour.white] + 3 / np.sqrt(planes * self._sizes)
        self._white = colour.white

    def _residuals(self, psf: Array, error: float) -> Iterator[Array]:
        """At each look, in units of the noise and of this relative `error` of the model."""
        work = Workspace(self._crop.counts.shape, Psf(psf), False, self._crop.counts.dtype)
        problem = Problem(work, self._crop)
        solver, counts, valid = AcceleratedLucy.begun(problem), self._crop.counts, self._crop.valid
        for steps in np.diff([0, *_LOOKS]):
            for _ in range(steps):
                solver.step()
            model, light = problem.predicted(solver.image(), solver.scratch), solver.scratch[problem.window]
            doubt = error * np.maximum(light, light.mean() - light.min())
            yield (counts - model) * valid / np.sqrt(np.maximum(model, 0) + 1 + np.square(doubt))

    def _power(self, residuals: Array) -> Array:
        power = np.square(np.abs(np.fft.rfft2(residuals, norm="ortho"))).mean(0)
        return np.asarray(np.bincount(self._rings, power.ravel(), _HALVES) / self._sizes)

    def contradicts(self, psf: Array) -> bool:
        for residuals in self._residuals(psf, _MODEL_ERROR):
            rings = self._power(residuals.clip(-_OUTLIER, _OUTLIER)) / self._noise
            # Rows and columns have noise of their own, so both halves of a ring must be too strong.
            plain = rings < self._limits * max(rings[-2:].mean() * self._white, 1)
            if plain.reshape(-1, 2).any(1)[:-1].all():
                return False
        return True

    def hidden_noise(self, psf: Array) -> float:
        """How many times stronger the noise is than it seems, if most pixels are far from any scene's.

        An image that was filtered or deconvolved before has little power at the highest frequencies. Taken
        at its word, its mottle would be amplified as detail.
        """
        for residuals in itertools.islice(self._residuals(psf, 0), 2):
            if not (typical := float(np.median(np.abs(residuals)))) > _FAR:
                return 1.0
        return max(float(self._power(residuals.clip(-_OUTLIER * typical, _OUTLIER * typical)).max()), 1.0)

    def narrowing(self, psf: Psf) -> Array | None:
        """The least narrowing along z, y and x that explains the data, if the PSF cannot and one can."""
        values, blurred = psf.core.near(psf.values.ndim), psf.core.fwhm > 0
        variances = np.square(np.maximum(psf.core.fwhm, 1) / FWHM_PER_SIGMA)
        leeway = np.where(blurred, np.sqrt(np.maximum(_NARROWER - _BETWEEN_PIXELS / variances, 0.5)), 1)

        def fails(scales: Array) -> bool:
            return self.contradicts(stretched(values, np.diag(np.where(blurred, scales, 1))))

        if not fails(leeway) or fails(leeway * _NARROWEST):
            return None
        ways = [np.array(way) for way in ((0, 1, 1), (1, 0, 0)) if blurred[0]]
        way = next((way for way in ways if not fails(leeway * _NARROWEST**way)), blurred)
        low, high = math.log(_NARROWEST), 0.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if fails(leeway * math.exp(middle) ** way) else (middle, high)
        return np.asarray((leeway * math.exp(low)) ** way)
