"""The same small patch of pixels, at many places on a grid."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape

_BATCH = 1 << 16  # Pixels that are handled together.


@dataclass(frozen=True)
class Stamp:
    offsets: Array  # (n, 3), from the stamp's middle.
    periodic: bool

    @classmethod
    def box(cls, reach: Array, periodic: bool) -> "Stamp":
        return cls(np.indices(2 * reach + 1).reshape(3, -1).T - reach, periodic)

    def batches(self, rows: Array, most: int = _BATCH) -> list[Array]:
        size = min(max(_BATCH // len(self.offsets), 1), most)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def indices(self, places: Array, shape: Shape) -> tuple[Array, Array]:
        """The flat indices of the stamp at each place, and which of them are on the grid."""
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        index = (places @ strides)[:, None] + self.offsets @ strides
        inside = np.ones(index.shape, bool)
        reach = np.abs(self.offsets).max(0)
        cut = np.flatnonzero(((places < reach) | (places + reach >= shape)).any(1))
        pixels = places[cut, None] + self.offsets
        index[cut] = pixels % shape @ strides
        if not self.periodic:
            inside[cut] = ((pixels >= 0) & (pixels < shape)).all(2)
        return index, inside

    def add(self, image: Array, places: Array, values: Array) -> None:
        index, inside = self.indices(places, image.shape)
        np.add.at(image.reshape(-1), index[inside], values[inside].astype(image.dtype))
