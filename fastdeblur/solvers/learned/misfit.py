"""The *misfit* of a scene, which is its local chi-square less 1, and how fast the steps lessen it."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...operators import Workspace
from ..canvas import Canvas, binomial_of, smoothed
from ..surroundings import widened
from .patchwork import SIDES
from .view import widths_of

BEGIN = 0.5  # The misfit above which a gate opens.
_PROGRESS = (0.75, 0.9)  # A place stalls as the share of the misfit that a round leaves rises through this.
_SLIGHT = 0.3  # A misfit that is added for that share, since a gain far under it is not worth a round.
# A wrong PSF soon stops all progress, but for a few places that would keep the steps going on the whole grid.
# So the second round is also judged by regions. Under exact PSFs, it left at most 0.81 of their misfit.
_IN_REGION = (0.8, 0.87)  # As `_PROGRESS`.
_REGION = 20  # The sigma of a region, in neighbourhoods.
_HEAVIEST = 10.0  # No place counts in its region for more than this misfit, so one bad source stops no other.
_SAMPLED = 3.0  # The misfit is measured as if the pixels were binned until the PSF was so many wide.
_AROUND_IN_PLANE = (0, 4, 4)  # The sigmas of the neighbourhood of a misfit, in those pixels.
_AROUND_IN_DEPTH = (1.4, 2.8, 2.8)


class Scales(NamedTuple):
    """The filters that measure a misfit: of the residuals, and of their squares in blocks."""

    residuals: list[Array]
    squares: list[Array]
    pixels: float  # In one of the bins that would bring the PSF to its usual width.

    @classmethod
    def of(cls, work: Workspace) -> "Scales":
        """Under a wide PSF, a misfit is spread so thin that only the residuals' local means show it."""
        deep = np.ptp(work.grid.ends[0]) > 1
        binning = np.maximum(work.of_psf(widths_of) / _SAMPLED, 1)
        around = binning * (_AROUND_IN_DEPTH if deep else _AROUND_IN_PLANE) / SIDES
        residuals = list(map(binomial_of, 0.4 * np.sqrt(binning**2 - 1)))
        return cls(residuals, list(map(binomial_of, around)), float(binning.prod()))

    def spread(self, blocks: Array) -> Array:
        """Widen a map of blocks by about a neighbourhood, and soften its edge."""
        return smoothed(widened(blocks, list(map(self.reach, self.squares))), self.squares)

    def around(self, misfit: Array) -> Array:
        """The mean misfit in the surroundings of each neighbourhood."""
        return smoothed(smoothed(misfit.clip(0), self.squares), self.squares)

    def stalled(self, after: Array, before: Array) -> Array:
        """For each block, how far a round has failed to lessen the misfit round it, from 0 to 1."""
        slight = _SLIGHT / self.pixels  # Under a wide PSF, a slight gain moves much light.
        return ramp((self.around(after) + slight) / (self.around(before) + slight), _PROGRESS)

    def stalled_in_region(self, after: Array, before: Array) -> Array:
        """As `stalled`, but over the block's whole region. Only places with a misfit above `BEGIN` count."""
        weights = (before > BEGIN) / (1 + np.maximum(after, before).clip(0) / _HEAVIEST)
        sums = [one.clip(0) * weights for one in (after, before)]
        for axis, taps in enumerate(self.squares):
            filters = [binomial_of(_REGION * math.sqrt(len(taps) - 1) / 2 * (k == axis)) for k in range(3)]
            sums = [smoothed(one, filters) for one in sums] if len(taps) > 1 else sums
        return ramp(sums[0] / (sums[1] + 1e-30), _IN_REGION)

    @staticmethod
    def reach(taps: Array) -> int:
        """The sigma of a filter, in whole blocks."""
        return math.ceil(math.sqrt(len(taps) - 1) / 2)


def misfit_of(
    canvas: Canvas, counts: Array, residuals: Array, scratch: Array, scales: Scales, noise: float
) -> tuple[Array, Array]:
    """The misfit in each block, and whether it has data nearby. `residuals` are in units of the noise."""
    if max(map(len, scales.residuals)) > 1:
        canvas.smooth(residuals, [taps / np.linalg.norm(taps) for taps in scales.residuals], scratch)
        residuals = scratch
    squares, observed = (smoothed(one, scales.squares) for one in canvas.mean_squares(residuals, counts))
    return squares / (noise * np.maximum(observed, 0.3)) - 1, observed > 0.05


def ramp(values: Array, ends: tuple[float, float]) -> Array:
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1))
