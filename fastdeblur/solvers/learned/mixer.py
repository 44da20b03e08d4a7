"""The default's passes: a few preconditioned steps, whose results a small network mixes pixel by pixel."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...kernels import candidates, network
from ...kernels.bands import copy
from ...operators.shear import shear_of
from ..canvas import Canvas, binomial, smoothed
from ..haze import Haze
from ..loop import Solver
from ..problem import Problem
from ..richardson_lucy import AcceleratedLucy, first_estimate
from ..surroundings import least_nearby, median_nearby
from .ends import is_compact
from .network import describe, program
from .passes import Passes, shipped
from .steps import WienerSteps
from .view import boxes_of, view_of, widths_of

_KEPT = (candidates.EARLY, candidates.MIDDLE, candidates.LAST)
_GUIDED_KNEE = 1.5  # Sigmas. A band that is flat must not take on the corrections that suit its guide.
_THICK = 3.0  # Planes at half maximum. Under a thinner PSF, a plain first step gains nothing.
_NONE = binomial(1)
_THREE = binomial(3)
_FIVE = binomial(5)
_SEVEN = binomial(7)
_NINE = np.insert(_FIVE, [1, 2, 3, 4], 0)


class Learned(Solver):
    """The default's solver. Each pass takes a few steps from a start, and keeps three results.

    Those, the start, smoothed copies of the start, and the data are the candidates. A network gives each
    pixel a mix of them and a small correction, which is the start of the next pass. So the iteration is
    stopped at the right place for each pixel, and the PSF, borders and masks are its business alone.

    If more steps are asked for, the last pass repeats. With a `guide`, which runs in step, the mix is the one
    that suits the guide.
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
        passes: Passes | None = None,
    ) -> None:
        """`noise` scales the variance that is assumed. `haze` is in the background, and may give a start."""
        self._problem = problem
        self._scale = np.float32(1 / noise)
        self._guide = guide
        planes = problem.window[0]
        self._deep = planes.stop - planes.start > 1
        self.passes = passes or shipped(self._deep)
        self.least_iterations = sum(len(one.strides) for one in self.passes)
        # The first pass's steps are of like size, so a small one among them is no sign of convergence.
        self.warm_up = len(self.passes[0].strides)
        block = max(one.in_plane.block for one in self.passes)
        halo = max(one.in_plane.halo for one in self.passes)
        self.canvas = Canvas(problem.grid, corner, block, halo)
        self.view = view_of(problem.grid, self.canvas, corner, problem.work.of_psf(shear_of), self.passes[-1])
        self.description = problem.work.of_psf(describe)
        self.images = tuple(problem.work.buffers(6)[:6])
        self.start = self.images[candidates.START]
        self.scratch = self.start  # The loop's name for a buffer that is free once the run has ended.
        # The smoothed copies of the start are made only once a pass has taken its steps.
        self._steps = WienerSteps(problem, self.images[candidates.SOFT], self.images[candidates.SOFTER])
        self._pass = 0
        self._taken = 0  # Steps of this pass.
        self._anchor: Array | None = None  # The last pass's first result, if that pass is repeated.
        # With little haze, the coarse scene is a worse start than the data: it has lost their detail.
        if haze is None or is_compact(problem, haze):
            first_estimate(problem, self.start, self.images[-2:])
            if problem.work.of_psf(widths_of)[0] > _THICK:
                self._take_plain_step()
        else:
            haze.scene_on(problem.grid, self.start)
        copy(self.start, self.start, bounds=problem.bounds)
        self._steps.restart(self.start)

    def _take_plain_step(self) -> None:
        """Improve the start by a step of Richardson-Lucy.

        The sharper steps would put the light of a body beyond the stack's ends into its last planes.
        """
        lucy = AcceleratedLucy(self._problem, [self.start, *(self.images[number] for number in _KEPT)])
        lucy.restart(self.start)
        lucy.step()

    def step(self) -> float:
        """Take the next step. If a pass has just ended, first mix its results into a new start."""
        if self._taken == len(self.passes[self._pass].strides):
            self._mix_into(self.start)
            if self._pass == len(self.passes) - 1:
                self._pull_start_to_anchor()
            self._steps.restart(self.start)
            self._pass = min(self._pass + 1, len(self.passes) - 1)
            self._taken = 0
        if self._guide is not None:
            self._guide.step()
        out = self._candidates_to_come()[0]
        stride = self.passes[self._pass].strides[self._taken]
        self._taken += 1
        return self._steps.take(stride, out)

    def _pull_start_to_anchor(self) -> None:
        """Move the start of a repeated pass halfway back to the anchor.

        The network was not trained on its own results, so without this each repeat would lose more detail.
        """
        if self._anchor is None:
            self._anchor = self.start.copy()
        self.start += self._anchor
        self.start /= 2

    def _candidates_to_come(self) -> list[Array]:
        """The images of those kept results that this pass has not reached."""
        done = sum(stride.kept for stride in self.passes[self._pass].strides[: self._taken])
        return [self.images[number] for number in _KEPT[done:]]

    def image(self) -> Array:
        """The latest step's result, which is not yet mixed."""
        return self._steps.latest

    def sources(self) -> candidates.Sources:
        """End the pass, and return the images and maps that the candidates are made from."""
        images = self.images
        canvas = self.canvas
        for image in self._candidates_to_come():
            copy(self._steps.latest, image)
        canvas.smooth(self.start, (_NONE, _FIVE, _FIVE), images[candidates.SOFT])
        depth = _THREE if self._deep else _NONE
        canvas.smooth(images[candidates.SOFT], (depth, _NINE, _NINE), images[candidates.SOFTER])
        means = canvas.coarse(self.start)
        maps = np.empty((3, *means.shape), means.dtype)
        smoothed(means, (_FIVE if self._deep else _NONE, _SEVEN, _SEVEN), maps[0])
        smoothed(median_nearby(means), (_NONE, _THREE, _THREE), maps[1])
        smoothed(least_nearby(means), (_NONE, _THREE, _THREE), maps[2])
        problem = self._problem
        first = canvas.planes[0]
        return candidates.Sources(
            images, maps, problem.packed, problem.background, problem.coverage, first, self._scale
        )

    def mixed(self, log_errors: Array | None = None) -> Array:
        """End the pass and return its mix. `log_errors` receives the network's estimate of the error."""
        self._mix_into(self.images[candidates.LAST], log_errors)
        return self.images[candidates.LAST]

    def _mix_into(self, out: Array, log_errors: Array | None = None) -> None:
        """Mix the candidates into `out`. Outside the frame, copy one of the steps' results.

        After the first pass it is the earliest one. Later steps are unstable where data are few.
        """
        problem = self._problem
        own = self.sources()
        if self._guide is None:
            blend = network.Blend(own, own, candidates.REACH)
        else:
            of_guide = self._guide.sources()._replace(scale=self._scale)
            blend = network.Blend(own, of_guide, np.float32(_GUIDED_KNEE))
        current = self.passes[self._pass]
        boxes = boxes_of(self.view, current)
        planes, _, width = np.diff(boxes).max(0).ravel().tolist()
        planes = min(planes + 2 * current.in_depth.halo, self.view.shape[0])
        code = program(current, tuple(self.description.tolist()), planes, width, log_errors is not None)
        mixed = problem.work.spare
        network.mix(blend, self.view, boxes, code, mixed if log_errors is None else log_errors, mixed)
        margin = self.images[candidates.EARLY if self._pass else candidates.LAST]
        for part in problem.grid.margins() if out is not margin else ():
            out[part] = margin[part]
        copy(mixed[problem.window], out[problem.window], bounds=problem.bounds)
