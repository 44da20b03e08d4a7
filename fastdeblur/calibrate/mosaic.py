"""Raw colour mosaics. Each of the four sites of the pattern is restored as a channel of its own."""

from dataclasses import replace

import numpy as np

from ..arrays import window_at
from ..model.image import Image
from ..operators import soften
from ..psf.annotated import AnnotatedPsf

_BLOCK = 16  # The side of the blocks in which the sites are compared.
_SIGMAS = 12  # The standard errors by which a site must stand out.
_ALIKE = 0.2  # The green sites differ by at most this share of the greatest difference.
# A grey sensor's odd and even rows differ too, but by less than these.
_OVER_NOISE = 1.0  # In sigmas of the noise.
_OF_LIGHT = 0.01  # As a share of the light.


def shows_pattern(image: Image) -> bool:
    """Whether the two sites on one diagonal are alike, and another stands out from them everywhere."""
    if min(image.data.shape[-2:]) < 4 * _BLOCK:
        return False
    sides = [min(n, 512) // _BLOCK * _BLOCK for n in image.data.shape[-2:]]
    starts = [(n - side) // 4 * 2 for n, side in zip(image.data.shape[-2:], sides, strict=True)]
    crop = image.data[(*[0] * (image.data.ndim - 2), *window_at(starts, sides))]
    values = np.asarray(crop, float)
    means = [values[y::2, x::2].mean() for y in (0, 1) for x in (0, 1)]
    if np.ptp(means) < 0.25 * _OF_LIGHT * abs(np.mean(means)):
        return False
    if not (finite := np.isfinite(values)).all():
        values = np.where(finite, values, np.median(values[finite]) if finite.any() else 0)
    detail = values - soften(values[None])[0]
    blocks = detail.reshape(-1, _BLOCK // 2, 2, sides[1] // _BLOCK, _BLOCK // 2, 2).mean((1, 4))
    sites = blocks.transpose(0, 2, 1, 3).reshape(-1, 4)
    level = np.median(sites, axis=0)
    error = np.median(np.abs(sites - np.median(sites, axis=0))) * 2 / len(sites) ** 0.5
    if (difference := np.ptp(level)) <= _SIGMAS * error:
        return False
    greens = min(abs(level[0] - level[3]), abs(level[1] - level[2]))
    noise = 1.05 * np.median(np.abs(values[:, 2:] - values[:, :-2]))
    least = max(_OVER_NOISE * noise, _OF_LIGHT * abs(np.median(values)))
    return bool(difference > max(least, 1e-6 * np.abs(values).max()) and greens < _ALIKE * difference)


def as_channels(image: Image) -> Image:
    """The axes and pixel size of an image whose data are already its sites."""
    spacing = {axis: 2 * size for axis, size in image.spacing.items()}
    return replace(image, axes=image.axes[:-2] + "CYX", spacing=spacing, channels=())


def on_sites(psf: AnnotatedPsf) -> AnnotatedPsf:
    """A PSF of the whole frame, as one site sees it: every other pixel."""
    rows, columns = (np.arange(n // 2 % 2, n, 2) for n in psf.values.shape[-2:])
    values = psf.values[..., rows[:, None], columns]
    before = np.array(psf.values.shape[-2:]) // 4
    values = np.pad(values, np.c_[[0, 0], 2 * before + 1 - values.shape[-2:]])
    return replace(psf, values=values / values.sum(), field=None)
