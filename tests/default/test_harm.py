"""Under real telescopes and cameras nothing is invented or erased, or else the run says where."""

import json
import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import sky
from astropy.io import fits
from naive import codes, distance
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.simulation import cells


def hexagonal_psf():
    """Diffraction at a six-sided mirror with a hole: 4 pixels wide, with rings and spikes."""
    y, x = np.mgrid[-128:128, -128:128]
    sides = [abs(x * np.cos(angle) + y * np.sin(angle)) < 32 for angle in np.radians([10, 70, 130])]
    psf = abs(np.fft.fftshift(np.fft.fft2(np.all(sides, 0) & (np.hypot(x, y) > 9))))[83:174, 83:174] ** 2
    return psf / psf.sum()


def undersampled(rng, count, sigma, fluxes, side=240):
    """Stars on pixels three times finer, binned."""
    fine = np.bincount(rng.integers(9 * side**2, size=count), fluxes, 9 * side**2).reshape(3 * side, -1)
    return ndimage.gaussian_filter(fine, 3 * sigma).reshape(side, 3, side, 3).sum((1, 3))


@pytest.mark.parametrize("kind", ["streak", "disc", "telescope"])
def test_an_exact_psf_is_kept_on_a_bright_sharp_scene(kind):
    psf = {"streak": fd.psf.motion(19, 40), "disc": fd.psf.disc(5), "telescope": hexagonal_psf()}[kind]
    truth, counts = fd.simulate(cells(256) + 0.02, psf, peak=2e4, boundary="open")
    result = fd.deblur(counts, psf)
    assert distance(result.psf, psf) < 1e-9
    assert not codes(result, warning=True)
    assert fd.snr(truth, result.image) > fd.snr(truth, counts) + 4


@pytest.mark.parametrize("flux", [1e5, 3e6])
def test_a_bright_star_gets_no_companions(rng, flux):
    scene = np.zeros((160, 160))
    scene[81, 78] = flux
    result = fd.deblur(
        rng.poisson(fftconvolve(scene, hexagonal_psf(), "same").clip(0) + 400), hexagonal_psf()
    )
    assert (result.image[sky.radius((81, 78)) > 6].max() - 400) / 20 < 5 and not codes(result, warning=True)


def test_unevenly_resampled_noise_is_still_noise(rng):
    psf = fd.psf.airy(5)
    noise = ndimage.rotate(rng.normal(size=(160, 160)), 1, reshape=False, order=1, mode="reflect")
    noise = ndimage.shift(noise, (0.4, 0.5), order=1, mode="reflect")
    image = fftconvolve(300.0 * (sky.radius((80, 80)) < 60), psf, "same") + 50 * noise / noise.std()
    result = fd.deblur(image, psf)
    assert codes(result) == ["noise-correlated"] and 0.6 < result.fit.chi_square < 1.5
    assert result.image[55:105, 55:105].std() < 0.3 * image[55:105, 55:105].std()


def test_smoothed_noise_is_not_called_absent(rng):
    light = fftconvolve(300.0 * (sky.radius((80, 80)) < 40), sky.psf(5), "same") + 500
    result = fd.deblur(ndimage.gaussian_filter(rng.poisson(light).astype("f4"), 1.3), sky.psf(5))
    assert "no-noise" not in codes(result) and 0.4 < result.fit.chi_square < 2.5


def test_a_crowded_undersampled_field_keeps_its_stars(rng):
    light = undersampled(rng, 200_000, 0.38, np.minimum(600 * rng.random(200_000) ** -0.55, 6e4)) + 300
    image = rng.poisson(light).astype("f4")
    result = fd.deblur(image, "gaussian:0.55")
    before, after = (values - ndimage.median_filter(values, 7) for values in (image, result.image))
    stars = (light == ndimage.maximum_filter(light, 3)) & (before > 20 * np.sqrt(np.median(light)))
    assert np.median(after[stars] / before[stars]) > 0.9


def test_the_stars_of_a_raw_frame_get_no_pits(rng):
    light = undersampled(rng, 300, 0.75, 1200 * rng.random(300) ** -1.2) + 800
    image = np.round(rng.normal(rng.poisson(light) / 40 + 340, 1.1)).clip(0, 4095)
    assert (360 - fd.deblur(image, "stars").image.min()) / 1.35 < 8


def test_an_estimated_offset_is_no_floor_above_a_shadow(rng):
    scene = (
        110
        + 35 * np.tanh((sky.COLUMNS - 80) / 40)
        + 60 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), 1)
    )
    shadow = sky.radius((70, 50))
    blurred = ndimage.gaussian_filter(np.where(shadow < 7, 35, scene), 2)
    image = rng.normal(
        blurred, np.sqrt(np.maximum(blurred - 62, 2) / 800)
    )  # A video's noise is not Poisson's.
    result = fd.deblur(image, "gaussian:2")
    assert result.offset < image.min() and not codes(result, warning=True)
    assert result.image[shadow < 3].mean() == pytest.approx(35, abs=2)


def test_a_stream_lowers_its_offset_for_a_darker_frame(rng, pair, blur):
    restore = fd.Deblurrer(pair[1].shape, blur)
    first = restore(rng.normal(pair[1] + 1000, 1))
    darker = rng.normal(pair[1] + 900, 1)
    result = restore(darker)
    assert "offset-lowered" in codes(result) and result.offset < darker.min() < first.offset
    assert result.image.mean() == pytest.approx(darker.mean(), abs=1)
    assert restore(rng.normal(pair[1] + 1000, 1)).offset == first.offset


def test_a_few_sharp_spots_bound_a_fitted_psf(rng):
    tissue = ndimage.gaussian_filter(600 + 4000.0 * (cells(160) > 0.25), 5)
    spots = np.zeros(tissue.shape)
    places = tuple(rng.integers(12, 148, (2, 14)))
    spots[places] = 4000
    image = rng.poisson(tissue + ndimage.gaussian_filter(spots, 1.3))
    result = fd.deblur(image)
    before, after = (
        ndimage.gaussian_filter(a, 0.8) - ndimage.gaussian_filter(a, 2) for a in (1.0 * image, result.image)
    )
    assert np.median(after[places]) > np.median(before[places])
    assert result.psf.max() > 0.6 * fd.psf.gaussian(1.3).max()


def test_craters_are_not_taken_for_stars(data):
    video = fd.files.read(data / "hard/moon_short.avi").data
    result = fd.deblur(np.mean(video[:30], axis=(0, 3)))
    assert "psf-guessed" in codes(result)
    assert "structured-residuals" not in codes(result)


def test_a_psf_that_was_only_fitted_is_a_warning(pair):
    with pytest.warns(fd.DeblurWarning, match="guess") as said:
        fd.deblur(
            fd.simulate(ndimage.gaussian_filter(1.0 * (cells(160) > 0.3), 0.5) + 0.1, fd.psf.gaussian(2))[1]
        )
    assert [one.message.code for one in said] == ["psf-guessed"]


def test_each_frame_keeps_its_stars_under_changing_seeing(rng):
    fluxes = np.geomspace(8e3, 4e4, 16)
    frames = np.array(
        [rng.poisson(sky.stars(fluxes, fwhm=width) + 40) for width in (5.6, 5.4, 2.6, 5.5, 5.6, 5.5)]
    )
    result = fd.deblur(frames, "stars")
    for frame in result.image:
        assert (
            min(sky.flux(frame, place) / flux for place, flux in zip(sky.PLACES, fluxes, strict=True)) > 0.75
        )
    assert not codes(result, warning=True)
    for stored in (result, pickle.loads(pickle.dumps(result))):
        assert np.mean(stored.residuals(frames) ** 2) == pytest.approx(result.fit.chi_square, rel=0.05)


def test_bands_under_different_seeing_leave_a_grey_sky(rng, tmp_path):
    fluxes = np.geomspace(1e4, 4e6, 16)
    fits.writeto(
        tmp_path / "in.fits",
        np.float32([rng.poisson(sky.stars(fluxes, fwhm=w) + 7200) for w in (3.6, 3.1, 4.1)]),
    )
    bands = fd.deblur_file(tmp_path / "in.fits", "auto", tmp_path / "out.fits").image
    distances = np.min([sky.radius(place) for place in sky.PLACES], 0)
    tint = np.ptp(ndimage.uniform_filter(bands, (1, 3, 3)), axis=0)[(distances > 4.5) & (distances < 12)]
    assert np.percentile(tint, 99) < 2.5 * 7200**0.5


@pytest.mark.parametrize("slope", [0.02, -0.06, 0.12])
def test_a_slanted_dim_margin_gets_no_rim(rng, slope):
    margin = (11 + slope * (sky.ROWS - 80) > sky.COLUMNS) | (150 + slope * (sky.COLUMNS - 80) < sky.ROWS)
    depth = 1 - 0.2 * ndimage.uniform_filter(1.0 * margin, 2)
    image = rng.poisson((np.roll(sky.stars([1e5] * 16), 8, 1) + 7000) * depth)
    result = fd.deblur(image, sky.psf())
    beside = ndimage.binary_dilation(margin, iterations=6) & ~result.flaws
    assert result.flaws[margin].mean() > 0.98 and result.flaws.sum() < 2 * margin.sum()
    assert np.percentile(result.image[beside], 90) < 7000 + 0.7 * 7000**0.5


def test_a_blurred_edge_near_the_border_is_no_margin():
    scene = 0.5 + 0.5 * (sky.COLUMNS > 12 + 0.05 * sky.ROWS)
    for sigma in (0.9, 1.5):
        psf = fd.psf.gaussian(sigma)
        assert not fd.deblur(fd.simulate(scene, psf, peak=1e4, boundary="open")[1], psf).flaws.any()


@pytest.fixture
def one_sharp_star(rng):
    """A star far sharper than its PSF, at row 60 and column 100."""
    return rng.poisson(200 + 2e5 * sky.moffat(sky.ROWS - 60, sky.COLUMNS - 100, 3))


def test_a_fit_that_fails_is_a_warning_that_says_where(one_sharp_star):
    result = fd.deblur(np.array([np.full((160, 160), 200), one_sharp_star]), sky.psf(6), gain=1, offset=0)
    said = [finding.message for finding in result.findings if finding.code in ("source-lost", "local-misfit")]
    assert said and all(
        "near y=60, x=100 of frame 1 (1 of 2 frames)" in one and "--refine" in one for one in said
    )


def test_a_tile_says_where_in_the_whole_frame(one_sharp_star):
    lazy = fd.deblur(da.from_array(one_sharp_star, 80), sky.psf(6), gain=1, offset=0).image
    with pytest.warns(fd.DeblurWarning, match=r"in a tile: .* near y=6\d, x=(9|10)\d") as said:
        lazy.compute(scheduler="synchronous")
    assert {one.message.code for one in said if one.category is fd.DeblurWarning} <= {
        "source-lost",
        "local-misfit",
        "pit",
    }


def test_every_finding_has_its_code_wherever_it_is_told(cli, one_sharp_star):
    one_sharp_star[120, 30] = 9000
    fd.files.write("in.tif", fd.files.Image(np.float32([one_sharp_star] * 2), "QYX"))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = fd.deblur_file("in.tif", "moffat:6,3", "a.tif")
    assert {"spike", "axes-guessed"} <= set(codes(result, warning=False))
    assert result.notes == tuple(finding.message for finding in result.findings)
    assert [one.message.code for one in said] == codes(result, warning=True) != []
    assert pickle.loads(pickle.dumps(said[0].message)).code == said[0].message.code
    assert pickle.loads(pickle.dumps(result)).findings == result.findings
    told = [dict(code=one.code, message=one.message, warning=one.warning) for one in result.findings]
    line = json.loads(cli("run", "in.tif", "--psf", "moffat:6,3", "-o", "b.tif", "--json")[1])
    assert told == line["findings"] == fd.files.read("a.tif").record["result"]["findings"]
