"""The default: Richardson-Lucy's iterates, mixed pixel by pixel by a small network, twice over."""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..kernels import candidates, network, smooth
from ..kernels.bands import copy, each
from ..model import ADAPTIVE
from ..operators import FWHM_PER_SIGMA, Core
from .haze import Haze
from .light import Light, is_lost, keep_highlights
from .loop import Solver
from .network import Canvas, binomial, describe, network_for, smoothed
from .problem import Problem
from .richardson_lucy import AcceleratedLucy, first_estimate
from .task import Solution, Task

PASSES = 2
# In 2D and in 3D: the iterations of a pass after which the estimate is kept.
_STOPS = ((2, 6, 14), (2, 5, 10))
# For each width at half maximum of a PSF, in pixels: the width that a result is drawn with.
# No scene is known more finely, and points then come out round (Magain, Courbin and Sohy, 1998).
_PSF_WIDTHS, _DRAWN_WIDTHS = (0, 2.35, 4.8, 6.6), (0, 1.15, 1.15, 1.7)
_RIM = 1.15  # The mean square of all the residuals over that of the inner ones.
_GUIDED_KNEE = 1.5  # Sigmas. A band that is flat must not take on the corrections that suit its guide.
_NONE, _THREE, _FIVE, _SEVEN = map(binomial, (1, 3, 5, 7))
_NINE = np.insert(_FIVE, [1, 2, 3, 4], 0)
_MISFIT = 1.5  # A chi-square above which the margin may be to blame.
_LEAST_NOISE = 1e-4  # Of the camera's, for a weight of 0.


def drawing_taps(core: Core) -> list[Array]:
    """The filter that a result is drawn through, along z, y and x."""
    sigmas = np.interp(core.fwhm, _PSF_WIDTHS, _DRAWN_WIDTHS) / FWHM_PER_SIGMA
    sides = [math.exp(-0.5 / sigma**2) if sigma else 0.0 for sigma in sigmas]
    return [np.array([side, 1, side]) / (1 + 2 * side) if side else np.ones(1) for side in sides]


def undrawn(image: Array, core: Core, periodic: bool) -> Array:
    """The scene from which a result was drawn. The filter passes every frequency, so it can be undone."""
    for axis, taps in enumerate(drawing_taps(core)):
        if len(taps) > 1:
            n, lines = image.shape[axis], np.moveaxis(image, axis, -1)
            lines = lines if periodic else np.concatenate([lines, lines[..., ::-1]], -1)
            transfer = taps[1] + 2 * taps[0] * np.cos(2 * np.pi * np.fft.rfftfreq(lines.shape[-1]))
            lines = np.fft.irfft(np.fft.rfft(lines) / transfer, lines.shape[-1])
            image = np.moveaxis(lines[..., :n], -1, axis)
    return image


class Learned(Solver):
    """Each pass runs `AcceleratedLucy` from a start, and keeps three of its iterates.

    Those, the start, smoothed copies of the start, and the data are the candidates. A network gives each
    pixel a mix of them and a small correction, which is the start of the next pass. So Richardson-Lucy is
    stopped at the right iteration for each pixel, and the PSF, borders and masks are its business alone.

    With a tolerance of the caller's, the last pass repeats until that is met. With a `guide`, which runs in
    step, the mix is the one that suits the guide.
    """

    tol = math.inf
    max_iter = 10000

    def __init__(
        self,
        problem: Problem,
        noise: float = 1.0,
        haze: Haze | None = None,
        corner: Sequence[int] = (0, 0),
        guide: "Learned | None" = None,
    ) -> None:
        """`noise` scales the variance that is assumed. `haze` gives a start, and is in the background."""
        self._problem, self._scale, self._guide = problem, 1 / noise, guide
        *images, _ = problem.work.buffers(6)
        self.images, self.start = tuple(images), images[candidates.START]
        # Two images that are free once the last mix has been made.
        self.scratch, self.spare = images[candidates.START], images[candidates.EARLY]
        self.canvas = Canvas(problem.grid, corner)
        self.description = describe(problem.work.psf.values)
        self._deep = len(self.canvas.planes) > 1
        self._stops = _STOPS[self._deep]
        self.least_iterations = PASSES * self._stops[-1]
        # The smoothed copies are made in buffers that are idle between iterations.
        own = [images[number] for number in (candidates.LAST, candidates.SOFT, candidates.SOFTER)]
        self._lucy = AcceleratedLucy(problem, [*own, problem.work.spare])
        self._pass, self._iteration, self._hazy = 0, 0, haze is not None
        if haze is None:
            first_estimate(problem, self.start, images[-2:])
        else:
            haze.scene_on(problem.grid, self.start)

    def step(self) -> float:
        if self._iteration == self._stops[-1]:
            self._mix_into(self.start)
            self._pass, self._iteration = min(self._pass + 1, PASSES - 1), 0
        if self._guide is not None:
            self._guide.step()
        if not self._iteration:
            self._lucy.restart(self.start)
        self._iteration += 1
        change = self._lucy.step()
        for number, stop in zip((candidates.EARLY, candidates.MIDDLE), self._stops, strict=False):
            if self._iteration == stop:
                copy(self._lucy.image(), self.images[number])
        return change

    def image(self) -> Array:
        """The latest iterate, which is not yet mixed."""
        return self._lucy.image()

    def candidates(self) -> tuple[tuple[Array, ...], Array, Array, Array]:
        """The images, the coarse maps, the counts and the background. This ends the pass."""
        images, canvas, depth = self.images, self.canvas, _THREE if self._deep else _NONE
        for number, stop in zip((candidates.EARLY, candidates.MIDDLE), self._stops, strict=False):
            if self._iteration < stop:
                copy(self._lucy.image(), images[number])
        canvas.smooth(self.start, (_NONE, _FIVE, _FIVE), images[candidates.SOFT])
        canvas.smooth(images[candidates.SOFT], (depth, _NINE, _NINE), images[candidates.SOFTER])
        means = canvas.coarse(self.start)
        maps, ranked = np.empty((3, *means.shape), means.dtype), np.empty_like(means)
        smoothed(means, (_FIVE if self._deep else _NONE, _SEVEN, _SEVEN), maps[0])
        for least, out in zip((False, True), maps[1:], strict=True):
            smooth.rank(means, least, ranked)
            smoothed(ranked, (_NONE, _THREE, _THREE), out)
        return images, maps, self._problem.packed, self._problem.background

    def mixed(self) -> Array:
        """The mix of this pass, which ends it."""
        self._mix_into(self._lucy.image())
        return self._lucy.image()

    def result(self) -> Array:
        """The mix, with the data's light."""
        problem, u = self._problem, self.mixed()
        light = Light(problem, self.canvas, self._hazy, (self.scratch, self.spare))
        if is_lost(means := light.misfit(u)):
            copy(self.images[candidates.MIDDLE], u)
        else:
            light.fit_sources(u, means, 1 / self._scale)
        del means
        light.fit_total(u, light.misfit(u))
        if problem.has_clipped:
            keep_highlights(problem, u)
        return u

    def fit_margin(self, residuals: Array) -> bool:
        """The margin was solved for beside another window. Fit it anew if the rim's `residuals` are worse."""
        problem, residuals = self._problem, residuals[self._problem.window]
        if problem.grid.periodic:
            return False
        rims = np.minimum(problem.work.core.pixels(1, 1), np.array(residuals.shape) // 3)
        inner = residuals[tuple(slice(rim, n - rim) for rim, n in zip(rims, residuals.shape, strict=True))]
        whole, middle = (sum(each(lambda r: float((r * r).sum()), a)) / a.size for a in (residuals, inner))
        if not whole > _RIM * middle:
            return False
        self._lucy.restart(self._lucy.image())
        self._lucy.hold_window()
        for _ in range(self._stops[-1]):
            self._lucy.step()
        return True

    def _mix_into(self, out: Array) -> None:
        """The margin is that of the latest iterate."""
        problem = self._problem
        own, canvas = self.candidates(), self.canvas
        seen, tiles = own if self._guide is None else self._guide.candidates(), canvas.tiles()
        net = network_for(self._deep, self._pass, tuple(self.description.tolist()))
        table = net.table(int((tiles[:, 4] - tiles[:, 3]).max()) + 2 * network.HALO)
        knee = float(candidates.REACH) if self._guide is None else _GUIDED_KNEE
        place = tiles, canvas.rows, canvas.columns, canvas.frame
        network.mix(*own, *seen, self._scale, knee, *place, table, net.weights, mixed := problem.work.spare)
        if out is not self._lucy.image():
            copy(self._lucy.image(), out)
        copy(mixed[problem.window], out[problem.window], bounds=problem.bounds)


def solve(task: Task) -> Solution:
    problem, guide, noise = task.problem, None, max(task.weight * ADAPTIVE.scale, _LEAST_NOISE)
    if task.guide is not None:
        noise *= task.guide_noise
        guide = Learned(task.guide, corner=task.corner)
    solver = Learned(problem, noise, task.haze, task.corner, guide)
    run = task.run(solver)
    if run.reason == "diverged":
        problem.as_observed(u := solver.image())
    else:
        u = solver.result()
    residuals, drawn = solver.scratch, solver.spare
    sums = task.residuals(u, residuals)
    if sums.squares > _MISFIT * sums.expected and run.reason != "diverged" and solver.fit_margin(residuals):
        sums = task.residuals(u, residuals)
    solver.canvas.smooth(u, drawing_taps(problem.work.core), drawn)
    return Solution(drawn, [run], sums)
