"""A PSF made wider, narrower or less round."""

import numpy as np

from ..arrays import Array, as_volume
from ..operators.core import Core
from ..operators.psf import mixed

_LOBES = 3


def stretched(psf: Array, matrix: Array) -> Array:
    """Move the light at each offset d from the core's middle to ``matrix @ d``, in (z, y, x).

    The array grows or shrinks with it. The square root is interpolated: it is smoother than the PSF,
    and its square cannot go negative.
    """
    root, shift = np.sqrt(np.maximum(as_volume(psf), 0)), Core.of(psf).shift
    halves = np.array(root.shape) // 2
    reach = np.ceil(halves * np.diag(matrix) - 1e-6).astype(int)
    offsets = [np.arange(-r, r + 1) - s for r, s in zip(reach, shift, strict=True)]
    inverse, middle = np.linalg.inv(matrix), halves + shift
    if np.allclose(matrix, np.diag(np.diag(matrix))):
        places = (offsets[axis] * inverse[axis, axis] + middle[axis] for axis in range(3))
        root = mixed(root, [_interpolation(at, n) for at, n in zip(places, root.shape, strict=True)])
    else:
        from scipy.ndimage import map_coordinates

        grid = np.tensordot(inverse, np.meshgrid(*offsets, indexing="ij"), 1) + middle[:, None, None, None]
        root = map_coordinates(root, grid, mode="reflect") * _on_array(grid, root.shape)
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
    return np.all(
        [(along > -0.51) & (along < n - 0.49) for along, n in zip(grid, shape, strict=True)], axis=0
    )
