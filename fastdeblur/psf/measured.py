"""PSFs from pictures of beads or stars."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..model.checks import checked_psf, numeric
from .shapes import offsets, require_positive


def clean(psf: ArrayLike, size: int | Sequence[int] | None = None) -> Array:
    """Remove the pedestal, centre the peak on the origin, and crop to `size` or to where the light ends."""
    from scipy import ndimage

    values = numeric("psf", psf).astype(float)
    checked_psf(values)
    if values.flat[0] == values.max() > 2 * values[tuple(n // 2 for n in values.shape)]:
        values = np.fft.fftshift(values)
    inner = np.zeros(values.shape, bool)
    inner[(slice(None),) * (values.ndim - 2) + (slice(1, -1),) * min(values.ndim, 2)] = True
    values -= np.median(values[~inner])
    if not values.max() > 0:
        raise ValueError("psf has no peak above its border: it must be an image of a point of light")
    smooth = ndimage.gaussian_filter(values, 1)
    peak = np.unravel_index(smooth.argmax(), values.shape)
    # Keep what is joined to the peak and above the noise: clipped noise would be a pedestal again.
    noise = 1.4826 * np.median(np.abs(smooth[~inner]))
    labels = ndimage.label(smooth > max(3 * noise, 1e-5 * smooth.max()))[0]
    lit = ndimage.binary_dilation(labels == labels[peak], iterations=2)
    centre = _centre(smooth, peak)
    reach = np.abs(np.argwhere(lit) - centre).max(0)
    cleaned = np.maximum(_around(values * lit, centre, offsets(list(reach), size)), 0)
    return cleaned / cleaned.sum()


def resample(psf: ArrayLike, spacing: float | Sequence[float], new_spacing: float | Sequence[float]) -> Array:
    """Move a PSF from pixels of `spacing` to pixels of `new_spacing`, keeping its light and origin."""
    from scipy.interpolate import PchipInterpolator

    require_positive(spacing=spacing, new_spacing=new_spacing)
    values = checked_psf(psf)[0]
    ratios = np.broadcast_to(np.divide(new_spacing, spacing), values.ndim)
    reach = [n // 2 / ratio + 0.49 for n, ratio in zip(values.shape, ratios, strict=True)]
    for axis, centres in enumerate(offsets(reach, None)):
        edges = np.arange(values.shape[axis] + 1) - values.shape[axis] // 2 - 0.5
        new_edges = np.clip(np.r_[centres - 0.5, centres[-1] + 0.5] * ratios[axis], edges[0], edges[-1])
        light = np.cumsum(np.insert(values, 0, 0, axis), axis)
        values = np.maximum(np.diff(PchipInterpolator(edges, light, axis)(new_edges), axis=axis), 0)
    return values / values.sum()


def measure(
    image: ArrayLike, size: int | Sequence[int] | None = None, *, saturation: float | None = None
) -> Array:
    """Average the bright, isolated points of a 2D or 3D image of beads or stars.

    Points that are saturated, cut by the border, or unlike the others (hot pixels, clumps, galaxies)
    are passed over. By default the PSF spans about five times their width at half maximum.
    """
    from scipy import ndimage

    raw = numeric("image", image).astype(np.float32)
    if raw.ndim not in (2, 3) or not np.isfinite(raw).any():
        raise ValueError(f"beads or stars must be in a 2D or 3D image, not one of shape {raw.shape}")
    values = np.nan_to_num(raw - np.nanmedian(raw), nan=0, posinf=0, neginf=0)
    smooth = ndimage.gaussian_filter(values, 1)
    threshold = max(10 * 1.4826 * np.median(np.abs(smooth)), 0.01 * smooth.max())
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > threshold))
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)])][:2000]
    heights = smooth[tuple(peaks.T)]
    if saturation is None and np.count_nonzero(raw == np.nanmax(raw)) > 3:
        saturation = float(np.nanmax(raw))
    # A hot pixel loses most of its height to the smoothing; a resolved point does not.
    resolved = heights > 1.5 * 0.4**raw.ndim * values[tuple(peaks.T)]
    resolved &= raw[tuple(peaks.T)] < (np.inf if saturation is None else saturation)
    stamps = []
    if resolved.any():
        bright = resolved & (heights >= 0.1 * heights[resolved][0])
        width = np.median([_widths(values, peak) for peak in peaks[bright][:30]], axis=0)
        axes = offsets(list(np.minimum(2.5 * width, 0.4 * np.array(raw.shape))), size)
        reach = np.array([len(axis) // 2 for axis in axes])
        for peak, height in zip(peaks[bright][:200], heights[bright], strict=False):
            apart = np.abs(peaks - peak)
            rivals = (apart <= reach).all(1) & (apart > width).any(1) & (heights > 0.2 * height)
            same = (apart <= width).all(1) & (heights > height)
            room = np.minimum(peak, np.array(raw.shape) - 1 - peak)
            if not (rivals | same).any() and (room >= 0.6 * reach).all():
                stamps.append(_around(values, _centre(smooth, tuple(peak)), axes))
    if not stamps:
        raise ValueError(
            "found no bright, isolated, unsaturated bead or star to measure a PSF from: "
            "give a smaller size, or crop one point and use it as the PSF with --clean-psf"
        )
    units = np.array([stamp / np.linalg.norm(stamp) for stamp in stamps])
    unlike = np.linalg.norm((units - np.median(units, axis=0)).reshape(len(units), -1), axis=1)
    return clean(np.sum(np.array(stamps)[unlike <= 1.5 * np.median(unlike)], axis=0), size)


def _widths(values: Array, peak: Array) -> list[int]:
    """The width at half maximum along each axis."""
    widths = []
    for axis, at in enumerate(peak):
        line = values[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        dark = np.r_[-1, np.flatnonzero(line < line[at] / 2), len(line)]
        widths.append(max(int(dark[dark > at][0] - dark[dark < at][-1]) - 1, 2))
    return widths


def _centre(smooth: Array, peak: tuple) -> Array:
    """The centroid of the light above half the peak and joined to it."""
    from scipy import ndimage

    corner = np.maximum(np.array(peak) - 32, 0)
    near = (
        smooth[tuple(slice(start, at + 33) for start, at in zip(corner, peak, strict=True))]
        - smooth[peak] / 2
    )
    labels = ndimage.label(near > 0)[0]
    return corner + ndimage.center_of_mass(near * (labels == labels[tuple(peak - corner)]))


def _around(values: Array, centre: Array, axes: list[Array]) -> Array:
    """Cubic samples on a grid about `centre`, with zeros beyond the image."""
    from scipy import ndimage

    corner = [max(int(c + axis[0]) - 4, 0) for c, axis in zip(centre, axes, strict=True)]
    near = values[
        tuple(slice(start, start + len(axis) + 10) for start, axis in zip(corner, axes, strict=True))
    ]
    grid = np.meshgrid(*(axis + c for axis, c in zip(axes, centre - corner, strict=True)), indexing="ij")
    return ndimage.map_coordinates(near, grid, float, mode="grid-constant")
