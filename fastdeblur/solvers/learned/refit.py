"""Richardson-Lucy goes on from the mix, wherever that fits the data worse than the noise allows.

Each place has a *gate*, from 0 to 1, which scales its steps. The gate closes once the place fits, or stops
getting better. No choice depends on the whole frame, so a tile gets much the same. Once few
gates are open, the steps go on in a patchwork of just those places.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, halves_of
from ...kernels import lucy, poisson
from ...kernels.bands import copy, each
from ...kernels.fourier import Data
from ...operators import Psf, Workspace
from ..canvas import Canvas, binomial_of, smoothed
from ..problem import Problem
from ..richardson_lucy import sensitivities
from ..surroundings import median_nearby, widened
from .patchwork import SIDES, Patchwork
from .view import widths_of

# A misfit is the local chi-square, less 1.
_BEGIN = 0.5  # The misfit above which a gate opens.
_FITS = (0.1, 0.3)  # A gate closes as the misfit falls through this range.
_PROGRESS = (0.75, 0.9)  # It also closes as the share of the misfit that a round leaves rises through this.
_SLIGHT = 0.3  # A misfit that is added for that share, since a gain far under it is not worth a round.
# A wrong PSF soon stops all progress, but for a few places that would keep the steps going on the whole grid.
# So the second round is judged by regions. Under an exact PSF, it leaves at most 0.81 of their misfit.
_IN_REGION = (0.8, 0.87)  # As `_PROGRESS`.
_REGION = 20  # The sigma of a region, in neighbourhoods.
_SLIGHT_IN_REGION = 0.015
_HEAVIEST = 10.0  # No place counts in its region for more than this misfit, so one bad source stops no other.
_KEPT = (0.3, 0.6)  # A place loses its steps as the share that all of them leave rises through this.
_TOLERATED = 0.3  # A misfit that is added to the first one, for that share.
_POINTED = 1.3  # A block holds a point as far as it exceeds so many times its neighbourhood.
_OF_SOURCE = 0.06  # A change counts if it is this share of the brightest point nearby,
_GRAIN = 16.0  # or if it is this many sigmas.
_GRAIN_ON_SKY = 8.0  # Where the mix is even, it must be this many, or as high as that point.
_SOURCE_REACH = 8  # Neighbourhoods within which that point is sought.
_AJAR = 0.2  # A gate that is open less is shut.
_STEPS = (2, 3) + (4,) * 9  # In each round. The first has little momentum, and its progress is not judged.
_OVERSHOOT = 0.5
_FLOOR = 0.8  # Of the mix's least value nearby. Without a floor, bright points get pits.
_STANDS_OUT = 10.0  # A point stands so many times as far above its surroundings as they are uneven.
_SAMPLED = 3.0  # The misfit is measured as if the pixels were binned until the PSF was so many wide.
_AROUND_IN_PLANE = (0, 4, 4)  # The sigmas of the neighbourhood of a misfit, in those pixels.
_AROUND_IN_DEPTH = (1.4, 2.8, 2.8)
_LEAST_SENSITIVITY = 0.1
_TAIL = 0.01  # The share of the PSF's squared norm that may fall outside a patch.


class _Scales(NamedTuple):
    """The filters that measure a misfit: of the residuals, and of their squares in blocks."""

    residuals: list[Array]
    squares: list[Array]
    pixels: float  # In one of the bins that would bring the PSF to its usual width.

    @classmethod
    def of(cls, work: Workspace) -> "_Scales":
        """Under a wide PSF, a misfit is spread so thin that only the residuals' local means show it."""
        deep = np.ptp(work.grid.ends[0]) > 1
        binning = np.maximum(work.of_psf(widths_of) / _SAMPLED, 1)
        around = binning * (_AROUND_IN_DEPTH if deep else _AROUND_IN_PLANE) / SIDES
        residuals = list(map(binomial_of, 0.4 * np.sqrt(binning**2 - 1)))
        return cls(residuals, list(map(binomial_of, around)), float(binning.prod()))

    def spread(self, blocks: Array) -> Array:
        """Widen a map of blocks by about a neighbourhood, and soften its edge."""
        return smoothed(widened(blocks, list(map(self.reach, self.squares))), self.squares)

    def around(self, misfit: Array) -> Array:
        """The mean misfit in the surroundings of each neighbourhood."""
        return smoothed(smoothed(misfit.clip(0), self.squares), self.squares)

    def stalled(self, after: Array, before: Array) -> Array:
        """For each block, how far a round has failed to lessen the misfit round it, from 0 to 1."""
        slight = _SLIGHT / self.pixels  # Under a wide PSF, a slight gain moves much light.
        return _ramp((self.around(after) + slight) / (self.around(before) + slight), _PROGRESS)

    def stalled_in_region(self, after: Array, before: Array) -> Array:
        """As `stalled`, for the misfit of the whole region."""
        weights = 1 / (1 + np.maximum(after, before).clip(0) / _HEAVIEST)
        sums = [one.clip(0) * weights for one in (after, before)]
        for axis, taps in enumerate(self.squares):
            filters = [binomial_of(_REGION * math.sqrt(len(taps) - 1) / 2 * (k == axis)) for k in range(3)]
            sums = [smoothed(one, filters) for one in sums] if len(taps) > 1 else sums
        slight = _SLIGHT_IN_REGION / self.pixels
        return _ramp((sums[0] + slight) / (sums[1] + slight), _IN_REGION)

    @staticmethod
    def reach(taps: Array) -> int:
        """The sigma of a filter, in whole blocks."""
        return math.ceil(math.sqrt(len(taps) - 1) / 2)


@dataclass(frozen=True)
class _Solve:
    """The data and the estimate on one grid: the frame's, or that of a patchwork."""

    work: Workspace
    canvas: Canvas
    data: Data  # On a patchwork, its background makes up for the light from outside each patch.
    coverage: Array
    state: lucy.Gated
    scratch: Array

    def misfit(self, scales: _Scales, noise: float) -> tuple[Array, Array]:
        """The misfit in each block, and whether it has data nearby to be judged by."""
        self.work.blur.forward(self.state.latest, self.scratch)
        poisson.residual(self.data.counts, self.data.background, self.coverage, self.scratch)
        return _misfit(self.canvas, self.data.counts, self.scratch, self.work.spare, scales, noise)

    def within(self, patchwork: Patchwork) -> "_Solve":
        """The same fit on a patchwork. It takes over this one's memory, all but the latest estimate's."""
        self.work.blur.forward(self.state.latest, self.scratch)
        each(np.add, self.scratch, self.data.background, self.scratch)
        # Keep this order: `onward` and `floor` are cut out into `spare` before their own memory is reused.
        room = patchwork.room_in(self.work.spare, self.state.onward, self.state.floor)
        state = lucy.Gated(*(patchwork.cut(values, room) for values in self.state))
        counts = patchwork.cut(self.data.counts, room, -1)
        coverage = patchwork.cut(self.coverage, room, 1)
        outside = patchwork.cut(self.scratch, room, 1)
        scratch = next(room)
        work = Workspace(patchwork.shape, Psf(self.work.psf.values), True, self.work.dtype)
        work.blur.forward(state.latest, scratch)
        each(np.subtract, outside, scratch, outside)
        data = self.data._replace(counts=counts, background=outside, window=work.grid.ends)
        return _Solve(work, Canvas(work.grid), data, coverage, state, scratch)


def refit(
    problem: Problem, canvas: Canvas, u: Array, sky: Array, noise: float, residuals: Array, free: list[Array]
) -> bool:
    """Change the mix `u` in place, if any of it needs that. Returns whether any did.

    `sky` is a floor for each block, and `noise` scales the variance that is allowed. `residuals` are the
    mix's, in units of the noise. If any work is done they are overwritten, and so are the four `free` images.
    """
    scales = problem.work.made(_Scales.of)
    first, _ = _misfit(canvas, problem.packed, residuals, problem.work.spare, scales, noise)
    if not (first > _BEGIN).any():
        return False
    gate = scales.spread((first > _BEGIN).astype(u.dtype))
    state = lucy.Gated._make((*free, problem.background))
    copy(u, state.latest)
    copy(u, state.onward)
    canvas.expand(np.maximum(_floor(problem, canvas.coarse(u), scales, noise), sky), state.floor)
    each(lambda floor, mix: np.clip(floor, problem.bounds[0], mix, out=floor), state.floor, u)
    for part in problem.grid.margins():
        state.floor[part] = problem.bounds[0]
    deep, down, across = sensitivities(problem, _LEAST_SENSITIVITY)
    seen = np.minimum.outer(deep, down)[..., None]
    each(
        lambda out, *shares: np.divide(1, np.minimum(*shares), out=out),
        state.lengths,
        seen,
        across[None, None],
    )

    data = Data(problem.packed, problem.background, problem.epsilon, problem.real(1), problem.grid.ends)
    fit = _Solve(problem.work, canvas, data, problem.coverage, state, residuals)
    last = first.copy()
    may_cut = not problem.grid.periodic and u.shape[1] > 1
    _Rounds(scales, noise, problem.work.of_psf(_reach), problem.real(problem.bounds[1]), may_cut).run(
        fit, gate, last, 0, scales.stalled_in_region
    )

    kept = 1 - _ramp(scales.around(last) / (scales.around(first) + _TOLERATED), _KEPT)
    canvas.expand(kept, residuals)
    canvas.expand(_least_change(problem, canvas.coarse(u), scales, noise), state.onward)
    each(_keep, u, state.latest, residuals, state.onward)
    return True


def _floor(problem: Problem, mix: Array, scales: _Scales, noise: float) -> Array:
    """For each block of the `mix`, the least that the steps may leave. Beside a point it is the sky."""
    reach = [len(taps) > 1 for taps in scales.squares]
    least = -widened(-mix, reach)
    usual = median_nearby(mix)
    beside_point = widened(mix, [2 * steps for steps in reach]) - usual > _STANDS_OUT * (usual - least)
    under_sky = least - np.sqrt(noise * (least.clip(0) + problem.least_background))
    return np.asarray(np.maximum(_FLOOR * least, under_sky * beside_point))


def _least_change(problem: Problem, mix: Array, scales: _Scales, noise: float) -> Array:
    """For each block of the `mix`, the size under which a change is put down to noise.

    A bright point opens the gates far round it, and the steps that it needs would fill that sky with grain.
    """
    reach = [_SOURCE_REACH * scales.reach(taps) for taps in scales.squares]
    sigma = np.sqrt(noise / scales.pixels * (mix.clip(0) + problem.least_background + 1))
    points = (mix - _POINTED * smoothed(mix, scales.squares)).clip(0)
    points = widened(points, reach)
    on_sky = np.abs(mix - median_nearby(mix)) < sigma
    least = np.maximum(_OF_SOURCE * points, on_sky * np.minimum(points, _GRAIN_ON_SKY * sigma))
    return np.asarray(np.minimum(least, _GRAIN * sigma) + 1e-6 * sigma)


def _keep(mix: Array, new: Array, share: Array, least: Array) -> None:
    change = new - mix
    mix += share * _ramp(np.abs(change) / least, (0.5, 1)) * change


_Judge = Callable[[Array, Array], Array]  # As `_Scales.stalled_in_region`.


class _Rounds(NamedTuple):
    """What all the rounds of steps share."""

    scales: _Scales
    noise: float
    reach: Array
    upper: np.floating
    may_cut: bool  # A line gains nothing from a patchwork, and the patches of a periodic frame would wrap.

    def run(self, fit: _Solve, gate: Array, misfit: Array, done: int, in_region: _Judge) -> None:
        """Take the rounds after those that are `done`, and keep `misfit` up to date."""
        for number in range(done, len(_STEPS)):
            gate[gate < _AJAR] = 0
            if not gate.any():
                return
            grid = fit.work.grid
            if self.may_cut and (
                patchwork := Patchwork.around(gate > 0, self.reach, grid.shape, fit.canvas.origin)
            ):
                part = fit.within(patchwork)
                of_part = patchwork.cut_blocks(misfit)
                self.run(
                    part, patchwork.cut_blocks(gate), of_part, number, patchwork.in_place(in_region, misfit)
                )
                change = patchwork.cut(fit.state.latest, patchwork.room_in(fit.scratch))
                each(np.subtract, part.state.latest, change, change)
                patchwork.add(change, fit.state.latest)
                patchwork.put_blocks(of_part, misfit)
                return
            self._steps(fit, gate, number)
            new, judged = fit.misfit(self.scales, self.noise)
            stalled = in_region if number == 1 else self.scales.stalled
            wanted = _ramp(new, _FITS) * (1 - stalled(new, misfit) if number else 1)
            np.minimum(gate, self.scales.spread(wanted * judged * (gate > 0)), out=gate)
            misfit[...] = new

    def _steps(self, fit: _Solve, gate: Array, number: int) -> None:
        real = fit.work.dtype.type
        for k in range(sum(_STEPS[:number]), sum(_STEPS[: number + 1])):
            fit.work.blur.back_project(fit.state.onward, fit.data, fit.work.spare, fit.scratch)
            fit.canvas.expand(gate, fit.work.spare)
            stride = lucy.LucyStep(real(k / (k + 3)), real(_OVERSHOOT), real(0), self.upper, fit.data.epsilon)
            lucy.gated_step(fit.state, fit.work.spare, stride, fit.scratch)


def _misfit(
    canvas: Canvas, counts: Array, residuals: Array, scratch: Array, scales: _Scales, noise: float
) -> tuple[Array, Array]:
    """As `_Solve.misfit`, from residuals in units of the noise."""
    if max(map(len, scales.residuals)) > 1:
        canvas.smooth(residuals, [taps / np.linalg.norm(taps) for taps in scales.residuals], scratch)
        residuals = scratch
    squares, observed = (smoothed(one, scales.squares) for one in canvas.mean_squares(residuals, counts))
    return squares / (noise * np.maximum(observed, 0.3)) - 1, observed > 0.05


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))


def _reach(psf: Array) -> Array:
    """The pixels along each axis within which a change to the scene shows in the data."""
    reach = []
    for axis, half in enumerate(halves_of(psf)):
        profile = np.square(psf).sum(tuple({0, 1, 2} - {axis}))
        enclosed = np.cumsum(np.bincount(np.abs(np.arange(len(profile)) - half), profile))
        reach.append(np.searchsorted(enclosed, (1 - _TAIL) * enclosed[-1]))
    return np.asarray(2 * np.array(reach) + SIDES * (np.array(psf.shape) > 1))
