"""Scenes and timers that the benchmarks share. They need no data files."""

import os
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastdeblur as fd
from fastdeblur.simulation import cells as scene

Array = NDArray[Any]

# CI sets this, to run each benchmark once and on its smallest case.
QUICK = bool(os.environ.get("FASTDEBLUR_QUICK"))


def cases(*values: Any) -> list[Any]:
    return list(values[:1] if QUICK else values)


def shape_of(size: str) -> tuple[int, ...]:
    """``"512"`` is a square and ``"64x512x512"`` a stack."""
    sides = tuple(map(int, size.split("x")))
    return sides * 2 if len(sides) == 1 else sides


@cache
def problem(size: str, sigma: float = 2.0, peak: float = 200) -> tuple[Array, Array, Array]:
    """The truth, its float32 counts and the PSF: the demo's scene, repeated, or a widefield stack of it."""
    shape = shape_of(size)
    plane = scene(512) + 0.1
    if len(shape) == 2:
        psf = fd.psf.gaussian(sigma)
        cell = plane[: shape[0], : shape[1]]
    else:
        psf = fd.psf.widefield(1.2, 520, 1.33, (0.3, 0.1, 0.1), (15, 31, 31))
        depth = np.cos(np.arange(32)[:, None, None] * np.pi / 32 + np.linspace(0, np.pi, 512)) ** 8
        cell = (0.02 + depth * plane)[: shape[0], : shape[1], : shape[2]]
    repeats = [-(-n // m) for n, m in zip(shape, cell.shape, strict=True)]
    truth, counts = fd.simulate(np.tile(cell, repeats)[tuple(map(slice, shape))], psf, peak=peak)
    return truth.astype("f4"), counts.astype("f4"), psf


OPTICS = (1.4, 520, 1.515)
VOXEL = (0.3, 0.1, 0.1)


@cache
def hazy_stack(size: str) -> Array:
    """16-bit counts of a layer of cells with all their haze, which repeats every 256 pixels."""
    depth, rows, columns = shape_of(size)
    z = np.linspace(-1, 1, depth)[:, None, None]
    cells = scene(256) * np.exp(-(((z - 0.3 * np.sin(np.arange(256) * np.pi / 128)) / 0.2) ** 2))
    psf = fd.psf.widefield(*OPTICS, VOXEL, (2 * depth - 1, 255, 255))
    light = fd.simulate(np.pad(cells, ((0, depth), (0, 0), (0, 0))), psf, peak=3e4)[1][:depth]
    return np.tile(light.astype("u2"), (1, -(-rows // 256), -(-columns // 256)))[:, :rows, :columns]


def seconds(*runs: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The best time of each, taken in turns so that a noisy machine treats them alike."""
    best = [np.inf] * len(runs)
    for _ in range(1 if QUICK else repeats):
        for n, run in enumerate(runs):
            start = time.perf_counter()
            run()
            best[n] = min(best[n], time.perf_counter() - start)
    return best


def iteration_seconds(counts: Array, psf: Array, **options: Any) -> float:
    """The median over a run, which leaves out set-up and compilation."""
    steps = 4 if QUICK else int(np.clip(4e7 / counts.size, 10, 200))
    weight = {} if options.get("method") == "richardson-lucy" else {"weight": 0.02}
    if options.get("method") in ("iadmnd", "iadmnda"):  # The paper's own step, however dark the scene is.
        options["method"] = getattr(fd, options["method"].upper())(scaled=False)
    history = fd.deblur(counts, psf, tol=0, max_iter=steps, **weight, **options).history
    return float(np.median(np.diff([step.seconds for step in history])))
