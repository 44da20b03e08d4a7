"""The default against Richardson-Lucy at its best, under PSFs twice as wide as any that it was taught.

python tools/project.py wide [SEED]
"""

import sys
import warnings

import numpy as np
from common import publish, table
from scipy import ndimage
from scipy.signal import fftconvolve
from training import scenes
from training.drawing import Array, spread

import fastdeblur as fd

# Widths at half maximum in pixels, and the frame that is restored under each.
WIDTHS = {
    (38, 38): (320, 320),
    (24, 3, 3): (96, 48, 48),
    (3, 24, 24): (16, 144, 144),
    (24, 24, 24): (80, 96, 96),
}
KINDS = (scenes.beads, scenes.filaments, scenes.bodies, scenes.membranes, scenes.terrain)
STOPS = (2, 4, 8, 16, 32, 64, 128, 256)


def specimen(rng: np.random.Generator, kind: scenes.Kind, shape: Array, widths: Array) -> Array:
    """A specimen spans more pixels where they are small. Beads stay points."""
    coarse = np.maximum(shape / np.maximum(widths / 3, 1), 8).astype(int)
    if kind is scenes.beads:
        points = np.zeros(shape)
        points[tuple(rng.integers(0, shape, (30, len(shape))).T)] = spread(rng, 0.1, 1, 30)
        return points
    light = scenes.alone(rng, tuple(coarse), {kind: (1, 1)}).light
    return np.asarray(ndimage.zoom(light, shape / coarse, order=1))


def gain_over_lucy(
    rng: np.random.Generator, kind: scenes.Kind, widths: tuple[int, ...], peak: float
) -> float:
    """Decibels, in the square root of the light. Detail finer than two pixels is not asked for."""
    sigmas = np.divide(widths, 2.355)
    margin = np.ceil(2 * sigmas).astype(int)
    view = tuple(slice(n, -n) for n in margin)
    psf = fd.psf.gaussian(sigmas, size=2 * np.ceil(3.3 * sigmas) + 1)
    scene = specimen(rng, kind, WIDTHS[widths] + 2 * margin, np.array(widths))
    light = fftconvolve(scene.astype("f4"), psf.astype("f4"), "same")[view].clip(0)
    scale = peak / light.max()
    counts = rng.poisson(scale * light + 0.03 * peak)
    truth = np.sqrt(ndimage.gaussian_filter(scale * scene[view], 0.76) + 0.03 * peak + 1)

    def score(image: Array) -> float:
        return float(-10 * np.log10(np.mean(np.square(np.sqrt(image.clip(0) + 1) - truth))))

    scores = [-np.inf]

    def watch(state: fd.model.State) -> bool:
        if state.iteration in STOPS:
            scores.append(score(state.image))
        return scores[-1] < max(scores)

    fd.deblur(counts, psf, method="richardson-lucy", max_iter=STOPS[-1], callback=watch)
    return score(fd.deblur(counts, psf).image) - max(scores)


def main(seed: str = "0") -> None:
    warnings.simplefilter("ignore", fd.DeblurWarning)
    rng = np.random.default_rng(int(seed))
    rows = []
    for widths in WIDTHS:
        gains = [gain_over_lucy(rng, kind, widths, peak) for kind in KINDS for peak in (30, 3000)]
        rows.append([" x ".join(map(str, widths)), f"{np.median(gains):+.1f}", f"{min(gains):+.1f}"])
    publish("quality.md", "wide", table(["PSF, in pixels", "median gain, dB", "worst"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
