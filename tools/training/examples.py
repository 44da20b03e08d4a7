"""Exposures, taken through the package's own solver to the point where a network is asked."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from fastdeblur.engine.job import Channel
from fastdeblur.kernels import candidates
from fastdeblur.kernels.smooth import BLOCK
from fastdeblur.model.options import Options
from fastdeblur.operators import ANY_ERROR, SplitError, Workspace
from fastdeblur.psf.described import Described
from fastdeblur.solvers.haze import binned, solve_haze
from fastdeblur.solvers.loop import iterate
from fastdeblur.solvers.mixer import Learned
from fastdeblur.solvers.passes import Passes
from fastdeblur.solvers.problem import Photons, Problem
from fastdeblur.solvers.restoring_beam import beam_taps

from .drawing import Array
from .exposure import Exposure

# The restoring beam in training. A run's is a little wider, which hides some of the networks' errors.
_BEAM_WIDTHS = (0, 1.15, 1.15, 1.7)
_HAZE_ITERATIONS = (36, 160)  # Fewer than a run takes, since examples must be quick to make.


class Example(NamedTuple):
    """What a network learns from.

    `maps` are (plane, map, y, x): the candidates, the features, the background and the true light.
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
def _fill(sources: candidates.Sources, rows: Array, columns: Array, count: int, out: Array) -> None:
    """Fill all the maps of an example but the true light, with the package's own kernels."""
    roots = np.empty((count + 3, columns.size + 8), np.float32)
    features = np.empty((count + 1, columns.size), np.float32)
    for z in range(len(out)):
        for y in range(rows.size):
            candidates.candidates_row(sources, (sources.first + z, rows[y], y, 0), columns, (0, 1), roots)
            candidates.features_row(roots, columns.size, features.reshape(-1), columns.size)
            for k in range(2 * count + 2):
                row = roots[k] if k < count else features[k - count] if k <= 2 * count else roots[count + 1]
                for x in range(columns.size):
                    out[z, k, y, x] = row[x]


def _with_light_of(estimate: Array, truth: Array) -> Array:
    """Give the truth the broad light of the estimate.

    Placing that is the haze solver's job, not a network's.
    """

    def wide(light: Array) -> Array:
        return gaussian_filter(light, (2, 6, 6)) + 1e-3

    truth = truth - np.clip(wide(truth) - wide(estimate), 0, max(truth.min(), 0))
    return np.asarray(truth * wide(estimate) / wide(truth.clip(0)))


def of(shot: Exposure, passes: Passes) -> Example:
    """An example for the network of the last of the `passes`."""
    tolerance = ANY_ERROR if shot.counts.ndim == 3 else SplitError(0, 0)  # Only stacks learn of haze.
    channel = Channel.planned(Options.checked(), Described(shot.psf), shot.counts.shape, tolerance)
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

    canvas = solver.canvas
    count = candidates.DEEP if counts.ndim == 3 else candidates.FLAT
    maps = np.empty((len(canvas.planes), 2 * count + 3, len(canvas.rows), len(canvas.columns)), np.float32)
    _fill(solver.sources(), canvas.rows, canvas.columns, count, maps)
    maps[:, -1] = _with_light_of(solver.image()[problem.window], shot.truth * share) if split else shot.truth
    sides = [taps[0] * (len(taps) > 1) for taps in beam_taps(problem.work.core, _BEAM_WIDTHS)]
    description = solver.description.astype(np.float32)
    return Example(maps, description, np.float32(sides), np.float32(shot.rings), np.float32(shot.even))
