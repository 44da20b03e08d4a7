"""A PSF or a stack moved, stretched or sheared."""

import numpy as np

from ..arrays import Array, as_volume
from ..operators import Core, mixed

_LOBES = 3
_SIDE, _PLANES = 256, 64  # Of the part that is looked at.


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


def shear_of(stack: Array) -> Array:
    """How far fine detail moves from one plane to the next, in pixels along y and x."""
    limits = zip(stack.shape, (_PLANES, _SIDE, _SIDE), strict=True)
    part = stack[tuple(slice(max(n - m, 0) // 2, (n + m) // 2) for n, m in limits)]
    part = np.nan_to_num(part - np.nanmedian(part)) * np.outer(*map(np.hanning, part.shape[1:]))
    waves = np.fft.fft2(part)
    down, across = np.meshgrid(*map(np.fft.fftfreq, part.shape[1:]), indexing="ij")
    fine = (squares := down**2 + across**2) * np.exp(-squares / 0.05)
    cross = (waves[1:] * waves[:-1].conj()).sum(0) * fine
    likeness = np.fft.ifft2(cross).real
    whole = np.unravel_index(likeness.argmax(), likeness.shape)
    shear = np.array([(at + n // 2) % n - n // 2 for at, n in zip(whole, likeness.shape, strict=True)], float)
    # What is left is a tilt of the phase.
    tilts, weights = 2 * np.pi * np.c_[down.ravel(), across.ravel()], np.abs(cross).ravel()
    phases = np.angle(cross.ravel() * np.exp(1j * tilts @ shear))
    return shear - np.linalg.lstsq(tilts * weights[:, None], phases * weights, rcond=None)[0]


def sheared(stack: Array, shear: Array) -> Array:
    """Each plane moved by `shear` for each plane from the middle one, wrapping round. NaN stays NaN."""
    from scipy.ndimage import shift

    out, unknown = np.empty_like(stack), np.isnan(stack)
    for number, plane in enumerate(np.nan_to_num(stack, nan=float(np.nanmedian(stack)))):
        move = shear * (number - len(stack) // 2)
        out[number] = shift(plane, move, order=5, mode="grid-wrap")
        out[number, np.roll(unknown[number], np.round(move).astype(int), (0, 1))] = np.nan
    return out
