"""A Dask array in, a lazy Dask array out."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from ..arrays import Array
from ..auto.recipe import Recipe
from ..job import Job, failure_notes
from ..model.checks import check_kind
from ..model.frame import Frame
from ..model.options import Options
from ..model.result import DeblurWarning, Result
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
    out = da.map_overlap(
        _solver(job.without_maps(), recipes, present, 0.0 if present[2] else source.background),
        *(
            da.asarray(part).rechunk(chunks)
            for part, there in zip(source.parts, present, strict=True)
            if there
        ),
        depth=depth,
        boundary="periodic" if periodic else "none",
        meta=np.empty((0,) * image.ndim, options.dtype),
    )
    return job.result(out, recipes, [], started, choosing)


def _solver(job: Job, recipes: list[Recipe], present: list[bool], background: float) -> Callable[..., Array]:
    def deblur_tile(*blocks: Array, block_id: tuple[int, ...] = ()) -> Array:
        layout, given = job.layout, iter(blocks)
        channel = 0 if layout.channel_axis is None else block_id[layout.channel_axis]
        tile = Frame(
            *(
                next(given) if there else absent
                for there, absent in zip(present, (0, None, background), strict=True)
            )
        )
        if np.ma.isMaskedArray(tile.pixels):
            tile = replace(tile, pixels=np.ma.filled(tile.pixels.astype(float), np.nan))
        index = tuple(slice(None) if axis in layout.axes else 0 for axis in range(blocks[0].ndim))
        # Dask gives each core a task of its own.
        out, outcome = solve_tile(job, channel, recipes[channel], tile[index], job.options.threads or 1)
        for run in outcome.runs:
            for note in failure_notes(run.reason, job.options, len(run.history)):
                warnings.warn(f"in a tile: {note}", DeblurWarning, stacklevel=1)
        return out.reshape(blocks[0].shape)

    return deblur_tile
