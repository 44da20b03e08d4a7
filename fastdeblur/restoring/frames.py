"""The stage that solves: every frame of an array in memory, on as many threads as suit them."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

from .. import progress
from ..arrays import Array
from ..kernels import threads
from ..model.result import State
from ..planning.job import Job
from ..solvers.frame import Frame
from .frame import Outcome, restore
from .task import Starts

# Grids between these sizes go one to a thread: larger ones split well, and smaller ones spend their
# time in Python, which runs on one thread anyway.
_ACROSS_FRAMES = range(150**2, 600**2)


def restore_frames(job: Job, source: Frame, out: Array, last: dict[int, Starts] | None) -> list[Outcome]:
    """In the order of `job.frames`. `last` carries warm starts from one call to the next."""
    frames, callback, halted = job.frames(), job.options.callback, False
    if len(frames) > 1 and job.frame_bytes() > 8e6:
        job.keep_buffers()

    def watch(state: State) -> bool:
        nonlocal halted
        halted = halted or bool(callback and callback(state))
        return halted

    def solve(number: int, team: int | None) -> Outcome:
        which, index = frames[number]
        channel = job.channels[which]
        starts = None if last is None else last.setdefault(number, {})
        with job.workspace(channel) as work, threads.team(team), progress.stage(1 / len(frames)):
            return restore(work, source[index], channel, out[index], callback and watch, starts)

    count = job.options.threads or threads.available()
    if callback or not 1 < count <= len(frames) // 2 or math.prod(job.layout.frame) not in _ACROSS_FRAMES:
        return [solve(number, count) for number in range(len(frames))]
    pool, outcomes = ThreadPoolExecutor(count), []
    try:
        for outcome in pool.map(solve, range(len(frames)), repeat(1)):
            outcomes.append(outcome)
            progress.reach(len(outcomes) / len(frames))
        return outcomes
    finally:
        pool.shutdown(cancel_futures=True)
