"""The kernels that move, compare and add frames, against slow and obvious twins; and a problem's coverage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, optimize

from fastdeblur.kernels import merge, motion, poisson, warp
from fastdeblur.kernels.drizzle import Drop, drizzle
from fastdeblur.operators import Psf, Workspace
from fastdeblur.solvers import Photons, Problem, iterate
from fastdeblur.solvers.richardson_lucy import Lucy
from fastdeblur.stacking.placement import block_centres


def spread(coarse, side, shape):
    """Linear between the centres of blocks, and beyond them."""
    for axis, n in enumerate(shape):
        place = (np.arange(n) + 0.5) / side - 0.5
        first = np.clip(place.astype(int), 0, max(coarse.shape[axis] - 2, 0))
        low, high = coarse.take(first, axis), coarse.take(first + 1, axis, mode="clip")
        coarse = low + np.expand_dims(place - first, 1 - axis) * (high - low)
    return coarse


def lanczos(plane, y, x):
    nearest = int(np.floor(y + 0.5)), int(np.floor(x + 0.5))
    if not (0 <= nearest[0] < len(plane) and 0 <= nearest[1] < plane.shape[1]) or np.isnan(plane[nearest]):
        return np.nan
    pixels = [int(np.floor(at)) + np.arange(-2, 4) for at in (y, x)]
    down, across = (
        np.sinc(near - at) * np.sinc((near - at) / 3) for near, at in zip(pixels, (y, x), strict=True)
    )
    patch = plane[np.ix_(*(near.clip(0, n - 1) for near, n in zip(pixels, plane.shape, strict=True)))]
    return down @ np.nan_to_num(patch, nan=plane[nearest]) @ across / down.sum() / across.sum()


@pytest.mark.parametrize("shape", [(21, 30), (24, 17), (5, 7)])
@pytest.mark.parametrize("shifted", [False, True])
def test_warp(rng, shape, shifted):
    source = rng.normal(size=(2, *shape)).astype("f4")
    source[0, 3, 4] = np.nan
    flow = rng.normal(0, 2, (2, 2, -(-shape[0] // 8), -(-shape[1] // 8))).astype("f4")
    if shifted:
        flow[...] = flow[..., :1, :1]
    warp.warp(source, flow, 8, warp.UNLIMITED, out := np.empty_like(source))
    for z, plane in enumerate(source):
        places = np.indices(shape) + np.round([spread(moves, 8, shape) * 128 for moves in flow[:, z]]) / 128
        twin = np.vectorize(lanczos, excluded=[0])(plane, *places)
        assert (
            np.mean(np.isclose(out[z], twin, atol=1e-4, equal_nan=True)) > 0.99
        )  # A few round the other way.


def test_warp_limits_its_ringing():
    source = np.zeros((1, 20, 20), "f4")
    source[0, 10, 10] = source[0, 1, 1] = 1000
    flow = np.full((2, 1, 1, 1), 0.4, "f4")
    for undershoot, least in ((warp.UNLIMITED, -104), (np.float32(2), -2)):
        warp.warp(source, flow, 32, undershoot, out := np.empty_like(source))
        assert_allclose(out.min(), least, rtol=0.1)


@pytest.mark.parametrize("shape", [(6, 8), (7, 9)])
def test_halve(rng, shape):
    source = rng.normal(size=(2, *shape)).astype("f4")
    source[0, 2, 3] = np.nan
    padded = np.pad(source, [(0, 0), (0, shape[0] % 2), (0, shape[1] % 2)], constant_values=np.nan)
    twin = np.nanmean(padded.reshape(2, -1, 2, padded.shape[2] // 2, 2), (2, 4))
    motion.halve(source, out := np.empty_like(twin))
    assert_allclose(out, twin, atol=1e-6)


def test_gradient_sums(rng):
    fixed, moved = rng.normal(size=(2, 1, 11, 14)).astype("f4")
    moved[0, 5, 5] = np.nan
    gy, gx = np.gradient((fixed + moved)[0] / 2)
    r = (fixed - moved)[0]
    known = np.pad(np.isfinite(gy + gx + r)[1:-1, 1:-1], 1)
    terms = np.where(known, [gy * gy, gx * gx, gy * gx, gy * r, gx * r], 0)
    motion.gradient_sums(fixed, moved, 4, out := np.empty((5, 1, 3, 4), "f4"))
    assert_allclose(
        out[:, 0], np.pad(terms, [(0, 0), (0, 1), (0, 2)]).reshape(5, 3, 4, 4, 4).sum((2, 4)), atol=1e-5
    )


def test_mismatch(rng):
    own, other = rng.uniform(5, 9, (2, 1, 7, 10)).astype("f4")
    other[0, 3, 3] = np.nan
    a, b = (ndimage.correlate(one, np.outer([1, 2, 1], [1, 2, 1])[None] / 16) for one in (own, other))
    twin = (a - 1.5 * b + 2) ** 2 / (9 / 64 * 0.25 * (a + 1.5**2 * b + 0.1))
    merge.mismatch(
        own, other, merge.Match(*np.float32([1.5, -2])), *np.float32([0.25, 0.1]), out := np.empty_like(own)
    )
    assert_allclose(out, np.nan_to_num(twin, nan=1), rtol=1e-3, atol=1e-4)


def test_line_sums(rng):
    own, other = rng.uniform(5, 9, (2, 30))
    x, y = (own + other) / 2, own - other
    noise = 0.5 * (x + 0.1)
    weights = 1 / noise / (1 + (y - 1 + 0.2 * x) ** 2 / (4 * noise + (0.3 * x) ** 2)) ** 2
    sums = merge.line_sums(np.r_[own, np.nan], np.r_[other, 1], merge.Regression(1.0, -0.2), 0.25, 0.1, 0.3)
    assert_allclose(sums, np.array([x**0, x, x * x, y, x * y]) @ weights)


def test_add(rng):
    frame = rng.normal(size=(1, 9, 14)).astype("f4")
    frame[0, 2, 2] = np.nan
    coarse = rng.random((1, 3, 4)).astype("f4")
    weights = spread(coarse[0], 4, (9, 14)).clip(0) * np.isfinite(frame)
    merge.add(
        frame,
        merge.Match(*np.float32([2, 1])),
        np.float32(3),
        coarse,
        4,
        sums := np.ones((3, 1, 9, 14), "f4"),
    )
    assert_allclose(sums - 1, [weights * np.nan_to_num(2 * frame + 1), weights, 3 * weights**2], atol=1e-5)


def test_residuals_of_a_mean_are_those_of_the_sum(rng):
    coverage = rng.integers(1, 9, (1, 5, 8)).astype(float)
    f, b, v = rng.uniform(1, 4, (3, *coverage.shape))
    of_mean = poisson.residual(f, b, coverage, mean := v.copy())
    of_sum = poisson.residual(f * coverage, b * coverage, np.ones_like(f), total := v * coverage)
    assert_allclose(mean, total)
    assert_allclose(of_mean[:2], of_sum[:2])


def test_the_data_are_weighed_by_the_root_of_their_depth(rng):
    psf = np.array([0.05, 0.7, 0.25])
    counts = rng.uniform(1, 30, 12)
    coverage = rng.uniform(1, 9, 12)
    problem = Problem(Workspace((12,), Psf(psf), True, counts.dtype), Photons(counts, 0.5, coverage=coverage))
    iterate(solver := Lucy(problem), 0, 5000)

    def cost(u):
        mean = ndimage.convolve1d(u, psf, mode="wrap") + 0.5
        return np.sqrt(coverage) @ (mean - counts * np.log(mean))

    best = optimize.minimize(cost, counts, bounds=[(0, None)] * 12, tol=1e-14).x
    assert best.min() == 0  # Otherwise the data would be fitted exactly, whatever their weights.
    assert_allclose(solver.image().ravel(), best, atol=0.01)


@pytest.mark.parametrize("factor", [2, 3])
def test_drizzling_shares_each_pixel_between_its_four_nearest(rng, factor):
    plane = rng.random((9, 14), np.float32)
    plane[4, 5] = np.nan
    shift = np.array([0.3, -0.45])
    shape = (9 * factor, 14 * factor)
    expected = np.zeros((2, shape[0] + 8, shape[1] + 8))
    for place in np.argwhere(~np.isnan(plane)):
        at = (place - shift + 0.5) * factor - 0.5
        for corner in np.floor(at).astype(int) + np.argwhere(np.ones((2, 2))):
            expected[:, *corner + 4] += np.prod(1 - np.abs(at - corner)) * np.array(
                [2 * plane[*place] + 1, 1]
            )
    places = ((block_centres(shape) + 0.5) / factor - 0.5 + shift[:, None, None]).astype("f4")
    kept = np.full((2, 2), 0.75, np.float32)
    one = np.float32(1)
    drop = Drop(plane, places, 32, np.float32(factor), np.float32([2, 1, 0, 0]), one, one, kept, 32)
    sums, rejected = np.zeros((2, 3, *shape), np.float32)
    drizzle(drop, rejected, sums)
    assert_allclose(sums[:2], 0.75 * expected[:, 4:-4, 4:-4], atol=1e-4)
    assert_allclose(rejected, sums / 3, atol=1e-5)
