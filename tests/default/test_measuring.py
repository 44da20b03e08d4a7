"""Numbers that are taken from a result: faint light, a widefield stack's scale, and channels in register."""

import pickle

import dask.array as da
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from naive import codes, distance
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd

SKY = 40
WIDEFIELD = "widefield:na=1.2,wavelength=520,index=1.333"
VOXEL = (0.3, 0.1, 0.1)


def spots(rng, sigmas):
    """A grid of like spots at this ratio of signal to noise: where they are, their light, and the counts."""
    psf = fd.psf.gaussian(1.4)
    points = np.zeros((288, 288), bool)
    points[12::24, 12::24] = True
    light = sigmas * np.sqrt(SKY / np.square(psf).sum())
    return points, light, rng.poisson(light * ndimage.convolve(1.0 * points, psf) + SKY).astype("f4")


def in_apertures(values, points):
    return fftconvolve(values, np.hypot(*np.mgrid[-6:7, -6:7]) <= 5.5, "same")[points]


@pytest.mark.parametrize("sigmas", [3, 10, 100, 1000])
def test_with_residuals_fluxes_and_their_error_bars_agree_with_the_truth(rng, sigmas):
    points, light, counts = spots(rng, sigmas)
    result = fd.deblur(3 * counts + 100, "gaussian:1.4", add_residuals=True, errors=True)
    misses = in_apertures(result.image - 3 * SKY - 100, points) - 3 * light
    pulls = misses / np.sqrt(in_apertures(np.square(result.error), points))
    assert abs(pulls.mean()) < 0.35 and 0.8 < pulls.std() < 1.25
    empty = ndimage.maximum_filter(points, 15) == 0
    assert result.image[empty].std() == pytest.approx(3 * SKY**0.5, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"weight": 0.1},
        {"prior": "smooth"},
        {"method": "richardson-lucy"},
        {"method": "iadmnda", "weight": 0.1},
    ],
    ids=str,
)
def test_every_prior_and_method_can_add_them(rng, options):
    points, light, counts = spots(rng, 4)
    image = fd.deblur(counts, "gaussian:1.4", add_residuals=True, **options).image
    assert in_apertures(image - counts, points).mean() == pytest.approx(0, abs=0.15 * light)
    assert image.sum() == pytest.approx(counts.sum(), rel=1e-3)


def test_fading_spots_fade_at_their_true_rate(rng):
    points, lights, movie = zip(*(spots(rng, sigmas) for sigmas in (24, 12, 6, 3)), strict=True)
    result = fd.deblur(np.array(movie), "gaussian:1.4", add_residuals=True)
    measured = [in_apertures(frame - SKY, points[0]).mean() for frame in result.image]
    assert np.polyfit(np.log(lights), np.log(measured), 1)[0] == pytest.approx(1, abs=0.08)


def test_they_skip_what_was_left_out_and_change_no_other_figure(pair, blur):
    counts = pair[1].astype("f4")
    counts[20:23, 30] = np.nan, np.inf, -np.inf
    plain, result = (fd.deblur(counts, blur, add_residuals=wanted) for wanted in (False, True))
    assert_array_equal(result.image[20:23, 30], plain.image[20:23, 30])
    assert result.fit == plain.fit
    assert_allclose(result.residuals(counts), plain.residuals(counts), atol=1e-3)
    lazy = fd.deblur(da.from_array(counts, chunks=64), blur, add_residuals=True).image
    assert distance(lazy.compute(), result.image) < 0.02


@pytest.mark.parametrize(
    "options", [{"method": "richardson-lucy"}, {"weight": 5, "add_residuals": True}], ids=str
)
def test_a_subtracted_sky_adds_no_light(rng, options):
    galaxy = 0.3 * np.exp(-np.hypot(*np.ogrid[-80:80, -80:80]) / 10)
    image = fftconvolve(galaxy, fd.psf.moffat(3, 3), "same") + rng.normal(0, 0.008, galaxy.shape)
    assert fd.deblur(image, "moffat:3,3", **options).image.sum() == pytest.approx(image.sum(), rel=0.02)


@pytest.fixture(scope="module")
def widefield():
    """A cell, and a few beads: each in a stack with all its haze."""
    psf = fd.psf.widefield(1.2, 520, 1.333, VOXEL, size=(47, 127, 127))
    z, y, x = np.mgrid[-12:12, -48:48, -48:48]
    cell = 2e4 * ((z / 3) ** 2 + (y / 14) ** 2 + (x / 14) ** 2 < 1)
    beads = 4e6 * ((z == 0) & (abs(y) == 24) & (abs(x) == 24))
    rng = np.random.default_rng(0)
    return [rng.poisson(fftconvolve(one, psf, "same").clip(0) + 5).astype("f4") for one in (cell, beads)]


@pytest.mark.parametrize(("source", "prior"), [("optics", None), ("optics", "tv"), ("beads", None)])
def test_a_widefield_cell_is_as_bright_from_any_depth(widefield, tmp_path, source, prior):
    cell, beads = widefield
    np.save(tmp_path / "beads.npy", beads)
    psf = WIDEFIELD if source == "optics" else f"beads:{tmp_path / 'beads.npy'}"
    standard = fd.psf.widefield(1.2, 520, 1.333, VOXEL)
    expected = cell[12].sum() / standard[len(standard) // 2].sum()
    for half in (12, 6):
        result = fd.deblur(cell[12 - half : 12 + half], psf, spacing=VOXEL, prior=prior)
        light = result.image[half - 5 : half + 6, 28:68, 28:68].sum()
        assert light == pytest.approx(expected, rel=0.1 if source == "optics" else 0.25)
        assert "depth-scale" in codes(result)


def test_the_scale_is_recorded_and_travels_with_the_psf(widefield, tmp_path):
    stack = widefield[0][6:18]
    fd.files.write(tmp_path / "in.tif", fd.files.Image(stack, "ZYX", dict(zip("ZYX", VOXEL, strict=True))))
    result = fd.deblur_file(tmp_path / "in.tif", WIDEFIELD, tmp_path / "out.tif", refine=False)
    scale = fd.files.read(tmp_path / "out.tif").record["psf_used"][0]["scale"]
    psf = pickle.loads(pickle.dumps(result.psf))
    assert scale > 1.1 and type(psf * 2) is np.ndarray and isinstance(psf.sum(), float)
    assert (
        distance(
            fd.deblur(stack, psf, offset=0).image, scale * fd.deblur(stack, np.array(psf), offset=0).image
        )
        < 1e-4
    )
    assert distance(fd.deblur(stack, psf, spacing=VOXEL, refine=False).image, result.image) < 0.01
    assert np.nanmean(np.square(result.residuals(stack))) == pytest.approx(result.fit.chi_square, rel=0.3)


def two_colours(rng, shape, shift):
    """Beads between pixels, which the second channel shows moved by `shift`."""
    grid = np.indices(shape)
    across = np.mgrid[16 : shape[-2] : 32, 16 : shape[-1] : 32].reshape(2, -1).T
    places = np.c_[np.full((len(across), len(shape) - 2), shape[0] // 2), across]
    places = places + rng.uniform(-1, 1, places.shape)
    light = np.full((2, *shape), 20.0)
    for channel, (sigma, moved) in enumerate([(1.3, 0), (1.6, np.array(shift))]):
        for place in places + moved:
            light[channel] += 3000 * np.exp(-np.square(grid.T - place).sum(-1).T / (2 * sigma**2))
    return rng.poisson(light).astype("u2")


def offset_between(channels):
    """The median over the beads, each by its centre of mass."""
    first, second = np.maximum(channels - 60.0, 0)
    rows, columns = np.indices(first.shape)[-2:] // 32
    cells = 1 + 3 * rows + columns
    centres = [ndimage.center_of_mass(one, cells, range(1, 10)) for one in (second, first)]
    return np.median(np.subtract(*centres), 0)


@pytest.mark.parametrize("shift", [(0.4, -1.5), (-1.3, 0.3, 2.6)])
def test_a_chromatic_shift_is_reported_and_taken_out(cli, rng, shift):
    shape = (20, 96, 96)[-len(shift) :]
    axes = "C" + "ZYX"[-len(shift) :]
    for name in ("beads", "sample"):
        fd.files.write(f"{name}.ome.tif", fd.files.Image(two_colours(rng, shape, shift), axes))
    words = ["run", "sample.ome.tif", "--overwrite", "-o", "out.ome.tif"]
    assert "--align-channels" in cli(*words, "--psf", "beads:beads.ome.tif")[2]
    out = fd.files.read("out.ome.tif")
    assert_allclose(out.record["psf_used"][1]["shift"], shift, atol=0.03)
    assert_allclose(offset_between(np.moveaxis(out.data, out.axes.index("C"), 0)), shift, atol=0.15)
    models = [
        word for sigma in ("1.3", "1.6") for word in ("--psf", f"gaussian:{','.join([sigma] * len(shift))}")
    ]
    for flags in (
        ["--psf", "beads:beads.ome.tif", "--align-channels"],
        [*models, "--align-channels", "beads.ome.tif"],
    ):
        status, _, said = cli(*words, *flags, "--report")
        assert status == 0 and "warning" not in said
        out = fd.files.read("out.ome.tif")
        assert_allclose(offset_between(np.moveaxis(out.data, out.axes.index("C"), 0)), 0, atol=0.15)


def test_channels_in_register_get_no_note_and_aligning_needs_beads(rng):
    beads = two_colours(rng, (96, 96), (0, 0))
    assert "chromatic-shift" not in codes(fd.deblur(beads, "beads", channel_axis=0))
    with pytest.raises(ValueError, match="beads:FILE"):
        fd.deblur(beads, "gaussian:1.4", channel_axis=0, align_channels=True)
    with pytest.raises(ValueError, match="several channels"):
        fd.deblur(beads[0], "beads", align_channels=True)


@pytest.fixture
def ccd(pair):
    mask = np.zeros(pair[1].shape, bool)
    mask[40:46, 40:46] = True
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 30})
    uncertainty = StdDevUncertainty(np.sqrt(pair[1] + 1.0))
    pixels = np.where(mask, 5000, pair[1]).astype("f4")
    return CCDData(pixels, unit="adu", mask=mask, uncertainty=uncertainty, wcs=wcs, meta={"GAIN": 1.0})


def test_ccd_data_come_back_with_unit_mask_wcs_and_a_new_uncertainty(ccd, blur):
    result = fd.deblur(ccd, blur, errors=True)
    out = result.image
    assert isinstance(out, CCDData) and (out.unit, out.meta, result.gain) == (units.adu, ccd.meta, 1)
    assert out.wcs.wcs.compare(ccd.wcs.wcs) and out.data[ccd.mask].max() < 500
    assert_array_equal(out.mask, ccd.mask)
    assert_array_equal(out.uncertainty.array, result.error)
    assert_array_equal(np.isnan(result.residuals(ccd)), ccd.mask)
    streamed = fd.Deblurrer(ccd.shape, blur, gain=1)(ccd).image
    assert streamed.uncertainty is None and distance(streamed.data, out.data) < 0.03


def test_an_uncertainty_or_an_error_map_leaves_out_pixels_with_no_weight(ccd, blur):
    error = np.where(ccd.mask, np.inf, 10.0)
    masked = fd.deblur(ccd.data, blur, mask=ccd.mask).image
    plain = NDData(ccd.data, uncertainty=VarianceUncertainty(error**2))
    assert_allclose(fd.deblur(plain, blur).image.data, masked)
    assert_allclose(fd.deblur(ccd.data, blur, error_map=error).image, masked)
    assert_allclose(fd.deblur(fd.files.Image(ccd.data, "YX"), blur, weight_map=error**-2).image, masked)
    with pytest.raises(ValueError, match="one image"):
        fd.Deblurrer(ccd.shape, blur, error_map=error)


def test_a_fits_output_keeps_its_mask_and_not_its_old_uncertainty(ccd, tmp_path):
    ccd.write(tmp_path / "own.fits")
    fits.writeto(tmp_path / "bare.fits", ccd.data, fits.Header({"BUNIT": "adu"}))
    for name, options in (("own", {}), ("bare", {"mask": ccd.mask})):
        fd.deblur_file(tmp_path / f"{name}.fits", "gaussian:1.5", tmp_path / f"{name}-out.fits", **options)
        out = CCDData.read(tmp_path / f"{name}-out.fits", memmap=False)
        assert_array_equal(out.mask, ccd.mask)
        assert out.uncertainty is None
