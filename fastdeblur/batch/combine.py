"""``fastdeblur combine``: from files of exposures to one restored file."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import progress
from ..combining import stacked
from ..files import atomic, formats
from ..inputs.exposures import listed
from ..model import Clock, gathering
from ..model.image import Image
from ..result import Result, with_findings
from . import outputs
from .parts import Parts
from .request import Request
from .run import earlier_result, solve_or_tile


def combine_to_file(names: Sequence[str], request: Request, best: float) -> Result:
    """Stack the exposures in these files and folders, restore the stack, and write it."""
    clock = Clock()
    options = request.options
    others = [request.psf, *request.keywords.values(), request.target]
    exposures = listed(
        names, options, others, lambda name: request.as_asked(formats.open_image(name, request.hdu))
    )
    frames = list(dict.fromkeys(one.file or one.name for one in exposures))
    request = replace(request, frames=frames, best=best)
    if not formats.is_writable(request.target):
        raise ValueError(f"cannot write {request.target}: end its name in {formats.ENDINGS}")
    ahead = Parts(request, [Image(np.zeros((1, 1)), "YX")])  # A stack is known by its frames alone.
    if ahead.waiting() is None:
        atomic.tidy(request.target)
        return earlier_result(request)
    outputs.check_names(ahead, [0])
    with atomic.owned(request.target), progress.shown(options.progress):
        stack = stacked(exposures, options, best)
        parts = Parts(request, [stack.image])
        with gathering() as said:
            outputs.check(parts, [0])
            result = solve_or_tile(stack.image, stack.plan, request, request.target, clock)
        result = outputs.write(parts, 0, stack.image, with_findings(stack.added_to(result), said))
        atomic.remove(parts.checkpoint(0).folder)
        return result
