"""A prepared image, calibrated and solved: whole if it fits in memory, and otherwise in tiles."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import progress
from ..arrays import Sliceable
from ..engine import Channel, Checkpoint, Job, room_in
from ..files import formats
from ..files.image import Image
from ..files.lazy import stacked
from ..model import Options, log, memory
from ..report.result import Result
from ..report.summary import Clock, summarise
from . import records, stages
from .prepare import Prepared, prepare
from .request import Request


def shared_choices(images: list[Image], request: Request, clock: Clock) -> Sequence[Channel]:
    """One PSF and noise model for the wells or positions of an experiment, from a sample of them all."""

    def settings(image: Image) -> tuple[Any, ...]:
        return image.axes, image.data.shape, image.data.dtype, image.spacing, image.channels, image.instrument

    first, options = images[0], request.options
    alike = all(image.extras.get("field") and settings(image) == settings(first) for image in images)
    mapped = first.extras.get("quality") or request.error_map is not None or request.weight_map is not None
    chosen = Options.checked(**{k: options[k] for k in ("prior", "weight", "method") if k in options})
    if len(images) < 2 or not alike or mapped or not chosen.adaptive:
        return ()
    data = stacked([image.data for image in images], (len(images),))
    pooled = prepare(replace(first, data=data, axes=f"R{first.axes}"), request)
    return stages.calibrate(pooled.job, pooled.job.source(pooled.light.data), clock).channels


def solve(
    prepared: Prepared, request: Request, place: Path, clock: Clock, shared: Sequence[Channel]
) -> Result:
    """A tiled run keeps its checkpoint beside `place`. `shared` are choices that have been made."""
    job, light = prepared.job, prepared.light
    pixels, checkpoint = light.data, Checkpoint.beside(place)
    budget = _budget(request)
    tiled = bool(request.scheduler) or checkpoint.folder.exists()
    if not tiled and _bytes_needed(job, pixels) <= room_in(budget):
        pixels = np.asarray(pixels)
    job = replace(job, channels=shared) if shared else stages.calibrate(job, job.source(pixels), clock)
    if not tiled and (needed := _bytes_needed(job, pixels)) <= room_in(budget):
        return stages.solve(job, job.source(np.asarray(pixels)), clock)
    if request.memory is None:
        if not tiled:
            sizes = map(memory.describe, (needed, memory.available_bytes()))
            log.warning("the whole job needs %s of memory and %s is free, so it runs in tiles", *sizes)
        budget = min(budget, 2 * 10**9 if request.scheduler else 8 * 10**9)
    try:
        from ..engine import disk
    except ImportError as error:
        raise formats.needs_extra(error) from error
    identity, light = records.identity(request, job), replace(light, data=pixels)
    with progress.stage():
        return summarise(job, *disk.run_tiles(job, light, place, identity, budget, request.scheduler), clock)


def _budget(request: Request) -> int:
    free = memory.available_bytes()
    return int(0.9 * free) if request.memory is None else min(memory.parse_size(request.memory), free)


def _bytes_needed(job: Job, pixels: Sliceable) -> int:
    each = job.options.dtype.itemsize + 2 * pixels.dtype.itemsize
    return int(job.frame_bytes() + each * math.prod(pixels.shape))
