"""A preconditioned step of Richardson-Lucy, with momentum in the logarithm of the light."""

from typing import NamedTuple

import numpy as np

from .jit import ONE, TWO, Array, Real, band, banded, inlined, piece
from .lucy import row_sum
from .poisson import place
from .rows import copy, greater, lesser


class SharpStep(NamedTuple):
    length: Real
    momentum: Real
    lower: Real
    upper: Real
    epsilon: Real  # Added to each pixel's light, so that a dark one can light up.


class Images(NamedTuple):
    """The volumes of one step. `origin` may be `onward`, and `last` may be the step's result."""

    origin: Array  # Where the step starts.
    correction: Array  # The relative residuals of `origin`, projected back.
    last: Array  # The result of the step before.
    onward: Array  # Receives the origin of the next step.
    background: Array


class Lengths(NamedTuple):
    """Factors that lengthen the step where little of a pixel's light is seen. A pixel takes the greater."""

    of_rows: Array
    of_columns: Array


@inlined
def _factor(change: Real) -> Real:
    """``exp(asinh(change))``, which is about ``1 + change`` but never negative."""
    return change + np.sqrt(ONE + change * change)


@piece
def _advance(
    origin: Array, correction: Array, b: Array, of_column: Array, of_row: Real, s: SharpStep, new: Array
) -> None:
    """Make a row of the new estimate."""
    for j in range(origin.size):
        floor = b[j] + s.epsilon
        light = (origin[j] + floor) * _factor(s.length * correction[j] * greater(of_column[j], of_row))
        new[j] = lesser(greater(light - floor, s.lower), s.upper)


@piece
def _extrapolate(new: Array, last: Array, b: Array, s: SharpStep, onward: Array, squares: Array) -> None:
    """Extrapolate one row by its momentum.

    `squares` receives each pixel's squared step, in units of the noise of its photons.
    """
    for j in range(new.size):
        floor = b[j] + s.epsilon
        moved = new[j] - last[j]
        relative = moved / (new[j] + last[j] + TWO * floor)
        light = (new[j] + floor) * _factor(s.momentum * TWO * relative)
        onward[j] = lesser(greater(light - floor, s.lower), s.upper)
        squares[j] = moved * relative


@piece
def _step_rows(
    images: Images,
    lengths: Lengths,
    constants: SharpStep,
    window: Array,
    span: tuple[int, int],
    work: Array,
    sums: Array,
    out: Array,
) -> None:
    new = work[0]
    squares = work[1]
    for row in range(*span):
        z, y = divmod(row, out.shape[1])
        b = images.background[place(images.background, z, y)]
        of_row = lengths.of_rows[z, y]
        _advance(images.origin[z, y], images.correction[z, y], b, lengths.of_columns, of_row, constants, new)
        _extrapolate(new, images.last[z, y], b, constants, images.onward[z, y], squares)
        sums[z, y] = row_sum(squares[window[2, 0] : window[2, 1]])
        copy(new, out[z, y])


@banded
def step(
    images: Images,
    lengths: Lengths,
    constants: SharpStep,
    window: Array,
    sums: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Put the new estimate in `out`, and each row's squared step within the window in `sums`."""
    nz, ny, nx = out.shape
    work = np.empty((2, nx), out.dtype)
    _step_rows(images, lengths, constants, window, band(part, parts, nz * ny), work, sums, out)
