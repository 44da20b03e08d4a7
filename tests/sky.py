"""Star fields, and what an astronomer would look for in their restoration."""

import numpy as np
from scipy import ndimage

SIDE = 160
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
PLACES = np.mgrid[20:SIDE:40, 20:SIDE:40].reshape(2, -1).T + np.random.default_rng(1).uniform(-2, 2, (16, 2))


def moffat(dy, dx, fwhm=3.5, squash=1.0):
    a2 = (fwhm / 2) ** 2 / (2 ** (1 / 3) - 1)
    return 2 / (np.pi * a2) * (1 + (dy * dy * squash + dx * dx / squash) / a2) ** -3


def psf(fwhm=3.5):
    return moffat(*np.ogrid[-18:19, -18:19], fwhm)


def stars(fluxes, **shape):
    return sum(
        flux * moffat(ROWS - y, COLUMNS - x, **shape) for flux, (y, x) in zip(fluxes, PLACES, strict=True)
    )


def radius(place):
    return np.hypot(ROWS - place[0], COLUMNS - place[1])


EMPTY = np.min([radius(place) for place in PLACES], axis=0) > 14


def false_stars(sigmas):
    return int(((sigmas == ndimage.maximum_filter(sigmas, 5)) & EMPTY & (sigmas > 3)).sum())


def deepest_ring(sigmas):
    """The lowest mean over a ring round any star."""
    return min(sigmas[radius(place).astype(int) == r].mean() for place in PLACES for r in range(1, 10))


def flux(image, place):
    """In an aperture, less the sky beside it."""
    r = radius(place)
    return (image[r < 6] - image[(r > 9) & (r < 14)].mean()).sum()


def position_and_widths(light, place):
    """The centroid, and the FWHM along the shortest and the longest axis, from moments."""
    near = radius(place) < 3.5
    pixels = np.c_[ROWS[near], COLUMNS[near]]
    covariance = np.cov(pixels.T, aweights=light[near].clip(0), bias=True)
    return np.average(pixels, 0, light[near]), 2.355 * np.sqrt(np.linalg.eigvalsh(covariance))
