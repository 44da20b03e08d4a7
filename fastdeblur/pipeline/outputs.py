"""The stage that writes: the restored images, and then their flaws and reports."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic, formats, record, storing
from ..files.image import Extras, Image
from ..model.result import Result
from ..report.context import as_png
from ..tiling.checkpoint import Checkpoint
from . import records
from .prepare import Prepared
from .request import Request, numbered
from .solving import Solved

log = logging.getLogger("fastdeblur")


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
        if request.save_flaws:
            formats.check_writable(
                numbered(request.save_flaws, number), _as_map(image, image.data), request.overwrite
            )
    if "header" in images[0].extras and images[0].spacing and formats.format_of(request.target) != "fits":
        log.warning("only a FITS output keeps the WCS")


def finished(request: Request, number: int, output: Path, prepared: Prepared, solved: Solved) -> Done:
    result, report = solved.result, None
    if result.reason == "diverged":
        raise ValueError(
            f"method {result.method!r} diverged, so nothing was written: use the default method, 'auto'"
        )
    result = prepared.converted(result)
    if request.report:
        title = " ".join(filter(None, (request.source.name, prepared.image.name if number else "")))
        pixels = solved.pixels if prepared.light.data is prepared.image.data else prepared.image.data
        report = as_png(result._context.picture(result, pixels, title))
    image = replace(prepared.image, data=result.image, record=records.made_by(request, solved.job, result))
    image = storing.stored(image, request.storage, output)
    as_solved = image.data is solved.result.image and not request.compress
    return Done(image, result, number, output, solved.checkpoint, as_solved, report)


def write(request: Request, work: Iterator[Done], inputs: list[Image]) -> list[Done]:
    """Each image is written as `work` gives it. Only the first keeps its pixels in memory."""
    written: list[Done] = []

    def each() -> Iterator[Done]:
        for done in work:
            yield done
            kept = done.result if not written else replace(done.result, image=np.empty(0))
            written.append(replace(done, image=_as_map(done.image, done.result.flaws), result=kept))

    if formats.holds_several(request.target, inputs):
        values = sum(math.prod(image.data.shape) for image in inputs)
        formats.write_all(request.target, (done.image for done in each()), values, request.overwrite)
    else:
        for done in each():
            _write_one(done, request.overwrite)
    return [_with_side_files(request, done, done is written[0]) for done in written]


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
        result = (
            replace(result, image=storing.values_of(formats.open_image(done.output))) if first else result
        )
    return replace(done, result=result)


def _as_map(image: Image, data: Any) -> Image:
    """An image that lies on `image`'s pixels, but is not light."""
    old, extras = image.extras, Extras()
    if "header" in old:
        extras = Extras(header=old["header"], tables=old["tables"], source=old["source"])
    return Image(data, image.axes, image.spacing, image.unit, image.channels, extras=extras, name=image.name)
