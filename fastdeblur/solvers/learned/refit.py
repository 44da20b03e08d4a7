"""Richardson-Lucy goes on from the mix, wherever that fits the data worse than the noise allows.

Each place has a *gate*, from 0 to 1, which scales its steps. The gate closes once the place fits, or stops
getting better. No choice depends on the whole frame, so a tile gets much the same. Once few
gates are open, the steps go on in a patchwork of just those places.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array, halves_of
from ...kernels import lucy, poisson
from ...kernels.bands import copy, each
from ...kernels.fourier import Data
from ...operators import Psf, Workspace
from ..canvas import Canvas, smoothed
from ..problem import Problem
from ..richardson_lucy import sensitivities
from ..surroundings import median_nearby, widened
from .misfit import BEGIN, Scales, misfit_of, ramp
from .patchwork import SIDES, Patchwork

_FITS = (0.1, 0.3)  # A gate closes as the misfit falls through this range.
_KEPT = (0.3, 0.6)  # A place loses its steps as the share that all of them leave rises through this.
_TOLERATED = 0.3  # A misfit that is added to the first one, for that share.
_POINTED = 1.3  # A block holds a point as far as it exceeds so many times its neighbourhood.
_OF_SOURCE = 0.06  # A change counts if it is this share of the brightest point nearby,
_GRAIN = 16.0  # or if it is this many sigmas.
_GRAIN_ON_SKY = 8.0  # Where the mix is even, it must be this many, or as high as that point.
_SOURCE_REACH = 8  # Neighbourhoods within which that point is sought.
_AJAR = 0.1  # A gate that is open less is shut.
_STEPS = (2, 3) + (4,) * 9  # In each round. The first has little momentum, and its progress is not judged.
_OVERSHOOT = 0.5
_FLOOR = 0.8  # Of the mix's least value nearby. Without a floor, bright points get pits.
_STANDS_OUT = 10.0  # A point stands so many times as far above its surroundings as they are uneven.
_LEAST_SENSITIVITY = 0.1
_TAIL = 0.01  # The share of the PSF's squared norm that may fall outside a patch.


@dataclass(frozen=True)
class _Solve:
    """The data and the estimate on one grid: the frame's, or that of a patchwork."""

    work: Workspace
    canvas: Canvas
    data: Data  # On a patchwork, its background makes up for the light from outside each patch.
    coverage: Array
    state: lucy.Gated
    scratch: Array

    def misfit(self, scales: Scales, noise: float) -> tuple[Array, Array]:
        """The misfit in each block, and whether it has data nearby to be judged by."""
        self.work.blur.forward(self.state.latest, self.scratch)
        poisson.residual(self.data.counts, self.data.background, self.coverage, self.scratch)
        return misfit_of(self.canvas, self.data.counts, self.scratch, self.work.spare, scales, noise)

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
    scales = problem.work.made(Scales.of)
    first, _ = misfit_of(canvas, problem.packed, residuals, problem.work.spare, scales, noise)
    if not (first > BEGIN).any():
        return False
    gate = scales.spread((first > BEGIN).astype(u.dtype))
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

    kept = 1 - ramp(scales.around(last) / (scales.around(first) + _TOLERATED), _KEPT)
    canvas.expand(kept, residuals)
    canvas.expand(_least_change(problem, canvas.coarse(u), scales, noise), state.onward)
    each(_keep, u, state.latest, residuals, state.onward)
    return True


def _floor(problem: Problem, mix: Array, scales: Scales, noise: float) -> Array:
    """For each block of the `mix`, the least that the steps may leave. Beside a point it is the sky."""
    reach = [len(taps) > 1 for taps in scales.squares]
    least = -widened(-mix, reach)
    usual = median_nearby(mix)
    beside_point = widened(mix, [2 * steps for steps in reach]) - usual > _STANDS_OUT * (usual - least)
    under_sky = least - np.sqrt(noise * (least.clip(0) + problem.least_background))
    return np.asarray(np.maximum(_FLOOR * least, under_sky * beside_point))


def _least_change(problem: Problem, mix: Array, scales: Scales, noise: float) -> Array:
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
    mix += share * ramp(np.abs(change) / least, (0.5, 1)) * change


_Judge = Callable[[Array, Array], Array]  # As `Scales.stalled_in_region`.


class _Rounds(NamedTuple):
    """What all the rounds of steps share."""

    scales: Scales
    noise: float
    reach: Array
    upper: np.floating
    may_cut: bool  # A line gains nothing from a patchwork, and the patches of a periodic frame would wrap.

    def run(self, fit: _Solve, gate: Array, misfit: Array, done: int, in_region: _Judge) -> None:
        """Take the rounds after those that are `done`, and keep `misfit` up to date.

        `in_region` judges regions on the frame's own grid, since a patchwork joins distant places.
        """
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
                judge = patchwork.on_whole_grid(in_region, misfit)
                self.run(part, patchwork.cut_blocks(gate), of_part, number, judge)
                change = patchwork.cut(fit.state.latest, patchwork.room_in(fit.scratch))
                each(np.subtract, part.state.latest, change, change)
                patchwork.add(change, fit.state.latest)
                patchwork.put_blocks(of_part, misfit)
                return
            self._steps(fit, gate, number)
            new, judged = fit.misfit(self.scales, self.noise)
            wanted = ramp(new, _FITS)
            if number > 0:
                wanted *= 1 - self.scales.stalled(new, misfit)
            if number == 1:
                wanted *= 1 - in_region(new, misfit)
            np.minimum(gate, self.scales.spread(wanted * judged * (gate > 0)), out=gate)
            misfit[...] = new

    def _steps(self, fit: _Solve, gate: Array, number: int) -> None:
        real = fit.work.dtype.type
        for k in range(sum(_STEPS[:number]), sum(_STEPS[: number + 1])):
            fit.work.blur.back_project(fit.state.onward, fit.data, fit.work.spare, fit.scratch)
            fit.canvas.expand(gate, fit.work.spare)
            stride = lucy.LucyStep(real(k / (k + 3)), real(_OVERSHOOT), real(0), self.upper, fit.data.epsilon)
            lucy.gated_step(fit.state, fit.work.spare, stride, fit.scratch)


def _reach(psf: Array) -> Array:
    """The pixels along each axis within which a change to the scene shows in the data."""
    reach = []
    for axis, half in enumerate(halves_of(psf)):
        profile = np.square(psf).sum(tuple({0, 1, 2} - {axis}))
        enclosed = np.cumsum(np.bincount(np.abs(np.arange(len(profile)) - half), profile))
        reach.append(np.searchsorted(enclosed, (1 - _TAIL) * enclosed[-1]))
    return np.asarray(2 * np.array(reach) + SIDES * (np.array(psf.shape) > 1))
