"""The paper's methods that linearise the data term: PLAD, IADMND and IADMNDA.

With ``d' = shrink(grad u - p / alpha, weight / alpha)`` and ``p' = p + alpha (d' - grad u)``, p' is
``p - alpha grad u`` projected on the ball of radius `weight`, and ``alpha (d' - grad u) + p'`` is
``2 p' - p``. So d is never stored. The dual field holds ``b = -p``.
"""

from ..arrays import Array
from ..kernels import newton, poisson
from ..model import IADMND, IADMNDA, PLAD
from .paper import PaperSolver
from .problem import Problem


class Linearised(PaperSolver):
    def __init__(self, problem: Problem, weight: float, alpha: float | None, images: int = 1) -> None:
        super().__init__(problem, weight, images)
        self.alpha, self.div_b = alpha or problem.penalty(weight), self.spare[0]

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
    """``u = clip(u - step (K'(1 - f / Ku) + alpha div(d - grad u) + div p))``."""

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
        self.feasible, self.omega = method.omega == "feasible", 1.0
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
        self.safeguarded, self.started = method.rule == "safeguarded", False

    def back_project(self) -> None:
        problem, v = self.problem, self.scratch
        problem.work.blur.forward(self.u, v)
        delta = poisson.ratio_and_curvature(
            problem.packed, problem.background, problem.epsilon, v, self.spare[1]
        )
        problem.work.blur.adjoint(v, self.g)
        if self.started and delta > 0:
            if self.safeguarded:
                delta = min(self.delta + problem.curvature, max(delta, problem.curvature))
            self.delta = min(delta, 1e20)
        self.started = True
