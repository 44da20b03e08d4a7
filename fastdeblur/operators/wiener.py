"""The filter that takes the place of the PSF when residuals are projected back onto the scene.

Richardson-Lucy restores each frequency at a rate of |K|^2, which is slow wherever the transfer K is weak. The
Wiener filter ``conj(K) / (s |K|^2 + 1 - s)`` evens the rates out (Guo and others, 2020). Its *sharpening* s
runs from 0, which is Richardson-Lucy's own step, towards 1, which is the inverse of the blur.
"""

import numpy as np

from ..arrays import Array, odd
from .grid import fast_length

_ROOM = 16  # Pixels round the PSF, on the grid on which the filter is computed.
_TAIL = 2e-4  # The share of the filter's squared norm that is cut off along each axis.
_RANK_ERROR = 0.03  # The share of its norm that a sum of separable terms may miss.


def wiener_stencil(psf: Array, sharpening: float) -> Array:
    """The 3D stencil whose adjoint is the Wiener filter. It has odd sides, and as many planes as the PSF."""
    shape = [1 if n == 1 else fast_length(n + (_ROOM if axis else n)) for axis, n in enumerate(psf.shape)]
    grid = np.zeros(shape, np.float32)
    grid[_about_origin(np.array(psf.shape), shape)] = psf
    transfer = np.fft.rfftn(grid)
    transfer /= sharpening * np.square(np.abs(transfer)) + (1 - sharpening)
    whole = np.fft.irfftn(transfer, shape, (0, 1, 2))
    squares = np.square(whole)
    sides = [odd(len(psf)), _side(squares.sum((0, 2))), _side(squares.sum((0, 1)))]
    stencil = whole[_about_origin(np.array(sides), shape)].astype(float)
    return np.asarray(stencil / stencil.sum())


def _about_origin(sides: Array, shape: list[int]) -> tuple[Array, ...]:
    """The index of a stencil with these sides, on a periodic grid whose first pixel is its origin."""
    return np.ix_(*((np.arange(side) - side // 2) % n for side, n in zip(sides, shape, strict=True)))


def _side(profile: Array) -> int:
    """The odd length that holds all but the tail of a periodic profile."""
    n = len(profile)
    by_distance = np.bincount(np.minimum(np.arange(n), n - np.arange(n)), profile)
    reach = np.searchsorted(np.cumsum(by_distance), (1 - _TAIL) * profile.sum())
    return 2 * min(int(reach), (n - 1) // 2) + 1


def separable_terms(stencil: Array) -> list[tuple[Array, Array]]:
    """A stencil as a short sum of outer products of (z, y) weights and x taps, with a sum of 1."""
    weights, strengths, taps = np.linalg.svd(stencil.reshape(-1, stencil.shape[2]), full_matrices=False)
    missed = np.cumsum(np.square(strengths[::-1]))[::-1]
    rank = np.count_nonzero(missed > _RANK_ERROR**2 * missed[0])
    weights = (weights * strengths).T[:rank]
    weights /= weights.sum(1) @ taps[:rank].sum(1)
    return [(row.reshape(stencil.shape[:2]), taps[term]) for term, row in enumerate(weights)]
