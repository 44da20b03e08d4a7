"""Many exposures of one scene as one frame, with a coverage for each pixel.

Each exposure is read twice, once to register and measure it and once to add it, and then let go of. So memory
does not grow with their number.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import progress
from ..arrays import SIGMA_PER_MAD, Array, Shape
from ..kernels import merge
from ..kernels.bands import each
from ..operators import FWHM_PER_SIGMA
from . import rejection
from .patches import Alignment
from .placement import Placement
from .pyramid import binned, filled, halved
from .registration import Registrar

_SAMPLES = 5  # Exposures whose median shows what is to be rejected.
_SHARPEST = 0.4  # No exposure is taken to have less than this share of the reference's width.
_SKY_SIDE = 64  # The sky is compared on frames that are binned to about this side.
_STRIPS = 32  # The noise is measured on so many strips of three rows.
_UNDERSHOOT = 1.0  # Sigmas by which a resampled pixel may lie under all that it is made from.
_LEAST_COVERAGE = 0.01  # Of the usual coverage.
_UNDER_CLIPPING = 0.9  # The stack counts as clipped from this share of the lowest level of any exposure.


class Unusable(ValueError):
    """An exposure that must be left out, and why."""


class Recorded(NamedTuple):
    """One exposure, free of its dark and flat."""

    planes: Array  # (channel, y, x), as float32. NaN is where it has no data.
    clipped: Array | None = None  # Where it was saturated.
    by_wcs: Placement | None = None
    lossy: bool = (
        False  # Whether it was compressed with loss, so that its noise tells nothing of its coverage.
    )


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


class Stack(NamedTuple):
    planes: Array  # NaN where no exposure has data.
    coverage: Array  # For each pixel, over the usual coverage.
    usual_depth: float  # In exposures like the reference.
    saturation: list[float]  # For each channel; infinite if no exposure was clipped.


class Stacker:
    """Stacks exposures on the grid of a reference, and in its units."""

    def __init__(self, reference: Recorded, width: float, zeros: list[float], sites: Array) -> None:
        """`width` is that of the reference's PSF, and `zeros` has each channel's value of no variance.

        `sites` has the place of each channel's pixels, as (y, x), where they are those of a colour mosaic.
        """
        self._shape = reference.planes.shape[1:]
        self._width = width
        self._zeros = zeros
        self._sites = sites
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
            sample = self._placed(half, measured, self._samples[0][0].shape[1:], 2)
            self._samples.append((sample, width))
        return measured

    def stacked(self, exposures: Sequence[tuple[Callable[[], Recorded], Measured]]) -> Stack:
        """The second pass, over these exposures and the way to read each."""
        samples, widths = zip(*self._samples, strict=True)
        rejector = rejection.Rejector(list(samples), float(np.median(widths)), self._zeros)
        sums = np.zeros((merge.SUMS, len(self._zeros), *self._shape), np.float32)
        saturation = [math.inf] * len(self._zeros)
        heaviest = max(measured.weight for _, measured in exposures)
        for read, measured in exposures:
            with progress.stage(1 / len(exposures)):
                exposure = read()
                saturation = list(map(min, saturation, _clipping_levels(exposure, measured)))
                planes = self._placed(exposure.planes, measured, self._shape)
                weights = rejector.kept(halved(planes), measured.width)
                weights *= measured.weight / heaviest
                noise = np.float32(measured.variance / self.reference.variance)
                merge.add(planes, merge.SAME, noise, weights, rejection.SIDE, sums)
        return _finished(sums, saturation)

    def _placed(self, planes: Array, measured: Measured, shape: Shape, binning: int = 1) -> Array:
        """On the reference's grid, with its light."""
        placement = measured.placement
        undershoot = _UNDERSHOOT * math.sqrt(measured.variance) / measured.gain
        if self._sites.any():
            turned = self._sites @ placement.matrix.T - self._sites
            own = [replace(placement, offset=placement.offset + shift) for shift in turned]
            out = np.concatenate(
                [one.applied(planes[n : n + 1], shape, binning, undershoot) for n, one in enumerate(own)]
            )
        else:
            out = placement.applied(planes, shape, binning, undershoot)
        measured.match(out, binning)
        return out


def _luminance(exposure: Recorded) -> Array:
    """The mean of the channels, without what was clipped."""
    planes = exposure.planes
    if exposure.clipped is not None:
        planes = np.where(exposure.clipped, np.float32(np.nan), planes)
    plane = planes if len(planes) == 1 else planes.mean(0, keepdims=True)
    if np.isnan(plane[:, ::4, ::4]).all():
        raise Unusable("it has no usable pixel")
    return plane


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


def _finished(sums: Array, saturation: list[float]) -> Stack:
    """Turn the weighted sums into the stack, with its coverage and its levels of saturation."""

    def divide(values: Array, weights: Array, variances: Array) -> None:
        with np.errstate(invalid="ignore", divide="ignore"):
            values /= weights
            np.divide(weights * weights, variances, out=variances)

    each(divide, *sums)
    planes = sums[merge.VALUES].copy()
    usual = float(np.nanmedian(sums[merge.VARIANCES, :, ::4, ::4]))
    coverage = np.fmax(sums[merge.VARIANCES] / np.float32(usual), np.float32(_LEAST_COVERAGE))
    levels = []
    for plane, level in zip(planes, saturation, strict=True):
        sky = float(np.nanmedian(plane[::8, ::8]))
        levels.append(float(np.float32(sky + _UNDER_CLIPPING * (level - sky))))
        np.minimum(plane, levels[-1], out=plane)
    return Stack(planes, coverage, usual, levels)
