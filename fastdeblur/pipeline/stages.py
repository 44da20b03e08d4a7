"""The stages after the plan: calibrate, solve and sum up. Arrays, files and streams all pass through them."""

import math
import time

import numpy as np

from .. import progress
from ..arrays import Array, Sliceable
from ..engine import (
    Job,
    Maps,
    Warm,
    calibration,
    restore_frames,
)
from ..kernels import blas
from ..model import is_lazy
from ..report.result import Result
from ..report.summary import Clock, summarise
from ..solvers import Source, backend_for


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
    """Make the job's automatic choices, and add the time that takes to the `clock`."""
    before = time.perf_counter()
    with progress.stage(_choosing_share(job)), blas.on_one_thread():
        progress.report(0)
        job = calibration.calibrate(job, source)
    clock.choosing += time.perf_counter() - before
    return job


def solve(job: Job, source: Source, clock: Clock, out: Array | None = None, last: Warm = None) -> Result:
    """Solve a calibrated job in memory. `last` holds the solutions that a warm start begins from."""
    job.require_memory(with_output=out is None)
    out = np.empty(job.layout.shape, job.options.dtype) if out is None else out
    with progress.stage(), blas.on_one_thread():
        outcomes = restore_frames(job, job.guided(source), out, last)
    job = job.having([outcome.revised for outcome in outcomes])
    flaws = _joined(job, [outcome.flaws for outcome in outcomes], np.dtype(bool))
    error = _joined(job, [outcome.error for outcome in outcomes], out.dtype) if job.options.errors else None
    return summarise(job, Maps(out, flaws, error), outcomes, clock)


def _joined(job: Job, maps: list[Array | None], dtype: np.dtype) -> Array:
    """Join the maps of the frames into one. Where a frame has none it is zero, and takes no memory."""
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
    if options.blend is None or (options.weight == "auto" and backend_for(options.blend).weight is None):
        pixels = 3e6
    elif channel.used.wanted or options.refine is True:
        pixels = 1e6
    return min(1 / (1 + math.prod(job.layout.shape) / (pixels * len(job.channels))), 0.45)
