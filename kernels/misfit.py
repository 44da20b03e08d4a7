"""Sums over small blocks, from which the residuals are regressed on the model."""

import numpy as np

from .jit import ONE, ZERO, Array, band, banded, piece
from .poisson import place
from .rows import fill
from .smooth import BLOCK

# The sums, with r the residual, m the blurred estimate and w one over their variance.
W = 0
WM = 1
WR = 2
R = 3
M = 4
SUMS = 5
_TERMS = 2  # Rows of scratch, for the factors of one row of pixels.


@piece
def _add(term: Array, total: Array) -> None:
    for j in range(total.size):
        total[j] += term[j]


@piece
def _add_product(a: Array, b: Array, total: Array) -> None:
    for j in range(total.size):
        total[j] += a[j] * b[j]


@piece
def _add_row(f: Array, b: Array, m: Array, terms: Array, sums: Array) -> None:
    """Add one row to the sums of each column. A saturated pixel counts only while the model falls short."""
    r = terms[0]
    w = terms[1]
    for j in range(m.size):
        mean = max(m[j] + b[j], ZERO)
        r[j] = f[j] - mean if f[j] >= ZERO else max(-ONE - f[j] - mean, ZERO)
        w[j] = ONE / (mean + ONE) if f[j] >= ZERO or r[j] > ZERO else ZERO
    _add(w, sums[W])
    _add_product(w, m, sums[WM])
    _add_product(w, r, sums[WR])
    _add(r, sums[R])
    _add(m, sums[M])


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
    terms = np.empty((_TERMS, model.shape[2]), model.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        for k in range(SUMS):
            fill(lines[k], model.dtype.type(0))
        for i in range(BLOCK * y, BLOCK * (y + 1)):
            plane = first + z
            _add_row(f[plane, rows[i]], b[place(b, plane, rows[i])], model[plane, rows[i]], terms, lines)
        for k in range(SUMS):
            for x in range(nx):
                total = lines[k, columns[BLOCK * x]] + lines[k, columns[BLOCK * x + 1]]
                total += lines[k, columns[BLOCK * x + 2]] + lines[k, columns[BLOCK * x + 3]]
                out[k, z, y, x] = total / BLOCK**2
