"""One frame, from pixels to pixels."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from .. import progress
from ..arrays import Array
from ..estimate import flicker, floor
from ..estimate.flaws import Inspection, tally
from ..estimate.recipe import Recipe
from ..model import Finding, State, Step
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
    named,
    residuals,
    solve_haze,
)
from ..stacking.neighbours import with_neighbours
from .job import Channel

Watcher = Callable[[State], bool | None] | None
_Converted = tuple[Photons, float, list[Finding]]

HAZE_SHARE = 0.4  # The haze's share of a frame's time, if its PSF is split.


@dataclass(frozen=True)
class Outcome:
    """What became of one frame or tile, apart from its pixels."""

    runs: list[Run]
    residuals: Residuals
    negative_light: float  # That which was set to zero, over the positive light.
    observed: int  # The number of pixels that were data.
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
        """The severity of the worst fault of these kinds, or 0 if there is none."""
        return max((fault.severity for fault in self.faults if fault.code in codes), default=0.0)


class Maps(NamedTuple):
    """What a job makes, each with the job's shape. They may be lazy, or still on disk."""

    image: Any
    flaws: Any = None
    error: Any = None


class PreparedFrame(NamedTuple):
    """A frame as a problem, whose background has the haze in it, with what was found on the way."""

    problem: Problem
    guide: Problem | None
    camera: Camera
    inspection: Inspection
    haze: Haze | None
    negative_light: float  # As in `Outcome`.
    findings: list[Finding]
    fitted: Frame  # The frame with its flaws masked, and merged with its neighbours.


def prepare_frame(work: Workspace, frame: Frame, channel: Channel, haze: Haze | None = None) -> PreparedFrame:
    """Find a frame's flaws, convert it to photons, solve for its haze, and make a problem of it."""
    options = channel.options
    recipe = channel.recipe
    inspection = channel.inspected(frame, work.core)
    camera = _camera_for(inspection.frame, channel)
    if haze is not None and camera is not recipe.camera:  # A tile's haze is in its channel's photons.
        haze = haze.scaled(camera.gain / recipe.camera.gain)
    fitted = inspection.frame
    if frame.before or frame.after:
        fitted = with_neighbours(fitted, camera, inspection.saturation)
    photons, negative_light, findings = _in_photons(fitted, channel, camera, work.dtype)

    if channel.split is not None and haze is None:
        with progress.stage(HAZE_SHARE):
            coarse = binned(photons, channel.split.sides)
            haze = solve_haze(coarse, channel.split, options.spacing, recipe.tv_weight)
    if not 1e-4 < photons.mean < 1e9 and options.method.name == "auto" and not recipe.square_root:
        measured = camera
        camera = _in_range(frame, measured)
        photons, negative_light, findings = _in_photons(fitted, channel, camera, work.dtype)
        haze = haze and haze.scaled(camera.gain / measured.gain)

    saturated = inspection.clipped(frame) if recipe.backend.uses_saturated else None
    if saturated is not None and saturated.any():
        levels = np.maximum((frame.pixels[saturated].astype(float) - camera.zero) * camera.gain, 0)
        photons = replace(photons, clipped=(saturated, levels))
    wings = None if haze is None else haze.wings_on(work.grid, work.empty())
    guide = None if frame.guide is None or not recipe.guide_noise else _guide(work, frame, photons, recipe)
    problem = Problem(work, photons, options.spacing, wings)
    return PreparedFrame(problem, guide, camera, inspection, haze, negative_light, findings, fitted)


def _camera_for(frame: Frame, channel: Channel) -> Camera:
    """The channel's camera, with a lower offset if the estimated one lies above part of this frame."""
    options = channel.options
    camera = channel.recipe.camera
    if channel.recipe.estimated and camera.known and options.offset is None:
        return floor.lowered(frame, camera, keep_gain=isinstance(options.gain, float)) or camera
    return camera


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
    clipped = None
    if band.clipped is not None:
        saturated = band.clipped[0] & valid
        clipped = (saturated, counts[saturated].astype(float))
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
    if channel.passes:
        out[...] = frame.pixels
        return Outcome([], Residuals(), 0.0, out.size)
    prepared = prepare_frame(work, frame, channel, haze)
    camera = prepared.camera
    inspection = prepared.inspection

    def to_pixels(u: Array, into: Array) -> Array:
        camera.pixels(u[work.grid.window], channel.share, into)
        return into

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: to_pixels(image(), np.empty_like(out)))))

    # A border is copied to the result, which may be the very array that holds the frame.
    border = inspection.borders()
    border_values = None if border is None else frame.pixels[border]
    with progress.stage():
        solution = channel.backend.solve(_task(prepared, channel, watcher and watch, last))
    outcome = _outcome(prepared, solution, channel)
    if channel.options.add_residuals:
        solution = _with_residuals(solution, prepared, frame, channel.options.errors)
    del prepared  # Let go of its maps before the output's pages are touched.

    to_pixels(solution.image, out)
    if border_values is not None:
        out[border] = np.maximum(border_values - (camera.offset - camera.kept), 0)
    if any(channel.whole_shift):
        out[...] = channel.aligned(out)
    if solution.error is None:
        return outcome
    error = solution.error[work.grid.window].reshape(out.shape) / (camera.gain * channel.share)
    return replace(outcome, error=channel.aligned(error))


def _task(prepared: PreparedFrame, channel: Channel, watch: Any, last: Starts | None) -> Task:
    recipe = channel.recipe
    return Task(
        prepared.problem,
        recipe.weight,
        recipe.blend,
        channel.options,
        variance=recipe.spectrum.pixel_share,
        haze=prepared.haze,
        watch=watch,
        last=last,
        corner=channel.corner,
        guide=prepared.guide,
        guide_noise=recipe.guide_noise,
    )


def _outcome(prepared: PreparedFrame, solution: Solution, channel: Channel) -> Outcome:
    """Check a solution, and sum up the frame."""
    findings = [*prepared.inspection.findings, *prepared.findings]
    revised = None
    if prepared.camera.offset < channel.recipe.camera.offset:
        revised = replace(channel, recipe=replace(channel.recipe, camera=prepared.camera))
        findings.append(floor.LOWERED)
    return Outcome(
        solution.runs,
        solution.residuals,
        prepared.negative_light,
        prepared.problem.observed,
        findings=tuple(findings),
        flaw_counts=tally(prepared.inspection.kinds),
        flaws=prepared.inspection.kinds,
        faults=_faults(prepared.problem, solution, channel),
        revised=revised,
    )


def _with_residuals(solution: Solution, prepared: PreparedFrame, frame: Frame, errors: bool) -> Solution:
    """Add the residuals to a solution, in place. Its error is then the noise of the photons."""
    if errors:
        error = residuals.photon_noise(prepared.problem, solution, frame, prepared.camera)
        solution = solution._replace(error=error)
    if all(run.reason != "diverged" for run in solution.runs):
        residuals.add(prepared.problem, solution, frame, prepared.fitted, prepared.camera)
    return solution


def _faults(problem: Problem, solution: Solution, channel: Channel) -> tuple[check.Fault, ...]:
    """Check a solve that converged, if the noise is known."""
    recipe = channel.recipe
    finished = all(run.reason == "converged" for run in solution.runs)
    if not finished or not recipe.camera.known or solution.residual_map is None:
        return ()
    faults = check.faults_of(problem, solution, channel.split if recipe.backend.refines_split else None)
    corner = (0, 0, *channel.corner)[-3:]
    return tuple(fault._replace(place=tuple(map(operator.add, fault.place, corner))) for fault in faults)


def coarse_counts(frame: Frame, channel: Channel, split: Split) -> Photons:
    """Bin a tile as `solve_haze` needs it."""
    options = channel.options
    recipe = channel.recipe
    inspection = channel.inspected(frame, split.core.core)
    return binned(_in_photons(inspection.frame, channel, recipe.camera, options.dtype)[0], split.sides)


def _in_photons(frame: Frame, channel: Channel, camera: Camera, dtype: np.dtype) -> _Converted:
    """Convert an inspected frame to photons, and level a stack's planes if they flicker.

    Also returns the share of negative light that was lost, and a finding if the planes were levelled.
    """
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
    """Rescale a camera so that the squares of its counts fit in float32.

    TV's minimiser does not depend on the gain.
    """
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.read_variance
    return camera.scaled(float(peak or 1000) / 1000)
