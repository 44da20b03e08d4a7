import dataclasses
import tracemalloc

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import fastdeblur as fd
from fastdeblur.model.priors import PRIORS
from fastdeblur.solvers import named as blended
from fastdeblur.solvers import schedule as wavefront

SKEW = np.array([[1, 2, 0, 0], [1, 9, 3, 1], [0, 2, 1, 0]]) / 20
EXACT = {"boundary": "periodic", "dtype": "f8", "tol": 0, "threads": 1}
PAPER = ["iadmnd", "iadmnda", "plad", "pidal"]


@pytest.fixture(scope="module")
def small(scene):
    return fd.simulate(scene[20:56:3, 30:69:3] + 0.3, SKEW, peak=60)[1]


@pytest.mark.parametrize(
    ("method", "twin"),
    [
        (fd.PLAD(0.01, 3), {"step": 3}),
        (fd.IADMND(0.01, 0.2), {"delta": 0.2}),
        (fd.IADMNDA(0.01, 0.2), {"delta": 0.2, "rule": "barzilai-borwein"}),
        (fd.IADMNDA(0.01, 0.005, rule="safeguarded"), {"delta": 0.005, "rule": "safeguarded"}),
    ],
)
def test_iterates_are_the_papers(small, method, twin):
    result = fd.deblur(small, SKEW, weight=0.05, method=method, bounds=(1, np.inf), max_iter=8, **EXACT)
    assert result.iterations == len(result.history) == 8
    assert_allclose(result.image, naive.linearised(small, SKEW, 0.05, 0.01, 8, **twin), 1e-8)


@pytest.fixture(scope="module")
def whole_model(small):
    """Open borders, a mask, a background map and spacing, solved independently on the same 14 x 16 grid."""
    mask, background = np.zeros(small.shape, bool), np.linspace(0, 5, small.size).reshape(small.shape)
    mask[4:6, 7] = True
    rim = ((1, 1), (1, 2))
    grid = {"seen": np.pad(~mask, rim), "background": np.pad(background, rim), "wrap": False}
    best = naive.minimiser(np.pad(small, rim), SKEW, 0.1, spacing=(2, 1), **grid)
    return {"mask": mask, "background": background, "spacing": (2, 1)}, best[1:-1, 1:-2]


@pytest.mark.parametrize("method", ["auto", "iadmnd", "plad", "pidal", fd.IADMNDA(scaled=True)])
def test_whole_model_against_an_independent_solver(small, whole_model, method):
    options, best = whole_model
    result = fd.deblur(
        small, SKEW, weight=0.1, method=method, max_iter=6000, **options, **EXACT | {"boundary": "open"}
    )
    assert naive.distance(result.image, best) < (
        2e-3 if method in ("auto", "plad") else 0.02
    )  # The FFT's grid is larger.


@pytest.mark.parametrize("method", ["auto", *PAPER, fd.IADMND(scaled=True), fd.IADMNDA(scaled=True)])
def test_every_solver_finds_the_minimiser(small, method):
    best = naive.minimiser(small, SKEW, 0.05, steps=4000)
    assert (
        naive.distance(fd.deblur(small, SKEW, weight=0.05, method=method, max_iter=3000, **EXACT).image, best)
        < 1e-3
    )


@pytest.mark.parametrize(("peak", "weight"), [(0.8, 0.5), (30, 0.03), (1e6, 1e-3)])
def test_default_on_dark_bounded_volumes(rng, peak, weight):
    psf = rng.random((2, 3, 3)) + np.pad([[[6]]], ((1, 0), (1, 1), (1, 1)))
    counts = fd.simulate(rng.random((4, 6, 7)) > 0.7, psf, peak=peak)[1]
    model = {"bounds": (0, 0.9 * peak), "spacing": (3, 1, 1)}
    best = naive.minimiser(counts, psf / psf.sum(), weight, steps=8000, **model)
    assert (
        naive.distance(fd.deblur(counts, psf, weight=weight, max_iter=3000, **model, **EXACT).image, best)
        < 2e-3
    )


@pytest.mark.parametrize("name", ["edges", "smooth"])
def test_other_priors_against_lbfgs(small, name, monkeypatch):
    monkeypatch.setattr(blended, "restore_flux", lambda *_: None)
    prior, blur = PRIORS[name], naive.matrix(lambda u: naive.convolve(u, SKEW), small.shape)
    stencil = naive.matrix(naive.hessian if prior.hessian else naive.gradient, small.shape)
    f, weight = small.ravel(), 0.02 * prior.scale

    def objective(t):
        v, d = blur @ t**2, (stencil @ t).reshape(-1, t.size)
        n = naive.length(d)
        huber = np.where(n < prior.huber, n**2 / (2 * prior.huber), n - prior.huber / 2)
        pull = stencil.T @ (d / np.maximum(n, prior.huber)).ravel()
        return (v - f * np.log(v)).sum() + weight * huber.sum(), 2 * t * (
            blur.T @ (1 - f / v)
        ) + weight * pull

    best = (
        minimize(objective, np.sqrt(f), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-8}).x ** 2
    )
    result = fd.deblur(
        small, SKEW, weight=0.02, prior=name, gain=1, offset=0, read_noise=0, max_iter=5000, **EXACT
    )
    assert naive.distance(result.image.ravel(), best) < 1e-4


def test_richardson_lucy_is_the_textbook_iteration(small):
    u = np.full(small.shape, small.mean())
    for _ in range(7):
        u = u * naive.convolve(small / naive.convolve(u, SKEW), SKEW, adjoint=True)
    assert_allclose(fd.deblur(small, SKEW, method="richardson-lucy", max_iter=7, **EXACT).image, u)


@pytest.mark.parametrize(("peak", "weight"), [(0.5, 0.5), (5, 0.1), (200, 0.01), (1e4, 3e-4), (1e6, 1e-5)])
def test_default_stops_near_the_minimiser(scene, blur, peak, weight):
    truth, counts = fd.simulate(np.maximum(scene - 0.3, 0), blur, peak=peak)
    result, best = (
        fd.deblur(counts, blur, weight=weight),
        fd.deblur(counts, blur, weight=weight, tol=0, max_iter=4000),
    )
    assert result.converged
    assert np.linalg.norm(result.image - best.image) < 0.2 * np.linalg.norm(truth - best.image)


@pytest.mark.parametrize("seed", range(30))
def test_any_problem_gives_a_sound_image_and_an_honest_verdict(seed):
    rng = np.random.default_rng(seed)
    ndim = rng.integers(1, 4)
    shape, psf = rng.integers(6, (90, 40, 14)[ndim - 1], ndim), rng.random(rng.integers(1, 8, ndim)) ** 4
    peak, scene = 10 ** rng.uniform(-0.5, 6), rng.random(shape) * (rng.random(shape) < rng.uniform(0.1, 1))
    truth, counts = fd.simulate(scene, psf, peak=peak, seed=seed)
    model = {"mask": rng.random(shape) < rng.choice([0, 0.3]), "boundary": rng.choice(["open", "periodic"])}
    for method in ("auto", "richardson-lucy", *PAPER):
        image = fd.deblur(counts, psf, method=method, **model).image
        assert np.isfinite(image).all() and image.min() >= 0
    model |= {"weight": 0.3 * peak**-0.6, "threads": 1}
    result, best = (
        fd.deblur(counts, psf, **model),
        fd.deblur(counts, psf, tol=0, max_iter=5000, **model).image,
    )
    assert result.converged
    # The promise of docs/method.md.
    assert np.linalg.norm(result.image - best) <= max(
        0.3 * np.linalg.norm(truth - best), 0.02 * np.linalg.norm(best)
    )


def test_feasible_rule_reports_its_stall(scene, blur):
    counts = fd.simulate(scene, blur, peak=20)[1]
    with pytest.warns(fd.DeblurWarning, match="stalled"):
        result = fd.deblur(counts, blur, weight=0.04, method=fd.IADMNDA(omega="feasible"), bounds=(1, np.inf))
    assert (result.converged, result.reason) == (False, "stalled")


@pytest.mark.parametrize("method", [fd.PLAD(step=1e6), fd.IADMND(delta=1e-9, alpha=1e-12)])
def test_divergence_is_reported_and_returns_the_data(pair, blur, method):
    with pytest.warns(fd.DeblurWarning, match="diverged.*method='auto'"):
        result = fd.deblur(pair[1], blur, weight=0.01, method=method)
    assert (result.converged, result.reason) == (False, "diverged")
    assert_array_equal(result.image, pair[1])


@pytest.mark.parametrize("method", [fd.IADMNDA(scaled=False), fd.IADMND(scaled=False), "plad"])
def test_paper_solvers_point_to_the_default_on_dark_data(rng, blur, method):
    counts = fd.simulate(rng.random((64, 64)) > 0.99, blur, peak=2000)[1]
    with pytest.warns(fd.DeblurWarning, match="method='auto'"):
        assert not fd.deblur(counts, blur, weight=0.005, method=method).converged


def test_limit_and_callback(pair, blur):
    with pytest.warns(fd.DeblurWarning, match="not converged after 3"):
        limited = fd.deblur(pair[1], blur, weight=0.01, max_iter=3)
    seen = []
    stopped = fd.deblur(
        pair[1], blur, weight=0.01, callback=lambda s: seen.append(s.image) or s.iteration == 3
    )
    assert (limited.reason, stopped.reason, stopped.converged, len(seen)) == (
        "max_iter",
        "callback",
        False,
        3,
    )
    assert_array_equal([seen[-1], stopped.image], [limited.image] * 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stopped.converged = True


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": 0.02},
        *({"weight": 0.02, "method": fd.IADMNDA(scaled=scaled)} for scaled in (False, True)),
    ],
)
def test_threads_and_schedule_do_not_change_the_result(pair, blur, monkeypatch, options):
    one = fd.deblur(pair[1], blur, threads=1, **options).image
    monkeypatch.setattr(wavefront, "_CACHED", 1000)
    assert_array_equal(fd.deblur(pair[1], blur, threads=2, **options).image, one)


@pytest.mark.parametrize("method", ["auto", "richardson-lucy", *PAPER, fd.IADMNDA(scaled=True)])
def test_the_loop_allocates_no_image(rng, blur, method):
    counts, growth = rng.poisson(50, (512, 512)).astype("f4"), []

    def watch(state):
        now, peak = tracemalloc.get_traced_memory()
        growth.append(peak - now)
        tracemalloc.reset_peak()

    fd.deblur(counts, blur, weight=0.02, method=method, max_iter=2)
    tracemalloc.start()
    fd.deblur(counts, blur, weight=0.02, method=method, tol=0, max_iter=32, callback=watch)
    tracemalloc.stop()
    assert max(growth[1:]) < counts.nbytes / 2


def test_a_cell_of_the_papers_table(data):
    truth, counts = fd.simulate(
        fd.files.read(data / "classic/cameraman256.png").data, fd.psf.box(7), peak=100
    )
    method = fd.IADMNDA(alpha=20 * 0.03 / 100, delta=0.1)
    result = fd.deblur(
        counts, fd.psf.box(7), weight=0.03, method=method, boundary="periodic", bounds=(1, np.inf)
    )
    assert result.converged and result.iterations == pytest.approx(58, rel=0.15)
    assert fd.snr(truth, result.image) == pytest.approx(11.32, abs=0.15)
