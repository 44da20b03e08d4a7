"""What the solver of a prior is given, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ..arrays import Array
from ..kernels import poisson
from ..model import Blend, Fit, Options, Step
from ..operators import Core
from .haze import Haze
from .loop import Run, Solver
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
        """Sum the residuals of the scene `u`, and put their map in `out`.

        `variance` is a pixel's variance over that of its photons, which is under 1 if the noise was smoothed.
        """
        problem.work.blur.forward(u, out)
        sums = cls(*poisson.residual(problem.packed, problem.background, problem.coverage, out).tolist())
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
    """A solver's result. Its arrays are on the grid, and are valid until the workspace is used again."""

    image: Array  # In photons.
    runs: list[Run]
    residuals: Residuals
    residual_map: Array | None = None  # In units of the noise.
    error: Array | None = None  # One standard deviation, in photons.
    scene: Array | None = None  # What the data were fitted with, if that is not the image itself.
    finishing: Array | None = None  # If it was asked for: what the finishing solve changed, in photons.


@dataclass(frozen=True)
class Task:
    """One frame's problem, with the settings to solve it by.

    After each step, `watch` is called with a function that gives the estimate, and may return True to stop.
    `last` holds the solutions that a warm start begins from, and is updated.
    """

    problem: Problem
    weight: float
    blend: Blend
    options: Options
    variance: float = 1.0  # A pixel's variance over that of its photons.
    haze: Haze | None = None
    watch: Callable[[Callable[[], Array], Step], bool] | None = None
    last: Starts | None = None
    corner: Sequence[int] = (0, 0)  # Where a tile starts in its frame.
    guide: Problem | None = None  # For a band of a colour image: the mean of all the bands.
    guide_noise: float = 1.0  # The guide's variance over that of photons.

    def residuals(self, u: Array, out: Array) -> Residuals:
        return Residuals.of(self.problem, u, out, self.variance)

    def watching(self, solver: Solver) -> Callable[[Step], bool] | None:
        """What `iterate` is to call after each of this solver's steps."""
        return None if self.watch is None else partial(self.watch, solver.image)


@dataclass(frozen=True)
class Backend:
    """The solver of a prior, and all that the rest of the package needs to know of it.

    Attributes
    ----------
    weight
        The weight that suits every image. If it is None, the weight is searched for on each image.
    estimates_errors
        Whether it gives each pixel's error.
    uses_saturated
        Whether it takes saturated pixels as lower limits. If not, they are only left out.
    takes_guide
        Whether the bands of a colour image can be steered by their mean.
    refines_split
        Whether a split PSF is made to suit the brightest points.
    thin_margin
        Whether a stack needs only the margin that keeps light from wrapping round.
    reach_across_stack
        The pixels across the field of a stack on which each pixel's result depends, beyond the PSF's reach.
    usual_misfit
        The chi-square that a sound solve may leave on a bright scene.
    unsmoothed
        If its results are smoothed, the function that undoes that, given the PSF's core and whether the
        borders are periodic.
    """

    solve: Callable[[Task], Solution]
    weight: float | None = None
    estimates_errors: bool = False
    uses_saturated: bool = False
    takes_guide: bool = False
    refines_split: bool = False
    thin_margin: bool = False
    reach_across_stack: int = 14
    usual_misfit: float = 1.0
    unsmoothed: Callable[[Array, Core, bool], Array] | None = None
