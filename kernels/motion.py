"""What the search for motion between two images needs of their pixels. NaN is where there are no data."""

import numpy as np

from .jit import HALF, ONE, ZERO, Array, band, banded, inlined, piece
from .rows import fill

# The sums of `gradient_sums`, with the gradient (gy, gx) and the difference r between the images.
YY = 0
XX = 1
YX = 2
YR = 3
XR = 4
SUMS = 5
_QUARTER = np.float32(0.25)


@inlined
def _known(value: np.float32) -> np.float32:
    return ZERO if np.isnan(value) else ONE


@inlined
def _or_zero(value: np.float32) -> np.float32:
    return ZERO if np.isnan(value) else value


@piece
def _halve_row(upper: Array, lower: Array, out: Array) -> None:
    """Average 2 x 2 pixels from two rows, and ignore NaN."""
    for j in range(upper.size // 2):
        a = upper[2 * j]
        b = upper[2 * j + 1]
        c = lower[2 * j]
        d = lower[2 * j + 1]
        total = _or_zero(a) + _or_zero(b) + _or_zero(c) + _or_zero(d)
        out[j] = total / (_known(a) + _known(b) + _known(c) + _known(d))
    if upper.size % 2:
        out[-1] = HALF * (upper[-1] + lower[-1])


@banded
def halve(source: Array, out: Array, part: int, parts: int) -> None:
    """The mean of the data in each block of 2 x 2 pixels."""
    nz, ny, _ = out.shape
    for row in range(*band(part, parts, nz * ny)):
        z, y = divmod(row, ny)
        _halve_row(source[z, 2 * y], source[z, min(2 * y + 1, source.shape[1] - 1)], out[z, y])


@piece
def _add_products(fixed: Array, moved: Array, y: int, columns: Array) -> None:
    """Add an inner row to the sums of each column. The gradient is the mean of the two images'."""
    for j in range(1, fixed.shape[1] - 1):
        gy = _QUARTER * (fixed[y + 1, j] - fixed[y - 1, j] + moved[y + 1, j] - moved[y - 1, j])
        gx = _QUARTER * (fixed[y, j + 1] - fixed[y, j - 1] + moved[y, j + 1] - moved[y, j - 1])
        r = fixed[y, j] - moved[y, j]
        missing = np.isnan(gy + gx + r)
        columns[0, j] = ZERO if missing else gy
        columns[1, j] = ZERO if missing else gx
        columns[2, j] = ZERO if missing else r


@piece
def _add_product(a: Array, b: Array, total: Array) -> None:
    for j in range(1, total.size - 1):
        total[j] += a[j] * b[j]


@banded
def gradient_sums(fixed: Array, moved: Array, side: int, out: Array, part: int, parts: int) -> None:
    """Fill `out`, which is (sum, z, y, x), with the normal equations of a small shift in each block.

    That is the shift of `moved` onto `fixed`, as Lucas and Kanade (1981) find it.
    """
    _, nz, my, mx = out.shape
    _, ny, nx = fixed.shape
    terms = np.empty((3, nx), np.float32)
    columns = np.empty((SUMS, nx), np.float32)
    for row in range(*band(part, parts, nz * my)):
        z, block_row = divmod(row, my)
        for k in range(SUMS):
            fill(columns[k], ZERO)
        for y in range(max(block_row * side, 1), min((block_row + 1) * side, ny - 1)):
            _add_products(fixed[z], moved[z], y, terms)
            _add_product(terms[0], terms[0], columns[YY])
            _add_product(terms[1], terms[1], columns[XX])
            _add_product(terms[0], terms[1], columns[YX])
            _add_product(terms[0], terms[2], columns[YR])
            _add_product(terms[1], terms[2], columns[XR])
        for k in range(SUMS):
            for block in range(mx):
                total = ZERO
                for j in range(block * side, min((block + 1) * side, nx)):
                    total += columns[k, j]
                out[k, z, block_row, block] = total
