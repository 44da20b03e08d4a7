"""The default on kinds of scene that it was never taught, against the best Richardson-Lucy.

    python tools/project.py unseen

It writes a table in docs/quality.md.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Array, publish, table
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from training import exposure, optics, unseen
from training.drawing import Shape, spread

import fastdeblur as fd

DRAWS = {2: 30, 3: 10}
FRAMES = {2: ((160, 160), 20), 3: ((20, 64, 64), 8)}  # And how far the scene goes on beyond them.
GAIN = 0.5
OFFSET = 100
READ_NOISE = 1.5


def gain_over_lucy(rng: Generator, kind: Callable[[Generator, Shape], Array], rank: int) -> float:
    """Draw one exposure of a kind, and return the default's gain over the best Richardson-Lucy."""
    frame, margin = FRAMES[rank]
    scene = kind(rng, tuple(n + 2 * margin for n in frame))
    view = (slice(margin, -margin),) * rank
    psf = optics.flat(rng) if rank == 2 else optics.deep(rng).psf
    peak = spread(rng, 10, 3e4)
    light = exposure.blurred(scene, psf)[view].clip(0)
    scale = peak / np.percentile(light, 99.9)
    sky = peak * spread(rng, 0.005, 0.3)
    image = np.round((rng.poisson(light * scale + sky) + rng.normal(0, READ_NOISE, frame)) / GAIN + OFFSET)
    truths = [
        np.sqrt(gaussian_filter(scene[view] * scale + sky, sigma) + READ_NOISE**2)
        for sigma in (0, 0.4, 0.6, 0.8)
    ]

    def score(pixels: Array) -> float:
        """In the square root, so that faint parts count; against the truth at whichever sharpness suits."""
        root = np.sqrt(np.maximum(pixels * GAIN + READ_NOISE**2, 0))
        return max(fd.snr(truth, root) for truth in truths)

    scores: list[float] = []

    def watch(state: Any) -> bool:
        scores.append(score(state.image - READ_NOISE**2 / GAIN))
        return scores[-1] < max(scores) - 0.1

    camera = {"gain": GAIN, "offset": OFFSET - READ_NOISE**2 / GAIN}  # Read noise counts as light.
    fd.deblur(image, psf, method="richardson-lucy", max_iter=200, callback=watch, **camera)
    return score(fd.deblur(image, psf).image - OFFSET) - max(scores)


def gains() -> str:
    """Tabulate those gains for every kind, in 2D and in 3D."""
    rows = []
    for rank, draws in DRAWS.items():
        for number, kind in enumerate(unseen.KINDS):
            found = np.array(
                [gain_over_lucy(np.random.default_rng([rank, number, n]), kind, rank) for n in range(draws)]
            )
            behind = f"{np.sum(found < -0.5)} of {draws}"
            rows.append(
                [f"{kind.__name__}, {rank}D", f"{np.median(found):+.1f}", f"{found.min():+.1f}", behind]
            )
    return table(["scene", "median, dB", "worst, dB", "over 0.5 dB behind"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    publish("quality.md", "unseen", gains())
