import re
from functools import partial

import naive
import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose

from fastdeblur import kernels
from fastdeblur.kernels import (
    candidates,
    convolve,
    em,
    hessian,
    lucy,
    newton,
    poisson,
    rows,
    scaled,
    splitting,
    threads,
)
from fastdeblur.operators.blocks import Blocks

SHAPES = [(7, 9), (8, 70), (1, 5), (3, 4, 5)]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", SHAPES)
def test_building_blocks_match_their_twins(rng, shape, dtype):
    u, p = rng.normal(size=shape).astype(dtype), rng.normal(size=(len(shape), *shape)).astype(dtype)
    spacing, close = (3, 1, 2)[: len(shape)], {"atol": 100 * np.finfo(dtype).eps}
    g, d = np.empty_like(p), np.empty_like(u)
    assert_allclose(kernels.gradient(u, g, spacing=spacing, threads=1), naive.gradient(u, spacing), **close)
    assert_allclose(
        kernels.divergence(p, d, spacing=spacing, threads=1), naive.divergence(p, spacing), **close
    )
    assert_allclose(np.vdot(g, p), -np.vdot(u, d), rtol=1e-4)
    assert_allclose(kernels.shrink(p, 1.1, g, threads=1), naive.shrink(p, 1.1), **close)
    image, dual = naive.chambolle(u, 0.7, p / 9, steps=4)
    p /= 9
    assert_allclose(kernels.chambolle(u, 0.7, p, d, steps=4, threads=1), image, **close)
    assert_allclose(p, dual, **close)


def test_threaded_building_blocks_match_their_twins(rng):
    u, p = rng.normal(size=(33, 20)).astype("f4"), np.zeros((2, 33, 20), "f4")
    assert_allclose(kernels.gradient(u, p, threads=2), naive.gradient(u), atol=1e-6)
    assert_allclose(kernels.divergence(p, u, threads=2), naive.divergence(p), atol=1e-5)
    assert_allclose(naive.shrink(p, 0.5), kernels.shrink(p, 0.5, p, threads=2), atol=1e-5)


@pytest.mark.parametrize(
    "out",
    [np.empty((2, 4, 4)), np.empty((2, 4, 5), "f4"), np.empty((2, 5, 4)).swapaxes(1, 2), np.empty((4, 5))],
)
def test_building_blocks_refuse_buffers_that_do_not_fit(out):
    with pytest.raises(ValueError, match=r"expected|contiguous"):
        kernels.gradient(np.zeros((4, 5)), out)


@njit
def hessian_and_adjoint(u, h, p, adjoint):
    work, inertia = np.empty((7, u.shape[2])), np.zeros(u.shape[2])
    for z, y in np.ndindex(u.shape[:2]):
        hessian.ascend_hessian_row(u, z, y, h, inertia, 1.0, 1e9, p, work)
    for z, y in np.ndindex(u.shape[:2]):
        hessian.hessian_divergence_row(p, z, y, h, adjoint[z, y], work[0])


@pytest.mark.parametrize("wrap", [True, False])
@pytest.mark.parametrize("shape", [(6, 7), (2, 2), (4, 5, 6)])
def test_hessian_and_its_adjoint(rng, shape, wrap):
    u, spacing = rng.normal(size=shape), (3, 1, 2)[-len(shape) :]
    volume = u.reshape(-1, *shape[-2:])
    p, adjoint = np.zeros((3 * len(shape) - 3, *volume.shape)), np.empty_like(volume)
    hessian_and_adjoint(volume, rows.Steps(*np.r_[0, naive.scales(u.ndim, spacing), wrap][-4:]), p, adjoint)
    dense = naive.matrix(lambda x: naive.hessian(x, spacing, wrap), shape)
    assert_allclose(naive.length(p).reshape(shape), naive.length(naive.hessian(u, spacing, wrap)))
    assert_allclose(-adjoint.ravel(), dense.T @ dense @ u.ravel(), atol=1e-10)


def test_poisson_terms(rng):
    f = rng.poisson(3, (2, 41, 11)).astype(float)  # More than one group of rows.
    f[0, 1] = -1
    seen, b, (v, last) = f >= 0, np.full((1, 1, 11), 0.5), rng.uniform(1, 5, (2, *f.shape))
    poisson.ratio(f, b, 1e-9, 0.0, r := v.copy())
    assert_allclose(r, seen * f / (v + b))
    curvature = poisson.ratio_and_curvature(f, b, 1e-9, False, again := v.copy(), kept := last.copy())
    moved = (v + b - last)[seen]
    assert_allclose(curvature, ((f / last - r)[seen] * moved).sum() / (moved**2).sum())
    assert_allclose([again, kept], [r, v + b])
    scaled = poisson.ratio_and_curvature(f, b, 1e-9, True, v.copy(), last.copy())
    assert_allclose(scaled, curvature * (moved**2).sum() / (moved**2 / (v + b)[seen]).sum())
    sums = poisson.residual(f, b, np.ones_like(f), residual := v.copy())
    assert_allclose(residual, seen * (f - v - b) / np.sqrt(v + b + 1))
    pairs = residual[..., 1:] * residual[..., :-1]
    terms = [
        residual**2,
        seen * (v + b) / (v + b + 1),
        seen * (f - b),
        seen * v,
        np.minimum(residual**2, 9),
        pairs,
    ]
    assert_allclose(sums, [term.sum() for term in terms])


def test_poisson_prox_is_stationary(rng):
    f, (a, d) = rng.poisson(5, (1, 4, 9)) + 1.0, rng.normal(0, 9, (2, 1, 4, 9))
    splitting.data_split(f, np.ones((1, 1, 9)), 2.0, new_d := d.copy(), z_plus_d := a.copy())
    z = z_plus_d - new_d
    assert_allclose(new_d, d + z - a)
    assert_allclose(1 - f / (z + 1) + (z - (a - d)) / 2, 0, atol=1e-9)


def test_feasible_step_reaches_the_nearest_bound():
    u, r = np.array([[[2.0, 5, 9]]]), np.array([[[2.0, 0, -4]]])
    assert newton.feasible_step(r, 1.0, np.inf, u) == 0.5
    assert newton.feasible_step(r, 1.0, 10.0, u) == 0.25


def test_hot_loops_vectorise():
    """Fresh builds, since Numba shows no code for cached ones."""
    row, volume, field, one = (
        np.ones(8, "f4"),
        np.ones((1, 2, 8), "f4"),
        np.ones((2, 1, 2, 8), "f4"),
        np.float32(1),
    )
    taps, h = np.ones((1, 1), "f4"), rows.Steps(one, one, one, one)
    indices, window = np.zeros(8, "i8"), np.zeros((3, 2), "i8")
    sources = candidates.Sources((volume,) * 6, field, volume, volume, volume, 0, one)
    view = candidates.View(indices, window, indices, indices, window, (1, 1, 1))
    calls = {
        poisson.ratio_row: (row, row, one, one, row),
        poisson._secant_row: (row, row, one, True, row, row, row, row),
        scaled._gradient_row: (row, row, row, row, scaled.Limits(*[one] * 4), row, row, row),
        scaled._step_row: (row, row, row, scaled.Limits(*[one] * 4), row, row, row),
        newton._step_row: (row, one, one, one, row),
        rows.divergence_row: (field, 0, 0, h, row),
        rows.ascend_gradient_row: (volume, 0, 0, h, row, one, one, field, row),
        em._em_row: (row, row, None, row, row),
        em._trial_row: (row, row, row, row, one, one, one, row),
        em._extrapolate_row: (row, row, row, em.Momentum(one, one, one, one)),
        lucy._step_row: (row,) * 5 + (one, lucy.LucyStep(*[one] * 5)),
        candidates.features_row: (sources, view, (0, 0), (0, 8), volume[0], row, 8),
        candidates.mix_row: (volume[0], 0, row, one, volume[0], row),
        convolve._convolve_rows: (
            volume,
            (0, 1),
            np.zeros((1, 2, 1), int),
            taps,
            taps,
            0,
            np.zeros(2, int),
            row,
            volume,
        ),
    }
    for piece, arguments in calls.items():
        signature = tuple(map(piece.typeof_pyval, arguments))
        piece.compile(signature)
        vector_maths = r"= f(add|mul|div|sub)[a-z ]* <(vscale x )?\d+ x float>"
        assert re.search(vector_maths, piece.inspect_llvm(signature)), piece.__name__


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 0.5),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, np.inf),
        ({"slurm/job/cpu.max": "400000 100000", "slurm/cpu.max": "300000 100000"}, 3),
        ({"cpu/old/cpu.cfs_quota_us": "200000", "cpu/old/cpu.cfs_period_us": "100000"}, 2),
    ],
)
def test_container_quota(tmp_path, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "3:cpu,cpuacct:/old\n0::/slurm/job\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads._quota(tmp_path) == cores


@pytest.mark.parametrize(("shape", "sides"), [((1, 13, 18), (4, 4, 4)), ((7, 8, 9), (2, 3, 4))])
def test_blocks(rng, shape, sides):
    u, grid = rng.random(shape), Blocks(shape, sides)
    sums, expanded = u, (coarse := rng.random(grid.shape))
    for axis, (n, side) in enumerate(zip(shape, grid.sides, strict=True)):
        sums = np.add.reduceat(sums, np.arange(0, n, side), axis)
        centres = (np.arange(grid.shape[axis]) + 0.5) * side - 0.5
        expanded = np.apply_along_axis(partial(np.interp, np.arange(n), centres), axis, expanded)
    assert_allclose(grid.sums(u), sums)
    assert_allclose(grid.means(np.ones(shape)), 1)
    grid.expand(coarse, u)
    assert_allclose(u, expanded)


def test_a_clipped_pixel_pulls_only_upwards():
    f, v = np.array([[[-11.0, -11, -1, 6]]]), np.array([[[5.0, 20, 5, 3]]])
    for less in (0.0, 1.0):
        poisson.ratio(f, np.zeros((1, 1, 4)), 1e-9, less, r := v.copy())
        assert_allclose(r.ravel(), [10 / 5 - 1, 0, 0, 2 - less])
