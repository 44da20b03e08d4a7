"""`deblur_file`."""

import hashlib
import logging
import math
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, progress, stages
from ..arrays import Array
from ..calibration.sources import psfs_for
from ..files import atomic, formats, record
from ..files.formats import StrPath
from ..files.image import Image
from ..job import Job
from ..model import memory as sizes
from ..model.layout import Layout
from ..model.methods import METHODS, Method
from ..model.options import Options
from ..model.result import Result, announced
from ..tiling.checkpoint import Checkpoint
from ..tiling.plan import room_in
from . import metadata

log = logging.getLogger("fastdeblur")

_OUTCOME = (
    "weight",
    "prior",
    "gain",
    "offset",
    "read_noise",
    "method",
    "iterations",
    "converged",
    "reason",
    "notes",
)
_NO_EFFECT = ("threads", "progress", "callback")


def deblur_file(
    image: StrPath,
    psf: Any,
    output: StrPath,
    *,
    axes: str | None = None,
    hdu: int | str | None = None,
    clean_psf: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    report: StrPath | None = None,
    overwrite: bool = False,
    save_flaws: StrPath | None = None,
    **options: Any,
) -> Result:
    """Do what ``fastdeblur run`` does for one file.

    Axes, pixel size, gain, read noise and saturation come from the file unless they are given. What
    was taken is logged to the ``fastdeblur`` logger.

    Parameters
    ----------
    psf
        An array, a file, a spec such as ``"gaussian:1.5"``, ``"auto"``, or a list with one of those
        a channel.
    output
        Its ending picks the format. It carries a record of the run.
    axes
        A letter for each axis, such as ``"TZYX"``, in place of the file's own.
    hdu
        Which image of a FITS file.
    clean_psf
        Apply `fastdeblur.psf.clean` to a PSF from a file or an array.
    memory
        A budget such as ``"2GB"``. A job over it, or over the free memory, is solved in tiles, and
        the result's image is then read from `output` when it is sliced.
    scheduler
        The address of a Dask cluster that shares this file system, to solve the tiles on.
    report
        Where to write a PNG picture of the run.
    save_flaws
        Where to write an image that is 1 at the flaws that were found, and can serve as a `mask`.
    **options
        As for `deblur`. `mask` and `background` may be files; `spacing` is in micrometres.
    """
    clock, source, target = stages.Clock(), Path(image), Path(output)
    if isinstance(options.get("method"), dict):  # As a record holds it.
        method = dict(options["method"])
        options["method"] = METHODS[method.pop("name")](**method)
    settings = {"axes": axes, "hdu": hdu, "clean_psf": clean_psf or None, "memory": memory, **options}
    settings = {
        key: _described(value)
        for key, value in settings.items()
        if value is not None and key not in _NO_EFFECT
    }
    if report and Path(report).suffix.lower() != ".png":
        raise ValueError(f"the report needs a .png name of its own, not {report}")
    targets = [Path(path) for path in (target, report, save_flaws) if path]
    protect(
        [source, *(psf if isinstance(psf, list | tuple) else [psf]), *options.values()], targets, overwrite
    )

    opened = formats.open_image(source, hdu)
    for note in opened.extras.get("notes", ()):
        log.warning("%s", note)
    opened = metadata.relabelled(opened, axes, options.get("channel_axis"), options.get("spacing"))
    stated = {key: value for key, value in options.items() if key not in ("mask", "background")}
    psfs = psfs_for(psf, opened, clean_psf, Options.checked(**stated | {"spacing": None}).varies)
    opened = metadata.with_bands(opened, len(psfs))
    opened, blurred = metadata.blurred_axes(opened, psfs[0].values.ndim)
    formats.check_writable(target, replace(opened, record=record.new()), overwrite)
    if save_flaws:
        formats.check_writable(Path(save_flaws), _as_map(opened, opened.data), overwrite)
    if "header" in opened.extras and opened.spacing and formats.format_of(target) != "fits":
        log.warning("only a FITS output keeps the WCS")
    light, options = _as_light(opened, options)
    layout = Layout(light.data.shape, len(blurred), metadata.channel_axis_of(opened), blurred)
    job = Job(layout, psfs, metadata.completed(options, opened, blurred))
    given = [_digest(one.values) for one in psfs if not one.pending]
    with progress.shown(job.options.progress):
        if _tile_budget(job, light, memory, scheduler, target, quietly=True) is None:
            light = replace(light, data=np.asarray(light.data))
        job = stages.calibrate(job, job.source(light.data), clock)
        budget = _tile_budget(job, light, memory, scheduler, target)
        if budget is None:
            light = replace(light, data=np.asarray(light.data))
            result = stages.solve(job, job.source(light.data), clock)
        else:
            try:
                from ..tiling import disk
            except ImportError as error:
                raise formats.needs_extra(error) from error
            identity = {
                **settings,
                "input": _stamp(source),
                "psf": [_described(psf), given, _psfs_used(job)],
                "version": __version__,
                "save_flaws": bool(save_flaws),
            }
            identity |= {
                key: _stamp(Path(v))
                for key in ("mask", "background")
                if isinstance(v := settings.get(key), str)
            }
            with progress.stage():
                result = disk.run_tiles(job, light, target, record.plain(identity), budget, scheduler, clock)
    if result.reason == "diverged":
        raise ValueError(
            f"method {result.method!r} diverged, so nothing was written: use the default method, 'auto'"
        )

    made = record.new(
        input=str(source),
        psf=_described(psf),
        settings=settings,
        result=summary(result),
        psf_used=_psfs_used(job),
    )
    finished = replace(opened, data=result.image, record=made)
    if opened.extras.get("encoded"):
        finished = _as_photograph(finished, target, tiled=budget is not None)
    if report:
        from .report import draw

        figure = draw(source.name, job, light.data, result)
    if save_flaws:
        formats.write(save_flaws, _as_map(opened, result.flaws), overwrite=overwrite)
        result = (
            result if budget is None else replace(result, flaws=formats.open_image(Path(save_flaws)).data)
        )
    if budget is None:
        formats.write(target, finished, overwrite=overwrite)
    else:
        disk.publish(target, finished, overwrite)
    if report:
        with atomic.drafted(Path(report), overwrite) as draft:
            draft.write_bytes(figure)
    return announced(
        replace(result, image=finished.data if budget is None else formats.open_image(target).data)
    )


def summary(result: Result) -> dict[str, Any]:
    return {**{name: getattr(result, name) for name in _OUTCOME}, "fit": result.fit._asdict()}


def _psfs_used(job: Job) -> list[dict[str, Any]]:
    """For each channel: where its PSF came from, what was measured or changed, and its width."""
    described = []
    for psf in (channel.used for channel in job.channels):
        entry = {"source": psf.source, "fwhm": psf.core.fwhm[-psf.values.ndim :].round(2), **psf.facts}
        if psf.optics is not None:
            entry["spec"] = str(psf.optics)
        described.append(entry | {"varies": psf.field is not None})
    return described


def protect(inputs: list[Any], targets: list[Path], overwrite: bool) -> None:
    """Refuse to write over any of the `inputs` that are files, or unasked over anything."""
    named = [str(one).split(",size=")[0] for one in inputs if isinstance(one, str | os.PathLike)]
    paths = [
        Path(path).resolve() for one in named for path in (one, one.partition(":")[2]) if os.path.exists(path)
    ]
    for target in targets:
        if target.exists() and any(
            target.samefile(path) or target.resolve() in path.parents for path in paths
        ):
            raise FileExistsError(
                f"{target} is an input of this run, and is never replaced: choose another output"
            )
        atomic.check_target(target, overwrite)
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError("the output, the report and the flaws each need a name of its own")


def _as_map(image: Image, data: Any) -> Image:
    """An image that lies on `image`'s pixels, but is not light."""
    header: dict[str, Any] = {
        key: image.extras[key] for key in ("header", "tables", "source") if key in image.extras
    }
    return Image(data, image.axes, image.spacing, image.unit, image.channels, extras=header)


def _tile_budget(
    job: Job,
    image: Image,
    memory: int | str | None,
    scheduler: str | None,
    target: Path,
    quietly: bool = False,
) -> int | None:
    """The bytes that a tiled run may use, or None if the job runs whole."""
    each = job.options.dtype.itemsize + 2 * image.data.dtype.itemsize
    needed = job.frame_bytes() + each * math.prod(image.data.shape)
    free = sizes.available_bytes()
    budget = min(sizes.parse_size(memory), free) if memory is not None else int(0.9 * free)
    if needed <= room_in(budget) and not scheduler and not Checkpoint.beside(target).folder.exists():
        return None
    if memory is None and not scheduler and not quietly:
        log.warning(
            "the whole job needs %s of memory and %s is free, so it runs in tiles",
            *map(sizes.describe, (needed, free)),
        )
    return budget if memory is not None else min(budget, 2 * 10**9 if scheduler else 8 * 10**9)


def _as_light(image: Image, options: dict[str, Any]) -> tuple[Image, dict[str, Any]]:
    """A picture's values in proportion to the light, and with its transparent pixels left out."""
    alpha = image.extras.get("alpha")
    if alpha is not None and options.get("mask") is None and alpha.any():
        options = {**options, "mask": alpha == 0}
    if not image.extras.get("encoded"):
        return image, options
    from ..files.picture import to_light

    log.info("a photograph: deblurring in linear light, then back to sRGB")
    return replace(image, data=to_light(image.data, np.iinfo(image.data.dtype).max)), options


def _as_photograph(image: Image, target: Path, tiled: bool) -> Image:
    from ..files.picture import from_light

    if tiled and formats.format_of(target) == "omezarr":
        log.warning("the OME-Zarr output of a tiled photograph stays in linear light")
        return image
    return replace(image, data=from_light(np.asarray(image.data), np.iinfo(image.extras["depth"]).max))


def _described(value: Any) -> Any:
    """A setting for the record. An array is kept if it is small, and otherwise named by its hash."""
    if isinstance(value, Method):
        return {"name": value.name, **asdict(value)}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, np.ndarray) and value.size > 1024:
        return {"shape": value.shape, "sha256": _digest(value)}
    return np.dtype(value).name if isinstance(value, type | np.dtype) else record.plain(value)


def _digest(array: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()


def _stamp(path: Path) -> list[int]:
    """Enough to tell that a file or a store has changed."""
    files = [one.stat() for one in path.rglob("*") if one.is_file()] if path.is_dir() else [path.stat()]
    return [sum(stat.st_size for stat in files), max(stat.st_mtime_ns for stat in files)]
