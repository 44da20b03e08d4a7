"""Finer pixels, upright stacks and fused views."""

import dask.array as da
import forged
import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS, DistortionLookupTable
from naive import codes, psnr
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd

PLACES = np.mgrid[12:96:18, 12:96:18].reshape(2, -1) + np.random.default_rng(3).uniform(-2, 2, (2, 25))


def stars(sigma, factor=1, shift=(0, 0)):
    """On a grid `factor` times as fine. Each holds 20,000 photons on the coarse one."""
    pixels = (np.arange(96 * factor) + 0.5) / factor - 0.5
    rows, columns = np.exp(-0.5 * np.square((pixels - (PLACES + np.c_[list(shift)])[..., None]) / sigma))
    return 50 + 2e4 / (2 * np.pi * sigma**2) * rows.T @ columns


def centres(image, factor):
    rows, columns = (np.indices(image.shape) + 0.5) / factor - 0.5
    weights = (image - 50) * (
        np.hypot(rows - PLACES[0, :, None, None], columns - PLACES[1, :, None, None]) < 5
    )
    return np.array([(weights * axis).sum((1, 2)) / weights.sum((1, 2)) for axis in (rows, columns)])


@pytest.mark.parametrize("factor", [2, 3])
@pytest.mark.parametrize("psf", ["gaussian:1", fd.psf.gaussian(1), "stars"], ids=["spec", "array", "stars"])
def test_upsampled_stars_keep_their_level_and_their_places(rng, psf, factor):
    result = fd.deblur(rng.poisson(stars(1)), psf, upsample=factor)
    assert result.image.shape == (96 * factor,) * 2 and result.flaws.shape == (96, 96)
    assert result.image.mean() == pytest.approx(stars(1).mean(), rel=0.01)
    assert_allclose(centres(result.image, factor), PLACES, atol=0.08)
    assert result.image.max() > 3 * stars(1).max() and not codes(result, warning=True)


def test_every_road_upsamples_alike(rng, tmp_path):
    frame = rng.poisson(stars(1))
    frame[40, 3] += 5000
    result = fd.deblur(frame, "gaussian:1", upsample=2)
    assert np.argwhere(result.flaws).tolist() == [[40, 3]]
    fd.files.write(tmp_path / "a.ome.tif", fd.files.Image(frame, "YX", {"Y": 0.2, "X": 0.2}))
    fd.deblur_file(tmp_path / "a.ome.tif", "gaussian:1", tmp_path / "b.ome.tif", upsample=2, memory="6MB")
    tiled = fd.files.read(tmp_path / "b.ome.tif")
    assert tiled.spacing == {"Y": 0.1, "X": 0.1}
    labelled = fd.deblur(
        xarray.DataArray(frame, {"y": np.arange(96.0), "x": np.arange(96.0)}), "gaussian:1", upsample=2
    )
    assert_allclose(labelled.image.x[:2], [-0.25, 0.25])
    lazy = fd.deblur(da.from_array(frame, 49), "gaussian:1", upsample=2).image
    for image in (tiled.data, labelled.image, lazy, fd.deblur(frame, result.psf, upsample=2).image):
        assert psnr(result.image, np.asarray(image)) > 55


def test_a_computed_psf_is_computed_on_the_fine_grid(rng):
    spec = "widefield:na=1.2,wavelength=520,index=1.33"
    psf = fd.deblur(rng.poisson(stars(1)), spec, spacing=0.2, upsample=2, max_iter=1).psf
    coarse = fd.psf.widefield(1.2, 520, 1.33, (0.2, 0.2))
    assert 0.5 < 4 * psf.max() / coarse.max() < 1


def test_the_wcs_and_the_photometry_hold_on_the_fine_grid(rng, tmp_path):
    cards = dict(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", CRPIX1=40, CRPIX2=50, CRVAL1=30, CRVAL2=20)
    cards |= dict(
        CD1_1=-3e-4, CD1_2=1e-4, CD2_1=1e-4, CD2_2=3e-4, A_ORDER=2, B_ORDER=2, A_2_0=4e-4, B_1_1=3e-4
    )
    wcs = WCS(fits.Header(cards))
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(rng.random((9, 9), "f4"), (1, 1), (1, 1), (12, 12)) for _ in "xy"
    )
    file = wcs.to_fits(relax=True)
    file[0].data = rng.poisson(stars(1)).astype("f4")
    file[0].header.update(MAGZP=25.0, PHOTFLAM=1e-19, GAIN=1.0)
    file.writeto(tmp_path / "a.fits")
    fd.deblur_file(tmp_path / "a.fits", "gaussian:1", tmp_path / "b.fits", upsample=2)
    ccd = fd.deblur(CCDData(file[0].data, unit="adu", wcs=wcs), "gaussian:1", upsample=2).image
    with fits.open(tmp_path / "b.fits") as out:
        header = out[0].header
        for fine in (WCS(header, out), ccd.wcs):
            assert_allclose(
                fine.all_pix2world(*(2 * PLACES + 0.5), 0), wcs.all_pix2world(*PLACES, 0), atol=2e-6, rtol=0
            )
        ratio = out[0].data.sum() / file[0].data.sum()
    assert header["MAGZP"] - 2.5 * np.log10(ratio) == pytest.approx(25, abs=0.01)
    assert (ratio * header["PHOTFLAM"] / 1e-19, ratio * header["GAIN"]) == pytest.approx((1, 1), rel=0.01)


def test_dithered_frames_show_what_one_cannot(rng):
    shifts = [(0, 0), *rng.uniform(-2, 2, (9, 2))]
    frames = [rng.poisson(stars(0.55, 1, shift)) for shift in shifts]
    result = fd.combine(frames, "gaussian:0.55", upsample=2, add_residuals=True, errors=True)
    assert_allclose(centres(result.image, 2), PLACES, atol=0.05)
    assert psnr(stars(0.59, 2), result.stack) > psnr(stars(0.59, 2), frames[0].repeat(2, 0).repeat(2, 1)) + 6
    assert result.image.mean() == pytest.approx(stars(0.55, 2).mean(), rel=0.02)
    assert np.median(result.error) == pytest.approx(np.sqrt(50 * 4 / 10), rel=0.2)


def sheared_beads(rng, azimuth):
    """Beads that lie in one upright column, and the spec of their light sheet."""
    lens = dict(na=1.0, wavelength=520, index=1.33, thickness=1.2, angle=30, azimuth=azimuth)
    psf = fd.psf.lightsheet(**lens, spacing=(0.3, 0.13, 0.13))
    scene = np.zeros((24, 72, 72))
    way = np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    for z in (6, 12, 18):
        scene[z, *np.round(36 + (z - 12) * 2 * way).astype(int)] = 1e5
    spec = "lightsheet:" + ",".join(f"{name}={value}" for name, value in lens.items())
    return rng.poisson(fftconvolve(scene, psf, "same").clip(0) + 10), spec, psf


@pytest.mark.parametrize("azimuth", [0, 270])
def test_a_deskewed_stack_stands_upright(rng, tmp_path, azimuth):
    stack, spec, psf = sheared_beads(rng, azimuth)
    fd.files.write(tmp_path / "a.ome.tif", fd.files.Image(stack, "ZYX", {"Z": 0.3, "Y": 0.13, "X": 0.13}))
    fd.deblur_file(
        tmp_path / "a.ome.tif", spec, tmp_path / "b.ome.tif", deskew=True, report=tmp_path / "b.png"
    )
    out = fd.files.read(tmp_path / "b.ome.tif")
    assert out.spacing["Z"] == pytest.approx(0.15) and sorted(out.data.shape) == [24, 72, 72 + 46]
    lazy = fd.deblur(da.from_array(stack), psf, deskew=True).image.compute()
    for image in (out.data, lazy):
        peaks = [np.unravel_index(image[z - 2 : z + 3].sum(0).argmax(), image.shape[1:]) for z in (6, 12, 18)]
        assert np.ptp(peaks, 0).max() <= 1
    assert out.data.sum() == pytest.approx(stack.sum(), rel=0.05)
    with pytest.raises(ValueError, match="angle"):
        fd.deblur(stack, "gaussian:1,1,1", deskew=True)


def test_a_lattice_file_gives_its_angle(tmp_path):
    dimensions = "<Dimensions><Z><ZAxisShear>Skew60</ZAxisShear></Z></Dimensions>"
    information = f"<Information><Image>{dimensions}</Image></Information>"
    xml = f"<ImageDocument><Metadata>{information}</Metadata></ImageDocument>"
    forged.czi_of(tmp_path / "a.czi", [({"Z": z}, np.ones((8, 8), "u2")) for z in range(3)], xml)
    assert fd.files.read(tmp_path / "a.czi").instrument == {"angle": 30, "microscope": ["lightsheet"]}


@pytest.mark.parametrize("rank", [2, 3])
def test_views_are_sharp_along_every_axis_that_one_of_them_is(rng, rank):
    shape = (40, 48, 48) if rank == 3 else (128, 128)
    truth = ndimage.gaussian_filter(3e4 * (rng.random(shape) < 0.002), 0.6) + 10
    sigmas = [np.roll([3, 1, 1][:rank], turn) for turn in (0, rank - 1)]
    shift = np.array([1.4, -2.3, 3.0][:rank])
    views = [
        rng.poisson(light * ndimage.shift(ndimage.gaussian_filter(truth, sigma), at, mode="nearest").clip(0))
        for sigma, at, light in zip(sigmas, (0, shift), (1, 0.6), strict=True)
    ]
    psfs = [fd.psf.gaussian(sigma) for sigma in sigmas]
    result = fd.combine(views, psfs)
    assert_allclose(result.exposures[1].shift, shift, atol=0.11)
    assert result.exposures[1].transparency == pytest.approx(0.6, rel=0.05)
    inner = (slice(6, -6),) * rank
    assert (
        psnr(truth[inner], result.image[inner])
        > psnr(truth[inner], fd.deblur(views[0], psfs[0]).image[inner]) + 1
    )


def test_a_view_of_something_else_is_left_out(rng):
    scenes = [ndimage.gaussian_filter(3e4 * (rng.random((20, 48, 48)) < 0.002), 1.5) + 10 for _ in range(2)]
    result = fd.combine([rng.poisson(scenes[n]) for n in (0, 0, 1)], "gaussian:1.5,1.5,1.5")
    assert [bool(one.left_out) for one in result.exposures] == [False, False, True]


def test_the_elements_of_a_detector_are_joined(rng, cli):
    shifts = [(0, 0), *(1.5 * np.array([np.sin(turn), np.cos(turn)]) for turn in np.arange(6) * np.pi / 3)]
    elements = [rng.poisson(stars(1.5, 1, at) / (10 if n else 5)).astype("u2") for n, at in enumerate(shifts)]
    forged.czi_of("airy.czi", [({"H": n}, element) for n, element in enumerate(elements)])
    result = fd.combine("airy.czi", "gaussian:1.5")
    assert_allclose([one.shift for one in result.exposures], shifts, atol=0.15)
    assert psnr(stars(1.5) / 5, result.stack) > psnr(stars(1.5) / 5, elements[0]) + 4
    assert "combine joins them" in cli("run", "airy.czi", "--psf", "gaussian:1.5", "-o", "out.ome.tif")[2]


def test_a_real_airyscan_is_joined(data):
    result = fd.combine(data / "instruments/zeiss_lsm880_airyscan.czi")
    assert result.image.shape == (8, 36, 38) and not any(one.left_out for one in result.exposures)
