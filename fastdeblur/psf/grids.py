"""PSFs for an image on a new grid: on its finer pixels, and with the filter that filled it in."""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Array, as_volume
from ..model import Options, numeric
from . import specs
from .annotated import AnnotatedPsf, Varying
from .specs import Spec
from .transform import resample

_LENGTHS = ("sigma", "fwhm", "radius", "length", "size", "spacing")  # The arguments that are in pixels.


def taps_of(variance: float) -> Array:
    """The shortest filter with this variance that is made of filters of three taps."""
    count = max(math.ceil(2 * variance - 1e-9), 1)
    side = variance / count / 2
    return reduce(np.convolve, [np.array([side, 1 - 2 * side, side])] * count)


def finer(given: Any, factor: int) -> Any:
    """What the user gave as `psf`, for pixels that are `factor` times smaller across the field."""
    if factor == 1 or isinstance(given, Varying) or getattr(given, "on_grid", False):
        return given
    if isinstance(given, Spec):
        values = {name: _scaled(name, value, factor) for name, value in given.values.items()}
        picture = given.picture and replace(given.picture, oversampling=given.picture.oversampling / factor)
        return replace(given, values=values, picture=picture)
    if isinstance(given, list | tuple) and any(isinstance(one, Spec) or np.ndim(one) > 1 for one in given):
        return [finer(one, factor) for one in given]
    array = numeric("psf", given)
    return resample(array, [1] * array.ndim, [1, 1 / factor, 1 / factor][-array.ndim :])


def _scaled(name: str, value: Any, factor: int) -> Any:
    if name not in _LENGTHS or value is None:
        return value
    scale = 1 / factor if name == "spacing" else factor
    return np.multiply(value, [1, scale, scale][-len(value) :] if np.ndim(value) else scale).tolist()


def on_grid(psf: AnnotatedPsf, options: Options) -> AnnotatedPsf:
    """A PSF as the image on its grid shows it.

    A shape's width is that in the camera's pixels, so only other PSFs lack the blur of those on a finer grid.
    """
    variance = options.fill + (options.finer**2 - 1) / 12 * (psf.source not in specs.SHAPES)
    if not variance or psf.on_grid or psf.source == "none":
        return psf
    taps = taps_of(variance)

    def filtered(volume: Array) -> Array:
        for axis in (1, 2):
            volume = np.apply_along_axis(np.convolve, axis, volume, taps)
        return volume

    values = filtered(as_volume(psf.values))[(0,) * (3 - psf.values.ndim)]
    return replace(psf, values=values, field=psf.mapped(filtered).field, on_grid=True)
