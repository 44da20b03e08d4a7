"""Least-squares fits of the PSF to peaks, each on a small stamp with a sloping floor.

A peak is the PSF, moved by a fraction of a pixel, times a flux. Its first and second differences are
fitted too. The first give the way to a better position; the second say how much wider than the PSF
the peak is, and take up what a slightly wrong PSF would leave behind.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..solvers.problem import Problem
from .search import Peaks
from .stamps import Stamp

PSF_ERROR = 0.04  # No PSF is trusted to better than this share of its value in each pixel,
_WIDTH_ERROR = 0.12  # nor its variance to better than this share.
_REACH = 1.3  # Of a stamp, in widths of the PSF.
_LOBES = 3  # Of the Lanczos kernel that moves the PSF.
# Once so many peaks in a row have a median width over this, or a median flux under this many
# sigmas, so have the rest.
_TRIAL, _PLAINLY_WIDE, _PLAINLY_FAINT = 64, 0.35, 3.7
_LEAST_SIGMAS = 3.0  # A fainter peak is forgotten.


@dataclass
class Fits:
    """One row for each peak."""

    places: Array
    fractions: Array
    terms: Array  # The flux, then the factors of the first differences, then those of the second.
    floor: Array
    sigmas: Array  # The flux over its standard error.
    shape: Array  # The peak's extra covariance over the PSF's: along each axis, then for each pair.
    width: Array  # The mean of that along the axes.
    width_error: Array
    stretch: Array  # How far that differs between directions, beyond what noise explains.
    misfit: Array  # What neither the fit nor noise explains, over the peak's own norm.

    def __getitem__(self, rows: Array) -> "Fits":
        return Fits(*(column[rows] for column in vars(self).values()))

    def __setitem__(self, rows: Array, fits: "Fits") -> None:
        for column, new in zip(vars(self).values(), vars(fits).values(), strict=True):
            column[rows] = new

    def __len__(self) -> int:
        return len(self.places)

    @property
    def flux(self) -> Array:
        return self.terms[:, 0]


class Fitter:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._core = problem, (core := problem.work.core)
        self._axes, self._rim = core.axes, (core.fwhm > 0).astype(int)
        self._pairs = [(a, a) for a in core.axes] + list(itertools.combinations(core.axes, 2))
        self._firsts = slice(1, 1 + len(core.axes))
        self._seconds = slice(self._firsts.stop, self._firsts.stop + len(self._pairs))
        reach = np.minimum(core.pixels(_REACH, 1), np.array(problem.counts.shape) // 2)
        self._stamp = Stamp.box(reach, problem.periodic)
        self._field, cut = problem.work.psf.field, reach + (_LOBES + 1) * self._rim
        self._psf = core.cut(cut)
        if self._field is not None:
            self._terms = np.array([replace(core, psf=term).cut(cut) for term in self._field.terms])
        slopes = self._stamp.offsets[:, core.axes] / np.maximum(reach[core.axes], 1)
        self._floors = np.vstack([np.ones(len(slopes)), slopes.T]).astype(np.float32)
        self._near = np.square(slopes).sum(1) <= 1
        self._variances = np.array([core.sigma[a] * core.sigma[b] for a, b in self._pairs])

    def first(self, peaks: Peaks, light: Array, scratch: Array) -> tuple[Fits, int]:
        """Fit each peak on its own pixel, until they come out too wide or faint. The images are scratch.

        Also returns how many peaks were passed over for their width, here and by the search.
        """
        count = len(peaks.flux)
        terms = np.c_[peaks.flux, np.zeros((count, self._seconds.stop - 1))]
        sigmas, shape = np.zeros(count), np.zeros((count, len(self._pairs)))
        fits = Fits(
            peaks.places, np.zeros((count, 3)), terms, peaks.floor, sigmas, shape, *np.zeros((4, count))
        )
        self.render(fits, scratch, light)
        for rows in self._stamp.batches(np.arange(count), _TRIAL):
            fits[rows] = self._improved(fits[rows], light)
            latest = slice(max(rows[-1] + 1 - _TRIAL, 0), rows[-1] + 1)
            if np.median(fits.width[latest]) > _PLAINLY_WIDE:
                return fits[fits.sigmas > _LEAST_SIGMAS], peaks.wider + count - latest.stop
            if np.median(fits.sigmas[latest]) < _PLAINLY_FAINT:
                break
        return fits[fits.sigmas > _LEAST_SIGMAS], peaks.wider

    def again(self, fits: Fits, light: Array, scratch: Array) -> Fits:
        """Fit each peak at its better position, beside its neighbours' last fits."""
        fits = self._moved(fits)
        self.render(fits, scratch, light)
        for rows in self._stamp.batches(np.arange(len(fits))):
            fits[rows] = self._improved(fits[rows], light)
        return fits[fits.sigmas > _LEAST_SIGMAS]

    def positions(self, fits: Fits) -> Array:
        positions, most = fits.places + fits.fractions, 0.3 * self._core.fwhm[self._axes]
        positions[:, self._axes] += np.clip(fits.terms[:, self._firsts] / fits.flux[:, None], -most, most)
        return positions

    def render(self, fits: Fits, scratch: Array, out: Array) -> None:
        """The light of these peaks as the camera saw it, with the PSF's wings."""
        scratch.fill(0)
        reach = (_LOBES + 1) * self._rim
        stamp, impulse = Stamp.box(reach, self._problem.periodic), np.zeros(4 * reach + 1)
        impulse[tuple(2 * reach)] = 1
        for rows in stamp.batches(np.arange(len(fits))):
            light = fits.terms[rows, None].astype(np.float32) @ self._basis(
                impulse[None], fits.fractions[rows]
            )
            stamp.add(scratch, fits.places[rows], light[:, 0])
        self._problem.blur.forward(scratch, out)

    def _moved(self, fits: Fits) -> Fits:
        """Each peak at its better position. Of two that come to one pixel, the brighter stays."""
        positions = self.positions(fits)
        fits.places = np.round(positions).astype(int)
        fits.fractions = positions - fits.places
        fits.places %= self._problem.counts.shape
        fits.terms[:, self._firsts] = 0
        order = np.argsort(-fits.flux, kind="stable")
        flat = np.ravel_multi_index(tuple(fits.places[order].T), self._problem.counts.shape)
        return fits[order[np.unique(flat, return_index=True)[1]]]

    def _psfs(self, places: Array) -> Array:
        """The PSF at each of these places; or just one, if it is the same everywhere."""
        if self._field is None:
            return self._psf[None]
        weights = self._field.weights_at(places - self._problem.ends[:, 0])
        return self._psf + np.tensordot(weights, self._terms, 1)

    def _basis(self, images: Array, fractions: Array) -> Array:
        """Each peak's image, or the only one, moved by its fractions, with its differences; less a rim."""
        if len(images) < len(fractions) and not fractions.any():
            one = self._basis(images, fractions[:1])
            return np.broadcast_to(one, (len(fractions), *one.shape[1:]))
        moved = images.astype(np.float32)
        for axis in self._axes:
            shift = _shift_matrices(fractions[:, axis], images.shape[axis + 1])[:, None]
            moved = (moved.swapaxes(axis + 1, 3) @ shift).swapaxes(axis + 1, 3)

        def at(step: Array) -> Array:
            sides = zip(self._rim + step, self._rim - step, moved.shape[1:], strict=True)
            return moved[:, *(slice(before, n - after) for before, after, n in sides)]

        unit, here = np.eye(3, dtype=int), at(np.zeros(3, int))
        terms = [here] + [(at(-unit[a]) - at(unit[a])) / 2 for a in self._axes]
        for a, b in self._pairs:
            along, across = unit[a] + unit[b], unit[a] - unit[b]
            if a == b:
                terms.append((at(unit[a]) + at(-unit[a])) / 2 - here)
            else:
                terms.append((at(along) + at(-along) - at(across) - at(-across)) / 4)
        return np.stack(terms, 1).reshape(len(fractions), len(terms), -1)

    def _improved(self, fits: Fits, light: Array) -> Fits:
        """One weighted linear fit. `light` is that of all peaks, as last fitted."""
        problem, seconds = self._problem, self._seconds
        index, inside = self._stamp.indices(fits.places + self._core.shift, light.shape)
        counts, lit = problem.counts.take(index), light.take(index)
        background = problem.background.take(index, mode="clip")  # It may be a single row.
        basis = self._basis(self._psfs(fits.places), fits.fractions)
        data = counts - background - lit + (fits.terms[:, None].astype(np.float32) @ basis)[:, 0]
        seen = inside & (counts >= 0)
        noise = np.maximum(fits.floor[:, None], 0.3).astype(np.float32) + np.maximum(lit, 0)
        weights = seen / (noise + (PSF_ERROR * lit) ** 2)

        design = np.concatenate([basis, np.broadcast_to(self._floors, (len(basis), *self._floors.shape))], 1)
        weighted = design * weights[:, None]
        normal = (weighted @ design.swapaxes(1, 2)).astype(float)
        right = weighted @ data[..., None]
        diagonal = np.einsum("nii->ni", normal)
        diagonal += 1e-6 * diagonal + 1e-30
        free_covariance = np.linalg.inv(normal)
        free = (free_covariance @ right)[..., 0]
        # The fit that is kept is held to the shape of a point, where noise hides the true one.
        diagonal[:, seconds] += (fits.flux[:, None] * np.hypot(_WIDTH_ERROR * self._variances, 0.1)) ** -2
        covariance = np.linalg.inv(normal)
        held = (covariance @ right)[..., 0]

        fits.terms = held[:, : seconds.stop]
        fits.floor = held[:, seconds.stop] + background.mean(1)
        fits.sigmas = fits.flux / np.sqrt(np.abs(covariance[:, 0, 0]))
        size = np.abs(fits.flux) + 1e-9
        unit = size[:, None] * self._variances
        # To second order, a peak that is off the fit's centre is a wider one.
        off = np.clip(free[:, self._firsts] / size[:, None], -0.7, 0.7)
        shift = np.array(
            [off[:, self._axes.index(a)] * off[:, self._axes.index(b)] for a, b in self._pairs]
        ).T
        self._judge_shape(
            fits,
            (free[:, seconds] - size[:, None] * shift) / unit,
            free_covariance[:, seconds, seconds] / (unit[:, None] * unit[..., None]),
        )
        near = seen & self._near
        left = (near * (data - (free[:, None].astype(np.float32) @ design)[:, 0]) ** 2).sum(1)
        chance = (near * noise).sum(1) + 2 * np.sqrt(2 * (near * noise.astype(float) ** 2).sum(1))
        fits.misfit = np.sqrt(np.maximum(left - chance, 0) / np.square(basis[:, 0]).sum(1)) / size
        return fits

    def _judge_shape(self, fits: Fits, shape: Array, covariance: Array) -> None:
        n = len(self._axes)
        fits.shape, fits.width = shape.copy(), shape[:, :n].mean(1)
        fits.width_error = np.sqrt(np.abs(covariance[:, :n, :n].mean((1, 2))))
        shape[:, :n] -= fits.width[:, None]
        noise = np.einsum("nii->n", covariance) - n * fits.width_error**2
        fits.stretch = np.sqrt(np.maximum(np.square(shape).sum(1) - 4 * noise, 0))


def _shift_matrices(fractions: Array, n: int) -> Array:
    """For each fraction, the matrix that moves a row of `n` by it and drops `_LOBES` at each end."""
    distance = np.arange(-_LOBES, _LOBES + 1) + fractions[:, None]
    taps = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    taps /= taps.sum(1, keepdims=True)
    matrices = np.zeros((len(fractions), n, n - 2 * _LOBES), np.float32)
    columns = np.arange(n - 2 * _LOBES)
    for tap in range(2 * _LOBES + 1):
        matrices[:, columns + tap, columns] = taps[:, tap, None]
    return matrices
