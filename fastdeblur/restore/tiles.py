"""How a frame is cut into tiles, and the solve of one tile."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape, Window, ceil_div, cut_up, round_up, window_at
from ..calibrate import Calibration, Channel
from ..frames import Outcome, restore_frame
from ..kernels import threads
from ..model import describe
from ..model.memory import RESERVE
from ..solvers import Frame, Haze, backend_for
from . import memory

_CHUNK = 512  # The longest side of a stored chunk.
_MOTION = 16  # Pixels. A specimen that moves no farther is followed across the edge of a tile.
_PRIOR_IN_PLANE = 24  # The reach of a prior in a 2D frame, in pixels.
_PRIOR_IN_DEPTH = 6  # Its reach along z.


def halo_of(calibration: Calibration) -> Shape:
    """The pixels beyond its core that a tile needs along each axis."""
    ndim = len(calibration.layout.frame)
    if ndim < 3:
        of_prior = [_PRIOR_IN_PLANE] * ndim
    else:
        across = backend_for(calibration.channels[0].options.blend).reach_across_stack
        of_prior = [_PRIOR_IN_DEPTH, across, across]
    channels = (*calibration.channels, *calibration.own.values())
    halo = []
    for axis in range(ndim):
        reach = of_prior[axis] + max(_reach(channel.psf.values, axis) for channel in channels)
        reach += max(abs(channel.whole_shift[axis]) if channel.whole_shift else 0 for channel in channels)
        if calibration.options.neighbours and axis >= ndim - 2:
            reach += _MOTION
        halo.append(reach)
    return tuple(halo)


def _reach(psf: Array, axis: int) -> int:
    """The reach of 99% of a PSF's light, plus that of 90% for what those pixels were solved from."""
    profile = psf.sum(tuple(other for other in range(psf.ndim) if other != axis))
    distances = np.abs(np.arange(len(profile)) - len(profile) // 2)
    enclosed = np.cumsum(np.bincount(distances, profile))
    return int(np.searchsorted(enclosed, [0.9, 0.99]).sum())


@dataclass(frozen=True)
class Tiling:
    """The shape of a frame, that of the cores that it is cut into, and the halo round each core."""

    frame: Shape
    core: Shape
    halo: Shape

    @property
    def chunks(self) -> Shape:
        """Storage chunks that never straddle two tiles."""
        sides = [ceil_div(n, ceil_div(n, _CHUNK)) for n in self.core]
        return (*[1] * (len(sides) - 2), *sides[-2:])

    def cores(self) -> Iterator[Window]:
        sides = map(cut_up, window_at([0] * len(self.frame), self.frame), self.core)
        return itertools.product(*sides)

    def with_halo(self, core: Window, periodic: bool) -> Window:
        """The window of a core with its halo.

        On a periodic frame it may run past the ends, and is then to be wrapped.
        """
        if self.core == self.frame:
            return core
        sides = [slice(side.start - h, side.stop + h) for side, h in zip(core, self.halo, strict=True)]
        if periodic:
            return tuple(sides)
        return tuple(map(lambda side, n: slice(max(side.start, 0), min(side.stop, n)), sides, self.frame))


def room_in(budget: int) -> int:
    """The part of a budget that is left for arrays."""
    return max(budget - RESERVE, budget // 4)


def tiling_within(calibration: Calibration, budget: int, largest: Shape | None = None) -> Tiling:
    """The largest tiles, no larger than `largest`, with which the whole process fits in `budget` bytes."""
    frame = calibration.layout.frame
    halo = halo_of(calibration)
    periodic = calibration.options.periodic
    counts = [ceil_div(n, m) for n, m in zip(frame, largest or frame, strict=True)]
    while True:
        even = ceil_div(np.array(frame), counts)
        in_equal_chunks = round_up(even, ceil_div(even, _CHUNK))
        core = tuple(np.minimum(in_equal_chunks, frame).tolist())
        if core == frame:
            padded = core
        elif periodic:
            padded = tuple(m + 2 * h for m, h in zip(core, halo, strict=True))
        else:
            sides = zip(frame, core, halo, counts, strict=True)
            padded = tuple(min(m + h * min(count - 1, 2), n) for n, m, h, count in sides)
        needed = memory.frame_bytes(calibration, padded) + 16 * math.prod(padded)
        if needed <= room_in(budget):
            return Tiling(frame, core, halo)
        axis = int(np.argmax(np.divide(core, halo)))
        if core[axis] <= halo[axis]:
            least = describe(min(needed + RESERVE, 4 * needed))
            remedy = "raise --memory, or crop the PSF"
            raise MemoryError(f"with this PSF the smallest useful tile needs a budget of {least}: {remedy}")
        counts[axis] += max(counts[axis] // 16, 1)


def solve_tile(
    calibration: Calibration, channel: Channel, tile: Frame, haze: Haze | None, n_threads: int | None
) -> tuple[Array, Outcome]:
    """Restore one tile. `channel` has already been placed at it."""
    out = np.empty(tile.pixels.shape, calibration.options.dtype)
    with threads.context(n_threads), memory.workspace(calibration, channel, out.shape) as work:
        outcome = restore_frame(work, tile, channel, out, haze=haze)
    if any(run.reason == "diverged" for run in outcome.runs):
        raise ValueError(f"method {calibration.options.method.name!r} diverged on a tile: use method='auto'")
    return out, outcome
