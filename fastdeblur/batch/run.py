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
from ..arrays import Map, Sliceable, StrPath
from ..calibrate import Calibration, Channel, calibrate, for_channels, for_frames, plan
from ..files import atomic, formats
from ..files.formats import Pick
from ..files.image import listed_as
from ..model import METHODS, REASONS, Clock, Finding, announce, gathering, log, memory, note
from ..model.image import Image
from ..model.lazy import loaded, or_blank, stacked
from ..psf.sources import PsfLike
from ..restore import restore
from ..restore.memory import frame_bytes
from ..restore.tiles import room_in
from ..result import Result, with_findings
from ..solvers import backend_for
from . import outputs, records
from .checkpoint import Checkpoint
from .identity import Identities
from .parts import Parts
from .request import FILE_SETTINGS, Request, errors_beside, numbered

_SHARED_CHOICES = 0.05  # The share of the time that goes to the choices for all the parts.
_MOST_NAMED = 12  # Images that a message lists.


class Written(NamedTuple):
    """What became of one image of a file. Only the first that was stored keeps its pixels in its result."""

    name: str  # If it failed, its label, with the key that picks it.
    output: Path
    result: Result | ValueError


def failure_of(images: list[Written]) -> str:
    """A message that names the images that failed, or "" if none did."""
    failed = [f"image {one.name}: {one.result}" for one in images if isinstance(one.result, ValueError)]
    named = "; ".join(failed[:_MOST_NAMED] + ["..."] * (len(failed) > _MOST_NAMED))
    return f"{len(failed)} of its images failed, and the others were written ({named})" if failed else ""


def restore_file(request: Request) -> list[Written]:
    """Restore and store each image in turn. One that is bad does not stop the others.

    The list is empty if there was nothing to do.
    """
    with gathering() as about_file:
        images = [image if image.listing.fault else request.as_asked(image) for image in _read(request)]
        parts = Parts.of(request, images)
        if (waiting := parts.waiting()) is None:
            atomic.tidy(request.target)
            return _skipped(request)
        outputs.check(parts, waiting)
    with atomic.owned(request.target):
        return _restore_parts(Parts.of(request, images), about_file)


def _skipped(request: Request) -> list[Written]:
    log.info("skipped, since %s %s", request.target, "exists" if request.skip_existing else "is done already")
    return []


def _restore_parts(parts: Parts, about_file: list[Finding]) -> list[Written]:
    """Restore the parts that are waiting. Another run may have stored some just before this one took over."""
    request = parts.request
    images = parts.images
    if (waiting := parts.waiting()) is None:
        return _skipped(request)
    if len(waiting) < len(images):
        done = f"{len(images) - len(waiting)} of the {len(images)} images were done already"
        about_file = [*about_file, Finding("resumed", done, routine=True)]
        log.info("%s", done)
    parts.begin()
    results: dict[int, Result] = {}
    errors: dict[int, ValueError] = {}
    with progress.shown(request.options.progress):
        clock = Clock()
        with progress.stage(_SHARED_CHOICES if len(images) > 1 else 0):
            shared = _shared_choices(images, request, clock) if waiting else ()
        with progress.stage():
            for number in waiting:
                try:
                    with progress.stage(1 / len(waiting)):
                        result = _restore_part(parts, number, clock, shared, about_file)
                except ValueError as error:
                    errors[number] = error
                else:
                    results[number] = _without_pixels(result) if results else result
                clock = Clock()
    if errors and len(errors) == len(images):
        parts.abandon()
        raise next(iter(errors.values()))
    return _finished(parts, results, errors)


def _restore_part(
    parts: Parts, number: int, clock: Clock, shared: Sequence[Channel], findings: list[Finding]
) -> Result:
    """Restore one image of a file, and store it with its side files."""
    image = parts.images[number]
    if fault := image.listing.fault:
        raise ValueError(fault)
    checkpoint = parts.checkpoint(number)
    request = parts.request
    planned = plan(image, request.options)
    with gathering() as about_run:
        result = solve_or_tile(image, planned, request, numbered(request.target, number), clock, shared)
    result = outputs.write(parts, number, image, with_findings(result, [*findings, *about_run]))
    if not checkpoint.folder.exists():
        return result
    atomic.remove(checkpoint.folder)
    return _without_pixels(result)


def _without_pixels(result: Result) -> Result:
    return replace(result, image=None, error=None, flaws=None)


def _finished(parts: Parts, results: dict[int, Result], errors: dict[int, ValueError]) -> list[Written]:
    """Put the output together. Parts that an earlier run left waiting for it have their results too."""
    stored = [number for number in range(len(parts.images)) if number not in errors]
    if parts.share_a_file:
        results = {n: results[n] if n in results else records.result_in(parts.record(n)) for n in stored}
    parts.finish(stored)
    done: list[Written] = []
    for number, result in results.items():
        if not done and result.image is None:
            result = outputs.read_back(parts.request, parts.output(number), number, result)
        done.append(Written(parts.images[number].name, parts.output(number), result))
    return done + [
        Written(formats.label(parts.images, n), parts.output(n), error) for n, error in errors.items()
    ]


def _read(request: Request) -> list[Image]:
    """List the images that are to be restored, and say which they are if the file has others."""
    images = formats.images_in(request.source)
    numbers = formats.picked(images, request.picks, request.source, with_faulty=True)
    if len(images) == 1 and formats.key_of(images, 0) != "0":
        note("images-picked", f"read HDU {formats.label(images, 0)}")
    elif len(images) > 1:
        names = "; ".join(formats.label(images, number) for number in numbers[:_MOST_NAMED])
        if len(numbers) > _MOST_NAMED:
            names += "; ..."
        note(
            "images-picked",
            f"restoring {len(numbers)} of the file's {len(images)} images: {names} (--image picks)",
        )
    return [listed_as(images[n], keys=images[n].listing.keys or (str(n),)) for n in numbers]


def earlier_result(request: Request) -> Result:
    """The result of a job that was finished before, from its output."""
    made = formats.open_image(request.target).record
    result = outputs.read_back(request, request.target, 0, records.result_in(made))
    image, error, flaws = (
        None if one is None else loaded(one) for one in (result.image, result.error, result.flaws)
    )
    return replace(result, image=image, error=error, flaws=flaws)


def merged(results: list[Result], started: float) -> Result:
    """The first image's result, with the notes of all and the worst of their outcomes."""
    first = results[0]
    timing = first.timing._replace(total=time.perf_counter() - started)
    if len(results) == 1:
        return replace(first, timing=timing)
    reason = max((one.reason for one in results), key=REASONS.index)
    first = replace(first, reason=reason, converged=reason == "converged")
    findings = (finding for one in results for finding in one.findings)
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

    images = [image for image in images if not image.listing.fault]
    if len(images) < 2:
        return ()
    first = images[0]
    options = request.options
    alike = all(image.listing.one_of_many and settings(image) == settings(first) for image in images)
    mapped = first.quality.planes or options.error_map is not None or options.weight_map is not None
    if not alike or mapped or backend_for(options.of_first_channel.blend).weight is None:
        return ()
    data = stacked([or_blank(image.data) for image in images], (len(images),))
    pooled = replace(first, data=data, axes=f"R{first.axes}")
    return for_channels(plan(pooled, options), pooled, clock).channels


def solve_or_tile(
    image: Image,
    calibration: Calibration,
    request: Request,
    place: Path,
    clock: Clock,
    shared: Sequence[Channel] = (),
) -> Result:
    """Calibrate an image from its plan, and restore it in memory, or in tiles if it does not fit.

    A tiled run keeps its checkpoint beside `place`. `shared` are choices that have already been made.
    """
    checkpoint = Checkpoint.beside(place)
    free = memory.available_bytes()
    budget = int(0.9 * free) if request.memory is None else min(memory.parse_size(request.memory), free)
    tiled = bool(request.scheduler) or checkpoint.folder.exists()
    if not tiled and _bytes_needed(calibration, image.data) <= room_in(budget):
        image = replace(image, data=np.asarray(image.data))
    calibration = (
        for_frames(replace(calibration, channels=shared), image)
        if shared
        else calibrate(calibration, image, clock)
    )
    if not tiled and (needed := _bytes_needed(calibration, image.data)) <= room_in(budget):
        return restore(calibration, replace(image, data=np.asarray(image.data)), clock)
    if calibration.options.errors and not request.save_errors and formats.format_of(request.target) != "fits":
        raise ValueError("this image is solved in tiles, so its errors need a file: give save_errors")
    if request.memory is None:
        if not tiled:
            needs = f"the whole job needs {memory.describe(needed)} of memory"
            note("tiled", f"{needs} and {memory.describe(free)} is free, so it runs in tiles")
        budget = min(budget, 2 * 10**9 if request.scheduler else 8 * 10**9)
    try:
        from . import disk
    except ImportError as error:
        raise formats.needs_extra(error) from error
    identity = Identities(request).of_tiles(image, calibration)
    with progress.stage():
        return disk.restore_in_tiles(calibration, image, place, identity, budget, request.scheduler, clock)


def _bytes_needed(calibration: Calibration, pixels: Sliceable) -> int:
    """The peak memory of solving the whole image without tiles."""
    float_images = 1  # The result.
    if calibration.options.errors:
        float_images += 2
    if not calibration.conversion.idle:
        float_images += 1
    floats = float_images * calibration.options.dtype.itemsize * math.prod(calibration.layout.shape)
    return int(frame_bytes(calibration) + floats + 2 * pixels.dtype.itemsize * math.prod(pixels.shape))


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
        Its ending picks the format. It carries a record of the run. If the same call has made it before, from
        the same inputs, nothing is restored, and the result is read from it.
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
    written = restore_file(request)
    if failure := failure_of(written):
        raise ValueError(f"{request.source}: {failure}")
    if not written:
        return None if skip_existing else earlier_result(request)  # type: ignore[return-value]
    result = merged([one.result for one in written if isinstance(one.result, Result)], started)
    announce(result.findings)
    return result
