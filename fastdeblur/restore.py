"""One frame, from pixels to pixels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .arrays import Array
from .auto.diagnosis import residual_sums
from .auto.flux import restore_flux
from .auto.recipe import Recipe
from .model.frame import Camera, Frame
from .model.methods import IADMND, IADMNDA, PIDAL, PLAD, Method, RichardsonLucy
from .model.options import Options
from .model.priors import Prior
from .model.problem import Problem
from .model.result import State, Step
from .operators.workspace import Workspace
from .solvers.em import AcceleratedEM
from .solvers.linearised import Iadmnd, Iadmnda, Plad
from .solvers.loop import Run, Solver, iterate
from .solvers.pidal import Pidal
from .solvers.richardson_lucy import Lucy

Watcher = Callable[[State], bool | None]


@dataclass(frozen=True)
class Outcome:
    """`clipped` is the negative light that was set to zero, over the positive."""

    runs: list[Run]
    sums: Array
    clipped: float
    seen: int


def _solver(problem: Problem, method: Method, weight: float, prior: Prior, start: Array | None) -> Solver:
    match method:
        case IADMNDA():
            return Iadmnda(problem, weight, method)
        case IADMND():
            return Iadmnd(problem, weight, method)
        case PLAD():
            return Plad(problem, weight, method)
        case PIDAL():
            return Pidal(problem, weight, method)
        case RichardsonLucy():
            return Lucy(problem)
    return AcceleratedEM(problem, weight, prior, start)


def _pose(work: Workspace, frame: Frame, camera: Camera, options: Options) -> tuple[Problem, float]:
    counts = work.counts[work.grid.window].reshape(frame.pixels.shape)
    photons, clipped = camera.photons(frame, options.saturation, options.bounds, counts)
    return Problem(work, photons, options.spacing), clipped


def _in_range(frame: Frame, camera: Camera) -> Camera:
    """TV's minimiser does not depend on the gain, so choose one whose squares fit in float32."""
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.shift
    scale = 1000 / float(peak or 1000)
    return replace(camera, gain=camera.gain * scale, shift=camera.shift * scale)


def restore(
    work: Workspace,
    frame: Frame,
    recipe: Recipe,
    options: Options,
    out: Array,
    watcher: Watcher | None = None,
    last: dict[str, Array] | None = None,
) -> Outcome:
    """Solve under each prior of the recipe and write their blend to `out`.

    `last` holds each prior's solution for the frame before, to start from, and is updated.
    """
    camera, rooted = recipe.camera, any(prior.rooted for _, prior in recipe.blend)
    problem, clipped = _pose(work, frame, camera, options)
    if not 1e-4 < problem.mean < 1e9 and options.method.name == "auto" and not rooted:
        camera = _in_range(frame, camera)
        problem, clipped = _pose(work, frame, camera, options)

    def pixels(u: Array, into: Array) -> Array:
        into[...] = u[problem.window].reshape(out.shape)
        camera.restore_units(into)
        return into

    def watch(solver: Solver, step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: pixels(solver.image(), np.empty_like(out)))))

    runs: list[Run] = []
    for share, prior in recipe.blend:
        solver = _solver(problem, options.method, recipe.weight, prior, (last or {}).get(prior.name))
        runs.append(iterate(solver, options.tol, options.max_iter, watcher and partial(watch, solver)))
        part = solver.image()
        if runs[-1].reason == "diverged":  # Hand back the data rather than rubbish.
            np.clip(problem.counts - problem.background, problem.lower, problem.upper, out=part)
        elif last is not None:
            last[prior.name] = part.copy()
        if len(runs) == 1:
            u = part if share == 1 else part.copy()
            blended = share
        else:
            blended += share
            part -= u
            part *= share / blended
            u += part
        if runs[-1].reason in ("callback", "diverged"):
            break
    if rooted:
        restore_flux(problem, u, solver.scratch)
    pixels(u, out)
    return Outcome(runs, residual_sums(problem, u, solver.scratch), clipped, problem.seen)
