"""Richardson-Lucy, the baseline: no prior, so the number of iterations is its regularisation."""

from ..arrays import Array
from ..kernels import em, newton
from .loop import Solver
from .problem import Problem


class Lucy(Solver):
    """``u = clip(u K'(f / (Ku + b)) / K'1)``, from a flat start."""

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
