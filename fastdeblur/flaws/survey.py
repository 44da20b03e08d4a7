"""All the flaws of one frame, as a map of their kinds."""

from enum import IntEnum

import numpy as np

from ..arrays import Array
from ..operators.core import Core
from ..solvers.frame import Camera
from . import borders, clipping, spikes


class Flaw(IntEnum):
    SPIKE = 1
    CLIPPED = 2
    PADDING = 3
    DARK_LINE = 4


def survey(pixels: Array, left_out: Array | None, camera: Camera | None, core: Core) -> Array | None:
    """A `Flaw` or 0 for each pixel that is not yet `left_out`; None if there are no flaws.

    Spikes are judged against the noise, so without a `camera` they are not sought.
    """
    kinds = None

    def mark(kind: Flaw, where: Array | None) -> None:
        nonlocal kinds, left_out
        if where is None:
            return
        if left_out is not None:
            where &= ~left_out
        if where.any():
            kinds = np.zeros(pixels.shape, np.uint8) if kinds is None else kinds
            kinds[where] = kind
            left_out = where if left_out is None else left_out | where

    mark(Flaw.PADDING, borders.padding(pixels))
    mark(Flaw.DARK_LINE, borders.dark_lines(pixels))
    if camera is not None and len(flat := spikes.spikes(pixels, left_out, camera, core)):
        where = np.zeros(pixels.shape, bool)
        where.reshape(-1)[flat] = True
        mark(Flaw.SPIKE, where)
    if (top := clipping.ceiling(pixels, left_out)) is not None:
        mark(Flaw.CLIPPED, pixels == top)
    return kinds


def tally(kinds: Array | None) -> dict[str, int]:
    """The number of pixels of each kind that there is."""
    if kinds is None:
        return {}
    counts = {kind.name.lower(): int(np.count_nonzero(kinds == kind)) for kind in Flaw}
    return {name: count for name, count in counts.items() if count}
