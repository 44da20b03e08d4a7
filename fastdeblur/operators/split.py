"""A wide PSF as a narrow core, and wings so smooth that a coarse grid can carry them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Shape, as_volume, halves_of
from .psf import Psf, boxes, centred, mixed, tents

_SIDE = 4  # The least side of a coarse pixel, across the field.
_DETAIL = 0.01  # The share of the PSF's squared norm that the coarse grid may lose.
_SAVING = 1.5  # A PSF is split only if that shrinks the grid by this factor.
# The share of a full margin that a core needs. The taper leaves little light in its outer third.
_MARGIN = 2 / 3
_HAZY = 0.65  # A stack whose core holds less than this gains from the coarse start, whatever the saving.
_WIDTHS = (0.4, 1.2, 1.2)  # The sides of a coarse pixel, in widths of the PSF.
_FLAT = 0.4  # The share of a core's radius that is not tapered.


class SplitError(NamedTuple):
    """The most that the coarse grid misplaces of a point's light in any one pixel."""

    of_peak: float = 0.0  # As a share of the point's peak.
    of_own_noise: float = 0.0  # In sigmas of the point's own light in that pixel, if its peak is one photon.

    def in_sigmas(self, peaks: Array, sky_sigma: Array) -> Array:
        """A bound on the error over the noise, for points with these peaks in photons."""
        return np.asarray(np.minimum(self.of_peak * peaks / sky_sigma, self.of_own_noise * np.sqrt(peaks)))

    def over(self, factor: float) -> "SplitError":
        return SplitError(self.of_peak / factor, self.of_own_noise / factor)

    def within(self, tolerance: "SplitError") -> bool:
        return self.of_peak <= tolerance.of_peak and self.of_own_noise <= tolerance.of_own_noise


ANY_ERROR = SplitError(math.inf, math.inf)


@dataclass(frozen=True)
class Split:
    """The PSF is ``share * core``, plus wings.

    `whole` and `wings` are on the coarse grid, whose pixels have `sides` along z, y and x. They are cut
    to what can cross the frame, which is the share `enclosed` of the light, and divided by that share.
    """

    core: Psf
    share: float
    sides: tuple[int, ...]
    whole: Psf
    wings: Psf
    enclosed: float
    depth_profile: Array
    error: SplitError = SplitError()

    @classmethod
    def of(cls, psf: Psf, frame: Shape, tolerance: SplitError = ANY_ERROR) -> "Split | None":
        """Split a PSF. Returns None if it is best applied as it is."""
        if psf.values.ndim < 2 or psf.values.size <= (8 * _SIDE + 1) ** 2:
            return None
        volume = as_volume(psf.values)
        lengths = np.array((1, *frame)[-3:])
        middle = psf.core
        halves = halves_of(volume)
        sides = np.maximum(np.round(middle.fwhm * _WIDTHS), (1, _SIDE, _SIDE)).astype(int)
        least = np.maximum(np.ceil(3 * middle.fwhm), (5, 3 * sides[1], 3 * sides[2])) + np.abs(middle.shift)
        for scale in (1, 1.4, 2, 2.8):
            radii = np.minimum(np.ceil(scale * least), halves).astype(int)
            core = centred(volume, radii) * taper(radii, halves)
            saving = math.prod(lengths + 2 * halves) / math.prod(lengths + 2 * radii)
            if saving < _SAVING and not (psf.values.ndim == 3 and saving > 1.1 and core.sum() < _HAZY):
                return None
            lost, error = _losses(volume, core, sides)
            if lost < _DETAIL and error.within(tolerance):
                return replace(cls._at(psf, radii, np.minimum(halves, lengths + radii), sides), error=error)
        return None

    @classmethod
    def _at(cls, psf: Psf, radii: Array, farthest: Array, sides: Array) -> "Split":
        """Split a PSF into a core out to `radii`, and wings out to `farthest`."""
        window = taper(radii, halves_of(psf.values))
        core = psf.mapped(lambda volume: centred(volume, radii) * window)
        whole = psf.mapped(lambda volume: _within(volume, farthest)).binned(sides)
        halves = halves_of(whole.values)
        whole = whole.mapped(lambda volume: centred(volume, halves))
        part = core.binned(sides).mapped(lambda volume: centred(volume, halves))
        both = whole.field and part.field and replace(whole.field, terms=whole.field.terms - part.field.terms)
        wings = Psf(whole.values - part.values, both)
        share = float(core.values.sum())
        enclosed = float(whole.values.sum())
        core = core.mapped(lambda volume: volume / share)
        core = replace(core, values=core.values[(0,) * (3 - psf.values.ndim)], margin=_MARGIN)
        wings = wings.mapped(lambda volume: (volume / enclosed).astype(whole.values.dtype))
        whole = whole.mapped(lambda volume: volume / enclosed)
        return cls(core, share, tuple(sides.tolist()), whole, wings, enclosed, psf.core.depth_profile)

    def for_points(self) -> "Split":
        """The split whose coarse PSF is that of a point in the middle of a coarse pixel.

        Otherwise it is that of light spread over the pixel. No coarse scene can then fit a bright point,
        except by giving it too much light and sinking the sky round it.
        """
        core = as_volume(self.core.values) * (self.share / self.enclosed)
        of_point, of_pixel = (
            mixed(core, list(map(shares, core.shape, self.sides))) for shares in (boxes, tents)
        )
        values = self.whole.values + centred(of_point - of_pixel, halves_of(self.whole.values))
        return replace(self, whole=replace(self.whole, values=values.clip(0).astype(self.whole.values.dtype)))

    def placed(self, corner: list[int]) -> "Split":
        """The split for a part of the frame that starts at this pixel, which is the first of a coarse one."""
        coarse = np.floor_divide((0, 0, *corner)[-3:], self.sides).tolist()
        return replace(self, whole=self.whole.placed(coarse), wings=self.wings.placed(coarse))


def _within(volume: Array, radii: Array) -> Array:
    """A view of the part that is no farther than `radii` from the origin."""
    sides = zip(volume.shape, radii, strict=True)
    return volume[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in sides)]


def taper(radii: Array, halves: Array) -> Array:
    """1 in the middle, falling smoothly to 0 past each radius at which the PSF goes on."""
    ramps = []
    for radius, half in zip(radii, halves, strict=True):
        outward = np.abs(np.arange(-radius, radius + 1)) / (radius + 1)
        ramp = np.cos(np.pi / 2 * np.clip((outward - _FLAT) / (1 - _FLAT), 0, 1)) ** 2
        ramps.append(ramp if radius < half else np.ones_like(ramp))
    return np.einsum("i,j,k", *ramps)


def _losses(volume: Array, core: Array, sides: Array) -> tuple[float, SplitError]:
    """Measure what the coarse grid gets wrong of the wings near the core.

    Returns their lost detail, as a share of the PSF's squared norm. Also returns their error for a point in
    the corner of a coarse pixel, which that grid takes to be in its middle.
    """
    radii = np.minimum(2 * np.array(core.shape) // 2, halves_of(volume))
    near = centred(volume, radii)
    wings = near - centred(core, radii)
    spreads = [tents(n, side) for n, side in zip(near.shape, sides, strict=True)]
    smoothing = [tent.T @ (tent / tent.sum(1, keepdims=True)) for tent in spreads]
    coarse = mixed(wings, smoothing)
    lost = float(np.square(wings - coarse).sum() / np.square(near).sum())
    shift = sides[2] // 2
    misplaced = np.abs(wings[..., shift:] - coarse[..., :-shift]) / near.max()
    own_noise = np.sqrt(np.maximum(near[..., shift:], coarse[..., :-shift]).clip(1e-30) / near.max())
    return lost, SplitError(float(misplaced.max()), float((misplaced / own_noise).max()))
