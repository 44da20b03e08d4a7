"""Exposures, taken through the package's own solver to the point where a network is asked."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from fastdeblur.arrays import as_volume
from fastdeblur.calibrate import Channel
from fastdeblur.kernels import candidates
from fastdeblur.kernels.smooth import BLOCK
from fastdeblur.model.options import Options
from fastdeblur.operators import ANY_ERROR, Core, SplitError, Workspace
from fastdeblur.operators.shear import shear_of
from fastdeblur.psf.annotated import AnnotatedPsf
from fastdeblur.solvers.haze import binned, solve_haze
from fastdeblur.solvers.learned.beam import beam_taps
from fastdeblur.solvers.learned.ends import is_compact
from fastdeblur.solvers.learned.mixer import Learned
from fastdeblur.solvers.learned.passes import Passes
from fastdeblur.solvers.learned.view import upright
from fastdeblur.solvers.loop import iterate
from fastdeblur.solvers.problem import Photons, Problem

from .drawing import Array
from .exposure import Exposure

# The restoring beam in training. A run's is a little wider, which hides some of the networks' errors.
_BEAM_WIDTHS = (0, 1.15, 1.15, 1.7)
_HAZE_ITERATIONS = (36, 160)  # Fewer than a run takes, since examples must be quick to make.


class Example(NamedTuple):
    """What a network learns from.

    `maps` are (plane, map, y, x): the candidates, the features, the background and the true light. They are
    those of the network's view, so the true light is NaN where a sheared stack's frame does not reach.
    """

    maps: Array
    description: Array
    sides: Array  # The outer taps of the restoring beam, along z, y and x.
    rings: np.float32  # 1 for a scene with bright edges or points, which invite ringing.
    even: np.float32  # 1 for isolated sources on an even sky.

    def cropped(self, rng: Generator, shape: tuple[int, int, int]) -> "Example":
        """A part of it, turned and flipped at random. Parts at the edges come a little more often."""
        planes, _, rows, columns = self.maps.shape
        window = []
        for length, most, block in zip((planes, rows, columns), shape, (1, BLOCK, BLOCK), strict=True):
            side = min(most, length)
            start = np.clip(rng.integers(-side // 8, length - side + side // 8 + 1), 0, length - side)
            start -= start % block
            window.append(slice(start, start + side))
        down, across = rng.choice([1, -1], 2)
        maps = self.maps[window[0], :, window[1], window[2]][:, :, ::down, ::across]
        if shape[1] == shape[2] and rng.random() < 0.5:
            return self._replace(maps=maps.swapaxes(2, 3), sides=self.sides[[0, 2, 1]])
        return self._replace(maps=maps)


@numba.njit
def _fill(
    sources: candidates.Sources, view: candidates.View, corner: Array, truth: Array, out: Array
) -> None:
    """Fill an example's maps with the package's own kernels, from this row and column of the view on."""
    planes, maps, rows, width = out.shape
    count = (maps - 3) // 2
    roots = np.empty((count + 3, width + 16), np.float32)
    features = np.empty((count + 1, width), np.float32)
    span = (corner[1], corner[1] + width)
    for z in range(planes):
        left = corner[1] + view.shifts[z, 1]
        start = max(-left, 0)
        stop = min(view.columns.size - left, width)
        for y in range(rows):
            row = corner[0] + y + view.shifts[z, 0]
            if not 0 <= row < view.rows.size or start >= stop:
                continue
            candidates.features_row(
                sources, view, (z, corner[0] + y), span, roots, features.reshape(-1), width
            )
            first = candidates.candidates_row(sources, view, z, row, (left + start, left + stop), roots)
            for x in range(start, stop):
                for k in range(count):
                    out[z, k, y, x] = roots[k, first + x - start]
                for k in range(count + 1):
                    out[z, count + k, y, x] = features[k, x]
                out[z, -2, y, x] = roots[count + 1, first + x - start]
                out[z, -1, y, x] = truth[view.planes[z], view.rows[row], view.columns[left + x]]


def _with_light_of(estimate: Array, truth: Array) -> Array:
    """Give the truth the broad light of the estimate.

    Placing that is the haze solver's job, not a network's.
    """
    return np.asarray(np.maximum(truth + gaussian_filter(estimate - truth, (3, 8, 8)), min(truth.min(), 0)))


def of(shot: Exposure, passes: Passes) -> Example:
    """An example for the network of the last of the `passes`."""
    tolerance = ANY_ERROR if shot.counts.ndim == 3 else SplitError(0, 0)  # Only stacks learn of haze.
    channel = Channel.planned(Options.checked(), AnnotatedPsf(shot.psf), shot.counts.shape, tolerance)
    counts = np.nan_to_num(shot.counts).astype(np.float32)
    mask = np.isnan(shot.counts)
    clipped = None
    haze = None
    share = 1.0
    if shot.clipped is not None and (where := shot.clipped & ~mask).any():
        clipped = (where, shot.counts[where].astype(float))
        mask = mask | where
    photons = Photons(counts * ~mask, float(shot.background), mask, clipped=clipped)
    work = Workspace(counts.shape, channel.psf, False, counts.dtype)
    if split := channel.split:
        haze = solve_haze(binned(photons, split.sides), split, iterations=_HAZE_ITERATIONS)
        share = split.share
    problem = Problem(work, photons, haze=haze and haze.wings_on(work.grid, work.empty()))
    solver = Learned(problem, haze=haze, passes=passes)
    iterate(solver, 0, solver.least_iterations)

    truth = work.empty()
    truth[problem.window] = shot.truth * share
    if haze and not is_compact(problem, haze):
        truth[problem.window] = _with_light_of(solver.image()[problem.window], shot.truth * share)
    view = solver.view
    count = candidates.DEEP if counts.ndim == 3 else candidates.FLAT
    maps = np.zeros((len(view.planes), 2 * count + 3, len(view.rows), len(view.columns)), np.float32)
    maps[:, -1] = np.nan
    _fill(solver.sources(), view, -view.shifts[len(view.planes) // 2], truth, maps)
    psf = as_volume(work.psf.values)
    core = Core.of(upright(psf, shear_of(psf)))
    sides = [taps[0] * (len(taps) > 1) for taps in beam_taps(core, _BEAM_WIDTHS)]
    description = solver.description.astype(np.float32)
    return Example(maps, description, np.float32(sides), np.float32(shot.rings), np.float32(shot.even))
