"""Random microscopes: every model in `fastdeblur.psf`, sampled as coarsely and as finely as people do."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import fastdeblur as fd
from fastdeblur.operators import Core
from fastdeblur.psf.optics import whole_size

from .drawing import Array, Shape, spread

NARROWEST = 1.2  # The range of a PSF's width at half maximum along each axis of a stack, in voxels.
WIDEST = 12.0
_COMPUTED = 320  # So many PSFs are computed of each kind, and used again.
_LARGEST = (49, 49, 49)  # Of a PSF that has no haze.
_LARGEST_CONE = (83, 97, 97)
_SECTIONING = ("confocal", "spinningdisc", "twophoton", "sted", "lightsheet", "sheared")
_SHARES = (0.2, 0.14, 0.12, 0.14, 0.16, 0.24)


class Optics(NamedTuple):
    """A stack's PSF, with the one that a user would state for it."""

    psf: Array
    stated: Array
    widths: Array  # At half maximum, as they would be if the stack were not sheared.
    shear: Array = np.zeros(2)  # The pixels along y and x by which a specimen moves in each plane.


def any_widths(rng: Generator) -> Array:
    """A PSF's widths along z, y and x. The usual ones, of 2 to 5 voxels, come most often."""
    deep = spread(rng, 1.7, 6) if rng.random() < 0.3 else spread(rng, NARROWEST, WIDEST)
    across = spread(rng, 1.7, 6) if rng.random() < 0.5 else spread(rng, NARROWEST, WIDEST)
    return np.array([deep, across, across])


def _lens(rng: Generator, model: str) -> dict[str, Any]:
    """The arguments of a model, but for its voxels."""
    index = rng.choice([1.0, 1.33, 1.33, 1.515])
    lens = {"na": index * rng.uniform(0.4, 0.96), "index": index}
    if model == "twophoton":
        return lens | {"excitation": rng.uniform(780, 1050)}
    own = {
        "confocal": {"pinhole": spread(rng, 0.4, 2.5)},
        "spinningdisc": {"pinhole": spread(rng, 0.8, 2), "pitch": rng.uniform(4, 10)},
        "sted": {"depletion": spread(rng, 2, 25), "axial": rng.choice([0, 0, spread(rng, 2, 20)])},
        "lightsheet": {"thickness": spread(rng, 0.6, 5)},
    }
    return lens | {"wavelength": rng.uniform(450, 680)} | own.get(model, {})


def _voxel(model: str, lens: dict[str, Any], widths: Array) -> Array:
    """The voxel in which a model's PSF has about these widths."""
    na = lens["na"]
    probe = np.array([0.15 * lens["index"] / na**2, 0.04 / na, 0.04 / na])
    fine = getattr(fd.psf, model)(**lens, spacing=probe, size=(25, 17, 17))
    return np.asarray(Core.of(fine).fwhm * probe / widths)


def _size(rng: Generator, widths: Array, largest: Shape) -> Array:
    """The sides of a PSF's array, which may cut its wings short."""
    return np.minimum(2 * np.ceil(widths * spread(rng, 1.8, 6) + 1).astype(int) + 1, largest)


def sectioning(rng: Generator) -> Optics:
    """A microscope that rejects most of the light from out of focus."""
    return _sectioning(int(rng.integers(_COMPUTED)))


@lru_cache(_COMPUTED)
def _sectioning(seed: int) -> Optics:
    rng = np.random.default_rng(seed)
    kind = rng.choice(_SECTIONING, p=_SHARES)
    model = "lightsheet" if kind == "sheared" else str(kind)
    lens = _lens(rng, model)
    widths = any_widths(rng)
    voxel = _voxel(model, lens, widths)
    if rng.random() < 0.15:
        lens |= {"sample": min(lens["index"] + 0.06, 1.4), "depth": rng.normal(0, 6)}
    size = _size(rng, widths, _LARGEST)
    shear = np.zeros(2)
    if kind == "sheared":
        slide = spread(rng, 0.4, 4)
        angle = np.arctan(voxel[0] / voxel[2] / slide).clip(np.radians(10))
        azimuth = rng.choice([0, 90, 180, 270])
        lens |= {"angle": np.degrees(angle), "azimuth": azimuth}
        way = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]).round()
        shear = way * voxel[0] / voxel[2] / np.tan(angle)
        size[1:] = np.minimum(size[1:] + 2 * np.ceil(np.abs(shear) * widths[0] * 1.5), 65)
        voxel[0] /= np.sin(angle)
    psf = getattr(fd.psf, model)(**lens, spacing=voxel, size=size).astype(np.float32)
    return Optics(psf, psf, widths, shear)


def widefield(rng: Generator, frame: Shape) -> Optics:
    """A widefield microscope, whose stated PSF may lack a little aberration."""
    cone, voxel, lens = _widefield(int(rng.integers(_COMPUTED // 2)))
    size = whole_size(lens["na"], lens["index"], voxel, frame)
    if rng.random() < 0.3:  # Cut short, as those in files are.
        size = np.array([rng.integers(6, 21), *[rng.integers(12, 32)] * 2]) * 2 + 1
    ends = np.maximum(np.subtract(cone.psf.shape, size), 0) // 2
    part = tuple(slice(end, n - end) for end, n in zip(ends, cone.psf.shape, strict=True))
    beyond = cone.psf if rng.random() < 0.3 else cone.psf[part]  # Real haze does not end with the array.
    return cone._replace(psf=beyond, stated=cone.stated[part])


@lru_cache(_COMPUTED // 2)
def _widefield(seed: int) -> tuple[Optics, Array, dict[str, Any]]:
    rng = np.random.default_rng([seed, 1])
    lens = _lens(rng, "widefield")
    widths = any_widths(rng)
    voxel = _voxel("widefield", lens, widths)
    size = np.minimum(whole_size(lens["na"], lens["index"], voxel, (40, 64, 64)), _LARGEST_CONE)
    depth = rng.choice([0, 0, rng.normal(0, 4)])
    lens["sample"] = 1.4 if lens["index"] > 1.4 and depth else lens["index"] + 0.05 * bool(depth)
    psf = fd.psf.widefield(**lens, spacing=voxel, size=size, depth=depth).astype(np.float32)
    stated = psf
    if depth and rng.random() < 0.5:
        off = rng.normal(0, 1)
        stated = fd.psf.widefield(**lens, spacing=voxel, size=size, depth=depth + off).astype(np.float32)
    return Optics(psf, stated, widths), voxel, lens


def focal_plane(rng: Generator) -> Array:
    """The 2D PSF of any microscope."""
    return _focal_plane(int(rng.integers(_COMPUTED // 2)))


@lru_cache(_COMPUTED // 2)
def _focal_plane(seed: int) -> Array:
    rng = np.random.default_rng([seed, 2])
    model = str(rng.choice(["widefield", *_SECTIONING[:-1]]))
    lens = _lens(rng, model)
    widths = any_widths(rng)
    size = _size(rng, widths, _LARGEST)[1:]
    return np.asarray(getattr(fd.psf, model)(**lens, spacing=_voxel(model, lens, widths)[1:], size=size))
