import numpy as np
import pytest
from naive import psnr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import fastdeblur as fd
from fastdeblur.simulation import cells


@pytest.fixture(scope="module")
def field(blur):
    return fd.simulate(cells(256), blur, peak=300)


@pytest.mark.parametrize("stated", [{"prior": "smooth"}, {"prior": "auto", "weight": 0.01}])
def test_choices_are_deterministic_and_reusable(field, blur, stated):
    first = fd.deblur(field[1], blur, **stated)
    assert (first.gain, first.offset, first.read_noise) == (1, 0, 0) and "smooth" in first.prior
    assert_array_equal(fd.deblur(field[1], blur, **stated).image, first.image)
    assert_array_equal(fd.deblur(field[1], blur, weight=first.weight, prior=first.prior).image, first.image)


def test_tv_weight_is_near_the_best(field, blur):
    truth, counts = field
    chosen = fd.deblur(counts, blur, prior="tv")
    scores = [psnr(truth, fd.deblur(counts, blur, weight=chosen.weight * 2.0**n).image) for n in range(-3, 4)]
    assert chosen.prior == "tv" and psnr(truth, chosen.image) == scores[3] > max(scores) - 0.3


@pytest.mark.parametrize(
    "stated", [{}, {"offset": 100}, {"read_noise": 3}, {"gain": 0.4}, {"offset": 100, "read_noise": 3}]
)
def test_noise_model_is_recovered(field, blur, rng, stated):
    truth, counts = field
    image = np.round((counts + rng.normal(0, 3, counts.shape)) / 0.4 + 100)
    result, told = (
        fd.deblur(image, blur, **stated),
        fd.deblur(image, blur, gain=0.4, offset=100, read_noise=3),
    )
    assert result.gain == pytest.approx(0.4, rel=0.1)
    assert result.offset - result.read_noise**2 / result.gain == pytest.approx(100 - 9 / 0.4, abs=6)
    kept = 0 if "offset" in stated else 100
    assert psnr(truth, (result.image - kept) * 0.4) > psnr(truth, told.image * 0.4) - 0.3


@pytest.mark.parametrize(("scale", "offset"), [(7, 100), (1 / 300, 0), (1e-18, 0), (1, -500)])
def test_other_units_restore_as_photons_do(field, blur, scale, offset):
    truth, counts = field
    u = (fd.deblur(counts * scale + offset, blur).image - offset) / scale
    assert psnr(truth, u) > psnr(truth, fd.deblur(counts, blur).image) - 0.3


def test_absent_and_correlated_noise_are_named(field, blur):
    truth, counts = field
    for image, message in (
        (gaussian_filter(truth, 1.5), "no noise"),
        (gaussian_filter(counts, 0.6), "correlated"),
    ):
        result = fd.deblur(image, blur)
        assert message in result.notes[0] and psnr(truth, result.image) > psnr(truth, image) + 0.5


def test_a_wrong_psf_or_gain_is_named(field, blur):
    assert fd.deblur(field[1], blur).fit == pytest.approx((1, 0, 1), abs=0.15)
    with pytest.warns(fd.DeblurWarning, match="PSF may be too wide"):
        fd.deblur(field[1], fd.psf.gaussian(4), refine=False)
    with pytest.warns(fd.DeblurWarning, match="check gain"):
        fd.deblur(field[1], blur, gain=4, offset=0, read_noise=0)


@pytest.mark.parametrize("sky", [0, 20])
def test_aperture_flux_of_bright_stars(blur, sky):
    scene = np.zeros((160, 160))
    scene[20::40, 20::40] = np.geomspace(1e4, 3e5, 16).reshape(4, 4)
    counts = fd.simulate(scene + sky, blur)[1]
    images = (fd.deblur(counts, blur).image, counts)
    assert_allclose(*((u - sky).reshape(4, 40, 4, 40)[:, 14:27, :, 14:27].sum((1, 3)) for u in images), 0.03)


def test_a_large_image_is_judged_where_it_has_structure(field, blur):
    truth = np.pad(field[0], ((0, 500), (600, 0)))
    counts = fd.simulate(truth, blur)[1]
    assert (
        0.5
        < fd.deblur(counts, blur, prior="smooth").weight / fd.deblur(field[1], blur, prior="smooth").weight
        < 2
    )
