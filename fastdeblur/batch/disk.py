"""A tiled run from file to file. Each task reads its own tile and stores its own core."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr
from dask.delayed import Delayed

from .. import progress
from ..arrays import Array, Index, Json, Sliceable, Window, within
from ..calibrate import Calibration
from ..calibrate.flaws import tally
from ..files import atomic, formats, omezarr
from ..frames import HAZE_SHARE, Outcome
from ..model import Clock, note
from ..model.image import Image, Storage
from ..model.lazy import OnDisk, arranged, as_dask
from ..restore.regions import Regions, name_of
from ..restore.summary import summarise
from ..restore.tiles import Tiling, solve_tile, tiling_within
from ..result import Result
from ..solvers import Frame, Source
from .checkpoint import Checkpoint


@dataclass(frozen=True)
class _Tile:
    """One tile of one frame, and where it lies."""

    number: int
    frame: int
    channel: int
    index: Index
    core: Window
    padded: Window  # The core with its halo.
    haze: str | None = None  # The name of its region in the checkpoint.

    def cut(self, array: Any, frame: tuple[int, ...], axis: int = 0, window: Window = ()) -> Any:
        """Cut this tile and its halo from `array`, wrapped round where they run past the ends."""
        if array is None or isinstance(array, float):
            return array
        if axis == len(frame):
            return array[within(self.index, window)]
        side = self.padded[axis]
        n = frame[axis]
        laps = range(side.start // n * n, side.stop, n)
        cuts = (slice(max(side.start - lap, 0), min(side.stop - lap, n)) for lap in laps)
        parts = [self.cut(array, frame, axis + 1, (*window, cut)) for cut in cuts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


@dataclass(frozen=True)
class _Worker:
    """What every task shares. `order` lists the image's axes as the store holds them."""

    calibration: Calibration
    pixels: Sliceable
    checkpoint: Checkpoint
    order: list[int]
    n_threads: int | None

    def read(self, tile: _Tile, *maps: Any) -> Frame:
        return Frame(tile.cut(self.pixels, self.calibration.layout.frame), *maps)

    def solve(self, tile: _Tile, frame: Frame) -> tuple[Array, Outcome]:
        haze = None if tile.haze is None else self.checkpoint.haze(tile.haze).around(tile.padded)
        channel = self.calibration.own.get(tile.frame, self.calibration.channels[tile.channel]).placed(
            [side.start for side in tile.padded]
        )
        return solve_tile(self.calibration, channel, frame, haze, self.n_threads)

    def keep(self, tile: _Tile, solved: tuple[Array, Outcome]) -> None:
        """Store the core of a solved tile with its maps, and then mark the tile as done."""
        out, outcome = solved
        sides = zip(tile.core, tile.padded, strict=True)
        core = tuple(slice(own.start - padded.start, own.stop - padded.start) for own, padded in sides)
        self._store(self.checkpoint.store, tile, out[core])
        flaws = None if outcome.flaws is None else outcome.flaws[core]
        if flaws is not None and self.checkpoint.flaws.exists():
            self._store(self.checkpoint.flaws, tile, flaws > 0)
        if outcome.error is not None:
            self._store(self.checkpoint.errors, tile, outcome.error[core])
        self.checkpoint.mark(tile.number, replace(outcome, flaw_counts=tally(flaws)))

    def _store(self, store: Path, tile: _Tile, core: Array) -> None:
        place = within(tile.index, tile.core)
        axes = self.calibration.layout.axes
        stored = core.transpose([axes.index(axis) for axis in self.order if axis in axes])
        zarr.open_array(store / "0", mode="r+")[tuple(place[axis] for axis in self.order)] = stored


def restore_in_tiles(
    calibration: Calibration,
    image: Image,
    output: Path,
    identity: Json,
    budget: int,
    scheduler: str | None,
    clock: Clock,
) -> Result:
    """Fill the checkpoint's stores, or what they still lack. The result's maps are read from there."""
    layout = calibration.layout
    source = calibration.guided(calibration.source(image.data))
    # A tile's maps are cut long before they are read.
    maps: Any = [as_dask(one, "16MiB") if isinstance(one, OnDisk) else one for one in source[1:]]
    source = Source(source.pixels, *maps)
    checkpoint = Checkpoint.beside(output)
    as_zarr = formats.format_of(output) == "omezarr"
    names, order = (
        omezarr.arrangement(calibration.axes) if as_zarr else (None, list(range(len(layout.shape))))
    )
    if checkpoint.folder.exists():
        tiling = checkpoint.resume(identity)
    else:
        tiling = tiling_within(
            calibration, budget, (2048, 2048) if len(layout.frame) == 2 else None
        )  # Larger gains nothing.
        bytes_a_pixel = 4 if as_zarr else 8  # Any other format is copied from the store.
        if calibration.options.errors:
            bytes_a_pixel += 8
        atomic.check_target(output, True, bytes_a_pixel * math.prod(layout.shape))
        sides = dict(zip(layout.axes, tiling.chunks, strict=True))
        shape = tuple(layout.shape[axis] for axis in order)
        chunks = tuple(sides.get(axis, 1) for axis in order)
        with atomic.drafted(checkpoint.folder, overwrite=False) as draft:
            fresh = Checkpoint(draft)
            fresh.begin(identity, tiling)
            omezarr.create(fresh.store, shape, chunks, names, Storage() if as_zarr else None)
            if identity.get("save_flaws"):
                omezarr.create(fresh.flaws, shape, chunks, names, Storage())
            if calibration.options.errors:
                omezarr.create(fresh.errors, shape, chunks, names, Storage())
    # On a cluster Dask gives each core a task of its own; here, one tile at a time has them all.
    n_threads = calibration.options.threads or (1 if scheduler else None)
    worker = _Worker(calibration.for_tiles(), source.pixels, checkpoint, order, n_threads)
    tiles, hazes, solves = _tasks(worker, source, tiling, budget)
    resumed = f"; resuming with {len(solves)} left" if len(solves) < len(tiles) else ""
    note("tiles", f"{len(tiles)} tiles of {tiling.core} with a halo of {tiling.halo}{resumed}")
    if hazes:
        with progress.stage(HAZE_SHARE):
            _compute(hazes, scheduler)
    with progress.stage():
        if scheduler is None:
            _overlapped(worker, solves)
        else:
            shared = dask.delayed(worker, traverse=False)
            placed = [(dask.delayed(tile, traverse=False), read) for tile, read in solves]
            _compute([shared.keep(tile, shared.solve(tile, read)) for tile, read in placed], scheduler)
    outcomes = [outcome for tile in tiles if (outcome := checkpoint.outcome(tile.number))]
    if len(outcomes) < len(tiles):
        raise OSError(f"a finished tile is not in {checkpoint.folder}: workers must share this file system")
    if not any(outcome.observed for outcome in outcomes):
        atomic.remove(checkpoint.folder)

    def opened(store: Path) -> OnDisk | None:
        return arranged(omezarr.on_disk(store), np.argsort(order).tolist()) if store.exists() else None

    restored, flaws, errors = map(opened, (checkpoint.store, checkpoint.flaws, checkpoint.errors))
    return summarise(calibration, restored, flaws, errors, outcomes, clock)


def _tasks(
    worker: _Worker, source: Source, tiling: Tiling, budget: int
) -> tuple[list[_Tile], list[Delayed], list[tuple[_Tile, Delayed]]]:
    """Make the Dask tasks of a run.

    Returns every tile, a task for each haze that the checkpoint lacks, and each unfinished tile with the task
    that reads it.
    """
    calibration = worker.calibration
    checkpoint = worker.checkpoint
    shared = dask.delayed(worker, traverse=False)
    layout = calibration.layout
    tiles = list[_Tile]()
    hazes = {}
    solves = []

    def read(tile: _Tile, window: Window) -> Delayed:
        part = replace(tile, padded=window)
        maps = (part.cut(one, layout.frame) for one in source[1:])
        return shared.read(dask.delayed(part, traverse=False), *maps)

    def read_with_neighbours(tile: _Tile) -> Delayed:
        earlier, later = layout.neighbours(tile.index, calibration.options.neighbours)
        before = tuple(read(replace(tile, index=index), tile.padded) for index in earlier)
        after = tuple(read(replace(tile, index=index), tile.padded) for index in later)
        own = read(tile, tile.padded)
        return dask.delayed(replace)(own, before=before, after=after) if before or after else own

    for frame, (channel, index) in enumerate(calibration.frames()):
        choices = calibration.own.get(frame, calibration.channels[channel])
        split = choices.split
        regions = split and Regions.within(budget, tiling, split)
        for core in tiling.cores():
            tile = _Tile(
                len(tiles), frame, channel, index, core, tiling.with_halo(core, calibration.options.periodic)
            )
            tiles.append(tile)
            if checkpoint.outcome(tile.number) is not None:
                continue
            if regions:
                region = regions.around(core)
                name = f"{frame}-{name_of(region)}"
                tile = replace(tile, haze=name)
                if name not in hazes and not checkpoint.has_haze(name):
                    haze = regions.haze(region, choices, partial(read, tile), worker.n_threads)
                    hazes[name] = dask.delayed(checkpoint.keep_haze)(name, haze)
            solves.append((tile, read_with_neighbours(tile)))
    return tiles, list(hazes.values()), solves


def _overlapped(worker: _Worker, solves: list[tuple[_Tile, Delayed]]) -> None:
    """Solve one tile after another, while a thread stores the last and reads the next."""
    with ThreadPoolExecutor(1) as disk:
        reads = (disk.submit(read.compute, scheduler="synchronous") for _, read in solves)
        coming = next(reads, None)
        stored = list[Future[None]]()
        for tile, _ in solves:
            assert coming is not None
            frame = coming.result()
            coming = next(reads, None)
            with progress.stage(1 / len(solves)):
                stored.append(disk.submit(worker.keep, tile, worker.solve(tile, frame)))
            if len(stored) > 1:
                stored.pop(0).result()
        for last in stored:
            last.result()


def _compute(tasks: list[Delayed], scheduler: str | None) -> None:
    """Run tasks here, one after another, or on the cluster of a `scheduler`."""
    if scheduler is None:
        for task in tasks:
            with progress.stage(1 / len(tasks)):
                task.compute(scheduler="synchronous")
        return
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "check the address and that it is running"
        raise OSError(f"cannot reach a Dask scheduler at {scheduler}: {remedy}") from error
    with client:
        for done, future in enumerate(as_completed(client.compute(tasks), loop=client.loop), 1):
            future.result()
            progress.report(done / len(tasks))
