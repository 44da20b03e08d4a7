"""An array from start to end: plan, calibrate, solve and sum up. Files take the same road."""

import math
import time
from dataclasses import replace

import numpy as np

from .. import progress
from ..arrays import Array, Keywords, Shape, Sliceable
from ..engine import (
    Job,
    Layout,
    Maps,
    Warm,
    calibration,
    checked_channel_axis,
    restore_frames,
)
from ..files.image import Image, unlabelled_axes
from ..kernels import blas
from ..model import Options, cautions, is_lazy
from ..psf.sources import PsfLike, psfs_for, with_beads
from ..report.result import Result
from ..report.summary import Clock, summarise
from ..solvers import Source
from .maps import settings_of, with_maps


def _axes_of(shape: Shape, options: Options) -> str:
    """An array is an image whose axes have no labels, so the PSF's line up with its last ones."""
    if (channel_axis := checked_channel_axis(options.channel_axis, shape)) is None:
        return unlabelled_axes(len(shape))
    letters = unlabelled_axes(len(shape) - 1)
    return f"{letters[:channel_axis]}C{letters[channel_axis:]}"


def plan(pixels: Sliceable, psf: PsfLike, given: Keywords) -> Job:
    """For an array, and the keywords of `deblur`."""
    with cautions() as said:
        image = Image(pixels, _axes_of(pixels.shape, settings_of(given)))
        conversion, given = with_maps(image, given)
        job = plan_array(pixels.shape, psf, Options.checked(**given))
    layout = replace(job.layout, findings=(*job.layout.findings, *said))
    return replace(job, layout=layout, conversion=conversion)


def plan_array(shape: Shape, psf: PsfLike, options: Options) -> Job:
    letters = _axes_of(shape, options)
    sizes = list(options.spacing or ())
    channel_axis = letters.index("C") if "C" in letters else None
    if channel_axis is not None and len(sizes) == len(shape):
        del sizes[channel_axis]
    spacing = dict(zip("XYZ", sizes[::-1], strict=False))
    image = Image(np.broadcast_to(np.float32(0), shape), letters, spacing)
    with blas.on_one_thread():
        psfs = with_beads(psfs_for(psf, image, vary=options.varies), options.align_channels, image)
        return Job.planned(Layout.of(shape, psfs[0].values.ndim, channel_axis), psfs, options)


def restore(job: Job, pixels: Sliceable, hidden: Array | None, clock: Clock) -> Result:
    """Calibrate and solve. Of a Dask array, only the crops that calibration needs are computed now."""
    source = job.source(pixels, hidden)
    if not is_lazy(source.pixels):
        with progress.shown(job.options.progress):
            return solve(calibrate(job, source, clock), source, clock)
    from ..engine.lazy import restore_lazily

    if job.options.callback or job.options.progress:
        raise ValueError("callback and progress cannot watch a lazy array: use Dask's own progress bar")
    job = calibrate(job, source, clock)
    return summarise(job, restore_lazily(job, source), [], clock)


def calibrate(job: Job, source: Source, clock: Clock) -> Job:
    before = time.perf_counter()
    with progress.stage(_choosing_share(job)), blas.on_one_thread():
        progress.report(0)
        job = calibration.calibrate(job, source)
    clock.choosing += time.perf_counter() - before
    return job


def solve(job: Job, source: Source, clock: Clock, out: Array | None = None, last: Warm = None) -> Result:
    """A calibrated job, in memory."""
    job.require_memory(with_output=out is None)
    out = np.empty(job.layout.shape, job.options.dtype) if out is None else out
    with progress.stage(), blas.on_one_thread():
        outcomes = restore_frames(job, job.guided(source), out, last)
    job = job.having([outcome.revised for outcome in outcomes])
    flaws = _joined(job, [outcome.flaws for outcome in outcomes], np.dtype(bool))
    error = _joined(job, [outcome.error for outcome in outcomes], out.dtype) if job.options.errors else None
    return summarise(job, Maps(out, flaws, error), outcomes, clock)


def _joined(job: Job, maps: list[Array | None], dtype: np.dtype) -> Array:
    """One map from those of the frames. Where a frame has none it is zero, and takes no memory."""
    whole = np.zeros(job.layout.shape, dtype)
    for (_, index), values in zip(job.frames(), maps, strict=True):
        if values is not None:
            whole[index] = values
    return whole


def _choosing_share(job: Job) -> float:
    """Roughly the share of a call's time that calibration takes, from the pixels that cost as much."""
    channel = job.channels[0]
    options = channel.options
    pixels = 1e5
    if options.blend is None or (options.weight == "auto" and not options.adaptive):
        pixels = 3e6
    elif channel.used.wanted or options.refine is True:
        pixels = 1e6
    return min(1 / (1 + math.prod(job.layout.shape) / (pixels * len(job.channels))), 0.45)
