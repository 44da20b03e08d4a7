"""A prepared image, calibrated and solved: whole if it fits in memory, and otherwise in tiles."""

import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import progress, stages
from ..files import formats
from ..model import memory
from ..model.result import Result
from ..planning.job import Job
from ..tiling.checkpoint import Checkpoint
from ..tiling.plan import room_in
from . import records
from .prepare import Prepared
from .request import Request

log = logging.getLogger("fastdeblur")


@dataclass(frozen=True)
class Solved:
    """With a `checkpoint`, the result's pixels are in its store."""

    job: Job
    pixels: Any
    result: Result
    checkpoint: Checkpoint | None = None


def solve(prepared: Prepared, request: Request, place: Path, clock: stages.Clock) -> Solved:
    """A tiled run keeps its checkpoint beside `place`."""
    job, light = prepared.job, prepared.light
    pixels, checkpoint = light.data, Checkpoint.beside(place)
    budget = _budget(request)
    tiled = bool(request.scheduler) or checkpoint.folder.exists()
    if not tiled and _bytes_needed(job, pixels) <= room_in(budget):
        pixels = np.asarray(pixels)
    job = stages.calibrate(job, job.source(pixels), clock)
    if not tiled and (needed := _bytes_needed(job, pixels)) <= room_in(budget):
        pixels = np.asarray(pixels)
        return Solved(job, pixels, stages.solve(job, job.source(pixels), clock))
    if request.memory is None:
        if not tiled:
            sizes = map(memory.describe, (needed, memory.available_bytes()))
            log.warning("the whole job needs %s of memory and %s is free, so it runs in tiles", *sizes)
        budget = min(budget, 2 * 10**9 if request.scheduler else 8 * 10**9)
    try:
        from ..tiling import disk
    except ImportError as error:
        raise formats.needs_extra(error) from error
    identity = records.identity(request, job)
    with progress.stage():
        result = disk.run_tiles(
            job, replace(light, data=pixels), place, identity, budget, request.scheduler, clock
        )
    return Solved(job, pixels, result, checkpoint)


def _budget(request: Request) -> int:
    free = memory.available_bytes()
    return int(0.9 * free) if request.memory is None else min(memory.parse_size(request.memory), free)


def _bytes_needed(job: Job, pixels: Any) -> int:
    each = job.options.dtype.itemsize + 2 * pixels.dtype.itemsize
    return int(job.frame_bytes() + each * math.prod(pixels.shape))
