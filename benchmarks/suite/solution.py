"""Whole runs: time, iterations, error and memory."""

import math
import tracemalloc
from typing import Any

import numpy as np

import fastdeblur as fd
from fastdeblur.operators.workspace import Workspace

from .common import cases, problem, seconds

SETTINGS: dict[str, dict[str, Any]] = {
    "weight given": {"weight": 0.01},
    "automatic": {},
    "iadmnda": {"weight": 0.01, "method": "iadmnda", "bounds": (1, np.inf), "boundary": "periodic"},
}


class Solution:
    param_names = ["settings", "size"]
    params = [cases(*SETTINGS), cases("256", "512", "2048", "50x226x226")]

    def setup(self, settings: str, size: str) -> None:
        self.truth, self.counts, self.psf = problem(size)
        self.result = fd.deblur(self.counts, self.psf, **SETTINGS[settings])

    def time_to_solution(self, settings: str, size: str) -> None:
        fd.deblur(self.counts, self.psf, **SETTINGS[settings])

    def track_iterations(self, settings: str, size: str) -> int:
        return self.result.iterations

    def track_relative_error(self, settings: str, size: str) -> float:
        return float(np.linalg.norm(self.result.image - self.truth) / np.linalg.norm(self.truth))

    def track_peak_memory_in_grids(self, settings: str, size: str) -> float:
        """Everything that the call allocates, its result included, in arrays of the working grid."""
        periodic = "boundary" in SETTINGS[settings]
        grid = Workspace(self.counts.shape, self.psf, periodic, np.dtype("f4"), solves=periodic).grid
        for side in range(8, 25):  # Push out the buffers that the last call left for reuse.
            fd.deblur(np.ones((side, 8)), np.ones((1, 1)), weight=1)
        tracemalloc.start()
        self.time_to_solution(settings, size)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / (4 * math.prod(grid.shape))


class AutomaticCost:
    """A run with no settings over a run with the weight that TV would choose."""

    param_names = ["size"]
    params = [cases("512", "4096", "64x512x512")]
    unit = "ratio"
    timeout = 1200

    def track_ratio(self, size: str) -> float:
        _, counts, psf = problem(size)
        weight = fd.deblur(counts, psf, prior="tv", max_iter=1, tol=0).weight
        fd.deblur(counts[..., :64, :64], psf)
        runs = (lambda: fd.deblur(counts, psf)), (lambda: fd.deblur(counts, psf, weight=weight))
        automatic, given = seconds(*runs, repeats=5 if size == "512" else 1)
        return automatic / given


class Overhead:
    """The share of a warm call at 256 x 256 that is spent outside the iterations."""

    param_names = ["settings"]
    params = [cases("weight given", "iadmnda")]
    unit = "share"

    def track_share(self, settings: str) -> float:
        timings = [fd.deblur(*problem("256")[1:], **SETTINGS[settings]).timing for _ in range(30)]
        return float(np.median([1 - timing.iterating / timing.total for timing in timings]))


class Stream:
    """Sixty-four frames in one call."""

    param_names = ["size", "threads"]
    params = [cases("128", "256", "512"), cases(2, 1)]

    def setup(self, size: str, threads: int) -> None:
        _, counts, self.psf = problem(size)
        self.frames = np.broadcast_to(counts, (64, *counts.shape))
        self.time_frames(size, threads)

    def time_frames(self, size: str, threads: int) -> None:
        fd.deblur(self.frames, self.psf, weight=0.01, threads=threads)
