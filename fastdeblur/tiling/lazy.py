"""A Dask array in, a lazy Dask array out."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from ..arrays import Array
from ..auto.recipe import Recipe
from ..flaws.inspection import flaw_findings, inspect
from ..job import Job
from ..model.checks import check_kind
from ..model.frame import Frame
from ..model.options import Options
from ..model.result import DeblurWarning, Result
from ..operators.core import Core
from ..summary import failures
from .plan import halo_of, plan, solve_tile

_BUDGET = 2 * 10**9  # For one task; larger chunks are split.


def deblur_lazily(image: Any, psf: Any, options: Options) -> Result:
    """Only the few crops that the automatic choices need are computed now."""
    started = time.perf_counter()
    check_kind("image", image)
    if np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size: call its compute_chunk_sizes() first")
    if options.callback or options.progress:
        raise ValueError("callback and progress cannot watch a lazy array: use Dask's own progress bar")
    job = Job(image.shape, psf, options)
    layout, source = job.layout, job.source(image)
    recipes = job.decide(source)
    choosing = time.perf_counter() - started

    halo = halo_of(job)
    largest = tuple(max(*image.chunks[axis], 2 * h) for axis, h in zip(layout.axes, halo, strict=True))
    tiling = plan(job, _BUDGET, largest)
    sides = dict(zip(layout.axes, tiling.core, strict=True))
    chunks = tuple(sides.get(axis, 1) for axis in range(image.ndim))
    periodic, whole = options.boundary == "periodic", tiling.core == tiling.frame
    depth = {
        axis: min(h, n) if not whole and (periodic or sides[axis] < n) else 0
        for axis, h, n in zip(layout.axes, tiling.halo, tiling.frame, strict=True)
    }
    present = [part is not None and not isinstance(part, float) for part in source.parts]
    parts = [
        da.asarray(part).rechunk(chunks) for part, there in zip(source.parts, present, strict=True) if there
    ]
    tiles = _Tiles(job.without_maps(), recipes, present, 0.0 if present[2] else source.background)

    def mapped(function: Callable[..., Array], dtype: Any) -> Any:
        meta = np.empty((0,) * image.ndim, dtype)
        return da.map_overlap(
            function, *parts, depth=depth, boundary="periodic" if periodic else "none", meta=meta
        )

    result = job.result(mapped(tiles.restored, options.dtype), recipes, [], started, choosing)
    return replace(result, flaws=mapped(tiles.flaws, bool))


@dataclass(frozen=True)
class _Tiles:
    """What Dask does with each tile. `present` says which of pixels, mask and background come as blocks."""

    job: Job
    recipes: list[Recipe]
    present: list[bool]
    background: float

    def _frame(self, blocks: tuple[Array, ...], block_id: tuple[int, ...]) -> tuple[int, Frame]:
        layout, given = self.job.layout, iter(blocks)
        absent = (0, None, self.background)
        tile = Frame(
            *(next(given) if there else other for there, other in zip(self.present, absent, strict=True))
        )
        if np.ma.isMaskedArray(tile.pixels):
            tile = replace(tile, pixels=np.ma.filled(tile.pixels.astype(float), np.nan))
        index = tuple(slice(None) if axis in layout.axes else 0 for axis in range(blocks[0].ndim))
        return 0 if layout.channel_axis is None else block_id[layout.channel_axis], tile[index]

    def restored(self, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        job, (channel, tile) = self.job, self._frame(blocks, block_id)
        # Dask gives each core a task of its own.
        out, outcome = solve_tile(job, channel, self.recipes[channel], tile, job.options.threads or 1)
        findings = [*outcome.findings, *flaw_findings(outcome.flaw_counts)]
        for run in outcome.runs:
            findings += failures(run.reason, job.options, len(run.history))
        for finding in findings:
            warnings.warn(f"in a tile: {finding}", DeblurWarning, stacklevel=1)
        return out.reshape(blocks[0].shape)

    def flaws(self, *blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        channel, tile = self._frame(blocks, block_id)
        recipe, core = self.recipes[channel], Core.of(self.job.layout.psfs[channel])
        kinds = inspect(tile, self.job.channels[channel], core, recipe.camera, recipe.seeks_flaws).kinds
        return np.zeros(blocks[0].shape, bool) if kinds is None else kinds.reshape(blocks[0].shape) > 0
