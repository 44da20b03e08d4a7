"""The finishing solve, in which the data have the last word on the networks' mix."""

from typing import NamedTuple

from ...arrays import Array
from ..canvas import Canvas
from ..task import Residuals, Task
from .ends import is_compact, temper_margin
from .highlights import keep_highlights
from .light import fit_total
from .moats import fill_moats, sky_floor
from .refit import refit
from .spots import take_up_spots
from .texture import take_up_texture

_FAR_OFF = 0.05  # If the total light is off by more than this share, it takes another round to correct.
_MOST_ROUNDS = 8
# A false point in one band of a colour image is garish, so there a point must stand higher by so many sigmas.
_CAUTION_IN_A_BAND = 1.0


class Buffers(NamedTuple):
    """Images on the grid that the finishing solve may overwrite."""

    residuals: Array  # It is left with those of the result, in units of the noise.
    free: list[Array]  # Four more.


def finish(task: Task, canvas: Canvas, u: Array, noise: float, buffers: Buffers) -> Residuals:
    """Change the mix `u` in place until it explains the data, as far as its PSF can.

    `noise` scales the variance of the photons. The bands of a colour image take up no texture, since each
    band would find another.
    """
    problem = task.problem
    model, free = buffers
    deep = len(canvas.planes) > 1
    compact = is_compact(problem, task.haze)

    def blur() -> None:
        problem.work.blur.forward(u, model)

    def match_light() -> None:
        for _ in range(_MOST_ROUNDS):
            if fit_total(problem, canvas, u, model, compact, free[0]) < _FAR_OFF:
                break
            blur()

    if deep:
        temper_margin(problem, u, free[0])
    blur()
    floor = sky_floor(problem, canvas, u, model, noise)
    if fill_moats(problem, canvas, u, model, floor, noise, free[0]):
        blur()
    caution = 0 if task.guide is None else _CAUTION_IN_A_BAND
    take_up_spots(problem, canvas, u, model, noise, caution, free[:3])
    if deep:  # Its light can be far off, and would open all the gates.
        match_light()
    keep_highlights(problem, u)

    sums = task.residuals(u, model)
    textured = task.guide is None and take_up_texture(problem, u, model, noise, task.corner)
    if (refit(problem, canvas, u, floor, noise, model, free) or textured) and deep:
        keep_highlights(problem, u)
        sums = task.residuals(u, model)
    if deep and abs(sums.fit.flux - 1) < _FAR_OFF:
        return sums
    # A frame's light is matched last, since a bright star that was not yet fitted would dim the sky round it.
    blur()
    match_light()
    keep_highlights(problem, u)
    return task.residuals(u, model)
