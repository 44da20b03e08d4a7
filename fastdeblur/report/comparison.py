"""One frame of a run, before and after, with what the result leaves unexplained."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from ..arrays import Array, as_volume, middle_window, within
from ..calibrate import Calibration, Channel
from ..frames import Outcome, prepare_frame, restore_frame
from ..kernels import threads
from ..model import pixels_of
from ..model.image import Image
from ..model.lazy import OnDisk
from ..operators import Workspace
from ..solvers import AcceleratedLucy, Frame, Problem, Residuals
from .significance import significance

_MARGIN_STEPS = 40
_MOST = {1: (1 << 20,), 2: (2048, 2048), 3: (64, 384, 384)}  # Of a larger frame, the middle is shown.


@dataclass(frozen=True)
class Comparison:
    """One frame before and after, as volumes of one shape.

    `before` has lost the same offset and background as `after`.
    """

    before: Array
    after: Array
    residuals: Array  # In units of the noise.
    left_out: Array
    significance: Array | None = None
    finishing: Array | None = None  # What the finishing solve changed, in units of a pixel's noise.

    @classmethod
    def of(
        cls, channel: Channel, frame: Frame, after: Array | None, periodic: bool, judged: bool
    ) -> "Comparison":
        """Compare a frame with its result, which is solved for again if it is not given.

        It is prepared as it was for the run, so that the residuals are those of its `Fit`.

        The features of one that is `judged` are set against their error, if the prior has one.
        """
        camera = channel.camera
        given = channel.filled(frame)
        before = as_volume(given.pixels.astype(np.float32) - (camera.offset - camera.kept) - given.background)
        if channel.passes:
            return cls(before, before, np.zeros_like(before), ~np.isfinite(before))
        work = Workspace(frame.pixels.shape, channel.psf, periodic, np.dtype(np.float32))
        if after is None:
            after = _solved_plainly(work, frame, channel, False)[0]
        after = as_volume(np.asarray(after, np.float32))
        judged = judged and channel.backend.estimates_errors
        altered = channel.options.add_residuals or any(channel.whole_shift)
        plain = after
        sigmas = finishing = None
        if judged or altered:
            again, outcome = _solved_plainly(work, frame, channel, judged)
            plain = again if altered else after
            if outcome.error is not None and outcome.finishing is not None:
                error = _filled(as_volume(outcome.error))
                sigmas = channel.aligned(significance(_filled(plain), error, work.core, camera))
                finishing = channel.aligned(outcome.finishing)

        problem, _, camera, *_ = prepare_frame(work, frame, channel)
        light = (_filled(plain) - camera.kept) * (camera.gain * channel.share)
        if channel.backend.unsmoothed is not None:
            light = channel.backend.unsmoothed(light, work.core, periodic)
        solver = _with_margin(problem, light)
        sums = Residuals.of(problem, solver.image(), solver.scratch, channel.spectrum.pixel_share)
        residuals = solver.scratch[problem.window] * np.float32(
            (problem.observed / (sums.expected or 1)) ** 0.5
        )
        left_out = ~problem.valid()[problem.window]
        return cls(before, after, np.where(left_out, np.nan, residuals), left_out, sigmas, finishing)


def _filled(values: Array) -> Array:
    """Give each pixel that was never observed, and so is NaN, the value of the nearest that was."""
    if not (blank := np.isnan(values)).any() or blank.all():
        return np.asarray(np.nan_to_num(values))
    return np.asarray(values[tuple(scipy.ndimage.distance_transform_edt(blank, None, False, True))])


def _solved_plainly(work: Workspace, frame: Frame, channel: Channel, judged: bool) -> tuple[Array, Outcome]:
    """The frame's result on the data's own pixels, with no residuals added.

    Its outcome has maps if it is `judged`.
    """
    options = replace(
        channel.options, add_residuals=False, errors=judged, shows_finishing=judged, dtype=work.dtype
    )
    plain = replace(channel, options=options, used=replace(channel.used, shift=()), output_share=1.0)
    image = np.empty(frame.pixels.shape, work.dtype)
    return as_volume(image), restore_frame(work, frame, plain, image)


def _with_margin(problem: Problem, light: Array) -> AcceleratedLucy:
    """Fit the light just outside the frame again, since a result does not keep it."""
    solver = AcceleratedLucy.begun(problem)
    solver.image()[problem.window] = light
    solver.restart(solver.image())
    solver.hold_window()
    for _ in range(0 if problem.grid.periodic else _MARGIN_STEPS):
        solver.step()
    return solver


def compared(
    calibration: Calibration, image: Any, restored: Any, frames: Iterable[int], whole: bool, judged: bool
) -> Iterator[Comparison]:
    """Compare these frames of an `image` and its result. Unless `whole`, only a large one's middle."""
    (pixels, mask), (after, _) = _pixels(image), _pixels(restored)
    source = calibration.source(pixels, mask)
    if source.pixels.shape != calibration.layout.shape:
        raise ValueError(f"image must be the one that was restored, and one of shape {pixels.shape} is not")
    source = calibration.guided(source)
    light = calibration.conversion.result_to_light(after)
    shape = calibration.layout.frame
    window = middle_window(shape, shape if whole else _MOST[len(shape)])
    indices = calibration.frames()
    choices = calibration.choices()
    for number in frames:
        channel = choices[number].placed([side.start for side in window])
        index = within(indices[number][1], window)
        frame = calibration.read(source, index)
        periodic = channel.options.periodic and frame.pixels.shape == shape
        with threads.context(calibration.options.threads):
            comparison = Comparison.of(
                channel, frame, None if light is None else light[index], periodic, judged
            )
        yield comparison


def _pixels(given: Any) -> tuple[Any, Array | None]:
    """As `pixels_of`, but pixels that are on disk stay there."""
    pixels = given.data if isinstance(given, Image) else given
    return (pixels, None) if isinstance(pixels, OnDisk) else pixels_of(given)


def map_of(name: str, calibration: Calibration, image: Any, restored: Any) -> Array:
    """The ``"residuals"`` on the input's pixels, or the ``"significance"`` on the result's."""
    out = np.zeros(calibration.layout.shape, np.float32)
    frames = calibration.frames()
    comparisons = compared(calibration, image, restored, range(len(frames)), True, name == "significance")
    for (_, index), comparison in zip(frames, comparisons, strict=True):
        if (values := getattr(comparison, name)) is not None:
            out[index] = values.reshape(calibration.layout.frame)
    conversion = calibration.conversion
    return np.asarray(conversion.on_input(out) if name == "residuals" else conversion.on_output(out))
