"""The level at which a frame was clipped, by its own pixels."""

import math

import numpy as np

from ..arrays import Array


def ceiling(pixels: Array, left_out: Array | None) -> float | None:
    """The highest value, if pixels have piled up on it as noise would never let them."""
    values = pixels if left_out is None else pixels[~left_out]
    if not values.size:
        return None
    top = values.max()
    piled = np.count_nonzero(values == top)
    if piled < 2 or piled == values.size:
        return None
    next_below = values.max(where=values < top, initial=values.min())
    beneath = np.count_nonzero(values == next_below)
    enough = beneath if is_full_scale(float(top)) else 2 + 3 * beneath
    return float(top) if piled > enough else None


def is_full_scale(level: float) -> bool:
    """Whether this is the last value of a converter of 8 bits or more."""
    return level >= 255 and math.log2(level + 1).is_integer()


def contradicts(pixels: Array, level: float) -> bool:
    """Whether the pixels show that they were not clipped at `level`.

    Nothing passes a converter's last value. Any other level may be where the response starts to bend,
    which pixels pass by a little.
    """
    top = np.max(pixels, where=np.isfinite(pixels), initial=pixels.dtype.type(0))
    return bool(top > level * (1 if is_full_scale(level) else 2))
