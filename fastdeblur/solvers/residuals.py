"""A solution plus all that it leaves unexplained, as radio astronomers restore a CLEAN image."""

import numpy as np

from ..arrays import Array, as_volume
from ..kernels.bands import each
from .canvas import Canvas, binomial
from .frame import Camera, Frame
from .problem import Problem
from .richardson_lucy import mirror
from .task import Solution

_NEARBY = (binomial(1), binomial(17), binomial(17))
_BETTER = 0.2  # The gain in chi-square from which a fitted margin begins to count.


def add(problem: Problem, solution: Solution, frame: Frame, fitted: Frame, camera: Camera) -> None:
    """Add the data less their model to the solution's image, in place.

    The residuals are not smoothed, so that their noise stays as independent between pixels as the data's.
    They are those of the `frame` alone, even if what was `fitted` has its neighbours in it.
    """

    def add_band(
        image: Array, model: Array, background: Array, counts: Array, own: Array, mean: Array
    ) -> None:
        mean = mean.astype(image.dtype)
        negative = np.minimum((mean - camera.zero) * camera.gain, 0)  # The problem has set these to zero.
        with np.errstate(invalid="ignore"):  # Of pixels that are left out.
            data = counts + negative + (own.astype(image.dtype) - mean) * camera.gain
        np.add(image, data - model - background, out=image, where=counts >= 0)

    model = _model(problem, solution.image if solution.scene is None else solution.scene)
    background = np.broadcast_to(problem.background, model.shape)
    maps = [values[problem.window] for values in (solution.image, model, background, problem.packed)]
    each(add_band, *maps, as_volume(frame.pixels), as_volume(fitted.pixels))


def _model(problem: Problem, scene: Array) -> Array:
    """The scene blurred, with its reflection as the margin wherever the solver's own fits no better.

    A margin that was fitted freely takes up any bias of the frame's edge, and hides it from the residuals.
    """

    def advantage(out: Array, plain: Array, fitted: Array, counts: Array, background: Array) -> None:
        light = counts - background
        out[...] = (np.square(light - plain) - np.square(light - fitted)) / (np.abs(plain) + background + 1)
        out[counts < 0] = 0

    def blend(plain: Array, fitted: Array, better: Array) -> None:
        plain += np.clip(better - _BETTER, 0, 1) * (fitted - plain)

    fitted = problem.work.empty()
    problem.work.blur.forward(scene, fitted)
    if problem.grid.periodic:
        return fitted
    scratch = scene.copy()
    mirror(problem, scratch)
    plain = problem.work.empty()
    problem.work.blur.forward(scratch, plain)
    each(advantage, scratch, plain, fitted, problem.packed, problem.background)
    better = problem.work.spare
    Canvas(problem.grid).smooth(scratch, _NEARBY, better)
    each(blend, plain[problem.window], fitted[problem.window], better[problem.window])
    return plain


def photon_noise(problem: Problem, solution: Solution, frame: Frame, camera: Camera) -> Array:
    """The standard deviation of each pixel's photons and read noise, on the grid.

    A source's photons count where the solution has put them, so that an aperture's variance is their sum.
    """
    variance = solution.image + problem.background
    variance -= camera.pedestal
    if frame.coverage is not None:
        variance[problem.window] /= frame.coverage
    return np.asarray(np.sqrt(np.maximum(variance, problem.epsilon, out=variance), out=variance))
