"""One frame as the solvers see it: photon counts on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, as_volume
from ..kernels.bands import each
from ..kernels.fourier import Data
from ..kernels.rows import Steps
from ..operators import Workspace


@dataclass(frozen=True)
class Photons:
    """A frame in the model's terms. Pixels that are left out have a count of -1."""

    counts: Array
    background: Array | float
    lower: float
    upper: float


class Problem:
    """The data term and the bounds of the model, on a workspace's grid."""

    def __init__(self, work: Workspace, photons: Photons, spacing: tuple[float, ...] | None) -> None:
        grid, counts = work.grid, as_volume(photons.counts)
        self.work, self.blur, self.real, self.window = work, work.blur, work.dtype.type, grid.window
        self.ends = np.array([(side.start, side.stop) for side in grid.window], np.int64)
        self.lower, self.upper, self.periodic = photons.lower, photons.upper, grid.periodic
        self.counts, self.clipped = work.counts, False
        self.counts[grid.window] = counts
        self.observed = self.counts[grid.window]
        unseen, total = np.sum(
            each(lambda f: (int(np.count_nonzero(f < 0)), float(f.sum())), counts), 0
        ).tolist()
        self.seen = counts.size - int(unseen)
        self.mean = max((total + unseen) / max(self.seen, 1), 0)
        if isinstance(photons.background, np.ndarray):
            self.least_background = float(photons.background.min())
            self.background = np.full(grid.shape, self.least_background, work.dtype)
            self.background[grid.window] = as_volume(photons.background)
        else:
            self.least_background = photons.background
            self.background = work.constant(photons.background)
        # Less light than this is none; it keeps f / Ku finite.
        self.epsilon = self.real(1e-5 * min(self.mean, 10) + 1e-12)
        scales = [min(spacing) / step for step in spacing] if spacing else [1.0] * 3
        scales = [scale * (n > 1) for scale, n in zip([0, 0, *scales][-3:], grid.shape, strict=True)]
        self.h = Steps(*map(self.real, (*scales, grid.periodic)))
        self.laplacian_norm = 4 * sum(scale**2 for scale in scales)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def at_least(self, where: Array, pixels: Array, zero: float = 0, gain: float = 1) -> None:
        """Say that these pixels of the frame, which were left out, had ``(pixels - zero) gain`` or more."""

        def mark(counts: Array, here: Array, values: Array) -> bool:
            if some := bool(here.any()):
                counts[here] = -1 - np.maximum((values[here].astype(float) - zero) * gain, 0)
            return some

        self.clipped = any(each(mark, self.observed, where, pixels))

    @cached_property
    def sensitivity(self) -> Array:
        """The share of each pixel's light that is seen."""
        if self.seen == self.observed.size:
            return self.work.sensitivity
        return self.work.sensitivity_of((self.counts >= 0).astype(self.work.dtype))

    def back_projection(self, u: Array, scratch: Array, out: Array, background: Array | None = None) -> None:
        """``out = K'(f / (Ku + b))``. `out` may be `u`."""
        background = self.background if background is None else background
        self.blur.back_project(
            u, Data(self.counts, background, self.epsilon, self.real(0), self.ends), scratch, out
        )

    def descent(self, u: Array, scratch: Array, out: Array) -> None:
        """``out = K'(f / (Ku + b) - 1)``: minus the gradient of the data term."""
        data = Data(self.counts, self.background, self.epsilon, self.real(1), self.ends)
        self.blur.back_project(u, data, scratch, out)

    def as_observed(self, out: Array) -> None:
        """What a diverged run hands back, rather than rubbish."""
        np.clip(self.counts - self.background, self.lower, self.upper, out=out)

    def smoothed(self, scratch: Array, out: Array) -> None:
        """The mean count around each pixel, weighted by the PSF and carried out into the margin."""
        np.maximum(self.counts, 0, out=scratch)
        self.blur.adjoint(scratch, out)
        if self.sensitivity.size > 1 and (not self.work.grid.periodic or self.seen < out.size):
            out += self.real(1e-4 * self.mean)
            out /= np.add(self.sensitivity, self.real(1e-4), out=scratch)
            self.extend(out)

    def extend(self, u: Array) -> None:
        """Fill the margin with the nearest pixel of the window."""
        for axis, side in enumerate(self.window):
            if side.stop - side.start < u.shape[axis]:
                view = u.swapaxes(0, axis)
                view[: side.start], view[side.stop :] = view[side.start], view[side.stop - 1]

    @cached_property
    def curvature(self) -> float:
        """The paper's estimate of ``f / (Ku)^2``: ``(1 + var(f) / mean(f)^2) / mean(f)``."""
        f = self.observed.ravel() if self.seen == self.observed.size else self.observed[self.observed >= 0]
        return float(np.einsum("i,i", f, f)) / f.size / self.mean**3 if self.mean else 1.0

    def penalty(self, weight: float) -> float:
        """The paper's rule of thumb for alpha, with the brightest count standing in for I_max."""
        return 20 * max(weight, 1e-5) / (float(self.observed.max()) or math.inf) or 1.0
