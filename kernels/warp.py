"""Resampling each plane of a volume along a field of displacements, with Lanczos's kernel of three lobes.

That kernel hardly blurs an image, and leaves its noise nearly white. A *flow* is (2, z, y, x): for each block
of pixels, how far down and across its centre lies in the source. It may have one plane for all.
"""

from typing import NamedTuple

import numpy as np

from .convolve import mix_rows
from .jit import HALF, Array, Real, band, banded, inlined, piece
from .rows import fill
from .simd import patch_least, patch_sum

TAPS = 6
_BEFORE = 2  # The taps that lie before the pixel at or under a place.
_PHASE_BITS = 7
_PHASES = 1 << _PHASE_BITS  # Places are rounded to this part of a pixel.
_LANES = 8  # The columns that are summed at once, of which the first `TAPS` are used.
_NAN = np.float32(np.nan)
UNLIMITED = np.float32(np.inf)  # As an undershoot.
_least_of_patch = patch_least(TAPS, _LANES)
_filter_patch = patch_sum(TAPS, _LANES)


class _Scratch(NamedTuple):
    patch: Array
    line: Array  # As long as a row of the source.
    starts: Array  # One for each tap.


def _lanczos_table() -> Array:
    distances = np.arange(TAPS) - _BEFORE - np.arange(_PHASES)[:, None] / _PHASES
    taps = np.sinc(distances) * np.sinc(distances / (TAPS // 2))
    taps /= taps.sum(1, keepdims=True)
    return np.pad(taps, [(0, 0), (0, _LANES - TAPS)]).astype(np.float32)


LANCZOS = _lanczos_table()  # The taps, for each phase.


@inlined
def _between(i: int, side: int, count: int) -> tuple[int, int, float]:
    """The two blocks whose centres are nearest to pixel `i`, and its place along the line through them."""
    place = (i + 0.5) / side - 0.5
    first = max(min(int(place), count - 2), 0)
    return first, min(first + 1, count - 1), place - first


@piece
def spread_row(coarse: Array, y: int, side: int, line: Array, out: Array) -> None:
    """Row `y` of a plane whose blocks have these `coarse` values. `line` is scratch for a row of blocks."""
    above, below, down = _between(y, side, coarse.shape[0])
    for k in range(line.size):
        line[k] = coarse[above, k] + np.float32(down) * (coarse[below, k] - coarse[above, k])
    for k in range(max(line.size - 1, 1)):
        start = k * side + side // 2 if k else 0
        run = out[start:] if k >= line.size - 2 else out[start : (k + 1) * side + side // 2]
        slope = (line[min(k + 1, line.size - 1)] - line[k]) / np.float32(side)
        first = line[k] + slope * (np.float32(start - k * side) + HALF - HALF * np.float32(side))
        for j in range(run.size):
            run[j] = first + slope * np.float32(j)


@inlined
def _taps_at(place: int) -> int:
    """Where the taps for a place, in phases, start in the table."""
    return (place & (_PHASES - 1)) * _LANES


@piece
def _beside_gaps(plane: Array, down: int, across: int, undershoot: Real, patch: Array) -> Real:
    """The value at a place near an edge or a NaN. The nearest pixel stands in for those that are missing."""
    ny, nx = plane.shape
    y = (down + _PHASES // 2) >> _PHASE_BITS
    x = (across + _PHASES // 2) >> _PHASE_BITS
    if not (0 <= y < ny and 0 <= x < nx) or np.isnan(plane[y, x]):
        return _NAN
    top = (down >> _PHASE_BITS) - _BEFORE
    left = (across >> _PHASE_BITS) - _BEFORE
    nearest = plane[y, x]
    for i in range(TAPS):
        row = plane[np.uint64(min(max(top + i, 0), ny - 1))]
        for j in range(_LANES):
            value = row[np.uint64(min(max(left + j, 0), nx - 1))]
            patch[i, j] = nearest if np.isnan(value) else value
    value = _filter_patch(patch, 0, _LANES, LANCZOS, _taps_at(down), _taps_at(across))
    return max(value, _least_of_patch(patch, 0, _LANES) - undershoot)


@piece
def _places(moves: Array, first: int, step: int, out: Array) -> None:
    """Find where each pixel of a row lies in the source along one axis, counted in phases of a pixel."""
    for x in range(out.size):
        out[x] = (first + x * step) * _PHASES + np.int32(np.rint(moves[x] * np.float32(_PHASES)))


@piece
def _is_shift(downs: Array, acrosses: Array) -> bool:
    """Whether all the pixels of a row move alike."""
    unlike = 0
    for x in range(downs.size):
        unlike |= (downs[x] - downs[0]) | (acrosses[x] - x * _PHASES - acrosses[0])
    return unlike == 0


@piece
def _shift_row(plane: Array, down: int, across: int, scratch: _Scratch, out: Array) -> None:
    """Fill a row that is only shifted, one axis at a time, which is far quicker. It is NaN near the edges."""
    ny, nx = plane.shape
    top = (down >> _PHASE_BITS) - _BEFORE
    left = (across >> _PHASE_BITS) - _BEFORE
    start = max(-left, 0)
    stop = min(nx - TAPS + 1 - left, out.size)
    if not (0 <= top <= ny - TAPS and start < stop):
        return
    for k in range(TAPS):
        scratch.starts[k] = (top + k) * nx
    mix_rows(plane, scratch.starts, LANCZOS[down & (_PHASES - 1), :TAPS], False, scratch.line)
    for k in range(TAPS):
        scratch.starts[k] = start + left + k
    mix_rows(scratch.line, scratch.starts, LANCZOS[across & (_PHASES - 1), :TAPS], False, out[start:stop])


@piece
def _warp_row(
    plane: Array, downs: Array, acrosses: Array, undershoot: Real, scratch: _Scratch, out: Array
) -> None:
    """Resample one row at the places `downs` and `acrosses`. It is NaN where the plane has nothing."""
    ny, nx = plane.shape
    fill(out, _NAN)
    if undershoot == UNLIMITED and _is_shift(downs, acrosses):
        _shift_row(plane, np.int64(downs[0]), np.int64(acrosses[0]), scratch, out)
    for x in range(out.size):
        if not np.isnan(out[x]):
            continue
        down = np.int64(downs[x])
        across = np.int64(acrosses[x])
        top = (down >> _PHASE_BITS) - _BEFORE
        left = (across >> _PHASE_BITS) - _BEFORE
        value = _NAN
        if 0 <= top <= ny - TAPS and 0 <= left <= nx - _LANES:
            value = _filter_patch(plane, top * nx + left, nx, LANCZOS, _taps_at(down), _taps_at(across))
        if np.isnan(value):
            value = _beside_gaps(plane, down, across, undershoot, scratch.patch)
        elif undershoot < UNLIMITED:
            value = max(value, _least_of_patch(plane, top * nx + left, nx) - undershoot)
        out[x] = value


@banded
def warp(source: Array, flow: Array, side: int, undershoot: Real, out: Array, part: int, parts: int) -> None:
    """Fill `out` with the `source` where the flow points, or with NaN where it has no data. All are float32.

    The flow's blocks have this `side`, which is even. It goes on linearly beyond their centres. A source of
    one plane serves all those of `out`. The kernel rings beside a bright edge, so no value may lie farther
    than the `undershoot` below the least pixel that it is made from.
    """
    nz, ny, nx = out.shape
    line = np.empty(flow.shape[3], np.float32)
    moves = np.empty(nx, np.float32)
    patch = np.empty((TAPS, _LANES), np.float32)
    scratch = _Scratch(patch, np.empty(source.shape[2], np.float32), np.empty(TAPS, np.int64))
    places = np.empty((2, nx), np.int32)
    for row in range(*band(part, parts, nz * ny)):
        z, y = divmod(row, ny)
        plane = min(z, flow.shape[1] - 1)
        spread_row(flow[0, plane], y, side, line, moves)
        _places(moves, y, 0, places[0])
        spread_row(flow[1, plane], y, side, line, moves)
        _places(moves, 0, 1, places[1])
        _warp_row(source[min(z, len(source) - 1)], places[0], places[1], undershoot, scratch, out[z, y])
