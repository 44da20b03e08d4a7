"""A step of Richardson-Lucy with momentum."""

from typing import NamedTuple

import numpy as np
from numba import prange

from .jit import ONE, ZERO, Array, Real, band, banded, kernel, piece, summing
from .poisson import place

_KEEP = np.float32(0.3)  # Extrapolation leaves a pixel this much of its light, as its step is in proportion.
# The most that a gated step adds, over a pixel's light. In a patchwork under a PSF that varies, the model of
# a pixel can fall to zero, and its ratio is then boundless.
_MOST = np.float32(8)


class LucyStep(NamedTuple):
    beta: Real
    omega: Real
    lower: Real
    upper: Real
    epsilon: Real  # Added to each pixel's step, so that a dark one can light up.


@piece
def _step_row(
    u: Array, extrapolated: Array, g: Array, b: Array, sensitivity: Array, most: Real, s: LucyStep
) -> None:
    """Step and extrapolate one row.

    `g` holds the descent, and receives each pixel's squared step over its noise.
    """
    for j in range(u.size):
        y = extrapolated[j]
        new = min(max(y + (y + b[j] + s.epsilon) * g[j] / min(sensitivity[j], most), s.lower), s.upper)
        moved = new - u[j]
        onward = max(new + s.beta * moved + s.omega * (new - y), _KEEP * (new + b[j]) - b[j])
        u[j] = new
        extrapolated[j] = min(max(onward, s.lower), s.upper)
        g[j] = moved * moved / (new + b[j] + ONE)


@summing
def row_sum(row: Array) -> Real:
    """The sum of a row."""
    result = row.dtype.type(0)
    for j in range(row.size):
        result += row[j]
    return result


@kernel
def step(
    u: Array,
    extrapolated: Array,
    g: Array,
    background: Array,
    sensitivity: Array,
    of_rows: Array,
    constants: LucyStep,
    window: Array,
    sums: Array,
    parts: int,
) -> None:
    """Step from y, which is `extrapolated`, along ``g = K'(f / (K y + b) - 1)``, in place.

    A pixel's sensitivity is the lesser of that in the map and that of its row. `sums` receives each row's
    squared step in units of the noise, within the window.
    """
    nz, ny, _ = u.shape
    beta, omega, lower, upper, epsilon = constants
    for part in prange(parts):
        s = LucyStep(beta, omega, lower, upper, epsilon)
        for row in range(*band(part, parts, nz * ny)):
            z = row // ny
            y = row % ny
            b = background[place(background, z, y)]
            across = sensitivity[place(sensitivity, z, y)]
            _step_row(u[z, y], extrapolated[z, y], g[z, y], b, across, of_rows[z, y], s)
            sums[z, y] = row_sum(g[z, y, window[2, 0] : window[2, 1]])


class Gated(NamedTuple):
    """The volumes of an iteration that moves only part of a scene. The background may be a single row."""

    latest: Array
    onward: Array  # The extrapolated estimate.
    floor: Array  # Each pixel's lower bound.
    lengths: Array  # One over its sensitivity.
    background: Array


@banded
def gated_step(state: Gated, gate: Array, constants: LucyStep, g: Array, part: int, parts: int) -> None:
    """As `step`, where each pixel goes only as far as its `gate`, from 0 to 1, is open."""
    nz, ny, nx = g.shape
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        b = state.background[place(state.background, z, y)]
        u = state.latest[z, y]
        onward = state.onward[z, y]
        floor = state.floor[z, y]
        lengths = state.lengths[z, y]
        shares = gate[z, y]
        descent = g[z, y]
        for j in range(nx):
            start = onward[j] if shares[j] > ZERO else u[j]
            new = start + shares[j] * min(lengths[j] * descent[j], _MOST) * (start + b[j] + constants.epsilon)
            new = min(max(new, floor[j]), constants.upper)
            push = constants.beta * (new - u[j]) + constants.omega * (new - start)
            onward[j] = min(max(new + push, floor[j]), constants.upper)
            u[j] = new
