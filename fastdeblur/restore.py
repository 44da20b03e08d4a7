"""One frame, from pixels to pixels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .adapt import Scene
from .arrays import Array
from .auto.caution import soften_misfits
from .auto.diagnosis import residual_sums
from .auto.flux import restore_flux
from .auto.recipe import Recipe
from .flaws import flicker
from .flaws.inspection import Inspection, inspect
from .flaws.survey import tally
from .model.findings import Finding
from .model.frame import Camera, Frame
from .model.methods import IADMND, IADMNDA, PIDAL, PLAD, Method, RichardsonLucy
from .model.options import Options
from .model.priors import ADAPTIVE, Prior
from .model.problem import Problem
from .model.result import State, Step
from .operators.workspace import Workspace
from .solvers.em import AcceleratedEM
from .solvers.linearised import Iadmnd, Iadmnda, Plad
from .solvers.loop import Run, Solver, iterate
from .solvers.pidal import Pidal
from .solvers.richardson_lucy import Lucy

Watcher = Callable[[State], bool | None]
Watch = Callable[[Callable[[], Array], Step], bool]  # Is given a way to the estimate on the grid.
Starts = dict[str, Array]  # Each prior's solution for the frame before.


@dataclass(frozen=True)
class Outcome:
    runs: list[Run]
    sums: Array
    clipped: float  # The negative light that was set to zero, over the positive.
    seen: int
    findings: tuple[Finding, ...] = ()
    flaw_counts: dict[str, int] = field(default_factory=dict)
    flaws: Array | None = None  # Their kinds, pixel by pixel.


def restore(
    work: Workspace,
    frame: Frame,
    recipe: Recipe,
    options: Options,
    out: Array,
    watcher: Watcher | None = None,
    last: Starts | None = None,
) -> Outcome:
    """Restore `frame` into `out`. `last` is started from, and is updated."""
    camera = recipe.camera
    seen = inspect(frame, options, work.core, camera, recipe.seeks_flaws)
    problem, clipped, findings = _pose(work, seen, camera, options, recipe.seeks_flaws)
    if not 1e-4 < problem.mean < 1e9 and options.method.name == "auto" and not recipe.rooted:
        camera = _in_range(frame, camera)
        problem, clipped, findings = _pose(work, seen, camera, options, recipe.seeks_flaws)

    def pixels(u: Array, into: Array) -> Array:
        into[...] = u[problem.window].reshape(out.shape)
        camera.restore_units(into)
        return into

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: pixels(image(), np.empty_like(out)))))

    # A border is copied to the result, which may be the very array that holds the frame.
    border = seen.borders()
    border_values = None if border is None else frame.pixels[border]
    if recipe.adaptive:
        if (at_least := seen.clipped(frame)) is not None:
            problem.at_least(at_least, (frame.pixels[at_least].astype(float) - camera.zero) * camera.gain)
        u, runs, sums = _adapted(problem, recipe, options, watcher and watch, last)
    else:
        u, runs, sums = _blended(problem, recipe, options, watcher and watch, last)
    pixels(u, out)
    if border_values is not None:
        out[border] = np.clip(border_values - (camera.offset - camera.kept), 0, None)
    return Outcome(
        runs, sums, clipped, problem.seen, (*seen.findings, *findings), tally(seen.kinds), seen.kinds
    )


def _pose(
    work: Workspace, seen: Inspection, camera: Camera, options: Options, levels: bool
) -> tuple[Problem, float, list[Finding]]:
    """The frame as a problem, its clipped negative light, and a finding if its planes were levelled."""
    counts = work.counts[work.grid.window].reshape(seen.frame.pixels.shape)
    photons, clipped = camera.photons(seen.frame, seen.saturation, options.bounds, counts)
    findings = flicker.level(counts, camera.shift, work.core) if levels and counts.ndim == 3 else []
    return Problem(work, photons, options.spacing), clipped, findings


def _in_range(frame: Frame, camera: Camera) -> Camera:
    """TV's minimiser does not depend on the gain, so choose one whose squares fit in float32."""
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.shift
    scale = 1000 / float(peak or 1000)
    return replace(camera, gain=camera.gain * scale, shift=camera.shift * scale)


def _adapted(
    problem: Problem, recipe: Recipe, options: Options, watch: Watch | None, last: Starts | None
) -> tuple[Array, list[Run], Array]:
    """The estimate under the adaptive prior, its run, and the sums of its residuals."""
    scene = Scene(problem, recipe.weight * ADAPTIVE.scale, (last or {}).get(ADAPTIVE.name))
    solver = scene.solver
    run = iterate(
        solver,
        options.tol,
        options.max_iter,
        watch and partial(watch, lambda: scene.with_points(solver.image())),
    )
    if run.reason == "diverged":
        u = _data(problem, solver.image())
        return u, [run], residual_sums(problem, u, solver.scratch)
    u = scene.extended()
    if last is not None:
        last[ADAPTIVE.name] = u.copy()
    sums = residual_sums(problem, u, solver.scratch, scene.light_of_points)
    soften_misfits(problem, u, solver.scratch)
    return scene.with_points(u), [run], sums


def _blended(
    problem: Problem, recipe: Recipe, options: Options, watch: Watch | None, last: Starts | None
) -> tuple[Array, list[Run], Array]:
    """As `_adapted`, for the blend of the solutions under each of the recipe's priors."""
    runs: list[Run] = []
    for share, prior in recipe.blend:
        solver = _solver(problem, options.method, recipe.weight, prior, (last or {}).get(prior.name))
        runs.append(iterate(solver, options.tol, options.max_iter, watch and partial(watch, solver.image)))
        part = solver.image()
        if runs[-1].reason == "diverged":
            _data(problem, part)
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
    if recipe.rooted:
        restore_flux(problem, u, solver.scratch)
    return u, runs, residual_sums(problem, u, solver.scratch)


def _data(problem: Problem, out: Array) -> Array:
    """What a diverged run hands back, rather than rubbish."""
    return np.clip(problem.counts - problem.background, problem.lower, problem.upper, out=out)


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
