"""Sums over small blocks, from which the residuals are regressed on the model."""

import numpy as np

from .jit import ONE, ZERO, Array, band, banded, piece
from .poisson import place
from .rows import fill
from .smooth import BLOCK

# With r the residual, m the blurred estimate and w one over their variance.
W, WM, WMM, WR, WRM, R, M = range(7)


@piece
def _add_row(f: Array, b: Array, m: Array, lines: Array) -> None:
    """A clipped pixel counts only while the model falls short of it."""
    residuals = lines[M + 1]
    weights = lines[M + 2]
    for j in range(m.size):
        mean = max(m[j] + b[j], ZERO)
        residuals[j] = f[j] - mean if f[j] >= ZERO else max(-ONE - f[j] - mean, ZERO)
        weights[j] = ONE / (mean + ONE) if f[j] >= ZERO or residuals[j] > ZERO else ZERO
    for k in range(M + 1):
        total = lines[k]
        for j in range(m.size):
            term = (weights[j] if k < R else ONE) * (residuals[j] if WR <= k <= R else ONE)
            term *= m[j] if k != W and k != WR and k != R else ONE
            total[j] += term * m[j] if k == WMM else term


@banded
def block_means(
    f: Array,
    b: Array,
    model: Array,
    first: int,
    rows: Array,
    columns: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """`out` is (term, plane from `first`, y, x), over blocks of these rows and columns."""
    _, nz, ny, nx = out.shape
    lines = np.empty((M + 3, model.shape[2]), model.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        for k in range(M + 1):
            fill(lines[k], model.dtype.type(0))
        for i in range(BLOCK * y, BLOCK * (y + 1)):
            _add_row(f[first + z, rows[i]], b[place(b, first + z, rows[i])], model[first + z, rows[i]], lines)
        for k in range(M + 1):
            for x in range(nx):
                total = lines[k, columns[BLOCK * x]] + lines[k, columns[BLOCK * x + 1]]
                total += lines[k, columns[BLOCK * x + 2]] + lines[k, columns[BLOCK * x + 3]]
                out[k, z, y, x] = total / BLOCK**2
