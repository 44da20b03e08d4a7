"""What the solver of a prior is given, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..arrays import Array
from ..kernels import poisson
from ..model import Blend, Fit, Options, Step
from .haze import Haze
from .loop import Run, Solver, iterate
from .problem import Problem

Starts = dict[str, Array]  # Each prior's solution for the frame before.


class Residuals(NamedTuple):
    """Sums over the observed pixels, which add up over frames and tiles."""

    squares: float = 0.0  # Of the residuals, in units of the noise.
    expected: float = 0.0  # What those should come to: for white noise, nearly the number of pixels.
    counts: float = 0.0  # Above the background.
    light: float = 0.0  # Of the blurred estimate.
    capped: float = 0.0  # As `squares`, but a few pixels cannot carry it.
    products: float = 0.0  # Of neighbouring residuals.

    @classmethod
    def of(cls, problem: Problem, u: Array, out: Array, variance: float = 1.0) -> "Residuals":
        """`out` receives them. A pixel has this share of the `variance` of its photons."""
        problem.work.blur.forward(u, out)
        sums = cls(*poisson.residual(problem.packed, problem.background, problem.depth, out).tolist())
        return sums._replace(expected=sums.expected * variance)

    @classmethod
    def total(cls, parts: Iterable["Residuals"]) -> "Residuals":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def fit(self) -> Fit:
        chi_square = self.squares / self.expected if self.expected else 0.0
        correlation = self.products / self.squares if self.squares else 0.0
        return Fit(chi_square, correlation, self.light / self.counts if self.counts else 1.0)


class Solution(NamedTuple):
    """Its arrays are on the grid, and are valid until the workspace is used again."""

    image: Array  # In photons.
    runs: list[Run]
    residuals: Residuals
    residual_map: Array | None = None  # In units of the noise.
    error: Array | None = None  # One standard deviation, in photons.
    scene: Array | None = None  # What the data were fitted with, if that is not the image itself.


@dataclass(frozen=True)
class Task:
    """`watch` is given a way to the estimate after each step. `last` is started from, and is updated."""

    problem: Problem
    weight: float
    blend: Blend
    options: Options
    variance: float = 1.0  # A pixel's, over that of its photons.
    haze: Haze | None = None
    watch: Callable[[Callable[[], Array], Step], bool] | None = None
    last: Starts | None = None
    corner: Sequence[int] = (0, 0)  # Of a tile, in its frame.
    guide: Problem | None = None  # For a band of a colour image: the mean of all the bands,
    guide_noise: float = 1.0  # with its variance over that of photons.

    def residuals(self, u: Array, out: Array) -> Residuals:
        return Residuals.of(self.problem, u, out, self.variance)

    def run(self, solver: Solver) -> Run:
        watch = None if self.watch is None else partial(self.watch, solver.image)
        return iterate(solver, self.options.tol, self.options.max_iter, watch)
