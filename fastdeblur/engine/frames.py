"""One frame, from pixels to pixels."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from .. import progress
from ..arrays import Array
from ..estimate import flicker, floor
from ..estimate.flaws import Inspection, inspect, tally
from ..estimate.recipe import Recipe
from ..model import ADAPTIVE, Finding, State, Step
from ..operators import Split, Workspace
from ..solvers import (
    Camera,
    Frame,
    Haze,
    Photons,
    Problem,
    Residuals,
    Run,
    Solution,
    Starts,
    Task,
    binned,
    check,
    default,
    named,
    residuals,
    solve_haze,
)
from ..stacking.neighbours import with_neighbours
from .job import Channel

Watcher = Callable[[State], bool | None] | None
_Exposed = tuple[Photons, float, list[Finding]]
SOLVERS = {ADAPTIVE.name: default.solve}  # Of the priors that have one of their own.
HAZE_SHARE = 0.4  # Of the time that a frame takes, if its PSF is split.


@dataclass(frozen=True)
class Outcome:
    runs: list[Run]
    residuals: Residuals
    clipped: float  # The negative light that was set to zero, over the positive.
    seen: int
    findings: tuple[Finding, ...] = ()
    flaw_counts: dict[str, int] = field(default_factory=dict)
    flaws: Array | None = None  # Their kinds, pixel by pixel.
    error: Array | None = None  # One standard deviation for each pixel, in the image's units.
    faults: tuple[check.Fault, ...] = ()  # What the check found, with places in the whole frame.
    revised: Channel | None = None  # The choices that were used, if they are not the channel's.

    @property
    def converged(self) -> bool:
        return all(run.reason == "converged" for run in self.runs)

    def severity(self, codes: tuple[str, ...]) -> float:
        """Of the worst fault of these kinds; 0 if there is none."""
        return max((fault.severity for fault in self.faults if fault.code in codes), default=0.0)


class Maps(NamedTuple):
    """What a job makes, each with the job's shape. They may be lazy, or still on disk."""

    image: Any
    flaws: Any = None
    error: Any = None


class Posed(NamedTuple):
    """A frame as a problem, whose background has the haze in it; and what was found on the way."""

    problem: Problem
    guide: Problem | None
    camera: Camera
    seen: Inspection
    haze: Haze | None
    clipped: float  # As in `Outcome`.
    findings: list[Finding]
    fitted: Frame  # The frame with its flaws masked, and merged with its neighbours.


def pose(work: Workspace, frame: Frame, channel: Channel, haze: Haze | None = None) -> Posed:
    options = channel.options
    recipe = channel.recipe
    split = channel.split
    camera = channel.recipe.camera
    seen = inspect(frame, options, work.core, camera, recipe.seeks_flaws)
    if recipe.estimated and camera.known and options.offset is None:
        camera = floor.lowered(seen.frame, camera, isinstance(options.gain, float)) or camera
        if haze is not None and camera is not recipe.camera:  # A tile's haze is in its channel's photons.
            haze = haze.scaled(camera.gain / recipe.camera.gain)
    measured = camera
    fitted = seen.frame
    if frame.before or frame.after:
        fitted = with_neighbours(fitted, camera, seen.saturation)
    photons, lost, findings = _expose(fitted, channel, camera, work.dtype)
    if split is not None and haze is None:
        with progress.stage(HAZE_SHARE):
            coarse = binned(photons, split.sides)
            haze = solve_haze(coarse, split, options.spacing, recipe.tv_weight)
    if not 1e-4 < photons.mean < 1e9 and options.method.name == "auto" and not recipe.square_root:
        camera = _in_range(frame, camera)
        photons, lost, findings = _expose(fitted, channel, camera, work.dtype)
        haze = haze and haze.scaled(camera.gain / measured.gain)
    if recipe.adaptive and (clipped := seen.clipped(frame)) is not None and clipped.any():
        levels = np.maximum((frame.pixels[clipped].astype(float) - camera.zero) * camera.gain, 0)
        photons = replace(photons, clipped=(clipped, levels))
    wings = None if haze is None else haze.wings_on(work.grid, work.empty())
    guide = None if frame.guide is None or not recipe.guide_noise else _guide(work, frame, photons, recipe)
    problem = Problem(work, photons, options.spacing, wings)
    return Posed(problem, guide, camera, seen, haze, lost, findings, fitted)


def _guide(work: Workspace, frame: Frame, band: Photons, recipe: Recipe) -> Problem:
    """The frame's guide on a grid of its own, with the same pixels left out or clipped as the `band`."""

    def guide_of(one: Frame) -> Frame:
        return Frame(cast(Array, one.guide), one.mask, depth=one.depth)

    guide = guide_of(frame)
    if frame.before or frame.after:
        before = tuple(map(guide_of, frame.before))
        after = tuple(map(guide_of, frame.after))
        guide = replace(guide, before=before, after=after)
        guide = replace(guide, mask=guide.left_out(None))
        guide = with_neighbours(guide, Camera(1 / recipe.guide_noise, known=True), None)
    counts = guide.pixels
    valid = np.isfinite(counts)
    counts = np.maximum(np.nan_to_num(counts, posinf=0), 0)
    clipped = band.clipped and (where := band.clipped[0] & valid, counts[where].astype(float))
    valid &= band.valid
    photons = Photons((counts * valid).astype(work.dtype), mask=~valid, clipped=clipped, depth=guide.depth)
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
    options = channel.options
    recipe = channel.recipe
    if channel.passes:
        out[...] = frame.pixels
        return Outcome([], Residuals(), 0.0, out.size)
    problem, guide, camera, seen, haze, clipped, findings, fitted = pose(work, frame, channel, haze)

    def pixels(u: Array, into: Array) -> Array:
        camera.pixels(u[work.grid.window], channel.share, into)
        return into

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: pixels(image(), np.empty_like(out)))))

    # A border is copied to the result, which may be the very array that holds the frame.
    border = seen.borders()
    border_values = None if border is None else frame.pixels[border]
    task = Task(
        problem,
        recipe.weight,
        recipe.blend,
        options,
        variance=recipe.colour.pixel_share,
        haze=haze,
        watch=watcher and watch,
        last=last,
        corner=channel.corner,
        guide=guide,
        guide_noise=recipe.guide_noise,
    )
    with progress.stage():
        solution = SOLVERS.get(recipe.blend[0][1].name, named.solve)(task)
    faults = _faults(problem, solution, channel)
    pixels_seen = problem.seen
    if options.add_residuals:
        if options.errors:
            solution = solution._replace(error=residuals.photon_noise(problem, solution, frame, camera))
        if all(run.reason != "diverged" for run in solution.runs):
            residuals.add(problem, solution, frame, fitted, camera)
    del problem, task, guide, fitted  # Let go of their maps before the output's pages are touched.
    pixels(solution.image, out)
    error = None
    if solution.error is not None:
        error = solution.error[work.grid.window].reshape(out.shape) / (camera.gain * channel.share)
    if border_values is not None:
        out[border] = np.maximum(border_values - (camera.offset - camera.kept), 0)
    if any(channel.whole_shift):
        out[...] = channel.aligned(out)
        error = None if error is None else channel.aligned(error)
    revised = None
    if camera.offset < recipe.camera.offset:
        revised = replace(channel, recipe=replace(recipe, camera=camera))
        findings.append(floor.LOWERED)
    return Outcome(
        solution.runs,
        solution.residuals,
        clipped,
        pixels_seen,
        findings=(*seen.findings, *findings),
        flaw_counts=tally(seen.kinds),
        flaws=seen.kinds,
        error=error,
        faults=faults,
        revised=revised,
    )


def _faults(problem: Problem, solution: Solution, channel: Channel) -> tuple[check.Fault, ...]:
    """Check a solve that converged, if the noise is known."""
    recipe = channel.recipe
    finished = all(run.reason == "converged" for run in solution.runs)
    if not finished or not recipe.camera.known or solution.residual_map is None:
        return ()
    faults = check.faults_of(problem, solution, channel.split if recipe.adaptive else None)
    corner = (0, 0, *channel.corner)[-3:]
    return tuple(fault._replace(place=tuple(map(operator.add, fault.place, corner))) for fault in faults)


def coarse_counts(frame: Frame, channel: Channel, split: Split) -> Photons:
    """A tile's part of what `solve_haze` needs."""
    options = channel.options
    recipe = channel.recipe
    seen = inspect(frame, options, split.core.core, recipe.camera, recipe.seeks_flaws)
    return binned(_expose(seen.frame, channel, recipe.camera, options.dtype)[0], split.sides)


def _expose(frame: Frame, channel: Channel, camera: Camera, dtype: np.dtype) -> _Exposed:
    """An inspected frame in photons, its lost negative light, and a finding if its planes were levelled."""
    photons, lost = camera.photons(frame, channel.options.bounds, dtype)
    split = channel.split
    lower, upper = photons.bounds
    photons = replace(photons, bounds=(lower * channel.share, upper * channel.share))
    if channel.options.method.name in named.PAPER:  # Their model gives every pixel the same weight.
        photons = replace(photons, depth=None)
    if not channel.recipe.seeks_flaws or frame.pixels.ndim < 3:
        return photons, lost, []
    profile = (split or channel.psf.core).depth_profile
    dark = camera.read_variance + camera.pedestal
    return photons, lost, flicker.level(photons.counts, photons.mask, dark, profile)


def _in_range(frame: Frame, camera: Camera) -> Camera:
    """TV's minimiser does not depend on the gain, so choose one whose squares fit in float32."""
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.read_variance
    return camera.scaled(float(peak or 1000) / 1000)
