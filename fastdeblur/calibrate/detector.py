"""A camera's dark frame and flat field.

Dividing by a flat would make dim corners look as deep as the middle. So the data are divided only by its
fine part, which is near 1. The smooth part stays in the scene during the solve, and is then taken out.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from ..arrays import SIGMA_PER_MAD, Array, Shape, Sliceable
from ..model import Finding, Options, note
from ..model.image import Image
from ..model.lazy import pointwise
from ..solvers import Frame
from .masters import masters

_SMOOTH = 6.0  # Pixels. A flat that changes no faster than this nearly commutes with a blur.
_BRIGHTEST = 0.999  # The quantile that stands for a flat's highest response.
_LIT = 0.25  # Of that response. Only pixels above it set the flat's scale.
_DEAD = 0.05  # Of the usual response.
_WARM = 5.0  # Robust sigmas. A dark that is higher than this is current, which has noise of its own.
_PATCHES = 12  # Along each side of the plane in which the sky is set against the flat.
_SAMPLED = 1024  # The most pixels along each side of that plane.
_CLEAR = 10.0  # The rise that an offset would cause, over the sky's own unevenness, at which it is believed.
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
    assumes_no_offset: bool = False  # Whether it has a flat, but neither a dark nor a stated offset.

    def corrected(self, pixels: Sliceable) -> Any:
        """The pixels without the dark and the flat's fine part. Dead ones are NaN."""
        return pointwise(_corrected, np.float32, pixels, self.dark, self.level, self.fine)


def _corrected(pixels: Array, dark: Array, level: Array, fine: Array) -> Array:
    return np.asanyarray((pixels - dark) / fine + level, np.float32)


def detector_for(image: Image, options: Options, mosaic: bool) -> tuple[Detector, Options]:
    """The detector of an image, and the options that go with its corrected pixels."""
    shape = image.data.shape
    axes = image.axes
    across = tuple(number for number, axis in enumerate(axes) if axis in "YX")
    dark, flat = masters(image, options)
    if assumes_no_offset := options.offset is None and dark is None:
        note(
            "offset-assumed",
            "a flat needs the value of no light, and 0 was assumed",
            "give dark or offset if not",
        )
    if options.offset is None:
        options = replace(options, offset=0.0)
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
        fine, smooth = _fine_and_smooth(_colourless(flat) if mosaic else flat, across)
    return Detector(dark, level, fine, smooth, assumes_no_offset), options


def _colourless(flat: Array) -> Array:
    """The flat of a mosaic with each site at the same level, so that the image keeps its colours."""
    flat = flat.copy()
    for down, across in np.ndindex(2, 2):
        site = flat[..., down::2, across::2]
        site /= max(np.nanmedian(site), np.finfo(np.float32).tiny) if site.size else 1
    return flat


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


def require_no_offset(image: Image, detector: Detector) -> None:
    """Refuse a flat with neither dark nor offset, if part of the sky's level does not follow it.

    That part is the camera's offset, which the flat would turn into bright corners.
    """
    shape = image.data.shape
    steps = [slice(0, n, 1 + n // _SAMPLED) for n in shape]
    first = tuple(step if axis in "YX" else 0 for axis, step in zip(image.axes, steps, strict=True))
    response, fine = (np.broadcast_to(one, shape)[first] for one in (detector.smooth, detector.fine))
    plane = np.atleast_2d(np.asarray(image.data[first]) / fine)
    sides = [n // _PATCHES for n in plane.shape]
    if min(sides) < 4:
        return

    def patches(values: Array) -> Array:
        cut = values[: sides[0] * _PATCHES, : sides[1] * _PATCHES]
        return cut.reshape(_PATCHES, sides[0], _PATCHES, sides[1]).swapaxes(1, 2).reshape(_PATCHES**2, -1)

    sky, flat = np.quantile(patches(plane), 0.25, 1), patches(response).mean(1)
    sky, flat = sky[lit := np.isfinite(sky) & (flat > _LIT)], flat[lit]
    if len(sky) < _PATCHES or np.ptp(flat) < _DEAD:
        return
    slope, offset, *_ = scipy.stats.theilslopes(sky, flat, method="joint")
    scatter = SIGMA_PER_MAD * np.median(np.abs(sky - offset - slope * flat))
    noise = np.median(np.abs(np.diff(patches(plane)[lit]))) * SIGMA_PER_MAD / 2**0.5
    if slope > 0 and offset * np.ptp(1 / flat) > max(_CLEAR * scatter, noise):
        seen = (
            f"the sky follows the flat only above about {offset:.3g} units, which must not be divided by it"
        )
        raise ValueError(f"{seen}: give dark or offset, or offset=0 if the camera has none")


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
