"""What a run knows, it acts on. Where it cannot know what is right, it refuses and names the remedy."""

import numpy as np
import pytest
from astropy.io import fits
from naive import codes
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image as Pillow
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.model.names import names_transmitted_light


@pytest.mark.parametrize("size", [11, 12])
def test_a_psf_in_fft_order_is_centred(pair, size):
    psf = fd.psf.gaussian(1.3, size=size)
    result = fd.deblur(pair[1], np.fft.ifftshift(psf))
    assert_allclose(result.image, fd.deblur(pair[1], psf).image, rtol=1e-3)
    assert "psf-in-corner" in codes(result, warning=False)


def test_a_one_sided_psf_is_not_taken_for_one_in_fft_order(pair):
    decay = np.exp(-np.arange(15) / 2)
    result = fd.deblur(pair[1][0], decay, weight=0.01)
    assert "psf-in-corner" not in codes(result) and "psf-off-centre" in codes(result)


def test_colours_on_the_last_axis_are_never_mixed(pair, blur):
    with pytest.raises(ValueError, match="channel_axis=-1"):
        fd.deblur(np.dstack([pair[1]] * 3), blur)


def test_only_a_name_that_says_nothing_else_marks_transmitted_light():
    assert all(
        map(names_transmitted_light, ["BF", "T-PMT-T2", "ChD-T1", "TL 25", "Phase 10x", "DIC oil", "Trans"])
    )
    assert not any(
        map(names_transmitted_light, ["trans-Golgi", "EdU S-phase", "PH-Akt-GFP", "Td Tomato", "", "Ch1"])
    )


@pytest.mark.parametrize(("seconds", "refused"), [(30, True), (600, True), (290, False), (0.001, False)])
def test_a_dark_of_another_exposure_is_refused(cli, pair, seconds, refused):
    fits.writeto("light.fits", pair[1] + 500.0, fits.Header({"EXPTIME": 300}))
    fits.writeto("dark.fits", np.full(pair[1].shape, 500.0), fits.Header({"EXPTIME": seconds}))
    status, _, said = cli(
        "run", "light.fits", "--psf", "gaussian:1.5", "--dark", "dark.fits", "-o", "out.fits"
    )
    assert (status, "same exposure" in said) == (refused, refused)


def test_a_cosmic_ray_in_one_dark_digs_no_pit(rng, blur):
    darks = rng.normal(300, 5, (5, 64, 64))
    darks[2, 30:32, 30:33] += 1000
    image = fd.deblur(300 + rng.poisson(800, (64, 64)), blur, dark=darks, find_flaws=False, gain=1).image
    assert image[28:35, 28:35].min() > 800 - 30


def test_a_flat_is_refused_without_the_offset_that_the_sky_shows(rng, blur):
    y, x = np.mgrid[-1:1:128j, -1:1:128j]
    flat = 1 - 0.2 * (x * x + y * y)
    counts = rng.poisson(100 * flat)
    with pytest.raises(ValueError, match="give dark or offset"):
        fd.deblur(counts + 500, blur, flat=flat)
    assert_array_equal(
        fd.deblur(counts, blur, flat=flat).image, fd.deblur(counts, blur, flat=flat, offset=0).image
    )


def test_a_weight_alone_is_noted_where_its_gain_does_not_fit(pair, blur):
    assert codes(fd.deblur(40 * pair[1], blur, weight=0.01), warning=False) == ["weight-selects-tv"]
    assert not codes(fd.deblur(pair[1], blur, weight=0.01))


def test_a_picture_of_intensities_that_would_clip_is_refused(cli, rng):
    scene = np.full((64, 64), 200.0)
    scene[16::24, 16::24] += 7e5
    counts = rng.poisson(ndimage.gaussian_filter(scene, 1.5))
    Pillow.fromarray(counts.astype(np.uint16)).save("in.png")
    with pytest.raises(ValueError, match=r"would lose \d+% of its light"):
        fd.deblur_file("in.png", "gaussian:1.5", "out.png")


def test_a_curve_with_its_positions_is_not_taken_for_an_image(tmp_path, rng):
    np.savetxt(tmp_path / "spectrum.csv", np.c_[400 + np.arange(50), rng.poisson(50, 50)], delimiter=",")
    assert fd.files.read(tmp_path / "spectrum.csv").data.shape == (50, 1)
