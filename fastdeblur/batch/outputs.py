"""The stage that writes a restored image, with its errors, flaws and report."""

import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ..arrays import Json
from ..calibrate import Calibration
from ..calibrate.outputs import changes_to, with_result
from ..files import atomic, formats, record, storing
from ..files.image import FitsExtras, extras_of, with_extras
from ..model import gathering, note
from ..model.image import Image
from ..model.lazy import arranged
from ..quiet import quietly
from ..result import Result, with_findings
from . import records
from .parts import Parts
from .request import Request, numbered, protect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_names(parts: Parts, numbers: list[int]) -> None:
    """Refuse now if these parts, or the files beside them, would replace what they must not."""
    request = parts.request
    if request.report and request.report.suffix.lower() != ".png":
        raise ValueError(f"the report needs a .png name of its own, not {request.report}")
    targets = {parts.output(number): number for number in numbers}
    sides = [(path, number) for number in numbers for path in request.side_files(number)]
    protect(request.input_files, [*targets, *(path for path, _ in sides)])
    for path, number in targets.items():
        atomic.check_target(path, parts.may_replace(number))
    for path, number in sides:  # A killed run may have left those of a part that it had not yet stored.
        atomic.check_target(path, request.overwrite or parts.is_own(path, number))


def check(parts: Parts, numbers: list[int]) -> None:
    """Refuse now what could not be written of these parts after the work."""
    request = parts.request
    check_names(parts, numbers)
    for number in numbers:
        image = parts.images[number]
        if image.listing.fault:
            continue
        image = replace(image, record=record.new(), storage=request.storage)
        formats.check_writable(parts.output(number), image, parts.may_replace(number))
        for side in filter(None, (request.save_flaws, request.save_errors)):
            formats.check_writable(numbered(side, number), _as_map(image, image.data), overwrite=True)
    if request.save_errors and formats.format_of(request.save_errors) == "picture":
        raise ValueError(f"{request.save_errors} cannot hold errors, which are fractions: use TIFF or FITS")
    first = parts.images[0]
    if (
        first.origin == "astronomy"
        and first.spacing
        and formats.format_of(request.target) not in ("fits", "xisf")
    ):
        note("wcs-lost", "only a FITS or XISF output keeps the WCS")


def write(parts: Parts, number: int, image: Image, result: Result) -> Result:
    """Store one part, whose input was this `image`. Its side files go first, so that it never lacks them."""
    request = parts.request
    if result.reason == "diverged":
        remedy = "use the default method, 'auto'"
        raise ValueError(f"method {result.method!r} diverged, so nothing was written: {remedy}")
    calibration = cast(Calibration, result._calibration)
    changes = changes_to(image, calibration)
    restored = with_result(request.with_mask(image), result.image, changes)
    image = replace(image, axes=calibration.axes[-image.data.ndim :])
    error = result.error if formats.format_of(request.target) == "fits" else None
    with gathering() as about_storage:
        restored = for_format(replace(restored, record=None, error=error), request.target)
        restored = formats.prepared(parts.output(number), restored, request.storage)
    result = with_findings(result, about_storage)
    made = records.made_by(request, calibration, result, parts.identities[number])
    restored = replace(restored, record=made | (restored.record or {}))

    marked = replace(image, record=record.new(identity=made["identity"]))
    _write_side_files(request, number, marked, changes, result)
    as_solved = calibration.conversion.idle and restored.data is result.image and not request.compress
    with gathering() as about_writing:
        parts.store(number, restored, as_solved)
    return with_findings(result, about_writing)


def _write_side_files(request: Request, number: int, image: Image, changes: Json, result: Result) -> None:
    """Write the errors, the flaws and the report, each with the `image`'s record.

    `check` has refused any that must not be replaced.
    """
    for path, values, own in (
        (request.save_errors, result.error, changes),
        (request.save_flaws, result.flaws, {}),
    ):
        if path:
            side = replace(_as_map(replace(image, **own), values), record=image.record)
            formats.write(numbered(path, number), for_format(side, path), overwrite=True)
    if request.report:
        title = f"{request.source.name} {image.name}" if number else request.source.name
        picture = as_png(result._picture(image.data, title.strip()), record.encode(image.record))
        with atomic.drafted(numbered(request.report, number), overwrite=True) as draft:
            draft.write_bytes(picture)


def for_format(image: Image, path: Path) -> Image:
    """In FITS, put the colours of an image of linear light first, where programs look for them."""
    if formats.format_of(path) != "fits" or not image.axes.endswith("YXS") or image.encoding.white:
        return image
    order = [*range(image.data.ndim - 3), *(image.data.ndim + n for n in (-1, -3, -2))]
    data, error = (None if one is None else arranged(one, order) for one in (image.data, image.error))
    return replace(image, data=data, error=error, axes=f"{image.axes[:-3]}CYX")


def read_back(request: Request, path: Path, number: int, result: Result) -> Result:
    """The result of the first part that was stored, with its maps read from the files that hold them."""
    output = formats.open_image(path)
    error = output.quality.planes.get("error")
    if request.save_errors:
        error = formats.open_image(numbered(request.save_errors, number)).data
    flaws = formats.open_image(numbered(request.save_flaws, number)).data if request.save_flaws else None
    return replace(result, image=storing.values_of(output), error=error, flaws=flaws)


def _as_map(image: Image, data: Any) -> Image:
    """Make an image of other `data` on the pixels of `image`, without its optics or its record."""
    plain = Image(
        data,
        image.axes,
        image.spacing,
        image.unit,
        image.channels,
        name=image.name,
        upsampled=image.upsampled,
    )
    return with_extras(plain, extras_of(image, FitsExtras))


def as_png(figure: "Figure", made: str = "") -> bytes:
    picture = io.BytesIO()
    with quietly():  # A letter that the font lacks, or a blank image.
        figure.savefig(picture, format="png", dpi="figure", metadata={"fastdeblur": made} if made else None)
    return picture.getvalue()
