"""One frame, from pixels to pixels."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import progress
from ..arrays import Array
from ..calibrate import Channel
from ..calibrate.borders import unobserved
from ..calibrate.flaws import tally
from ..model import Finding, State, Step
from ..operators import Workspace
from ..solvers import (
    Frame,
    Haze,
    Problem,
    Residuals,
    Run,
    Solution,
    Starts,
    Task,
    check,
    residuals,
)
from ..stacking.grids import tent
from .prepare import PreparedFrame, prepare_frame

Watcher = Callable[[State], bool | None] | None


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
    finishing: Array | None = None  # What the finishing solve changed, in units of a pixel's noise.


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
    if np.may_share_memory(out, frame.pixels):
        frame = replace(frame, pixels=frame.pixels.copy())
    prepared = prepare_frame(work, frame, channel, haze if channel.split else None)
    camera = prepared.camera
    inspection = prepared.inspection
    frame = prepared.given

    def to_pixels(u: Array, into: Array) -> Array:
        camera.pixels(u[work.grid.window], channel.share, into)
        return into

    def watch(image: Callable[[], Array], step: Step) -> bool:
        return bool(watcher and watcher(State(*step, lambda: to_pixels(image(), np.empty_like(out)))))

    border = inspection.borders()
    with progress.stage():
        solution = channel.backend.solve(_task(prepared, channel, watcher and watch, last))
    outcome = _outcome(prepared, solution, channel)
    if channel.options.add_residuals:
        solution = _with_residuals(solution, prepared, frame, channel.options.errors)
    del prepared  # Let go of its maps before the output's pages are touched.

    to_pixels(solution.image, out)
    if (
        channel.output_share < 1
    ):  # A sharp star would fall between the sites of a mosaic, and lose its colour.
        out[...] = tent(out)
    if border is not None:
        out[border] = np.maximum(frame.pixels[border] - (camera.offset - camera.kept), 0)
    blank = None if inspection.frame.mask is None else unobserved(frame.pixels)
    if blank is not None:
        out[blank] = np.nan
    if any(channel.whole_shift):
        out[...] = channel.aligned(out)
    if solution.error is None:
        return outcome
    error = solution.error[work.grid.window].reshape(out.shape) / (camera.gain * channel.share)
    if channel.options.add_residuals and channel.output_share < 1:
        error *= channel.output_share**0.5
    if blank is not None:
        error[blank] = np.nan
    return replace(outcome, error=channel.aligned(error))


def _task(prepared: PreparedFrame, channel: Channel, watch: Any, last: Starts | None) -> Task:
    return Task(
        prepared.problem,
        channel.weight,
        channel.blend,
        channel.options,
        variance=channel.spectrum.pixel_share,
        haze=prepared.haze,
        watch=watch,
        last=last,
        corner=channel.corner,
        guide=prepared.guide,
        guide_noise=channel.guide_noise,
    )


def _outcome(prepared: PreparedFrame, solution: Solution, channel: Channel) -> Outcome:
    """Check a solution, and sum up the frame."""
    return Outcome(
        solution.runs,
        solution.residuals,
        prepared.negative_light,
        prepared.problem.observed,
        findings=(*prepared.inspection.findings, *prepared.findings),
        flaw_counts=tally(prepared.inspection.kinds),
        flaws=prepared.inspection.kinds,
        faults=_faults(prepared.problem, solution, channel),
        finishing=_finishing(prepared.problem, solution),
    )


def _finishing(problem: Problem, solution: Solution) -> Array | None:
    if solution.finishing is None:
        return None
    variance = (np.maximum(solution.image + problem.background, 0) + 1) / problem.coverage
    return np.asarray((solution.finishing / np.sqrt(variance))[problem.window])


def _with_residuals(solution: Solution, prepared: PreparedFrame, frame: Frame, errors: bool) -> Solution:
    """Add the residuals to a solution, in place. Its error is then the noise of the photons."""
    if errors:
        error = residuals.photon_noise(prepared.problem, solution, frame, prepared.camera)
        solution = solution._replace(error=error)
    if all(run.reason != "diverged" for run in solution.runs):
        residuals.add(prepared.problem, solution, frame, prepared.fitted, prepared.camera)
    return solution


def _faults(problem: Problem, solution: Solution, channel: Channel) -> tuple[check.Fault, ...]:
    """Check a solve that came to its end. Richardson-Lucy's is its last iteration."""
    ends = ("converged", "max_iter") if channel.options.method.name == "richardson-lucy" else ("converged",)
    if not all(run.reason in ends for run in solution.runs) or solution.residual_map is None:
        return ()
    faults = check.faults_of(problem, solution, channel.camera.known)
    corner = (0, 0, *channel.corner)[-3:]
    return tuple(fault._replace(place=tuple(map(operator.add, fault.place, corner))) for fault in faults)
