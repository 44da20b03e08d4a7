"""Made-up files for the tutorials, as a microscope and a telescope would save them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.io import fits
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

from .. import psf
from ..arrays import Array
from ..files.image import FitsExtras, with_extras
from ..model.image import Image, Storage
from ..simulation import cells

_VOXEL = {"Z": 0.3, "Y": 0.1, "X": 0.1}
_STACK = (24, 160, 160)
_NA = 1.2
_INDEX = 1.333
_WAVES = [460.0, 520.0]
_SKY = 384
_NUCLEI = ((45, 50), (112, 105))
# For each exposure: its seeing, and how far it has drifted along y and x. All are in pixels.
_NIGHT = {"a": (3.2, 0, 0), "b": (3.8, 3, -5), "c": (4.4, 7, -9), "d": (3.4, -4, 6), "e": (3.6, -8, 2)}
_CROSSED = "d"  # By a satellite.
_MOVIE = (12, 160, 160)
_WHOLE_CONE = (47, 257, 257)  # A PSF that is cut off sooner would not be that of the stated optics.


def samples() -> Iterator[tuple[str, Image]]:
    """Yield each sample's name and image."""
    rng = np.random.default_rng(0)
    for name, image in (
        *_microscope(rng),
        *_telescope(rng),
        _movie(rng),
        _sheet(rng),
        _elements(rng),
        *_colour_camera(rng),
    ):
        yield name, replace(image, storage=Storage("uint16")) if image.data.dtype == np.uint16 else image


def _exposed(rng: np.random.Generator, light: Array) -> Array:
    """Record light with a gain of 0.5, an offset of 100, and 1.5 photons of read noise."""
    return np.round(2 * rng.normal(rng.poisson(np.maximum(light, 0)), 1.5) + 100).astype(np.uint16)


def _microscope(rng: np.random.Generator) -> Iterator[tuple[str, Image]]:
    """Simulate the files of the microscopy tutorial, each with its name."""
    yield "cells.tif", Image(_exposed(rng, fftconvolve(300 * cells(), psf.gaussian(1.5), "same")), "YX")
    z, y, x = np.indices(_STACK, sparse=True)
    bodies = {a: (z - 12) ** 2 / 4.5**2 + (y - a) ** 2 / 19**2 + (x - b) ** 2 / 24**2 < 1 for a, b in _NUCLEI}
    nuclei = sum(body * (1 + 2 * cells(160, seed=seed)) for seed, body in bodies.items())
    layer = cells(160, seed=7).clip(0.3) - 0.3
    threads = layer * np.exp(-np.square(z - 12 - 4 * np.sin(x / 30) * np.cos(y / 40)))
    beads = np.zeros(_STACK)
    beads[12, 30::50, 30::50] = 1

    def stack(scene: ArrayLike, wave: float, peak: float) -> Array:
        blur = psf.widefield(_NA, wave, _INDEX, list(_VOXEL.values()), _WHOLE_CONE)
        light = fftconvolve(np.asarray(scene, "f4"), blur.astype("f4"), "same")
        return _exposed(rng, light * peak / light.max())

    optics = {"na": _NA, "index": _INDEX, "wavelength": _WAVES, "microscope": ["widefield"] * 2}
    both = np.stack([stack(one, wave, 1500) for one, wave in zip((nuclei, threads), _WAVES, strict=True)], 1)
    yield "stack.ome.tif", Image(both, "ZCYX", _VOXEL, channels=("DAPI", "GFP"), instrument=optics)
    yield "beads.ome.tif", Image(stack(beads, _WAVES[1], 8000), "ZYX", _VOXEL)


def _movie(rng: np.random.Generator) -> tuple[str, Image]:
    """A dim time-lapse that drifts and bleaches."""
    count, rows, columns = _MOVIE
    light = fftconvolve(40 * cells(), psf.gaussian(1.5), "same") + 2
    frames = [0.97**t * light[100 + t // 2 :, 100 + t :][:rows, :columns] for t in range(count)]
    return "movie.ome.tif", Image(_exposed(rng, np.array(frames)), "TYX")


def _sheet(rng: np.random.Generator) -> tuple[str, Image]:
    """Beads in a gel that was moved through a light sheet."""
    shape = (32, 64, 128)
    beads = 4000 * rng.uniform(0.5, 1, shape) * (rng.random(shape) < 2e-4)
    blur = psf.lightsheet(1.1, 520, 1.33, list(_VOXEL.values()), thickness=1.5, angle=31.8)
    return "sheet.ome.tif", Image(_exposed(rng, fftconvolve(3 * beads, blur, "same") + 10), "ZYX", _VOXEL)


def _elements(rng: np.random.Generator) -> tuple[str, Image]:
    """The images of an array detector's middle element, and of the six round it."""
    light = fftconvolve(60 * cells(), psf.gaussian(1.5), "same")[100:260, 100:260] + 2
    shifts = [(0, 0), (0, 2), (0, -2), (2, 1), (2, -1), (-2, 1), (-2, -1)]
    return "elements.tif", Image(
        _exposed(rng, np.array([np.roll(light, one, (0, 1)) for one in shifts])), "QYX"
    )


def _colour_camera(rng: np.random.Generator) -> Iterator[tuple[str, Image]]:
    """Raw frames of stars that are under two pixels wide, drawn on a grid that is twice as fine."""
    stars = np.zeros((3, _SKY, _SKY))
    y, x = rng.integers(12, _SKY - 12, (2, 120))
    stars[:, y, x] = 600 * rng.uniform(0.05, 1, 120) ** -0.9 * rng.uniform(0.7, 1.3, 120) ** np.c_[[1, 0, -1]]
    light = fftconvolve(stars, psf.moffat(3.6, 3)[None], "same") + np.reshape([30, 50, 25], (3, 1, 1))
    half = _SKY // 2
    bands = np.tile([[0, 1], [1, 2]], (half // 2, half // 2))
    for number in range(24):
        pixels = np.roll(light, rng.integers(-9, 10, 2), (1, 2)).reshape(3, half, 2, half, 2).sum((2, 4))
        mosaic = _exposed(rng, np.take_along_axis(pixels, bands[None], 0)[0])
        header = fits.Header(dict(BAYERPAT="RGGB", GAIN=0.5))
        yield (
            f"colour/light_{number:02}.fits",
            with_extras(Image(mosaic, "YX", mosaic="RGGB"), FitsExtras(header)),
        )


def _telescope(rng: np.random.Generator) -> Iterator[tuple[str, Image]]:
    """Simulate the files of the astronomy tutorial, each with its name."""
    y, x = np.indices((_SKY, _SKY)) - _SKY / 2
    r = np.hypot(1.4 * y, x) + 1
    turn = np.arctan2(1.4 * y, x)
    arms = np.cos(turn - 2.5 * np.log(r)) ** 8 * (0.3 + 2 * cells(_SKY))
    scene = 700 * np.exp(-r / 32) * (0.3 + arms) + 4000 * np.exp(-r / 3)
    scene[tuple(rng.integers(12, _SKY - 12, (2, 110)))] += 1500 * rng.uniform(0.002, 1, 110) ** -0.9
    flat = np.exp(-(y**2 + x**2) / _SKY**2) * rng.normal(1, 0.01, y.shape)
    current = 300.0 * (rng.random(y.shape) < 5e-4)

    def frame(values: Array, **cards: object) -> Image:
        return with_extras(Image(values, "YX"), FitsExtras(fits.Header(cards), source="simulated"))

    wcs = dict(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=180, CRVAL2=30, CDELT1=-2e-4, CDELT2=2e-4)
    for name, (seeing, down, across) in _NIGHT.items():
        light = fftconvolve(np.roll(scene, (down, across), (0, 1)), psf.moffat(seeing, 3), "same") + 200
        if name == _CROSSED:
            light += 150 * np.exp(-np.square(x - 0.4 * y - 70) / 6)
        place = {"CRPIX1": _SKY / 2 + across, "CRPIX2": _SKY / 2 + down}
        yield (
            f"frames/galaxy_{name}.fits",
            frame(_exposed(rng, light * flat + current), GAIN=0.5, **wcs, **place),
        )
    yield "dark.fits", frame(100 + 2 * current)
    yield "flat.fits", frame(flat)
