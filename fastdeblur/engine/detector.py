"""A dark frame and a flat field, applied so that the noise of photons stays what it was.

Dividing by a flat would make dim corners look as deep as the middle. So the data are divided only by its
fine part, which is near 1. The smooth part stays in the scene during the solve, and is then taken out.
"""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Keywords, Shape, Sliceable
from ..estimate import sampling
from ..files.lazy import pointwise
from ..model import numeric
from ..model.clipping import ceiling
from ..solvers import Source

log = logging.getLogger("fastdeblur")

_SMOOTH = 6.0  # Pixels. A flat that changes no faster than this nearly commutes with a blur.
_DEAD = 0.05  # Of the usual response.
_WARM = 5.0  # Robust sigmas. A dark that is higher than this is current, which has noise of its own.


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

    def flattened(self, result: Sliceable) -> Sliceable:
        return pointwise(np.divide, result.dtype, result, self.smooth)

    def unflattened(self, result: Sliceable) -> Sliceable:
        return pointwise(np.multiply, result.dtype, result, self.smooth)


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
            log.warning(
                "a flat needs the value of no light, and 0 was assumed: if it is not, give dark or offset"
            )
    zero = np.array(options["offset"], np.float32).reshape([-1 if axis in "CS" else 1 for axis in axes])
    if dark is None:
        dark = level = zero
    else:
        dark = _placed("dark", dark, pixels.shape, axes)
        usual = np.nanmedian(dark, across, keepdims=True)
        excess = dark - usual
        warm = np.where(
            excess > _WARM * 1.4826 * np.nanmedian(np.abs(excess), across, keepdims=True), excess, 0
        )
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
    raise ValueError(
        f"{name} of shape {values.shape} does not fit an image of shape {shape}: give one frame of the same "
        "size, or one for each channel; average a stack of them first"
    )


def _parts(flat: Array, across: Shape) -> tuple[Array, Array]:
    """The fine and the smooth part of a flat, which is scaled to a median of 1."""
    from scipy.ndimage import gaussian_filter

    if not ((usual := np.nanmedian(flat, across, keepdims=True)) > 0).all():
        raise ValueError("flat must be positive: give an image of even light, with its dark taken off")
    flat = flat / usual
    alive = np.isfinite(flat) & (flat > _DEAD)
    total, weight = (
        gaussian_filter(np.where(alive, v, np.float32(0)), _SMOOTH, axes=across) for v in (flat, 1)
    )
    smooth = ((total + 1e-6) / (weight + 1e-6)).astype(np.float32)
    return np.where(alive, flat / smooth, np.float32(np.nan)), smooth


def _top(pixels: Sliceable, axes: str, saturation: ArrayLike | None) -> float:
    """Clipping shows as pixels of equal value, which they no longer are once corrected."""
    if saturation is not None:
        return float(np.max(saturation))
    if not isinstance(pixels, np.ndarray):
        index = tuple(
            slice(None) if axis in "YX" else n // 2 for axis, n in zip(axes, pixels.shape, strict=True)
        )
        plane = tuple(n for axis, n in zip(axes, pixels.shape, strict=True) if axis in "YX")
        pixels = np.stack([crop.frame.pixels for crop in sampling.sample(Source(pixels), [index], plane)])
    found = ceiling(values := pixels.reshape(-1, pixels.shape[-1]), ~np.isfinite(values))
    return found or (float(np.iinfo(pixels.dtype).max) if pixels.dtype.kind in "ui" else np.inf)
