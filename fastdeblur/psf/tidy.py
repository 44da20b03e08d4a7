"""Making a PSF from a file fit for use."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..model import checked_psf, numeric
from .shapes import offsets, require_positive


def clean(psf: ArrayLike, size: int | Sequence[int] | None = None) -> Array:
    """Remove the pedestal, centre the peak on the origin, and crop to `size` or to where the light ends.

    Examples
    --------
    >>> star = 100 + 5000 * np.roll(fd.psf.gaussian(1.5, size=41), 6, axis=0)
    >>> psf = fd.psf.clean(star)
    >>> int(psf.argmax()) == psf.size // 2
    True
    """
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
    """Move a PSF from pixels of `spacing` to pixels of `new_spacing`, keeping its light and origin.

    An even-sized PSF that is centred between its middle pixels comes out centred on the origin.

    Examples
    --------
    >>> coarse = fd.psf.resample(fd.psf.gaussian(3), [0.05, 0.05], [0.1, 0.1])
    >>> bool(abs(coarse.max() / fd.psf.gaussian(1.5).max() - 1) < 0.1)
    True
    """
    from scipy.interpolate import PchipInterpolator

    require_positive(spacing=spacing, new_spacing=new_spacing)
    values = checked_psf(psf)[0]
    ratios = np.broadcast_to(np.divide(new_spacing, spacing), values.ndim)
    reach = [n // 2 / ratio + 0.49 for n, ratio in zip(values.shape, ratios, strict=True)]
    middle = middle_of(values)
    for axis, centres in enumerate(offsets(reach, None)):
        edges = np.arange(values.shape[axis] + 1) - middle[axis] - 0.5
        new_edges = np.clip(np.r_[centres - 0.5, centres[-1] + 0.5] * ratios[axis], edges[0], edges[-1])
        light = np.cumsum(np.insert(values, 0, 0, axis), axis)
        values = np.maximum(np.diff(PchipInterpolator(edges, light, axis)(new_edges), axis=axis), 0)
    return values / values.sum()


def middle_of(psf: Array) -> Array:
    """The origin; but along an even axis, half a pixel before it if the core is centred there."""
    origin, core = np.array(psf.shape) // 2, np.maximum(psf - psf.max() / 4, 0)
    centroid = np.average(np.argwhere(core > 0), 0, core[core > 0])
    between = (np.array(psf.shape) % 2 == 0) & (np.abs(centroid - origin + 0.5) < 0.2)
    return origin - 0.5 * between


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
