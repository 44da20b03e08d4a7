"""The dim margin of a stack of registered frames, where fewer of them overlap.

Its edge is a straight line, which slants if the frames were turned. The light steps up across that line
more abruptly than anything that came through the lens.
"""

import numpy as np

from ..arrays import SIGMA_PER_MAD, Array, median
from ..kernels import lines
from ..operators import Core

_ROWS = 64  # Along each side, so many rows are looked at.
_WIDEST = 0.25  # The share of the frame's width that a margin may take.
_SMALLEST = 96  # The least side of a frame.
_NARROWEST_PSF = 2.0  # Under a narrower PSF, in pixels at half maximum, a scene's own edges are as abrupt.
_CLEAR = 3.5  # The height of a step, in sigmas of the differences between pixels.
_ABRUPT = 0.15  # The most that the light may change just before and after a step, as a share of the step.
_FEWEST = 12  # The rows that must show a line.
_MOST_ROWS = 0.7  # And their least share of the rows in which the line lies inside the frame.
_STEEPEST = 1.0  # The slope of a line. One that is steeper is found from another side.
_TRIED = 3  # The edges of each row through which lines are tried.
_MOST_LINES = 4  # On each side.
_RAMP = 2  # The pixels that interpolation spreads a step over.


def slanted_margins(pixels: Array, left_out: Array | None, core: Core) -> Array | None:
    """The pixels of a 2D frame that lie in such margins, or None. Those `left_out` make no step."""
    if pixels.ndim != 2 or min(pixels.shape) < _SMALLEST or core.fwhm[1:].min() < _NARROWEST_PSF:
        return None
    found = None
    for turns in range(4):
        side = _from_side(pixels, turns)
        width = int(_WIDEST * side.shape[1])
        rows = np.arange(_ROWS) * (len(side) - 1) // (_ROWS - 1)
        strip = side[rows, :width].astype(float, order="C")
        if left_out is not None:
            strip[_from_side(left_out, turns)[rows, :width]] = np.nan
        if (ends := _margin_ends(strip, rows)) is not None:
            found = np.zeros(pixels.shape, bool) if found is None else found
            _from_side(found, turns)[:, :width] |= np.arange(width) < ends[:, None]
    return found


def _from_side(values: Array, side: int) -> Array:
    """A view with the left, right, top or bottom side on the left."""
    return (values.T if side > 1 else values)[:, :: -1 if side % 2 else 1]


def _margin_ends(strip: Array, rows: Array) -> Array | None:
    """For each row of the frame's left side, the first column past its margin. `strip` has these `rows`."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(strip)
    steps[~np.isfinite(steps)] = 0
    rises = steps[:, 1:-2] + steps[:, 2:-1]  # Over the two steps that follow each column but the first.
    beside = steps[:, :-3] + steps[:, 3:]
    noise = SIGMA_PER_MAD * median(np.abs(steps).ravel())
    edges = (rises > _CLEAR * noise) & (beside < _ABRUPT * rises + 2 * noise)
    if not noise or np.count_nonzero(edges.any(1)) < _FEWEST:
        return None

    ends = None
    for _ in range(_MOST_LINES):
        line = _best_line(edges, rises, rows)
        if line is None:
            break
        columns = np.round(np.polyval(line, rows)).astype(int)
        on_line = np.abs(np.arange(edges.shape[1]) - columns[:, None]) <= 1
        strongest = np.where(on_line, rises, -np.inf).argmax(1)
        crossed = np.flatnonzero(on_line.any(1))
        at = (crossed, strongest[crossed])
        shown = np.count_nonzero((edges & on_line).any(1))
        if shown < max(_FEWEST, _MOST_ROWS * len(crossed)):
            break
        if np.median(beside[at] / rises[at].clip(noise)) < _ABRUPT and _is_alone(steps, crossed, columns):
            past = np.polyval(line, np.arange(rows[-1] + 1)) + 1.5 + _RAMP
            if past.max() > strip.shape[1] + _RAMP + 1:  # It crosses the frame, and cuts off no margin.
                break
            ends = past if ends is None else np.maximum(ends, past)
        edges &= ~on_line
    return ends


def _is_alone(steps: Array, rows: Array, columns: Array) -> bool:
    """Whether the mean step along a line has no slope beside it, as the flank of a filament would have."""
    places = (columns[rows, None] + np.arange(-2, 6)).clip(0, steps.shape[1] - 1)
    profile = np.median(steps[rows[:, None], places], 0)
    return bool(np.abs(profile[[0, 1, 6, 7]]).sum() < 2 * _ABRUPT * profile[2:6].sum())


def _best_line(edges: Array, rises: Array, rows: Array) -> Array | None:
    """The slope and intercept of the line through the most edges, among those that join two strong ones."""
    places, columns = lines.on_best_line(edges, rises, rows, _TRIED, _FEWEST // 2, _STEEPEST)
    return np.polyfit(places, columns, 1) if len(set(places.tolist())) >= _FEWEST else None
