"""The default's estimate of its own error."""

import pickle

import dask.array as da
import numpy as np
import pytest
import sky
import xarray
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
    misses = np.abs(result.image - ndimage.gaussian_filter(truth, 0.49))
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


def test_what_cannot_estimate_it_says_so(pair, blur):
    with pytest.raises(ValueError, match="only the default prior"):
        fd.deblur(pair[1], blur, weight=0.01, errors=True)
    with pytest.raises(ValueError, match="lazy array"):
        fd.deblur(da.from_array(pair[1]), blur, errors=True)
    with pytest.raises(ValueError, match="error_map"):
        fd.deblur(pair[1], blur, errors=pair[1])
