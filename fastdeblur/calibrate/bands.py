"""Which bands of a colour image share the default's mix, and the noise of the guide that they share."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, as_volume
from ..operators import soften
from .choices import Channel

# Bands whose widths differ by less may share a mix. Debayering alone sets them 5% apart.
_LIKE_WIDTHS = 0.075
_LIKE_IN_MOSAIC = 0.2  # The few sites of one mosaic tell the widths of its bands less well.
# The noise of a mosaic's guide, which filled bands cannot show. It is a third, and more for what is aliased.
_OF_MOSAIC = 0.5
_FOLLOWS = 0.5  # The least correlation of a band's structure with that of the others.
_FAINTEST = 0.1  # No band is taken to have less structure than this share of its noise's variance.
_TYPICAL = 0.7  # The quantile of a band's fine detail that measures its noise.


def with_guide(bands: list[Channel], crops: list[Array]) -> list[Channel]:
    """Let the bands that show one scene under like PSFs share a mix. `crops` are one part of each."""
    if not all(band.backend.takes_guide and not band.passes and not band.used.shift for band in bands):
        return bands
    widths = np.array([band.psf.core.fwhm for band in bands])
    if not np.allclose(widths, widths.mean(0), rtol=_LIKE_IN_MOSAIC if bands[0].lattice else _LIKE_WIDTHS):
        return bands
    counts = np.array(
        [(crop - band.camera.zero) * band.camera.gain for crop, band in zip(crops, bands, strict=True)]
    )
    sharing = _showing_one_scene(counts)
    if not sharing:
        return bands
    of_mosaic = bands[0].lattice is not None and bands[0].lattice.span == 1
    noise = _OF_MOSAIC if of_mosaic else _guide_noise(counts[sharing])
    return [replace(band, guide_noise=noise) if n in sharing else band for n, band in enumerate(bands)]


def _showing_one_scene(counts: Array) -> list[int]:
    """The bands whose structure is like that of another. Any other would get a ghost of theirs."""
    structures = np.array([_structure(2 * np.sqrt(band.clip(0) + 0.375)).ravel() for band in counts])
    structures = structures[:, np.isfinite(structures).all(0)]
    if not structures.size:
        return list(range(len(counts)))
    point = np.pad(np.ones((1,) * (counts.ndim - 1)), 8)
    noise = np.square(_structure(point)).sum()
    products = structures @ structures.T / structures.shape[1]
    sizes = np.sqrt(np.maximum(np.diag(products) - noise, _FAINTEST * noise))
    alike = products > _FOLLOWS * np.outer(sizes, sizes)
    np.fill_diagonal(alike, False)
    return np.flatnonzero(alike.any(1)).tolist()


def _structure(values: Array) -> Array:
    """What an image has at scales of a few pixels."""
    near = soften(as_volume(values), 2)
    return near - soften(near, 6)


def _guide_noise(bands: Array) -> float:
    """The variance of the bands' mean over the mean of their variances. They are crops, in photons."""
    detail = np.diff(np.diff(bands, 2, -1), min(len(bands[0]) - 1, 2), 1).reshape(len(bands), -1)
    detail = detail[:, np.isfinite(detail).all(0)]
    if not detail.size or not (own := np.quantile(np.square(detail), _TYPICAL)):
        return 1.0
    return float(np.clip(np.quantile(np.square(detail.mean(0)), _TYPICAL) / own, 1 / len(bands), 1))
