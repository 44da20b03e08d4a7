"""Whole runs: time, iterations, error and memory."""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fastdeblur as fd
from fastdeblur.operators.psf import Psf
from fastdeblur.operators.workspace import Workspace
from fastdeblur.psf.optics import whole_size

from .common import OPTICS, VOXEL, cases, hazy_stack, problem, seconds, shape_of

SETTINGS: dict[str, dict[str, Any]] = {
    "weight given": {"weight": 0.01},
    "automatic": {},
    "iadmnda": {"weight": 0.01, "method": "iadmnda", "bounds": (1, np.inf), "boundary": "periodic"},
}


def no_settings(size: str) -> Callable[[], Any]:
    if len(shape := shape_of(size)) == 2:
        return partial(fd.deblur, *problem(size)[1:])
    stack = hazy_stack(size)
    na, _, index = OPTICS
    sides = whole_size(na, index, VOXEL, shape)
    return lambda: fd.deblur(stack, fd.psf.widefield(*OPTICS, VOXEL, sides), spacing=VOXEL)


class Solution:
    """The time, memory and quality of whole solves."""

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
        grid = Workspace(self.counts.shape, Psf(self.psf), periodic, np.dtype("f4"), solves=periodic).grid
        for side in range(8, 25):  # Push out the buffers that the last call left for reuse.
            fd.deblur(np.ones((side, 8)), np.ones((1, 1)), weight=1)
        tracemalloc.start()
        self.time_to_solution(settings, size)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak / (4 * math.prod(grid.shape))


class NoSettings:
    """The call that users make: on frames, and on widefield stacks under their whole PSF."""

    param_names = ["size"]
    params = [cases("512", "2048", "17x48x48", "40x256x256")]
    timeout = 600

    def setup(self, size: str) -> None:
        self.call = no_settings(size)
        self.call()

    def time_call(self, size: str) -> None:
        self.call()


class NoSettingsGrowth:
    """How that call's cost goes with the image."""

    unit = "ratio"
    timeout = 600

    def track_time_a_voxel_at_ten_times_the_voxels(self, sizes: str) -> float:
        small, large = sizes.split(" to ")
        no_settings(small)()
        times = seconds(no_settings(small), no_settings(large), repeats=2)
        return times[1] / times[0] * math.prod(shape_of(small)) / math.prod(shape_of(large))

    track_time_a_voxel_at_ten_times_the_voxels.param_names = ["sizes"]
    track_time_a_voxel_at_ten_times_the_voxels.params = [cases("512 to 1620", "40x160x160 to 40x506x506")]

    def track_time_at_30000_photons_over_100(self) -> float:
        calls = [partial(fd.deblur, *problem("512", peak=peak)[1:]) for peak in (100, 30000)]
        calls[0]()
        dim, bright = seconds(*calls)
        return bright / dim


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
