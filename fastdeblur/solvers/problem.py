"""One frame as the solvers see it: photon counts on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import OPEN, Array, Bounds, Spacing, Window, as_volume
from ..kernels import poisson
from ..kernels.bands import each, mask
from ..kernels.fourier import Data
from ..kernels.rows import Steps
from ..operators import Workspace

_EPSILON = 1e-5  # Of the mean count, up to 10 photons. Less light is none, which keeps f / Ku finite.
_UNSEEN = 1e-4  # A pixel with less sensitivity takes the mean count.


@dataclass(frozen=True)
class Photons:
    """A frame in the model's terms. Where the `mask` leaves pixels out, their counts are 0."""

    counts: Array
    background: Array | float = 0.0
    mask: Array | None = None
    bounds: Bounds = OPEN
    clipped: tuple[Array, Array] | None = None  # Which pixels are saturated, and their lower limits.
    coverage: Array | None = None  # How many exposures each count is the mean of, if not one. It is positive.

    @property
    def valid(self) -> Array:
        return np.ones(self.counts.shape, bool) if self.mask is None else ~self.mask

    @cached_property
    def observed(self) -> int:
        """The number of pixels that are data."""
        return self.counts.size - (0 if self.mask is None else int(sum(each(np.count_nonzero, self.mask))))

    @cached_property
    def mean(self) -> float:
        """The mean count of the pixels that are data."""
        return sum(each(lambda band: float(band.sum()), self.counts)) / max(self.observed, 1)

    def cut(self, window: Window) -> "Photons":
        """The part of the frame in a window, without its saturated pixels' limits."""
        background = self.background[window] if isinstance(self.background, np.ndarray) else self.background
        mask = None if self.mask is None else self.mask[window]
        coverage = None if self.coverage is None else self.coverage[window]
        return Photons(self.counts[window], background, mask, self.bounds, coverage=coverage)


def _on_grid(work: Workspace, values: Array, margin: float) -> Array:
    """Place a map of the frame on the grid, with the value `margin` round it."""
    out = np.full(work.grid.shape, margin, work.dtype)
    out[work.grid.window] = as_volume(values)
    return out


class Problem:
    """The data term and the bounds of the model, on a workspace's grid. No solver changes it.

    Kernels read the counts, the mask and the clipping in one pass, from `packed`, as `kernels.poisson` lays
    them out. Outside the kernels, only this class knows how.

    A count's variance is that of its photons over its `coverage`. The default prior is told that. The
    other priors weigh each pixel's data by the square root of the coverage, so that a weight which suits one
    exposure suits the mean of several.
    """

    def __init__(
        self, work: Workspace, photons: Photons, spacing: Spacing = None, haze: Array | None = None
    ) -> None:
        """`haze` is more background, on the grid. The problem takes that array over."""
        grid = work.grid
        packed = work.packed[work.grid.window].reshape(photons.counts.shape)

        def pack(out: Array, counts: Array, mask: Array | None) -> None:
            out[...] = counts
            if mask is not None:
                out[mask] = -1

        each(pack, packed, photons.counts, photons.mask)
        if photons.clipped is not None:
            packed[photons.clipped[0]] = -1 - photons.clipped[1]
        least = float(np.min(photons.background))
        if isinstance(photons.background, np.ndarray):
            background = _on_grid(work, photons.background, least)
        else:
            background = work.constant(least)
        if haze is not None:
            each(np.add, haze, background, haze)
            background = haze
        scales = [min(spacing) / step for step in spacing] if spacing else [1.0] * 3
        scales = [scale if n > 1 else 0 for scale, n in zip([0, 0, *scales][-3:], grid.shape, strict=True)]
        real = work.dtype.type
        whole = photons.observed == photons.counts.size
        self.work = work
        self.grid = grid
        self.window = grid.window
        self.real = real
        self.packed = work.packed
        self.background = background
        self.least_background = least
        self.has_coverage = photons.coverage is not None
        self.coverage = work.constant(1) if photons.coverage is None else _on_grid(work, photons.coverage, 1)
        self.bounds = photons.bounds
        self.has_clipped = photons.clipped is not None
        self.observed = photons.observed  # The number of pixels that are data.
        self.whole = whole  # Whether all of the frame's pixels are.
        self.mean = photons.mean
        self.epsilon = real(_EPSILON * min(self.mean, 10) + 1e-12)
        self.h = Steps(*map(real, (*scales, grid.periodic)))
        self.laplacian_norm = 4 * sum(float(scale) ** 2 for scale in self.h[:3])

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"a problem's {name} cannot be changed")
        vars(self)[name] = value

    def in_window(self, values: Array) -> Array:
        """The frame's part of a map on the grid, which may be a single row."""
        whole = values if values.shape == self.grid.shape else np.broadcast_to(values, self.grid.shape)
        return whole[self.window]

    def valid(self) -> Array:
        """True where the grid has data: not in the margin, nor under the mask."""
        return self.packed >= 0

    def counts(self, out: Array | None = None) -> Array:
        """On the grid, with 0 where there are no data."""
        return np.maximum(self.packed, 0, out=out)

    def clipped(self) -> tuple[Array, Array]:
        """The flat indices of the clipped pixels on the grid, and the least that each had."""
        where = np.flatnonzero(mask(lambda packed: packed < -1, self.packed))
        return where, -1 - self.packed.flat[where]

    def light(self, out: Array, known: Array) -> None:
        """Put the counts above the background in `out`, with saturated pixels at their level.

        Unless the frame is `whole`, `known` receives 1 at the pixels that are data or saturated, and 0
        elsewhere.
        """

        def part(packed: Array, background: Array, out: Array, known: Array) -> None:
            np.subtract(packed, background, out=out)
            if self.has_clipped:
                np.subtract(out, 2 * packed + 1, out=out, where=packed < -1)
            if not self.whole:
                out *= np.not_equal(packed, -1, out=known)

        each(part, self.packed, self.background, out, known)

    @cached_property
    def _root_depth(self) -> Array:
        return np.sqrt(self.coverage)

    def weighted(self, values: Array) -> Array:
        """Multiply a map on the grid by the weight of each pixel's data, in place."""
        if self.has_coverage:
            each(np.multiply, values, self._root_depth, values)
        return values

    @cached_property
    def sensitivity(self) -> Array:
        """The share of each pixel's light that falls on data, times the weight of those data."""
        work = self.work
        if self.whole and not self.has_coverage:
            return work.sensitivity
        return work.sensitivity_of(self.weighted(self.valid().astype(work.dtype)))

    def back_projection(self, u: Array, scratch: Array, out: Array, background: Array | None = None) -> None:
        """``out = K'(w f / (Ku + b))``, with the weight w of the data. `out` may be `u`."""
        background = self.background if background is None else background
        if self.has_coverage:
            self.work.blur.forward(u, scratch)
            poisson.ratio(self.packed, background, self.epsilon, self.real(0), scratch)
            self.work.blur.adjoint(self.weighted(scratch), out)
            return
        data = Data(self.packed, background, self.epsilon, self.real(0), self.grid.ends)
        self.work.blur.back_project(u, data, scratch, out)

    def descent(self, u: Array, scratch: Array, out: Array, sharpening: float = 0) -> None:
        """``out = K'(f / (Ku + b) - 1)``: minus the gradient of the data term, perhaps sharpened."""
        data = Data(self.packed, self.background, self.epsilon, self.real(1), self.grid.ends)
        self.work.blur.back_project(u, data, scratch, out, sharpening)

    def predicted(self, u: Array, scratch: Array) -> Array:
        """``Ku + b`` in the window. `scratch` receives Ku."""
        self.work.blur.forward(u, scratch)
        return (scratch + self.background)[self.window]

    def as_observed(self, out: Array) -> None:
        """Put the data themselves in `out`. A run that diverged returns these."""
        np.clip(self.counts() - self.background, *self.bounds, out=out)

    def smoothed(self, scratch: Array, out: Array) -> None:
        """Put the local mean count in `out`, weighted by the PSF and continued into the margin."""
        self.work.blur.adjoint(self.weighted(self.counts(scratch)), out)
        if self.sensitivity.size > 1 and (
            not self.grid.periodic or self.observed < out.size or self.has_coverage
        ):
            out += self.real(_UNSEEN * self.mean)
            out /= np.add(self.sensitivity, self.real(_UNSEEN), out=scratch)
            for axis, side in enumerate(self.window):
                view = out.swapaxes(0, axis)
                view[: side.start] = view[side.start]
                view[side.stop :] = view[side.stop - 1]

    @cached_property
    def curvature(self) -> float:
        """The paper's estimate of ``f / (Ku)^2``: ``(1 + var(f) / mean(f)^2) / mean(f)``."""
        f = self.packed[self.window].ravel() if self.whole else self.packed[self.valid()]
        return float(np.einsum("i,i", f, f)) / f.size / self.mean**3 if self.mean else 1.0

    def penalty(self, weight: float) -> float:
        """The paper's rule of thumb for alpha, with the brightest count standing in for I_max."""
        return 20 * max(weight, 1e-5) / (float(self.packed[self.window].max()) or math.inf) or 1.0
