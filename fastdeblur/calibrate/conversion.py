"""The way from an image's values to the light that is restored, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Shape
from ..model.lazy import pointwise
from .detector import Detector

_NEARLY_WHITE = 0.94  # Compression leaves blown highlights no lower than this share of white.


@dataclass(frozen=True)
class Conversion:
    """The steps from an image's values to the light that is restored. By default there are none."""

    order: tuple[int, ...] | None = None  # The image's axes, as the light has them.
    white: int | None = None  # The top value of a photograph, whose values follow the sRGB curve.
    added: Array | None = None  # Light that stands for extra noise. The background has it too.
    mosaic: Shape | None = None  # The shape of a colour mosaic, whose sites become channels.
    ragged: bool = False  # Whether compression has left its blown highlights a little under white.
    detector: Detector | None = None
    coverage: Array | None = None  # Of a stack of exposures, on the light's pixels. The usual one is 1.

    @property
    def idle(self) -> bool:
        return all(value is None or value is False for value in vars(self).values())

    def to_light(self, values: Any, measured: bool) -> Any:
        """Convert the data, if `measured`, or else a result."""
        if self.order is not None:
            values = values.transpose(self.order)
        if self.detector is not None and measured:
            values = self.detector.corrected(values)
        elif self.detector is not None:
            values = pointwise(np.multiply, values.dtype, values, self.detector.smooth)
        if self.white is not None:
            values = np.asarray(values)
            if self.ragged and measured:
                values = np.where(values >= _NEARLY_WHITE * self.white, values.dtype.type(self.white), values)
            values = to_light(values, self.white)
        if self.added is not None and measured:
            values = np.asarray(values) + self.added
        return values if self.mosaic is None else sites(values)

    def shape_of_light(self, shape: Shape) -> Shape:
        """The shape that `to_light` gives an image whose axes are in the light's order."""
        if self.mosaic is None:
            return shape
        *lead, rows, columns = shape
        return *lead, 4, (rows + 1) // 2, (columns + 1) // 2

    def recorded(self, values: Any) -> Any:
        """The camera's own values on the light's pixels, if a dark or a flat would hide their clipping."""
        if self.detector is None:
            return None
        return Conversion(order=self.order, mosaic=self.mosaic).to_light(values, measured=True)

    def error_from_light(self, error: Any, light: Any) -> Any:
        """Convert the `error` of a result, whose `light` is given too, to the image's values."""
        if self.white is None:
            return self.from_light(error)
        return self.from_light(np.asarray(light) + np.asarray(error)) - self.from_light(light)

    def from_light(self, values: Any) -> Any:
        """Convert a result back to the image's values and axes."""
        values = values if self.white is None else from_light(np.asarray(values), self.white)
        values = values if self.mosaic is None else joined(values, self.mosaic)
        if self.detector is not None:
            values = pointwise(np.divide, values.dtype, values, self.detector.smooth)
        return replace(self, mosaic=None).placed(values)

    def placed(self, values: Any) -> Any:
        """A map on the light's pixels, put on the image's."""
        if self.mosaic is not None:
            values = joined(values, self.mosaic)
        return values if self.order is None else values.transpose(tuple(np.argsort(self.order).tolist()))


def to_light(values: Array, top: int) -> Array:
    """Undo the sRGB curve, keeping the range 0 to `top`."""
    v = values / np.float32(top)
    return top * np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)


def from_light(light: Array, top: int) -> Array:
    """Apply the sRGB curve, keeping the range 0 to `top`."""
    v = np.maximum(light, 0) / np.float32(top)
    return top * np.where(v <= 0.0031308, 12.92 * v, 1.055 * v ** (1 / 2.4) - 0.055)


def sites(values: ArrayLike) -> Array:
    """Split a mosaic (..., y, x) into its sites (..., 4, y / 2, x / 2). An odd side gets one more row."""
    values = np.asarray(values)
    *lead, rows, columns = values.shape
    values = np.pad(values, [(0, 0)] * len(lead) + [(0, rows % 2), (0, columns % 2)], "reflect")
    return np.stack([values[..., y::2, x::2] for y in (0, 1) for x in (0, 1)], -3)


def joined(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Put the four sites of a mosaic together again, as an image of this `shape`."""
    values = np.asarray(values)
    *lead, _, rows, columns = values.shape
    whole = np.moveaxis(values.reshape(*lead, 2, 2, rows, columns), (-4, -3), (-3, -1))
    return whole.reshape(*lead, 2 * rows, 2 * columns)[..., : shape[-2], : shape[-1]]
