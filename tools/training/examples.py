"""Exposures, taken through the package's own solver to the point where a network is asked."""

from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.ndimage import gaussian_filter

from fastdeblur.engine.job import Channel
from fastdeblur.kernels import candidates
from fastdeblur.model.options import Options
from fastdeblur.operators.workspace import Workspace
from fastdeblur.psf.described import Described
from fastdeblur.solvers.default import PASSES, Learned, drawing_taps
from fastdeblur.solvers.haze import binned, solve_haze
from fastdeblur.solvers.loop import iterate
from fastdeblur.solvers.problem import Photons, Problem

from .drawing import Array
from .exposure import Exposure


class Example(NamedTuple):
    """`maps` are (plane, map, y, x): the candidates, the features, the background and the true light."""

    maps: Array
    description: Array
    sides: Array  # The outer taps of the filter that results are drawn through, along z, y and x.
    rings: float  # 1 if it was drawn as one that rings.


@numba.njit
def _fill(sources: Any, rows: Array, columns: Array, count: int, out: Array) -> None:
    t, features = (
        np.empty((count + 3, columns.size + 8), np.float32),
        np.empty((count + 1, columns.size), np.float32),
    )
    for z in range(len(out)):
        for y in range(rows.size):
            candidates.candidates_row(sources, (sources[4] + z, rows[y], y, 0), columns, (0, 1), t)
            candidates.features_row(t, columns.size, features.reshape(-1), columns.size)
            for x in range(columns.size):
                for k in range(count):
                    out[z, k, y, x] = t[k, x]
                for k in range(count + 1):
                    out[z, count + k, y, x] = features[k, x]
                out[z, -2, y, x] = t[count + 1, x]


def _with_light_of(estimate: Array, truth: Array) -> Array:
    """Broad light is for the haze's solver to place. A network would only learn to make it up."""

    def wide(light: Array) -> Array:
        return gaussian_filter(light, (2, 6, 6)) + 1e-3

    truth = truth - np.clip(wide(truth) - wide(estimate), 0, max(truth.min(), 0))
    return np.asarray(truth * wide(estimate) / wide(truth.clip(0)))


def of(shot: Exposure, number: int) -> Example:
    """For the network of pass `number`. Those of earlier passes are the package's."""
    options = Options.checked()
    channel = Channel.planned(options, Described(shot.psf), shot.counts.shape)
    counts, mask = np.nan_to_num(shot.counts).astype(np.float32), np.isnan(shot.counts)
    clipped, haze, share = None, None, 1.0
    if shot.clipped is not None and (where := shot.clipped & ~mask).any():
        clipped, mask = (where, shot.counts[where].astype(float)), mask | where
    photons = Photons(counts * ~mask, float(shot.background), mask, clipped=clipped)
    work = Workspace(counts.shape, channel.psf, False, counts.dtype)
    if split := channel.split:
        haze, share = solve_haze(binned(photons, split.sides), split), split.share
    problem = Problem(work, photons, haze=haze and haze.wings_on(work.grid, work.empty()))
    solver = Learned(problem, haze=haze)
    iterate(solver, 0, solver.least_iterations // PASSES * (number + 1))

    canvas, count = solver.canvas, candidates.DEEP if counts.ndim == 3 else candidates.FLAT
    maps = np.empty((len(canvas.planes), 2 * count + 3, len(canvas.rows), len(canvas.columns)), np.float32)
    sources = *solver.candidates(), canvas.planes[0], canvas.planes[-1], np.float32(1)
    _fill(sources, canvas.rows, canvas.columns, count, maps)
    maps[:, -1] = _with_light_of(solver.image()[problem.window], shot.truth * share) if split else shot.truth
    sides = [taps[0] * (len(taps) > 1) for taps in drawing_taps(problem.work.core)]
    return Example(maps, solver.description.astype(np.float32), np.float32(sides), float(shot.rings))
