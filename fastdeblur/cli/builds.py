"""Compiling kernels before they are needed. Run as a module, it is the helper of a first run."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import kernels
from ..api import combine, deblur
from ..arrays import Array, Keywords
from ..kernels import (
    blocks,
    candidates,
    em,
    extremes,
    lines,
    misfit,
    network,
    poisson,
    smooth,
    spots,
    threads,
    widths,
)
from ..kernels.rows import Steps
from ..model import IADMND, METHODS
from ..psf.shapes import gaussian, moffat
from ..quiet import quietly


def every_build(dtype: str, count: int) -> None:
    """Call every kernel in every form that it has for this type and this number of threads."""
    image = np.random.default_rng(0).poisson(30, (24, 24))
    settings: list[Keywords] = [{"psf": moffat(2)}, {}, {"prior": "smooth", "weight": 0.01}]
    settings += [
        {"method": method, "weight": 0.01}
        for method in (*METHODS, IADMND(omega="feasible"), IADMND(scaled=True))
    ]
    for options in settings:
        _quietly(image, dtype=dtype, threads=count, **{"psf": gaussian(1)} | options)
    _building_blocks(image.astype(dtype), count)
    _with_misfit(dtype=dtype, threads=count)
    _series(dtype=dtype, threads=count)
    volume = np.ones((1, 1, 8), np.float32)
    lines.on_best_line(image > 0, 1.0 * image, np.arange(len(image)), 1, 1, 1.0)
    widths.rough_widths.compile(volume, np.zeros((2, 3), np.int64), np.zeros((2, 3)))


def _quietly(image: Array, **options: Any) -> None:
    # The kernels that check a result are built only by a run that finishes.
    max_iter = 1 if "method" in options else None
    with quietly():
        deblur(image, max_iter=max_iter, **options)


def _with_misfit(**options: Any) -> None:
    """A point that is sharper than its PSF, which sets the finishing solve to work."""
    image = np.full((24, 24), 30)
    image[10:13, 10:13] = 3000
    _quietly(image, psf=gaussian(2), gain=1, offset=0, find_flaws=False, **options)


def _series(**options: Any) -> None:
    scene = np.kron(np.random.default_rng(0).random((6, 6)), np.full((8, 8), 100))
    frames = np.random.default_rng(0).poisson(scene, (2, *scene.shape))
    for prior in ("adaptive", "tv"):
        _quietly(frames, psf=gaussian(1), neighbours=1, prior=prior, **options)
    with quietly():
        for upsample in (1, 2):
            combine(frames, gaussian(1), upsample=upsample, **options)


def _building_blocks(u: Array, count: int) -> None:
    field = kernels.gradient(u, np.empty((2, *u.shape), u.dtype), threads=count)
    kernels.divergence(kernels.shrink(field, 1, field, threads=count), u, threads=count)


def ahead(prior: str) -> list[Callable[[], object]]:
    """The builds of the kernels that a float32 run needs, the slowest and the last first.

    So a run and its helpers meet halfway.
    """
    u = np.ones((1, 1, 8), np.float32)
    one = np.float32(1)
    h = Steps(one, one, one, one)
    window = np.zeros((3, 2), np.int64)
    field = np.ones((2, 1, 1, 8), np.float32)
    if prior == "tv":
        state = em.Iterates(u, u, u, u, u)
        momentum = em.Momentum(*[one] * 4)
        return [
            partial(
                em.advance, state, field, h, None, (one,) * 2, momentum, window, np.zeros((1, 1)), (0, 1)
            ),
            partial(poisson.residual, u, u, u, u),
            partial(em.ascend, state, field, h, None, one, one, one, (0, 1)),
        ]
    rows = np.zeros(8, np.int64)
    sources = candidates.Sources((u,) * 6, field, u, u, u, 0, one)
    view = candidates.View(rows, window, rows, rows, window, (1, 1, 1))
    program = network.Program(window, u[0, 0], 0, 0, 0)
    point = spots.Point(window, u[0, 0], window, rows, rows)
    return [
        partial(network.mix.compile, network.Blend(sources, sources, one), view, window[None], program, u, u),
        partial(extremes.block_extremes.compile, extremes.Solve(u, u, u, u, u), window, field),
        partial(smooth.mean_squares.compile, u, u, rows, rows, field),
        partial(poisson.residual.compile, u, u, u, u),
        partial(misfit.block_means.compile, u, u, u, 0, rows, rows, field),
        partial(
            spots.lacking_light.compile, spots.Maps(*[u] * 7), point, spots.Limits(*[one] * 5), window, u
        ),
        partial(blocks.interpolate.compile, u, rows, rows, u),
        partial(smooth.rank.compile, u, True, u),
        partial(smooth.coarse_means.compile, u, rows, rows, u),
    ]


if __name__ == "__main__":
    number, helpers = map(int, sys.argv[2:])
    first, *others = ahead(sys.argv[1])
    with threads.context():  # Among several helpers, the slowest build has one to itself.
        for build in (
            [first, *others] if helpers == 1 else others[number - 1 :: helpers - 1] if number else [first]
        ):
            build()
