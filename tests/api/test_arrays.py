"""Arrays that break deconvolvers."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from naive import convolve, distance, psnr
from numpy.testing import assert_allclose, assert_array_equal

import fastdeblur as fd
from fastdeblur.model import memory

WEIGHTS = pytest.mark.parametrize("weight", [0.01, "auto"])


@WEIGHTS
@pytest.mark.parametrize(("side", "value"), [(0, 0), (8, 1000), (1, 1), (1, 1e6)])
def test_empty_fields(blur, weight, side, value):
    image = np.zeros((48, 48), "f4")
    image[20 : 20 + side, 20 : 20 + side] = value
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        u = fd.deblur(image, blur, weight=weight).image
    assert np.isfinite(u).all() and u.min() >= 0
    assert u.sum() == pytest.approx(image.sum(), rel=0.05, abs=1e-6)


@WEIGHTS
@pytest.mark.parametrize("psf", [fd.psf.gaussian(2), fd.psf.moffat(3)])
def test_constant_and_ramp_do_not_ring(psf, weight):
    constant = fd.deblur(np.full((40, 50), 70), psf, weight=weight)
    assert constant.converged
    assert_allclose(constant.image, 70, 1e-3)
    ramp = np.tile(np.linspace(100, 200, 80), (60, 1))
    assert_allclose(fd.deblur(ramp, psf, weight=weight, tol=0, max_iter=1000).image, ramp, 0.04)


def test_a_crop_restores_as_well_as_the_whole(pair, blur):
    (truth, counts), window = pair, np.s_[11:82, 9:100]
    whole = fd.deblur(counts, blur, weight=0.01, boundary="periodic").image[window]
    crop = fd.deblur(counts[window], blur, weight=0.01, tol=0, max_iter=1000).image
    assert psnr(truth[window], crop) > psnr(truth[window], whole) - 0.4


@WEIGHTS
@pytest.mark.parametrize("shape", [(45, 45), (17, 19), (13, 61, 67), (64,), (2, 3)])
def test_shapes_and_axes_of_length_one(rng, shape, weight):
    image, psf = rng.poisson(40, shape), fd.psf.gaussian([1] * len(shape))
    u = fd.deblur(image, psf, weight=weight).image
    assert u.shape == shape and u.dtype == np.float32
    assert_array_equal(fd.deblur(image[None], psf, weight=weight).image, u[None])
    assert_array_equal(fd.deblur(image[..., None], psf, weight=weight).image, u[..., None])
    if len(shape) < 3:
        assert_allclose(
            fd.deblur(image[None], fd.psf.gaussian([1] * (len(shape) + 1)), weight=weight).image[0], u, 1e-3
        )


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    "psf",
    [
        fd.psf.gaussian(1, 5),
        np.arange(1.0, 17).reshape(4, 4),
        np.ones((4, 5)),
        np.array([[1, 0, 0], [1, 0, 0], [1, 1, 1]]),
    ],
)
def test_a_point_comes_back_on_its_pixel(psf, boundary):
    point = np.zeros((31, 32))
    point[14, 17] = 1e4
    u = fd.deblur(convolve(point, psf / psf.sum()), psf, weight=1e-4, boundary=boundary).image
    assert u[14, 17] == u.max() > 8000


def test_psf_scale_type_and_noise(pair, rng):
    psf = np.round(fd.psf.gaussian(1.5) * 1e5)
    clean = fd.deblur(pair[1], psf, weight=0.01).image
    for same in (1000 * psf, psf.astype("u2"), psf.tolist()):
        assert_allclose(fd.deblur(pair[1], same, weight=0.01).image, clean, 1e-4)
    with pytest.warns(fd.DeblurWarning, match="negative values"):
        assert_array_equal(
            fd.deblur(pair[1], psf - (psf == 0) * rng.random(psf.shape), weight=0.01).image, clean
        )


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.roll(fd.psf.gaussian(1.5, 31), 7, 0), "off centre.*clean"),
        (fd.psf.gaussian(1.5, 31) + 1e-3, "pedestal.*clean"),
    ],
)
def test_suspect_psfs_are_named(pair, psf, message):
    with pytest.warns(fd.DeblurWarning, match=message):
        fd.deblur(pair[1], psf, weight=0.01)


@pytest.mark.parametrize(("shape", "size"), [((24, 24), (25, 24)), ((6, 16, 16), (15, 5, 5))])
def test_a_large_psf_leaves_no_ghost(shape, size):
    psf, scene = fd.psf.gaussian([2] + [1] * (len(shape) - 1), size), np.ones(np.add(shape, size) - 1)
    scene[size[0] // 2] = 2000
    u = fd.deblur(fd.simulate(scene, psf, boundary="open")[1], psf, weight=0.01).image
    assert u[0].mean() > 500 and u[-1].mean() < 5


def test_planes_and_channels_never_mix(pair, blur):
    counts, wide = pair[1], fd.psf.gaussian(2)
    stack = np.array([counts, 0 * counts, counts[::-1]])
    alone = np.array([fd.deblur(plane, blur, weight=0.01).image for plane in stack])
    assert_array_equal(fd.deblur(stack, blur, weight=0.01).image, alone)
    colour = fd.deblur(
        np.moveaxis(stack, 0, -1), [blur, blur, wide], weight=(0.01, 0.01, 0.1), channel_axis=-1
    )
    assert colour.weight == (0.01, 0.01, 0.1)
    assert_array_equal(colour.image[..., 0], alone[0])
    assert_array_equal(colour.image[..., 2], fd.deblur(stack[2], wide, weight=0.1).image)


@WEIGHTS
def test_containers_and_types(pair, blur, weight):
    counts = pair[1]
    clean = fd.deblur(counts, blur, weight=weight).image
    forms = [counts.astype(kind) for kind in ("u1", "u2", "i2", ">u2", ">f4", "f2")]
    forms += [
        np.asfortranarray(counts),
        counts.repeat(2, 1)[:, ::2],
        np.ma.array(counts, mask=counts < 0),
        counts.tolist(),
    ]
    for form in forms:
        assert_array_equal(fd.deblur(form, blur, weight=weight).image, clean)
        assert_array_equal(form, counts)


def test_values_below_the_offset(rng, blur):
    image = rng.integers(95, 106, (64, 64)).astype("u2")
    with pytest.warns(fd.DeblurWarning, match="negative values.*read_noise"):
        u = fd.deblur(image, blur, weight=0.3, offset=100).image
    assert u.min() >= 0 and u.max() < 10
    assert fd.deblur(image, blur, weight=0.3, offset=100, read_noise=3.2).image.mean() < 0.3
    assert fd.deblur(image - 100.0, blur).image.mean() == pytest.approx(
        image.mean() - 100, abs=0.1
    )  # 0.03 sigma.


@WEIGHTS
def test_a_spot_sharpens_past_its_type(blur, weight):
    spot = np.pad(blur, 20)
    assert fd.deblur((60000 * spot / spot.max()).astype("u2"), blur, weight=weight).image.max() > 1e5


@WEIGHTS
@pytest.mark.parametrize(("where", "value"), [((40, 50), np.nan), ((40, 50), np.inf), (np.s_[:, 50], np.nan)])
def test_bad_pixels_stay_local(pair, blur, where, value, weight):
    image, mask = pair[1].copy(), np.zeros(pair[1].shape, bool)
    image[where], mask[where] = value, True
    u = fd.deblur(image, blur, weight=weight).image
    assert np.isfinite(u).all()
    assert distance(u[:, :35], fd.deblur(pair[1], blur, weight=weight).image[:, :35]) < 0.02
    assert_array_equal(u, fd.deblur(pair[1], blur, weight=weight, mask=mask).image)
    assert_array_equal(u, fd.deblur(np.ma.array(pair[1], mask=mask), blur, weight=weight).image)


def test_a_clipped_star_is_left_out(blur):
    scene = np.full((48, 48), 20.0)
    scene[24, 24] = 2e5
    image = np.minimum(fd.simulate(scene, blur)[1], 4095)
    u = fd.deblur(image, blur, weight=0.002, saturation=4095).image
    assert_array_equal(u, fd.deblur(image, blur, weight=0.002, mask=image == 4095).image)
    assert u.sum() > 1.1 * image.sum() and u[:12].mean() == pytest.approx(20, rel=0.03)


@WEIGHTS
def test_channel_flux_and_ratio(scene, blur, weight):
    image = np.array([fd.simulate(scene, blur, peak=peak)[1] for peak in (200, 1000)])
    assert_allclose(
        fd.deblur(image, blur, weight=weight, channel_axis=0).image.sum((1, 2)), image.sum((1, 2)), 0.01
    )


def test_units_offset_background_and_bounds(pair, blur):
    photons = fd.deblur(pair[1], blur, weight=0.01, background=4, bounds=(10, 120)).image
    units = fd.deblur(
        4 * pair[1] + 100, blur, weight=0.01, gain=0.25, offset=100, background=16, bounds=(40, 480)
    )
    assert (photons.min(), photons.max()) == (10, 120)
    assert_allclose(units.image, 4 * photons, 1e-4)


@pytest.mark.parametrize("scale", [1e-25, 1e-3, 1e20])
def test_a_weight_means_the_same_in_any_units(pair, blur, scale):
    clean = fd.deblur(pair[1], blur, weight=0.01).image
    assert distance(fd.deblur(pair[1] * scale, blur, weight=0.01).image.astype(float) / scale, clean) < 1e-3


@WEIGHTS
def test_calls_are_independent(pair, weight):
    a, psf = pair[1], fd.psf.moffat(3)
    first = fd.deblur(a, psf, weight=weight).image
    kept = first.copy()
    with ThreadPoolExecutor(8) as pool:
        later = list(pool.map(lambda image: fd.deblur(image, psf, weight=weight).image, [a[::-1], a] * 4))
    assert_array_equal([first, *later[1::2]], [kept] * 5)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("image", np.ones((8, 8), complex), "real numbers"),
        ("image", np.ones((0, 8)), "non-empty"),
        ("image", [["a", "b"]], "real numbers"),
        ("image", [[1, 2], [3]], "rectangular"),
        ("image", np.full((8, 8), np.nan), "no usable pixel"),
        ("psf", np.zeros((3, 3)), "all zero"),
        ("psf", [[1, np.nan]], "NaN"),
        ("psf", np.ones((3, 3, 3)), "too many axes"),
        ("weight", -1, "from 0 up"),
        ("weight", np.nan, "'auto' or a number"),
        ("weight", (1, 2), "channel_axis"),
        ("method", "wiener", "iadmnda"),
        ("prior", "0.5*tv", "add up to 1"),
        ("boundary", "reflect", "periodic"),
        ("bounds", (3, 1), "lower < upper"),
        ("background", -1, "offset"),
        ("background", np.ones((3, 3)), "does not fit"),
        ("mask", np.ones((3, 3)), "does not fit"),
        ("gain", 0, "positive"),
        ("spacing", (1, 1, 1), "one number for each"),
        ("channel_axis", 2, "from -2 to 1"),
        ("max_iter", 0, "from 1 up"),
        ("dtype", "i4", "float32"),
    ],
)
def test_errors_name_the_argument(name, value, message):
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{message}"):
        fd.deblur(**{"image": np.ones((8, 8)), "psf": np.ones((3, 3)), name: value})


def test_a_job_that_cannot_fit_is_refused_with_figure_and_remedy(blur, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GB.*1 GB is free.*tiles"):
        fd.deblur(np.broadcast_to(np.float32(1), (20000, 20000)), blur)


def test_a_call_on_an_array_imports_no_file_format_record_or_batch():
    script = """if True:
        import sys, numpy as np, fastdeblur as fd
        fd.deblur(np.random.default_rng(0).poisson(30, (48, 48)), "gaussian:1.5")
        shell = ("fastdeblur.files", "fastdeblur.batch", "fastdeblur.pickles", "fastdeblur.released")
        print([name for name in sys.modules if name.startswith(shell)])
        """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
