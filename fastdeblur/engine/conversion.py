"""The way from an image's values to the light that a job restores, and back.

Dividing by a flat would make dim corners look as deep as the middle. So the data are divided only by its
fine part, which is near 1. The smooth part stays in the scene during the solve, and is then taken out.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..arrays import SIGMA_PER_MAD, Array, Keywords, Shape, Sliceable
from ..estimate import sampling
from ..files.lazy import pointwise
from ..model import caution, numeric
from ..model.clipping import ceiling
from ..solvers import Source

_SMOOTH = 6.0  # Pixels. A flat that changes no faster than this nearly commutes with a blur.
_DEAD = 0.05  # Of the usual response.
_WARM = 5.0  # Robust sigmas. A dark that is higher than this is current, which has noise of its own.
_NEARLY_WHITE = 0.94


@dataclass(frozen=True)
class Detector:
    """``pixels = dark + smooth * fine * light``. The maps broadcast to the image."""

    dark: Array
    level: Array  # What stays of the dark: a stated offset, and the current of warm pixels.
    fine: Array
    smooth: Array
    top: float  # The value at which pixels are clipped.

    def corrected(self, pixels: Sliceable) -> Any:
        """Clipped pixels keep their value, and dead ones are NaN."""
        return pointwise(partial(_corrected, self.top), np.float32, pixels, self.dark, self.level, self.fine)


def _corrected(top: float, pixels: Array, dark: Array, level: Array, fine: Array) -> Array:
    below = np.nextafter(np.float32(top), np.float32(0))
    values = np.minimum(((pixels - dark) / fine + level).astype(np.float32), below)
    values[(pixels >= top) & np.isfinite(values)] = top
    return values


def detector_for(
    pixels: Sliceable, axes: str, dark: ArrayLike | None, flat: ArrayLike | None, options: Keywords
) -> tuple[Detector, Keywords]:
    """And the `options` of `deblur` that go with the corrected pixels."""
    across, options = tuple(n for n, axis in enumerate(axes) if axis in "YX"), dict(options)
    if options.get("offset") is None:
        options["offset"] = 0.0
        if dark is None:
            assumed = "a flat needs the value of no light, and 0 was assumed"
            caution("offset-assumed", f"{assumed}: give dark or offset if not")
    zero = np.array(options["offset"], np.float32).reshape([-1 if axis in "CS" else 1 for axis in axes])
    if dark is None:
        dark = level = zero
    else:
        dark = _placed("dark", dark, pixels.shape, axes)
        usual = np.nanmedian(dark, across, keepdims=True)
        excess = dark - usual
        sigma = SIGMA_PER_MAD * np.nanmedian(np.abs(excess), across, keepdims=True)
        warm = np.where(excess > _WARM * sigma, excess, 0)
        level = warm + zero
        if warm.any():
            given = options.get("background")
            options["background"] = np.broadcast_to(warm, pixels.shape) if given is None else warm + given
    fine = smooth = np.ones([1] * len(axes), np.float32)
    if flat is not None:
        fine, smooth = _parts(_placed("flat", flat, pixels.shape, axes), across)
    return Detector(dark, level, fine, smooth, _top(pixels, axes, options.get("saturation"))), options


def _placed(name: str, given: ArrayLike, shape: Shape, axes: str) -> Array:
    """With the image's axes. It is one plane, one for each channel, or of the image's own shape."""
    values = numeric(name, np.atleast_1d(given)).astype(np.float32)
    for letters in ("", "YX", "YXCS", axes):
        sides = [n if axis in letters else 1 for axis, n in zip(axes, shape, strict=True)]
        if [n for n in sides if n > 1] == [n for n in values.shape if n > 1]:
            return values.reshape(sides)
    remedy = "give one frame of the same size, or one for each channel; average a stack of them first"
    raise ValueError(f"{name} of shape {values.shape} does not fit an image of shape {shape}: {remedy}")


def _parts(flat: Array, across: Shape) -> tuple[Array, Array]:
    """The fine and the smooth part of a flat, which is scaled to a median of 1."""
    if not ((usual := np.nanmedian(flat, across, keepdims=True)) > 0).all():
        raise ValueError("flat must be positive: give an image of even light, with its dark taken off")
    flat = flat / usual
    alive = np.isfinite(flat) & (flat > _DEAD)
    sums = (np.where(alive, values, np.float32(0)) for values in (flat, 1))
    total, weight = (scipy.ndimage.gaussian_filter(values, _SMOOTH, axes=across) for values in sums)
    smooth = ((total + 1e-6) / (weight + 1e-6)).astype(np.float32)
    return np.where(alive, flat / smooth, np.float32(np.nan)), smooth


def _top(pixels: Sliceable, axes: str, saturation: ArrayLike | None) -> float:
    """Clipping shows as pixels of equal value, which they no longer are once corrected."""
    if saturation is not None:
        return float(np.max(saturation))
    if not isinstance(pixels, np.ndarray):
        index = tuple(slice(None) if axis in "YX" else pixels.shape[n] // 2 for n, axis in enumerate(axes))
        plane = tuple(pixels.shape[n] for n, axis in enumerate(axes) if axis in "YX")
        pixels = np.stack([crop.frame.pixels for crop in sampling.sample(Source(pixels), [index], plane)])
    found = ceiling(values := pixels.reshape(-1, pixels.shape[-1]), ~np.isfinite(values))
    return found or (float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else np.inf)


@dataclass(frozen=True)
class Conversion:
    """By default there is nothing to do."""

    order: tuple[int, ...] | None = None  # The image's axes, as the job has them.
    white: int | None = None  # The top value of a photograph, whose values follow the sRGB curve.
    added: Array | None = None  # Light that stands for extra noise. The job's background has it too.
    mosaic: Shape | None = None  # The shape of a colour mosaic, whose sites become channels.
    ragged: bool = False  # Whether compression has left its blown highlights a little under white.
    detector: Detector | None = None

    @property
    def idle(self) -> bool:
        return all(value is None or value is False for value in vars(self).values())

    def to_light(self, values: Any, measured: bool) -> Any:
        """Of the data, if `measured`, or else of a result."""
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

    def from_light(self, values: Any) -> Any:
        values = values if self.white is None else from_light(np.asarray(values), self.white)
        values = values if self.mosaic is None else joined(values, self.mosaic)
        if self.detector is not None:
            values = pointwise(np.divide, values.dtype, values, self.detector.smooth)
        return replace(self, mosaic=None).placed(values)

    def placed(self, values: Any) -> Any:
        """A map on the job's pixels, put on the image's."""
        if self.mosaic is not None:
            values = joined(values, self.mosaic)
        return values if self.order is None else values.transpose(tuple(np.argsort(self.order).tolist()))


def to_light(values: Array, top: int) -> Array:
    """Undo the sRGB curve, keeping the range 0 to `top`."""
    v = values / np.float32(top)
    return top * np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)


def from_light(light: Array, top: int) -> Array:
    v = np.maximum(light, 0) / np.float32(top)
    return top * np.where(v <= 0.0031308, 12.92 * v, 1.055 * v ** (1 / 2.4) - 0.055)


def sites(values: ArrayLike) -> Array:
    """(..., y, x) as (..., 4, y / 2, x / 2). An odd side gets one more row of the pattern."""
    values = np.asarray(values)
    *lead, rows, columns = values.shape
    values = np.pad(values, [(0, 0)] * len(lead) + [(0, rows % 2), (0, columns % 2)], "reflect")
    return np.stack([values[..., y::2, x::2] for y in (0, 1) for x in (0, 1)], -3)


def joined(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = np.asarray(values)
    *lead, _, rows, columns = values.shape
    whole = np.moveaxis(values.reshape(*lead, 2, 2, rows, columns), (-4, -3), (-3, -1))
    return whole.reshape(*lead, 2 * rows, 2 * columns)[..., : shape[-2], : shape[-1]]
