"""The way from an image's values to the light that is restored, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.lazy import pointwise
from ..stacking.deskewing import Deskewing
from ..stacking.grids import Regridding
from .detector import Detector

_NEARLY_WHITE = 0.94  # Compression leaves blown highlights no lower than this share of white.


@dataclass(frozen=True)
class Conversion:
    """The steps from an image's values to the light that is restored. By default there are none."""

    order: tuple[int, ...] | None = None  # The image's axes, as the light has them.
    white: int | None = None  # The top value of a photograph, whose values follow the sRGB curve.
    added: Array | None = None  # Light that stands for extra noise. The background has it too.
    ragged: bool = False  # Whether compression has left its blown highlights a little under white.
    detector: Detector | None = None
    regridding: Regridding | None = None
    deskewing: Deskewing | None = None
    coverage: Array | None = None  # Of a stack of exposures, on the light's pixels. The usual one is 1.
    bands: Array | None = None  # Of a stack of mosaics. They are the light, and its image is made from them.

    @property
    def idle(self) -> bool:
        return all(value is None or value is False for value in vars(self).values())

    def to_light(self, values: Any) -> Any:
        """Convert the data."""
        if self.bands is not None:
            return self.bands
        values = self._in_order(values)
        if self.detector is not None:
            values = self.detector.corrected(values)
        if self.white is not None:
            values = np.asarray(values)
            if self.ragged:
                values = np.where(values >= _NEARLY_WHITE * self.white, values.dtype.type(self.white), values)
            values = to_light(values, self.white)
        if self.added is not None:
            values = np.asarray(values) + self.added
        return self.on_grid(values)

    def on_grid(self, values: Any) -> Any:
        """A map of the image's shape, on the light's pixels."""
        return values if self.regridding is None else self.regridding.spread(values)

    def recorded(self, values: Any) -> Any:
        """The camera's own values on the light's pixels, if a dark or a flat would hide their clipping."""
        return None if self.detector is None else self.on_grid(self._in_order(values))

    def from_light(self, values: Any) -> Any:
        """Convert a result to the image's values and axes."""
        values = values if self.white is None else from_light(np.asarray(values), self.white)
        return self.on_output(self._with_flat(np.divide, values))

    def error_from_light(self, error: Any, light: Any) -> Any:
        """Convert the `error` of a result, whose `light` is given too, to the image's values."""
        if self.white is None:
            return self.from_light(error)
        return self.from_light(np.asarray(light) + np.asarray(error)) - self.from_light(light)

    def result_to_light(self, values: Any) -> Any:
        """Undo `from_light`. Returns None if that has dropped or resampled some of the light."""
        if self.deskewing or (self.regridding and self.regridding.pattern):
            return None
        values = self._with_flat(np.multiply, self._in_order(values))
        return values if self.white is None else to_light(np.asarray(values), self.white)

    def on_output(self, values: Any) -> Any:
        """A map on the light's pixels, put on the result's."""
        values = values if self.regridding is None else self.regridding.output(values)
        return self._as_given(values if self.deskewing is None else self.deskewing.applied(values))

    def on_input(self, values: Any) -> Any:
        """A map on the light's pixels, put on the image's."""
        if (
            self.bands is not None and self.regridding is not None
        ):  # Their image is laid out as the result is.
            return self.regridding.output(values)
        return self._as_given(values if self.regridding is None else self.regridding.on_input(values))

    def _with_flat(self, operation: np.ufunc, light: Any) -> Any:
        if self.detector is None or self.detector.smooth.size == 1:
            return light
        return pointwise(operation, light.dtype, light, self.on_grid(self.detector.smooth))

    def _in_order(self, values: Any) -> Any:
        return values if self.order is None else values.transpose(self.order)

    def _as_given(self, values: Any) -> Any:
        if self.order is None:
            return values
        return values.transpose(*np.argsort(self.order).tolist(), *range(len(self.order), values.ndim))


def to_light(values: Array, top: int) -> Array:
    """Undo the sRGB curve, keeping the range 0 to `top`."""
    v = values / np.float32(top)
    return top * np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)


def from_light(light: Array, top: int) -> Array:
    """Apply the sRGB curve, keeping the range 0 to `top`."""
    v = np.maximum(light, 0) / np.float32(top)
    return top * np.where(v <= 0.0031308, 12.92 * v, 1.055 * v ** (1 / 2.4) - 0.055)
