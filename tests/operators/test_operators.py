import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastdeblur.arrays import as_volume
from fastdeblur.kernels import bands, threads
from fastdeblur.kernels.fourier import Data
from fastdeblur.kernels.rows import Steps
from fastdeblur.operators import plans
from fastdeblur.operators.blur import DirectBlur, FourierBlur, direct_terms
from fastdeblur.operators.fourier import Blocked, Plain
from fastdeblur.operators.grid import Grid, fast_length
from fastdeblur.solvers import schedule as wavefront

CASES = [
    ((17, 19), (4, 5)),
    ((32, 77), (5, 4)),
    ((1, 64), (1, 9)),
    ((6, 7), (8, 9)),
    ((5, 19, 14), (2, 3, 4)),
]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["direct", "separable", Blocked, Plain])
@pytest.mark.parametrize(("shape", "size"), CASES)
def test_blur_and_adjoint(rng, shape, size, kind, dtype):
    psf = as_volume(rng.random(size))
    if kind == "separable":
        psf = psf[..., :1] * psf[0, 0]
    psf /= psf.sum()
    u, f = (as_volume(rng.uniform(1, 2, shape).astype(dtype)) for _ in range(2))
    if isinstance(kind, str):
        terms = direct_terms(psf) or [(np.eye(size[0])[[y]], psf[0, y]) for y in range(size[0])]
        assert (len(terms) == 1) == (kind == "separable" or size[0] == 1)
        blur = DirectBlur(terms, u.shape, u.dtype)
    else:
        blur = FourierBlur(psf, kind(u.shape, u.dtype))
    out, close = np.empty_like(u), 50 * np.finfo(dtype).eps
    blur.forward(u, out)
    assert_allclose(out, naive.convolve(u, psf), close)
    blur.adjoint(u, out)
    assert_allclose(out, naive.convolve(u, psf, adjoint=True), close)
    f[:, 17:] = -1
    ends = np.array([(0, n) for n in f[:, :17].shape])
    blur.back_project(u, Data(f, np.ones_like(u), u.dtype.type(1e-6), u.dtype.type(0), ends), u.copy(), out)
    expected = naive.convolve(np.maximum(f, 0) / (naive.convolve(u, psf) + 1), psf, adjoint=True)
    assert_allclose(out, expected, atol=close)


@pytest.mark.parametrize("kind", [Blocked, Plain])
@pytest.mark.parametrize(("shape", "size"), [((7, 10), (3, 4)), ((3, 4, 7), (2, 3, 3))])
def test_circulant_solve_against_a_dense_one(rng, kind, shape, size):
    psf, r, spacing = rng.random(size), rng.normal(size=shape), (3, 1, 2)[-len(shape) :]
    blur = naive.matrix(lambda u: naive.convolve(u, psf), shape)
    laplacian = naive.matrix(lambda u: -naive.divergence(naive.gradient(u, spacing), spacing), shape)
    expected = np.linalg.solve(0.3 * blur.T @ blur + 0.1 * laplacian + 0.01 * np.eye(r.size), r.ravel())
    fourier = kind(as_volume(r).shape, r.dtype)
    system = fourier.system(as_volume(psf), Steps(*np.r_[0, naive.scales(len(shape), spacing), 1][-4:]))
    fourier.solve(as_volume(r), system, 0.3, 0.1, 0.01)
    assert_allclose(r.ravel(), expected, atol=1e-10)


def test_plans_are_reused_and_bounded():
    dtype = np.dtype("f4")
    assert plans.line_plans((1, 8, 8), dtype) is plans.line_plans((1, 8, 8), dtype)
    for n in range(8, 48):
        plans.line_plans((1, n, 8), dtype)
    assert plans.line_plans.cache_info().currsize == 16


def test_fast_lengths_are_smooth_and_close():
    for least in range(16, 3000, 7):
        n = fast_length(least, 8)
        assert least <= n <= 1.35 * least + 8 and n % 8 == 0
        assert (2**12 * 3**4 * 5**2 * 7) % n == 0


@pytest.mark.parametrize("margin", [0.5, 2 / 3, 1])
@pytest.mark.parametrize("size", [(21, 30), (20, 31)])
def test_light_from_inside_the_frame_lands_exactly_on_any_margin(rng, margin, size):
    frame, psf = rng.random((47, 52)), rng.random(size)
    grid = Grid.around(frame.shape, size, False, False, margin)
    u = np.zeros(grid.shape)
    u[grid.window] = frame
    expected = naive.convolve(np.pad(frame, 31), psf)[31:-31, 31:-31]
    assert_allclose(naive.convolve(u, as_volume(psf))[grid.window][0], expected)
    assert grid.shape[1] - len(frame) <= margin * size[0] + 2


@pytest.mark.parametrize("shape", [(1, 50, 4), (23, 3, 2)])
@pytest.mark.parametrize("passes", [3, 5, 33])
def test_wavefront_gives_each_pass_what_it_reads(monkeypatch, shape, passes):
    monkeypatch.setattr(wavefront, "_CACHED", 12)
    layers, rows = shape[:2] if shape[0] > 1 else (shape[1], 1)
    done, order = np.zeros(layers, int), list(wavefront.wavefront(shape, passes))
    for index, (start, count) in order:
        mine = np.arange(start // rows, (start + count) // rows)
        assert (done[mine % layers] == index).all()
        assert (done[(mine - 1) % layers] >= index).all() and (done[(mine + 1) % layers] >= index).all()
        done[mine % layers] += 1
    assert (done == passes).all() and len(order) > passes


@pytest.mark.parametrize("kind", ["u2", "f4", ">f4", "f8"])
@pytest.mark.parametrize("band", [50, 1 << 17])
def test_a_copy_in_bands(rng, monkeypatch, kind, band):
    monkeypatch.setattr(bands, "_PIXELS", (band, band))
    u, whole = rng.uniform(0, 900, (3, 20, 31)).astype(kind)[1:, 2:17, 3:], np.full((2, 18, 40), -7, "f4")
    with threads.context(2):
        bands.copy(u, whole[:, 1:16, 5:33], (100, 0.5, 2), (0, 300))
        assert (bands.mask(np.greater, u, u[:1, :1]) == (u > u[:1, :1])).all()
    assert_allclose(whole[:, 1:16, 5:33], np.clip((u.astype(float) - 100) * 0.5 + 2, 0, 300), atol=1e-4)
    assert np.count_nonzero(whole != -7) == u.size


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize(("shape", "size"), [((13, 20, 16), (7, 5, 9)), ((8, 9, 12), (8, 3, 3))])
def test_a_stack_is_convolved_directly_along_z(rng, shape, size, even):
    psf, u, out = rng.random(size), rng.random(shape), np.empty(shape)
    psf = psf + psf[:, ::-1, ::-1] * even
    blur = FourierBlur(psf, Blocked(shape, u.dtype))
    for apply, adjoint in ((blur.forward, False), (blur.adjoint, True)):
        apply(u, out)
        assert_allclose(out, naive.convolve(u, psf, adjoint=adjoint), 1e-12)
