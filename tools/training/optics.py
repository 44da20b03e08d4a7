"""Random PSFs: the one that blurs a scene, and the one that a user would give for it."""

from collections.abc import Callable

import numpy as np
import scipy.fft as sf
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import j1

import fastdeblur as fd
from fastdeblur.psf.transform import stretched

from . import microscopes
from .drawing import Array, clouds, deposit, rotation, spread, turned
from .microscopes import Optics

Profile = Callable[[Array], Array]  # Of the radius over the width at half maximum.


def _profile(rng: Generator, deep: bool) -> Profile:
    """Draw the radial profile of a PSF: a Gaussian, a Moffat, an Airy pattern, or a core with a halo."""
    beta = spread(rng, 1.8, 7)
    halo = spread(rng, 2, 5)
    share = rng.uniform(0.1, 0.6)
    profiles: list[Profile] = [
        lambda r: 2 ** (-4 * r * r),
        lambda r: (1 + 4 * (2 ** (1 / (beta + deep)) - 1) * r * r) ** -(beta + deep),
        lambda r: (j1(3.2327 * r + 1e-6) / (3.2327 * r + 1e-6)) ** 2,
        lambda r: 2 ** (-4 * r * r) + share / halo**2 * (1 + (r / halo) ** 2) ** -3,
    ]
    return profiles[rng.choice(4, p=[0.5, 0.42, 0, 0.08] if deep else [0.34, 0.3, 0.22, 0.14])]


def _sampled(profile: Profile, matrix: Array, reach: Array) -> Array:
    offsets = list(np.ogrid[tuple(slice(-n, n + 1) for n in reach.astype(int))])
    return profile(np.sqrt(sum(np.square(axis, dtype=float) for axis in turned(matrix, offsets))))


def _pupil(rng: Generator, fwhm: float) -> Array:
    """Diffraction at an aperture with an obstruction, defocus, astigmatism and coma."""
    k = sf.fftfreq(128) * 4 * fwhm / 1.03
    z = k[:, None] + 1j * k
    r = np.abs(z)
    turns = np.exp(2j * np.pi * rng.random(2))
    terms = 2 * r * r, (z * z * turns[0]).real, (3 * r * r - 2) * (z * turns[1]).real, 6 * r * r * (r * r - 1)
    phase = np.tensordot(rng.normal(0, rng.uniform(0.1, 0.7), 4), terms, 1)
    fine = np.abs(sf.fftshift(sf.ifft2((r <= 1) * (r >= rng.choice([0, 0.3])) * np.exp(1j * phase)))) ** 2
    return np.asarray(fine.reshape(64, 2, 64, 2).sum((1, 3))[12:53, 12:53])


def telescope(rng: Generator, fwhm: float) -> Array:
    """Diffraction at a round or many-sided mirror with a hole, struts and polishing errors."""
    k = sf.fftfreq(128) * 2 * fwhm
    place = (k[:, None] + 1j * k) * np.exp(2j * np.pi * rng.random())
    sides = rng.choice([6, 8, 40])
    edges = np.exp(2j * np.pi * np.arange(sides) / sides)
    pupil = ((place[..., None] * edges).real < 1).all(-1) & (np.abs(place) >= rng.uniform(0, 0.4))
    struts = rng.choice([0, 3, 4])
    for strut in range(struts):
        along = place * np.exp(2j * np.pi * strut / struts)
        pupil &= (along.real < 0) | (np.abs(along.imag) > rng.uniform(0.015, 0.04))
    phase = rng.uniform(0, 0.5) * clouds(rng, pupil.shape, spread(rng, 6, 25) / fwhm)
    psf = np.abs(sf.fftshift(sf.fft2(pupil * np.exp(1j * phase)))) ** 2
    reach = rng.integers(16, 37)
    return np.asarray(psf[64 - reach : 65 + reach, 64 - reach : 65 + reach])


def shake(rng: Generator) -> Array:
    """The path of a camera that moved: nearly straight, or winding and of uneven speed."""
    steps = 200
    angle = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, spread(rng, 0.003, 0.25), steps))
    speed = np.exp(np.cumsum(rng.normal(0, rng.uniform(0, 0.08), steps)))
    path = np.cumsum(np.c_[np.sin(angle), np.cos(angle)] * (speed / speed.sum())[:, None], 0)
    path = (path - path.mean(0)) * spread(rng, 5, 30)
    reach = int(np.abs(path).max()) + 3
    return gaussian_filter(deposit((2 * reach + 1,) * 2, path + reach, 1.0), rng.uniform(0, 0.8))


def haloed(rng: Generator) -> Array:
    """A core on a wide halo that holds up to half of the light, as under poor seeing or adaptive optics."""
    fwhm = spread(rng, 1.8, 6)
    reach = np.full(2, rng.integers(20, 45))
    core = _sampled(_profile(rng, False), np.eye(2) / fwhm, reach)
    slope = rng.uniform(1.4, 2.6)
    halo = _sampled(lambda r: (1 + r * r) ** -slope, np.eye(2) / (fwhm * spread(rng, 2, 5)), reach)
    return np.asarray(core / core.sum() + spread(rng, 0.1, 1.2) * halo / halo.sum())


def rounded(rng: Generator, narrowest: float, widest: float) -> Array:
    """A round 2D PSF whose width at half maximum lies in this range."""
    fwhm = spread(rng, narrowest, widest)
    return _sampled(_profile(rng, False), np.eye(2) / fwhm, np.full(2, min(np.ceil(4 * fwhm), 36)))


def flat(rng: Generator, wide: bool = False) -> Array:
    """A 2D PSF of any kind. If `wide`, the wider ones are more likely."""
    fwhm = spread(rng, *((1.4, 7), (1.0, 2.2), (5, 19))[rng.choice(3, p=[0.75, 0.1, 0.15])])
    fwhm = spread(rng, 4, 14) if wide and rng.random() < 0.5 else fwhm
    choice = rng.random()
    if choice < 0.06:
        return fd.psf.disc(spread(rng, 1.3, 8))
    if choice < 0.07:
        return fd.psf.box(rng.integers(3, 10))
    if choice < 0.09:
        return fd.psf.motion(spread(rng, 4, 25), rng.uniform(0, 180))
    if choice < 0.16:
        return shake(rng)
    if choice < 0.21:
        return _pupil(rng, min(fwhm, 6))
    if choice < 0.3:
        return telescope(rng, np.clip(fwhm, 1.6, 6))
    if choice > 0.91:
        return microscopes.focal_plane(rng)
    if choice > 0.88:
        return undersampled(rng)
    squash = rng.choice([1, rng.uniform(1, 1.3), rng.uniform(1, 1.7)], p=[0.55, 0.37, 0.08])
    matrix = np.diag([squash, 1 / squash]) @ rotation(rng, 2) / fwhm
    psf = _sampled(_profile(rng, False), matrix, np.full(2, min(np.ceil(rng.uniform(3, 5) * fwhm), 36)))
    if choice < 0.34:  # Lopsided, as by a knock to the mount.
        psf = psf + rng.uniform(0.1, 0.5) * np.roll(
            psf, rng.normal(0, 0.5 * fwhm, 2).round().astype(int), (0, 1)
        )
    return psf


def deep(rng: Generator) -> Optics:
    """A 3D PSF of a plain shape, which may be sheared."""
    squash = rng.choice([1, 1, rng.uniform(1, 1.3)])
    widths = microscopes.any_widths(rng) * (1, squash, 1 / squash)
    reach = np.minimum(np.ceil(rng.uniform(1.7, 2.6) * widths), 20)
    shear = np.zeros(2)
    if rng.random() < 0.15:
        shear[rng.integers(2)] = rng.choice([-1, 1]) * spread(rng, 0.4, 3)
        reach[1:] = np.minimum(reach[1:] + np.abs(shear) * reach[0], 32)
    matrix = np.diag(1 / widths)
    matrix[1:, 0] = -shear / widths[1:]
    psf = _sampled(_profile(rng, True), matrix, reach)
    return Optics(psf, psf, widths, shear)


def undersampled(rng: Generator) -> Array:
    """The PSF of stars that are 1 to 2 pixels wide, summed over each pixel."""
    fine = _sampled(_profile(rng, False), np.eye(2) / (3 * spread(rng, 0.7, 1.9)), np.full(2, 22))
    return np.asarray(fine.reshape(15, 3, 15, 3).sum((1, 3)))


def as_stated(rng: Generator, psf: Array, hard: bool) -> Array:
    """Mostly right, sometimes a little off in width or roundness, and rarely far too wide."""
    if hard and rng.random() < 0.2:
        return stretched(psf, np.diag(rng.uniform(1.08, 1.25) ** np.array([psf.ndim == 3, 1, 1])))
    if rng.random() < 0.03:
        return stretched(psf, np.diag(rng.uniform(1.15, 1.7) ** np.array([psf.ndim == 3, 1, 1])))
    if rng.random() < 0.78:
        return psf
    width = rng.normal(0, rng.choice([0.03, 0.07, 0.14], p=[0.45, 0.45, 0.1]))
    squash = rng.normal(0, 0.025)
    scales = np.exp([width * (psf.ndim == 3), width + squash, width - squash])
    return stretched(psf, np.diag(scales))
