"""The light that a wide PSF's wings throw across a frame, solved for on a coarse grid.

Haze is smooth, and what a solver is slowest to settle, so a few hundred cheap iterations on binned
data find it. The solve at full size then needs only the PSF's core, with the haze as background.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .. import progress
from ..arrays import Array, Shape, Spacing, Window, as_volume, ceil_div, halves_of, window_at
from ..kernels.bands import each
from ..model import TV
from ..operators import Blocks, Grid, Psf, Split, Workspace, expand, soften
from .em import AcceleratedEM
from .loop import Solver, iterate
from .problem import Photons, Problem
from .richardson_lucy import AcceleratedLucy

_Solved = tuple[Problem, Array]
_ITERATIONS = (90, 200)  # On the coarse grid, and before that on one of half its size.
_LEAST = 0.1  # Of the mean count, for every pixel to start from: a dark one would take long to light up.
_POINTS = 0.01  # The share of the coarse pixels that count as points.
_EMPTY = 0.1  # The quantile of the columns along z above which light belongs to an extended specimen.
_SPARSE = (0.25, 0.4)  # The sky is kept as the points' share of the specimen's light rises through this.
_DARKEST = 0.01  # The quantile of the data that the sky cannot exceed.


@dataclass(frozen=True)
class Haze:
    """The haze of a frame, as two coarse maps in photons a fine pixel.

    `wings` is the light that the PSF's wings throw, and `scene` is the `share` of the scene's light that its
    core holds. A coarse pixel has these `sides`.
    """

    wings: Array
    scene: Array
    share: float
    sides: tuple[int, ...]
    origin: tuple[int, ...]  # Where the frame's first pixel is, in fine pixels from the maps' corner.

    def moved(self, corner: Iterable[int]) -> "Haze":
        """The same maps, for a frame that starts at this pixel of the present one."""
        return replace(self, origin=tuple(np.add(self.origin, (0, 0, *corner)[-3:]).tolist()))

    def around(self, tile: Window) -> "Haze":
        """The part that a tile and its margin lie on."""
        haze = self.moved([side.start for side in tile])
        lengths = (1, 1, *(side.stop - side.start for side in tile))[-3:]
        first = np.array(haze.origin)
        n = np.array(lengths)
        starts = np.maximum(first - n - 32, 0) // self.sides
        stops = (first + 2 * n + 32) // self.sides + 1
        window = tuple(map(slice, starts, stops))
        haze = haze.moved(-starts * self.sides)
        return replace(haze, wings=np.array(self.wings[window]), scene=np.array(self.scene[window]))

    def scaled(self, factor: float) -> "Haze":
        return replace(self, wings=self.wings * factor, scene=self.scene * factor)

    def wings_on(self, grid: Grid, out: Array) -> Array:
        return expand(self.wings, np.array(self.sides), out, np.subtract(self.origin, grid.ends[:, 0]))

    def scene_on(self, grid: Grid, out: Array) -> Array:
        return expand(self.scene, np.array(self.sides), out, np.subtract(self.origin, grid.ends[:, 0]))


def binned(photons: Photons, sides: tuple[int, ...]) -> Photons:
    """Sum a frame in blocks.

    A block that has at least half of its pixels is scaled up for the missing ones.
    """
    counts = as_volume(photons.counts)
    full = math.prod(sides)
    background = photons.background
    blocks = Blocks(counts.shape, sides)
    observed = np.broadcast_to(blocks.pixels, blocks.shape)
    if photons.mask is not None:
        valid = np.empty(counts.shape, counts.dtype)
        each(np.logical_not, photons.mask, valid)
        observed = blocks.sums(valid)
    mask = 2 * observed < blocks.pixels
    sums = np.where(mask, 0, blocks.sums(np.ascontiguousarray(counts)) * full / np.maximum(observed, 1))
    if isinstance(background, np.ndarray):
        background = blocks.means(np.ascontiguousarray(as_volume(background), counts.dtype))
    return Photons(sums, np.full(blocks.shape, background * full, counts.dtype), mask)


def coarse_bytes(frame: Shape, split: Split) -> int:
    """The peak memory of `solve_haze`, in float32."""
    coarse = tuple(ceil_div(int(n), side) for n, side in zip((1, *frame)[-3:], split.sides, strict=True))
    return 4 * 14 * math.prod(Grid.around(coarse, split.whole.values.shape, False, True, 0.5).shape)


def solve_haze(
    coarse: Photons,
    split: Split,
    steps: Spacing = None,
    weight: float | None = None,
    iterations: Shape = _ITERATIONS,
) -> Haze:
    """Solve for the haze of a frame that `binned` has made `coarse`.

    It is solved under TV if there is a `weight`, and otherwise with no prior.

    `steps` are the sizes of a fine pixel.
    """
    # Neither minimiser depends on the unit, so choose one whose squares fit in float32.
    unit = float(coarse.counts.max()) / 1e4 or 1.0
    spacing = np.array((0, 0, *(steps or (1, 1, 1)))[-3:], float)
    spacing[0] = spacing[0] if len(coarse.counts) > 1 else 1e3 * spacing.max()
    weight = None if weight is None else weight * spacing.min() / split.enclosed
    coarse = replace(coarse, counts=coarse.counts / unit, background=coarse.background / unit)
    problem, scene = _solve_level(coarse, split.whole, spacing * split.sides, weight, iterations)
    scene = scene * (unit / math.prod(split.sides))
    wings = problem.work.empty()
    grid = problem.grid
    problem.work.blur_by(split.wings).forward(scene, wings)
    # Keep only what the core can reach from the frame.
    reach = halves_of(split.core.values) // split.sides + 2
    first, last = grid.ends.T
    starts = np.maximum(first - reach, 0)
    near = tuple(map(slice, starts, last + reach))
    origin = tuple(((first - starts) * split.sides).tolist())
    wings = np.maximum(wings[near], 0)
    scene = scene[near] * (split.share / split.enclosed)
    return Haze(wings, scene, split.share, split.sides, origin)


def solve_haze_over_sky(coarse: Photons, split: Split, steps: Spacing = None) -> Haze:
    """Solve for the haze with no prior, but keep an even sky under a stack of points.

    The data cannot tell at what depth even light lies, and the solve gathers it round bright points. So where
    points hold most of the light, the rest is taken as an even sky, and the solve is repeated above that.
    """
    haze = solve_haze(coarse, split, steps)
    if len(coarse.counts) == 1 or not coarse.valid.any():
        return haze
    first = np.floor_divide(haze.origin, haze.sides)
    scene = haze.scene[window_at(first, coarse.counts.shape)] / haze.share
    rest = np.minimum(scene, np.quantile(scene, 1 - _POINTS))
    in_points = float((scene - rest).mean())
    columns = soften(rest.mean(0, keepdims=True))
    extended = float(columns.mean() - np.quantile(columns, _EMPTY))
    sparseness = in_points / (in_points + extended + 1e-30)
    pixels = math.prod(haze.sides)
    valid = coarse.valid.astype(scene.dtype)
    light = soften((coarse.counts - coarse.background) * valid) / np.maximum(soften(valid), 1e-6)
    darkest = np.quantile(light[coarse.valid], _DARKEST) / pixels
    sky = float(min(rest.mean(), darkest) * np.interp(sparseness, _SPARSE, (0, 1)))
    if not sky > 0:
        return haze
    haze = solve_haze(replace(coarse, background=coarse.background + sky * pixels), split, steps)
    return replace(haze, scene=haze.scene + sky * haze.share, wings=haze.wings + sky * (1 - haze.share))


def _solve_level(
    coarse: Photons, psf: Psf, spacing: Array, weight: float | None, iterations: Shape
) -> _Solved:
    """Solve on one grid, starting from the solution on one of half its size.

    `weight` is that of TV, for pixels of unit spacing.
    """
    counts = coarse.counts
    even = float(np.min(coarse.background))
    photons = replace(coarse, background=even) if np.max(coarse.background) == even else coarse
    sides = tuple(2 if n >= 8 and len(iterations) > 1 else 1 for n in counts.shape)
    if max(sides) > 1:
        with progress.stage(0.3):
            half = binned(photons, sides)
            below, scene = _solve_level(half, psf.binned(sides), spacing * sides, weight, iterations[1:])

    work = Workspace(counts.shape, psf, False, counts.dtype, solves=True, thin=True)
    problem = Problem(work, photons, tuple(spacing))
    start = work.empty()
    if max(sides) > 1:
        corner = below.grid.ends[:, 0] * sides - work.grid.ends[:, 0]
        expand(scene / math.prod(sides), np.array(sides), start, corner)
    else:
        problem.smoothed(work.empty(), start)
        start -= problem.background
    np.maximum(start, _LEAST * problem.mean, out=start)
    solver: Solver
    if weight is None:
        solver = AcceleratedLucy(problem, work.buffers(4)[:4], problem.sensitivity)
        solver.restart(start)
    else:
        solver = AcceleratedEM(problem, weight / spacing.min(), TV, start)
    iterate(solver, 0, iterations[0])
    return problem, solver.image()
