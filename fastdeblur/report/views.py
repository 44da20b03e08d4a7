"""One frame of a run, before and after, with what the result leaves unexplained."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Index, Sliceable, as_volume, middle_window, within
from ..engine import Channel, Job, prepare_frame, restore_frame
from ..operators import Workspace
from ..solvers import AcceleratedLucy, Frame, Problem, Residuals, Source
from .significance import significance

_MARGIN_STEPS = 40
_MOST = {1: (1 << 20,), 2: (2048, 2048), 3: (64, 384, 384)}  # Of a larger frame, the middle is shown.


@dataclass(frozen=True)
class View:
    """One frame before and after, as volumes of one shape.

    `before` has lost the same offset and background as `after`.
    """

    before: Array
    after: Array
    residuals: Array  # In units of the noise.
    left_out: Array
    significance: Array | None = None

    @classmethod
    def of(cls, channel: Channel, frame: Frame, after: Array, periodic: bool, judged: bool) -> "View":
        """Make the view of a frame.

        It is prepared as it was for the run, so that the residuals are those of its `Fit`.

        The features of a view that is `judged` are set against their error, if the prior has one.
        """
        camera = channel.recipe.camera
        after = as_volume(np.asarray(after, np.float32))
        before = as_volume(frame.pixels.astype(np.float32) - (camera.offset - camera.kept) - frame.background)
        if channel.passes:
            return cls(before, after, np.zeros_like(after), ~np.isfinite(after))
        work = Workspace(frame.pixels.shape, channel.psf, periodic, np.dtype(np.float32))
        judged = judged and channel.backend.estimates_errors
        altered = channel.options.add_residuals or any(channel.whole_shift)
        plain = after
        sigmas = None
        if judged or altered:
            again, error = _solved_plainly(work, frame, channel, judged)
            plain = again if altered else after
            if error is not None:
                sigmas = channel.aligned(significance(plain, error, work.core, camera))

        problem, _, camera, *_ = prepare_frame(work, frame, channel)
        light = (plain - camera.kept) * (camera.gain * channel.share)
        if channel.backend.unsmoothed is not None:
            light = channel.backend.unsmoothed(light, work.core, periodic)
        solver = _with_margin(problem, light)
        sums = Residuals.of(problem, solver.image(), solver.scratch, channel.recipe.spectrum.pixel_share)
        residuals = solver.scratch[problem.window] * np.float32(
            (problem.observed / (sums.expected or 1)) ** 0.5
        )
        left_out = ~problem.valid()[problem.window]
        return cls(before, after, np.where(left_out, np.nan, residuals), left_out, sigmas)


def _solved_plainly(
    work: Workspace, frame: Frame, channel: Channel, errors: bool
) -> tuple[Array, Array | None]:
    """The frame's result on the data's own pixels, with no residuals added; and its error, if wanted."""
    options = replace(channel.options, add_residuals=False, errors=errors, dtype=work.dtype)
    plain = replace(channel, options=options, used=replace(channel.used, shift=()))
    image = np.empty(frame.pixels.shape, work.dtype)
    error = restore_frame(work, frame, plain, image).error
    return as_volume(image), None if error is None else as_volume(error)


def _with_margin(problem: Problem, light: Array) -> AcceleratedLucy:
    """Fit the light just outside the frame again, since a result does not keep it."""
    solver = AcceleratedLucy.begun(problem)
    solver.image()[problem.window] = light
    solver.restart(solver.image())
    solver.hold_window()
    for _ in range(0 if problem.grid.periodic else _MARGIN_STEPS):
        solver.step()
    return solver


@dataclass(frozen=True)
class Finished:
    """A job with its data and its result, both as the job has them."""

    job: Job
    source: Source
    restored: Sliceable

    def view(self, number: int, index: Index, whole: bool, judged: bool) -> View:
        """The frame at `index` of channel `number`."""
        shape = self.job.layout.frame
        window = middle_window(shape, shape if whole else _MOST[len(shape)])
        channel = self.job.channel_of(number, index).placed([side.start for side in window])
        index = within(index, window)
        frame = self.job.read(self.source, index)
        periodic = channel.options.periodic and frame.pixels.shape == shape
        return View.of(channel, frame, self.restored[index], periodic, judged)

    def map_of(self, name: str) -> Array:
        """The ``"residuals"`` or the ``"significance"`` of every frame, on the user's pixels."""
        out = np.zeros(self.job.layout.shape, np.float32)
        for number, index in self.job.frames():
            values = getattr(self.view(number, index, whole=True, judged=name == "significance"), name)
            if values is not None:
                out[index] = values.reshape(self.job.layout.frame)
        return np.asarray(self.job.conversion.placed(out))
