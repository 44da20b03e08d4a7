"""Planes that say how good each pixel is: flags, errors and weights."""

from typing import Any

import numpy as np

from ..arrays import Array, Json, as_volume
from ..model import Options, is_lazy, note
from ..model.image import Image
from ..model.lazy import loaded
from ..operators import Blocks, soften
from ..solvers import Source
from . import noise, sampling

_MOST_FLAGGED = 0.5  # Beyond this, the flags mean something else.
_SOURCE = 5  # Sigmas over the sky.
_SHALLOWER = 1.4  # A region with this many times the usual variance is told apart.
_LEAST_GOOD = 0.05  # The share of the pixels that must be usable for depths to be judged.
_DEEPEST = 0.2  # The quantile of the variances that stands for the deep part of the image.
_LEAST_SHALLOW = 0.02  # A smaller share of shallow pixels is ignored.


def planes_of(image: Image, options: Options) -> Json:
    """Collect the quality planes: those that the user gave and, if flaws are sought, the image's own."""
    theirs = image.quality.planes if options.find_flaws else {}
    shape = image.data.shape
    planes = {kind: loaded(plane) for kind, plane in theirs.items() if plane.shape == image.data.shape}
    for kind, given in (("error", options.error_map), ("weight", options.weight_map)):
        if given is not None:
            plane = given if is_lazy(given) else np.asarray(given)
            if plane.shape != image.data.shape:
                raise ValueError(f"{kind}_map of shape {plane.shape} does not fit an image of {shape}")
            planes = {key: planes[key] for key in planes if key == "flags"} | {kind: plane}
    return planes


def variance_of(planes: Json) -> Any:
    """Each pixel's variance in any unit, or None if no plane gives it."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if "variance" in planes:
            return planes["variance"]
        if "error" in planes:
            return planes["error"].astype(np.float32) * abs(planes["error"])
        return 1 / planes["weight"].astype(np.float32) if "weight" in planes else None


def bad_pixels(planes: Json, bad_bits: int) -> Any:
    """Find the pixels that are flagged, or have no weight or no finite error.

    Returns None if there are none.
    """
    tests = {}
    if "flags" in planes:
        flags = planes["flags"]
        tests["quality plane"] = (
            flags if flags.dtype.kind == "f" else flags.astype(np.int64) & bad_bits
        ) != 0
    if (variance := variance_of(planes)) is not None:
        tests["error or weight map"] = ~(np.isfinite(variance) & (variance >= 0))
    mask = None
    for name, bad in tests.items():
        count = int(bad.sum())
        if count > _MOST_FLAGGED * bad.size and name == "quality plane":
            unused = f"the {name} marks most pixels, so it was not used"
            note("quality-plane-unused", f"{unused}; give it as --mask to insist")
        elif count:
            note("marked-pixels", f"left out {count} pixels that the {name} marks")
            mask = bad if mask is None else mask | bad
    return mask


def extra_variance(pixels: Any, variance: Any, mask: Any, gain: float | None) -> Array | None:
    """Where a map shows shallower data: the light, in image units, whose noise would make up the difference.

    Added to both the pixels and the background, it changes the noise model and nothing else.
    """
    if not isinstance(variance, np.ndarray) or variance.ndim != 2 or min(variance.shape) < 32:
        return None
    pixels = np.asarray(pixels, np.float32)
    good = np.isfinite(pixels) & np.isfinite(variance) & (variance > 0) & (mask is None or ~np.asarray(mask))
    if good.mean() < _LEAST_GOOD:
        return None
    blocks = Blocks(as_volume(pixels).shape, (1, 4, 4))
    observed = blocks.sums(as_volume(good).astype(np.float32))
    sums = (blocks.sums(as_volume(np.where(good, a, 0).astype(np.float32))) for a in (pixels, variance))
    light, stated = (total / np.maximum(observed, 1) for total in sums)
    deepest = (observed > 0) & (stated <= _SHALLOWER * np.quantile(stated[observed > 0], _DEEPEST))
    if deepest.sum() > (1 - _LEAST_SHALLOW) * np.count_nonzero(observed):
        return None
    shallow = ~np.kron(deepest[0], np.ones((4, 4), bool))[: len(pixels), : pixels.shape[1]]
    # Bright sources are noisier too, and the camera's model already has that.
    sky = np.median(light[deepest])
    relative = stated / np.median(stated[deepest])
    bright = light > sky + _SOURCE * np.std(light[deepest]) * np.sqrt(np.maximum(relative, 1))
    sources = ~good | (shallow & ~np.kron(bright[0], np.ones((4, 4), bool))[: len(pixels), : pixels.shape[1]])
    crops = sampling.sample(Source(pixels, sources), [(slice(None),) * 2], pixels.shape)
    samples = [crop.frame.floats() for crop in crops]
    camera = noise.estimate(samples, np.ones((3, 3)) / 9, noise.Stated(gain)).camera
    usual = max(sky - camera.zero, 0)
    ratio = np.where(bright | (observed == 0), 1, relative)
    excess = np.where(ratio > _SHALLOWER, np.minimum(ratio, 1e3) - 1, 0)
    if np.mean(excess > 0) < _LEAST_SHALLOW or not usual:
        return None
    share = f"{np.mean(excess > 0):.0%} of the image"
    note("uneven-noise", f"the error or weight map shows that {share} is noisier, which the fit allows for")
    extra = np.empty(as_volume(pixels).shape, np.float32)
    blocks.expand(soften(excess * usual), extra)
    return np.asarray(np.maximum(extra[0], 0))
