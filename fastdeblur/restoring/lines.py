"""Evening out filaments and edges along their length.

The adaptive prior knows no direction. Where it lets a line be sharp across, it lets noise knot that
line into beads.
"""

import numpy as np

from ..arrays import Array
from ..kernels import ridges
from ..operators.blur import gaussian_blur
from ..solvers.problem import Problem

_SURROUNDINGS = np.array([0, 3.3, 3.3])  # The sigma, in pixels, over which a line's direction is judged.
_STEP = 2.0  # Pixels along the line.


def even_out_lines(problem: Problem, u: Array, scratch: list[Array]) -> None:
    """In place, with five images of scratch. Stacks are left alone."""
    if len(u) > 1 or min(u.shape[1:]) < 8:
        return
    t, yy, xy, xx, spare = scratch
    np.sqrt(np.add(u, problem.real(problem.least_background), out=t), out=t)
    for derivative in (yy, xx):
        derivative.fill(0)
    np.subtract(t[0, 2:], t[0, :-2], out=yy[0, 1:-1])
    np.subtract(t[0, :, 2:], t[0, :, :-2], out=xx[0, :, 1:-1])
    for product in (np.multiply(yy, xx, out=xy), np.square(yy, out=yy), np.square(xx, out=xx)):
        gaussian_blur(product, _SURROUNDINGS, spare, product)
    ridges.along(t[0], yy[0], xy[0], xx[0], _STEP, u[0])
    np.square(u, out=u)
    u -= problem.real(problem.least_background)
    np.clip(u, problem.lower, problem.upper, out=u)
