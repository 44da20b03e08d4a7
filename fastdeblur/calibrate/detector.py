"""A camera's dark frame and flat field.

Dividing by a flat would make dim corners look as deep as the middle. So the data are divided only by its
fine part, which is near 1. The smooth part stays in the scene during the solve, and is then taken out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..arrays import SIGMA_PER_MAD, Array, Shape, Sliceable
from ..model import Finding, Options, note, numeric
from ..model.lazy import pointwise
from ..solvers import Frame

_SMOOTH = 6.0  # Pixels. A flat that changes no faster than this nearly commutes with a blur.
_BRIGHTEST = 0.999  # The quantile that stands for a flat's highest response.
_LIT = 0.25  # Of that response. Only pixels above it set the flat's scale.
_DEAD = 0.05  # Of the usual response.
_WARM = 5.0  # Robust sigmas. A dark that is higher than this is current, which has noise of its own.
_TOO_HIGH = 0.5  # A dark that lies this many sigmas above the image gets a warning.
_FAR_TOO_HIGH = 3.0  # A dark that lies this many sigmas above the image is refused.


@dataclass(frozen=True)
class Detector:
    """A dark and a flat, in the model ``pixels = dark + smooth * fine * light``.

    The maps broadcast to the image.
    """

    dark: Array
    level: Array  # What stays of the dark: a stated offset, and the current of warm pixels.
    fine: Array
    smooth: Array

    def corrected(self, pixels: Sliceable) -> Any:
        """The pixels without the dark and the flat's fine part. Dead ones are NaN."""
        return pointwise(_corrected, np.float32, pixels, self.dark, self.level, self.fine)


def _corrected(pixels: Array, dark: Array, level: Array, fine: Array) -> Array:
    return np.asanyarray((pixels - dark) / fine + level, np.float32)


def detector_for(shape: Shape, axes: str, options: Options) -> tuple[Detector, Options]:
    """The detector of an image, and the options that go with its corrected pixels."""
    across = tuple(number for number, axis in enumerate(axes) if axis in "YX")
    dark = _averaged("dark", options.dark, shape, axes)
    flat = _averaged("flat", options.flat, shape, axes)
    if options.offset is None:
        options = replace(options, offset=0.0)
        if dark is None:
            assumed = "a flat needs the value of no light, and 0 was assumed"
            note("offset-assumed", f"{assumed}: give dark or offset if not")
    zero = np.array(options.offset, np.float32).reshape([-1 if axis in "CS" else 1 for axis in axes])
    if dark is None:
        dark = zero
        level = zero
    else:
        excess = dark - np.nanmedian(dark, across, keepdims=True)
        sigma = SIGMA_PER_MAD * np.nanmedian(np.abs(excess), across, keepdims=True)
        warm = np.where(excess > _WARM * sigma, excess, 0)
        level = warm + zero
        if warm.any():
            options = replace(options, background=np.broadcast_to(warm + options.background, shape))
    fine = np.ones([1] * len(axes), np.float32)
    smooth = fine
    if flat is not None:
        fine, smooth = _fine_and_smooth(flat, across)
    return Detector(dark, level, fine, smooth), options


def _averaged(name: str, arrays: Iterable[ArrayLike], shape: Shape, axes: str) -> Array | None:
    """The mean of all the exposures in these arrays, with the image's axes. None if there are none."""
    total: Any = 0.0
    count = 0
    for array in arrays:
        for exposure in _exposures(name, numeric(name, np.atleast_1d(array)), shape, axes):
            total = total + exposure.astype(float)
            count += 1
    if count > 1:
        note("frames-averaged", f"the {name} is the mean of {count} frames")
    return np.asarray(total / count, np.float32) if count else None


def _exposures(name: str, values: Array, shape: Shape, axes: str) -> Iterator[Array]:
    """Yield each exposure in an array. One is a plane, a plane for each channel, or has the image's shape."""
    for letters in ("", "YX", "YXCS", axes):
        sides = [n if axis in letters else 1 for axis, n in zip(axes, shape, strict=True)]
        if [n for n in sides if n > 1] == [n for n in values.shape if n > 1]:
            yield values.reshape(sides)
            return
    if values.ndim <= 2:
        remedy = "give frames of the image's size, with one plane or one for each channel"
        raise ValueError(f"{name} of shape {values.shape} does not fit an image of shape {shape}: {remedy}")
    for part in values:
        yield from _exposures(name, part, shape, axes)


def _fine_and_smooth(flat: Array, across: Shape) -> tuple[Array, Array]:
    """The two parts of a flat, which is scaled to a median of 1 where it is lit."""
    brightest = np.nanquantile(flat, _BRIGHTEST, across, keepdims=True)
    if not (brightest > 0).all():
        raise ValueError("flat must be positive: give an image of even light, with its dark taken off")
    flat = flat / np.nanmedian(np.where(flat > _LIT * brightest, flat, np.nan), across, keepdims=True)
    alive = np.isfinite(flat) & (flat > _DEAD)
    if unlit := alive.size - np.count_nonzero(alive):
        note("flat-unlit", f"{unlit} pixels have under {_DEAD:.0%} of the flat's light, and were left out")
    total = scipy.ndimage.gaussian_filter(np.where(alive, flat, np.float32(0)), _SMOOTH, axes=across)
    weight = scipy.ndimage.gaussian_filter(alive.astype(np.float32), _SMOOTH, axes=across)
    smooth = ((total + 1e-6) / (weight + 1e-6)).astype(np.float32)
    return np.where(alive, flat / smooth, np.float32(np.nan)), smooth


def check_dark(crop: Frame, offset: float) -> tuple[Finding, ...]:
    """Refuse a dark that lies far above the image, and warn of one that lies a little above it."""
    light = np.ma.masked_invalid(crop.floats() - offset)
    if light.count() < 2:
        return ()
    depth = -float(np.ma.median(light.mean(-1)))
    sigma = float(np.ma.filled(np.diff(light).std(), np.inf)) / 2**0.5
    evidence = f"the image lies {depth:.3g} units under its dark, or its offset"
    remedy = "give a dark of the same exposure, gain and bit depth; a sum of darks must be divided first"
    if depth > _FAR_TOO_HIGH * sigma:
        raise ValueError(f"{evidence}: {remedy}")
    return (Finding("dark-too-high", evidence, remedy),) if depth > _TOO_HIGH * sigma else ()
