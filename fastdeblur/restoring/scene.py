"""One frame under the adaptive prior: its points are fitted, and the rest is solved for."""

import math

import numpy as np

from ..arrays import Array
from ..model import memory
from ..operators.blocks import Blocks, filled_ratio
from ..points.search import search
from ..points.sources import NO_POINTS, points_among
from ..solvers.adaptive import HAZY, AdaptiveDescent, buffers
from ..solvers.problem import Problem
from .floor import floor_under
from .haze import Haze

_DOME = 4.0  # The height at which a clipped region starts, over the level it was clipped at.
_LARGE = 30e6  # Bytes of a grid on which the haze and the search for points leave much freed memory.


class Scene:
    """A frame as points on an extended scene. Making one moves the points into `problem`'s background."""

    def __init__(self, problem: Problem, strength: float, haze: Haze | None, last: Array | None) -> None:
        """`last` is the extended scene of the frame before, to start from."""
        self._problem, self._points = problem, NO_POINTS
        self._bounds = problem.lower, problem.upper
        self._glow: Array | None = None
        start, light, scratch, spare, kept, *_ = buffers(problem.work)
        problem.smoothed(scratch, start)
        if len(problem.work.core.axes) > 1 and problem.upper == math.inf:
            self._points = points_among(search(problem, start, scratch), problem, light, scratch)
        if start.nbytes > _LARGE:
            memory.hand_back()
        trust = _set_aside(problem, light, self._points.error, kept) if len(self._points.flux) else None
        if haze is not None:
            problem.fold_coverage()
            _hazy_start(problem, haze, trust, start, (light, scratch, spare))
            self._glow = _as_light(problem, haze, start, scratch)
            self.solver = AdaptiveDescent(problem, strength, start, self._glow)
            self.solver.tol, self.solver.least_iterations = HAZY
            return
        holed = problem.seen < problem.observed.size
        if holed or problem.background.size == start.size:
            _local_mean(problem, trust, start, (light, scratch, spare))
        else:
            start -= problem.real(problem.least_background)
        floor = floor_under(problem, start, trust, scratch)
        if holed:
            _raise_clipped(problem, start, (light, scratch))
        if last is not None:  # A pixel that starts at zero would take long to light up.
            np.maximum(last, 0.1 * start, out=start)
        self.solver = AdaptiveDescent(problem, strength, start, floor)

    @property
    def light_of_points(self) -> float:
        return float(self._points.flux.sum())

    def extended(self, u: Array, scratch: Array) -> Array:
        """Turn the solver's image into the extended scene, in place."""
        if self._glow is not None:  # The solver has left its square root there.
            u -= np.square(self._glow, out=scratch)
            u += self._bounds[0]
            np.clip(u, *self._bounds, out=u)
        return u

    def with_points(self, u: Array) -> Array:
        """In place."""
        self._points.draw(u, self._problem.periodic)
        return u


def _as_light(problem: Problem, haze: Haze, start: Array, scratch: Array) -> Array:
    """Restate the problem with its smooth background as light that is always there, and return that floor.

    The noise of the square root is then even, as the prior and the steps assume.
    """
    glow = haze.wings_on(problem, problem.work.empty())
    glow += problem.real(problem.least_background)
    problem.blur.forward(glow, scratch)
    problem.background -= scratch
    start += glow
    glow += problem.real(problem.lower)
    problem.least_background, problem.lower, problem.upper = 0.0, 0.0, math.inf
    return glow


def _set_aside(problem: Problem, light: Array, error: float, out: Array) -> Array:
    """Make `light` background, and return how far each pixel is then trusted, from 0 to 1.

    The PSF's error counts as noise under a bright point. Like read noise, its variance is added to
    both the counts and the background.
    """
    np.maximum(light, 0, out=light)
    variance = np.square(light * problem.real(error), out=out)
    np.add(problem.counts, variance, out=problem.counts, where=problem.counts >= 0)
    np.subtract(problem.counts, variance, out=problem.counts, where=problem.counts < -1)
    light += variance
    if problem.background.size == light.size:
        problem.background += light
    else:
        problem.background = problem.background + light
    level = problem.real(max(problem.mean, 1))
    return np.divide(level, light + level, out=out)


def _hazy_start(
    problem: Problem, haze: Haze, trust: Array | None, out: Array, scratch: tuple[Array, Array, Array]
) -> None:
    """The coarse scene. It holds the points too, so near them the data less the points set a limit."""
    if trust is None:
        haze.scene_on(problem, out)
    else:
        _local_mean(problem, trust, out, scratch)
        np.minimum(haze.scene_on(problem, scratch[0]), 2 * out, out=out)


def _raise_clipped(problem: Problem, start: Array, scratch: tuple[Array, Array]) -> None:
    """Start each clipped region as a dome. Only its rim is seen, so from flat it would grow a crater."""
    levels, dome = scratch
    np.subtract(-1 - problem.counts, problem.background, out=levels)
    if np.maximum(levels, 0, out=levels).any():
        problem.blur.adjoint(levels, dome)
        np.maximum(start, _DOME * dome, out=start)


def _local_mean(
    problem: Problem, trust: Array | None, out: Array, scratch: tuple[Array, Array, Array]
) -> None:
    """The trusted counts near each pixel, less the background. Wider surroundings fill the gaps."""
    values, spread, weights = scratch
    np.multiply(problem.counts >= 0, 1 if trust is None else trust, out=weights)
    np.subtract(problem.counts, problem.background, out=values)
    values *= weights
    blocks = Blocks(out.shape, np.maximum(problem.work.core.pixels(1), 1))
    wider = filled_ratio(*(blocks.sums(a) / (0.05 * blocks.sides.prod()) for a in (values, weights)))
    problem.blur.adjoint(values, out)
    problem.blur.adjoint(weights, spread)
    lacking = np.clip(0.05 - spread, 0, 0.05, out=weights)
    blocks.expand(wider, values)
    out += np.multiply(values, lacking, out=values)
    out /= np.add(spread, lacking, out=spread)
    problem.extend(out)
    # Light that starts at nothing cannot grow.
    np.maximum(out, problem.real(0.02 * min(problem.mean, 1)), out=out)
