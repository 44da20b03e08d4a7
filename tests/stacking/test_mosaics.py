"""A colour mosaic is restored as three bands at full size, by every road in."""

import pickle

import dask.array as da
import forged
import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.nddata import CCDData
from naive import codes, psnr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import fastdeblur as fd

SIDE = 128
TINT = np.array([0.6, 1, 0.4])
SITES = np.tile([[0, 1], [1, 2]], (SIDE // 2, SIDE // 2))
PSF = "gaussian:1.5"


def stars(shift=(0, 0), sigma=1.5):
    rng = np.random.default_rng(5)
    places = (
        np.mgrid[16:SIDE:24, 16:SIDE:24].reshape(2, -1) + rng.uniform(-1, 1, (2, 25)) + np.c_[list(shift)]
    )
    rows, columns = np.exp(-0.5 * np.square((np.arange(SIDE) - places[..., None]) / sigma))
    return 200 + (rows.T * 10 ** rng.uniform(3.7, 5, 25) / (2 * np.pi * sigma**2)) @ columns


def shot(seed=0, shift=(0, 0), sites=SITES):
    return np.random.default_rng(seed).poisson(stars(shift) * TINT[sites]).astype("u2")


def colours(rgb):
    """Each star's light in each band, over that which it should have."""
    light = (rgb / TINT - 200)[4:124, 4:124].reshape(5, 24, 5, 24, 3).sum((1, 3))
    return light / (stars() - 200)[4:124, 4:124].reshape(5, 24, 5, 24, 1).sum((1, 3))


@pytest.fixture(scope="module")
def result():
    return fd.deblur(shot(), PSF, debayer="RGGB", errors=True)


def test_stars_are_sharpened_and_keep_their_colour(result):
    assert result.image.shape == (SIDE, SIDE, 3) and result.flaws.shape == (SIDE, SIDE)
    assert_allclose(colours(result.image), 1, atol=0.25)
    assert psnr(stars(sigma=0.6), result.image[..., 1]) > psnr(stars(sigma=0.6), stars()) + 4
    assert result.gain == pytest.approx([1, 1, 1], rel=0.3)


def test_without_debayer_it_stays_a_mosaic_of_the_same_colours():
    plain = fd.deblur(shot(), PSF)
    assert "mosaic-guessed" in codes(plain, warning=False)
    rgb = np.stack([plain.image * (band == SITES) / (band == SITES).mean() for band in range(3)], -1)
    assert_allclose(colours(rgb), 1, atol=0.25)
    assert np.nanmedian(np.abs(plain.residuals(shot()))) == pytest.approx(0.67, abs=0.2)
    assert not codes(plain, warning=True)


def test_a_hot_pixel_is_found_on_its_own_site():
    frame = shot()
    frame[30, 30] += 3000
    restored = fd.deblur(frame, debayer="RGGB")
    assert np.argwhere(restored.flaws).tolist() == [[30, 30]]
    assert restored.image[30, 30, 0] < 150


def test_its_psf_and_camera_repeat_the_run(result):
    again = fd.deblur(shot(), result.psf, debayer="RGGB", refine=False)
    assert_allclose(again.image, result.image, rtol=0.02)
    assert_array_equal(pickle.loads(pickle.dumps(result)).residuals(shot()), result.residuals(shot()))


def test_every_road_in_gives_the_same(result, tmp_path):
    fits.writeto(tmp_path / "a.fits", shot(), fits.Header({"BAYERPAT": "RGGB"}))
    whole, tiled = (
        fd.deblur_file(tmp_path / "a.fits", PSF, tmp_path / name, debayer=True, memory=memory)
        for name, memory in (("b.fits", None), ("c.fits", "5MB"))
    )
    assert "tiles" in codes(tiled) and "BAYERPAT" not in fits.getheader(tmp_path / "b.fits")
    roads = {
        "file": whole.image,
        "tiles": np.moveaxis(fits.getdata(tmp_path / "c.fits"), 0, -1),
        "dask": fd.deblur(da.from_array(shot(), 67), PSF, debayer="RGGB").image.compute(),
        "stream": fd.Deblurrer((SIDE, SIDE), PSF, debayer=True)(shot()).image,
        "xarray": fd.deblur(xarray.DataArray(shot(), dims=("y", "x")), PSF, debayer="RGGB").image.values,
        "ccd": np.moveaxis(fd.deblur(CCDData(shot(), unit="adu"), PSF, debayer="RGGB").image.data, 0, -1),
    }
    for name, image in roads.items():
        assert_allclose(image, result.image, rtol=0.05, atol=5, err_msg=name)
    assert_allclose(fd.Deblurrer((SIDE, SIDE), PSF)(shot()).image, fd.deblur(shot(), PSF).image)


@pytest.mark.parametrize("debayer", ["RGGB", False])
def test_with_its_residuals_the_errors_predict_an_aperture(debayer):
    sky = np.random.default_rng(1).poisson(400 * TINT[np.tile(SITES, (3, 3))])
    restored = fd.deblur(sky, PSF, debayer=debayer, add_residuals=True, errors=True, gain=1, offset=0)
    sums, variances = (
        one.reshape(24, 16, 24, 16, -1).sum((1, 3)) for one in (restored.image, restored.error**2)
    )
    assert_allclose(sums.std((0, 1)), np.sqrt(variances.mean((0, 1))), rtol=0.15)


def test_the_errors_cover_the_truth(scene, blur):
    truth = 20 + 300 * scene / scene.max()
    sites = np.tile(SITES[:2, :2], np.array(truth.shape) // 2)
    frame = np.random.default_rng(0).poisson(ndimage.convolve(truth, blur) * TINT[sites])
    restored = fd.deblur(frame, blur, debayer="RGGB", errors=True)
    misses = np.abs(restored.image - ndimage.gaussian_filter(truth, 0.55)[..., None] * TINT) / restored.error
    assert 0.85 < np.mean(misses < 2) < 0.999


@pytest.mark.parametrize(
    "cards",
    [
        {"BAYERPAT": "GBRG", "ROWORDER": "BOTTOM-UP"},
        {"BAYERPAT": "GBRG"},  # The pixels show that it is upside down.
        {"BAYERPAT": "BGGR", "XBAYROFF": 1, "YBAYROFF": 1},
    ],
)
def test_the_pattern_is_that_of_the_stored_rows(result, tmp_path, cards):
    fits.writeto(tmp_path / "a.fits", shot(), fits.Header(cards))
    assert_allclose(
        fd.deblur(fd.files.read(tmp_path / "a.fits"), PSF, debayer=True).image, result.image, rtol=0.01
    )


def test_what_cannot_be_known_or_done_is_refused(tmp_path, rng):
    with pytest.raises(ValueError, match="try RGGB or BGGR"):
        fd.deblur(shot(), PSF, debayer="GBRG")
    with pytest.raises(ValueError, match="neither the file nor the pixels"):
        fd.deblur(rng.poisson(stars()), PSF, debayer=True)
    fits.writeto(
        tmp_path / "a.fits", shot(), fits.Header({"BAYERPAT": "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"})
    )
    with pytest.raises(ValueError, match="X-Trans"):
        fd.deblur(fd.files.read(tmp_path / "a.fits"), PSF)


def test_a_raw_file_gives_rgb_without_its_black_level(cli):
    forged.dng("a.dng", np.minimum(shot(sites=SITES[::-1]) + 512, 4095), (1, 2, 0, 1))
    image = fd.files.read("a.dng")
    assert (image.instrument["saturation"], image.exposure) == (4095 - 512, 30)
    assert cli("run", "a.dng", "--psf", PSF, "-o", "b.tif")[0] == 0
    out = fd.files.read("b.tif")
    assert out.axes == "YXS"
    assert_allclose(np.median(out.data, (0, 1)), 200 * TINT, rtol=0.03)


def test_frames_of_any_phase_are_stacked_on_the_colour_grid(cli):
    for n, shift in enumerate([(0, 0), (1.3, -2.2), (-0.8, 3.1), (2.5, 0.6)]):
        pattern, sites = [("RGGB", SITES), ("BGGR", 2 - SITES)][n % 2]
        fits.writeto(f"{n}.fits", shot(n, shift, sites), fits.Header({"BAYERPAT": pattern}))
    frames = [f"{n}.fits" for n in range(4)]
    colour = fd.combine(frames, PSF, debayer=True)
    for image in (colour.stack, colour.image):
        assert np.percentile(np.abs(colours(image) - 1), 90) < 0.12
    assert cli("combine", *frames, "--psf", PSF, "-o", "deep.fits", "--report")[0] == 0
    assert fits.getheader("deep.fits")["BAYERPAT"] == "RGGB" and fits.getdata("deep.fits").ndim == 2


def test_a_mosaic_names_its_pattern_in_any_output(cli):
    forged.ser("raw.ser", np.array([shot(n) for n in range(3)]), colour=8)
    for name in ("deep.fits", "deep.xisf"):
        assert cli("combine", "raw.ser", "--psf", PSF, "-o", name)[0] == 0
        assert fd.files.read(name).mosaic == "RGGB"


def test_real_stars_keep_their_colours(data):
    with fits.open(data / "seen/m27_bayer_frames.fits") as file:
        result = fd.combine([np.array(frame.data) for frame in file[1:]], debayer="RGGB")
    green = np.nan_to_num(result.stack[..., 1])
    peaks = np.argwhere(
        ((green == ndimage.maximum_filter(green, 25)) & (green > np.median(green) + 300))[9:-9, 9:-9]
    )
    lights = [
        np.array(
            [(rgb - np.nanmedian(rgb, (0, 1)))[y + 2 : y + 17, x + 2 : x + 17].sum((0, 1)) for y, x in peaks]
        )
        for rgb in (result.stack, result.image)
    ]
    ratios = lights[1] / lights[0]
    assert len(peaks) > 8 and (ratios.max(1) < 1.4 * ratios.min(1)).all()
