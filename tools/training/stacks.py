"""Stacks: a specimen that suits the microscope's voxels, and its exposures."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from . import exposure, microscopes, optics, scenes
from .drawing import Array, Shape, clouds, spread
from .exposure import Exposure, Field
from .microscopes import Optics
from .scenes import Scene

_EXPOSURES = 2  # Of each specimen, which takes long to draw.
_HAZY = 0.17  # The share of stacks that are widefield ones.
_FORMULA = 0.3  # The share of the others whose PSF is a plain shape.
_RINGING = 0.1  # The share of specimens with bright edges and points.
_SPARSE = 0.12  # The share of the others that are bright points on a dark background.
_FRAMES = ((16, 64, 64), (24, 56, 56), (36, 48, 48))
_MARGIN = (6, 8, 8)
_HAZY_MARGIN = (12, 20, 20)


def draw(rng: Generator, thin: bool = False) -> Iterator[Exposure]:
    """Draw stacks of every kind without end. `thin` ones have two to four planes."""
    while True:
        hazy = rng.random() < _HAZY * (1 + thin)
        frame = (rng.integers(2, 5), 64, 64) if thin else _FRAMES[rng.integers(len(_FRAMES))]
        field = Field(frame, _HAZY_MARGIN if hazy else _MARGIN)
        lens = microscopes.widefield(rng, frame) if hazy else any_sectioning(rng)
        ringing = rng.random() < _RINGING
        sparse = not ringing and rng.random() < _SPARSE
        if sparse:
            scene = scenes.alone(rng, field.shape, scenes.SPARSE)
        else:
            scene = _specimen(rng, field.shape, lens.widths, scenes.RINGING if ringing else scenes.KINDS)
        if rng.random() < (0.7 if hazy else 0.15):
            within = _slab(rng, field)
            scene = Scene(scene.light * within, scene.excess * within)
        truth, excess = (sheared(part, lens.shear) for part in scene)
        for _ in range(_EXPOSURES):
            stated = lens.stated if hazy else optics.as_stated(rng, lens.psf, ringing)
            light = exposure.blurred(truth + excess * (rng.random() < 0.6), lens.psf)[field.view].clip(0)
            lighting = exposure.any_lighting(rng, bright=ringing or sparse, dark_sky=sparse)
            yield exposure.expose(rng, truth[field.view], light, stated / stated.sum(), lighting, ringing)
            truth = exposure.moved(truth)
            excess = exposure.moved(excess)


def any_sectioning(rng: Generator) -> Optics:
    """A PSF with little haze: that of a microscope, or a plain shape."""
    return optics.deep(rng) if rng.random() < _FORMULA else microscopes.sectioning(rng)


def _specimen(rng: Generator, shape: Shape, widths: Array, kinds: scenes.Shares) -> Scene:
    """Where voxels are small, most specimens span more of them. Some are smooth along z in any case."""
    zoom = np.ones(3)
    if rng.random() < 0.75:
        zoom = np.maximum(widths / spread(rng, 1.8, 4.5), 1)
    if rng.random() < 0.15:
        zoom[0] *= spread(rng, 1, 4)
    if zoom.max() < 1.1:
        return scenes.draw(rng, shape, kinds)
    light = scenes.draw(rng, tuple(np.maximum(np.divide(shape, zoom), 6).round().astype(int)), kinds).light
    light = ndimage.zoom(light, np.divide(shape, light.shape), order=1, mode="grid-wrap", grid_mode=True)
    light = ndimage.gaussian_filter(light, rng.uniform(0, 0.4) * (zoom - 1), mode="wrap")
    if rng.random() < 0.15:  # Points stay points.
        points = scenes.alone(rng, shape, scenes.SPARSE).light
        brightest = spread(rng, 0.1, 3) * light.max() * np.sqrt(widths.prod())
        light += points * (brightest / (points.max() + 1e-30))
    return Scene(light, np.zeros_like(light))


def _slab(rng: Generator, field: Field) -> Array:
    """Where a specimen lies that ends within the stack or near it, from 0 to 1."""
    depth, *across = field.shape
    height = np.abs(np.arange(depth) - depth / 2 - rng.normal(0, 1.5))[:, None, None]
    surface = rng.uniform(0.1, 0.5) * max(field.frame[0], 12)
    surface = surface + rng.choice([0, 1.2]) * clouds(rng, tuple(across), 12)
    return np.clip((surface - height) / rng.uniform(1, 3), 0, 1).astype(np.float32)


def sheared(scene: Array, shear: Array) -> Array:
    """Move each plane by `shear` pixels more than the last, as a light sheet's stage does."""
    for axis in np.flatnonzero(shear):
        whole, part = np.divmod(shear[axis] * np.arange(len(scene)), 1)
        scene = np.array(
            [
                (1 - share) * np.roll(plane, int(by), axis) + share * np.roll(plane, int(by) + 1, axis)
                for plane, by, share in zip(scene, whole, part, strict=True)
            ],
            np.float32,
        )
    return scene
