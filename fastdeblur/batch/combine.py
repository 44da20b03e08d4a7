"""``fastdeblur combine``: from files of exposures to a restored file for each filter."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import progress
from ..combining import Stacked, stacked
from ..combining.reader import Listed
from ..files import atomic, formats, record
from ..inputs.exposures import listed
from ..model import Clock, gathering, memory
from ..model.image import Image
from ..result import Result, with_findings
from . import outputs
from .parts import Parts
from .request import Request, suffixed
from .run import earlier_result, solve_or_tile

_PATHS = ("target", "report", "save_flaws", "save_errors", "save_stack")


def jobs_for(names: Sequence[str], request: Request) -> list[tuple[Request, list[Listed]]]:
    """List the exposures in these files and folders.

    Those of each filter get an output that is named for it.
    """
    others = [request.psf, *request.keywords.values(), *request.named_in_setup, request.target]
    exposures = listed(
        names, request.options, others, lambda name: request.as_asked(formats.open_image(name, request.hdu))
    )
    filters = list(dict.fromkeys(one.filter for one in exposures if one.filter))
    if len(filters) < 2:
        return [(_of(request, exposures), exposures)]
    if unnamed := [one.name for one in exposures if not one.filter]:
        raise ValueError(f"{unnamed[0]} names no filter, among frames of {', '.join(filters)}: leave it out")
    suffixes = ["_" + re.sub(r"[^\w+-]", "_", name) for name in filters]
    jobs = []
    for number, (name, suffix) in enumerate(zip(filters, suffixes, strict=True)):
        if suffix.lower() in map(str.lower, suffixes[:number]):  # As for the filters r' and R.
            suffix += f"_{number}"
        own = [one for one in exposures if one.filter == name]
        paths = {key: suffixed(path, suffix) for key in _PATHS if (path := getattr(request, key))}
        jobs.append((replace(_of(request, own), **paths), own))  # type: ignore[arg-type]
    return jobs


def _of(request: Request, exposures: list[Listed]) -> Request:
    return replace(request, frames=list(dict.fromkeys(one.file or one.name for one in exposures)))


def combine_to_file(request: Request, exposures: list[Listed]) -> Result:
    """Stack the exposures, restore the stack, and write it."""
    clock = Clock()
    options = request.options
    for path in filter(None, (request.target, request.save_stack)):
        if not formats.is_writable(path):
            raise ValueError(f"cannot write {path}: end its name in {formats.ENDINGS}")
    ahead = Parts(request, [Image(np.zeros((1, 1)), "YX")])  # A stack is known by its frames alone.
    if ahead.waiting() is None:
        atomic.tidy(request.target)
        return earlier_result(request)
    outputs.check_names(ahead, [0])
    budget = None if request.memory is None else memory.parse_size(request.memory)
    with atomic.owned(request.target), progress.shown(options.progress):
        stack = stacked(exposures, options, request.best, budget)
        parts = Parts(request, [stack.image])
        with gathering() as said:
            outputs.check(parts, [0])
            _save_stack(stack, request, parts.identities[0])
            left = budget and budget - stack.bytes_held
            result = solve_or_tile(
                stack.image, stack.plan, replace(request, memory=left), request.target, clock
            )
        result = outputs.write(parts, 0, stack.image, with_findings(stack.added_to(result), said))
        atomic.remove(parts.checkpoint(0).folder)
        return result


def _save_stack(stack: Stacked, request: Request, identity: str) -> None:
    if request.save_stack:
        plain = replace(stack.plain, record=record.new(identity=identity, stack=True))
        formats.write(request.save_stack, outputs.for_format(plain, request.save_stack), overwrite=True)
