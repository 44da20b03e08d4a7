"""Changing a PSF: cleaning one from a file, resampling, moving, stretching and shearing."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..arrays import SIGMA_PER_MAD, Array, as_volume, halves_of, middle_window, window_at
from ..model import checked_psf, numeric
from ..operators import Core, mixed
from .shapes import Size, offsets, require_positive

_LOBES = 3  # Of the Lanczos filter.
_SIDE = 256  # The side of the part of a stack whose shear is measured.
_PLANES = 64  # Its most planes.


def clean(psf: ArrayLike, size: Size = None) -> Array:
    """Remove the pedestal, centre the peak on the origin, and crop to `size` or to where the light ends.

    Examples
    --------
    >>> star = 100 + 5000 * np.roll(fd.psf.gaussian(1.5, size=41), 6, axis=0)
    >>> psf = fd.psf.clean(star)
    >>> int(psf.argmax()) == psf.size // 2
    True
    """
    values = numeric("psf", psf).astype(float)
    checked_psf(values)
    if values.flat[0] == values.max() > 2 * values[tuple(n // 2 for n in values.shape)]:
        values = np.fft.fftshift(values)
    inner = np.zeros(values.shape, bool)
    inner[(slice(None),) * (values.ndim - 2) + (slice(1, -1),) * min(values.ndim, 2)] = True
    values -= np.median(values[~inner])
    if not values.max() > 0:
        raise ValueError("psf has no peak above its border: it must be an image of a point of light")
    smooth = scipy.ndimage.gaussian_filter(values, 1)
    peak = np.unravel_index(smooth.argmax(), values.shape)
    # Keep what is joined to the peak and above the noise: clipped noise would be a pedestal again.
    noise = SIGMA_PER_MAD * np.median(np.abs(smooth[~inner]))
    labels = scipy.ndimage.label(smooth > max(3 * noise, 1e-5 * smooth.max()))[0]
    lit = scipy.ndimage.binary_dilation(labels == labels[peak], iterations=2)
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
    require_positive(spacing=spacing, new_spacing=new_spacing)
    values = checked_psf(psf)[0]
    ratios = np.broadcast_to(np.divide(new_spacing, spacing), values.ndim)
    reach = [n // 2 / ratio + 0.49 for n, ratio in zip(values.shape, ratios, strict=True)]
    middle = middle_of(values)
    for axis, centres in enumerate(offsets(reach, None)):
        edges = np.arange(values.shape[axis] + 1) - middle[axis] - 0.5
        new_edges = np.clip(np.r_[centres - 0.5, centres[-1] + 0.5] * ratios[axis], edges[0], edges[-1])
        light = np.cumsum(np.insert(values, 0, 0, axis), axis)
        values = np.maximum(
            np.diff(scipy.interpolate.PchipInterpolator(edges, light, axis)(new_edges), axis=axis), 0
        )
    return values / values.sum()


def middle_of(psf: Array) -> Array:
    """The origin; but along an even axis, half a pixel before it if the core is centred there."""
    origin = np.array(psf.shape) // 2
    core = np.maximum(psf - psf.max() / 4, 0)
    centroid = np.average(np.argwhere(core > 0), 0, core[core > 0])
    between = (np.array(psf.shape) % 2 == 0) & (np.abs(centroid - origin + 0.5) < 0.2)
    return origin - 0.5 * between


def _centre(smooth: Array, peak: tuple) -> Array:
    """The centroid of the light above half the peak and joined to it."""
    corner = np.maximum(np.array(peak) - 32, 0)
    near = smooth[tuple(map(slice, corner, np.add(peak, 33)))] - smooth[peak] / 2
    labels = scipy.ndimage.label(near > 0)[0]
    return corner + scipy.ndimage.center_of_mass(near * (labels == labels[tuple(peak - corner)]))


def _around(values: Array, centre: Array, axes: list[Array]) -> Array:
    """Cubic samples on a grid about `centre`, with zeros beyond the image."""
    corner = [max(int(c + axis[0]) - 4, 0) for c, axis in zip(centre, axes, strict=True)]
    near = values[window_at(corner, [len(axis) + 10 for axis in axes])]
    grid = np.meshgrid(*(axis + c for axis, c in zip(axes, centre - corner, strict=True)), indexing="ij")
    return scipy.ndimage.map_coordinates(near, grid, float, mode="grid-constant")


def stretched(psf: Array, matrix: Array) -> Array:
    """Move the light at each offset d from the core's middle to ``matrix @ d``, in (z, y, x).

    The array grows or shrinks with it. The square root is interpolated: it is smoother than the PSF,
    and its square cannot go negative.
    """
    root = np.sqrt(np.maximum(as_volume(psf), 0))
    shift = Core.of(psf).shift
    halves = halves_of(root)
    reach = np.ceil(halves * np.diag(matrix) - 1e-6).astype(int)
    offsets = [np.arange(-r, r + 1) - s for r, s in zip(reach, shift, strict=True)]
    inverse = np.linalg.inv(matrix)
    middle = halves + shift
    if np.allclose(matrix, np.diag(np.diag(matrix))):
        places = (offsets[axis] * inverse[axis, axis] + middle[axis] for axis in range(3))
        root = mixed(root, [_interpolation(at, n) for at, n in zip(places, root.shape, strict=True)])
    else:
        grid = np.tensordot(inverse, np.meshgrid(*offsets, indexing="ij"), 1) + middle[:, None, None, None]
        root = scipy.ndimage.map_coordinates(root, grid, mode="reflect") * _on_array(grid, root.shape)
    light = np.square(root).reshape(root.shape[3 - psf.ndim :])
    return light / light.sum()


def moved(psf: Array, shift: Array) -> Array:
    """The PSF moved by these fractions of a pixel along its axes."""
    root = np.sqrt(as_volume(psf))
    sides = zip(root.shape, (0, 0, *shift)[-3:], strict=True)
    light = np.square(mixed(root, [_interpolation(np.arange(n) - by, n) for n, by in sides]))
    return light.reshape(psf.shape) / light.sum()


def _interpolation(places: Array, n: int) -> Array:
    """The Lanczos matrix that samples a row of `n` at these places."""
    distance = places[:, None] - np.arange(-_LOBES, n + _LOBES)
    taps = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    return (taps / np.maximum(taps.sum(1, keepdims=True), 0.5))[:, _LOBES:-_LOBES]


def _on_array(grid: Array, shape: tuple[int, ...]) -> Array:
    return np.all([(grid[axis] > -0.51) & (grid[axis] < n - 0.49) for axis, n in enumerate(shape)], axis=0)


def shear_of(stack: Array) -> Array:
    """How far fine detail moves from one plane to the next, in pixels along y and x."""
    part = stack[middle_window(stack.shape, (_PLANES, _SIDE, _SIDE))]
    part = np.nan_to_num(part - np.nanmedian(part)) * np.outer(*map(np.hanning, part.shape[1:]))
    waves = np.fft.fft2(part)
    down, across = np.meshgrid(*map(np.fft.fftfreq, part.shape[1:]), indexing="ij")
    squares = down**2 + across**2
    fine = squares * np.exp(-squares / 0.05)
    cross = (waves[1:] * waves[:-1].conj()).sum(0) * fine
    likeness = np.fft.ifft2(cross).real
    whole = np.unravel_index(likeness.argmax(), likeness.shape)
    shear = np.array([(at + n // 2) % n - n // 2 for at, n in zip(whole, likeness.shape, strict=True)], float)
    # What is left is a tilt of the phase.
    tilts = 2 * np.pi * np.c_[down.ravel(), across.ravel()]
    weights = np.abs(cross).ravel()
    phases = np.angle(cross.ravel() * np.exp(1j * tilts @ shear))
    return shear - np.linalg.lstsq(tilts * weights[:, None], phases * weights, rcond=None)[0]


def sheared(stack: Array, shear: Array) -> Array:
    """Each plane moved by `shear` for each plane from the middle one, wrapping round. NaN stays NaN."""
    out = np.empty_like(stack)
    unknown = np.isnan(stack)
    for number, plane in enumerate(np.nan_to_num(stack, nan=float(np.nanmedian(stack)))):
        move = shear * (number - len(stack) // 2)
        out[number] = scipy.ndimage.shift(plane, move, order=5, mode="grid-wrap")
        out[number, np.roll(unknown[number], np.round(move).astype(int), (0, 1))] = np.nan
    return out
