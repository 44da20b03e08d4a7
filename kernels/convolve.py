"""Direct periodic convolution, for PSFs that are small or separable.

The PSF is a sum of terms. Each term mixes some source rows (``shifts`` in z and y, and their
``weights``) and then filters the mixture along x (``taps``). A separable PSF is one term.
"""

import numpy as np
from numba import prange

from .jit import Array, band, inlined, kernel, piece
from .simd import weighted_sum

_sum_64 = weighted_sum(64)
_sum_8 = weighted_sum(8)
_sum_1 = weighted_sum(1)


@inlined
def mix_rows(source: Array, starts: Array, weights: Array, add: bool, out: Array) -> None:
    """Set `out` to the weighted sum of the rows of `source` that begin at `starts`, or `add` that to it."""
    n = out.size
    for j in range(0, n - n % 64, 64):
        _sum_64(source, starts, weights, add, j, out)
    if n > 64 and n % 64 > 8 and not add:  # Doing a few pixels twice is quicker than short sums.
        _sum_64(source, starts, weights, add, n - 64, out)
        return
    for j in range(n - n % 64, n - n % 8, 8):
        _sum_8(source, starts, weights, add, j, out)
    for j in range(n - n % 8, n):
        _sum_1(source, starts, weights, add, j, out)


@piece
def _convolve_rows(
    u: Array,
    span: tuple[int, int],
    shifts: Array,
    weights: Array,
    taps: Array,
    left: int,
    starts: Array,
    mixed: Array,
    out: Array,
) -> None:
    """Convolve a whole band in one call.

    Passing this many arrays for each row would cost an eighth of a short one.
    """
    nz, ny, nx = u.shape
    rows = starts[: weights.shape[1]]
    columns = starts[weights.shape[1] :]
    for row in range(*span):
        z, y = divmod(row, ny)
        for term in range(taps.shape[0]):
            for k in range(rows.size):
                zk = z + shifts[term, 0, k]
                yk = y + shifts[term, 1, k]
                rows[k] = ((zk - nz if zk >= nz else zk) * ny + (yk - ny if yk >= ny else yk)) * nx
            mix_rows(u, rows, weights[term], False, mixed[left : left + nx])
            for j in range(left - 1, -1, -1):
                mixed[j] = mixed[j + nx]
            for j in range(left + nx, mixed.size):
                mixed[j] = mixed[j - nx]
            mix_rows(mixed, columns, taps[term], term > 0, out[z, y])


@kernel
def convolve(u: Array, shifts: Array, weights: Array, taps: Array, left: int, out: Array, parts: int) -> None:
    """Convolve `u` into `out`, which must not be `u`.

    Shifts are not negative, and tap k reads ``x + k - left``.
    """
    nz, ny, nx = u.shape
    for part in prange(parts):
        starts = np.empty(weights.shape[1] + taps.shape[1], np.int64)
        for k in range(taps.shape[1]):
            starts[weights.shape[1] + k] = k
        mixed = np.empty(-left % 8 + nx + taps.shape[1] - 1, u.dtype)[-left % 8 :]  # Aligned at `left`.
        _convolve_rows(u, band(part, parts, nz * ny), shifts, weights, taps, left, starts, mixed, out)
