"""How well a PSF predicts data that a restoration has not seen.

More noise of the image's own kind is added to it, and the same is taken from a copy, in proportions that
leave the two independent (Pang and others, 2021). The first is restored, and blurred again to predict the
second. Too wide a PSF cannot fit the data; too narrow a one needs a scene that the prior finds unlikely.
"""

from dataclasses import replace

import numpy as np

from .. import progress
from ..arrays import Array, as_volume
from ..operators import Core, Psf, Workspace, soften
from ..solvers import PASSES, Learned, Photons, Problem, iterate
from .colour import Colour
from .sampling import busiest, detail

_ADDED = 0.25  # The variance that is added, over the image's own.
_CLEAREST = 50.0  # The squared contrast over the noise. Above this, the prior's errors favour a narrow PSF.
_PIXELS = 200**2  # In all the crops of one trial.


class Trial:
    """On 2D sections of the crops: sums over a slab across the axis `across` of (z, y, x)."""

    def __init__(self, crops: list[Photons], colour: Colour, core: Core, across: int = 0) -> None:
        self._across = across
        self._reach = min(int(0.75 * core.fwhm[across]), (as_volume(crops[0].counts).shape[across] - 1) // 2)
        slabs = [slab for crop in crops[::-1] for slab in _slabs(crop, across, self._reach)]
        slabs = [
            busiest([slab], (224, 224)) for slab in slabs[: max(round(_PIXELS / slabs[0].counts.size), 1)]
        ]
        seen = np.concatenate([slab.counts.ravel() for slab in slabs]).astype(float)
        dark, bright = np.quantile(seen, (0.05, 0.995))
        added = max(_ADDED, (bright - dark) ** 2 / max(bright, 1) / _CLEAREST - 1)
        self._scale, self._parts = 1 / (1 + added), []
        random = np.random.default_rng(20090417)  # Not one that made test data.
        for slab in slabs:
            known, counts = slab.valid, slab.counts
            usual = (soften(counts[None], 4) / np.maximum(soften(known[None] * 1.0, 4), 1e-3))[0]
            tint = np.sqrt(colour.at(np.fft.fftfreq(len(counts))[:, None], np.fft.rfftfreq(counts.shape[1])))
            noise = np.fft.irfft2(np.fft.rfft2(random.normal(size=counts.shape)) * tint, counts.shape)
            noise *= usual**0.5
            noisier = (known * np.maximum(counts + added**0.5 * noise, 0) * self._scale).astype(counts.dtype)
            restored = replace(slab, counts=noisier, background=slab.background * self._scale)
            weights = known * _ADDED / (np.maximum(usual, 0.5) * (1 + added))
            self._parts.append((restored, counts - noise / added**0.5, weights))

    def score(self, psf: Array) -> float:
        """About minus the log-likelihood of the unseen data."""
        total, section = 0.0, Psf(self._section(psf))
        for restored, unseen, weights in self._parts:
            work = Workspace(unseen.shape, section, False, restored.counts.dtype)
            problem = Problem.of(work, restored)
            solver = Learned(problem)
            with progress.stage(0.08):
                iterate(solver, 0, solver.least_iterations // PASSES)
            predicted = problem.predicted(solver.mixed(), solver.scratch) / self._scale
            total += float((np.square(predicted - unseen) * weights).sum()) / 2
        return total

    def _section(self, psf: Array) -> Array:
        """Haze beyond a few widths is smooth, and can pass for scene."""
        core = Core.of(psf)
        reach = np.minimum(core.pixels(3.5), np.array(core.psf.shape) // 2 + np.abs(core.shift))
        reach[self._across] = self._reach
        section = core.cut(reach).sum(self._across)
        return np.asarray(section / section.sum())


def _slabs(crop: Photons, across: int, reach: int) -> list[Photons]:
    """Those with the most detail, the best first."""
    if crop.counts.ndim == 2:
        return [crop]
    maps = np.broadcast_arrays(crop.counts, crop.background, ~crop.valid)
    (counts, background, left_out), slabs = (np.moveaxis(a, across, 0) for a in maps), []
    for start in range(0, len(counts) - 2 * reach, 2 * reach + 1):
        part = slice(start, start + 2 * reach + 1)
        total = counts[part].sum(0) * ~(mask := np.asarray(left_out[part].any(0)))
        slabs.append(Photons(total, background[part].sum(0).astype(total.dtype), mask))
    return sorted(slabs, key=lambda slab: -detail(slab).sum())[:3]
