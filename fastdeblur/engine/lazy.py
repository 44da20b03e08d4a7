"""A Dask array in, a lazy Dask array out."""

import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..arrays import Array, Index, Window, within
from ..model import DeblurWarning
from ..solvers import Frame, Source
from .frames import Maps
from .job import Job
from .regions import Regions, name_of
from .tiles import Tiling, halo_of, plan, solve_tile
from .verdicts import failures, fault_findings

_Spans = list[tuple[slice, slice]]
_BUDGET = 2 * 10**9  # For one task; larger chunks are split.


def restore_lazily(job: Job, source: Source) -> Maps:
    """The maps of a calibrated job, as Dask arrays."""
    layout = job.layout
    options = job.options
    image = da.asarray(source.pixels)
    source = job.guided(source)

    halo = halo_of(job)
    largest = tuple(max(*image.chunks[axis], 2 * h) for axis, h in zip(layout.axes, halo, strict=True))
    tiling = plan(job, _BUDGET, largest)
    sides = dict(zip(layout.axes, tiling.core, strict=True))
    chunks = tuple(sides.get(axis, 1) for axis in range(image.ndim))
    periodic = options.periodic
    whole = tiling.core == tiling.frame
    cut = [not whole and (periodic or m < n) for m, n in zip(tiling.core, tiling.frame, strict=True)]
    depth = dict(zip(layout.axes, (np.minimum(tiling.halo, tiling.frame) * cut).tolist(), strict=True))
    present = [part is not None and not isinstance(part, float) for part in source]
    parts = [da.asarray(part).rechunk(chunks) for part, there in zip(source, present, strict=True) if there]
    level = source.background if isinstance(source.background, float) else 0.0
    tiles = _Tiles(job.for_tiles(), present, level)

    boundary = "periodic" if periodic else "none"
    meta = np.empty((0,) * image.ndim, options.dtype)
    # Overlapping merges a last chunk that is thinner than the halo, so the blocks say where they lie.
    blocks = [da.overlap.overlap(part, depth, boundary) for part in parts]
    neighbours = _shifted_in_time(job, blocks)
    flaws = da.map_blocks(tiles.flaws, *blocks, *neighbours, meta=meta.astype(bool))
    windows = [_windows(blocks[0].chunks[axis], depth[axis]) for axis in layout.axes]
    hazy = any(channel.split for channel in job.channels)
    hazes = _hazes(job, source, tiling, blocks[0], windows) if hazy else None
    tiles = replace(tiles, starts=[[padded.start for _, padded in along] for along in windows])
    stacked = ((1 + options.errors,), *blocks[0].chunks)
    solved = da.map_blocks(
        tiles.restore,
        hazes,
        *blocks,
        *neighbours,
        new_axis=0,
        chunks=stacked,
        meta=meta[None],
    )
    restored, *errors = (da.overlap.trim_internal(one, depth, boundary) for one in solved)
    return Maps(restored, da.overlap.trim_internal(flaws, depth, boundary), *errors)


def _shifted_in_time(job: Job, parts: list[da.Array]) -> list[da.Array]:
    """The parts again for each neighbour: one frame before, one after, two before, and so on.

    They wrap round at the ends of the series, where they are not used.
    """
    axis = job.layout.time_axis
    if axis is None:
        return []
    length = job.layout.shape[axis]
    shifted = []
    for distance in range(1, min(job.options.neighbours, length - 1) + 1):
        for shift in (-distance, distance):
            order = (slice(None),) * axis + ((np.arange(length) + shift) % length,)
            shifted += [part.blocks[order] for part in parts]
    return shifted


def _hazes(job: Job, source: Source, tiling: Tiling, blocks: da.Array, windows: list[_Spans]) -> da.Array:
    """A Dask array with one element for each of these overlapping blocks: its `Haze`, or None."""
    regional = {}
    graph = np.empty(blocks.numblocks, object)

    def read(index: Index, window: Window) -> Delayed:
        return dask.delayed(_unmasked)(*source.cut(within(index, window)))

    for frame, (channel, index) in enumerate(job.frames()):
        split = job.channels[channel].split
        regions = split and Regions.within(_BUDGET, tiling, split)
        for place in np.ndindex(*map(len, windows)):
            core, padded = zip(*(along[i] for along, i in zip(windows, place, strict=True)), strict=True)
            haze = None
            if regions:
                region = regions.around(core)
                if (key := (frame, name_of(region))) not in regional:
                    count = job.options.threads or 1
                    regional[key] = regions.haze(region, job.channels[channel], partial(read, index), count)
                haze = regional[key].around(padded)
            boxed = dask.delayed(np.full)((1,) * blocks.ndim, haze, object)
            graph[within(index, place)] = da.from_delayed(boxed, (1,) * blocks.ndim, object)
    return da.block(graph.tolist())


def _windows(lengths: tuple[int, ...], depth: int) -> _Spans:
    """Find each overlapping block's own part, and all that it holds, along an axis with open ends."""
    windows = []
    start = 0
    for number, length in enumerate(lengths):
        before = depth if number > 0 else 0
        after = depth if number < len(lengths) - 1 else 0
        windows.append((slice(start + before, start + length - after), slice(start, start + length)))
        start += length - 2 * depth
    return windows


def _unmasked(pixels: Any, *maps: Any) -> Frame:
    if np.ma.isMaskedArray(pixels):
        pixels = np.ma.filled(pixels.astype(float), np.nan)
    plain: Any = [np.ma.getdata(one) if np.ma.isMaskedArray(one) else one for one in maps]
    return Frame(pixels, *plain)


@dataclass(frozen=True)
class _Tiles:
    """What Dask does with each tile. `present` says which parts of a `Frame` come as blocks."""

    job: Job
    present: list[bool]
    background: float
    starts: list[list[int]] = field(default_factory=list)  # Of the blocks, along each blurred axis.

    def _frame(self, blocks: tuple[Array, ...], block_id: tuple[int, ...]) -> tuple[int, Frame]:
        """Make a frame from Dask's blocks, and return it with the number of its channel."""
        layout = self.job.layout
        given = iter(blocks)
        absent: Any = (0, None, self.background, None, None, None)
        pairs = zip(self.present, absent, strict=True)
        tile = Source(*(next(given) if there else old for there, old in pairs))
        index = tuple(slice(None) if axis in layout.axes else 0 for axis in range(blocks[0].ndim))
        channel = 0 if layout.channel_axis is None else block_id[layout.channel_axis]
        return channel, _unmasked(*tile.cut(index))

    def _with_neighbours(self, blocks: tuple[Array, ...], block_id: tuple[int, ...]) -> tuple[int, Frame]:
        """Make a frame with its neighbours.

        `blocks` are the tile's own, and then those of `_shifted_in_time`.
        """
        count = sum(self.present)
        channel, tile = self._frame(blocks[:count], block_id)
        others = [self._frame(blocks[n : n + count], block_id)[1] for n in range(count, len(blocks), count)]
        before, after = self.job.layout.neighbours(block_id, self.job.options.neighbours)
        return channel, replace(
            tile, before=tuple(others[0::2][: len(before)]), after=tuple(others[1::2][: len(after)])
        )

    def restore(self, hazes: Array | None, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        """The tile's image, and its error if that is wanted, along a new first axis."""
        job = self.job
        block_id = block_id[1:]
        channel, tile = self._with_neighbours(blocks, block_id)
        haze = None if hazes is None else hazes.item()
        # Dask gives each core a task of its own.
        corner = [starts[block_id[axis]] for starts, axis in zip(self.starts, job.layout.axes, strict=True)]
        placed = job.channels[channel].placed(corner)
        out, outcome = solve_tile(job, placed, tile, haze, job.options.threads or 1)
        ends = [one for run in outcome.runs for one in failures(run.reason, job.options, len(run.history))]
        faults = fault_findings([[outcome]], out.ndim)
        for finding in (finding for finding in (*outcome.findings, *faults, *ends) if finding.warning):
            warnings.warn(DeblurWarning(f"in a tile: {finding}", code=finding.code), stacklevel=1)
        maps = [out]
        if job.options.errors:
            maps.append(np.zeros_like(out) if outcome.error is None else outcome.error)
        return np.reshape(maps, (len(maps), *blocks[0].shape))

    def flaws(self, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        number, tile = self._with_neighbours(blocks, block_id)
        channel = self.job.channels[number]
        kinds = channel.inspected(tile, channel.psf.core).kinds
        return np.zeros(blocks[0].shape, bool) if kinds is None else kinds.reshape(blocks[0].shape) > 0
