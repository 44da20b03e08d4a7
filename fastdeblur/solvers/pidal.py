"""PIDAL (Figueiredo and Bioucas-Dias, 2010)."""

import numpy as np

from ..arrays import Array
from ..kernels import newton, splitting, variation
from ..model import PIDAL
from .paper import PaperSolver
from .problem import Problem

_CHAMBOLLE_STEPS = 5


class Pidal(PaperSolver):
    """ADMM on the splits ``z1 = Ku`` (data), ``z2 = u`` (TV) and ``z3 = u`` (bounds)::

    z_i = prox_i(A_i u - d_i),    d_i += z_i - A_i u
    u   = (K'K + 2)^-1 (K'(z1 + d1) + z2 + d2 + z3 + d3)
    """

    def __init__(self, problem: Problem, weight: float, method: PIDAL) -> None:
        super().__init__(problem, weight, images=3)
        self.alpha = method.alpha or 3 * problem.penalty(weight)
        self.system = problem.work.system(problem.h)

    def step(self) -> float:
        problem, real, u, rhs, z = self.problem, self.problem.real, self.u, self.g, self.scratch
        d_data, d_tv, d_box = self.spare

        problem.work.blur.forward(u, z)
        splitting.data_split(problem.packed, problem.background, real(1 / self.alpha), d_data, z)
        problem.work.blur.adjoint(z, rhs)
        a_tv = np.subtract(u, d_tv, out=d_tv)
        variation.chambolle(
            a_tv, real(max(self.weight, 1e-12) / self.alpha), _CHAMBOLLE_STEPS, problem.h, self.dual, z
        )
        splitting.image_splits(u, z, *self.bounds, a_tv, d_box, rhs)
        problem.work.fourier.solve(rhs, self.system, 1, 0, ridge=2)
        np.subtract(u, rhs, out=rhs)
        return float(newton.projected_step(rhs, real(1), real(-np.inf), real(np.inf), u))

    def prior_gradient(self) -> Array:
        return self.spare[1] * self.problem.real(-self.alpha)
