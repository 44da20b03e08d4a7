"""The bright middle of a PSF: where it is, and how wide."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, as_volume

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Core:
    """Lengths are in pixels along (z, y, x). Along an axis that is not blurred, `fwhm` is 0."""

    psf: Array
    shift: Array  # From the PSF's origin to the pixel nearest the core's middle.
    fwhm: Array

    @classmethod
    def of(cls, psf: Array) -> "Core":
        psf = as_volume(psf)
        half = psf.max() / 2
        middle = np.argwhere(psf >= half).mean(0).round().astype(int)
        outlines = [psf.max(tuple({0, 1, 2} - {axis})) for axis in range(3)]
        fwhm = np.array([_extent(outline, half) for outline in outlines])
        return cls(psf, middle - np.array(psf.shape) // 2, fwhm)

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if self.fwhm[axis]]

    @cached_property
    def noise_width(self) -> float:
        """The sigma of the Gaussian that averages noise as much as the PSF's focal plane does."""
        focus = self.psf[len(self.psf) // 2 + self.shift[0]]
        area = focus.sum() ** 2 / (np.square(focus).sum() + 1e-300)
        return max(area ** (1 / max(int(np.count_nonzero(self.fwhm[1:])), 1)) / math.sqrt(4 * math.pi), 0.5)

    @property
    def depth_profile(self) -> Array:
        """The light of the focal plane and of the one on each side."""
        focus = len(self.psf) // 2 + self.shift[0]
        return np.pad(self.psf.sum((1, 2)), 1)[focus : focus + 3]

    def lateral(self, lengths: Array) -> float:
        """The geometric mean of these lengths along y and x, or the one that there is."""
        lengths = lengths[1:][self.fwhm[1:] > 0]
        return float(np.exp(np.log(lengths).mean())) if lengths.size else 1.0

    def pixels(self, share: float, extra: int = 0) -> Array:
        """This share of the width, in whole pixels from 1 up, plus `extra`; 0 where there is no blur."""
        return np.where(self.fwhm > 0, np.maximum(np.round(share * self.fwhm), 1) + extra, 0).astype(int)

    def near(self, rank: int) -> Array:
        """The PSF out to four widths, with so many axes and a sum of 1."""
        near = self.cut(np.minimum(self.pixels(4), np.array(self.psf.shape) // 2 + np.abs(self.shift)))
        return np.asarray(near.reshape(near.shape[3 - rank :]) / near.sum())

    def cut(self, reach: Array) -> Array:
        """The PSF out to `reach` pixels from the core's middle, with zeros where it has ended."""
        out, source, target = np.zeros(2 * reach + 1), [], []
        for n, shift, r in zip(self.psf.shape, self.shift, reach, strict=True):
            start = n // 2 + shift - r
            source.append(slice(max(start, 0), min(start + 2 * r + 1, n)))
            target.append(slice(source[-1].start - start, source[-1].stop - start))
        out[tuple(target)] = self.psf[tuple(source)]
        return out


def _extent(outline: Array, level: float) -> float:
    """The length over which `outline` is above `level`."""
    if len(outline) == 1:
        return 0.0
    outline = np.r_[0, outline, 0]
    first, last = np.flatnonzero(outline >= level)[[0, -1]]
    left = (outline[first] - level) / (outline[first] - outline[first - 1])
    right = (outline[last] - level) / (outline[last] - outline[last + 1])
    return float(last - first + left + right)
