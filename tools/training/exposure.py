"""A scene through a lens and a camera, as the solver would be given it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft as sf
from numpy.random import Generator
from scipy import ndimage
from scipy.signal import convolve

from . import optics, scenes
from .drawing import Array, Shape, clouds, spread

_EXPOSURES = 3  # Of each scene, which takes long to draw.
_RINGING = 0.12  # The share of scenes with bright edges and points, under wide or too wide PSFs.
_SPARSE = 0.1  # The share of the others that are bright points on a dark sky.
_MAGNIFIED = 0.2  # The share of frames whose scene spans more pixels, as when a microscope is oversampled.


class Field(NamedTuple):
    """The shape of a frame, and the margin over which its scene goes on."""

    frame: Shape
    margin: Shape

    @property
    def shape(self) -> Shape:
        return tuple(n + 2 * m for m, n in zip(self.margin, self.frame, strict=True))

    @property
    def view(self) -> tuple[slice, ...]:
        return tuple(slice(m, m + n) for m, n in zip(self.margin, self.frame, strict=True))


FLAT = Field(frame=(112, 112), margin=(16, 16))


class Lighting(NamedTuple):
    """The camera's noise, and the levels of light in photons."""

    read_noise: float
    excess: float  # The relative variance of multiplication, as in an EMCCD or a photomultiplier.
    peak: float
    sky: float


class Exposure(NamedTuple):
    """A scene and its image, in photons as the camera is believed to count them.

    Read noise counts as light, or as `background`.
    """

    truth: Array
    counts: Array  # NaN where left out.
    clipped: Array | None
    background: float
    psf: Array
    rings: bool
    even: bool = False  # Whether it has only isolated sources on an even sky.


def blurred(scene: Array, psf: Array) -> Array:
    """Convolve a scene with a PSF, periodically."""
    grid = np.zeros(scene.shape, np.float32)
    np.add.at(
        grid, np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(psf.shape, scene.shape, strict=True))), psf
    )
    return np.asarray(sf.irfftn(sf.rfftn(scene) * sf.rfftn(grid / psf.sum()), scene.shape))


def draw(rng: Generator, rank: int) -> Iterator[Exposure]:
    """Draw exposures of every kind without end. They are lines or frames, according to `rank`."""
    view = FLAT.view
    while True:
        ringing = rank > 1 and rng.random() < _RINGING
        sparse = rank > 1 and not ringing and rng.random() < _SPARSE
        magnified = not (ringing or sparse) and rng.random() < _MAGNIFIED
        if sparse:
            truth, excess = scenes.alone(rng, FLAT.shape, scenes.SPARSE)
        elif magnified:
            truth, excess = scenes.magnified(rng, FLAT.shape)
        else:
            truth, excess = scenes.draw(rng, FLAT.shape, scenes.RINGING if ringing else scenes.KINDS)
        for _ in range(_EXPOSURES):
            psf = optics.flat(rng, ringing or magnified)
            stated = optics.as_stated(rng, psf, ringing)
            if rank == 1:
                psf = psf.sum(0, keepdims=True)
                stated = stated.sum(0)
                view = (rng.integers(len(truth)), view[1])
            light = blurred(truth + excess * (rng.random() < 0.7), psf)[view].clip(0)
            lighting = any_lighting(rng, bright=ringing or sparse, dark_sky=sparse)
            yield expose(rng, truth[view], light, stated / stated.sum(), lighting, ringing)
            truth = moved(truth)
            excess = moved(excess)


def moved(scene: Array) -> Array:
    """Roll a scene by a third, so that the next exposure shows another part of it."""
    return np.roll(scene, np.array(scene.shape[-2:]) // 3, (-2, -1))


def any_lighting(rng: Generator, bright: bool = False, dark_sky: bool = False) -> Lighting:
    """Draw a camera and a level of light. The two flags make their cases likely, and not certain."""
    cameras = ((0, 0), (spread(rng, 0.8, 3), 0), (spread(rng, 3, 12), 0), (0.2, 1), (0.2, 0.25))
    read_noise, excess = cameras[rng.choice(5, p=[0.3, 0.24, 0.2, 0.14, 0.12])]
    ranges = ((8, 3e4), (0.5, 15), (1e4, 3e5))
    low, high = ranges[rng.choice(3, p=[0.72, 0.18, 0.1])]
    if high < 100 and rng.random() < 0.6:  # Such light is recorded only by cameras that can count it.
        read_noise, excess = ((0, 0), (0.2, 0.25))[rng.integers(2)]
    if bright and rng.random() < 0.6:
        low = 1e3
        high = 3e5
    if excess:
        high = min(high, low * 100)
    peak = max(spread(rng, low, high), read_noise**2 * rng.uniform(0.3, 4))
    skies = (0, spread(rng, 3e-4, 0.005), spread(rng, 0.005, 0.3), spread(rng, 0.3, 10))
    odds = [0.1, 0.65, 0.25, 0] if dark_sky else [0.15, 0.13, 0.63, 0.09]
    return Lighting(read_noise, excess, peak, peak * skies[rng.choice(4, p=odds)])


def expose(
    rng: Generator, truth: Array, light: Array, psf: Array, lighting: Lighting, rings: bool = False
) -> Exposure:
    """Record the blurred `light`, and convert it to photons with a camera that is known only roughly."""
    read_noise, excess, peak, sky = lighting
    scale = peak / max(np.percentile(light, 99.9), 0.1 * light.max(), 1e-3 * truth.max(), 1e-6)
    truth = truth * scale + sky
    mean = light * scale + sky
    counts = rng.poisson(mean).astype(float)
    if excess:
        counts = rng.gamma(np.maximum(counts, 1e-9) / excess, excess)
    counts += rng.normal(0, read_noise, counts.shape)
    counts, psf, clipped = _handled(rng, counts, psf)

    # The noise is known roughly at the usual level, and less well how it grows with the light.
    level = mean.mean()
    pedestal = read_noise**2 / (1 + excess)
    believed = pedestal + (level + pedestal) * rng.choice([0, spread(rng, 0.02, 2)], p=[0.8, 0.2])
    if rng.random() < 0.15:
        believed = pedestal - rng.uniform(0, 0.7) * (pedestal + mean.min())
    error = rng.lognormal(0, rng.choice([0.05, 0.2, 0.4], p=[0.5, 0.38, 0.12]))
    gain = error * (level + believed) / ((level + pedestal) * (1 + excess) + 1e-9)
    believed = max(believed, -np.nanpercentile(counts, 2))  # Little is lost below zero.
    background = gain * believed if believed > 0 and rng.random() < 0.35 else 0.0
    truth = np.maximum((truth + believed) * gain, 0)
    counts = np.maximum((counts + believed) * gain, 0)
    return Exposure(truth - background, counts, clipped, background, psf, rings)


def _handled(rng: Generator, counts: Array, psf: Array) -> tuple[Array, Array, Array | None]:
    """Resample, round, clip or mask the counts, each at random."""
    clipped = None
    if rng.random() < 0.17 and counts.ndim > 1:
        leaks = rng.uniform(0.04, 0.25) * rng.uniform(0.8, 1.1, 2)
        taps = np.outer(*([leak, 1 - 2 * leak, leak] for leak in leaks))
        taps = (convolve(taps, taps) if rng.random() < 0.15 else taps)[(None,) * (counts.ndim - 2)]
        counts = ndimage.convolve(counts, taps)
        psf = convolve(psf, taps).clip(0)
    if rng.random() < 0.06:
        step = max(counts.max() / 250, 1)
        counts = np.round(counts / step) * step
    if rng.random() < 0.1:
        top = np.percentile(counts, 100 - spread(rng, 0.05, 8))
        clipped = counts >= top if top > np.median(counts) + 3 else None
        counts = counts if clipped is None else np.minimum(counts, top)
    if rng.random() < 0.1:
        counts[..., _holes(rng, counts.shape[-2:])] = np.nan
    return counts, psf, clipped


def _holes(rng: Generator, shape: Shape) -> Array:
    holes = rng.random(shape) < spread(rng, 1e-3, 0.05)
    if rng.random() < 0.4:
        holes |= clouds(rng, shape, spread(rng, 1, 10)) > rng.uniform(1.2, 2.5)
    if rng.random() < 0.4:
        holes.swapaxes(0, rng.integers(len(shape)))[rng.integers(shape[0]) :][: rng.choice([1, 2, 12])] = True
    return holes
