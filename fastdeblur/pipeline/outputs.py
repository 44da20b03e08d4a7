"""The stage that writes: the restored images, and then their errors, flaws and reports."""

import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..engine import Checkpoint, Job
from ..files import atomic, formats, record, storing
from ..files.image import Extras, Image
from ..model import caution, cautions
from ..report.result import Result, with_findings
from . import records
from .quality import read_map
from .request import Request, numbered

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Done:
    """One image of a file, ready to be written."""

    image: Image
    result: Result
    number: int  # Among those that are restored.
    output: Path
    checkpoint: Checkpoint | None
    as_solved: bool  # Whether its pixels are to be stored just as the checkpoint has them.
    report: bytes | None


def check(request: Request, images: list[Image], outputs: dict[int, Path]) -> None:
    """Refuse now what could not be written after the work."""
    request.protect(outputs)
    for number, output in outputs.items():
        image = replace(images[number], extras=images[number].extras | {"storage": request.storage})
        formats.check_writable(output, replace(image, record=record.new()), request.overwrite)
        for side in filter(None, (request.save_flaws, request.save_errors)):
            formats.check_writable(numbered(side, number), _as_map(image, image.data), request.overwrite)
    if request.save_errors and formats.format_of(request.save_errors) == "picture":
        raise ValueError(f"{request.save_errors} cannot hold errors, which are fractions: use TIFF or FITS")
    if "header" in images[0].extras and images[0].spacing and formats.format_of(request.target) != "fits":
        caution("wcs-lost", "only a FITS output keeps the WCS")


def finish(request: Request, number: int, output: Path, image: Image, result: Result) -> Done:
    """`image` is the input."""
    if result.reason == "diverged":
        remedy = "use the default method, 'auto'"
        raise ValueError(f"method {result.method!r} diverged, so nothing was written: {remedy}")
    job, title = cast(Job, result._job), f"{request.source.name} {image.name * (number > 0)}".strip()
    report = as_png(result._picture(image.data, title)) if request.report else None
    image = replace(image, extras=image.extras | _extensions(request, image, result))
    with cautions() as about_storage:
        image = storing.stored(replace(image, data=result.image, record=None), request.storage, output)
    result = with_findings(result, about_storage)
    image = replace(image, record=records.made_by(request, job, result) | (image.record or {}))
    as_solved = job.conversion.idle and image.data is result.image and not request.compress
    beside = Checkpoint.beside(numbered(request.target, number))
    return Done(image, result, number, output, beside if beside.folder.exists() else None, as_solved, report)


def _extensions(request: Request, image: Image, result: Result) -> Extras:
    """What a FITS output holds beside its pixels: their error, and the user's mask if the file has none."""
    extras = Extras()
    if formats.format_of(request.target) != "fits":
        return extras
    if result.error is not None:
        extras["error"] = result.error
    mask = read_map(request.options.get("mask"))
    if "flags" not in image.extras.get("quality", {}) and np.shape(mask) == image.data.shape:
        extras["quality"] = {"flags": np.asarray(mask) != 0}
    return extras


def write(request: Request, work: Iterator[Done], inputs: list[Image]) -> list[Done]:
    """Each image is written as `work` gives it. Only the first keeps its pixels in memory."""
    written: list[Done] = []

    def each() -> Iterator[Done]:
        for done in work:
            yield done
            _write_errors(request, done)
            kept = done.result if not written else replace(done.result, image=np.empty(0), error=None)
            written.append(replace(done, image=_as_map(done.image, done.result.flaws), result=kept))

    if formats.holds_several(request.target, inputs):
        values = sum(math.prod(image.data.shape) for image in inputs)
        formats.write_all(request.target, (done.image for done in each()), values, request.overwrite)
    else:
        for done in each():
            _write_one(done, request.overwrite)
    return [_with_side_files(request, done, done is written[0]) for done in written]


def _write_errors(request: Request, done: Done) -> None:
    if request.save_errors:
        errors = _as_map(done.image, done.result.error)
        formats.write(numbered(request.save_errors, done.number), errors, overwrite=request.overwrite)


def _write_one(done: Done, overwrite: bool) -> None:
    if formats.format_of(done.output) == "omezarr" and done.checkpoint and done.as_solved:
        from ..files import omezarr

        omezarr.finish(done.checkpoint.store, done.image)  # The tiles' own store becomes the output.
        atomic.publish(done.checkpoint.store, done.output, overwrite)
    else:
        formats.store(done.output, done.image, overwrite)


def _with_side_files(request: Request, done: Done, first: bool) -> Done:
    result, number = done.result, done.number
    if request.save_flaws:
        formats.write(flaws := numbered(request.save_flaws, number), done.image, overwrite=request.overwrite)
        if done.checkpoint:
            result = replace(result, flaws=formats.open_image(flaws).data)
    if request.report and done.report:
        with atomic.drafted(numbered(request.report, number), request.overwrite) as draft:
            draft.write_bytes(done.report)
    if done.checkpoint:
        atomic.remove(done.checkpoint.folder)
        if first:
            result = replace(
                result,
                image=storing.values_of(formats.open_image(done.output)),
                error=_stored_error(request, done),
            )
    return replace(done, result=result)


def _stored_error(request: Request, done: Done) -> Any:
    """The error of a tiled run, from the file that now holds it."""
    if request.save_errors:
        return formats.open_image(numbered(request.save_errors, done.number)).data
    return formats.open_image(done.output).extras.get("quality", {}).get("error")


def _as_map(image: Image, data: Any) -> Image:
    """An image that lies on `image`'s pixels, but is not light."""
    old, extras = image.extras, Extras()
    if "header" in old:
        extras = Extras(header=old["header"], tables=old["tables"], source=old["source"])
    return Image(data, image.axes, image.spacing, image.unit, image.channels, extras=extras, name=image.name)


def as_png(figure: "Figure") -> bytes:
    with warnings.catch_warnings(action="ignore"):  # A letter that the font lacks, or a blank image.
        figure.savefig(picture := io.BytesIO(), format="png", dpi="figure")
    return picture.getvalue()
