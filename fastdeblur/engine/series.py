"""All the frames of a job in memory, on as many threads as suit them."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

from .. import progress
from ..arrays import Array
from ..kernels import threads
from ..model import State
from ..solvers import Source, Starts
from .frames import Outcome
from .job import Job
from .retry import restore_checked

Warm = dict[int, Starts] | None  # For each frame, from one call to the next.
# Grids between these sizes go one to a thread: larger ones split well, and smaller ones spend their
# time in Python, which runs on one thread anyway.
_ACROSS_FRAMES = range(150**2, 600**2)


def restore_frames(job: Job, source: Source, out: Array, last: Warm) -> list[Outcome]:
    """Restore every frame into `out`. The outcomes are in the order of `job.frames`."""
    frames = job.frames()
    callback = job.options.callback
    halted = False
    if len(frames) > 1 and job.frame_bytes() > 8e6:
        job.keep_buffers()

    def watch(state: State) -> bool:
        nonlocal halted
        halted = halted or bool(callback and callback(state))
        return halted

    def solve(number: int, n_threads: int | None) -> Outcome:
        which, index = frames[number]
        channel = job.channels[which]
        starts = None if last is None else last.setdefault(number, {})
        with threads.context(n_threads), progress.stage(1 / len(frames)):
            return restore_checked(
                job, channel, job.read(source, index), out[index], callback and watch, starts
            )

    count = job.options.threads or threads.available()
    if callback or not 1 < count <= len(frames) // 2 or math.prod(job.layout.frame) not in _ACROSS_FRAMES:
        return [solve(number, count) for number in range(len(frames))]
    pool = ThreadPoolExecutor(count)
    outcomes = []
    try:
        for outcome in pool.map(solve, range(len(frames)), repeat(1)):
            outcomes.append(outcome)
            progress.report(len(outcomes) / len(frames))
        return outcomes
    finally:
        pool.shutdown(cancel_futures=True)
