"""A quick search for peaks that might be points. It errs towards too many."""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..operators.blur import DirectBlur
from ..solvers.problem import Problem

_LEAST_ROUNDNESS = 0.3  # A peak's flux as judged along its flattest direction, over the mean.
_LEAST_SHARPNESS = 0.78  # Its flux as judged from near, over that from far.


class Peaks(NamedTuple):
    """The likeliest points come first."""

    places: Array  # (n, 3) indices on the grid.
    flux: Array
    floor: Array  # The counts around it.
    wider: int  # How many more were round, but plainly too wide.


def search(problem: Problem, smoothed: Array, scratch: Array, least_sigmas: float = 3.5) -> Peaks:
    """`smoothed` holds the counts correlated with the PSF, in which a point is at its clearest."""
    core = problem.work.core
    far, near = core.pixels(0.9), core.pixels(0.4)
    psf = core.cut(core.pixels(2, 1))
    lags = [far * np.eye(3, dtype=int)[axis] for axis in core.axes]
    _bulge_filter(far, smoothed).forward(smoothed, scratch)
    unit_variance = np.square(sum(_bulge(psf, lag) for lag in lags)).sum()
    places = _significant(scratch, smoothed, least_sigmas**2 * unit_variance, problem)

    def at(image: Array, step: Array | int = 0) -> Array:
        return image.take(np.ravel_multi_index(tuple((places + step).T), image.shape, "wrap"))

    for step in itertools.product(*[(0, -1, 1) if width else (0,) for width in core.fwhm]):
        # Of two equal neighbours, only the first is a peak.
        wins = np.greater if step < (0, 0, 0) else np.greater_equal
        places = places[wins(at(scratch), at(scratch, np.array(step)))]

    def flux_along(lag: Array) -> Array:
        bulge = 2 * at(smoothed) - at(smoothed, lag) - at(smoothed, -lag)
        return bulge / (psf * _bulge(psf, lag)).sum()

    slants = [
        np.round(0.75 * (a + sign * b)).astype(int)
        for a, b in itertools.combinations(lags, 2)
        for sign in (1, -1)
    ]
    fluxes = np.array([flux_along(lag) for lag in lags + slants])
    flux = fluxes.mean(0)
    from_near, from_afar = (
        np.mean([flux_along(lag * np.eye(3, dtype=int)[axis]) for axis in core.axes], axis=0)
        for lag in (near, 2 * far)
    )
    sigmas = at(scratch) / np.sqrt(unit_variance * (at(smoothed) + 0.1))
    sharp = (from_near > (_LEAST_SHARPNESS - 1 / sigmas) * from_afar) | (at(problem.counts, core.shift) < -1)
    if (field := problem.work.psf.field) is not None and field.is_lateral:
        sharp[:] = True  # Only the fit knows how wide the PSF is at each place.
    rounded = fluxes.min(0) > _LEAST_ROUNDNESS * flux
    floor, keep = at(smoothed) - flux * np.square(psf).sum(), rounded & sharp
    sharpness = np.minimum(from_near / np.maximum(from_afar, 1e-6), 1)
    roundness = np.minimum(fluxes.min(0) / np.maximum(flux, 1e-6), 0.9)
    order = np.argsort(2 / sigmas - sharpness * roundness, kind="stable")
    order, wider = order[keep[order]], int((rounded & ~sharp).sum())
    return Peaks(places[order], flux[order].astype(float), floor[order].astype(float), wider)


def _bulge(image: Array, lag: Array) -> Array:
    """How far each pixel stands above the two that are `lag` away."""
    return 2 * image - np.roll(image, lag, (0, 1, 2)) - np.roll(image, -lag, (0, 1, 2))


def _bulge_filter(lags: Array, like: Array) -> DirectBlur:
    """`_bulge`, summed over the axes."""
    lz, ly, lx = lags
    rows, row = np.zeros((2, 2 * lz + 1, 2 * ly + 1))
    taps, tap = np.zeros((2, 2 * lx + 1))
    np.add.at(rows, ([0, -1, lz, lz], [ly, ly, 0, -1]), -1)
    np.add.at(taps, [0, -1, lx], [-1, -1, 6])
    row[lz, ly] = tap[lx] = 1
    return DirectBlur([(rows, tap), (row, taps)], like.shape, like.dtype)


def _significant(bulge: Array, level: Array, factor: float, problem: Problem) -> Array:
    """The places in the window where ``bulge > sqrt(factor * level)``."""
    found = []
    depths, rows, columns = problem.window
    for z in range(depths.start, depths.stop):
        plane = bulge[z, rows, columns]
        flat = np.flatnonzero(plane * np.abs(plane) > problem.real(factor) * (level[z, rows, columns] + 0.1))
        y, x = np.divmod(flat, plane.shape[1])
        found.append(np.c_[np.full(len(flat), z), y + rows.start, x + columns.start])
    return np.concatenate(found)
