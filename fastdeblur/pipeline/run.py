"""`deblur_file`, and an image's way from file to file."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import progress
from ..arrays import Sliceable
from ..engine import Channel, Checkpoint, Job, room_in
from ..files import atomic, formats
from ..files.formats import Pick, StrPath
from ..files.image import Image
from ..files.lazy import or_blank, stacked
from ..model import METHODS, REASONS, Finding, Options, caution, cautions, log, memory
from ..psf.sources import PsfLike
from ..report.result import Result, announce, with_findings
from ..report.summary import Clock, summarise
from ..solvers import backend_for
from . import outputs, records, stages
from .parts import Parts
from .prepare import Prepared, as_asked, prepare
from .request import FILE_SETTINGS, Map, Request, errors_beside, numbered

_SHARED_CHOICES = 0.05  # The share of the time that goes to the choices for all the parts.
_MOST_NAMED = 12  # Images that a message lists.


class Done(NamedTuple):
    """An image that has been stored. Only the first of a file keeps its pixels in its result."""

    name: str
    output: Path
    result: Result


class Restored(NamedTuple):
    """What became of a file's images. Both are empty if there was nothing to do."""

    done: list[Done]
    failed: dict[str, str]  # Why, by each image's label.

    @property
    def failure(self) -> str:
        """A message that names the images that failed."""
        named = [f"image {label}: {why}" for label, why in list(self.failed.items())[:_MOST_NAMED]]
        if len(self.failed) > _MOST_NAMED:
            named.append("...")
        return f"{len(self.failed)} of its images failed, and the others were written ({'; '.join(named)})"


def restore_file(request: Request) -> Restored:
    """Restore and store each image in turn. One that is bad does not stop the others."""
    images = [image if "fault" in image.extras else as_asked(image, request) for image in _read(request)]
    parts = Parts.of(request, images)
    waiting = parts.waiting()
    if waiting is None:
        log.info("skipped, since %s exists", request.target)
        return Restored([], {})
    if len(waiting) < len(images):
        log.info("%d of the %d images were done already", len(images) - len(waiting), len(images))
    with cautions() as about_outputs:
        outputs.check(parts, waiting)

    results: dict[int, Result] = {}
    errors: dict[int, ValueError] = {}
    with progress.shown(request.options.get("progress", False)):
        clock = Clock()
        with progress.stage(_SHARED_CHOICES if len(images) > 1 else 0):
            shared = _shared_choices(images, request, clock) if waiting else ()
        with progress.stage():
            for number in waiting:
                try:
                    with progress.stage(1 / len(waiting)):
                        result = _restore_part(parts, number, clock, shared, about_outputs)
                except ValueError as error:
                    errors[number] = error
                else:
                    results[number] = _without_pixels(result) if results else result
                clock = Clock()
    if errors and len(errors) == len(images):
        raise next(iter(errors.values()))
    return _finished(parts, results, errors)


def _restore_part(
    parts: Parts, number: int, clock: Clock, shared: Sequence[Channel], findings: list[Finding]
) -> Result:
    """Restore one image of a file, and store it with its side files."""
    image = parts.images[number]
    if fault := image.extras.get("fault"):
        raise ValueError(fault)
    checkpoint = parts.checkpoint(number)
    with cautions() as about_run:
        prepared = prepare(image, parts.request)
        result = solve_or_tile(prepared, parts.request, numbered(parts.request.target, number), clock, shared)
    result = outputs.write(parts, number, prepared.image, with_findings(result, [*findings, *about_run]))
    if not checkpoint.folder.exists():
        return result
    atomic.remove(checkpoint.folder)
    return _without_pixels(result)


def _without_pixels(result: Result) -> Result:
    return replace(result, image=None, error=None, flaws=None)


def _finished(parts: Parts, results: dict[int, Result], errors: dict[int, ValueError]) -> Restored:
    """Put the output together. Parts that an earlier run left waiting for it have their results too."""
    stored = [number for number in range(len(parts.images)) if number not in errors]
    if parts.share_a_file:
        results = {n: results[n] if n in results else records.result_in(parts.record(n)) for n in stored}
    parts.finish(stored)
    done: list[Done] = []
    for number, result in results.items():
        if not done and result.image is None:
            result = outputs.read_back(parts, number, result)
        done.append(Done(parts.images[number].name, parts.output(number), result))
    return Restored(done, {formats.label(parts.images, n): str(error) for n, error in errors.items()})


def _read(request: Request) -> list[Image]:
    """List the images that are to be restored, and log which they are if the file has others."""
    images = formats.images_in(request.source)
    numbers = formats.picked(images, request.picks, request.source, with_faulty=True)
    if len(images) == 1 and images[0].extras.get("keys", "0")[0] != "0":
        log.info("read HDU %s", formats.label(images, 0))
    elif len(images) > 1:
        names = "; ".join(formats.label(images, number) for number in numbers[:_MOST_NAMED])
        if len(numbers) > _MOST_NAMED:
            names += "; ..."
        log.info("restoring %d of the file's %d images: %s (--image picks)", len(numbers), len(images), names)
    return [images[number] for number in numbers]


def merged(done: list[Done], started: float) -> Result:
    """The first image's result, with the notes of all and the worst of their outcomes."""
    first = done[0].result
    timing = first.timing._replace(total=time.perf_counter() - started)
    if len(done) == 1:
        return replace(first, timing=timing)
    reason = max((one.result.reason for one in done), key=REASONS.index)
    first = replace(first, reason=reason, converged=reason == "converged")
    findings = (finding for one in done for finding in one.result.findings)
    return with_findings(replace(first, timing=timing), findings)


def request_for(image: StrPath, psf: PsfLike, output: StrPath, **settings: Any) -> Request:
    """Make a request from the arguments of `deblur_file`."""
    own = {name: settings.pop(name) for name in FILE_SETTINGS if name in settings}
    own |= {name: Path(own[name]) if own.get(name) else None for name in ("report", "save_flaws")}
    if save_errors := own.get("save_errors"):
        settings["errors"] = True
        own["save_errors"] = errors_beside(Path(output)) if save_errors is True else Path(save_errors)
    if isinstance(settings.get("method"), dict):  # As a record holds it.
        method = dict(settings["method"])
        settings["method"] = METHODS[method.pop("name")](**method)
    return Request(str(Path(os.fspath(image))), psf, Path(output), settings, **own)


def _shared_choices(images: list[Image], request: Request, clock: Clock) -> Sequence[Channel]:
    """One PSF and noise model for the wells or positions of an experiment, from a sample of them all."""

    def settings(image: Image) -> tuple[Any, ...]:
        return image.axes, image.data.shape, image.data.dtype, image.spacing, image.channels, image.instrument

    images = [image for image in images if "fault" not in image.extras]
    if len(images) < 2:
        return ()
    first = images[0]
    options = request.options
    alike = all(image.extras.get("field") and settings(image) == settings(first) for image in images)
    mapped = first.extras.get("quality") or request.error_map is not None or request.weight_map is not None
    chosen = Options.checked(**{k: options[k] for k in ("prior", "weight", "method") if k in options})
    if not alike or mapped or backend_for(chosen.of_first_channel.blend).weight is None:
        return ()
    data = stacked([or_blank(image.data) for image in images], (len(images),))
    pooled = prepare(replace(first, data=data, axes=f"R{first.axes}"), request)
    return stages.calibrate(pooled.job, pooled.job.source(data), clock).channels


def solve_or_tile(
    prepared: Prepared, request: Request, place: Path, clock: Clock, shared: Sequence[Channel]
) -> Result:
    """Solve a job in memory, or in tiles if it does not fit.

    A tiled run keeps its checkpoint beside `place`. `shared` are choices that have already been made.
    """
    job = prepared.job
    light = prepared.light
    pixels = prepared.image.data
    checkpoint = Checkpoint.beside(place)
    free = memory.available_bytes()
    budget = int(0.9 * free) if request.memory is None else min(memory.parse_size(request.memory), free)
    tiled = bool(request.scheduler) or checkpoint.folder.exists()
    if not tiled and _bytes_needed(job, pixels) <= room_in(budget):
        pixels = np.asarray(pixels)
    job = replace(job, channels=shared) if shared else stages.calibrate(job, job.source(pixels), clock)
    if not tiled and (needed := _bytes_needed(job, pixels)) <= room_in(budget):
        return stages.solve(job, job.source(np.asarray(pixels)), clock)
    if job.options.errors and not request.save_errors and formats.format_of(request.target) != "fits":
        raise ValueError("this image is solved in tiles, so its errors need a file: give save_errors")
    if request.memory is None:
        if not tiled:
            needs = f"the whole job needs {memory.describe(needed)} of memory"
            caution("tiled", f"{needs} and {memory.describe(free)} is free, so it runs in tiles")
        budget = min(budget, 2 * 10**9 if request.scheduler else 8 * 10**9)
    try:
        from ..engine import disk
    except ImportError as error:
        raise formats.needs_extra(error) from error
    identity = records.identity(request, job)
    with progress.stage():
        maps, outcomes = disk.run_tiles(
            job, job.source(pixels), light, place, identity, budget, request.scheduler
        )
    return summarise(job, maps, outcomes, clock)


def _bytes_needed(job: Job, pixels: Sliceable) -> int:
    """The peak memory of solving the whole job without tiles."""
    float_images = 1  # The result.
    if job.options.errors:
        float_images += 2
    if not job.conversion.idle:
        float_images += 1
    bytes_a_pixel = float_images * job.options.dtype.itemsize + 2 * pixels.dtype.itemsize
    return int(job.frame_bytes() + bytes_a_pixel * math.prod(pixels.shape))


def deblur_file(
    image: StrPath,
    psf: PsfLike,
    output: StrPath,
    *,
    axes: str | None = None,
    hdu: Pick | None = None,
    clean_psf: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    save_flaws: StrPath | None = None,
    images: Sequence[Pick] | None = None,
    channels: Sequence[Pick] | None = None,
    error_map: Map = None,
    weight_map: Map = None,
    output_type: str = "float32",
    compress: bool = False,
    skip_existing: bool = False,
    save_errors: StrPath | bool | None = None,
    **options: Any,
) -> Result:
    """Do what ``fastdeblur run`` does for one file.

    Axes, pixel size, optics, gain, read noise and saturation come from the file unless they are given.
    What was taken is logged to the ``fastdeblur`` logger. Wherever a file is named, ``FILE[NAME]`` is
    one image in it.

    Parameters
    ----------
    image
        A file, or a pattern for a numbered set of files, such as ``"scan_t{t}_z{z}_c{c}.tif"``.
    psf
        An array, a file, a spec such as ``"gaussian:1.5"``, ``"auto"``, or a list with one of those a
        channel.
    output
        Its ending picks the format. It carries a record of the run.
    axes
        A letter for each axis, such as ``"TZYX"``, in place of the file's own.
    images, hdu, channels
        The numbers, from 0, or the names of those to restore; by default all. `hdu` is one image.
    clean_psf
        Apply `fastdeblur.psf.clean` to a PSF from a file or an array.
    error_map, weight_map
        Each pixel's standard error, or inverse variance: an array or a file.
    memory
        A budget such as ``"2GB"``. A job over it, or over the free memory, is solved in tiles, and
        the result's image is then read from `output` when it is sliced.
    scheduler
        The address of a Dask cluster that shares this file system, to solve the tiles on.
    report
        Where to write a PNG picture of the run.
    save_flaws
        Where to write an image that is 1 at the flaws that were found, and can serve as a `mask`.
    save_errors
        Where to write each pixel's error. True puts it in an extension of a FITS output, and beside any
        other as ``OUTPUT.errors.tif``.
    output_type, compress
        As for `fastdeblur.files.write`.
    skip_existing
        Leave an output that exists as it is. If all do, nothing is restored, and None is returned.
    **options
        As for `deblur`. `spacing` is in micrometres.

    Returns
    -------
    Result
        Of several images, that of the first, with the notes of all and the worst of their outcomes.

    Raises
    ------
    ValueError
        If some of several images fail, once the others have been written. It names them.

    Examples
    --------
    >>> np.save("counts.npy", fd.simulate(scene, fd.psf.gaussian(1.5), peak=200)[1])
    >>> result = fd.deblur_file("counts.npy", "gaussian:1.5", "sharp.tif")
    >>> fd.files.read("sharp.tif").record["psf"]
    'gaussian:1.5'
    """
    given = dict(locals())
    started = time.perf_counter()
    request = request_for(**given.pop("options"), **given)
    restored = restore_file(request)
    if restored.failed:
        raise ValueError(f"{request.source}: {restored.failure}")
    return announce(merged(restored.done, started)) if restored.done else None  # type: ignore[return-value]
