"""How well a PSF predicts data that a restoration has not seen.

More noise of the image's own kind is added to it, and the same is taken from a copy, in proportions that
leave the two independent (Pang and others, 2021). The first is restored, and blurred again to predict the
second. Too wide a PSF cannot fit the data; too narrow a one needs a scene that the prior finds unlikely.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import progress
from ..arrays import Array, as_volume, halves_of
from ..operators import Core, Psf, Workspace, soften
from ..solvers import Learned, Photons, Problem, iterate
from .noise_spectrum import NoiseSpectrum
from .sampling import busiest, detail

_ADDED = 0.25  # The variance that is added, over the image's own.
_CLEAREST = 50.0  # Above this clarity, the prior's errors favour a narrow PSF.
_PIXELS = 200**2  # In all the crops of one trial.
_SIDE = 224  # The longest side of one crop.
_STEP = 0.11  # Between the logarithms of the widths that are tried.
_CLOSE = 6.0  # A smaller difference of score may be noise.
_DECISIVE = 15.0  # A larger one is not.
_SPAN = 0.6  # The narrow side of the score is flat, so only this much of it is averaged.
# These two were fitted on real scenes.
_TEMPER = 8.0  # The rise in score over which a width's weight in that average falls by a factor of e.
_LEAN = 0.14  # What is added to the average. It depends on the weights of the default's first pass.
_SLAB = 0.75  # Half the thickness of a slab, in widths of the PSF.
_MOST_SLABS = 10
_SECTION = 3.5  # The reach of the part of the PSF that is tried, likewise.


class Trial:
    """Scores PSFs on 2D sections of the crops.

    A section is the sum of a slab along the axis `across` of (z, y, x).
    """

    def __init__(self, crops: list[Photons], spectrum: NoiseSpectrum, core: Core, across: int = 0) -> None:
        self._across = across
        self._reach = min(int(_SLAB * core.fwhm[across]), (as_volume(crops[0].counts).shape[across] - 1) // 2)
        slabs = [slab for crop in crops[::-1] for slab in _slabs(crop, across, self._reach)]
        count = max(round(_PIXELS / slabs[0].counts.size), 1)
        slabs = [busiest([slab], (_SIDE, _SIDE)) for slab in slabs[:count]]
        values = np.concatenate([slab.counts.ravel() for slab in slabs]).astype(float)
        dark, bright = np.quantile(values, (0.05, 0.995))
        self.clarity = float((bright - dark) ** 2 / max(bright, 1))  # The squared contrast over the noise.
        added = max(_ADDED, self.clarity / _CLEAREST - 1)
        self._scale = 1 / (1 + added)
        self._parts = []
        random = np.random.default_rng(20090417)  # Not one that made test data.
        for slab in slabs:
            known = slab.valid
            counts = slab.counts
            usual = (soften(counts[None], 4) / np.maximum(soften(known[None] * 1.0, 4), 1e-3))[0]
            amplitudes = np.sqrt(
                spectrum.at(np.fft.fftfreq(len(counts))[:, None], np.fft.rfftfreq(counts.shape[1]))
            )
            noise = np.fft.irfft2(np.fft.rfft2(random.normal(size=counts.shape)) * amplitudes, counts.shape)
            noise *= usual**0.5
            noisier = (known * np.maximum(counts + added**0.5 * noise, 0) * self._scale).astype(counts.dtype)
            restored = replace(slab, counts=noisier, background=slab.background * self._scale)
            weights = known * _ADDED / (np.maximum(usual, 0.5) * (1 + added))
            self._parts.append((restored, counts - noise / added**0.5, weights))

    def score(self, psf: Array) -> float:
        """About minus the log-likelihood of the unseen data."""
        total = 0.0
        section = Psf(self._section(psf))
        for restored, unseen, weights in self._parts:
            work = Workspace(unseen.shape, section, False, restored.counts.dtype)
            problem = Problem(work, restored)
            solver = Learned(problem)
            with progress.stage(0.08):
                iterate(solver, 0, len(solver.passes[0].strides))
            predicted = problem.predicted(solver.mixed(), solver.scratch) / self._scale
            total += float((np.square(predicted - unseen) * weights).sum()) / 2
        return total

    def _section(self, psf: Array) -> Array:
        """Cut the PSF to match the sections. Haze beyond a few widths is smooth, and can pass for scene."""
        core = Core.of(psf)
        reach = np.minimum(core.pixels(_SECTION), halves_of(core.psf) + np.abs(core.shift))
        reach[self._across] = self._reach
        section = core.cut(reach).sum(self._across)
        return np.asarray(section / section.sum())


def _slabs(crop: Photons, across: int, reach: int) -> list[Photons]:
    """Sum a crop in slabs, and return those with the most detail, the best first."""
    if crop.counts.ndim == 2:
        return [crop]
    maps = np.broadcast_arrays(crop.counts, crop.background, ~crop.valid)
    counts, background, left_out = (np.moveaxis(a, across, 0) for a in maps)
    slabs = []
    for start in range(0, len(counts) - 2 * reach, 2 * reach + 1):
        part = slice(start, start + 2 * reach + 1)
        mask = np.asarray(left_out[part].any(0))
        total = counts[part].sum(0) * ~mask
        slabs.append(Photons(total, background[part].sum(0).astype(total.dtype), mask))
    return sorted(slabs, key=lambda slab: -detail(slab).sum())[:_MOST_SLABS]


@dataclass(frozen=True)
class Curve:
    """Scores at rising scales: the logarithms of factors on a PSF's width.

    A smooth scene looks like a wider blur, so an image shows that a PSF is too wide far more surely than
    that it is too narrow. The `estimate` is the mean of the widths that fit, up to the widest.
    """

    scales: Array
    scores: Array

    @classmethod
    def traced(cls, score: Callable[[float], float], lowest: float, highest: float) -> "Curve":
        """Score scales outwards from 0, until the score rises on the wide side and has gone far enough on the
        other.
        """
        found = {0: score(0)}
        while True:
            curve = cls(_STEP * np.array(sorted(found)), np.array([found[n] for n in sorted(found)]))
            rises = curve.scores - curve.scores.min()
            if rises[-1] < 2 * _DECISIVE and curve.scales[-1] < highest:
                step = max(found) + 1
            elif rises[0] < _DECISIVE and curve.scales[0] > max(lowest, curve.knee - _SPAN):
                step = min(found) - 1
            else:
                return curve
            found[step] = score(_STEP * step)

    @property
    def bounded(self) -> bool:
        """Whether some width was shown to be too great."""
        return bool(self.scores[-1] - self.scores.min() >= _DECISIVE)

    def rise_at(self, scales: Array | float) -> Array:
        """The score at these scales, less the best.

        Between trials, its square root is close to a straight line.
        """
        roots = np.sqrt(self.scores - self.scores.min() + 1)
        return np.asarray(np.interp(scales, self.scales, roots) ** 2 - 1)

    def rejects(self, scale: float) -> bool:
        """Whether this scale is clearly too wide."""
        return bool(self.rise_at(scale) > _DECISIVE and self.knee < scale)

    @property
    def knee(self) -> float:
        """The widest scale that is as good as any."""
        fine = np.linspace(self.scales[0], self.scales[-1], 200)
        return float(fine[self.rise_at(fine) <= _CLOSE].max(initial=self.scales[self.scores.argmin()]))

    @property
    def estimate(self) -> float:
        fine = np.linspace(self.knee - _SPAN, self.knee + _SPAN / 3, 80)
        return float(np.average(fine, weights=np.exp(-self.rise_at(fine) / _TEMPER))) + _LEAN
