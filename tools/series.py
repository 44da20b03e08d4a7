"""Measures what frames gain from each other on simulated series, and writes that table of docs/quality.md."""

import warnings
from collections.abc import Callable

import numpy as np
from common import Array, psnr, publish, table
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.simulation import cells

FRAMES = 9
SIDE = 256
PEAK = 15  # Photons.
PSF = fd.psf.gaussian(1.5)
SEEDS = range(5)


def still(scene: Array, time: int) -> Array:
    return scene


def drifting(scene: Array, time: int) -> Array:
    """By 1.5 pixels a frame."""
    return np.asarray(ndimage.shift(scene, (0.9 * time, 1.2 * time), mode="grid-wrap")).clip(0)


def flowing(scene: Array, time: int) -> Array:
    """Move the scene in eddies, by up to 1.4 pixels a frame."""
    y, x = np.indices(scene.shape)
    places = (y + time * np.sin(2 * np.pi * x / 128), x + time * np.sin(2 * np.pi * y / 128))
    return np.asarray(ndimage.map_coordinates(scene, places, mode="grid-wrap")).clip(0)


def unrelated(scene: Array, time: int) -> Array:
    """Each frame shows other cells."""
    return scene if time == 0 else PEAK * cells(SIDE, seed=100 + time) + 1


def exposed(moved: Callable[[Array, int], Array], seed: int, times: range) -> tuple[Array, Array]:
    """The scene at time 0, and a frame of counts for each time."""
    scene = PEAK * cells(SIDE, seed=seed) + 1
    frames = [fd.simulate(moved(scene, time), PSF, seed=1000 * seed + 50 + time)[1] for time in times]
    return scene, np.array(frames)


def gain_from_neighbours(moved: Callable[[Array, int], Array], seed: int) -> float:
    """The decibels that the middle frame gains."""
    middle = FRAMES // 2
    truth, frames = exposed(moved, seed, range(-middle, middle + 1))
    helped = fd.deblur(frames, PSF, neighbours=middle).image[middle]
    return psnr(truth, helped) - psnr(truth, fd.deblur(frames, PSF).image[middle])


def gain_from_combining(moved: Callable[[Array, int], Array], seed: int) -> float:
    """Over the first frame alone."""
    truth, frames = exposed(moved, seed, range(FRAMES))
    return psnr(truth, fd.combine(frames, PSF).image) - psnr(truth, fd.deblur(frames[0], PSF).image)


def main() -> None:
    cases = [
        ("`neighbours=4`", gain_from_neighbours, moved) for moved in (still, drifting, flowing, unrelated)
    ]
    cases += [("`combine`", gain_from_combining, moved) for moved in (still, drifting)]
    rows = []
    for call, gain, moved in cases:
        gains = [gain(moved, seed) for seed in SEEDS]
        rows.append([call, moved.__name__, f"{np.mean(gains):+.1f}", f"{min(gains):+.1f}"])
    publish("quality.md", "series", table(["call", "specimen", "mean gain, dB", "least gain, dB"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    main()
