"""A correction of a stack's result on a coarse grid, where iterations cost a sixteenth as much.

A few steps at full size cannot settle how light is shared among the planes of a widefield stack. What they
leave shows as broad patches in the residuals. Only patches that stand out from the noise are fitted.
"""

import numpy as np

from ...arrays import Array
from ...kernels import smooth
from ...operators import Psf, Workspace
from ..canvas import Canvas, binomial, smoothed
from ..loop import iterate
from ..problem import Photons, Problem
from ..richardson_lucy import AcceleratedLucy

_ITERATIONS = 14
_PATCH = (binomial(3), binomial(3), binomial(3))  # In blocks.
_STANDS_OUT = 2.0  # The mean square of a patch's residuals, over the noise's, from which it is fitted.
_FAINT = 0.1  # Of the light in a block's data. Under this, a block's change is added, and not multiplied in.


def correction(
    problem: Problem, canvas: Canvas, u: Array, missing: Array, light: Array, noise: Array | float
) -> tuple[Array, Array]:
    """For each block of `u`: the share by which its light should grow, and the light that should be added.

    In each block, the blur of `u` has this `light`, and lacks the `missing` light.
    """
    model = np.maximum(light, 0) + canvas.coarse(problem.background) + 1
    excess = smoothed(np.square(missing) * (smooth.BLOCK**2 / noise) / model, _PATCH)
    wanted = missing * (1 - _STANDS_OUT / np.maximum(excess, _STANDS_OUT))
    psf = Psf(problem.work.psf.values).binned((1, smooth.BLOCK, smooth.BLOCK))
    before = canvas.coarse(u)
    level = _FAINT * model
    share = (_fitted(psf, before, model, wanted) - before) / (before + level)
    return share, share * level


def _fitted(psf: Psf, start: Array, model: Array, wanted: Array) -> Array:
    """The coarse scene whose blur has the `wanted` light more than that of `start`."""
    work = Workspace(start.shape, psf, False, start.dtype, solves=True, thin=True)
    scene = np.zeros(work.grid.shape, start.dtype)
    scene[work.grid.window] = start
    work.blur.forward(scene, blurred := work.empty())
    blurred = blurred[work.grid.window]
    background = np.maximum(model - blurred, 0)
    problem = Problem(work, Photons(np.maximum(blurred + background + wanted, 0), background))
    solver = AcceleratedLucy(problem, work.buffers(4)[:4])
    solver.restart(scene)
    iterate(solver, 0, _ITERATIONS)
    return solver.image()[work.grid.window]
