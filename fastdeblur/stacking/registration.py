"""Finding where an exposure lies on the reference, and how its light and its seeing compare.

The search runs on thumbnails, at any angle. What it finds is then fitted on patches of the frames themselves.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..arrays import SIGMA_PER_MAD, Array, Shape, median, sampling_step
from ..operators import FWHM_PER_SIGMA
from ..solvers.surroundings import least_nearby
from .patches import Alignment, Freedom, Patches
from .placement import Placement, translation
from .pyramid import binned, filled

_THUMBNAIL = 320  # The longest side on which shifts are sought.
_TURNING = 128  # The longest side on which every angle is tried.
_ANGLE = math.radians(1.5)  # The step between those angles.
_COARSER = 4  # How much more frames are binned if nothing small is found in them.
_WIDEST = 5.0  # Pixels. Frames whose PSF is wider are binned for the fit.
_PATCH = 64  # The side of a patch.
_CELLS = 4  # The most patches that are taken along each axis.
_DULL = 0.1  # A patch with less than this share of the best one's detail is not used.
_FINEST_DETAIL = 1.0  # A thumbnail is smoothed by this sigma.
_COARSEST_DETAIL = 4.0  # What is left after smoothing by this sigma is taken off it.
_KNEE = 3.0  # Sigmas of that detail. Beyond this it is compressed, so that no one source decides.
_CERTAIN = math.asinh(5 / _KNEE)  # What noise does not reach.
_FOUND = math.asinh(2.5 / _KNEE)  # A peak of one frame is found in the other if that has this much there.
_SHARED = 0.67  # Frames show one scene if over this share of the peaks of either are found in the other.
_ALIKE = 0.6  # Frames without peaks show one scene if their detail has this correlation.
_FEW_PEAKS = 2  # Frames with more than this are not searched for diffuse light.
_LEAST_OVERLAP = 1 / 3  # Of the smaller frame.
_WANDERED = math.radians(3)
_BY_CHANCE = 20.0  # Over the root of the number of pixels: a correlation that a search finds in noise.
_LEAST_CORRELATION = 0.3  # Of the fitted patches.
_FOR_THUMBNAILS = 0.5  # The sigma under which they are fitted.
_FEWEST_PATCHES = 9  # For a projective fit.
_STRAINED = 0.15  # It is tried if its first step would move a patch by this share of the PSF's sigma,
_BETTER = 0.85  # and is taken if it leaves under this share of the misfit.
_MANY_PEAKS = 12  # Frames show one scene too if they share so many peaks more than twice what chance gives.
_CHANCE = 3.0  # Times the norm of a thumbnail: by how much noise alone may make one angle seem better.


class Thumbnail(NamedTuple):
    detail: Array  # NaN where there are no data.
    binning: int

    @property
    def peak_count(self) -> int:
        return int(np.count_nonzero(_peaks(self.detail)))

    @classmethod
    def of(cls, plane: Array, binning: int, factor: int) -> "Thumbnail":
        """Make the thumbnail of a plane that is binned by `binning`, by binning it `factor` times more."""
        small = binned(plane, factor)
        small = small - np.float32(np.nanmedian(small[:, ::4, ::4]))
        fine, shares = filled(small, _FINEST_DETAIL)
        coarse, _ = filled(small, _COARSEST_DETAIL)
        detail = np.where(shares > 0.5, fine - coarse, np.float32(np.nan))
        detail[:, [0, -1]] = np.nan  # The filters mirror, so edges are noisier.
        detail[:, :, [0, -1]] = np.nan
        known = np.abs(detail[~np.isnan(detail)])
        if not known.size:
            return cls(detail, binning * factor)
        sample = known[:: sampling_step(known.size, 5000)]
        scatter = max(SIGMA_PER_MAD * float(median(sample)), 1e-4 * float(known.max()), 1e-30)
        return cls(np.arcsinh(detail / np.float32(_KNEE * scatter)), binning * factor)


class Registrar:
    """Registers exposures on a reference. Each is given as one plane, with NaN where it has no data."""

    def __init__(self, reference: Array, width: float) -> None:
        """`width` is that of the reference's PSF at half its maximum, in pixels."""
        self._reference = reference
        shortest = min(reference.shape[1:])
        binning = min(_binning_for(width, _WIDEST), _binning_for(shortest, 2 * _PATCH))
        self._fine = _Scale(reference, binning, max(width / binning / FWHM_PER_SIGMA, 1))
        self._coarse_binning = min(_COARSER * binning, _binning_for(shortest, _PATCH))
        self._last_angle = 0.0

    @cached_property
    def _coarse(self) -> "_Scale":
        """The scale at which a scene is registered if it is all faint and diffuse."""
        return _Scale(self._reference, self._coarse_binning, 1.0)

    @property
    def featureless(self) -> bool:
        """Whether the reference shows nothing small to register by."""
        return not self._fine.thumbnail.peak_count

    def fitted(self, exposure: Array, by_wcs: Placement | None) -> Alignment | None:
        """Register an exposure, or return None if it shows another scene. A WCS is tried first."""
        fits = []
        for search, start in self._starts(exposure, by_wcs):
            fit = search.fitted(start, overlaps=start is by_wcs)
            if fit is None:
                continue
            # The seeing of a frame that shows only diffuse light cannot be told.
            fits.append(fit if search.scale is self._fine else fit._replace(blur=0.0))
            # A round body fits fairly well at any angle, so a fit that has wandered is not yet believed.
            if math.cos(fit.placement.angle - start.angle) > math.cos(_WANDERED):
                break
        best = max(fits, key=lambda fit: fit.correlation, default=None)
        if best is not None:
            self._last_angle = best.placement.angle
        return best

    def _starts(self, exposure: Array, by_wcs: Placement | None) -> Iterator[tuple["_Search", Placement]]:
        """The likeliest and quickest first."""
        fine = _Search(self._fine, exposure)
        if by_wcs is not None:
            yield fine, by_wcs
        yield fine, fine.near(self._last_angle)
        yield fine, fine.at_any_angle()
        if min(self._fine.thumbnail.peak_count, fine.peak_count) > _FEW_PEAKS:
            return
        coarse = _Search(self._coarse, exposure)
        if by_wcs is not None:
            yield coarse, by_wcs
        yield coarse, coarse.near(self._last_angle)


class _Scale:
    """The reference, binned by `binning`. It is fitted under a Gaussian of `sigma` binned pixels."""

    def __init__(self, reference: Array, binning: int, sigma: float) -> None:
        plane = binned(reference, binning)
        self.shape = reference.shape[1:]
        self.binning = binning
        self.sigma = sigma
        factor = _binning_for(max(plane.shape), _THUMBNAIL)
        self.thumbnail = Thumbnail.of(plane, binning, factor)
        self.smallest = Thumbnail.of(plane, binning, _binning_for(max(plane.shape), _TURNING))
        self.whole = Patches(self.thumbnail.detail, np.zeros((1, 2), int), self.thumbnail.binning)
        patch = tuple(min(n, _PATCH) for n in plane.shape[1:])
        corners = _busiest(self.thumbnail.detail[0], factor, patch, plane.shape[1:])
        self.patches = Patches.of(plane, corners, patch, binning)


class _Search:
    """The search for one exposure's placement, at one scale."""

    def __init__(self, scale: _Scale, exposure: Array) -> None:
        self.scale = scale
        self._shape = exposure.shape[1:]
        self._plane = binned(exposure, scale.binning)
        self._thumbnail = self._like(scale.thumbnail)

    @property
    def peak_count(self) -> int:
        return self._thumbnail.peak_count

    def _like(self, thumbnail: Thumbnail) -> Thumbnail:
        return Thumbnail.of(self._plane, self.scale.binning, thumbnail.binning // self.scale.binning)

    def _turned(self, angles: Iterable[float]) -> list[Placement]:
        return [Placement.turned(angle, self.scale.shape, self._shape) for angle in angles]

    def near(self, angle: float) -> Placement:
        """At this angle or, if that is plainly worse, flipped from it."""
        own = self.scale.thumbnail
        kept, flipped = _best_shifts(own, self._thumbnail, self._turned([angle, angle + math.pi]))
        chance = _CHANCE * math.sqrt(np.nansum(np.square(own.detail)))
        return flipped.placement if flipped.likeness > kept.likeness + chance else kept.placement

    def at_any_angle(self) -> Placement:
        smallest = self.scale.smallest
        tried = _best_shifts(smallest, self._like(smallest), self._turned(np.arange(0, 2 * math.pi, _ANGLE)))
        return self.near(max(tried, key=lambda one: one.likeness).placement.angle)

    def fitted(self, start: Placement, overlaps: bool) -> Alignment | None:
        """Refine a placement, or return None if it is wrong. If it surely `overlaps`, a corner will do."""
        scale = self.scale
        placement = scale.whole.fitted(self._thumbnail.detail, Alignment(start), _FOR_THUMBNAILS).placement
        if not self._shows_the_scene(placement, overlaps):
            return None
        fit = scale.patches.fitted(self._plane, Alignment(placement), scale.sigma)
        freedom = Freedom.RIGID
        if (bent := self._projective(fit)) is not None:
            fit, freedom = bent, Freedom.PROJECTIVE
        patches = scale.patches.without_intruders(self._plane, fit, scale.sigma)
        fit = patches.fitted(self._plane, fit, scale.sigma, freedom)
        if fit.correlation < _LEAST_CORRELATION:
            return None
        # Light is compared under more smoothing, where the wings of the two PSFs matter less.
        light = patches.fitted(self._plane, fit, FWHM_PER_SIGMA * scale.sigma, Freedom.NONE)
        return fit._replace(gain=light.gain) if light.correlation > _LEAST_CORRELATION else fit

    def _projective(self, rigid: Alignment) -> Alignment | None:
        """A projective fit, if that is clearly better. The sky moves so through a wide lens on a tripod."""
        scale = self.scale
        if len(scale.patches.corners) < _FEWEST_PATCHES:
            return None
        if scale.patches.strain(self._plane, rigid, scale.sigma) < _STRAINED * scale.sigma * scale.binning:
            return None
        rough = scale.whole.fitted(
            self._thumbnail.detail, Alignment(rigid.placement), 1.0, Freedom.PROJECTIVE
        )
        fit = scale.patches.fitted(
            self._plane, rigid._replace(placement=rough.placement), scale.sigma, Freedom.PROJECTIVE
        )
        before, after = (scale.patches.misfit(self._plane, one, scale.sigma) for one in (rigid, fit))
        return fit if after < _BETTER * before else None

    def _shows_the_scene(self, placement: Placement, overlaps: bool) -> bool:
        """Either frame may show more than the other, as under cloud or with a trail."""
        own = self.scale.thumbnail.detail
        other = placement.applied(self._thumbnail.detail, own.shape[1:], self._thumbnail.binning)
        both = ~np.isnan(own + other)
        count = np.count_nonzero(both)
        if not overlaps and count < _LEAST_OVERLAP * min(own.size, self._thumbnail.detail.size):
            return False
        own = np.where(both, own, np.float32(0))
        other = np.where(both, other, np.float32(0))
        found = [b[_peaks(a)] > _FOUND for a, b in ((own, other), (other, own))]
        if all(map(len, found)):
            by_chance = len(found[0]) * np.count_nonzero(other > _FOUND) / count
            return (
                any(np.mean(peaks) > _SHARED for peaks in found)
                or found[0].sum() > _MANY_PEAKS + 2 * by_chance
            )
        least = max(_ALIKE, _BY_CHANCE / math.sqrt(count + 1))
        return bool(np.vdot(own, other) > least * np.linalg.norm(own) * np.linalg.norm(other))


def _peaks(detail: Array) -> Array:
    """Where a thumbnail has a peak that is certainly not noise."""
    detail = np.nan_to_num(detail)
    return np.asarray((detail > _CERTAIN) & (detail == -least_nearby(-detail)))


class _Shifted(NamedTuple):
    placement: Placement
    likeness: float  # The sum of the products of the two thumbnails.


def _binning_for(length: float, most: float) -> int:
    """The least power of two that brings this length down to the `most`."""
    return 1 << max(math.ceil(math.log2(length / most)), 0)


def _best_shifts(reference: Thumbnail, exposure: Thumbnail, placements: list[Placement]) -> list[_Shifted]:
    """Each placement with the whole shift under which the thumbnails are most alike."""
    shape = reference.detail.shape[1:]
    padded = np.array([scipy.fft.next_fast_len(3 * n // 2, real=True) for n in shape])
    spectrum = scipy.fft.rfft2(np.nan_to_num(reference.detail[0]), padded).conj()
    found = []
    for placement in placements:
        moved = np.nan_to_num(placement.applied(exposure.detail, shape, exposure.binning)[0])
        alike = scipy.fft.irfft2(scipy.fft.rfft2(moved, padded) * spectrum, padded)
        shift = (np.unravel_index(alike.argmax(), alike.shape) + padded // 2) % padded - padded // 2
        found.append(_Shifted(placement.after(translation(shift * exposure.binning)), alike.max()))
    return found


def _busiest(detail: Array, factor: int, patch: Shape, frame: Shape) -> Array:
    """The corners of the patch with the most detail in each part of a frame, from its thumbnail."""
    sides = [max(n // factor, 1) for n in patch]
    scores = scipy.ndimage.uniform_filter(np.square(np.nan_to_num(detail)), sides, mode="constant")
    counts = [min(math.ceil(n / side), _CELLS) for n, side in zip(frame, patch, strict=True)]
    cells = [np.array_split(np.arange(n), count) for n, count in zip(scores.shape, counts, strict=True)]
    middles = []
    for rows, columns in itertools.product(*cells):
        part = scores[np.ix_(rows, columns)]
        row, column = np.unravel_index(part.argmax(), part.shape)
        if part.max() >= _DULL * scores.max():
            middles.append((rows[row], columns[column]))
    corners = np.array(middles) * factor + factor // 2 - np.array(patch) // 2
    return np.asarray(np.unique(np.clip(corners, 0, np.subtract(frame, patch)), axis=0))
