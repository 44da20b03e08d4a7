"""A solution plus all that it leaves unexplained, as radio astronomers restore a CLEAN image."""

import numpy as np

from ..arrays import Array, as_volume
from ..kernels.bands import each
from .frame import Camera, Frame
from .problem import Problem
from .richardson_lucy import mirror
from .task import Solution

_DIFFERS = 3.0  # Sigmas of one pixel.


def add(problem: Problem, solution: Solution, frame: Frame, camera: Camera) -> None:
    """Add the data less their model to the solution's image, in place.

    The residuals are not smoothed, so that their noise stays as independent between pixels as the data's.
    `frame` gives back the negative counts that the `problem` has set to zero.
    """

    def add_band(image: Array, model: Array, background: Array, counts: Array, pixels: Array) -> None:
        negative = np.minimum((pixels.astype(image.dtype) - camera.zero) * camera.gain, 0)
        np.add(image, counts + negative - model - background, out=image, where=counts >= 0)

    model = problem.work.empty()
    scene = solution.image if solution.scene is None else solution.scene
    problem.work.blur.forward(_with_plain_margin(problem, scene), model)
    background = np.broadcast_to(problem.background, model.shape)
    maps = [values[problem.window] for values in (solution.image, model, background, problem.packed)]
    each(add_band, *maps, as_volume(frame.pixels))


def _with_plain_margin(problem: Problem, scene: Array) -> Array:
    """A copy whose margin is the frame's reflection, except where the solver found something else there.

    A margin that was fitted freely would take up any bias of the frame's edge, and hide it from the residuals.
    """

    def keep_what_differs(plain: Array, fitted: Array, background: Array) -> None:
        np.copyto(plain, fitted, where=np.square(fitted - plain) > _DIFFERS**2 * (plain + background + 1))

    plain = scene.copy()
    mirror(problem, plain)
    each(keep_what_differs, plain, scene, problem.background)
    return plain


def photon_noise(problem: Problem, solution: Solution, camera: Camera) -> Array:
    """The standard deviation of each pixel's photons and read noise, on the grid.

    A source's photons count where the solution has put them, so that an aperture's variance is their sum.
    """
    variance = solution.image + problem.background
    variance -= camera.pedestal
    return np.asarray(np.sqrt(np.maximum(variance, problem.epsilon, out=variance), out=variance))
