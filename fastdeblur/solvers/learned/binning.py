"""A PSF wider than any that the networks were taught is brought into their range by binning the frame.

Under such a PSF the data hold nothing as fine as a few pixels, so binning loses none of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...operators import Blocks, Psf, Workspace, expand
from ..canvas import binomial_of, smoothed
from ..problem import Photons, Problem
from .view import widths_of

_WIDEST_IN_A_FRAME = 16  # Pixels at half maximum, along any axis.
_WIDEST_IN_A_STACK = 12.5
_BINNED = 7.0  # The width to which a wider PSF is brought.
_FEWEST = 8  # Bins along an axis.
_BEAM = 0.9  # The sigma, in bins, by which the mix is smoothed. The finishing solve sharpens it again.


@dataclass(frozen=True)
class Binning:
    """Bins with these `sides` along z, y and x. The first starts so many pixels `before` the frame."""

    fine: Problem
    sides: Array
    before: Array
    corner: tuple[int, ...]  # Where the binned frame starts in the whole binned image.

    @classmethod
    def of(cls, problem: Problem, corner: Sequence[int]) -> "Binning | None":
        """The bins for a frame, or for a part of one that starts at `corner`. None if it needs none."""
        lengths = np.diff(problem.grid.ends).ravel()
        widths = problem.work.of_psf(widths_of)
        too_wide = widths > (_WIDEST_IN_A_STACK if lengths[0] > 1 else _WIDEST_IN_A_FRAME)
        sides = np.where(
            too_wide, np.minimum(np.ceil(widths / _BINNED), lengths // _FEWEST).clip(1), 1
        ).astype(int)
        if sides.max() == 1:
            return None
        whole, before = np.divmod((0, 0, 0, *corner)[-3:], sides)
        return cls(problem, sides, before, tuple(whole.tolist()))

    @property
    def pixels(self) -> int:
        return math.prod(self.sides.tolist())

    def _sums(self, values: Array) -> Array:
        frame = np.pad(self.fine.in_window(values).astype(self.fine.real), [(n, 0) for n in self.before])
        return Blocks(frame.shape, self.sides).sums(frame)

    def binned(self, problem: Problem) -> Problem:
        """A problem on the fine grid, on the bins. A bin is scaled up for the pixels that it lacks."""
        light, known = problem.work.empty(), np.ones_like(problem.packed)
        problem.light(light, known)
        observed = self._sums(known)
        scale = self.pixels / np.maximum(observed, 1)
        background = self._sums(problem.background * known) * scale
        counts = np.maximum(self._sums(light) * scale + background, 0)
        left_out = 2 * observed < self.pixels
        clipped = None
        if problem.has_clipped:
            where = (self._sums(problem.packed < -1) > 0) & ~left_out
            clipped = (where, counts[where].astype(float))
            left_out |= where
        background[observed == 0] = self.pixels * problem.least_background
        coverage = np.maximum(self._sums(problem.coverage * known), 1) / np.maximum(observed, 1)
        bounds = (self.pixels * problem.bounds[0], self.pixels * problem.bounds[1])
        photons = Photons(
            counts * ~left_out,
            background,
            left_out,
            bounds,
            clipped,
            coverage if problem.has_coverage else None,
        )
        psf = problem.work.psf.placed((-self.before).tolist()).binned(self.sides)
        return Problem(
            Workspace(counts.shape, Psf(psf.values, psf.field), False, problem.work.dtype), photons
        )

    def spread(self, coarse: Problem, values: Array, out: Array) -> Array:
        """Spread light on the grid of the `coarse` problem smoothly over the fine one."""
        corner = coarse.grid.ends[:, 0] * self.sides + self.before - self.fine.grid.ends[:, 0]
        blocky = expand(values / self.pixels, self.sides, self.fine.work.spare, corner)
        return smoothed(blocky, [binomial_of(_BEAM * (side - 1)) for side in self.sides], out)
