"""Wide PSFs, which are split into a core and the haze of their wings."""

import dask.array as da
import numpy as np
import pytest
from naive import distance, planned, psnr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.files import Image, write
from fastdeblur.operators.psf import Psf
from fastdeblur.operators.split import Split
from fastdeblur.restore import regions
from fastdeblur.restore import tiles as plan

VOXEL, OPTICS = (0.3, 0.1, 0.1), (1.2, 520, 1.33)
SPEC = "widefield:na={},wavelength={},index={}".format(*OPTICS)


@pytest.fixture(scope="module")
def stack():
    """A ball and some rods, seen with all their haze: the truth, its counts and the PSF."""
    rng, (z, y, x) = np.random.default_rng(0), np.ogrid[-12:12, -72:72, -72:72]
    scene = 1.0 * ((3 * z) ** 2 + (y - 10) ** 2 + (x + 12) ** 2 < 18**2)
    for depth, row, column in rng.integers((6, 10, 10), (18, 110, 110), (10, 3)):
        scene[depth, row, column : column + 24] = scene[depth, row : row + 24, column] = 6
    scene, psf = gaussian_filter(scene, (0.4, 0.7, 0.7)), fd.psf.widefield(*OPTICS, VOXEL, (47, 129, 129))
    light = fftconvolve(scene, psf, "same").clip(0)
    return scene * 800 / light.max(), rng.poisson(light * 800 / light.max()).astype("f4"), psf


@pytest.fixture(scope="module")
def whole(stack):
    return fd.deblur(stack[1], stack[2], spacing=VOXEL)


def test_core_and_wings_add_up_to_the_psf(stack):
    truth, _, psf = stack
    split = Split.of(Psf(psf), truth.shape)
    coarse = truth.reshape(24, 36, 4, 36, 4).mean((2, 4))
    wings = split.enclosed * fftconvolve(coarse, split.wings.values, "same")
    core = split.share * fftconvolve(truth, split.core.values, "same")
    both = wings + core.reshape(24, 36, 4, 36, 4).mean((2, 4))
    assert split.core.values.size < 0.02 * psf.size
    assert distance(both, fftconvolve(truth, psf, "same").reshape(24, 36, 4, 36, 4).mean((2, 4))) < 0.01


def test_a_psf_without_a_narrow_core_or_smooth_wings_stays_whole():
    for psf in (fd.psf.gaussian(12), fd.psf.disc(30), fd.psf.motion(90, 30), fd.psf.gaussian((2, 2, 2))):
        assert Split.of(Psf(psf), (64,) * psf.ndim) is None


def test_haze_goes_back_where_it_came_from(stack, whole):
    truth, counts, _ = stack
    planes = whole.image.sum((1, 2))
    assert whole.converged and not whole.notes
    assert max(planes[0], planes[-1]) < 0.05 * planes.max()
    assert (
        np.corrcoef(whole.image.ravel(), truth.ravel())[0, 1]
        > 0.95
        > 0.7
        > np.corrcoef(counts.ravel(), truth.ravel())[0, 1]
    )
    assert whole.image[truth > 0.01 * truth.max()].sum() == pytest.approx(truth.sum(), rel=0.15)


def test_a_spec_gives_the_psf_for_the_whole_stack(stack, whole, tmp_path):
    write(tmp_path / "in.tif", Image(stack[1], "ZYX", dict(zip("ZYX", VOXEL, strict=True))))
    u = fd.deblur_file(tmp_path / "in.tif", SPEC, tmp_path / "out.tif").image
    assert np.corrcoef(u.ravel(), whole.image.ravel())[0, 1] > 0.99


def test_tv_with_a_weight_ends_near_the_minimiser_of_the_whole_model(stack):
    truth, counts, psf = stack[0][:, 48:96, 40:88], stack[1][:, 48:96, 40:88], stack[2][8:-8, 32:-32, 32:-32]
    truth = truth * psf.sum()
    result = fd.deblur(counts, psf, weight=2e-4, spacing=VOXEL)
    best = fd.deblur(counts, psf, weight=2e-4, spacing=VOXEL, tol=0, max_iter=1000).image
    assert result.converged and np.linalg.norm(result.image - best) < 0.3 * np.linalg.norm(truth - best)


def test_a_small_image_under_wide_wings(scene):
    psf = fd.psf.moffat(3, 1.5, 301)
    truth, counts = fd.simulate(np.pad(scene, 150, "wrap"), psf, peak=500, boundary="open")
    assert Split.of(Psf(psf), counts.shape).core.values.shape < (60, 60)
    for options in ({}, {"weight": 0.004}, {"prior": "smooth"}):
        u = fd.deblur(counts, psf, **options).image
        assert psnr(truth, u) > psnr(truth, counts) + 2
        assert u.sum() == pytest.approx(truth.sum(), rel=0.02)


def test_units_masks_backgrounds_and_bounds_hold_under_haze(stack):
    counts, psf, mask = stack[1][:, 40:104, 30:94], stack[2], np.zeros((24, 64, 64), bool)
    mask[10, 20:23] = True
    options = {"weight": 2e-4, "spacing": VOXEL, "mask": mask}
    plain = fd.deblur(counts + 20, psf, background=20, bounds=(0, 5000), **options).image
    other = fd.deblur(
        (counts + 20 + 1e4 * mask) * 1e12,
        psf,
        background=np.full(counts.shape, 2e13),
        bounds=(0, 5e15),
        **options,
    )
    assert plain.max() == pytest.approx(5000) and distance(other.image / 1e12, plain) < 0.02


@pytest.mark.parametrize("several_regions", [False, True])
def test_haze_crosses_tiles(stack, whole, tmp_path, monkeypatch, several_regions):
    truth, counts, psf = stack
    if not several_regions:
        monkeypatch.setattr(regions, "room_in", lambda budget: 10**9)
    else:
        monkeypatch.setattr(regions, "room_in", lambda budget: 0)
    write(tmp_path / "in.tif", Image(counts, "ZYX"))
    on_disk = fd.deblur_file(tmp_path / "in.tif", psf, tmp_path / "out.tif", spacing=VOXEL, memory="200MB")
    lazy = fd.deblur(da.from_array(counts[None], (1, 24, 65, 65)), psf, spacing=VOXEL).image
    assert max(lazy.numblocks) > 1 and not isinstance(on_disk.image, np.ndarray)
    assert max(plan.halo_of(planned(counts, psf))) < 40
    for tiled in (np.asarray(on_disk.image), lazy.compute()[0]):
        assert abs(psnr(truth, tiled) - psnr(truth, whole.image)) < 0.1
        assert_allclose(tiled.sum((1, 2)), whole.image.sum((1, 2)), atol=0.01 * whole.image.sum((1, 2)).max())
