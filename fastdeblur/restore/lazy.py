"""A Dask array in, a lazy Dask array out."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..arrays import Array, Index, Shape, Window, within
from ..calibrate import Calibration, Channel, for_frame
from ..calibrate.frames import reader, windows_for
from ..model import announce
from ..model.lazy import OnDisk, as_dask
from ..solvers import Frame, Haze, Source
from .regions import Regions, name_of
from .tiles import Tiling, halo_of, solve_tile, tiling_within
from .verdicts import failures, fault_findings

_Spans = list[tuple[slice, slice]]
_BUDGET = 2 * 10**9  # For one task; larger chunks are split.


def restore_lazily(calibration: Calibration, source: Source) -> tuple[da.Array, da.Array, da.Array | None]:
    """The image, its flaws and its error if that is wanted, as Dask arrays."""
    layout = calibration.layout
    options = calibration.options
    if options.callback or options.progress:
        raise ValueError("callback and progress cannot watch a lazy array: use Dask's own progress bar")
    image = da.asarray(source.pixels)

    halo = halo_of(calibration)
    largest = tuple(max(*image.chunks[axis], 2 * h) for axis, h in zip(layout.axes, halo, strict=True))
    tiling = tiling_within(calibration, _BUDGET, largest)
    sides = dict(zip(layout.axes, tiling.core, strict=True))
    chunks = tuple(sides.get(axis, 1) for axis in range(image.ndim))
    periodic = options.periodic
    whole = tiling.core == tiling.frame
    cut = [not whole and (periodic or m < n) for m, n in zip(tiling.core, tiling.frame, strict=True)]
    overlap = dict(zip(layout.axes, (np.minimum(tiling.halo, tiling.frame) * cut).tolist(), strict=True))
    present = [part is not None and not isinstance(part, float) for part in source]
    parts = [
        as_dask(part, chunks) if isinstance(part, OnDisk) else da.asarray(part).rechunk(chunks)
        for part, there in zip(source, present, strict=True)
        if there
    ]
    level = source.background if isinstance(source.background, float) else 0.0
    tiles = _Tiles(calibration.for_tiles(), present, level)

    boundary = "periodic" if periodic else "none"
    meta = np.empty((0,) * image.ndim, options.dtype)
    # Overlapping merges a last chunk that is thinner than the overlap, so the blocks say where they lie.
    blocks = [da.overlap.overlap(part, overlap, boundary) for part in parts]
    neighbours = _shifted_in_time(calibration, blocks)
    flaws = da.map_blocks(tiles.flaws, *blocks, *neighbours, meta=meta.astype(bool))
    windows = [_windows(blocks[0].chunks[axis], overlap[axis], periodic) for axis in layout.axes]
    shared = None if whole else _shared(calibration, source, tiling, blocks[0], windows)
    tiles = replace(tiles, starts=[[padded.start for _, padded in along] for along in windows])
    stacked = ((1 + options.errors,), *blocks[0].chunks)
    solved = da.map_blocks(
        tiles.restore,
        shared,
        *blocks,
        *neighbours,
        new_axis=0,
        chunks=stacked,
        meta=meta[None],
    )
    restored, *errors = (da.overlap.trim_internal(one, overlap, boundary) for one in solved)
    return restored, da.overlap.trim_internal(flaws, overlap, boundary), errors[0] if errors else None


def _shifted_in_time(calibration: Calibration, parts: list[da.Array]) -> list[da.Array]:
    """The parts again for each neighbour: one frame before, one after, two before, and so on.

    They wrap round at the ends of the series, where they are not used.
    """
    axis = calibration.layout.time_axis
    if axis is None:
        return []
    length = calibration.layout.shape[axis]
    shifted = []
    for distance in range(1, min(calibration.options.neighbours, length - 1) + 1):
        for shift in (-distance, distance):
            order = (slice(None),) * axis + ((np.arange(length) + shift) % length,)
            shifted += [part.blocks[order] for part in parts]
    return shifted


def _shared(
    calibration: Calibration, source: Source, tiling: Tiling, blocks: da.Array, windows: list[_Spans]
) -> da.Array:
    """Find the choices and the haze of its frame for each of the overlapping `blocks`."""
    regional = {}
    graph = np.empty(blocks.numblocks, object)
    channels = [dask.delayed(channel, traverse=False) for channel in calibration.for_tiles().channels]

    def read(index: Index, window: Window) -> Delayed:
        return dask.delayed(_unmasked)(*source.cut(within(index, window)))

    for frame, (number, index) in enumerate(calibration.frames()):
        split = calibration.channels[number].split
        regions = split and Regions.within(_BUDGET, tiling, split)
        choices = channels[number]
        if needed := windows_for(
            calibration.channels[number], tiling.frame, calibration.layout.frames_a_channel == 1
        ):
            parts = {name_of(window): read(index, window) for window in needed}
            choices = dask.delayed(_for_frame)(
                choices, parts, tiling.frame, calibration.layout.frames_a_channel == 1
            )
        for place in np.ndindex(*map(len, windows)):
            core, padded = zip(*(along[i] for along, i in zip(windows, place, strict=True)), strict=True)
            haze = None
            if regions:
                region = regions.around(core)
                if (key := (frame, name_of(region))) not in regional:
                    regional[key] = regions.haze(
                        region, choices, partial(read, index), calibration.options.threads or 1
                    )
                haze = regional[key].around(padded)
            boxed = dask.delayed(_boxed)(choices, haze, blocks.ndim)
            graph[within(index, place)] = da.from_delayed(boxed, (1,) * blocks.ndim, object)
    return da.block(graph.tolist())


def _for_frame(channel: Channel, parts: dict[str, Frame], frame: Shape, alone: bool) -> Channel:
    return for_frame(channel, lambda window: parts[name_of(window)], frame, alone)


def _boxed(choices: Channel, haze: Haze | None, ndim: int) -> Array:
    box = np.empty((1,) * ndim, object)
    box.fill((choices, haze))
    return box


def _windows(lengths: tuple[int, ...], halo: int, periodic: bool) -> _Spans:
    """Find each overlapping block's own part, and all that it holds, along an axis."""
    windows = []
    start = -halo if periodic else 0
    for number, length in enumerate(lengths):
        before = halo if periodic or number > 0 else 0
        after = halo if periodic or number < len(lengths) - 1 else 0
        windows.append((slice(start + before, start + length - after), slice(start, start + length)))
        start += length - 2 * halo
    return windows


def _unmasked(pixels: Any, *maps: Any) -> Frame:
    """A frame of Dask's blocks, which may be masked arrays."""
    plain: Any = [np.ma.getdata(one) if np.ma.isMaskedArray(one) else one for one in (pixels, *maps)]
    frame = Frame(*plain)
    if not np.ma.isMaskedArray(pixels):
        return frame
    hidden = np.ma.getmaskarray(pixels)
    return replace(frame, mask=hidden if frame.mask is None else hidden | frame.mask)


@dataclass(frozen=True)
class _Tiles:
    """What Dask does with each tile. `present` says which parts of a `Frame` come as blocks."""

    calibration: Calibration
    present: list[bool]
    background: float
    starts: list[list[int]] = field(default_factory=list)  # Of the blocks, along each blurred axis.

    def _frame(self, blocks: tuple[Array, ...], block_id: tuple[int, ...]) -> tuple[int, Frame]:
        """Make a frame from Dask's blocks, and return it with the number of its channel."""
        layout = self.calibration.layout
        given = iter(blocks)
        absent: Any = (0, None, self.background, None, None, None, None)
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
        before, after = self.calibration.layout.neighbours(block_id, self.calibration.options.neighbours)
        return channel, replace(
            tile, before=tuple(others[0::2][: len(before)]), after=tuple(others[1::2][: len(after)])
        )

    def restore(self, shared: Array | None, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        """The tile's image, and its error if that is wanted, along a new first axis."""
        calibration = self.calibration
        block_id = block_id[1:]
        channel, tile = self._with_neighbours(blocks, block_id)
        if shared is None:  # The tile is a whole frame.
            alone = calibration.layout.frames_a_channel == 1
            read = reader(
                Source(tile.pixels, tile.mask, uncorrected=tile.uncorrected, sites=tile.sites),
                (slice(None),) * tile.pixels.ndim,
            )
            choices, haze = (
                for_frame(calibration.channels[channel], read, calibration.layout.frame, alone),
                None,
            )
        else:
            choices, haze = shared.item()
        # Dask gives each core a task of its own.
        corner = [
            starts[block_id[axis]] for starts, axis in zip(self.starts, calibration.layout.axes, strict=True)
        ]
        placed = choices.placed(corner)
        out, outcome = solve_tile(calibration, placed, tile, haze, calibration.options.threads or 1)
        ends = [
            one for run in outcome.runs for one in failures(run.reason, calibration.options, len(run.history))
        ]
        faults = fault_findings([[outcome]], out.ndim, choices.options)
        said = (finding for finding in (*outcome.findings, *faults, *ends) if finding.warning)
        announce(finding._replace(evidence=f"in a tile: {finding.evidence}") for finding in said)
        maps = [out]
        if calibration.options.errors:
            maps.append(np.zeros_like(out) if outcome.error is None else outcome.error)
        return np.reshape(maps, (len(maps), *blocks[0].shape))

    def flaws(self, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        number, tile = self._with_neighbours(blocks, block_id)
        channel = self.calibration.channels[number]
        kinds = channel.inspected(tile, channel.psf.core).kinds
        return np.zeros(blocks[0].shape, bool) if kinds is None else kinds.reshape(blocks[0].shape) > 0
