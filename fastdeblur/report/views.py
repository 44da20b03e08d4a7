"""One frame of a run, before and after, with what the result leaves unexplained."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Window, as_volume, within
from ..operators.blocks import soften
from ..operators.workspace import Workspace
from ..planning.job import Channel, Job
from ..planning.layout import Index
from ..solvers.frame import Frame

_MOST = {1: (1 << 20,), 2: (2048, 2048), 3: (64, 384, 384)}  # Of a larger frame, the middle is shown.


@dataclass(frozen=True)
class View:
    """Volumes of one shape. `before` has lost the offset and background that `after` has."""

    before: Array
    after: Array
    residuals: Array  # In units of the noise.
    left_out: Array

    @classmethod
    def of(cls, channel: Channel, frame: Frame, after: Array, flaws: Array | None) -> "View":
        camera, after = channel.recipe.camera, np.asarray(after, np.float32)
        before = frame.pixels.astype(np.float32) - (camera.offset - camera.kept) - frame.background
        left_out = frame.left_out(channel.options.saturation)
        left_out = np.zeros(before.shape, bool) if left_out is None else np.array(left_out)
        if flaws is not None:
            left_out |= np.asarray(flaws) != 0
        model = _blurred(channel, after - camera.kept)
        left = np.where(left_out, 0, before - camera.kept - model)
        if channel.split:  # The haze is not kept, so it is taken from what the core leaves unexplained.
            left = np.where(left_out, 0, left + (1 - channel.split.share) * model)
            haze = soften(as_volume(left), 2 * max(channel.split.sides)).reshape(left.shape)
            model, left = channel.split.share * model + haze, left - haze
        photons = (model + frame.background) * camera.gain + camera.shift
        residuals = np.where(left_out, np.nan, left * camera.gain / np.sqrt(np.maximum(photons, 1)))
        return cls(*(as_volume(part) for part in (before, after, residuals.astype(np.float32), left_out)))


def _blurred(channel: Channel, light: Array) -> Array:
    periodic = channel.options.boundary == "periodic"
    work = Workspace(light.shape, channel.psf, periodic, np.dtype(np.float32), solves=False)
    rims = [(side.start, n - side.stop) for side, n in zip(work.grid.window, work.grid.shape, strict=True)]
    grid, blurred = work.empty(), work.empty()
    grid[...] = np.pad(as_volume(light), rims, "edge")
    work.blur.forward(grid, blurred)
    return blurred[work.grid.window].reshape(light.shape)


def view_of(job: Job, pixels: Any, restored: Any, flaws: Any, number: int, index: Index, whole: bool) -> View:
    """The frame at `index` of channel `number`."""
    frame = job.layout.frame
    sides = zip(frame, frame if whole else _MOST[len(frame)], strict=True)
    window: Window = tuple(slice(max(n - most, 0) // 2, min((n + most) // 2, n)) for n, most in sides)
    index = within(index, window)
    channel = job.channels[number].placed([side.start for side in window])
    return View.of(
        channel, job.source(pixels)[index].loaded(), restored[index], None if flaws is None else flaws[index]
    )


def residuals(job: Job, pixels: Any, restored: Any, flaws: Any) -> Array:
    out = np.empty(job.layout.shape, np.float32)
    for number, index in job.frames():
        out[index] = view_of(job, pixels, restored, flaws, number, index, whole=True).residuals.reshape(
            job.layout.frame
        )
    return out
