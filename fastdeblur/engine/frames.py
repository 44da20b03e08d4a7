"""The frames of a job in memory, each from pixels to pixels, on as many threads as suit them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .. import progress
from ..arrays import Array
from ..estimate import flicker
from ..estimate.flaws import Inspection, inspect, tally
from ..kernels import threads
from ..model import ADAPTIVE, Finding, Options, State, Step
from ..operators import Split, Workspace
from ..solvers import (
    Camera,
    Frame,
    Haze,
    Photons,
    Problem,
    Residuals,
    Run,
    Source,
    Starts,
    Task,
    binned,
    default,
    named,
    solve_haze,
)
from .job import Channel, Job

Watcher = Callable[[State], bool | None] | None
Warm = dict[int, Starts] | None  # For each frame, from one call to the next.
_Exposed = tuple[Photons, float, list[Finding]]
SOLVERS = {ADAPTIVE.name: default.solve}  # Of the priors that have one of their own.
HAZE_SHARE = 0.4  # Of the time that a frame takes, if its PSF is split.
# Grids between these sizes go one to a thread: larger ones split well, and smaller ones spend their
# time in Python, which runs on one thread anyway.
_ACROSS_FRAMES = range(150**2, 600**2)


@dataclass(frozen=True)
class Outcome:
    runs: list[Run]
    residuals: Residuals
    clipped: float  # The negative light that was set to zero, over the positive.
    seen: int
    findings: tuple[Finding, ...] = ()
    flaw_counts: dict[str, int] = field(default_factory=dict)
    flaws: Array | None = None  # Their kinds, pixel by pixel.


class Posed(NamedTuple):
    """A frame as a problem, whose background has the haze in it; and what was found on the way."""

    problem: Problem
    guide: Problem | None
    camera: Camera
    seen: Inspection
    haze: Haze | None
    clipped: float  # As in `Outcome`.
    findings: list[Finding]


def pose(work: Workspace, frame: Frame, channel: Channel, haze: Haze | None = None) -> Posed:
    options, recipe, split, camera = channel.options, channel.recipe, channel.split, channel.recipe.camera
    seen = inspect(frame, options, work.core, camera, recipe.seeks_flaws)
    photons, lost, findings = _expose(seen.frame, channel, camera, work.dtype)
    if split is not None and haze is None:
        with progress.stage(HAZE_SHARE):
            haze = solve_haze(binned(photons, split.sides), split, options.spacing, recipe.tv_weight)
    if not 1e-4 < photons.mean < 1e9 and options.method.name == "auto" and not recipe.square_root:
        camera = _in_range(frame, camera)
        photons, lost, findings = _expose(seen.frame, channel, camera, work.dtype)
        haze = haze and haze.scaled(camera.gain / recipe.camera.gain)
    if recipe.adaptive and (clipped := seen.clipped(frame)) is not None and clipped.any():
        levels = np.maximum((frame.pixels[clipped].astype(float) - camera.zero) * camera.gain, 0)
        photons = replace(photons, clipped=(clipped, levels))
    wings = None if haze is None else haze.wings_on(work.grid, work.empty())
    guide = None if frame.guide is None else _guide(work, frame.guide, photons)
    return Posed(Problem(work, photons, options.spacing, wings), guide, camera, seen, haze, lost, findings)


def _guide(work: Workspace, counts: Array, band: Photons) -> Problem:
    """Other counts on a grid of their own, with the same pixels left out or clipped as the `band`."""
    valid, counts = np.isfinite(counts), np.maximum(np.nan_to_num(counts, posinf=0), 0)
    clipped = band.clipped and (where := band.clipped[0] & valid, counts[where].astype(float))
    valid &= band.valid
    photons = Photons((counts * valid).astype(work.dtype), mask=~valid, clipped=clipped)
    return Problem(Workspace(counts.shape, work.psf, work.grid.periodic, work.dtype), photons)


def restore_frame(
    work: Workspace,
    frame: Frame,
    channel: Channel,
    out: Array,
    watcher: Watcher = None,
    last: Starts | None = None,
    haze: Haze | None = None,
) -> Outcome:
    """Restore `frame` into `out`. A tile comes with the `haze` of its whole frame."""
    options, recipe, split = channel.options, channel.recipe, channel.split
    if channel.passes:
        out[...] = frame.pixels
        return Outcome([], Residuals(), 0.0, out.size)
    problem, guide, camera, seen, haze, clipped, findings = pose(work, frame, channel, haze)

    def pixels(u: Array, into: Array) -> Array:
        camera.pixels(u[work.grid.window], split.share if split else 1, into)
        return into

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: pixels(image(), np.empty_like(out)))))

    # A border is copied to the result, which may be the very array that holds the frame.
    border = seen.borders()
    border_values = None if border is None else frame.pixels[border]
    with progress.stage():
        given = haze, watcher and watch, last, channel.corner, guide, recipe.guide_noise
        task = Task(problem, recipe.weight, recipe.blend, options, recipe.colour.moments[0], *given)
        u, runs, residuals = SOLVERS.get(recipe.blend[0][1].name, named.solve)(task)
    pixels_seen = problem.seen
    del problem, task, guide, given  # Let go of their maps before the output's pages are touched.
    pixels(u, out)
    if border_values is not None:
        out[border] = np.maximum(border_values - (camera.offset - camera.kept), 0)
    findings = [*seen.findings, *findings]
    return Outcome(runs, residuals, clipped, pixels_seen, tuple(findings), tally(seen.kinds), seen.kinds)


def coarse_counts(frame: Frame, channel: Channel, split: Split) -> Photons:
    """A tile's part of what `solve_haze` needs."""
    options, recipe = channel.options, channel.recipe
    seen = inspect(frame, options, split.core.core, recipe.camera, recipe.seeks_flaws)
    return binned(_expose(seen.frame, channel, recipe.camera, options.dtype)[0], split.sides)


def _expose(frame: Frame, channel: Channel, camera: Camera, dtype: np.dtype) -> _Exposed:
    """An inspected frame in photons, its lost negative light, and a finding if its planes were levelled."""
    (photons, lost), split = camera.photons(frame, channel.options.bounds, dtype), channel.split
    if split is not None:
        photons = replace(photons, bounds=(photons.bounds[0] * split.share, photons.bounds[1] * split.share))
    if not channel.recipe.seeks_flaws or frame.pixels.ndim < 3:
        return photons, lost, []
    profile, dark = (split or channel.psf.core).depth_profile, camera.read_variance + camera.pedestal
    return photons, lost, flicker.level(photons.counts, photons.mask, dark, profile)


def _in_range(frame: Frame, camera: Camera) -> Camera:
    """TV's minimiser does not depend on the gain, so choose one whose squares fit in float32."""
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.read_variance
    return camera.scaled(float(peak or 1000) / 1000)


def restore_frames(job: Job, source: Source, out: Array, last: Warm) -> list[Outcome]:
    """In the order of `job.frames`."""
    frames, callback, halted = job.frames(), job.options.callback, False
    if len(frames) > 1 and job.frame_bytes() > 8e6:
        job.keep_buffers()

    def watch(state: State) -> bool:
        nonlocal halted
        halted = halted or bool(callback and callback(state))
        return halted

    def solve(number: int, n_threads: int | None) -> Outcome:
        which, index = frames[number]
        channel = job.channels[which]
        starts = None if last is None else last.setdefault(number, {})
        with job.workspace(channel) as work, threads.context(n_threads), progress.stage(1 / len(frames)):
            return restore_frame(work, source.read(index), channel, out[index], callback and watch, starts)

    count = job.options.threads or threads.available()
    if callback or not 1 < count <= len(frames) // 2 or math.prod(job.layout.frame) not in _ACROSS_FRAMES:
        return [solve(number, count) for number in range(len(frames))]
    pool, outcomes = ThreadPoolExecutor(count), []
    try:
        for outcome in pool.map(solve, range(len(frames)), repeat(1)):
            outcomes.append(outcome)
            progress.report(len(outcomes) / len(frames))
        return outcomes
    finally:
        pool.shutdown(cancel_futures=True)


def failures(reason: str, options: Options, iterations: int) -> list[Finding]:
    name = options.method.name
    default = "" if name == "auto" else "the default, method='auto', handles dark and high-contrast data"
    if reason == "max_iter" and options.tol != 0 and (name != "richardson-lucy" or options.tol):
        remedy = "; ".join(filter(None, ["raise max_iter or tol", default]))
        return [Finding("not-converged", f"not converged after {iterations} iterations", remedy)]
    if reason == "stalled":
        return [Finding("stalled", f"{name} stalled: its steps became small far from the minimiser", default)]
    if reason == "diverged":
        evidence = f"method {name!r} diverged, so the input was returned without deblurring"
        return [Finding("diverged", evidence, default)]
    return []
