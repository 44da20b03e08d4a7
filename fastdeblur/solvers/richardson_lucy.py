"""Richardson-Lucy: plain, as the baseline; and with momentum, for coarse grids and margins."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, as_volume
from ..kernels import em, lucy, newton
from ..kernels.bands import copy, each
from ..kernels.threads import shared
from ..operators import Blocks, Workspace
from ..operators.shear import shear_of
from .canvas import binomial, indices, smoothed
from .loop import Solver
from .problem import Problem

_OVERSHOOT = 0.5
_SOFT = [binomial(3)] * 3
_LEAST_SENSITIVITY = 0.1  # Of the greatest. The far margin is hardly seen, and must not take long steps.


class Lucy(Solver):
    """Plain Richardson-Lucy from a flat start: ``u = clip(u K'(f / (Ku + b)) / K'1)``."""

    tol = 0.0
    max_iter = 30

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.u, self.g, self.scratch, _ = problem.work.buffers(3)
        self.bounds = tuple(map(problem.real, problem.bounds))
        level = max(problem.mean - problem.least_background, 0.01 * problem.mean)
        self.u[...] = min(max(level, problem.bounds[0]), problem.bounds[1])

    def step(self) -> float:
        self.problem.back_projection(self.u, self.scratch, self.g)
        em.lucy_direction(self.u, self.problem.sensitivity, self.g)
        return float(newton.projected_step(self.g, self.problem.real(1), *self.bounds, self.u))

    def image(self) -> Array:
        return self.u


class AcceleratedLucy(Solver):
    """After Biggs and Andrews (1997), with Nesterov's momentum. With the extrapolated iterate y and the
    sensitivity s, an iteration is::

        u' = clip(y + (y + b) K'(f / (Ky + b) - 1) / s)
        y' = u' + beta (u' - u) + omega (u' - y)

    Pixels that are left out pull on nothing, so what lies under them changes only as far as it is seen.
    """

    tol = 0.0
    max_iter = 30

    def __init__(self, problem: Problem, images: list[Array], sensitivity: Array | None = None) -> None:
        """`images` are four buffers, the first of which holds the estimate.

        Without a map of the `sensitivity`, a bound on it serves, which takes no memory.
        """
        self._problem = problem
        self._u, self._extrapolated, self._descent, self.scratch = images
        if sensitivity is None:
            deep, down, across = sensitivities(problem, _LEAST_SENSITIVITY)
            self._sensitivity = across[None, None]
            self._of_rows = np.minimum.outer(deep, down)
        else:
            self._sensitivity = np.maximum(sensitivity, _LEAST_SENSITIVITY * sensitivity.max())
            self._of_rows = np.ones(self._u.shape[:2], self._u.dtype)
        self._sums = np.empty(self._u.shape[:2])
        self._travelled = 0.0
        self._iteration = 0

    @classmethod
    def begun(cls, problem: Problem, sensitivity: Array | None = None) -> "AcceleratedLucy":
        """Make a solver in the workspace's buffers, and start it from `first_estimate`."""
        images = problem.work.buffers(4)[:4]
        first_estimate(problem, images[0], images[2:])
        solver = cls(problem, images, sensitivity)
        solver.restart(images[0])
        return solver

    def hold_window(self) -> None:
        """From now on, change only the margin."""
        self._sensitivity = np.minimum(self._sensitivity, self._of_rows[..., None])
        self._sensitivity[self._problem.window] = np.inf
        self._of_rows[...] = np.inf

    def restart(self, start: Array) -> None:
        """Start again from this estimate, with no momentum."""
        for out in (self._u, self._extrapolated):
            copy(start, out, bounds=self._problem.bounds)
        self._iteration = 0

    def step(self) -> float:
        """Take a step. Returns its length, as a share of the length of all the steps so far."""
        problem = self._problem
        k = self._iteration
        self._iteration += 1
        problem.descent(self._extrapolated, self.scratch, self._descent)
        stride = lucy.LucyStep(
            *map(problem.real, (k / (k + 3), _OVERSHOOT, *problem.bounds, problem.epsilon))
        )
        images = self._u, self._extrapolated, self._descent, problem.background
        lucy.step(*images, self._sensitivity, self._of_rows, stride, problem.grid.ends, self._sums)
        moved = math.sqrt(self._sums[problem.window[:2]].sum())
        self._travelled += moved
        return moved / (self._travelled or 1)

    def image(self) -> Array:
        return self._u


def sensitivities(problem: Problem, least: float) -> list[Array]:
    """Along each axis, the share of a pixel's light that would be seen if only that axis had edges.

    It is never under the share `least` of the greatest.
    """
    return [np.maximum(seen, least * seen.max()) for seen in problem.work.made(_seen_along_axes)]


def _seen_along_axes(work: Workspace) -> list[Array]:
    psf = as_volume(work.psf.values)
    found = []
    for axis, (n, (start, stop)) in enumerate(zip(work.grid.shape, work.grid.ends, strict=True)):
        profile = psf.sum(tuple({0, 1, 2} - {axis}))
        lands = (np.arange(n)[:, None] + np.arange(len(profile)) - len(profile) // 2) % n
        found.append((((lands >= start) & (lands < stop)) @ profile).astype(work.dtype))
    return found


def first_estimate(problem: Problem, out: Array, scratch: Sequence[Array]) -> None:
    """Put a starting estimate in `out`: the data, with their gaps filled, spread back through the PSF."""
    light, known = scratch
    problem.light(light, known)
    if not problem.whole:  # A pixel that is left out takes the light of its surroundings.
        blocks = Blocks(light.shape, (1, 2, 2))
        near = out
        blocks.expand(filled_ratio(blocks.sums(light), blocks.sums(known)), near)
        each(lambda out, near, known: np.copyto(out, near, where=known == 0), light, near, known)
    mirror(problem, light)
    problem.work.blur.adjoint(light, out)


def mirror(problem: Problem, u: Array, axes: Sequence[int] = (2, 1, 0)) -> None:
    """Fill the margin with the frame's reflection. The planes of a sheared stack go on sliding there."""
    for axis in axes:
        side = problem.window[axis]
        length = u.shape[axis]
        if side.stop - side.start == length:
            continue
        index = indices(side.start, side.stop, side.start, length - side.stop, False)
        margin = np.flatnonzero(index != np.arange(length))
        index = index[margin]

        def reflect(view: Array, margin: Array = margin, index: Array = index) -> None:
            view[margin] = view[index]

        parts = np.array_split(u, 1 + (u.size >> 21), 0 if axis else 1)
        shared(reflect, (part.swapaxes(0, axis) for part in parts))
        if not axis and (shear := problem.work.of_psf(shear_of)).any():
            for plane, source in zip(margin, index, strict=True):
                u[plane] = np.roll(u[plane], np.rint((plane - source) * shear).astype(int), (0, 1))


def filled_ratio(sums: Array, weights: Array) -> Array:
    """Divide `sums` by `weights`.

    Where a weight is under 1, go over to the ratio of ever larger surroundings.
    """
    if weights.min() >= 1 or weights.size == 1:
        return sums / np.maximum(weights, 1e-30)
    wider = [smoothed(a, _SOFT)[::2, ::2, ::2] * 2 for a in (sums, weights)]
    around = filled_ratio(*wider)
    for axis, n in enumerate(sums.shape):
        around = around.take(np.arange(n) // 2, axis)
    lacking = np.maximum(1 - weights, 0)
    return (sums + lacking * smoothed(around, _SOFT)) / (weights + lacking)
