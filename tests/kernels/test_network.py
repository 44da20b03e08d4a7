"""The default's kernels against their twins, and what its result must not depend on."""

import json
import re

import naive
import naive_network
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.calibrate import noise_network
from fastdeblur.kernels import extremes, misfit, smooth, spikes, threads, widths
from fastdeblur.model.priors import PRIORS
from fastdeblur.operators.grid import Grid
from fastdeblur.operators.psf import Core, Psf
from fastdeblur.operators.wiener import separable_terms, wiener_stencil
from fastdeblur.operators.workspace import Workspace
from fastdeblur.solvers import paper
from fastdeblur.solvers.canvas import Canvas
from fastdeblur.solvers.em import AcceleratedEM
from fastdeblur.solvers.learned import beam, network, passes, view
from fastdeblur.solvers.learned.mixer import Learned
from fastdeblur.solvers.learned.steps import WienerSteps
from fastdeblur.solvers.loop import iterate
from fastdeblur.solvers.problem import Photons, Problem
from fastdeblur.solvers.richardson_lucy import AcceleratedLucy, Lucy


def problem_of(rng, shape, periodic=False, dtype="f4", psf=None):
    """With a lopsided PSF, an uneven background, a gap and a clipped pixel."""
    psf = rng.uniform(0.5, 1, [4, 3, 5][-len(shape) :]) if psf is None else psf
    counts = rng.poisson(20 + 300 * (ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0)).astype(dtype)
    index = np.arange(counts.size).reshape(shape)
    mask, clipped = np.isin(index, [5, 9]), (index == 9, np.array([400.0]))
    work = Workspace(shape, Psf(psf / psf.sum()), periodic, np.dtype(dtype))
    return Problem(work, Photons(counts * ~mask, rng.uniform(2, 4, shape), mask, clipped=clipped))


def small_tiles(monkeypatch):
    for name, pixels in (("_WIDEST", 48), ("_WIDEST_IN_A_STACK", 40), ("_DEEPEST", 12)):
        monkeypatch.setattr(view, name, pixels)


def sheared_psf(shear):
    z, y, x = np.ogrid[-3:4, -10:11, -10:11]
    return np.exp(-(z**2 / 2 + (y - shear[0] * z) ** 2 + (x - shear[1] * z) ** 2) / 2)


def test_a_sheared_psf_is_seen_upright():
    psf = sheared_psf((-2.4, 0.6))
    assert_allclose(view.shear_of(psf), (-2.4, 0.6), atol=0.01)
    assert_allclose(view.widths_of(psf), (3.3, 2.4, 2.4), atol=0.4)
    assert not view.shear_of(sheared_psf((0.1, 0))).any() and not view.shear_of(psf[3:4]).any()


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize(
    ("shape", "periodic", "dtype", "shear"),
    [
        ((150, 107), False, "f4", None),
        ((21, 34), True, "f4", None),
        ((50,), False, "f8", None),
        ((2, 19, 30), False, "f4", None),
        ((53, 19, 70), False, "f4", None),
        ((5, 9, 12), True, "f4", None),
        ((30, 21, 26), False, "f4", (0, 1.7)),
        ((9, 30, 17), False, "f4", (-2.4, 0.6)),
    ],
)
def test_a_mix_is_that_of_the_plain_network(rng, monkeypatch, shape, periodic, dtype, shear, number):
    small_tiles(monkeypatch)
    problem = problem_of(rng, shape, periodic, dtype, sheared_psf(shear) if shear else None)
    solver = Learned(problem, noise=2.0, corner=(5, 3, 13)[-len(shape) :])
    assert solver.view.shifts.any() == bool(shear)
    iterate(solver, 0, sum(len(one.strides) for one in solver.passes[: number + 1]))
    expected, expected_errors = naive_network.mixed(solver, number, scale=0.5)
    errors = np.zeros_like(solver.start) if number else None
    with threads.context(2):
        assert_allclose(solver.mixed(errors)[problem.window], expected.clip(0), rtol=2e-3, atol=0.02)
    if number:
        assert_allclose(errors[problem.window], expected_errors, atol=2e-3)


def test_a_guide_makes_the_choices(rng):
    own, other = (problem_of(rng, (40, 44), psf=fd.psf.gaussian(1)) for _ in range(2))
    solver = Learned(own, guide=(guide := Learned(other)))
    iterate(solver, 0, len(solver.passes[0].strides))
    expected, _ = naive_network.mixed(solver, 0, guide=guide)
    assert_allclose(solver.mixed()[own.window], expected.clip(0), rtol=2e-3, atol=0.02)


@pytest.mark.parametrize("shape", [(12, 17), (5, 8, 9)])
def test_steps_of_accelerated_richardson_lucy(rng, shape):
    problem = problem_of(rng, shape, dtype="f8")
    f, b, psf = problem.packed, problem.background, problem.work.psf.values[(None,) * (3 - len(shape))]
    sensitivity = rng.uniform(0.9, 1, f.shape)
    solver = AcceleratedLucy.begun(problem, sensitivity)
    u = y = rng.uniform(10, 300, f.shape)
    solver.restart(u)
    for k in range(4):
        model = naive.convolve(y, psf) + b
        ratio = np.where(f >= 0, f / model - 1, np.maximum((-1 - f) / model - 1, 0))
        g = naive.convolve(ratio, psf, adjoint=True)
        new = np.maximum(y + (y + b) * g / sensitivity, 0)
        u, y = new, np.maximum(new + k / (k + 3) * (new - u) + 0.5 * (new - y), 0.3 * (new + b) - b).clip(0)
        solver.step()
        assert_allclose(solver.image(), u, rtol=1e-3, atol=1e-2)


def wiener_filtered(values, psf, sharpening):
    point = np.zeros(values.shape)
    point[0, 0, 0] = 1
    transfer = np.fft.fftn(naive.convolve(point, psf))
    wiener = transfer.conj() / (sharpening * np.abs(transfer) ** 2 + 1 - sharpening)
    return np.fft.ifftn(np.fft.fftn(values) * wiener).real


@pytest.mark.parametrize("shape", [(40, 45), (41, 52)])
def test_preconditioned_steps(rng, shape):
    lopsided = rng.uniform(0.5, 1, (12, 11)) ** 4
    problem = problem_of(rng, shape, periodic=True, dtype="f8", psf=lopsided)
    f, b, psf = problem.packed, problem.background, problem.work.psf.values[None]
    steps = WienerSteps(problem, *np.empty((2, *f.shape)))
    u = y = rng.uniform(10, 300, f.shape)
    steps.restart(u)
    out = np.empty(f.shape)
    for stride in (passes.Stride(0.1, 1.5, 0.6), passes.Stride(0.9, 1.1, 1.2), passes.Stride(0.9, 1, 0)):
        model = naive.convolve(y, psf) + b
        ratio = np.where(f >= 0, f / model - 1, np.maximum((-1 - f) / model - 1, 0))
        change = stride.length * wiener_filtered(ratio, psf, stride.sharpening)
        new = ((y + b) * np.exp(np.arcsinh(change)) - b).clip(0)
        change = stride.momentum * 2 * (new - u) / (new + u + 2 * b)
        u, y = new, ((new + b) * np.exp(np.arcsinh(change)) - b).clip(0)
        steps.take(stride, out)
        assert_allclose(out, u, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("kind", ["direct", "by planes", "whole"])
def test_every_kind_of_blur_has_the_same_wiener_filter(rng, kind):
    psf = fd.psf.gaussian((1.3, 0.9) if kind == "direct" else (1.1, 1.3, 0.9))
    psf = np.roll(psf, 1, -1) + 0.5 * np.roll(psf, -1, -1)
    psf = Psf(psf / psf.sum())
    shape = (24, 30, 36)[-psf.values.ndim :]
    work = Workspace(shape, psf.lean(0) if kind == "by planes" else psf, True, np.dtype("f8"))
    if kind == "whole":
        work.fourier.kernel = work.fourier.response
    counts = rng.poisson(100, shape).astype(float)
    problem = Problem(work, Photons(counts))
    out = work.empty()
    problem.descent(np.full(work.grid.shape, 100.0), work.spare, out, sharpening=0.9)
    expected = wiener_filtered(problem.packed / 100 - 1, psf.values[(None,) * (3 - len(shape))], 0.9)
    assert naive.distance(out, expected) < (1e-6 if kind == "whole" else 0.06)


def test_a_wiener_stencil_keeps_the_light_and_needs_few_terms():
    stencil = wiener_stencil(fd.psf.gaussian(1.5)[None], 0.95)
    terms = separable_terms(stencil)
    total = sum(weights[..., None] * taps for weights, taps in terms)
    assert len(terms) <= 3 and total.sum() == pytest.approx(1) and naive.distance(total, stencil) < 0.05


@pytest.mark.parametrize("shape", [(21, 30), (3, 8, 17)])
def test_the_extremes_of_blocks(rng, shape):
    problem = problem_of(rng, shape)
    result, residuals, smoothed = rng.normal(size=(3, *problem.grid.shape)).astype("f4")
    solve = extremes.Solve(problem.packed, problem.background, result, residuals, smoothed)
    f, b, result, residuals, smoothed = (values[problem.window] for values in solve)
    out = np.empty((extremes.MAPS, len(f), -(-f.shape[1] // 8), -(-f.shape[2] // 8)), "f4")
    extremes.block_extremes(solve, problem.grid.ends, out)
    for z, y, x in np.ndindex(out.shape[1:]):
        at = np.s_[z, 8 * y : 8 * y + 8, 8 * x : 8 * x + 8]
        seen = f[at] >= 0
        sums = [seen.sum(), f[at][seen].sum(), np.square(residuals[at]).sum()]
        maxima = [f[at].max(), smoothed[at].max(), -(result + b)[at][seen].min(), (-1 - f[at]).max()]
        assert_allclose(out[:, z, y, x], sums + maxima, rtol=1e-5)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(3, 7, 70), (1, 2, 3)])
def test_filters_stop_at_the_frame(rng, shape, periodic):
    window = tuple(slice(k, k + n) for k, n in zip((0, 2, 3), shape, strict=True))
    u, out = rng.random((2, shape[0], shape[1] + 4, shape[2] + 5))
    filters, frame = (
        [np.array([1, 3, 1]) / 5, np.arange(5.0), np.arange(9.0) - 2],
        Canvas(Grid(u.shape, window, periodic)),
    )
    expected = u[window]
    for axis, taps in enumerate(filters):
        expected = ndimage.correlate1d(expected, taps, axis, mode="wrap" if periodic else "reflect")
    frame.smooth(u, filters, out)
    assert_allclose(out[window], expected)
    blocks = u[:, frame.rows][..., frame.columns].reshape(len(u), -1, 4, len(frame.columns) // 4, 4)
    assert_allclose(frame.coarse(u), blocks.mean((2, 4)))


@pytest.mark.parametrize(("least", "twin"), [(True, ndimage.minimum_filter), (False, ndimage.median_filter)])
def test_rank_filters(rng, least, twin):
    u, out = rng.random((2, 2, 9, 23))
    smooth.rank(u, least, out)
    assert_array_equal(out, twin(twin(u, (1, 5, 1), mode="nearest"), (1, 1, 5), mode="nearest"))


def test_the_search_for_spikes(rng):
    counts = (
        rng.poisson(100, (40, 41)) + rng.choice([0, 900, 150, -98], (40, 41), p=[0.91, 0.03, 0.03, 0.03])
    ).astype("f4")
    counts[7, 7], limits = np.nan, np.array([[0.5, 0.3], [0.4, 0.2]])
    padded, expected = np.pad(counts, 4, "reflect"), counts.copy()
    for y, x, axis, (first, last) in (
        (y, x, axis, ends)
        for y, x in np.ndindex(40, 41)
        for axis in (1, 0)
        for ends in ((0, 1), (-1, 0), (0, 0))
    ):
        line, at = (padded[y + 4], x + 4) if axis else (padded[:, x + 4], y + 4)
        peak, near, far, farther = (line[[at + first - k, at + last + k]] for k in range(4))
        if not 5 <= at + first <= at + last < len(line) - 5 or np.isnan([peak, near, far]).any():
            continue
        bright = 2 * np.sqrt(max(peak.min(), 0) + 0.375) - 2 * np.sqrt(max(near.max(), 0) + 0.375) > 7
        beside = np.nanmin([near, far, farther])
        level = far.min() if bright else far.max()
        shoulders = abs(near - level).sum() + 5 * np.sqrt(max(near.max(), 1))
        if (bright or beside - peak.max() > 7 * np.sqrt(max(beside, 1))) and shoulders < limits[
            axis, last - first
        ] * abs(peak.sum() - near.sum()):
            expected[y, x] = level if bright else near.mean()
    suspect, levels = np.empty(counts.shape, bool), np.empty(counts.size, "f4")
    spikes.suspects(counts, suspect)
    spikes.levels_under(counts, np.arange(counts.size), limits, levels)
    found = ~np.isnan(levels.reshape(counts.shape))
    assert_array_equal(np.where(found, levels.reshape(counts.shape), counts), expected)
    assert found.sum() > 40 and suspect[found].all() and suspect.mean() < 0.3


def test_the_rough_widths_of_peaks(rng):
    volume = ndimage.gaussian_filter(rng.exponential(1, (9, 60, 70)) ** 6, 1.3).astype("f4")
    volume[4, 30, 30] = 1e6
    volume[rng.random(volume.shape) < 0.02] = np.nan
    places = np.argwhere(volume == ndimage.maximum_filter(np.nan_to_num(volume), 3)).copy()
    expected = np.full(places.shape, np.nan)
    for (number, axis), at in np.ndenumerate(places):
        line = volume[(*places[number, :axis], slice(max(at - 24, 0), at + 25), *places[number, axis + 1 :])]
        near = slice(max(min(at, 24) - 1, 0), min(at, 24) + 2)
        light = np.nan_to_num(line - np.nanquantile(line.astype(float), 0.25))
        if not np.isnan(line[near]).any() and (not axis or light[near].sum() >= 1.3 * light[near].max()):
            dark = np.flatnonzero(np.convolve(light, [0.25, 0.5, 0.25], "same") < light[near].mean() / 2)
            first = dark[dark < min(at, 24)].max(initial=-1)
            expected[number, axis] = max(dark[dark > min(at, 24)].min(initial=len(line)) - first - 1.5, 1.5)
    widths.rough_widths(volume, places, out := np.empty(places.shape))
    assert_array_equal(out, expected)


@pytest.mark.parametrize("periodic", [False, True])
def test_drawing_can_be_undone(rng, periodic):
    u, core = rng.random((3, 8, 9)), Core.of(fd.psf.gaussian((0.8, 1, 2)))
    whole = Grid(u.shape, tuple(slice(0, n) for n in u.shape), periodic)
    Canvas(whole).smooth(u, beam.beam_taps(core), drawn := np.empty_like(u))
    assert drawn.sum() == pytest.approx(u.sum()) and drawn.std() < 0.8 * u.std()
    assert_allclose(beam.without_beam(drawn, core, periodic), u)


def test_a_psf_is_described_alike_whichever_way_up(rng):
    psf = rng.random((3, 6, 7)) ** 4
    for turned in (psf[::-1], psf[:, ::-1], psf.swapaxes(1, 2)):
        assert_allclose(*(network.describe(one / one.sum()) for one in (psf, turned)))


@pytest.mark.parametrize("name", ["flat", "deep", "noise"])
def test_the_weights_are_small_plain_arrays_that_name_their_origin(name):
    path, header, version = noise_network.WEIGHTS, "origin", 1
    if name != "noise":
        path, header, version = passes.weights_file(name), "header", 2
    with np.load(path, allow_pickle=False) as stored:
        assert all(np.isfinite(stored[name]).all() for name in stored if name != header)
        told = json.loads(stored[header].item())
    origin = told.get("origin", told)
    assert (
        told["version"] == version and origin["seed"] == 0 and re.fullmatch("[0-9a-f]{7,}", origin["commit"])
    )
    assert path.stat().st_size < 2e6


@pytest.mark.parametrize(("deep", "axis"), [(False, 3), (True, 3), (True, 1)])
def test_no_pixel_beyond_the_halo_changes_a_result(rng, deep, axis):
    for one in passes.shipped(deep):
        reach = one.in_plane if axis == 3 else one.in_depth
        shape = [one.layers[0].channels, one.in_depth.block, 16, 16]
        shape[axis] = 2 * reach.halo + 3 * reach.block
        features = rng.normal(size=shape)
        changed = features.copy()
        changed.swapaxes(0, axis)[np.r_[: reach.block, -reach.block : 0]] += 1
        before, after = (naive_network.u_net(x, one, np.zeros(21))[one.choices] for x in (features, changed))
        middle = range(reach.block + reach.halo, 2 * reach.block + reach.halo)
        assert_allclose(before.take(middle, axis), after.take(middle, axis), atol=1e-9)


@pytest.mark.parametrize("shape", [(300, 210), (30, 70, 90)])
def test_threads_and_the_networks_tiles_change_no_bit(rng, monkeypatch, shape):
    image, psf = (
        rng.poisson(ndimage.gaussian_filter(rng.pareto(1.5, shape), 1.3) * 40),
        fd.psf.gaussian([1.3] * len(shape)),
    )
    alone = fd.deblur(image, psf, threads=1).image
    small_tiles(monkeypatch)
    assert_array_equal(fd.deblur(image, psf, threads=2).image, alone)


@pytest.mark.parametrize("shape", [(20, 28), (3, 8, 12)])
def test_the_sums_that_keep_the_light(rng, shape):
    problem = problem_of(rng, shape)
    frame, model = Canvas(problem.work.grid), rng.uniform(0, 300, problem.packed.shape).astype("f4")
    out = np.empty((misfit.SUMS, len(frame.planes), len(frame.rows) // 4, len(frame.columns) // 4), "f4")
    f, b = problem.packed, problem.background
    misfit.block_means(f, b, model, frame.planes[0], frame.rows, frame.columns, out)
    r = np.where(f >= 0, f - model - b, np.maximum(-1 - f - model - b, 0))
    for found, term in zip(out, (r, model), strict=True):
        blocks = term[np.ix_(frame.planes, frame.rows, frame.columns)].reshape(*found.shape[:2], 4, -1, 4)
        assert_allclose(found, blocks.mean((2, 4)), atol=1e-5 * np.abs(term).max())


@pytest.mark.parametrize(
    "solver",
    [
        Learned,
        Lucy,
        lambda problem: AcceleratedEM(problem, 0.01, PRIORS["edges"]),
        lambda problem: paper.Pidal(problem, 0.01, fd.PIDAL()),
        lambda problem: paper.Iadmnda(problem, 0.01, fd.IADMNDA()),
    ],
)
def test_no_solver_changes_its_problem(rng, solver):
    problem = problem_of(rng, (30, 34))
    before = problem.packed.copy(), problem.background.copy()
    iterate(solver := solver(problem), 0, 30)
    getattr(solver, "result", solver.image)()
    assert_allclose((problem.packed, problem.background), before, rtol=0)
    assert problem.valid().sum() == problem.observed == 30 * 34 - 2 and problem.clipped()[1].tolist() == [400]
    with pytest.raises(AttributeError):
        problem.bounds = (1, 2)
