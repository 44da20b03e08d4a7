"""The solver of the named priors: accelerated expectation maximisation, with a dual carried along."""

import math

import numpy as np

from ..arrays import Array
from ..kernels import em
from ..model import Prior
from .loop import Solver
from .problem import Problem
from .schedule import Remaining, Schedule, Swing, wavefront

_LEAST_START = 0.1  # A warm start gives each pixel at least this share of the smoothed data.
# Extrapolation leaves a pixel at least this share of its light, since its next step is in proportion to that.
_KEEP = 0.3


class AcceleratedEM(Solver):
    """Minimises the model under any prior, at any brightness.

    With ``t = u`` for TV, A the gradient and y the extrapolated point, an iteration is::

        tau    = y / max(K'1, K'(f / Ky))                   each pixel's own step
        target = y - tau K'(1 - f / Ky)                     Richardson-Lucy's step
        p      = project(p + sigma A(clip(target - tau A'p) - lag t))     once or more
        t'     = clip(target - tau A'p)
        y'     = t' + beta (t' - t) + omega (t' - y)

    Other priors take the same step in the square root t of the intensity. Momentum amplifies the error of an
    inexact proximal step until the iteration oscillates. Showing the dual ``t' - lag t``, with lag
    near beta, damps that and moves no fixed point, so few dual steps are enough.
    """

    max_iter = 10000

    def __init__(self, problem: Problem, weight: float, prior: Prior, start: Array | None = None) -> None:
        work = problem.work
        *images, self._p = work.buffers(len(em.Iterates._fields), prior.components(work.grid.components))
        state = em.Iterates(*images)
        self._state = state
        self._problem = problem
        self._prior = prior
        self._weight = weight * prior.scale
        self._root = em.Root(prior.hessian) if prior.square_root else None
        # Counting the even part of the background as light lengthens the steps on a bright sky.
        pedestal = problem.least_background
        self._pedestal = pedestal
        self._background = problem.background - problem.real(pedestal) if pedestal else problem.background
        self._bounds = tuple(problem.real((u + pedestal) ** prior.power) for u in problem.bounds)
        self._schedule = Schedule(prior, self._weight)
        self._moved = np.empty(work.grid.shape[:2])
        self.scratch = state.trial
        self._swing = Swing(state.t[problem.window], self._moved[problem.window[:2]], prior.square_root)
        self._remaining = Remaining(prior, self._weight, *self._begin(start), float(np.finfo(work.dtype).eps))

    def _begin(self, start: Array | None) -> tuple[float, float]:
        """Set the first estimate. Returns its norm, and the brightness of its typical photon."""
        problem = self._problem
        state = self._state
        u = state.target
        problem.smoothed(self.scratch, u)
        if start is not None:  # A pixel that starts at zero would take long to light up.
            u *= _LEAST_START
            np.maximum(np.add(start, self._pedestal, out=self.scratch), u, out=u)
        np.clip(u, *(max(bound + self._pedestal, float(problem.epsilon)) for bound in problem.bounds), out=u)
        if self._prior.square_root:
            np.sqrt(u, out=state.t)
        else:
            state.t[...] = u
        state.extrapolated[...] = state.t
        self._p.fill(0)
        in_frame = u[problem.window]
        squares = float(np.einsum("ijk,ijk->ij", in_frame, in_frame).sum(dtype=float))
        return math.sqrt(squares), squares / (in_frame.size * problem.mean) if problem.mean else 1.0

    def step(self) -> float:
        problem = self._problem
        state = self._state
        p = self._p
        root = self._root
        real = problem.real
        h = problem.h
        schedule = self._schedule
        prior = self._prior
        schedule.advance()
        keep = real(_KEEP**prior.power)
        least = real(problem.epsilon**prior.power)
        momentum = em.Momentum(real(schedule.beta), real(schedule.omega), keep, least)
        lag = real(schedule.lag)
        steps = schedule.dual_steps
        inertia = real(schedule.inertia(problem.laplacian_norm))
        give = real(prior.huber * (1 - lag) / self._weight if self._weight else 0)

        problem.back_projection(state.target, state.tau, state.target, self._background)
        for index, span in wavefront(state.t.shape, 2 * steps + 1):
            if index == 2 * steps:
                em.advance(state, p, h, root, self._bounds, momentum, problem.grid.ends, self._moved, span)
            elif index % 2:
                em.ascend(state, p, h, root, inertia, give, real(self._weight), span)
            else:
                em.predict(state, problem.sensitivity, p, h, root, self._bounds, lag, index == 0, span)

        if self._swing.after(schedule.iteration):
            schedule.calm()
        distance = self._remaining.after(math.sqrt(self._moved.sum()))
        self.tol = self._remaining.enough
        return distance

    def image(self) -> Array:
        """The estimate in photons. It is written into a buffer that the next step reuses."""
        u = self._state.tau
        if self._prior.square_root:
            np.square(self._state.t, out=u)
        else:
            u[...] = self._state.t
        if self._pedestal:
            u -= self._pedestal
        return np.clip(u, *self._problem.bounds, out=u)
