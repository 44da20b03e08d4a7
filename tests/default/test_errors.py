"""The default's estimate of its own error."""

import pickle

import dask.array as da
import numpy as np
import pytest
import sky
import xarray
from astropy.io import fits
from astropy.nddata import CCDData
from naive import distance
from numpy.testing import assert_array_equal
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.simulation import cells


@pytest.mark.parametrize("peak", [10, 300, 2e4])
@pytest.mark.parametrize("deep", [False, True])
def test_two_sigma_covers_most_of_the_truth(deep, peak):
    scene = cells(160) + 0.05
    if deep:
        scene = 0.05 + cells(96) * np.exp(
            -np.square(np.arange(-8, 8)[:, None, None] - np.linspace(-3, 3, 96)) / 6
        )
    psf = fd.psf.gaussian([1.5] * scene.ndim)
    truth, counts = fd.simulate(scene, psf, peak=peak)
    result = fd.deblur(counts, psf, errors=True)
    misses = np.abs(result.image - ndimage.gaussian_filter(truth, 0.55))
    assert 0.8 < np.mean(misses < 2 * result.error) < 0.998
    least, *_, most = np.array_split(np.argsort(result.error, axis=None), 10)
    assert misses.flat[most].mean() > 4 * misses.flat[least].mean()


def test_it_changes_nothing_else_and_is_in_the_images_units(pair, blur):
    plain, result = (fd.deblur(pair[1], blur, errors=wanted) for wanted in (False, True))
    assert plain.error is None and result.error.dtype == result.image.dtype
    assert_array_equal(result.image, plain.image)
    assert (
        distance(
            fd.deblur(8 * pair[1] + 100, blur, errors=True, gain=1 / 8, offset=100).error, 8 * result.error
        )
        < 0.01
    )
    assert_array_equal(pickle.loads(pickle.dumps(result)).error, result.error)
    assert_array_equal(fd.Deblurrer(pair[1].shape, blur, errors=True)(pair[1]).error, result.error)


def test_it_grows_where_pixels_are_left_out(rng, blur):
    gap = sky.radius((80, 80)) < 8
    counts = fd.simulate(cells(160) + 0.2, blur, peak=500)[1]
    masked, whole = (fd.deblur(counts, blur, errors=True, mask=mask).error for mask in (gap, None))
    assert masked[gap].mean() > 1.5 * whole[gap].mean()


def test_it_lies_on_the_images_own_axes(pair, blur):
    alone = fd.deblur(pair[1], blur, errors=True).error
    series = xarray.DataArray(np.stack([pair[1].T] * 2, -1), dims=("x", "y", "time"))
    error = fd.deblur(series, blur, errors=True).error
    assert error.dims == series.dims and distance(error.values[..., 1].T, alone) < 0.01


@pytest.fixture(scope="module")
def large():
    counts = fd.simulate(np.tile(cells(160), (3, 3)) + 0.05, fd.psf.gaussian(1.5), peak=300)[1]
    return counts, fd.deblur(counts, "gaussian:1.5", errors=True)


def test_a_dask_array_has_it_too(large):
    lazy = fd.deblur(da.from_array(large[0], chunks=160), "gaussian:1.5", errors=True)
    image, error = da.compute(lazy.image, lazy.error)
    assert distance(image, large[1].image) < 0.01 and distance(error, large[1].error) < 0.05


@pytest.mark.parametrize("name", ["out.ome.tif", "out.zarr", "out.fits"])
@pytest.mark.parametrize("memory", [None, "20MB"])
def test_it_is_saved_with_an_output_whole_or_in_tiles(large, tmp_path, name, memory):
    np.save(tmp_path / "in.npy", large[0])
    result = fd.deblur_file(
        tmp_path / "in.npy", "gaussian:1.5", tmp_path / name, save_errors=True, memory=memory
    )
    assert isinstance(result.error, np.ndarray) == (memory is None)
    if name == "out.fits":
        saved = CCDData.read(tmp_path / name, unit="adu", memmap=False).uncertainty.array
    else:
        saved = fd.files.read(tmp_path / f"{name}.errors.tif").data
    assert_array_equal(saved, np.asarray(result.error))
    assert distance(saved, large[1].error) < 0.05 and len(list(tmp_path.iterdir())) == 3 - (
        name == "out.fits"
    )


def test_tiles_refuse_to_make_errors_that_have_nowhere_to_go(large, tmp_path):
    np.save(tmp_path / "in.npy", large[0])
    with pytest.raises(ValueError, match="save_errors"):
        fd.deblur_file(tmp_path / "in.npy", "gaussian:1.5", tmp_path / "out.tif", errors=True, memory="20MB")


@pytest.mark.parametrize("flags", [(), ("--compress",), ("--output-type", "uint16")])
def test_each_science_extension_gets_its_error_and_keeps_its_flags(cli, pair, flags):
    hdus = [fits.PrimaryHDU()]
    for version in (1, 2):
        quality = np.zeros(pair[1].shape, "u2")
        quality[5 * version, 7] = 40000
        hdus += [fits.ImageHDU(version * pair[1], name="SCI", ver=version)]
        hdus += [fits.ImageHDU(quality, fits.Header({"MEANING": "bits"}), name="DQ", ver=version)]
    fits.HDUList(hdus).writeto("in.fits")
    assert cli("run", "in.fits", "--psf", "gaussian:1.5", "-o", "out.fits", *flags, "--save-errors")[0] == 0
    with fits.open("out.fits") as out:
        out.verify("exception")
        assert out["ERR", 2].data.mean() == pytest.approx(2 * out["ERR", 1].data.mean(), rel=0.1)
        for version in (1, 2):
            assert_array_equal(out["DQ", version].data, hdus[2 * version].data)
            assert out["DQ", version].header["MEANING"] == "bits"
    assert len(fd.files.browse("out.fits")) == 2


@pytest.mark.parametrize("sigma", [1, 1.5, 2.5])
def test_real_spots_stand_clear_of_their_error_and_the_sky_does_not(rng, sigma):
    blur = fd.psf.gaussian(sigma)
    points = np.zeros((160, 160))
    points[20::40, 20::40] = 20 * np.sqrt(30 / np.square(blur).sum())
    counts = rng.poisson(ndimage.convolve(points, blur) + 30)
    for residuals in (False, True):
        sigmas = fd.deblur(counts, blur, add_residuals=residuals).significance(counts)
        assert ndimage.maximum_filter(sigmas, 3)[points > 0].min() > 3
        assert sigmas[ndimage.maximum_filter(points, 11) == 0].max() < 3
    with pytest.raises(ValueError, match="only the default prior"):
        fd.deblur(counts, blur, weight=0.01).significance(counts)


def test_what_cannot_estimate_it_says_so(pair, blur):
    with pytest.raises(ValueError, match="only the default prior"):
        fd.deblur(pair[1], blur, weight=0.01, errors=True)
    with pytest.raises(ValueError, match="camera's gain"):
        fd.deblur(pair[1], blur, weight=0.01, errors=True, add_residuals=True)
    with pytest.raises(ValueError, match="error_map"):
        fd.deblur(pair[1], blur, errors=pair[1])
