"""How a frame is cut into tiles, and the solve of one tile."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape, Window, cut_up, window_at
from ..kernels import threads
from ..model import describe
from ..solvers import Frame, Haze
from .frames import Outcome
from .job import Channel, Job
from .retry import restore_checked

_RESERVE = 500 * 10**6  # Python, Numba's compiler, Dask and the file libraries.
_CHUNK = 512
_MOTION = 16  # Pixels. A specimen that moves no farther is followed across the edge of a tile.
_FLAT, _DEEP, _ACROSS = 24, 6, 16  # The prior's reach in 2D and in 3D; and the default's across a stack.


def halo_of(job: Job) -> Shape:
    """The data beyond its core that a tile needs along each axis.

    That is the reach of 99% of the PSF's light, that of 90% again for what those pixels were solved
    from, and a fixed part for the prior. Of a PSF that is split, only the core counts.
    """
    halo = []
    learned = job.channels[0].options.adaptive
    for axis in range(ndim := len(job.layout.frame)):
        reach = 0
        for psf in (channel.psf.values for channel in job.channels):
            profile = psf.sum(tuple(a for a in range(ndim) if a != axis))
            within = np.cumsum(np.bincount(np.abs(np.arange(len(profile)) - len(profile) // 2), profile))
            reach = max(reach, int(np.searchsorted(within, [0.9, 0.99]).sum()))
        reach += max(abs(channel.whole_shift[axis]) if channel.whole_shift else 0 for channel in job.channels)
        if job.options.neighbours and axis >= ndim - 2:
            reach += _MOTION
        halo.append(reach + (_FLAT if ndim < 3 else _ACROSS if learned and axis else _DEEP))
    return tuple(halo)


@dataclass(frozen=True)
class Tiling:
    frame: Shape
    core: Shape
    halo: Shape

    @property
    def chunks(self) -> Shape:
        """Storage chunks that never straddle two tiles."""
        sides = [-(-n // -(-n // _CHUNK)) for n in self.core]
        return (*[1] * (len(sides) - 2), *sides[-2:])

    def cores(self) -> Iterator[Window]:
        sides = map(cut_up, window_at([0] * len(self.frame), self.frame), self.core)
        return itertools.product(*sides)

    def with_halo(self, core: Window, periodic: bool) -> Window:
        """On a periodic frame this may run past the ends, and is then to be wrapped."""
        if self.core == self.frame:
            return core
        sides = [slice(side.start - h, side.stop + h) for side, h in zip(core, self.halo, strict=True)]
        if periodic:
            return tuple(sides)
        return tuple(map(lambda side, n: slice(max(side.start, 0), min(side.stop, n)), sides, self.frame))


def room_in(budget: int) -> int:
    """The part of a budget that is left for arrays."""
    return max(budget - _RESERVE, budget // 4)


def plan(job: Job, budget: int, largest: Shape | None = None) -> Tiling:
    """The largest tiles, no larger than `largest`, with which the whole process fits in `budget` bytes."""
    frame = job.layout.frame
    halo = halo_of(job)
    periodic = job.options.periodic
    counts = [-(-n // m) for n, m in zip(frame, largest or frame, strict=True)]
    while True:
        even = -(-np.array(frame) // counts)
        core = tuple(np.minimum(even + -even % -(-even // _CHUNK), frame).tolist())  # In whole chunks.
        if core == frame:
            seen = core
        elif periodic:
            seen = tuple(m + 2 * h for m, h in zip(core, halo, strict=True))
        else:
            sides = zip(frame, core, halo, counts, strict=True)
            seen = tuple(min(m + h * min(count - 1, 2), n) for n, m, h, count in sides)
        needed = job.frame_bytes(seen) + 16 * math.prod(seen)
        if needed <= room_in(budget):
            return Tiling(frame, core, halo)
        axis = int(np.argmax(np.divide(core, halo)))
        if core[axis] <= halo[axis]:
            least = describe(min(needed + _RESERVE, 4 * needed))
            remedy = "raise --memory, or crop the PSF"
            raise MemoryError(f"with this PSF the smallest useful tile needs a budget of {least}: {remedy}")
        counts[axis] += max(counts[axis] // 16, 1)


def solve_tile(
    job: Job, channel: Channel, tile: Frame, haze: Haze | None, n_threads: int | None
) -> tuple[Array, Outcome]:
    """`channel` has been placed at the tile."""
    out = np.empty(tile.pixels.shape, job.options.dtype)
    with threads.context(n_threads):
        outcome = restore_checked(job, channel, tile, out, haze=haze)
    if any(run.reason == "diverged" for run in outcome.runs):
        raise ValueError(f"method {job.options.method.name!r} diverged on a tile: use method='auto'")
    return out, outcome
