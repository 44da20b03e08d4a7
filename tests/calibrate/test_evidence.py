"""A guess that would remove, move or invent light needs evidence in the pixels."""

from dataclasses import replace

import numpy as np
import pytest
from naive import codes, psnr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special

import fastdeblur as fd


def sharp_stars(rng, sigma, count=30, side=160):
    """Stars that are summed over each pixel, and their places."""
    places = rng.uniform(10, side - 10, (count, 2))
    rows, columns = np.diff(special.ndtr((np.arange(side + 1) - 0.5 - places.T[..., None]) / sigma))
    return (rows.T * 10 ** rng.uniform(3.5, 5.5, count)) @ columns, places.round().astype(int)


@pytest.mark.parametrize("psf", ["auto", "moffat:1.4,3"])
def test_stars_one_pixel_wide_are_kept_and_a_cosmic_ray_is_not(rng, psf):
    light, places = sharp_stars(rng, 0.36)
    galaxies = np.zeros_like(light)
    galaxies[20::40, 20::60] = 3e4
    image = rng.poisson(light + ndimage.gaussian_filter(galaxies, 2) + 50)
    image[5, 40:43] += 20000
    result = fd.deblur(image, psf)
    assert not ndimage.maximum_filter(result.flaws, 3)[tuple(places.T)].any()
    assert result.flaws[5, 40:43].all()


def test_the_psf_of_undersampled_stars_is_not_widened(rng):
    psf = fd.deblur(rng.poisson(sharp_stars(rng, 0.5)[0] + 50), "stars").psf
    assert 1 <= (psf.max() / (2 * special.ndtr(1) - 1) ** 2) ** 0.5 < 1.1  # The true width over its own.


def test_crossings_are_not_taken_for_beads():
    scene = np.ones((160, 160))
    scene[15::26] += 3000
    scene[:, 15::26] += 3000
    scene = ndimage.gaussian_filter(scene, 0.7)
    counts = fd.simulate(scene, fd.psf.gaussian(1.75))[1]
    assert psnr(scene, fd.deblur(counts).image) > psnr(scene, counts) + 2


@pytest.mark.parametrize("peak", [100, 1000, 10000])
def test_smooth_nuclei_are_not_made_worse_by_a_guess(rng, peak):
    y, x = np.ogrid[:192, :192]
    discs = sum(np.hypot(y - a, x - b) < r for a, b, r in rng.uniform((20, 20, 9), (172, 172, 16), (12, 3)))
    psf = fd.psf.gaussian(1.5)
    truth, counts = fd.simulate(ndimage.gaussian_filter(discs + 0.05, 3), psf, peak=peak)
    assert psnr(truth, fd.deblur(counts).image) > psnr(truth, counts)


def test_refine_takes_all_the_softness_for_blur():
    counts = fd.simulate(fd.simulation.cells(192) + 0.05, fd.psf.gaussian(3), peak=3000)[1]
    assert fd.deblur(counts, refine=True).psf.max() < 1.4 * fd.psf.gaussian(3).max()


def test_a_mirrored_stack_gets_the_same_guess(data):
    stack = fd.files.read(data / "seen/spots_stack.tif")
    peaks = [
        fd.deblur(replace(stack, data=np.flip(stack.data, axes))).psf.sum((1, 2)).max() for axes in ((), 1, 2)
    ]
    assert max(peaks) < 1.15 * min(peaks)


def test_bands_share_a_psf_unless_all_show_their_own_points(rng):
    stars = sharp_stars(rng, 1.5)[0]
    bands = [rng.poisson(light + 50) for light in (stars, stars, 0 * stars)]
    red, green, blue = fd.deblur(np.stack(bands, -1), channel_axis=-1).psf
    assert_array_equal(red, green)
    assert_array_equal(blue, green)
    bands[2] = rng.poisson(ndimage.gaussian_filter(stars, 1) + 50)
    _, green, blue = fd.deblur(np.stack(bands, -1), channel_axis=-1).psf
    assert blue.max() < 0.8 * green.max()


def test_a_grey_moon_stays_grey(data):
    image = fd.combine(data / "seen/moon_grey.avi", best=0.3).image
    tint = image[..., 0] - image[..., 1]
    assert np.nanpercentile(np.abs(tint - np.nanmedian(tint)), 99) < 2


def test_a_band_with_a_scene_of_its_own_gets_no_ghost(rng, scene, blur):
    bands = [fd.simulate(scene, blur, peak=3000, seed=n)[1] for n in (1, 2)]
    bands.append(rng.poisson(20, scene.shape))
    colour = fd.deblur(np.stack(bands, -1), blur, channel_axis=-1).image
    assert_allclose(colour[..., 2], fd.deblur(bands[2], blur).image, rtol=0.02)


@pytest.mark.parametrize("slope", [0.3, 0.9])
def test_a_dim_corner_gets_no_rim(rng, slope):
    y, x = np.ogrid[:200, :200]
    corner = y + slope * x < 40
    result = fd.deblur(rng.poisson(np.where(corner, 72000, 80000)), "moffat:4.2,2.5").image
    beside = ndimage.binary_dilation(corner, iterations=4) & ~corner
    assert np.percentile(result[beside], 90) < 80000 + 2 * 80000**0.5


def test_a_star_on_a_sloping_sky_gets_no_pit(rng):
    sky = 3000 * (1 - 0.3 * np.exp(-np.arange(96) / 12))[:, None] + np.zeros(96)
    star = np.zeros_like(sky)
    star[18, 48] = 5e6
    result = fd.deblur(rng.poisson(sky + ndimage.gaussian_filter(star, 1.1)), "gaussian:1.2", gain=1).image
    assert ((result - sky) / np.sqrt(sky))[8:30, 36:60].min() > -4


@pytest.mark.parametrize("gain", [1, None])
def test_richardson_lucy_is_checked(gain):
    scene = np.full((128, 128), 50.0)
    scene[16::48, 16::48] += 5e4
    counts = fd.simulate(scene, fd.psf.gaussian(1.2))[1]
    wrong, right = (fd.deblur(counts, f"gaussian:{s}", method="richardson-lucy", gain=gain) for s in (3, 1.2))
    assert "source-lost" in codes(wrong, warning=True) and not codes(right, warning=True)


def test_what_was_never_observed_stays_nan(pair, blur):
    image = pair[1].astype(float)
    blank = np.indices(image.shape).sum(0) < 50
    image[blank] = image[60, 60] = image[:, 80] = np.nan
    result = fd.deblur(image, blur, errors=True)
    assert_array_equal(np.isnan(result.image), blank)
    assert_array_equal(np.isnan(result.error), blank)
    assert np.nanmean(result.residuals(image) ** 2) == pytest.approx(1, abs=0.3)
