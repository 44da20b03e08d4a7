"""The default solver: accelerated expectation maximisation, with the prior's dual carried along."""

import math

import numpy as np

from ..arrays import Array
from ..kernels import em
from ..model.priors import Prior
from ..model.problem import Problem
from .loop import Solver
from .stopping import Remaining, Swing
from .wavefront import wavefront

IMAGES = 5
_STILL = 0.01  # A step that is this share of the photon noise changes nothing that matters.
_KEEP = 0.3  # Extrapolation leaves a pixel this much of its light, since its step is in proportion.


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
        work, real = problem.work, problem.real
        *state, self._p = work.buffers(IMAGES, prior.components(work.grid.components))
        self._t, self._ahead, self._target, self._tau, self.scratch = self._state = tuple(state)
        self._problem, self._prior, self._weight = problem, prior, weight * prior.scale
        # Counting the even part of the background as light lengthens the steps on a bright sky.
        self._lift = lift = problem.least_background
        self._background = problem.background - real(lift) if lift else problem.background
        power = prior.power
        self._bounds = (real((problem.lower + lift) ** power), real((problem.upper + lift) ** power))
        self._floor = (real(_KEEP**power), real(problem.floor**power))
        self._curved = prior.curved if prior.rooted else None
        self._norm = problem.laplacian_norm ** (2 if prior.curved else 1)
        # The Hessian's dual is slower than the gradient's, and needs all the damping it can get.
        self._delay = 3 if prior.curved else 7.5
        self._omega = 0 if prior.curved and self._weight > 0.1 else 0.5
        self._sums = np.empty(work.grid.shape[:2])
        self._swing = Swing(self._t[problem.window], self._sums[problem.window[:2]], prior.rooted)
        self._iteration = self._age = self._extra_steps = 0
        size, level = self._begin(start)
        # The weight that TV would need to pull as hard. It sets the problem's stiffness.
        pull = self._weight * power * level ** (power - 1)
        self._noise = size / math.sqrt(level)
        self._remaining = Remaining(size, self._noise, pull, float(np.finfo(work.dtype).eps))

    def _begin(self, start: Array | None) -> tuple[float, float]:
        """Set the first estimate. Returns its norm, and the brightness of its typical photon."""
        problem, u = self._problem, self._target
        problem.smoothed(self.scratch, u)
        if start is not None:  # A pixel that starts at zero would take long to light up.
            u *= 0.1
            np.maximum(np.add(start, self._lift, out=self.scratch), u, out=u)
        np.clip(
            u,
            *(max(bound + self._lift, float(problem.floor)) for bound in (problem.lower, problem.upper)),
            out=u,
        )
        (np.sqrt if self._prior.rooted else np.positive)(u, out=self._t)
        self._ahead[...] = self._t
        self._p.fill(0)
        seen = u[problem.window]
        squares = float(np.einsum("ijk,ijk->ij", seen, seen).sum(dtype=float))
        return math.sqrt(squares), squares / (seen.size * problem.mean) if problem.mean else 1.0

    def _dual_steps(self) -> int:
        """A stronger prior carries information further, and so needs more steps."""
        if self._prior.rooted:
            strength = self._weight / (4 if self._prior.curved else 20)
        elif (strength := self._weight) <= 0.012 and self._iteration <= 20:
            return 1
        return min(max(2 * math.ceil(4 * math.sqrt(strength)), 2) + self._extra_steps, 32)

    def step(self) -> float:
        problem, state, p, curved = self._problem, self._state, self._p, self._curved
        real, h = problem.real, problem.h
        self._iteration += 1
        k = self._age = self._age + 1
        momentum = (real((k - 1) / (k + 2)), real(self._omega), *self._floor)
        lag, steps = real(max(0, 1 - self._delay / (k + 1))), self._dual_steps()
        # sigma tau |A|^2 may near 2 only if steps come in pairs, whose overshoots cancel.
        inertia = real(self._norm / (2 if steps == 1 else 3.84))
        give = real(self._prior.corner * (1 - lag) / self._weight if self._weight else 0)

        problem.back_projection(self._target, self._tau, self._target, self._background)
        for index, span in wavefront(self._t.shape, 2 * steps + 1):
            if index == 2 * steps:
                em.advance(state, p, h, curved, self._bounds, momentum, problem.ends, self._sums, span)
            elif index % 2:
                em.ascend(state, p, h, curved, inertia, give, real(self._weight), span)
            else:
                em.predict(state, problem.coverage, p, h, curved, self._bounds, lag, index == 0, span)

        return self._judge()

    def _judge(self) -> float:
        """Calm the iteration if it swings, and estimate the distance left."""
        if self._swing.after(self._iteration):
            self._omega, self._age, self._extra_steps = 0, self._age // 2, min(self._extra_steps + 2, 8)
        moved = math.sqrt(self._sums.sum())
        distance = self._remaining.after(moved)
        self.tol = self._remaining.enough * self._prior.slack
        if self._prior.rooted:
            # These priors are not convex. Their first steps bounce, so a short one proves nothing;
            # their last ones can drift for ever, by amounts that the data cannot tell apart.
            if self._iteration < 10:
                self.tol = 1e-9
            elif self._iteration >= 40 and moved < _STILL * self._noise:
                self.tol = math.inf
        return distance

    def image(self) -> Array:
        u = (np.square if self._prior.rooted else np.positive)(self._t, out=self._tau)
        if self._lift:
            u -= self._lift
        return np.clip(u, self._problem.lower, self._problem.upper, out=u)
