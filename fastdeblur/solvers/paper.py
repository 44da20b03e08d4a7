"""The paper's four solvers: PLAD, IADMND and IADMNDA, which linearise the data term, and PIDAL.

With ``d' = shrink(grad u - p / alpha, weight / alpha)`` and ``p' = p + alpha (d' - grad u)``, p' is
``p - alpha grad u`` projected on the ball of radius `weight`, and ``alpha (d' - grad u) + p'`` is
``2 p' - p``. So the first three never store d. Their dual field holds ``b = -p``.
"""

from abc import abstractmethod

import numpy as np

from ..arrays import Array
from ..kernels import newton, poisson, splitting, variation
from ..model import IADMND, IADMNDA, PIDAL, PLAD
from .loop import Solver
from .problem import Problem

_CHAMBOLLE_STEPS = 5
# A finished run is judged by how far a step of EM would still move it, over the norm of the data.
_DIVERGED = 0.5
_STALLED = 5e-3


class PaperSolver(Solver):
    """What the paper's solvers share: they start from ``clip(f)``, and stop when ``|u' - u| <= tol |u|``."""

    tol = 2e-4
    max_iter = 200

    def __init__(self, problem: Problem, weight: float, images: int) -> None:
        work = problem.work
        self.problem = problem
        self.weight = weight
        self.u, self.g, self.scratch, *self.spare, self.dual = work.buffers(3 + images, work.grid.components)
        self.bounds = tuple(map(problem.real, problem.bounds))
        if problem.observed < self.u.size:
            problem.smoothed(self.scratch, self.u)
        np.copyto(self.u, problem.counts(self.scratch), where=problem.valid())
        self.u -= problem.background
        np.clip(self.u, *self.bounds, out=self.u)
        for buffer in (*self.spare, self.dual):
            buffer[...] = 0

    def image(self) -> Array:
        return np.clip(self.u, *self.bounds, out=self.g)

    @abstractmethod
    def prior_gradient(self) -> Array:
        """TV's subgradient at u, according to the dual variable."""

    def audit(self, reason: str, tol: float) -> str:
        """Check the reason for stopping by how far a step of EM would still move.

        Where the one curvature suits no pixel, these solvers take small steps far from the minimiser.
        """
        problem = self.problem
        u = self.image()
        g = self.scratch
        back = problem.work.empty()
        problem.back_projection(u, g, back)
        with np.errstate(all="ignore"):
            np.subtract(back, problem.sensitivity, out=g)
            g -= self.prior_gradient()
            g /= np.maximum(back, 1, out=back)
            g *= np.add(u, 0.01 * problem.mean, out=back)
            g += u
            np.clip(g, *self.bounds, out=g)
            g -= u
            moved = g[problem.window]
            counts = problem.counts(back)[problem.window]
            size = max(np.einsum("ijk,ijk", counts, counts), problem.bounds[0] ** 2 * counts.size, 1e-30)
            left = np.sqrt(np.einsum("ijk,ijk", moved, moved) / size)
        if not left < _DIVERGED:
            return "diverged"
        return "stalled" if reason == "converged" and left > max(50 * tol, _STALLED) else reason


class Linearised(PaperSolver):
    """The solvers that linearise the data term: PLAD, IADMND and IADMNDA."""

    def __init__(self, problem: Problem, weight: float, alpha: float | None, images: int = 1) -> None:
        super().__init__(problem, weight, images)
        self.alpha = alpha or problem.penalty(weight)
        self.div_b = self.spare[0]

    def add_prior(self) -> None:
        """``g = K'(1 - f / Ku) + alpha div(d - grad u) + div p``, from ``g = K'(f / Ku)``."""
        newton.lagrangian_gradient(self.problem.sensitivity, self.dual, self.problem.h, self.div_b, self.g)

    def descend(self, omega: float) -> float:
        """``u = clip(u - omega g)``, then the d and p updates."""
        real = self.problem.real
        change: float = newton.projected_step(self.g, real(omega), *self.bounds, self.u)
        newton.shrink_multiplier(self.u, real(self.alpha), real(self.weight), self.problem.h, self.dual)
        return change

    def prior_gradient(self) -> Array:
        return -self.div_b


class Plad(Linearised):
    """The linearised method, whose step is ``u = clip(u - step (K'(1 - f / Ku) + alpha div(d - grad u) + div
    p))``.
    """

    def __init__(self, problem: Problem, weight: float, method: PLAD) -> None:
        super().__init__(problem, weight, method.alpha)
        self.length = method.step or 1 / (4 * problem.curvature + self.alpha * problem.laplacian_norm)

    def step(self) -> float:
        self.problem.back_projection(self.u, self.scratch, self.g)
        self.add_prior()
        return self.descend(self.length)


class Iadmnd(Linearised):
    """One Newton step, on a Hessian that the FFT can invert::

    g = K'(1 - f / Ku) + alpha div(d - grad u) + div p
    u = clip(u - omega (delta K'K + alpha grad'grad)^-1 g)
    """

    def __init__(self, problem: Problem, weight: float, method: IADMND, images: int = 1) -> None:
        super().__init__(problem, weight, method.alpha, images)
        # The estimate is the mean curvature; a constant delta must also hold the darker pixels.
        self.delta = method.delta or 8 * problem.curvature
        self.feasible = method.omega == "feasible"
        self.omega = 1.0
        self.system = problem.work.system(problem.h)

    def back_project(self) -> None:
        self.problem.back_projection(self.u, self.scratch, self.g)

    def step(self) -> float:
        self.back_project()
        self.add_prior()
        self.problem.work.fourier.solve(self.g, self.system, self.delta, self.alpha)
        if self.feasible:
            self.omega = min(self.omega, newton.feasible_step(self.g, *self.bounds, self.u))
            self.stalled = self.omega < 1e-6
        return self.descend(self.omega)


class Iadmnda(Iadmnd):
    """`Iadmnd` with ``delta = <f / v - f / v', v' - v> / |v' - v|^2`` for successive ``v = Ku``."""

    def __init__(self, problem: Problem, weight: float, method: IADMNDA) -> None:
        super().__init__(problem, weight, method, images=2)
        self.safeguarded = method.rule == "safeguarded"
        self.started = False
        self.last = self.spare[1]

    def back_project(self) -> None:
        """Project the data back, and update `delta` from the change in the blurred estimate."""
        problem = self.problem
        v = self.scratch
        problem.work.blur.forward(self.u, v)
        delta = poisson.ratio_and_curvature(
            problem.packed, problem.background, problem.epsilon, False, v, self.last
        )
        problem.work.blur.adjoint(v, self.g)
        if self.started and delta > 0:
            if self.safeguarded:
                delta = min(self.delta + problem.curvature, max(delta, problem.curvature))
            self.delta = min(delta, 1e20)
        self.started = True


class Pidal(PaperSolver):
    """Figueiredo and Bioucas-Dias (2010). ADMM on ``z1 = Ku`` (data), ``z2 = u`` (TV), ``z3 = u`` (bounds)::

    z_i = prox_i(A_i u - d_i),    d_i += z_i - A_i u
    u   = (K'K + 2)^-1 (K'(z1 + d1) + z2 + d2 + z3 + d3)
    """

    def __init__(self, problem: Problem, weight: float, method: PIDAL) -> None:
        super().__init__(problem, weight, images=3)
        self.alpha = method.alpha or 3 * problem.penalty(weight)
        self.system = problem.work.system(problem.h)

    def step(self) -> float:
        problem = self.problem
        real = self.problem.real
        u = self.u
        rhs = self.g
        z = self.scratch
        d_data, d_tv, d_box = self.spare

        problem.work.blur.forward(u, z)
        splitting.data_split(problem.packed, problem.background, real(1 / self.alpha), d_data, z)
        problem.work.blur.adjoint(z, rhs)
        a_tv = np.subtract(u, d_tv, out=d_tv)
        strength = real(max(self.weight, 1e-12) / self.alpha)
        variation.chambolle(a_tv, strength, _CHAMBOLLE_STEPS, problem.h, self.dual, z)
        splitting.image_splits(u, z, *self.bounds, a_tv, d_box, rhs)
        problem.work.fourier.solve(rhs, self.system, 1, 0, ridge=2)
        np.subtract(u, rhs, out=rhs)
        return float(newton.projected_step(rhs, real(1), real(-np.inf), real(np.inf), u))

    def prior_gradient(self) -> Array:
        return self.spare[1] * self.problem.real(-self.alpha)
