"""Fine, regular texture that the mix smoothed away shows as peaks in the local spectra of the residuals.

It is sought in squares that do not overlap, which is quick. It is put back from squares that do, so that no
seam shows.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Index, ceil_div
from ...kernels.bands import copy
from ...kernels.threads import shared
from ...operators.shear import shear_of
from ..problem import Problem
from .view import upright

_SIDE = 32
_HALF = _SIDE // 2
_CLEAR = 4.0  # The power, over that of the noise, at which a peak is texture.
_KEPT = 1.3  # Round such a peak, the power that is put down to noise.
_NEAR = 2  # The frequencies on each side of a peak that belong to it.
_BROAD = 2  # Up to so many cycles in a square, a peak is a broad misfit and no texture.
_MOST_GAIN = 8
_LEAST_TRANSFER = 0.02  # A pattern that the PSF passes less is the camera's.
# A square with a larger residual, or a larger mean square, has a misfit that is no texture.
_LARGEST = 5.5
_MISFIT = 1.6
_DAZZLING = 100.0  # Sigmas. Round a source that stands so high, a pattern in the residuals is its misfit.
_BAND = 1 << 16  # The pixels that are searched at a time.
_GROUP = 64  # The squares that are transformed at a time.
_TAPER = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE).astype(np.float32)


class _Maps(NamedTuple):
    """Volumes of the frame."""

    residuals: Array
    scene: Array
    background: Array
    coverage: Array


def take_up_texture(
    problem: Problem, u: Array, residuals: Array, noise: float, corner: Sequence[int]
) -> bool:
    """Add to `u`, whose `residuals` are in units of the noise. Returns whether any texture was found.

    The squares are counted from the first pixel of the whole image, of which this part starts at `corner`.
    """
    frame = residuals[problem.window]
    if min(frame.shape[1:]) < _HALF:
        return False
    transfer = problem.work.of_psf(_transfer)
    passed = np.abs(transfer) > _LEAST_TRANSFER
    passed[0] = passed[:, 0] = False  # A camera's banding lies along the rows or the columns.
    passed[np.r_[-_BROAD : _BROAD + 1], : _BROAD + 1] = False
    if not passed.any():
        return False
    top, left = (start % _SIDE for start in (0, *corner)[-2:])
    rows = max(_BAND // frame.shape[2] // _SIDE, 1) * _SIDE
    bands = [(z, y) for z in range(len(frame)) for y in range(-top, frame.shape[1], rows)]
    found = shared(lambda at: _peaks(frame[at[0]], at[1], rows, -left, passed, noise), bands)

    wanted: dict[tuple[int, int, int], Array] = {}
    for (z, _), peaks in zip(bands, found, strict=True):
        for y, x, near in peaks:
            for down, across in np.ndindex(3, 3):
                key = (z, y + (down - 1) * _HALF, x + (across - 1) * _HALF)
                wanted[key] = near | wanted.get(key, False)
    if not wanted:
        return False
    inverse = (transfer.conj() / (np.square(np.abs(transfer)) + _MOST_GAIN**-2)).astype(np.complex64)
    maps = _Maps(frame, *map(problem.in_window, (u, problem.background, problem.coverage)))
    listed = list(wanted.items())
    groups = [listed[start : start + _GROUP] for start in range(0, len(listed), _GROUP)]
    changes = [
        one for group in shared(lambda some: _changes(maps, some, inverse, noise), groups) for one in group
    ]
    for at, change in changes:
        maps.scene[at] += change
    copy(maps.scene, maps.scene, bounds=problem.bounds)
    return bool(changes)


def _changes(
    maps: _Maps, squares: list[tuple[tuple[int, int, int], Array]], inverse: Array, noise: float
) -> list[tuple[Index, Array]]:
    """What to add to the scene, and where, for these squares' corners and frequencies."""
    residuals = np.array([_cut(maps.residuals[z], y, x, _SIDE, _SIDE) for (z, y, x), _ in squares])
    taper = np.outer(_TAPER, _TAPER)
    spectra = np.fft.rfft2(residuals * taper)
    power = _softened(np.square(spectra.real) + np.square(spectra.imag)) / float(
        noise * np.square(taper).sum()
    )
    spectra *= (1 - _KEPT / np.maximum(power, _KEPT)) * np.array([near for _, near in squares])
    changes = np.fft.irfft2(spectra * inverse) * taper
    found: list[tuple[Index, Array]] = []
    for number in np.flatnonzero(np.abs(residuals).max((1, 2)) < _LARGEST * noise**0.5):
        z, y, x = squares[number][0]
        at = np.s_[z, max(y, 0) : max(y + _SIDE, 0), max(x, 0) : max(x + _SIDE, 0)]
        if not (light := maps.scene[at]).size:
            continue
        sigma = np.sqrt(np.maximum(light + maps.background[at], 0) / maps.coverage[at])
        usual = light.argpartition(light.size // 2, None)[light.size // 2]
        if light.max() - light.flat[usual] <= _DAZZLING * sigma.flat[usual]:
            found.append(
                (at, sigma * changes[number, max(-y, 0) :, max(-x, 0) :][: len(light), : light.shape[1]])
            )
    return found


def _transfer(psf: Array) -> Array:
    """What the PSF passes of a texture that is the same in each plane, at the frequencies of a square."""
    plane = upright(psf, shear_of(psf)).sum(0)
    square = np.zeros((_SIDE, _SIDE))
    np.add.at(square, np.ix_(*((np.arange(n) - n // 2) % _SIDE for n in plane.shape)), plane)
    return np.fft.rfft2(square)


def _cut(plane: Array, top: int, left: int, rows: int, columns: int) -> Array:
    """A copy of part of a plane, which is 0 beyond the plane's edges."""
    out = np.zeros((rows, columns), np.float32)
    part = plane[max(top, 0) : max(top + rows, 0), max(left, 0) : max(left + columns, 0)]
    out[max(-top, 0) :, max(-left, 0) :][: len(part), : part.shape[1]] = part
    return out


class _Search(NamedTuple):
    """The matrices that give the softened power of a square. On such short rows they beat NumPy's FFT."""

    along_y: Array
    along_x: Array  # Its result is complex numbers, as pairs of reals.
    soft_y: Array
    soft_x: Array  # It also adds the squares of each pair.
    of_axes: Array  # What the frequencies on the axes add, if they have a power of 1. They are left out.

    @classmethod
    @cache
    def of(cls, count: int) -> "_Search":
        """For so many frequencies along x."""
        waves = np.exp(-2j * np.pi / _SIDE * np.outer(*[np.arange(_SIDE)] * 2)).astype(np.complex64)
        soft_y, soft_x = _softeners(count)
        soft_y, soft_x = soft_y * (np.arange(_SIDE) > 0), soft_x * (np.arange(count) > 0)[:, None]
        of_axes = 1 - np.outer(soft_y.sum(1), soft_x.sum(0))
        return cls(waves, waves[:, :count].copy().view(np.float32), soft_y, soft_x.repeat(2, 0), of_axes)


def _peaks(
    plane: Array, top: int, rows: int, left: int, passed: Array, noise: float
) -> list[tuple[int, int, Array]]:
    """List the corner and the frequencies of each square with texture, in a band of rows."""
    down = ceil_div(min(rows, len(plane) - top), _SIDE)
    across = ceil_div(plane.shape[1] - left, _SIDE)
    band = _cut(plane, top, left, down * _SIDE, across * _SIDE)
    count = min(int(np.flatnonzero(passed.any(0))[-1]) + 2, passed.shape[1])
    search = _Search.of(count)
    rowwise = (band.reshape(-1, _SIDE) @ search.along_x).view(np.complex64).reshape(down, _SIDE, -1)
    parts = (search.along_y @ rowwise).view(np.float32).reshape(-1, 2 * count)
    power = search.soft_y @ (np.square(parts, out=parts) @ search.soft_x).reshape(down, _SIDE, -1)
    power += np.tile(search.of_axes * np.float32(_SIDE**2 * noise), across)
    if not power.max() > _CLEAR * noise * _SIDE**2:
        return []
    power = power.reshape(down, _SIDE, across, count).swapaxes(1, 2)
    clear = (power > _CLEAR * noise * _SIDE**2) & passed[:, :count]
    i, j = np.nonzero(clear.any((2, 3)))
    if not len(i):
        return []
    squares = band.reshape(down, _SIDE, across, _SIDE)[i, :, j]
    level = np.square(squares).mean((1, 2), keepdims=True) / noise
    fits = (level < _MISFIT) & (np.abs(squares).max((1, 2), keepdims=True) < _LARGEST * noise**0.5)
    near = np.zeros((len(i), *passed.shape), np.float32)
    near[..., :count] = clear[i, j] & (power[i, j] > _CLEAR * noise * _SIDE**2 * level) & fits
    for _ in range(_NEAR):
        near = _softened(near)
    found = np.flatnonzero(near.any((1, 2)))
    return [(top + int(i[n]) * _SIDE, left + int(j[n]) * _SIDE, (near[n] > 0) & passed) for n in found]


@cache
def _softeners(count: int) -> tuple[Array, Array]:
    """The matrices that average neighbouring frequencies: along y, where they wrap round, and along x."""
    down, across = (np.eye(n, dtype=np.float32) for n in (_SIDE, count))
    beside = np.pad(np.arange(count), 1, "edge")
    return (
        (np.roll(down, 1, 0) + 2 * down + np.roll(down, -1, 0)) / 4,
        (across[:, beside[:-2]] + 2 * across + across[:, beside[2:]]) / 4,
    )


def _softened(power: Array) -> Array:
    """Average spectra over neighbouring frequencies."""
    down, across = _softeners(power.shape[-1])
    return np.asarray(down @ power @ across)
