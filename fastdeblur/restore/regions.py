"""The haze of a tiled frame. It crosses tiles, so it is solved for first, over regions of many tiles.

A region is the whole frame unless even its coarse grid would not fit in memory.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import dask
import numpy as np
from dask.delayed import Delayed

from ..arrays import Array, Shape, Window, ceil_div, cut_up, round_up
from ..calibrate import Channel
from ..frames import coarse_counts, haze_of
from ..kernels import threads
from ..operators import Split
from ..solvers import Frame, Haze, Photons, coarse_bytes
from .tiles import Tiling, room_in

_Reader = Callable[[Window], Delayed]  # Of a `Frame`.


@dataclass(frozen=True)
class Regions:
    """How a tiled frame is cut into regions for the solve of its haze."""

    tiling: Tiling
    split: Split
    core: Shape  # A whole number of tiles.

    @classmethod
    def within(cls, budget: int, tiling: Tiling, split: Split) -> "Regions":
        """The largest regions whose haze can be solved in `budget` bytes."""
        tiles = [ceil_div(n, m) for n, m in zip(tiling.frame, tiling.core, strict=True)]
        while True:
            regions = cls(tiling, split, tuple(np.multiply(tiles, tiling.core).tolist()))
            padded = np.minimum(np.add(regions.core, 2 * regions._halo), tiling.frame)
            if coarse_bytes(tuple(padded), split) <= room_in(budget) or max(tiles[-2:]) == 1:
                return regions
            axis = -2 if tiles[-2] > tiles[-1] else -1
            tiles[axis] = ceil_div(tiles[axis], 2)

    @property
    def _sides(self) -> Array:
        return np.array(self.split.sides[-len(self.core) :])

    @property
    def _halo(self) -> Array:
        return (
            np.array(self.split.whole.values.shape[-len(self.core) :]) // 2 * self._sides + self.tiling.halo
        )

    def around(self, tile: Window) -> Window:
        """What is read for the region that holds this tile's core. It starts on a whole coarse pixel."""
        window = []
        frame = self.tiling.frame
        for side, n, m, halo, step in zip(tile, frame, self.core, self._halo, 2 * self._sides, strict=True):
            start = side.start // m * m
            window.append(slice(int(max(start - halo, 0) // step * step), int(min(start + m + halo, n))))
        return tuple(window)

    def haze(
        self, region: Window, channel: Channel | Delayed, read: _Reader, n_threads: int | None
    ) -> Delayed:
        """A Dask task for a region's haze."""
        steps = round_up(np.array(self.tiling.core), self._sides)
        cuts = list(map(cut_up, region, steps.tolist()))
        shared = dask.delayed(_Solver)(
            *(dask.delayed(one, traverse=False) for one in (channel, self.split)), n_threads
        )
        pieces = [shared.binned(read(window)) for window in itertools.product(*cuts)]
        return shared.solve(pieces, [len(cut) for cut in cuts], [side.start for side in region])


@dataclass(frozen=True)
class _Solver:
    """The steps that solve for the haze of one region, in a form that Dask can send to its workers."""

    channel: Channel
    split: Split
    n_threads: int | None

    def binned(self, piece: Frame) -> Photons:
        with threads.context(self.n_threads):
            return coarse_counts(piece, self.channel, self.split)

    def solve(self, pieces: list[Photons], counts: list[int], corner: list[int]) -> Haze:
        """The haze of the pieces joined, placed in the frame."""
        nested = np.array(pieces, object).reshape((1, 1, *counts)[-3:])
        parts = (np.frompyfunc(attrgetter(name), 1, 1)(nested) for name in ("counts", "background", "mask"))
        sums, background, mask = (np.block(part.tolist()) for part in parts)
        coarse = Photons(sums, background, mask)
        with threads.context(self.n_threads):
            haze = haze_of(coarse, self.channel, self.split.placed(corner))
        return haze.moved([-start for start in corner])


def name_of(region: Window) -> str:
    return "-".join(f"{side.start}_{side.stop}" for side in region)
