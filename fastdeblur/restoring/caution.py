"""Giving up some sharpness wherever the PSF does not fit the data."""

import numpy as np

from ..arrays import Array
from ..auto.diagnosis import NEGLIGIBLE
from ..operators.blocks import Blocks, soften
from ..operators.blur import gaussian_blur
from ..solvers.problem import Problem

_MISFIT = 2.0  # Residuals with up to this many times the noise's variance are let be.
_MOST = 0.85


def soften_misfits(problem: Problem, u: Array, residuals: Array, blurred: Array) -> None:
    """Mix `u`, in place, with itself blurred by the PSF's core, as far as the residuals are too large.

    A solver pays for a misfit in ripples, which that blur removes. `residuals` are in noise units,
    and are overwritten; `blurred` is scratch.
    """
    core = problem.work.core
    blocks = Blocks(u.shape, np.maximum(core.pixels(1.2), 1))
    squares = soften(blocks.means(np.square(residuals, out=residuals)), 2)
    misfit = squares / (1 + NEGLIGIBLE**2 * soften(blocks.means(u), 2))
    if misfit.max() <= _MISFIT:
        return
    gaussian_blur(u, core.sigma, residuals, blurred)
    blurred -= u
    blocks.expand(soften(np.clip(1 - _MISFIT / np.maximum(misfit, _MISFIT), 0, _MOST)), residuals)
    blurred *= residuals
    u += blurred
