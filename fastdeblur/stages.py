"""The road that arrays and files share: plan, calibrate, solve and assess."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from . import blas, progress
from .arrays import Array, Shape
from .calibrating import calibrated
from .files.image import Image, unlabelled_axes
from .model.checks import is_lazy
from .model.options import Options
from .model.priors import ADAPTIVE
from .model.result import Result
from .planning.job import Job
from .planning.layout import Layout, checked_channel_axis
from .psf.sources import psfs_for
from .report.summary import flaw_mask, summarised
from .restoring.frames import restore_frames
from .restoring.task import Starts
from .solvers.frame import Frame


@dataclass
class Clock:
    started: float = field(default_factory=time.perf_counter)
    choosing: float = 0.0


def axes_of(shape: Shape, options: Options) -> str:
    """An array is an image whose axes have no labels, so the PSF's line up with its last ones."""
    if (channel_axis := checked_channel_axis(options.channel_axis, shape)) is None:
        return unlabelled_axes(len(shape))
    letters = unlabelled_axes(len(shape) - 1)
    return f"{letters[:channel_axis]}C{letters[channel_axis:]}"


def plan_array(shape: Shape, psf: Any, options: Options) -> Job:
    letters, sizes = axes_of(shape, options), list(options.spacing or ())
    channel_axis = letters.index("C") if "C" in letters else None
    if channel_axis is not None and len(sizes) == len(shape):
        del sizes[channel_axis]
    spacing = dict(zip("XYZ", sizes[::-1], strict=False))
    image = Image(np.broadcast_to(np.float32(0), shape), letters, spacing)
    with blas.on_one_thread():
        psfs = psfs_for(psf, image, vary=options.varies)
        layout = Layout(shape, psfs[0].values.ndim, channel_axis)
        layout.colour = channel_axis == len(shape) - 1 > 1 and shape[-1] == 3
        return Job(layout, psfs, options)


def restored(job: Job, pixels: Any, hidden: Array | None, clock: Clock) -> Result:
    """Calibrate and solve; for a Dask array, solve only when the result is computed."""
    if is_lazy(pixels):
        from .tiling.lazy import deblur_lazily

        return deblur_lazily(job, pixels, clock)
    source = job.source(pixels, hidden)
    with progress.shown(job.options.progress):
        return solve(calibrate(job, source, clock), source, clock)


def calibrate(job: Job, source: Frame, clock: Clock) -> Job:
    before = time.perf_counter()
    with progress.stage(_choosing_share(job)), blas.on_one_thread():
        progress.reach(0)
        job = calibrated(job, source)
    clock.choosing += time.perf_counter() - before
    return job


def solve(
    job: Job, source: Frame, clock: Clock, out: Array | None = None, last: dict[int, Starts] | None = None
) -> Result:
    """A calibrated job, in memory."""
    job.require_memory(with_output=out is None)
    out = np.empty(job.layout.shape, job.options.dtype) if out is None else out
    with progress.stage(), blas.on_one_thread():
        outcomes = restore_frames(job, job.guided(source), out, last)
    return replace(
        summarised(job, out, outcomes, clock.started, clock.choosing), flaws=flaw_mask(job, outcomes)
    )


def _choosing_share(job: Job) -> float:
    """Roughly the share of a call's time that calibration takes, from the pixels that cost as much."""
    channel = job.channels[0]
    options, pixels = channel.options, 1e5
    if options.blend is None or (options.weight == "auto" and options.blend != ((1.0, ADAPTIVE),)):
        pixels = 3e6
    elif channel.psf.pending or options.refine is True:
        pixels = 1e6
    return min(1 / (1 + math.prod(job.layout.shape) / (pixels * len(job.channels))), 0.45)
