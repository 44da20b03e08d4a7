"""One frame of a run, before and after, with what the result leaves unexplained."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Index, Sliceable, as_volume, middle_window, within
from ..engine import Channel, Job, pose
from ..operators import Workspace
from ..solvers import AcceleratedLucy, Frame, Problem, Residuals, undrawn

_MARGIN_STEPS = 40
_MOST = {1: (1 << 20,), 2: (2048, 2048), 3: (64, 384, 384)}  # Of a larger frame, the middle is shown.


@dataclass(frozen=True)
class View:
    """Volumes of one shape. `before` has lost the offset and background that `after` has."""

    before: Array
    after: Array
    residuals: Array  # In units of the noise.
    left_out: Array

    @classmethod
    def of(cls, channel: Channel, frame: Frame, after: Array, periodic: bool) -> "View":
        """The frame is posed as it was for the run, so that the residuals are those of its `Fit`."""
        camera, after = channel.recipe.camera, as_volume(np.asarray(after, np.float32))
        before = frame.pixels.astype(np.float32) - (camera.offset - camera.kept) - frame.background
        if channel.passes:
            return cls(as_volume(before), after, np.zeros_like(after), ~np.isfinite(after))
        work = Workspace(before.shape, channel.psf, periodic, np.dtype(np.float32))
        problem, _, camera, *_ = pose(work, frame, channel)
        light = (after - camera.kept) * (camera.gain * (channel.split.share if channel.split else 1))
        light = undrawn(light, work.core, periodic) if channel.recipe.adaptive else light
        solver = _with_margin(problem, light)
        sums = Residuals.of(problem, solver.image(), solver.scratch, channel.recipe.colour.pixel_share)
        residuals = solver.scratch[problem.window] * np.float32((problem.seen / (sums.expected or 1)) ** 0.5)
        left_out = ~problem.valid()[problem.window]
        return cls(as_volume(before), after, np.where(left_out, np.nan, residuals), left_out)


def _with_margin(problem: Problem, light: Array) -> AcceleratedLucy:
    """A result does not keep the light just outside the frame, so that is fitted again."""
    solver = AcceleratedLucy.begun(problem)
    solver.image()[problem.window] = light
    solver.restart(solver.image())
    solver.hold_window()
    for _ in range(0 if problem.grid.periodic else _MARGIN_STEPS):
        solver.step()
    return solver


def view_of(job: Job, pixels: Sliceable, restored: Sliceable, number: int, index: Index, whole: bool) -> View:
    """The frame at `index` of channel `number`."""
    frame = job.layout.frame
    window = middle_window(frame, frame if whole else _MOST[len(frame)])
    channel = job.channel_of(number, index).placed([side.start for side in window])
    index = within(index, window)
    source = job.source(pixels).read(index)
    periodic = channel.options.periodic and source.pixels.shape == frame
    return View.of(channel, source, restored[index], periodic)


def residuals(job: Job, pixels: Sliceable, restored: Sliceable) -> Array:
    out = np.empty(job.layout.shape, np.float32)
    for number, index in job.frames():
        out[index] = view_of(job, pixels, restored, number, index, True).residuals.reshape(job.layout.frame)
    return out
