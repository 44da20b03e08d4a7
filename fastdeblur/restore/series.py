"""All the frames of an image, on as many threads as suit them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np

from .. import progress
from ..arrays import Array
from ..calibrate import Calibration
from ..frames import Outcome, restore_frame
from ..kernels import blas, threads
from ..model import Clock, State, is_lazy
from ..model.image import Image
from ..operators import Pool
from ..result import Result
from ..solvers import Starts
from . import memory
from .summary import summarise

Warm = dict[int, Starts] | None  # For each frame, the solutions that a warm start begins from.
# Grids between these sizes go one to a thread: larger ones split well, and smaller ones spend their
# time in Python, which runs on one thread anyway.
_ACROSS_FRAMES = range(150**2, 600**2)
_WORTH_A_POOL = 8e6  # Bytes of a workspace. A smaller one stays in the common pool between frames.


def restore(
    calibration: Calibration,
    image: Image,
    clock: Clock,
    out: Array | None = None,
    last: Warm = None,
    pool: Pool | None = None,
) -> Result:
    """Restore an image, into `out` if that is given. A Dask array gives a lazy result.

    A stream passes the `last` solutions and the `pool` of workspaces from one call to the next.
    """
    options = calibration.options
    source = calibration.guided(calibration.source(image.data, image.mask))
    if is_lazy(source.pixels):
        from .lazy import restore_lazily

        return summarise(calibration, *restore_lazily(calibration, source), [], clock)
    memory.require_memory(calibration, out is None, pool)
    restored = np.empty(calibration.layout.shape, options.dtype) if out is None else out
    frames = calibration.frames()
    choices = calibration.choices()
    if pool is None and len(frames) > 1 and memory.frame_bytes(calibration) > _WORTH_A_POOL:
        pool = memory.own_pool(calibration)
    halted = False

    def watch(state: State) -> bool:
        nonlocal halted
        halted = halted or bool(options.callback and options.callback(state))
        return halted

    def solve(number: int, n_threads: int) -> Outcome:
        index = frames[number][1]
        frame = calibration.read(source, index)
        starts = None if last is None else last.setdefault(number, {})
        work = memory.workspace(calibration, choices[number], pool=pool)
        with threads.context(n_threads), progress.stage(1 / len(frames)), work as own:
            return restore_frame(
                own, frame, choices[number], restored[index], options.callback and watch, starts
            )

    count = options.threads or threads.available()
    side_by_side = 1 < count <= len(frames) // 2 and math.prod(calibration.layout.frame) in _ACROSS_FRAMES
    with progress.stage(), blas.on_one_thread():
        if side_by_side and not options.callback:
            outcomes = _side_by_side(solve, len(frames), count)
        else:
            outcomes = list(map(solve, range(len(frames)), repeat(count)))
    flaws = _joined(calibration, [outcome.flaws for outcome in outcomes], np.dtype(bool))
    error = _joined(calibration, [one.error for one in outcomes], restored.dtype) if options.errors else None
    return summarise(calibration, restored, flaws, error, outcomes, clock)


def _side_by_side(solve: Callable[[int, int], Outcome], frames: int, count: int) -> list[Outcome]:
    """Solve so many frames on `count` threads, one to a thread."""
    pool = ThreadPoolExecutor(count)
    outcomes = []
    try:
        for outcome in pool.map(solve, range(frames), repeat(1)):
            outcomes.append(outcome)
            progress.report(len(outcomes) / frames)
        return outcomes
    finally:
        pool.shutdown(cancel_futures=True)


def _joined(calibration: Calibration, maps: list[Array | None], dtype: np.dtype) -> Array:
    """Join the maps of the frames into one. Where a frame has none it is zero, and takes no memory."""
    whole = np.zeros(calibration.layout.shape, dtype)
    for (_, index), values in zip(calibration.frames(), maps, strict=True):
        if values is not None:
            whole[index] = values
    return whole
