"""Darks, flats and 16-bit outputs lose and rescale no light in silence."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from naive import distance
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import fastdeblur as fd

PSF = "gaussian:1.5"


@pytest.fixture
def clipped(rng):
    """Two channels of a 12-bit camera, of which the first clips; and its dark and flat."""
    truth = np.full((2, 96, 96), 30.0)
    truth[:, 20:80:20, 20:80:25] += np.reshape([2e5, 1e4], (2, 1, 1))
    maps = {"dark": rng.normal(100, 4, (96, 96)), "flat": rng.normal(1, 0.02, (96, 96))}
    light = rng.poisson(gaussian_filter(truth, (0, 1.5, 1.5)) * maps["flat"])
    return np.minimum(light + maps["dark"], 4095).round().astype("u2"), maps


def test_arrays_files_tiles_and_streams_find_the_same_clipping(clipped, tmp_path):
    pixels, maps = clipped
    tifffile.imwrite(tmp_path / "in.tif", pixels, imagej=True, metadata={"axes": "CYX"})
    array = fd.deblur(pixels, PSF, channel_axis=0, **maps)
    assert array.flaws[pixels == 4095].all()
    (tmp_path / "tiled").mkdir()
    others = [
        fd.deblur_file(tmp_path / "in.tif", PSF, tmp_path / "out.tif", **maps),
        fd.deblur_file(tmp_path / "in.tif", PSF, tmp_path / "tiled/out.tif", memory="5MB", **maps),
        fd.deblur(da.from_array(pixels), PSF, channel_axis=0, **maps),
        fd.Deblurrer(pixels.shape, PSF, channel_axis=0, **maps)(pixels),
    ]
    for other in others:
        assert distance(np.asarray(other.image), array.image) < 0.05


def test_a_saturation_level_holds_for_the_raw_pixels(clipped, rng, tmp_path):
    pixels, maps = clipped
    pixels = np.minimum(pixels, rng.integers(4000, 4040, pixels.shape)).astype("u2")
    stated = fd.deblur(pixels[0], PSF, saturation=4000, **maps)
    assert np.isnan(stated.residuals(pixels[0])[pixels[0] >= 4000]).all()
    fits.writeto(tmp_path / "in.fits", pixels[0], fits.Header({"SATURATE": 4000}))
    assert_allclose(
        fd.deblur_file(tmp_path / "in.fits", PSF, tmp_path / "out.fits", **maps).image, stated.image
    )
    each = fd.deblur(pixels, PSF, channel_axis=0, saturation=(4000, 60000), **maps)
    assert_allclose(each.image[0], stated.image)


def test_several_darks_are_averaged_however_they_come(cli, tmp_path, pair, rng):
    darks = rng.normal(100, 2, (3, *pair[1].shape)) + np.reshape([-20, 0, 20], (3, 1, 1))
    raw = pair[1] + 100.0
    expected = fd.deblur(raw, PSF, dark=darks.mean(0)).image
    stacked = fd.deblur(raw, PSF, dark=darks)
    assert distance(stacked.image, expected) < 1e-4 and "the mean of 3 frames" in stacked.notes[0]
    np.save("in.npy", raw)
    np.save("stack.npy", darks)
    (tmp_path / "darks").mkdir()
    for number, dark in enumerate(darks):
        np.save(f"darks/{number}.npy", dark)
    for names in (["darks"], ["stack.npy"], [f"darks/{number}.npy" for number in range(3)]):
        flags = [word for name in names for word in ("--dark", name)]
        assert cli("run", "in.npy", "--psf", PSF, *flags, "-o", "out.npy", "--overwrite")[0] == 0
        assert distance(np.load("out.npy"), expected) < 1e-4
    assert cli("run", "in.npy", "--psf", PSF, *flags, "-o", "darks/1.npy", "--overwrite")[0] == 1


def test_a_dark_above_the_image_is_named(rng):
    raw = rng.poisson(20, (96, 96)) + 100
    with pytest.raises(ValueError, match="under its dark"):
        fd.deblur(raw, PSF, dark=np.full(raw.shape, 1600))
    for level, warned in ((127, True), (120, False)):
        findings = fd.deblur(raw, PSF, dark=np.full(raw.shape, level)).findings
        assert any(one.code == "dark-too-high" and one.warning for one in findings) == warned


def test_a_flat_is_scaled_on_its_lit_part(rng):
    radius = np.hypot(*np.ogrid[-96:96, -96:96])
    lit = 1 / (1 + np.exp((radius - 60) / 2)) + 0.002
    raw = rng.poisson(50 * lit) + rng.normal(100, 1.5, lit.shape)
    result = fd.deblur(raw, PSF, dark=np.full(lit.shape, 100), flat=3e4 * lit)
    assert result.image[radius < 45].mean() == pytest.approx(50, rel=0.03)
    assert "flat-unlit" in [finding.code for finding in result.findings]


@pytest.mark.parametrize(("peak", "said"), [(3000, "holds them times"), (60000, "rounding")])
def test_16_bits_keep_a_faint_sky_or_say_that_they_cannot(tmp_path, caplog, peak, said):
    light = np.full((256, 256), 0.3)
    light[9, 9] = peak
    fd.files.write(tmp_path / "out.tif", fd.files.Image(light, "YX"), output_type="uint16")
    out = fd.files.read(tmp_path / "out.tif")
    assert said in caplog.text
    kept = out.data.sum() / out.record["stored"]["scale"] / light.sum()
    assert (abs(kept - 1) < 0.05) == (said != "rounding")
