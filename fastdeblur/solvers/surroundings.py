"""The least, the median and the greatest of the 5 x 5 blocks round each block of a coarse map."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..kernels import smooth

_PLANES = 2  # On each side, where the surroundings are deep.


def least_nearby(blocks: Array, deep: bool = False) -> Array:
    """The least of the blocks round each, within its plane or, if `deep`, in the planes near it too."""
    least = np.empty_like(blocks)
    smooth.rank(blocks, True, least)
    for _ in range(_PLANES if deep and len(blocks) > 1 else 0):
        before = least.copy()
        np.minimum(least[1:], before[:-1], out=least[1:])
        np.minimum(least[:-1], before[1:], out=least[:-1])
    return least


def median_nearby(blocks: Array) -> Array:
    """The median of the blocks round each, within its plane."""
    median = np.empty_like(blocks)
    smooth.rank(blocks, False, median)
    return median


def greatest_nearby(blocks: Array) -> Array:
    """The greatest of the blocks round each, in its plane and those near it."""
    return -least_nearby(-blocks, deep=True)


def widened(blocks: Array, reach: Sequence[int]) -> Array:
    """The greatest of the blocks within `reach` of each, along z, y and x."""
    wide = blocks.copy()
    for axis, steps in enumerate(reach):
        view = wide.swapaxes(0, axis)
        for _ in range(steps):
            pairs = np.maximum(view[1:], view[:-1])
            view[1:] = pairs
            np.maximum(view[:-1], pairs, out=view[:-1])
    return wide
