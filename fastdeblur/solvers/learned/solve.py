"""The default's solve: the networks' passes, the finishing solve, the restoring beam, and the error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels.bands import each
from ...kernels.smooth import BLOCK
from ...model import ADAPTIVE, Step
from ...operators import Workspace
from ..canvas import Canvas
from ..loop import Run, iterate
from ..problem import Problem
from ..task import Backend, Solution, Task
from .beam import beam_taps, without_beam
from .binning import Binning
from .finish import Buffers, finish
from .mixer import Learned

_LEAST_NOISE = 1e-4  # The share of the camera's variance that is assumed at a weight of 0.
ROOT_PEDESTAL = 0.5  # Photons that are added before the square root, in which the error is learned.


class _Mix(NamedTuple):
    """What the networks make of a frame."""

    run: Run
    canvas: Canvas
    images: Sequence[Array]  # Six on the grid, of which the last holds the mix.
    error: Array | None  # The logarithm of its error, in units of the noise.


def solve(task: Task) -> Solution:
    """Restore a frame under the default prior."""
    problem = task.problem
    noise = max(task.weight * ADAPTIVE.scale, _LEAST_NOISE)
    binning = Binning.of(problem, task.corner)
    run, canvas, (residuals, *free, u), error = (
        _mix(task, noise) if binning is None else _mix_of_bins(task, binning, noise)
    )
    mix = u.copy() if task.options.shows_finishing else None
    if run.reason == "diverged":
        problem.as_observed(u)
        sums = task.residuals(u, residuals)
    else:
        sums = finish(task, canvas, u, noise, Buffers(residuals, free))
    smoothed = free[0]
    canvas.smooth(u, problem.work.made(_beam_of), smoothed)
    if error is not None:
        _to_photons(problem, smoothed, noise, error)
        if not problem.whole:
            _raise_error_in_gaps(problem, smoothed, error)
    return Solution(smoothed, [run], sums, residuals, error, u, None if mix is None else u - mix)


def _beam_of(work: Workspace) -> list[Array]:
    return beam_taps(work.core)


def _mix(task: Task, noise: float) -> _Mix:
    """Run the passes. `noise` scales the variance of the photons."""
    if task.guide is None:
        solver = Learned(task.problem, noise, task.haze, task.corner)
    else:
        guide = Learned(task.guide, corner=task.corner)
        solver = Learned(task.problem, noise * task.guide_noise, task.haze, task.corner, guide)
    run = iterate(solver, task.options.tol, task.options.max_iter, task.watching(solver))
    error = np.zeros_like(solver.start) if task.options.errors and not task.options.add_residuals else None
    if run.reason != "diverged":
        solver.mixed(error)
    return _Mix(run, solver.canvas, solver.images, error)


def _mix_of_bins(task: Task, binning: Binning, noise: float) -> _Mix:
    """Run the passes on the binned frame, and spread their result over the pixels."""
    problem = task.problem
    images = problem.work.buffers(6)[:6]
    coarse = binning.binned(problem)

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(task.watch and task.watch(lambda: binning.spread(coarse, image(), images[-1]), step))

    guide = None if task.guide is None else binning.binned(task.guide)
    mix = _mix(
        replace(task, problem=coarse, haze=None, watch=watch, corner=binning.corner, guide=guide), noise
    )
    binning.spread(coarse, mix.images[-1], images[-1])
    error = mix.error
    if error is not None:  # A pixel has more noise to be measured by than its bin, and detail of its own.
        error = binning.spread(coarse, error * binning.pixels, problem.work.empty())
        error -= math.log(binning.pixels) / 4
    return _Mix(mix.run, Canvas(problem.grid, task.corner, 2 * BLOCK), images, error)


def _to_photons(problem: Problem, smoothed: Array, noise: float, error: Array) -> None:
    """Turn the logarithm of the error in units of the noise into the error in photons, in place.

    At a peak, the network's figure can be several times the light that is there. So it is limited to half
    of that light, plus one sigma of noise. Two such errors already say that the pixel could be empty.
    """

    def convert(out: Array, light: Array, background: Array, coverage: Array) -> None:
        variance = noise / coverage
        np.exp(out, out=out)
        total = np.maximum(light + background, 0)
        sigma = np.sqrt(variance * (total + variance * ROOT_PEDESTAL))
        np.minimum(out * sigma, total / 2 + sigma, out=out)

    maps = (error, smoothed, problem.background, problem.coverage)
    each(convert, *map(problem.in_window, maps))


def _raise_error_in_gaps(problem: Problem, smoothed: Array, error: Array) -> None:
    """Raise the error, up to the light itself, as far as a pixel's light falls on pixels that are left out.

    The network cannot tell such a gap, once it is filled, from a smooth part of the scene.
    """
    gaps = np.zeros_like(smoothed)
    np.less(problem.packed[problem.window], 0, out=gaps[problem.window])
    unseen = np.empty_like(smoothed)
    problem.work.blur.adjoint(gaps, unseen)
    parts = (values[problem.window] for values in (error, unseen, smoothed))
    each(lambda out, share, light: np.hypot(out, share * share * light, out=out), *parts)


BACKEND = Backend(
    solve,
    weight=0.01,  # This also suits the other priors, at about 100 photons a pixel.
    estimates_errors=True,
    uses_saturated=True,
    takes_guide=True,
    refines_split=True,
    thin_margin=True,
    reach_across_stack=22,
    usual_misfit=1.35,  # From 1,300 simulated scenes.
    unsmoothed=without_beam,
)
