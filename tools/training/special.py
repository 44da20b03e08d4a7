"""The images on which the default is most likely to mislead, which chance would draw too seldom."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

import fastdeblur as fd

from . import exposure, optics, scenes
from .drawing import Array, clouds, spread
from .exposure import Exposure, Field, Lighting
from .stacks import any_sectioning, sheared

# Kinds whose dark parts lie beside far brighter ones, where a result tends to overshoot into pits.
_HIGH_CONTRAST: scenes.Shares = {
    scenes.shadows: (6, 0),
    scenes.beacons: (5, 0),
    scenes.crowd: (4, 0),
    scenes.stars: (3, 0),
    scenes.planet: (3, 0),
    scenes.leaves: (2, 0),
    scenes.bodies: (1, 0),
    scenes.membranes: (1, 0),
}
_ISOLATED: scenes.Shares = {
    scenes.beads: (3, 5),
    scenes.filaments: (1, 1),
}
_FIBROUS: scenes.Shares = {
    scenes.filaments: (6, 0),
    scenes.fibres: (2, 0),
    scenes.membranes: (1, 0),
    scenes.gratings: (1, 0),
    scenes.ripples: (2, 0),
}
_STARRY: scenes.Shares = {
    scenes.stars: (3, 0),
    scenes.beads: (2, 0),
    scenes.galaxies: (2, 0),
}
_STACK = Field(frame=(20, 56, 56), margin=(6, 8, 8))
_LOW_ZERO = 0.3  # The share of bright frames whose offset is believed to be far too low.


def frames(rng: Generator) -> Iterator[Exposure]:
    """Draw frames of each of these kinds, mixed."""
    kinds = [bright_frames(rng), dim_fibres(rng), on_even_sky(rng, 2), undersampled_stars(rng)]
    while True:
        yield next(kinds[rng.choice(4, p=[0.42, 0.3, 0.21, 0.07])])


def stacks(rng: Generator) -> Iterator[Exposure]:
    return on_even_sky(rng, 3)


def undersampled_stars(rng: Generator) -> Iterator[Exposure]:
    """Draw bright stars that are hardly wider than a pixel. A PSF that is measured on them is too wide."""
    field = exposure.FLAT
    while True:
        truth, excess = scenes.alone(rng, field.shape, _STARRY)
        psf = optics.undersampled(rng)
        light = exposure.blurred(truth + excess, psf)[field.view].clip(0)
        stated = optics.as_stated(rng, psf, hard=True)
        peak = spread(rng, 1e3, 3e5)
        lighting = Lighting(spread(rng, 1, 10), 0, peak, peak * spread(rng, 3e-4, 0.03))
        yield exposure.expose(rng, truth[field.view], light, stated / stated.sum(), lighting, rings=True)


def bright_frames(rng: Generator) -> Iterator[Exposure]:
    """Draw bright frames of high contrast, under exact PSFs that take many iterations to undo."""
    field = exposure.FLAT
    while True:
        truth, excess = scenes.alone(rng, field.shape, _HIGH_CONTRAST)
        psf = _slow_psf(rng)
        light = exposure.blurred(truth + excess * rng.integers(2), psf)[field.view].clip(0)
        peak = spread(rng, 1e3, 1e5)
        lighting = Lighting(spread(rng, 1, 30), 0, peak, peak * spread(rng, 3e-3, 0.2))
        shot = exposure.expose(rng, truth[field.view], light, psf / psf.sum(), lighting)
        yield _with_lower_zero(rng, shot) if rng.random() < _LOW_ZERO else shot


def dim_fibres(rng: Generator) -> Iterator[Exposure]:
    """Draw dim frames of thin lines, which a result tends to break into dots or to merge."""
    field = exposure.FLAT
    while True:
        truth = scenes.alone(rng, field.shape, _FIBROUS).light
        psf = optics.rounded(rng, 2.2, 7)
        psf = psf / psf.sum()
        light = exposure.blurred(truth, psf)[field.view].clip(0)
        peak = spread(rng, 4, 200)
        lighting = Lighting(read_noise=0, excess=0, peak=peak, sky=peak * spread(rng, 0.05, 2))
        yield exposure.expose(rng, truth[field.view], light, psf, lighting)


def on_even_sky(rng: Generator, rank: int) -> Iterator[Exposure]:
    """Draw frames or stacks of isolated sources, faint to bright, on a sky that is flat or changes slowly."""
    field = _STACK if rank == 3 else exposure.FLAT
    while True:
        sources = scenes.alone(rng, field.shape, _ISOLATED).light
        if rank == 3:
            psf, _, _, shear = any_sectioning(rng)
            sources = sheared(sources, shear)
        else:
            psf = optics.rounded(rng, 2, 8)
        psf = psf / psf.sum()
        blurred = exposure.blurred(sources, psf)[field.view].clip(0)
        if not blurred.any():
            continue
        sky = spread(rng, 3, 3000)
        scale = spread(rng, 2 if rank == 2 else 1, 200) * sky**0.5 / blurred.max()
        glow = sky * np.exp(rng.choice([0, 0.1, 0.4]) * clouds(rng, field.shape, spread(rng, 10, 25)))
        truth = (scale * sources + glow).astype(np.float32)
        light = exposure.blurred(truth, psf)[field.view].clip(0)
        lighting = Lighting(read_noise=0, excess=0, peak=float(np.percentile(light, 99.9)), sky=0)
        yield exposure.expose(rng, truth[field.view], light, psf, lighting)._replace(even=True)


def _slow_psf(rng: Generator) -> Array:
    """A 2D PSF that takes many iterations to undo."""
    kind = rng.choice(["streak", "disc", "wide", "halo", "telescope"], p=[0.25, 0.15, 0.3, 0.2, 0.1])
    if kind == "streak":
        return optics.shake(rng)
    if kind == "disc":
        return fd.psf.disc(spread(rng, 2, 8))
    if kind == "wide":
        return optics.rounded(rng, 3, 19)
    if kind == "halo":
        return optics.haloed(rng)
    return optics.telescope(rng, spread(rng, 1.8, 6))


def _with_lower_zero(rng: Generator, shot: Exposure) -> Exposure:
    """Add a pedestal, and raise the gain so that the noise is still right at the usual level."""
    level = float(np.nanmean(shot.counts))
    pedestal = level * spread(rng, 0.05, 1)
    gain = 1 + pedestal / level
    return shot._replace(
        truth=(shot.truth + pedestal) * gain,
        counts=(shot.counts + pedestal) * gain,
        background=shot.background * gain,
    )
