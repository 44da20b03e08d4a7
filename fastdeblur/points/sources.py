"""Which peaks are points, and how they are drawn."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..operators.core import FWHM_PER_SIGMA, Core
from ..solvers.problem import Problem
from .fit import PSF_ERROR, Fits, Fitter
from .search import Peaks
from .stamps import Stamp

# Points are drawn this many pixels wide (Magain, Courbin and Sohy, 1998), or at this share of the
# PSF's width if that is less.
_FWHM, _SHARE = 2.0, 0.7

# The widths that a peak may have, as its extra variance over the PSF's, and the widest that is a point.
_WIDTHS = np.array([-0.4, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9])
_WIDEST = 0.2

# Between the first value of each pair and the second, a peak goes from not being a point to being one.
_SIGMAS = (4.0, 5.0)
_MISFIT = (1.0, 0.5)
_STRETCH = (0.4, 0.25)
_CHANCE = (0.75, 0.9)

_REFITS = 3
_HOPELESS = 0.02  # A peak with less chance of being a point is not fitted again.


@dataclass(frozen=True)
class Points:
    positions: Array  # (n, 3), on the grid.
    flux: Array
    sigma: Array  # As drawn, along each axis.
    error: float = PSF_ERROR  # The share of their light, in each pixel, that the fits may have wrong.

    def draw(self, u: Array, periodic: bool) -> None:
        """Add the points to an image on the grid."""
        places = np.round(self.positions).astype(int)
        reach = np.ceil(4 * self.sigma.max(0, initial=0)).astype(int)
        stamp = Stamp.box(reach, periodic)
        for rows in stamp.batches(np.arange(len(places))):
            values = self.flux[rows, None]
            for axis in range(3):
                distance = (
                    np.arange(-reach[axis], reach[axis] + 1) - (self.positions - places)[rows, axis, None]
                )
                profile = np.exp(-0.5 * (distance / np.maximum(self.sigma[rows, axis, None], 0.1)) ** 2)
                profile /= profile.sum(1, keepdims=True)
                values = (values[:, :, None] * profile[:, None]).reshape(len(rows), -1)
            stamp.add(u, places[rows], values)


NO_POINTS = Points(np.empty((0, 3)), np.empty(0), np.empty((0, 3)))


def points_among(peaks: Peaks, problem: Problem, light: Array, scratch: Array) -> Points:
    """If any of the peaks are points, `light` receives their light as the camera saw it."""
    if not len(peaks.flux):
        return NO_POINTS
    fitter, core = Fitter(problem), problem.work.core
    fits, wider = fitter.first(peaks, light, scratch)
    for _ in range(_REFITS):
        chance = _chance(_belief(fits, wider))
        if not (chance * _ramp(fits.sigmas, _SIGMAS) > _CHANCE[0] / 2).any():
            return NO_POINTS
        hopeful = chance > _HOPELESS
        wider += int((~hopeful).sum())
        fits = fitter.again(fits[hopeful], light, scratch)
    belief = _belief(fits, wider)
    share = _ramp(fits.sigmas, _SIGMAS) * _ramp(_chance(belief), _CHANCE)
    width = np.sqrt(belief @ np.maximum(_WIDTHS, 0) ** 2)
    fits.terms *= share[:, None]
    fits, width = fits[share > 0], width[share > 0]
    if not len(fits):
        return NO_POINTS
    fitter.render(fits, scratch, light)
    error = float(np.clip(0.6 * np.median(fits.misfit), PSF_ERROR, 0.2))
    return Points(fitter.positions(fits), fits.flux, _drawn_sigma(core, width), error)


def _drawn_sigma(core: Core, width: Array) -> Array:
    """Round in the plane, and no narrower than each point is known to be."""
    lateral = np.array([core.fwhm[0], core.lateral(core.fwhm), core.lateral(core.fwhm)])
    own = np.array([core.sigma[0], core.lateral(core.sigma), core.lateral(core.sigma)])
    least = np.minimum(_FWHM, _SHARE * lateral) / FWHM_PER_SIGMA
    return np.maximum(least, own * np.sqrt(width)[:, None]) * (core.fwhm > 0)


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _chance(belief: Array) -> Array:
    return belief[:, _WIDTHS <= _WIDEST].sum(1)


def _belief(fits: Fits, wider: int) -> Array:
    """The chance that each peak has each of the widths, when there are so many `wider` peaks besides.

    A faint peak's width is lost in the noise. It is then likely to be that of the frame's other
    peaks, so the spread of widths is estimated from all of them together.
    """
    believed = _ramp(fits.sigmas, _SIGMAS)
    measured = np.clip(fits.width, _WIDTHS[0], _WIDTHS[-1])
    error = np.sqrt(fits.width_error**2 + 0.04**2 + (0.7 * fits.misfit) ** 2)
    likelihood = np.exp(-0.5 * ((measured[:, None] - _WIDTHS) / error[:, None]) ** 2)
    narrow = _WIDTHS <= _WIDEST
    likelihood[:, narrow] *= (_ramp(fits.misfit, _MISFIT) * _ramp(fits.stretch - fits.misfit, _STRETCH))[
        :, None
    ]
    likelihood[:, -1] += 1e-9
    usual = np.ones(len(_WIDTHS))
    for _ in range(15):
        belief = likelihood * usual
        belief /= belief.sum(1, keepdims=True)
        usual = believed @ belief + 0.5 + wider * ~narrow / np.count_nonzero(~narrow)
    return belief
