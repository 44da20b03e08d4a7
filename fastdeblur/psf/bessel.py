"""Bessel functions in float32. To import SciPy's costs a small stack a tenth of its time and memory."""

from functools import cache

import numpy as np

from ..arrays import Array

_NEAR, _STEPS = 16.0, 8192


def bessel(order: int, x: Array) -> Array:
    """J0 or J1 of positive `x`: from a table of Bessel's integral, and beyond that by Hankel's expansion."""
    inverse, mu = 1 / (8 * np.maximum(x, _NEAR)), 4 * order**2
    phase = x - np.float32(np.pi * (2 * order + 1) / 4)
    even = 1 - (mu - 1) * (mu - 9) / 2 * inverse**2
    odd = (mu - 1) * inverse * (1 - (mu - 9) * (mu - 25) / 6 * inverse**2)
    values = np.sqrt(16 / np.pi * inverse) * (even * np.cos(phase) - odd * np.sin(phase))
    values[x < _NEAR] = np.interp(x[x < _NEAR], *_table(order))
    return np.asarray(values)


@cache
def _table(order: int) -> tuple[Array, Array]:
    x, angles = np.linspace(0, _NEAR, _STEPS), (np.arange(20) + 0.5) * np.pi / 20
    return x, np.cos(order * angles - x[:, None] * np.sin(angles)).mean(1)
