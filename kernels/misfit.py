"""The light that small blocks hold, and the light that they lack."""

import numpy as np

from .jit import ONE, ZERO, Array, band, banded, piece
from .poisson import place
from .rows import fill
from .smooth import BLOCK

R = 0  # The residual.
M = 1  # The blurred estimate.
SUMS = 2


@piece
def _add_row(f: Array, b: Array, m: Array, residuals: Array, models: Array) -> None:
    """Add one row to the sums of each column. A saturated pixel counts only while the model falls short."""
    for j in range(m.size):
        mean = max(m[j] + b[j], ZERO)
        residuals[j] += f[j] - mean if f[j] >= ZERO else max(-ONE - f[j] - mean, ZERO)
        models[j] += m[j]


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
    """Average the terms over blocks of these rows and columns. `out` is (sum, plane from `first`, y, x)."""
    _, nz, ny, nx = out.shape
    lines = np.empty((SUMS, model.shape[2]), model.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        for k in range(SUMS):
            fill(lines[k], model.dtype.type(0))
        for i in range(BLOCK * y, BLOCK * (y + 1)):
            plane = first + z
            _add_row(
                f[plane, rows[i]], b[place(b, plane, rows[i])], model[plane, rows[i]], lines[R], lines[M]
            )
        for k in range(SUMS):
            for x in range(nx):
                total = lines[k, columns[BLOCK * x]] + lines[k, columns[BLOCK * x + 1]]
                total += lines[k, columns[BLOCK * x + 2]] + lines[k, columns[BLOCK * x + 3]]
                out[k, z, y, x] = total / BLOCK**2
