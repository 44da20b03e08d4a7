"""A preconditioned step of Richardson-Lucy, with momentum in the logarithm of the light."""

from typing import NamedTuple

import numpy as np

from .jit import ONE, TWO, ZERO, Array, Real, band, banded, inlined, piece
from .lucy import row_sum
from .poisson import place


class SharpStep(NamedTuple):
    length: Real
    momentum: Real
    lower: Real
    upper: Real
    epsilon: Real  # Added to each pixel's light, so that a dark one can light up.


class Images(NamedTuple):
    """The volumes of one step. `origin` may be `onward`, and `last` may be the step's result."""

    origin: Array  # Where the step starts.
    correction: Array  # The relative residuals of `origin`, projected back. It is overwritten.
    last: Array  # The result of the step before.
    onward: Array  # Receives the origin of the next step.
    background: Array


class Sensitivity(NamedTuple):
    """The share of a pixel's light that is seen is at most the lesser of these."""

    of_rows: Array
    of_columns: Array


@inlined
def _factor(change: Real) -> Real:
    """``exp(asinh(change))``, which is about ``1 + change`` but always positive."""
    size = abs(change) + np.sqrt(ONE + change * change)
    return size if change >= ZERO else ONE / size


@piece
def _advance(
    origin: Array, b: Array, of_column: Array, of_row: Real, s: SharpStep, correction: Array
) -> None:
    """Turn a row of corrections into the new estimate."""
    for j in range(origin.size):
        floor = b[j] + s.epsilon
        light = (origin[j] + floor) * _factor(s.length * correction[j] / min(of_column[j], of_row))
        correction[j] = min(max(light - floor, s.lower), s.upper)


@piece
def _extrapolate(new: Array, last: Array, b: Array, s: SharpStep, onward: Array, squares: Array) -> None:
    """Extrapolate one row by its momentum.

    `squares` receives each pixel's squared step, in units of the noise.
    """
    for j in range(new.size):
        floor = b[j] + s.epsilon
        moved = new[j] - last[j]
        mean = new[j] + last[j] + TWO * floor
        light = (new[j] + floor) * _factor(s.momentum * TWO * moved / mean)
        onward[j] = min(max(light - floor, s.lower), s.upper)
        squares[j] = moved * moved / (mean + TWO)


@banded
def step(
    images: Images,
    sensitivity: Sensitivity,
    constants: SharpStep,
    window: Array,
    sums: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Put the new estimate in `out`, and each row's squared step within the window in `sums`."""
    nz, ny, nx = out.shape
    squares = np.empty(nx, out.dtype)
    for row in range(*band(part, parts, nz * ny)):
        z = row // ny
        y = row % ny
        b = images.background[place(images.background, z, y)]
        new = images.correction[z, y]
        _advance(images.origin[z, y], b, sensitivity.of_columns, sensitivity.of_rows[z, y], constants, new)
        _extrapolate(new, images.last[z, y], b, constants, images.onward[z, y], squares)
        sums[z, y] = row_sum(squares[window[2, 0] : window[2, 1]])
        target = out[z, y]
        for j in range(nx):
            target[j] = new[j]
