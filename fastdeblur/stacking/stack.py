"""Many exposures of one scene as one frame, with a coverage for each pixel.

Each exposure is read twice, once to register and measure it and once to add it, and then let go of. So memory
does not grow with their number.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from .. import progress
from ..arrays import SIGMA_PER_MAD, Array, Shape
from ..kernels.bands import each
from ..operators import FWHM_PER_SIGMA
from . import rejection
from .patches import Alignment
from .placement import Placement
from .pyramid import binned, filled, halved
from .registration import Registrar
from .sums import Added, Stack, Sums

_SAMPLES = 5  # Exposures whose median shows what is to be rejected.
_SHARPEST = 0.4  # No exposure is taken to have less than this share of the reference's width.
_SKY_SIDE = 64  # The sky is compared on frames that are binned to about this side.
_STRIPS = 32  # The noise is measured on so many strips of three rows.
_UNDERSHOOT = 1.0  # Sigmas by which a resampled pixel may lie under all that it is made from.
_STRIPE = 25  # Rows. A camera's stripes are narrower than this.
_STRAIGHT = 0.6  # The least correlation between the two ends of the rows that shows them.


class Unusable(ValueError):
    """An exposure that must be left out, and why."""


class Recorded(NamedTuple):
    """One exposure, free of its dark and flat."""

    planes: Array  # (channel, y, x), as float32. NaN is where it has no data.
    sites: Array  # For each plane: where its pixels lie, as (y, x), if they are one site of a colour mosaic.
    clipped: Array | None = None  # Where it was saturated.
    by_wcs: Placement | None = None
    lossy: bool = False  # If it was compressed with loss, its noise tells nothing of its depth.


class Grid(NamedTuple):
    """The pixels of a stack."""

    shape: Shape
    factor: int  # So many of them lie along one of an exposure's planes.
    channels: Sequence[int]  # The stack's channel for each of those planes.


@dataclass(frozen=True)
class Measured:
    """How an exposure compares with the reference."""

    placement: Placement
    shape: Shape
    gain: float  # By which it is multiplied to have the reference's light.
    sky: Array  # For each channel: the level, and the slopes along y and x, that are then added.
    variance: float  # Of its noise after that.
    width: float  # Of its PSF at half the maximum, in pixels.

    @property
    def weight(self) -> float:
        """The exposure's weight, which is in proportion to the inverse variance of a faint star's light."""
        return 1 / (self.variance * self.width**2)

    def match(self, planes: Array, binning: int = 1) -> None:
        """Give planes that lie on the reference's grid its light and its sky, in place."""

        def apply(values: Array, of_rows: Array, of_columns: Array) -> None:
            values *= np.float32(self.gain)
            values += of_rows
            values += of_columns

        rows, columns = (np.arange(n) * binning + (binning - 1) / 2 for n in planes.shape[1:])
        level, down, across = self.sky.T[:, :, None, None]
        each(apply, planes, np.float32(level + down * rows[:, None]), np.float32(across * columns))


class Stacker:
    """Stacks exposures on the grid of a reference, and in its units."""

    def __init__(self, reference: Recorded, width: float, zeros: list[float]) -> None:
        """`width` is that of the reference's PSF, and `zeros` has each plane's value of no variance."""
        self._shape = reference.planes.shape[1:]
        self._width = width
        self._zeros = zeros
        self._sites = reference.sites
        self._registrar = Registrar(_luminance(reference), width)
        self._sky_binning = 1 << max(round(math.log2(max(self._shape) / _SKY_SIDE)), 1)
        self._sky = binned(reference.planes, self._sky_binning)
        unmoved = Placement.turned(0, self._shape, self._shape)
        no_sky = np.zeros((len(reference.planes), 3))
        self.reference = Measured(unmoved, self._shape, 1.0, no_sky, _variance(reference.planes), width)
        self._samples = [(halved(reference.planes), width)]

    def measured(self, exposure: Recorded, share_done: float) -> Measured:
        """The first pass. Some exposures, spread evenly by the `share_done`, are kept for their median."""
        fit = self._registrar.fitted(_luminance(exposure), exposure.by_wcs)
        if fit is None and exposure.by_wcs is not None and self._registrar.featureless:
            fit = Alignment(exposure.by_wcs)
        if fit is None:
            raise Unusable("its stars or its detail do not match the reference's")
        half = halved(exposure.planes)
        small = binned(half, self._sky_binning // 2)
        small = fit.placement.applied(small, self._sky.shape[1:], self._sky_binning)
        sky = np.array([_sky_plane(one, self._sky_binning) for one in self._sky - fit.gain * small])
        width = math.sqrt(max(self._width**2 + FWHM_PER_SIGMA**2 * fit.blur, (_SHARPEST * self._width) ** 2))
        variance = (self.reference.variance if exposure.lossy else _variance(exposure.planes)) * fit.gain**2
        measured = Measured(fit.placement, exposure.planes.shape[1:], fit.gain, sky, variance, width)
        if share_done >= len(self._samples) / _SAMPLES and len(self._samples) < _SAMPLES:
            sample = self._placed(exposure, half, measured, self._samples[0][0].shape[1:], 2)
            self._samples.append((sample, width))
        return measured

    def stacked(self, exposures: Sequence[tuple[Callable[[], Recorded], Measured]], grid: Grid) -> Stack:
        """The second pass, over these exposures and the way to read each."""
        samples, widths = zip(*self._samples, strict=True)
        rejector = rejection.Rejector(list(samples), float(np.median(widths)), self._zeros)
        sums = Sums(max(grid.channels) + 1, grid.shape, grid.factor)
        saturation = [math.inf] * (max(grid.channels) + 1)
        heaviest = max(measured.weight for _, measured in exposures)
        for read, measured in exposures:
            with progress.stage(1 / len(exposures)):
                exposure = read()
                noise = measured.variance / self.reference.variance
                if grid.factor == 1:  # Lanczos's kernel blurs it less than drizzling would.
                    planes = self._placed(exposure, exposure.planes, measured, self._shape)
                    kept = rejector.kept(halved(planes), measured.width)
                    added = [(plane, self.reference.placement, np.array([1.0, 0, 0, 0])) for plane in planes]
                else:
                    half = self._placed(exposure, halved(exposure.planes), measured, samples[0].shape[1:], 2)
                    kept = rejector.kept(half, measured.width)
                    added = [
                        (plane, measured.placement.between(np.zeros(2), site), np.r_[measured.gain, sky])
                        for plane, site, sky in zip(
                            exposure.planes, exposure.sites, measured.sky, strict=True
                        )
                    ]
                levels = _clipping_levels(exposure, measured)
                for channel, plane, blocks, level in zip(grid.channels, added, kept, levels, strict=True):
                    sums.add(channel, Added(*plane, measured.weight / heaviest, noise, blocks))
                    saturation[channel] = min(saturation[channel], level)
        return sums.stack(rejector.spared(), saturation)

    def _placed(
        self, exposure: Recorded, planes: Array, measured: Measured, shape: Shape, binning: int = 1
    ) -> Array:
        """The `planes` of an exposure, which may be binned, on the reference's grid and with its light."""
        placement = measured.placement
        undershoot = _UNDERSHOOT * math.sqrt(measured.variance) / measured.gain
        if self._sites.any():
            own = map(placement.between, self._sites, exposure.sites)
            out = np.concatenate(
                [one.applied(planes[n : n + 1], shape, binning, undershoot) for n, one in enumerate(own)]
            )
        else:
            out = placement.applied(planes, shape, binning, undershoot)
        measured.match(out, binning)
        return out


def _luminance(exposure: Recorded) -> Array:
    """The mean of the channels, without what was clipped, and without a camera's stripes."""
    planes = exposure.planes
    if exposure.clipped is not None:
        planes = np.where(exposure.clipped, np.float32(np.nan), planes)
    plane = planes if len(planes) == 1 else planes.mean(0, keepdims=True)
    if np.isnan(plane[:, ::4, ::4]).all():
        raise Unusable("it has no usable pixel")
    if (stripes := _stripes(plane[0])) is not None:
        plane = plane - stripes[:, None]
    return plane if (stripes := _stripes(plane[0].T)) is None else plane - stripes


def _stripes(plane: Array) -> Array | None:
    """The offset of each row, if it is the same at both ends of the rows. No scene is so straight."""
    count = plane.shape[1]
    ends = (plane[:, :: max(count // 128, 1)][:, part] for part in (slice(16), slice(-16, None)))
    profiles = np.nan_to_num([np.sort(end)[:, 8] for end in ends])
    profiles -= scipy.ndimage.uniform_filter1d(profiles, _STRIPE)
    if not np.vdot(*profiles) > _STRAIGHT * np.prod(np.linalg.norm(profiles, axis=1)):
        return None
    medians = np.nan_to_num(np.sort(plane[:, :: max(count // 128, 1)]))
    medians = medians[:, medians.shape[1] // 2]
    return np.asarray(medians - scipy.ndimage.gaussian_filter1d(medians, _STRIPE / 2))


def _variance(planes: Array) -> float:
    """Measure the noise's variance, with a filter that passes little of a blurred scene (Immerkaer, 1996)."""
    rows = np.unique(np.linspace(1, planes.shape[1] - 2, _STRIPS).astype(int))
    detail = np.diff(planes[:, rows - 1] - 2 * planes[:, rows] + planes[:, rows + 1], 2).astype(float)
    detail = np.abs(detail[np.isfinite(detail)])
    if not detail.any():
        raise Unusable("it is blank")
    return float(math.pi / 2 * (detail.mean() / 6) ** 2)


def _sky_plane(difference: Array, binning: int) -> Array:
    """The level and the slopes along y and x that fit most of a binned difference between two frames."""
    smooth, shares = filled(difference[None], 1.0)
    known = ~np.isnan(difference) & (shares[0] > 0.5)
    if not known.any():
        raise Unusable("it does not overlap the reference")
    values = smooth[0][known].astype(float)
    terms = np.vstack([np.ones(len(values)), (np.argwhere(known).T + 0.5) * binning - 0.5])
    plane = np.array([np.median(values), 0, 0])
    for _ in range(4):
        misses = values - plane @ terms
        scale = 3 * SIGMA_PER_MAD * np.median(np.abs(misses)) + 1e-30
        weighted = terms / np.square(1 + np.square(misses / scale))
        plane = np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=None)[0]
    return plane


def _clipping_levels(exposure: Recorded, measured: Measured) -> list[float]:
    """For each channel, the usual value of its saturated pixels in the reference's units."""
    if exposure.clipped is None:
        return [math.inf] * len(exposure.planes)
    channels = zip(exposure.planes, exposure.clipped, measured.sky[:, 0], strict=True)
    return [
        float(np.nanmedian(plane[clipped]) * measured.gain + sky) if clipped.any() else math.inf
        for plane, clipped, sky in channels
    ]
