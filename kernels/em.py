"""The fused passes of the named priors' solver, and Richardson-Lucy's.

Without a `Root`, the solver's variable t is the intensity, and its dual field ``p`` belongs to the
gradient: that is TV, and Numba then compiles none of the rest.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from .hessian import ascend_hessian_row, hessian_divergence_row
from .jit import HALF, ONE, ZERO, Array, Real, band, kernel, piece, summing
from .poisson import place
from .rows import Steps, after, ascend_gradient_row, before, copy, divergence_row

Span = tuple[int, int]  # The first row of a pass and how many follow, wrapping round the grid.

# Pixels that the data hardly see take the step of one seen this much.
LEAST_SENSITIVITY = np.float32(0.125)


class Root(NamedTuple):
    """Marks that t is the square root of the intensity."""

    hessian: bool  # Whether p belongs to its Hessian, and not to its gradient.


class Iterates(NamedTuple):
    t: Array
    extrapolated: Array  # y
    target: Array  # Where the data's step from there leads.
    tau: Array  # Each pixel's step length.
    trial: Array  # What the dual field is shown.


class Momentum(NamedTuple):
    beta: Real
    omega: Real
    keep: Real  # Extrapolation leaves a pixel at least this share of its height over `least`.
    least: Real


@piece
def _intensity(t: Real, root: Root | None) -> Real:
    return t if root is None else t * t


@piece
def _pull_row(p: Array, root: Root | None, z: int, y: int, h: Steps, work: Array) -> None:
    """The prior's force, ``div p``, into ``work[0]``."""
    if root is not None and root.hessian:
        hessian_divergence_row(p, z, y, h, work[0], work[1])
    else:
        divergence_row(p, z, y, h, work[0])


@piece
def _em_row(extrapolated: Array, sensitivity: Array, root: Root | None, target: Array, tau: Array) -> None:
    """Turn a row of back-projected ratios in `target` into the EM step's target, and put the step's length in
    `tau`.
    """
    for j in range(tau.size):
        inverse = ONE / max(sensitivity[j], target[j], LEAST_SENSITIVITY)
        if root is None:
            tau[j] = extrapolated[j] * inverse
        else:  # The same step, for the square root.
            inverse *= HALF
            tau[j] = HALF * inverse
        target[j] = extrapolated[j] + extrapolated[j] * inverse * (target[j] - sensitivity[j])


@piece
def _trial_row(
    target: Array, tau: Array, pull: Array, t: Array, lag: Real, lower: Real, upper: Real, out: Array
) -> None:
    for j in range(out.size):
        out[j] = min(max(target[j] + tau[j] * pull[j], lower), upper) - lag * t[j]


@kernel
def predict(
    state: Iterates,
    sensitivity: Array,
    p: Array,
    h: Steps,
    root: Root | None,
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
    t = state.t
    extrapolated = state.extrapolated
    target = state.target
    tau = state.tau
    trial = state.trial
    nz, ny, nx = t.shape
    start, count = span
    for part in prange(parts):
        work = np.empty((2, nx), t.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            if first:
                _em_row(
                    extrapolated[z, y], sensitivity[place(sensitivity, z, y)], root, target[z, y], tau[z, y]
                )
            _pull_row(p, root, z, y, h, work)
            _trial_row(target[z, y], tau[z, y], work[0], t[z, y], lag, lower, upper, trial[z, y])


@piece
def _inertia_row(tau: Array, root: Root | None, z: int, y: int, size: Real, out: Array) -> None:
    """One over each pixel's dual step, from the longest primal steps on its stencil."""
    nz, ny, nx = tau.shape
    here = tau[z, y]
    below = tau[z, after(y, ny)]
    behind = tau[after(z, nz), y]
    copy(here[1:], out[: nx - 1])
    out[nx - 1] = here[0]
    if root is not None and root.hessian:
        above = tau[z, before(y, ny)]
        in_front = tau[before(z, nz), y]
        rest = out[1:]
        for j in range(nx - 1):
            rest[j] = max(rest[j], here[j])
        for j in range(nx):
            out[j] = max(out[j], above[j], in_front[j])
    for j in range(nx):
        out[j] = size * (here[j] + max(out[j], below[j], behind[j]))


@kernel
def ascend(
    state: Iterates,
    p: Array,
    h: Steps,
    root: Root | None,
    size: Real,
    give: Real,
    weight: Real,
    span: Span,
    parts: int,
) -> None:
    """Take a projected step of `p` up the trial's differences.

    `give` rounds the prior's corner, as in Huber's.
    """
    tau = state.tau
    trial = state.trial
    components, nz, ny, nx = p.shape
    start, count = span
    for part in prange(parts):
        inertia = np.empty(nx, p.dtype)
        work = np.empty((components + 1, nx), p.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            _inertia_row(tau, root, z, y, size, inertia)
            if root is not None and root.hessian:
                ascend_hessian_row(trial, z, y, h, inertia, give, weight, p, work)
            else:
                ascend_gradient_row(trial, z, y, h, inertia, give, weight, p, work[0])


@summing
def _distance(new: Array, old: Array, root: Root | None) -> Real:
    result = new.dtype.type(0)
    for j in range(new.size):
        moved = _intensity(new[j], root) - _intensity(old[j], root)
        result += moved * moved
    return result


@piece
def _extrapolate_row(new: Array, t: Array, extrapolated: Array, momentum: Momentum) -> None:
    beta, omega, keep, least = momentum
    for j in range(t.size):
        free = new[j] + beta * (new[j] - t[j]) + omega * (new[j] - extrapolated[j])
        extrapolated[j] = max(free, least + keep * max(new[j] - least, ZERO))
        t[j] = new[j]


@piece
def _intensity_row(t: Array, root: Root | None, out: Array) -> None:
    for j in range(out.size):
        out[j] = _intensity(t[j], root)


@kernel
def advance(
    state: Iterates,
    p: Array,
    h: Steps,
    root: Root | None,
    bounds: tuple[Real, Real],
    momentum: Momentum,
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
    t = state.t
    extrapolated = state.extrapolated
    target = state.target
    tau = state.tau
    nz, ny, nx = t.shape
    left = window[2, 0]
    right = window[2, 1]
    start, count = span
    for part in prange(parts):
        work = np.empty((2, nx), t.dtype)
        for row in range(*band(part, parts, count)):
            z, y = divmod((start + row) % (nz * ny), ny)
            _pull_row(p, root, z, y, h, work)
            _trial_row(target[z, y], tau[z, y], work[0], t[z, y], t.dtype.type(0), lower, upper, work[1])
            inside = window[0, 0] <= z < window[0, 1] and window[1, 0] <= y < window[1, 1]
            sums[z, y] = _distance(work[1, left:right], t[z, y, left:right], root) if inside else 0
            _extrapolate_row(work[1], t[z, y], extrapolated[z, y], momentum)
            _intensity_row(extrapolated[z, y], root, target[z, y])


@piece
def _lucy_row(u: Array, sensitivity: Array, g: Array) -> None:
    for j in range(g.size):
        g[j] = u[j] * (sensitivity[j] - g[j]) / max(sensitivity[j], LEAST_SENSITIVITY)


@kernel
def lucy_direction(u: Array, sensitivity: Array, g: Array, parts: int) -> None:
    """Turn ``g = K'(f / Ku)`` into what Richardson-Lucy's step takes off `u`."""
    nz, ny, _ = u.shape
    for part in prange(parts):
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            _lucy_row(u[z, y], sensitivity[place(sensitivity, z, y)], g[z, y])
