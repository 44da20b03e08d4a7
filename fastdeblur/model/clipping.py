"""The level at which a frame was clipped, by its own pixels."""

import math

import numpy as np

from ..arrays import Array
from ..kernels.bands import each


def ceiling(pixels: Array, left_out: Array | None) -> float | None:
    """The highest value, if pixels have piled up on it as noise would never let them."""
    tops = np.concatenate(each(_highest, pixels, left_out))
    if len(levels := np.unique(tops[:, 0])[::-1]) < 2:
        return None
    top = levels[0]
    piled = tops[tops[:, 0] == top, 1].sum()
    beneath = tops[tops[:, 0] == levels[1], 1].sum()
    if piled < 2:
        return None
    enough = beneath if is_full_scale(float(top)) else 2 + 3 * beneath
    return float(top) if piled > enough else None


def _highest(pixels: Array, left_out: Array | None) -> Array:
    """The two highest values, each with the number of pixels that have it."""
    values = pixels if left_out is None or not left_out.any() else pixels[~left_out]
    found: list[tuple[float, int]] = []
    if len(some := np.unique(values.flat[:: values.size // 500 + 1])) > 1:
        values = values[values >= some[-2]]
    while values.size and len(found) < 2:
        top = values.max()
        lower = values[values < top]
        found.append((top, values.size - lower.size))
        values = lower
    return np.reshape(found, (-1, 2)).astype(float)


def is_full_scale(level: float) -> bool:
    """Whether this is the last value of a converter of 8 bits or more."""
    return level >= 255 and math.log2(level + 1).is_integer()


def contradicts(pixels: Array, level: float) -> bool:
    """Whether the pixels show that they were not clipped at `level`.

    Nothing passes a converter's last value. Any other level may be where the response starts to bend,
    which pixels pass by a little.
    """
    top = max(each(lambda band: np.max(band, where=np.isfinite(band), initial=band.dtype.type(0)), pixels))
    return bool(top > level * (1 if is_full_scale(level) else 2))
