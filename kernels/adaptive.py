"""The passes of the adaptive prior's solver. Its variable t is the square root of the intensity.

While its weights are held, the prior is ``sum(slope |grad t|^2 + bend (Lap t)^2) / 2``. A link between
two pixels takes the mean of their `slope` weights.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .em import LEAST_COVERAGE
from .jit import HALF, ONE, TWO, ZERO, Array, Real, band, kernel, piece, summing
from .poisson import place
from .rows import Steps, copy, fill

_KEEP = np.float32(0.5)  # Extrapolation leaves a pixel this much of its height over the floor.


class Maps(NamedTuple):
    """Each may be a single row, and the first two may be folded: see `_folded`."""

    coverage: Array  # K'1 over the observed pixels,
    reach: Array  # and over the whole window.
    floor: Array  # The least t.


class Held(NamedTuple):
    """The prior's weights."""

    slope: Array
    bend: Array
    bent: Array  # bend times the Laplacian of the point that is stepped from.


class Stride(NamedTuple):
    momentum: Real
    overshoot: Real
    upper: Real  # The greatest t.


@piece
def _around(i: int, n: int, h: Steps) -> tuple[int, int]:
    """The indices before and after `i`. Past an edge that does not wrap, `i` repeats."""
    return i - 1 if i > 0 else (n - 1 if h.wraps else i), i + 1 if i + 1 < n else (0 if h.wraps else i)


@piece
def _folded(values: Array, z: int, y: int, ny: int) -> tuple[int, int]:
    """Where row (z, y) of `ny` is, in a map whose middle row stands for all those that it lacks."""
    rows = values.shape[1]
    return min(z, values.shape[0] - 1), max(min(y, rows // 2), y - (ny - rows))


@piece
def _pad(row: Array, h: Steps, out: Array) -> None:
    """`row` with a neighbour at each end."""
    n = row.size
    copy(row, out[1 : n + 1])
    out[0], out[n + 1] = row[_around(0, n, h)[0]], row[_around(n - 1, n, h)[1]]


@piece
def _add_differences(
    before: Array, here: Array, after: Array, scale: Real, squares: Array, laplacian: Array
) -> None:
    for j in range(here.size):
        back, on = before[j] - here[j], after[j] - here[j]
        squares[j] += HALF * scale * (back * back + on * on)
        laplacian[j] += scale * (back + on)


@piece
def _differences_row(
    t: Array, z: int, y: int, h: Steps, padded: Array, squares: Array, laplacian: Array
) -> None:
    """The squared gradient, as the mean of its forward and backward forms, and the Laplacian."""
    (z0, z1), (y0, y1) = _around(z, t.shape[0], h), _around(y, t.shape[1], h)
    fill(squares, ZERO)
    fill(laplacian, ZERO)
    _pad(t[z, y], h, padded)
    _add_differences(padded, t[z, y], padded[2:], h.x * h.x, squares, laplacian)
    _add_differences(t[z, y0], t[z, y], t[z, y1], h.y * h.y, squares, laplacian)
    if h.z:
        _add_differences(t[z0, y], t[z, y], t[z1, y], h.z * h.z, squares, laplacian)


@piece
def _product(a: Array, b: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] = a[j] * b[j]


@kernel
def derive(t: Array, bend: Array, h: Steps, measuring: bool, first: Array, second: Array, parts: int) -> None:
    """Fill `first` and `second` with ``t^2`` and ``bend Lap t``.

    When `measuring`, fill them with ``|grad t|^2`` and ``(Lap t)^2`` instead.
    """
    nz, ny, nx = t.shape
    for part in prange(parts):
        padded, laplacian = np.empty(nx + 2, t.dtype), np.empty(nx, t.dtype)
        for row in range(*band(part, parts, nz * ny)):
            z, y = row // ny, row % ny
            _differences_row(t, z, y, h, padded, first[z, y], laplacian)
            _product(laplacian, laplacian if measuring else bend[z, y], second[z, y])
            if not measuring:
                _product(t[z, y], t[z, y], first[z, y])


@piece
def _weight_row(calm: Array, scale: Real, out: Array) -> None:
    for j in range(out.size):
        root = np.sqrt(out[j] + calm[j])
        out[j] = scale / (root * np.sqrt(root))


@kernel
def weigh(calm: Array, scale: Real, squares: Array, parts: int) -> None:
    """``squares = scale (squares + calm)^(-3/4)``."""
    nz, ny, _ = squares.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            _weight_row(calm[row // ny, row % ny], scale, squares[row // ny, row % ny])


Rows = tuple[Array, Array, Array]  # Of t, of slope, and of ``bend Lap t``.


@piece
def _add_links(before: Rows, here: Rows, after: Rows, scale: Real, force: Array, stiffness: Array) -> None:
    (t1, w1, b1), (t0, w0, b0), (t2, w2, b2) = before, here, after
    for j in range(force.size):
        back, on = w0[j] + w1[j], w0[j] + w2[j]
        pull = HALF * (back * (t0[j] - t1[j]) + on * (t0[j] - t2[j]))
        force[j] += scale * (pull + b1[j] + b2[j] - TWO * b0[j])
        stiffness[j] += scale * (back + on)


@piece
def _prior_row(
    t: Array, w: Array, b: Array, z: int, y: int, h: Steps, padded: Array, force: Array, stiffness: Array
) -> None:
    """The prior's gradient, and a bound on its slope term's curvature.

    `w` is slope, `b` is ``bend Lap t``.
    """
    (z0, z1), (y0, y1) = _around(z, t.shape[0], h), _around(y, t.shape[1], h)
    here = t[z, y], w[z, y], b[z, y]
    fill(force, ZERO)
    fill(stiffness, ZERO)
    for i in range(3):
        _pad(here[i], h, padded[i])
    left, right = (padded[0], padded[1], padded[2]), (padded[0, 2:], padded[1, 2:], padded[2, 2:])
    _add_links(left, here, right, h.x * h.x, force, stiffness)
    _add_links(
        (t[z, y0], w[z, y0], b[z, y0]), here, (t[z, y1], w[z, y1], b[z, y1]), h.y * h.y, force, stiffness
    )
    if h.z:
        _add_links(
            (t[z0, y], w[z0, y], b[z0, y]),
            here,
            (t[z1, y], w[z1, y], b[z1, y]),
            h.z * h.z,
            force,
            stiffness,
        )


@piece
def _add_bend_stiffness(bend: Array, z: int, y: int, h: Steps, padded: Array, out: Array) -> None:
    """The sum of the magnitudes in each row of ``Lap bend Lap``."""
    (z0, z1), (y0, y1) = _around(z, bend.shape[0], h), _around(y, bend.shape[1], h)
    kz, ky, kx = h.z * h.z, h.y * h.y, h.x * h.x
    centre = TWO * (kz + ky + kx)
    _pad(bend[z, y], h, padded)
    here, right, above, below, front, back = (
        bend[z, y],
        padded[2:],
        bend[z, y0],
        bend[z, y1],
        bend[z0, y],
        bend[z1, y],
    )
    for j in range(out.size):
        around = kx * (padded[j] + right[j]) + ky * (above[j] + below[j]) + kz * (front[j] + back[j])
        out[j] += TWO * centre * (centre * here[j] + around)


@piece
def _step_row(
    ahead: Array, ratio: Array, coverage: Array, reach: Steps, stiffness: Array, force: Array
) -> None:
    """Turn `force` into the point that a gradient step from `ahead` leads to."""
    for j in range(force.size):
        gradient = TWO * ahead[j] * (coverage[j] - ratio[j]) + force[j]
        curvature = TWO * TWO * max(reach[j], ratio[j], LEAST_COVERAGE) + stiffness[j]
        force[j] = ahead[j] - gradient / curvature


@piece
def _extrapolate_row(free: Array, floor: Array, ahead: Array, stride: Stride, t: Array, out: Array) -> None:
    """Also turns `free` into the step that `t` took."""
    momentum, overshoot, upper = stride
    for j in range(t.size):
        new = min(max(free[j], floor[j]), upper)
        moved = new - t[j] + ZERO * free[j]  # The last term lets no NaN hide behind a bound.
        further = new + momentum * moved + overshoot * (new - ahead[j])
        out[j] = max(further, _KEEP * new + (ONE - _KEEP) * floor[j])
        t[j], free[j] = new, moved


@summing
def _squares(row: Array) -> Real:
    result = row.dtype.type(0)
    for j in range(row.size):
        result += row[j] * row[j]
    return result


@kernel
def descend(
    t: Array,
    ahead: Array,
    ratio: Array,
    maps: Maps,
    prior: Held,
    h: Steps,
    stride: Stride,
    window: Array,
    sums: Array,
    parts: int,
) -> None:
    """Step from `ahead` into `t`. `ratio` holds ``K'(f / Ku)``, and receives the next point to step from.

    `sums` gets the squared distance that each row moved inside `window`.
    """
    coverage, reach, floor = maps.coverage, maps.reach, maps.floor
    slope, bend, bent = prior.slope, prior.bend, prior.bent
    nz, ny, nx = t.shape
    for part in prange(parts):
        padded, force, stiffness = (
            np.empty((3, nx + 2), t.dtype),
            np.empty(nx, t.dtype),
            np.empty(nx, t.dtype),
        )
        for row in range(*band(part, parts, nz * ny)):
            z, y = row // ny, row % ny
            _prior_row(ahead, slope, bent, z, y, h, padded, force, stiffness)
            _add_bend_stiffness(bend, z, y, h, padded[0], stiffness)
            seen, lit = coverage[_folded(coverage, z, y, ny)], reach[_folded(reach, z, y, ny)]
            _step_row(ahead[z, y], ratio[z, y], seen, lit, stiffness, force)
            _extrapolate_row(force, floor[place(floor, z, y)], ahead[z, y], stride, t[z, y], ratio[z, y])
            inside = window[0, 0] <= z < window[0, 1] and window[1, 0] <= y < window[1, 1]
            sums[z, y] = _squares(force[window[2, 0] : window[2, 1]]) if inside else 0
