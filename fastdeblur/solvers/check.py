"""The check of a finished solve against its data, whatever made it go wrong.

Every fault is judged against both the noise and the contrast of its surroundings. No PSF is exact, so a
bright source always leaves residuals of many sigmas. Those are no fault while they are a small share of it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import extremes
from ..kernels.threads import shared
from ..operators import FWHM_PER_SIGMA, Blocks, Split
from .canvas import Canvas, binomial
from .problem import Problem
from .surroundings import greatest_nearby, least_nearby, median_nearby
from .task import Solution

LOST = "source-lost"
MISFIT = "local-misfit"
PIT = "pit"

_MATCHED = 0.7  # Residuals are smoothed by this share of the PSF's width.
_MOST_TAPS = 9  # The longest filter that smooths them.
_LOST_SIGMAS = 9.0  # A source is lost only if its smoothed residual is this many times the noise.
_LOST_SHARE = 0.15  # That residual must also be this share of the contrast of its surroundings.
# A block fits badly only if its residuals' root mean square is this many times the noise.
_MISFIT_SIGMAS = 5.0
_MISFIT_SHARE = 0.06  # They must also be this share of the contrast of its surroundings.
_PIT_SIGMAS = 8.0  # A pit lies this many sigmas under an even sky.
_BESIDE = 30.0  # Pits count only beside a source that stands this many sigmas above the sky.
_EVEN = 1.0  # A sky is even if the median of the blocks lies within so many sigmas of the darkest.
_SPLIT_SIGMAS = 1.0  # The most by which splitting the PSF may change any pixel, in units of the noise.
# The same in a stack, whose bright parts are seldom the points that the bound is for.
_DEEP_SPLIT_SIGMAS = 3.0
_ALONE = 4.0  # A real peak stands at most so many times as high as its diagonal neighbour.
_LEAST_NOISE = 1e-4  # Of an image whose camera is unknown, in units of that of photons.
_FEWEST_BLOCKS = 5  # Along an axis with so many blocks, those at the ends are not judged.


class Fault(NamedTuple):
    code: str
    severity: float  # Above 1 it is a fault.
    place: tuple[int, ...]  # Of the worst one, along z, y and x.


def faults_of(problem: Problem, solution: Solution, in_photons: bool = True) -> list[Fault]:
    """The worst fault of each kind that there is."""
    return [fault for fault in worst_places(problem, solution, in_photons) if fault.severity > 1]


def worst_places(problem: Problem, solution: Solution, in_photons: bool = True) -> list[Fault]:
    """Find where the solve comes nearest to each kind of fault.

    Unless the counts are known to be `in_photons`, the noise is taken from the usual block's residuals.
    """
    filters = [binomial(1), *(_matched_filter(width) for width in problem.work.core.fwhm[1:])]
    maps = _block_maps(problem, solution, filters)
    observed = maps[extremes.OBSERVED]
    judged = observed >= observed.max() / 2
    if not observed.any():
        return []
    level = maps[extremes.COUNTS] / np.maximum(observed, 1)
    level[~judged] = level.max()
    coverage: Array | float = 1.0
    if problem.has_coverage:
        in_window = np.ascontiguousarray(problem.coverage[problem.window])
        coverage = Blocks(in_window.shape, (1, extremes.SIDE, extremes.SIDE)).means(in_window)
    rms = np.sqrt(maps[extremes.SQUARES] / np.maximum(observed, 1))
    unit = 1.0 if in_photons else max(float(np.median(rms[judged])), _LEAST_NOISE)
    rms /= unit
    sigma = unit * np.sqrt(level * coverage + 1) / coverage
    floor = least_nearby(level)
    floor_sigma = unit * np.sqrt(floor * coverage + 1) / coverage
    contrast = greatest_nearby(maps[extremes.BRIGHTEST]) - floor + floor_sigma

    left = maps[extremes.LEFT] / unit
    smoothed_noise = math.prod(float(np.linalg.norm(taps)) for taps in filters)
    lost = np.minimum(left / smoothed_noise / _LOST_SIGMAS, left * sigma / contrast / _LOST_SHARE)
    misfit = np.minimum(rms / _MISFIT_SIGMAS, rms * sigma / contrast / _MISFIT_SHARE)
    sunk = (floor + maps[extremes.DEEPEST]) / floor_sigma
    on_sky = (median_nearby(level) - floor < _EVEN * floor_sigma) & (contrast > _BESIDE * floor_sigma)
    pit = np.where(on_sky, sunk, 0) / _PIT_SIGMAS

    faults = []
    if problem.has_clipped:  # What lies round a clipped source is never fitted, and has a note of its own.
        judged &= greatest_nearby(maps[extremes.CLIPPED]) < 1
    for axis, count in enumerate(judged.shape):
        if count >= _FEWEST_BLOCKS and not problem.grid.periodic:
            judged.swapaxes(0, axis)[[0, -1]] = False
    for code, severities in ((LOST, lost), (MISFIT, misfit), (PIT, pit)):
        faults.append(_at_peak(code, np.where(judged, severities, 0)))
    return faults


def split_excess(split: Split, counts: Array) -> float:
    """How many times what is allowed the split of a PSF errs, at the worst source in these counts.

    NaN is left out. A pixel that stands alone, as a hot one does, counts only as far as its neighbours bear
    it out.
    """
    side = extremes.SIDE

    def of_plane(part: Array) -> Array:
        """The level and the peak of each block."""
        part = np.pad(np.nan_to_num(part, posinf=0).clip(0), [(0, -n % side) for n in part.shape], "edge")
        pairs = np.minimum(part, np.roll(part, (1, 1), (0, 1)))
        part, pairs = (one.reshape(-1, side, one.shape[1]) for one in (part, pairs))
        level = part.mean(1).reshape(len(part), -1, side).mean(2)
        single, paired = (one.max(1).reshape(*level.shape, side).max(2) - level for one in (part, pairs))
        return np.array([level, np.minimum(single, _ALONE * paired).clip(0)])

    level, peaks = np.stack(shared(of_plane, counts), 1)
    allowed = _DEEP_SPLIT_SIGMAS if len(level) > 1 else _SPLIT_SIGMAS
    return float(split.error.in_sigmas(peaks, np.sqrt(least_nearby(level) + 1)).max()) / allowed


def _matched_filter(fwhm: float) -> Array:
    """A binomial filter that suits a PSF of this width. One of 2 n + 1 taps has a variance of n / 2."""
    variance = (_MATCHED * fwhm / FWHM_PER_SIGMA) ** 2
    return binomial(min(2 * math.ceil(2 * variance) + 1, _MOST_TAPS))


def _block_maps(problem: Problem, solution: Solution, filters: list[Array]) -> Array:
    """Reduce the data, the result and the residuals to a few figures for each block of pixels."""
    assert solution.residual_map is not None
    smoothed = problem.work.spare
    Canvas(problem.grid).smooth(solution.residual_map, filters, smoothed)
    planes, rows, columns = (side.stop - side.start for side in problem.window)
    shape = (extremes.MAPS, planes, math.ceil(rows / extremes.SIDE), math.ceil(columns / extremes.SIDE))
    maps = np.empty(shape, smoothed.dtype)
    solve = extremes.Solve(
        problem.packed, problem.background, solution.image, solution.residual_map, smoothed
    )
    extremes.block_extremes(solve, problem.grid.ends, maps)
    return maps


def _at_peak(code: str, severities: Array) -> Fault:
    """The fault at the block with the highest severity."""
    side = extremes.SIDE
    plane, row, column = map(int, np.unravel_index(severities.argmax(), severities.shape))
    place = (plane, row * side + side // 2, column * side + side // 2)
    return Fault(code, float(severities.max()), place)
