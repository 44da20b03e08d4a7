"""The light that a wide PSF's wings throw across a frame, solved for on a coarse grid.

Haze is smooth, and what a solver is slowest to settle, so a few hundred cheap iterations on binned
data find it. The solve at full size then needs only the PSF's core, with the haze as background.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import progress
from ..arrays import Array, Shape, Window, as_volume
from ..kernels.bands import copy, each
from ..model import TV
from ..operators import Blocks, Grid, Psf, Split, Workspace, expand
from .accelerated import AcceleratedLucy
from .em import AcceleratedEM
from .loop import Solver, iterate
from .problem import Photons, Problem

_ITERATIONS = (90, 200)  # On the coarse grid, and before that on one of half its size.
_LEAST = 0.1  # Of the mean count, for every pixel to start from: a dark one would take long to light up.


@dataclass(frozen=True)
class Haze:
    """Coarse maps, in photons a fine pixel: the wings' light, and the core's share of the scene."""

    wings: Array
    scene: Array
    share: float
    sides: tuple[int, ...]
    origin: tuple[int, ...]  # Where the frame's first pixel is, in fine pixels from the maps' corner.

    def moved(self, corner: Sequence[int]) -> "Haze":
        """The same maps, for a frame that starts at this pixel of the present one."""
        return replace(self, origin=tuple(np.add(self.origin, (0, 0, *corner)[-3:]).tolist()))

    def around(self, tile: Window) -> "Haze":
        """The part that a tile and its margin lie on."""
        haze = self.moved([side.start for side in tile])
        lengths = (1, 1, *(side.stop - side.start for side in tile))[-3:]
        window = tuple(
            slice(max(start - n - 32, 0) // side, (start + 2 * n + 32) // side + 1)
            for start, n, side in zip(haze.origin, lengths, self.sides, strict=True)
        )
        haze = haze.moved([-part.start * side for part, side in zip(window, self.sides, strict=True)])
        return replace(haze, wings=np.array(self.wings[window]), scene=np.array(self.scene[window]))

    def scaled(self, factor: float) -> "Haze":
        return replace(self, wings=self.wings * factor, scene=self.scene * factor)

    def wings_on(self, problem: Problem, out: Array) -> Array:
        return self._on(problem, self.wings, out)

    def scene_on(self, problem: Problem, out: Array) -> Array:
        return self._on(problem, self.scene, out)

    def add_to(self, problem: Problem) -> None:
        """Make the wings' light part of the problem's background."""
        wings = self.wings_on(problem, problem.work.empty())
        each(np.add, wings, problem.background, wings)
        problem.background = wings

    def _on(self, problem: Problem, coarse: Array, out: Array) -> Array:
        expand(coarse, np.array(self.sides), out, np.subtract(self.origin, problem.ends[:, 0]))
        return out


def binned(photons: Photons, sides: tuple[int, ...]) -> Array:
    """A frame's counts and background as sums over coarse pixels, one stacked on the other.

    Where some pixels were left out, the others stand in for them. Where most were, the count is -1.
    """
    counts, full = as_volume(photons.counts), math.prod(sides)
    blocks = Blocks(counts.shape, sides)
    each(lambda f, out: np.greater_equal(f, 0, out=out), counts, part := np.empty(counts.shape, counts.dtype))
    seen = blocks.sums(part)
    copy(counts, part, bounds=(0, math.inf))
    sums = blocks.sums(part) * full / np.maximum(seen, 1)
    background = photons.background
    if isinstance(background, np.ndarray):
        background = blocks.means(np.ascontiguousarray(as_volume(background), counts.dtype))
    both = np.where(2 * seen >= blocks.pixels, sums, -1), np.broadcast_to(background * full, blocks.shape)
    return np.array(both, counts.dtype)


def coarse_bytes(frame: Shape, split: Split) -> int:
    """The peak memory of `solve_haze`, in float32."""
    coarse = tuple(-(-int(n) // side) for n, side in zip((1, *frame)[-3:], split.sides, strict=True))
    return 4 * 14 * math.prod(Grid.around(coarse, split.whole.values.shape, False, True, 0.5).shape)


def solve_haze(
    coarse: Array, split: Split, steps: Sequence[float] | None = None, weight: float | None = None
) -> Haze:
    """`coarse` is a frame as `binned` gives it. It is solved with no prior, or under TV with this `weight`.

    `steps` are the sizes of a fine pixel.
    """
    # Neither minimiser depends on the unit, so choose one whose squares fit in float32.
    unit = max(float(coarse[0].max()), 0) / 1e4 or 1.0
    spacing = np.array((0, 0, *(steps or (1, 1, 1)))[-3:], float)
    spacing[0] = spacing[0] if len(coarse[0]) > 1 else 1e3 * spacing.max()
    weight = None if weight is None else weight * spacing.min() / split.enclosed
    problem, scene = _solved(
        np.where(coarse < 0, coarse, coarse / unit), split.whole, spacing * split.sides, weight, 0
    )
    scene, wings = scene * (unit / math.prod(split.sides)), problem.work.empty()
    problem.work.blur_by(split.wings).forward(scene, wings)
    # Keep only what the core can reach from the frame.
    reach = np.array(as_volume(split.core.values).shape) // 2 // split.sides + 2
    starts = np.maximum(problem.ends[:, 0] - reach, 0)
    near = tuple(map(slice, starts, problem.ends[:, 1] + reach))
    origin = tuple(((problem.ends[:, 0] - starts) * split.sides).tolist())
    wings, scene = np.maximum(wings[near], 0), scene[near] * (split.share / split.enclosed)
    return Haze(wings, scene, split.share, split.sides, origin)


def _solved(
    coarse: Array, psf: Psf, spacing: Array, weight: float | None, level: int
) -> tuple[Problem, Array]:
    """One level, started from the one of half its size. `weight` is TV's, for pixels of unit spacing."""
    counts, background = coarse
    even = float(background.flat[0])
    photons = Photons(counts, even if (background == even).all() else background, 0, math.inf)
    sides = tuple(2 if n >= 8 and level == 0 else 1 for n in counts.shape)
    if max(sides) > 1:
        with progress.stage(0.3):
            below, scene = _solved(
                binned(photons, sides), psf.binned(sides), spacing * sides, weight, level + 1
            )

    work = Workspace(counts.shape, psf, False, counts.dtype, solves=True, thin=True)
    problem, start = Problem(work, photons, tuple(spacing)), work.empty()
    if max(sides) > 1:
        expand(
            scene / math.prod(sides), np.array(sides), start, below.ends[:, 0] * sides - problem.ends[:, 0]
        )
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
    iterate(solver, 0, _ITERATIONS[level])
    return problem, solver.image()
