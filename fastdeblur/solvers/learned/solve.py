"""The default's solve. After the networks' mix, it corrects the light and the margin, and gives the error."""

import numpy as np

from ...arrays import Array
from ...kernels import candidates
from ...kernels.bands import copy, each
from ...model import ADAPTIVE
from ..problem import Problem
from ..richardson_lucy import AcceleratedLucy
from ..task import Backend, Solution, Task
from .beam import beam_taps, without_beam
from .light import Light, is_lost, keep_highlights, lack_of
from .mixer import Learned

_LEAST_NOISE = 1e-4  # The share of the camera's variance that is assumed at a weight of 0.
_MISFIT = 1.5  # Above this chi-square, the margin may be to blame for the misfit.
# The margin is blamed if all the residuals have this many times the mean square of the inner ones.
_RIM = 1.15
_FAR_OFF = 0.05  # If the total light is off by more than this share, it takes another round to correct.
_MOST_ROUNDS = 8  # Of correcting the total light.
_MARGIN_STEPS = 14  # Iterations that fit the margin again.
ROOT_PEDESTAL = 0.5  # Photons that are added before the square root, in which the error is learned.


def solve(task: Task) -> Solution:
    """Restore a frame under the default prior."""
    problem = task.problem
    noise = max(task.weight * ADAPTIVE.scale, _LEAST_NOISE)
    if task.guide is None:
        solver = Learned(problem, noise, task.haze, task.corner)
    else:
        guide = Learned(task.guide, corner=task.corner)
        solver = Learned(problem, noise * task.guide_noise, task.haze, task.corner, guide)
    run = task.run(solver)
    error = np.zeros_like(solver.start) if task.options.errors and not task.options.add_residuals else None
    if run.reason == "diverged":
        u = solver.images[candidates.LAST]
        problem.as_observed(u)
    else:
        u = solver.mixed(error)
        _correct_light(task, solver, u, noise)
    residuals = solver.scratch
    sums = task.residuals(u, residuals)
    hazy = _is_hazy_stack(task, solver)
    misfit = sums.squares > _MISFIT * sums.expected and not hazy  # A hazy stack's margin is mostly haze.
    if misfit and run.reason != "diverged" and _rim_is_worse(problem, residuals):
        _fit_margin(problem, solver, u)
        sums = task.residuals(u, residuals)
    smoothed = solver.images[candidates.EARLY]
    solver.canvas.smooth(u, beam_taps(problem.work.core), smoothed)
    if error is not None:
        _to_photons(problem, smoothed, noise, error)
        if not problem.whole:
            _raise_error_in_gaps(problem, smoothed, error)
    return Solution(smoothed, [run], sums, residuals, error, u)


def _is_hazy_stack(task: Task, solver: Learned) -> bool:
    return task.haze is not None and len(solver.canvas.planes) > 1


def _correct_light(task: Task, solver: Learned, u: Array, noise: float) -> None:
    """Change the mix `u`, in place, so that its sources and its total have the light of the data."""
    scratch = (solver.scratch, solver.images[candidates.MIDDLE])
    light = Light(task.problem, solver.canvas, task.haze is not None, noise, scratch)
    means = light.misfit(u)
    if is_lost(means):
        copy(solver.images[candidates.EARLY], u)
    else:
        if light.fill_moats(u):
            light.misfit(u, means)
        light.fit_sources(u, means)
    light.misfit(u, means)
    if _is_hazy_stack(task, solver):
        light.fit_patches(u, means)
    else:
        for _ in range(_MOST_ROUNDS):
            light.fit_total(u, means)
            if lack_of(means) < _FAR_OFF:
                break
            light.misfit(u, means)
    if task.problem.has_clipped:
        keep_highlights(task.problem, u)


def _rim_is_worse(problem: Problem, residuals: Array) -> bool:
    """Whether the residuals are larger near the frame's edges than inside."""
    if problem.grid.periodic:
        return False
    whole = residuals[problem.window]
    rims = np.minimum(problem.work.core.pixels(1, 1), np.array(whole.shape) // 3)
    inner = whole[tuple(slice(rim, n - rim) for rim, n in zip(rims, whole.shape, strict=True))]
    return _mean_square(whole) > _RIM * _mean_square(inner)


def _mean_square(values: Array) -> float:
    return sum(each(lambda band: float((band * band).sum()), values)) / values.size


def _fit_margin(problem: Problem, solver: Learned, u: Array) -> None:
    """Solve for the margin anew. It was made to suit a step's result, which the mix has since replaced."""
    buffers = [u, solver.images[candidates.SOFT], solver.images[candidates.SOFTER], problem.work.spare]
    lucy = AcceleratedLucy(problem, buffers)
    lucy.restart(u)
    lucy.hold_window()
    for _ in range(_MARGIN_STEPS):
        lucy.step()


def _to_photons(problem: Problem, smoothed: Array, noise: float, error: Array) -> None:
    """Turn the logarithm of the error in units of the noise into the error in photons, in place.

    At a peak, the network's figure can be several times the light that is there. So it is limited to half
    of that light, plus one sigma of noise. Two such errors already say that the pixel could be empty.
    """

    def convert(out: Array, light: Array, background: Array, depth: Array) -> None:
        variance = noise / depth
        np.exp(out, out=out)
        total = np.maximum(light + background, 0)
        sigma = np.sqrt(variance * (total + variance * ROOT_PEDESTAL))
        np.minimum(out * sigma, total / 2 + sigma, out=out)

    maps = (error, smoothed, problem.background, problem.depth)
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
    reach_across_stack=16,
    usual_misfit=1.35,  # From 1,300 simulated scenes.
    unsmoothed=without_beam,
)
