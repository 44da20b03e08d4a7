"""Pixels that are not data, and metadata that the pixels contradict."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import sky
import tifffile
from astropy.io import fits
from naive import codes, psnr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.simulation import cells


@pytest.fixture(scope="module")
def shot(blur):
    """The truth and a camera's image of it, in the camera's units."""
    truth, counts = fd.simulate(cells(192), blur, peak=1000)
    return 2 * truth + 100, np.round(
        2 * (counts + np.random.default_rng(0).normal(0, 1.5, counts.shape)) + 100
    )


def spoilt(clean, kind):
    rng, image = np.random.default_rng(2), clean.copy()
    if kind == "hot":
        image[tuple(rng.integers(0, 192, (2, 30)))] += rng.uniform(1500, 20000, 30).round()
    elif kind == "rays":
        for y, x in rng.integers(10, 180, (5, 2)):
            image[y + np.arange(7) // 2, x + np.arange(7)] += 4000
        image[40:42, 100:102] += 3000
    elif kind == "dead column":
        image[:, 77] = 0
    elif kind == "clipped":
        image = np.minimum(image, np.percentile(image, 98.5).round())
        return image, image == image.max()
    elif kind == "shifted":
        image[:, :9] = image[-14:] = 0
    elif kind == "skewed":
        image[np.abs(np.arange(192) - 0.3 * np.arange(192)[:, None] - 67) > 66] = 0
    return image, image != clean


@pytest.mark.parametrize(
    ("kind", "word"),
    [
        ("hot", "hot"),
        ("rays", "cosmic"),
        ("dead column", "dead"),
        ("clipped", "saturated"),
        ("shifted", "zero border"),
        ("skewed", "zero border"),
    ],
)
def test_flaws_are_found_counted_and_cost_no_more_than_masked(shot, blur, kind, word):
    truth, (image, bad) = shot[0], spoilt(shot[1], kind)
    result, told = fd.deblur(image, blur), fd.deblur(image, blur, mask=bad)
    assert (result.flaws != bad).sum() <= 0.05 * bad.sum()
    (note,) = result.notes
    assert word in note and note.startswith(f"{result.flaws.sum()} ") and not told.notes
    good = ~bad if word == "zero border" else np.ones_like(bad)
    assert psnr(truth[good], result.image[good]) > psnr(truth[good], told.image[good]) - 0.2
    assert not result.image[~good].any() and result.gain == pytest.approx(0.5, rel=0.15)


def test_the_search_can_be_switched_off_and_never_touches_the_papers_model(shot, blur):
    image, bad = spoilt(shot[1], "hot")
    for options in ({"find_flaws": False}, {"weight": 0.01}):
        result = fd.deblur(image, blur, **options)
        assert not result.flaws.any() and result.image[bad].mean() > 2 * shot[0][bad].mean()
        assert all("mask" in one.message for one in result.findings if one.code == "structured-residuals")
    assert fd.deblur(image, blur, prior="smooth").flaws.sum() >= 29


def test_a_border_with_resampled_edges(shot, blur):
    turned = ndimage.rotate(shot[1], 4, reshape=False, order=1, mode="grid-constant")
    result = fd.deblur(turned, blur)
    assert result.flaws[turned == 0].all() and result.flaws.mean() < 0.06


@pytest.mark.parametrize("peak", [0.3, 5, 3000])
@pytest.mark.parametrize("scale", [1, 7])
def test_true_zeros_are_data(blur, peak, scale):
    scene = np.pad(cells(96), 24)
    assert not fd.deblur(scale * fd.simulate(scene, blur, peak=peak)[1], blur).flaws.any()


def test_zeros_between_separate_objects_are_data():
    scene = np.zeros((3, 50, 3, 50))
    scene[:, 25, :, 25] = 5e4
    psf = fd.psf.gaussian(2, 25) + 2e-4  # Its square ends as abruptly as padding does.
    counts = fd.simulate(scene.reshape(150, 150), psf)[1]
    assert not fd.deblur(counts, psf).flaws[counts == 0].any()


@pytest.mark.parametrize("fwhm", [1.1, 1.6, 2.2])
def test_undersampled_stars_are_data(rng, fwhm):
    image = rng.poisson(sky.stars(np.geomspace(200, 1e6, 16), fwhm=fwhm) + 100)
    result = fd.deblur(image, sky.psf(fwhm))
    assert not result.flaws.any() and result.image.sum() == pytest.approx(image.sum(), rel=0.02)


@pytest.mark.parametrize("stated", [{}, {"saturation": 65535}])
def test_a_clipped_star_is_at_least_that_bright(rng, stated):
    fluxes = [*np.geomspace(2e3, 2e5, 13), 2e6, 8e6, 6e7]
    image = np.minimum(rng.poisson(sky.stars(fluxes) + 500), 65535).astype("u2")
    u = fd.deblur(image, sky.psf(), **stated).image
    for place in sky.PLACES[-3:]:
        assert u[sky.radius(place) < 1].min() > 65535
        assert u[sky.radius(place) < 1.5].max() > 0.6 * u[sky.radius(place) < 8].max()
    assert sky.flux(u, sky.PLACES[-3]) == pytest.approx(2e6, rel=0.05)


def test_a_dark_first_row_is_named_for_what_it_is(rng):
    image = np.round(rng.poisson(sky.stars(np.geomspace(1e4, 1e6, 16)) + 100) / 8 + 355)
    image[0] = 250
    result = fd.deblur(image, sky.psf())
    (note,) = result.notes
    assert "160 pixels of a dark border" in note
    assert_allclose(np.median(result.image[1:6], axis=1), 367.5, atol=1)


def test_flicker_is_levelled_and_a_flat_layer_is_not(rng):
    psf = fd.psf.widefield(1.4, 520, 1.515, (0.25, 0.1, 0.1), size=(15, 25, 25))
    flickering = rng.poisson(200 * rng.normal(1, 0.03, (24, 1, 1)) * np.ones((24, 48, 48)))
    result = fd.deblur(flickering, psf)
    assert ["flicker" in note for note in result.notes] == [True]
    assert np.ptp(np.median(result.image, (1, 2))) < np.ptp(np.median(flickering, (1, 2)))
    layer, confocal = np.full((32, 48, 48), 20.0), fd.psf.gaussian((1.6, 1.2, 1.2))
    layer[15] = 3000
    result = fd.deblur(fd.simulate(layer, confocal)[1], confocal)
    assert not any("flicker" in note for note in result.notes)


@pytest.mark.parametrize(("scale", "cards"), [(3, {"GAIN": 26}), (16, {"GAIN": 139, "EGAIN": 1.0})])
def test_pixels_overrule_a_files_gain_but_not_the_users(tmp_path, blur, scale, cards):
    counts = fd.simulate(cells(128), blur, peak=300)[1]
    fits.writeto(source := tmp_path / "a.fits", (counts * scale).astype("u2"), fits.Header(cards))
    found = fd.deblur_file(source, blur, tmp_path / "b.fits")
    assert found.gain == pytest.approx(1 / scale) and "gain-contradicted" in codes(found)
    stated = fd.deblur_file(source, blur, tmp_path / "c.fits", gain=26)
    assert stated.gain == 26 and "gain-doubted" in codes(stated)


@pytest.mark.parametrize("fwhm", [1.8, 3.5])
def test_a_true_gain_stands_among_sharp_stars(tmp_path, rng, fwhm):
    image = rng.poisson(sky.stars(np.geomspace(1e3, 1e6, 16), fwhm=fwhm) + 200) / 2.5
    fits.writeto(tmp_path / "a.fits", image, fits.Header({"GAIN": 2.5}))
    result = fd.deblur_file(tmp_path / "a.fits", sky.psf(fwhm), tmp_path / "b.fits")
    assert result.gain == 2.5 and [finding.code for finding in result.findings] == ["from-file"]


@pytest.mark.parametrize("weight", ["auto", 0.01])
def test_pixels_overrule_significant_bits(tmp_path, rng, weight):
    image = (16 * rng.poisson(50 + 1500 * np.exp(-(sky.radius((80, 80)) ** 2) / 128))).astype("u2")
    tifffile.imwrite(source := tmp_path / "a.ome.tif", image, metadata={"SignificantBits": 12})
    result = fd.deblur_file(source, "gaussian:1.5", tmp_path / "b.tif", weight=weight)
    assert result.image.sum() == pytest.approx(image.sum(), rel=0.01) and "4095" in result.notes[0]
    stated = fd.deblur_file(source, "gaussian:1.5", tmp_path / "c.tif", weight=weight, saturation=4095)
    assert "left out as asked" in stated.notes[0]


@pytest.mark.parametrize("budget", [[], ["--memory", "8MB"]])
def test_the_command_saves_the_mask(cli, shot, blur, budget):
    image = spoilt(spoilt(shot[1], "hot")[0], "shifted")[0]
    tifffile.imwrite("in.tif", image.astype("u2"))
    command = ["run", "in.tif", "--psf", "gaussian:1.5", "--json", *budget]
    status, text, messages = cli(*command, "-o", "out.tif", "--save-flaws")
    whole = fd.deblur(image, blur)
    assert status == 0 and ("tiles" in messages) == bool(budget)
    assert_array_equal(fd.files.read("out.tif.flaws.tif").data, whole.flaws)
    assert sorted(note for note in json.loads(text)["notes"] if "halo" not in note) == sorted(whole.notes)
    assert "outliers" not in cli(*command, "-o", "off.tif", "--no-find-flaws")[2]
    assert sorted(path.name for path in Path().iterdir()) == [
        "in.tif",
        "off.tif",
        "out.tif",
        "out.tif.flaws.tif",
    ]


def test_a_lazy_array_has_a_lazy_mask(shot, blur):
    image = spoilt(shot[1], "rays")[0]
    assert_array_equal(
        fd.deblur(da.from_array(image, 96), blur).flaws.compute(), fd.deblur(image, blur).flaws
    )
