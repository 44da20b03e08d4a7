"""Colour cubes, mosaics, and planes of flags and errors."""

import numpy as np
import pytest
import sky
from astropy.io import fits

import fastdeblur as fd
from fastdeblur.calibrate.mosaic import site_levels
from fastdeblur.operators.psf import Psf

PSF = ("--psf", "moffat:3.5,3")
FLUXES = np.geomspace(4e3, 3e5, 16)


def test_each_colour_of_a_cube_gets_its_own_stars(tmp_path, rng):
    for widths in ((3.2, 3.5, 4), (3, 3.3, 3.6, 3.9, 4.2)):
        cube = np.array([rng.poisson(sky.stars(FLUXES, fwhm=width) + 500) for width in widths], "f4")
        fits.writeto(tmp_path / "a.fits", cube, overwrite=True)
        result = fd.deblur_file(tmp_path / "a.fits", "stars", tmp_path / "b.fits", overwrite=True)
        assert [Psf(psf).core.fwhm[2] for psf in result.psf] == pytest.approx(widths, abs=0.15)


@pytest.mark.parametrize(("cards", "psf"), [({"BAYERPAT": "RGGB"}, "moffat:5,3"), ({}, "auto")])
def test_a_mosaic_keeps_its_colour(cli, rng, cards, psf):
    light = (sky.stars(5 * FLUXES, fwhm=5) + 500) * np.tile([[0.6, 1], [1, 0.4]], (80, 80))
    fits.writeto("a.fits", (counts := rng.poisson(light)[:159]).astype("u2"), fits.Header(cards))
    status, _, said = cli("run", "a.fits", "--psf", psf, "-o", "b.fits", "--save-flaws")
    out = fits.getdata("b.fits")
    assert status == 0 and "colour mosaic" in said and out.shape == counts.shape
    for site, level in ((np.s_[::2, ::2], 300), (np.s_[::2, 1::2], 500), (np.s_[1::2, 1::2], 200)):
        assert np.median(out[site]) == pytest.approx(level, rel=0.02)
        assert out[site].sum() == pytest.approx(counts[site].sum(), rel=0.01)
        assert out[site].max() > 1.5 * counts[site].max()


def test_only_a_mosaic_shows_a_pattern(data, rng):
    for path in sorted((data / "real").glob("*.*[!d]")):
        assert (site_levels(fd.files.read(path)) is not None) == ("bayer" in path.name), path.name
    striped = rng.poisson(100, (128, 128)) + 20 * (np.arange(128) % 2)
    assert site_levels(fd.files.Image(striped, "YX")) is None


def test_flags_are_used_and_any_image_can_be_named(cli, rng):
    counts, flags = rng.poisson(sky.stars(FLUXES) + 500.0).astype("f4"), np.zeros((160, 160), "i2")
    counts[36:44, 36:44] += 3000
    flags[36:44, 36:44] = 4096
    planes = {
        "SCI": counts,
        "ERR": np.sqrt(counts),
        "DQ": flags,
        "PSF": sky.psf(),
        "BKG": np.full((160, 160), 400.0),
    }
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(v, name=name) for name, v in planes.items())]).writeto(
        "a.fits"
    )
    assert "left out 64 pixels that the quality plane marks" in cli("run", "a.fits", *PSF, "-o", "b.fits")[2]
    assert fits.getdata("b.fits")[40, 40] == pytest.approx(500, abs=30) and len(fits.open("b.fits")) == 2
    named = ("--psf", "a.fits[PSF]", "--mask", "a.fits[dq]", "--background", "a.fits[5]", "--no-find-flaws")
    assert cli("run", "a.fits[SCI]", *named, "-o", "c.fits")[0] == 0
    assert fits.getdata("c.fits")[40, 40] == pytest.approx(100, abs=30)
    assert "is an input" in cli("run", "b.fits", "--psf", "a.fits[PSF]", "-o", "a.fits", "--overwrite")[2]


def test_a_weight_map_keeps_a_shallow_edge_quiet(cli, rng):
    exposure = np.where(sky.COLUMNS < 40, 1 / 16, 1.0)
    rate = rng.poisson((sky.stars(FLUXES) + 500) * exposure) / exposure
    rate[100:104, 120:124], exposure[100:104, 120:124] = 9000, 0
    fits.writeto("a.fits", rate.astype("f4"))
    fits.writeto("weights.fits", exposure)
    cli("run", "a.fits", *PSF, "-o", "plain.fits")
    assert "is noisier" in cli("run", "a.fits", *PSF, "--weight-map", "weights.fits", "-o", "b.fits")[2]
    edge, out = sky.EMPTY & (sky.COLUMNS < 36), fits.getdata("b.fits")
    assert out[edge].std() < min(0.5 * fits.getdata("plain.fits")[edge].std(), 25)
    assert out[edge].mean() == pytest.approx(500, abs=15) and out[101, 121] < 700
