"""The fused passes of the default solver, and Richardson-Lucy's.

With ``curved=None`` the solver's variable t is the intensity, and its dual field ``p`` belongs to the
gradient: that is TV, and Numba then compiles none of the rest. Otherwise t is the intensity's square
root, and ``curved`` says whether ``p`` belongs to its Hessian or to its gradient.
"""

import numpy as np
from numba import prange

from .hessian import ascend_hessian_row, hessian_divergence_row
from .jit import HALF, ONE, ZERO, Array, Real, band, kernel, piece, summing
from .poisson import place
from .rows import after, ascend_gradient_row, before, copy, divergence_row

Curved = bool | None
Span = tuple[int, int]  # The first row of a pass and how many follow, wrapping round the grid.

# Pixels that the data hardly see take the step of one seen this much.
LEAST_COVERAGE = np.float32(0.125)


@piece
def _intensity(t: Real, curved: Curved) -> Real:
    return t if curved is None else t * t


@piece
def _pull_row(p: Array, curved: Curved, z: int, y: int, h: Array, work: Array) -> None:
    """The prior's force, ``div p``, into ``work[0]``."""
    if curved is not None and curved:
        hessian_divergence_row(p, z, y, h, work[0], work[1])
    else:
        divergence_row(p, z, y, h, work[0])


@piece
def _em_row(ahead: Array, coverage: Array, curved: Curved, target: Array, tau: Array) -> None:
    for j in range(tau.size):
        reach = ONE / max(coverage[j], target[j], LEAST_COVERAGE)
        if curved is None:
            tau[j] = ahead[j] * reach
        else:  # The same step, for the square root.
            reach *= HALF
            tau[j] = HALF * reach
        target[j] = ahead[j] + ahead[j] * reach * (target[j] - coverage[j])


@piece
def _trial_row(
    target: Array, tau: Array, pull: Array, t: Array, lag: Real, lower: Real, upper: Real, out: Array
) -> None:
    for j in range(out.size):
        out[j] = min(max(target[j] + tau[j] * pull[j], lower), upper) - lag * t[j]


@kernel
def predict(
    state: tuple[Array, ...],
    coverage: Array,
    p: Array,
    h: Array,
    curved: Curved,
    bounds: tuple[Real, Real],
    lag: Real,
    first: bool,
    span: Span,
    parts: int,
) -> None:
    """``trial = clip(target + tau div p) - lag t``.

    The `first` call of an iteration finds ``K'(f / Ky)`` in target, and begins by replacing it with
    the EM step from y and setting that step's length tau.
    """
    lower, upper = bounds
    t, ahead, target, tau, trial = state
    nz, ny, nx = t.shape
    start, count = span
    for part in prange(parts):
        work = np.empty((2, nx), t.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            if first:
                _em_row(ahead[z, y], coverage[place(coverage, z, y)], curved, target[z, y], tau[z, y])
            _pull_row(p, curved, z, y, h, work)
            _trial_row(target[z, y], tau[z, y], work[0], t[z, y], lag, lower, upper, trial[z, y])


@piece
def _inertia_row(tau: Array, curved: Curved, z: int, y: int, size: Real, out: Array) -> None:
    """One over each pixel's dual step, from the longest primal steps on its stencil."""
    nz, ny, nx = tau.shape
    here, below, behind = tau[z, y], tau[z, after(y, ny)], tau[after(z, nz), y]
    copy(here[1:], out[: nx - 1])
    out[nx - 1] = here[0]
    if curved is not None and curved:
        above, in_front, rest = tau[z, before(y, ny)], tau[before(z, nz), y], out[1:]
        for j in range(nx - 1):
            rest[j] = max(rest[j], here[j])
        for j in range(nx):
            out[j] = max(out[j], above[j], in_front[j])
    for j in range(nx):
        out[j] = size * (here[j] + max(out[j], below[j], behind[j]))


@kernel
def ascend(
    state: tuple[Array, ...],
    p: Array,
    h: Array,
    curved: Curved,
    size: Real,
    give: Real,
    weight: Real,
    span: Span,
    parts: int,
) -> None:
    """A projected step of `p` up the trial's differences; `give` rounds the prior's corner (Huber)."""
    tau, trial = state[3], state[4]
    components, nz, ny, nx = p.shape
    start, count = span
    for part in prange(parts):
        inertia, work = np.empty(nx, p.dtype), np.empty((components + 1, nx), p.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            _inertia_row(tau, curved, z, y, size, inertia)
            if curved is not None and curved:
                ascend_hessian_row(trial, z, y, h, inertia, give, weight, p, work)
            else:
                ascend_gradient_row(trial, z, y, h, inertia, give, weight, p, work[0])


@summing
def _distance(new: Array, old: Array, curved: Curved) -> Real:
    result = new.dtype.type(0)
    for j in range(new.size):
        moved = _intensity(new[j], curved) - _intensity(old[j], curved)
        result += moved * moved
    return result


@piece
def _extrapolate_row(new: Array, t: Array, ahead: Array, momentum: tuple[Real, ...]) -> None:
    beta, omega, keep, least = momentum
    for j in range(t.size):
        free = new[j] + beta * (new[j] - t[j]) + omega * (new[j] - ahead[j])
        ahead[j] = max(free, least + keep * max(new[j] - least, ZERO))
        t[j] = new[j]


@piece
def _intensity_row(t: Array, curved: Curved, out: Array) -> None:
    for j in range(out.size):
        out[j] = _intensity(t[j], curved)


@kernel
def advance(
    state: tuple[Array, ...],
    p: Array,
    h: Array,
    curved: Curved,
    bounds: tuple[Real, Real],
    momentum: tuple[Real, Real, Real, Real],
    window: Array,
    sums: Array,
    span: Span,
    parts: int,
) -> None:
    """``t = clip(target + tau div p)``; extrapolate y from it, and leave y's intensity in target.

    `sums` gets the squared distance that each row's intensity moved inside `window`, which holds a
    start and a stop for each axis.
    """
    lower, upper = bounds
    beta, omega, keep, least = momentum
    t, ahead, target, tau = state[0], state[1], state[2], state[3]
    nz, ny, nx = t.shape
    left, right = window[2, 0], window[2, 1]
    start, count = span
    for part in prange(parts):
        work = np.empty((2, nx), t.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            _pull_row(p, curved, z, y, h, work)
            _trial_row(target[z, y], tau[z, y], work[0], t[z, y], t.dtype.type(0), lower, upper, work[1])
            inside = window[0, 0] <= z < window[0, 1] and window[1, 0] <= y < window[1, 1]
            sums[z, y] = _distance(work[1, left:right], t[z, y, left:right], curved) if inside else 0
            _extrapolate_row(work[1], t[z, y], ahead[z, y], (beta, omega, keep, least))
            _intensity_row(ahead[z, y], curved, target[z, y])


@piece
def _lucy_row(u: Array, coverage: Array, g: Array) -> None:
    for j in range(g.size):
        g[j] = u[j] * (coverage[j] - g[j]) / max(coverage[j], LEAST_COVERAGE)


@kernel
def lucy_direction(u: Array, coverage: Array, g: Array, parts: int) -> None:
    """Turn ``g = K'(f / Ku)`` into what Richardson-Lucy's step takes off `u`."""
    nz, ny, _ = u.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z, y = row // ny, row % ny
            _lucy_row(u[z, y], coverage[place(coverage, z, y)], g[z, y])
