"""Refits a set of constants, and prints it for the module that holds it.

    python tools/project.py fit FLAT | DEEP [ROUNDS]    the adaptive prior's, in solvers/weights.py
    python tools/project.py fit BIAS                    the PSF check's, in calibration/width.py

For the first, each round tries every constant a step up and a step down. The score is the PSNR gained
over the best Richardson-Lucy, with losses counted twice, plus the same for the square root, in which
the sky counts.
"""

import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, fields, replace
from functools import cache
from itertools import cycle, repeat
from multiprocessing import get_context

import numpy as np
from common import Array, data_file, load, psnr
from quality import best_lucy, dark, tuning_scenes
from scipy.ndimage import gaussian_filter
from scipy.stats import theilslopes

import fastdeblur as fd
from fastdeblur.calibration import width
from fastdeblur.calibration.shape import Shaper
from fastdeblur.calibration.trials import level_of
from fastdeblur.operators.psf import Psf
from fastdeblur.solvers import weights
from fastdeblur.solvers.problem import Photons

Case = tuple[Array, Array, float, tuple[float, ...] | None]  # Scene, PSF, peak and spacing.
FIXED = ("least_bend", "slope_corner")  # They guard real images, which no score here would show.


def binned(name: str, k: int, plane: int | None = None) -> Array:
    """A real image with its own blur binned away, on a faint glow."""
    x = load(f"real/{name}") if plane is None else load(f"real/{name}")[plane]
    x = dark(x[: x.shape[0] // k * k, : x.shape[1] // k * k].reshape(x.shape[0] // k, k, -1, k).mean((1, 3)))
    return x[:160, -200:-40] / x.max() + 0.03 if x.shape[1] > 200 else x / x.max() + 0.03


def flat_cases() -> Iterator[Case]:
    y, x = np.mgrid[-80:80, -80:80]
    scenes = [scene[48:208, 48:208] for _, scene, _ in tuning_scenes()]
    scenes += [binned("truth_actin.tif", 3), binned("nuclear_foci.tif", 4), binned("truth_nuclei.tif", 2)]
    scenes += [binned("truth_hubble_deep_field.jpg", 4), binned("celegans_airyscan.tif", 2)]
    scenes += [binned("truth_m13_stars.fits", 2), binned("bbbc022_cells.tif", 2, plane=2)]
    scenes += [np.exp(-np.hypot(np.hypot(1.5 * y, x), 1.5) / 14) + 0.03]
    scenes += [gaussian_filter(dark(load("real/bbbc022_cells.tif")[1, 190:350, 80:240]), 1) + 30]
    psfs = cycle([*map(fd.psf.gaussian, (1.2, 2, 3, 2)), fd.psf.moffat(3.5, 3)])
    yield from ((scene, next(psfs), peak, None) for scene in scenes for peak in (10, 60, 300, 2500))


def deep_cases() -> Iterator[Case]:
    pollen, voxel = load("real/truth_pollen_3d.tif"), (3.0, 1.0, 1.0)
    widefield, round_blur = np.load(data_file("widefield_psf.npy")), fd.psf.gaussian((1.2, 1.5, 1.5))
    for scene in (pollen[:, 60:140, 80:160], pollen[:, 48:208:2, 48:208:2]):
        yield from ((scene, widefield, peak, voxel) for peak in (100, 1000))
        yield scene, round_blur, 20, voxel
    head = load("real/truth_mri_stack.tif")[:, 32:192:2, 12:172:2]
    yield from ((head, round_blur, 100, None), (head, widefield, 300, voxel))


@cache
def problems(kind: str) -> list[tuple[Array, Array, Array, tuple[float, ...] | None, float]]:
    warnings.simplefilter("ignore", fd.DeblurWarning)
    made = []
    for scene, psf, peak, spacing in (flat_cases if kind == "FLAT" else deep_cases)():
        truth, counts = fd.simulate(scene, psf, peak=peak, seed=7)
        made.append((truth, counts, psf, spacing, best_lucy(truth, counts, psf, threads=1)))
    return made


def score(kind: str, constants: weights.Constants) -> float:
    setattr(weights, kind, constants)
    terms = []
    for truth, counts, psf, spacing, lucy in problems(kind):
        u = fd.deblur(counts, psf, boundary="periodic", spacing=spacing, find_flaws=False, threads=1).image
        gain = psnr(truth, u) - lucy
        terms.append(
            min(gain, 0.7 + 0.3 * gain) + min(gain, 0) + 0.5 * psnr(np.sqrt(truth + 1), np.sqrt(u + 1))
        )
    return float(np.mean(terms))


def bias() -> width.Bias:
    """The line through how much too narrow the true PSF is found, against the image's level."""
    found = []
    for _, counts, psf, _, _ in problems("FLAT"):
        shaper = Shaper([Photons(counts.astype("f4"), 0.0, 0, np.inf)], Psf(psf), None, True, corrected=False)
        scale = shaper.widths(0.7)[2, 2]
        if shaper.bounded:
            found.append((np.log(min(0.8 * level_of(counts), 1500)), -scale))
    growth, base, *_ = theilslopes(*np.array(found).T[::-1])
    return width.Bias(round(float(base), 2), round(float(growth), 3))


def main(kind: str = "FLAT", rounds: str = "3") -> None:
    if kind == "BIAS":
        print(f"BIAS = {bias()}")
        return
    best = getattr(weights, kind)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        most = max(pool.map(score, repeat(kind), [best] * 2))
        for step in 1 + 0.6 * 0.7 ** np.arange(int(rounds)):
            for name in (field.name for field in fields(best) if field.name not in FIXED):
                trials = [
                    replace(best, **{name: float(f"{getattr(best, name) * by:.2g}")})
                    for by in (step, 1 / step)
                ]
                for trial, value in zip(trials, pool.map(score, repeat(kind), trials), strict=True):
                    if value > most:
                        best, most = trial, value
            print(f"{kind} = Constants{astuple(best)}  # {most:.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
