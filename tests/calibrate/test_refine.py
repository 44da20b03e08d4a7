"""Checking a PSF against the image, fitting it, and doing without one."""

import numpy as np
import pytest
import sky
import tifffile
from naive import distance, psnr
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.operators.psf import Psf
from fastdeblur.simulation import cells

VOXEL, OPTICS = (0.3, 0.1, 0.1), (1.3, 520, 1.515)
SPEC = "widefield:na=1.3,wavelength=520,index=1.515"


def sigmas(psf):
    return Psf(psf).core.fwhm[-psf.ndim :] / 2.355


@pytest.fixture(scope="module")
def sharp():
    """Patches with hard edges, and thin lines."""
    random = np.random.default_rng(3)
    patches = np.digitize(ndimage.gaussian_filter(random.normal(size=(176, 176)), 4), [-0.05, 0.02, 0.08])
    return ndimage.gaussian_filter(np.array([0.1, 0.5, 0.2, 0.8])[patches], 0.4) + cells(400)[:176, :176]


@pytest.fixture(scope="module")
def shot(sharp):
    truth, counts = fd.simulate(sharp, fd.psf.gaussian(2), peak=1000, seed=5)
    return truth, counts, psnr(truth, fd.deblur(counts, fd.psf.gaussian(2), refine=False).image)


def test_a_right_psf_is_left_alone(shot, rng):
    for image, psf in ((shot[1], fd.psf.gaussian(2)), (rng.poisson(sky.stars([1e5] * 16) + 99), sky.psf())):
        result = fd.deblur(image, psf)
        assert result.notes == () and distance(result.psf, psf / psf.sum()) < 1e-9


@pytest.mark.parametrize(("side", "glow", "peak"), [(512, 0.1, 200), (400, 0, 50)])
def test_dim_spots_are_no_reason_to_narrow_a_right_psf(side, glow, peak):
    psf = fd.psf.gaussian(2)
    counts = fd.simulate(cells(side) + glow, psf, peak=peak)[1]
    assert distance(fd.deblur(counts, psf).psf, psf) < 1e-9


def test_a_psf_that_the_data_contradict_is_kept_and_the_run_names_the_remedy(sharp):
    truth, counts = fd.simulate(sharp * (sharp > 0.45), fd.psf.gaussian(2), peak=5000)
    wide = fd.psf.gaussian(3)
    with pytest.warns(fd.DeblurWarning, match="--refine"):
        kept = fd.deblur(counts, wide)
    assert distance(kept.psf, wide) < 1e-9
    fitted = fd.deblur(counts, wide, refine=True)
    assert sigmas(fitted.psf) == pytest.approx([2, 2], rel=0.2)
    assert psnr(truth, fitted.image) > psnr(truth, kept.image) + 1
    assert distance(fd.deblur(counts, fitted.psf, refine=False).image, fitted.image) < 0.01
    assert np.array_equal(fd.Deblurrer(counts.shape, wide, refine=True)(counts).image, fitted.image)


def test_only_a_free_fit_widens_a_psf(shot):
    narrow = fd.psf.gaussian(1.4)
    assert distance(fd.deblur(shot[1], narrow).psf, narrow) < 1e-9
    assert sigmas(fd.deblur(shot[1], narrow, refine=True).psf) == pytest.approx([2, 2], rel=0.15)


def test_a_free_fit_finds_ellipticity(sharp, rng):
    counts = fd.simulate(sharp, fd.psf.gaussian((1.5, 2.5)), peak=2000, seed=5)[1]
    assert sigmas(fd.deblur(counts, "gaussian:2", refine=True).psf) == pytest.approx([1.5, 2.5], rel=0.15)
    stars = rng.poisson(sky.stars([1e5] * 16, squash=1.3) + 100)
    true = sky.moffat(*np.ogrid[-18:19, -18:19], squash=1.3)
    assert sigmas(fd.deblur(stars, sky.psf(3.9), refine=True).psf) == pytest.approx(sigmas(true), rel=0.04)


def test_stars_show_exactly_how_much_too_wide_a_psf_is(rng):
    result = fd.deblur(rng.poisson(sky.stars(np.geomspace(1e4, 1e6, 16)) + 100), sky.psf(4.2), refine=True)
    assert sigmas(result.psf) == pytest.approx(sigmas(sky.psf()), rel=0.04)


def test_correlated_noise_is_not_taken_for_detail(shot):
    psf, filtered = fd.psf.gaussian(2), ndimage.gaussian_filter(shot[1], 0.5)
    assert distance(fd.deblur(filtered, psf).psf, psf) < 1e-9
    assert all(
        1.5 < sigma < 2.2 for sigma in sigmas(fd.deblur(filtered).psf)
    )  # It is 2.05. A guess errs narrow.


def test_with_no_psf_a_shape_is_fitted_and_named(cli, shot):
    truth, counts, best = shot
    tifffile.imwrite("in.tif", counts.astype("u2"))
    status, _, said = cli("run", "in.tif", "-o", "out.tif")
    out = fd.files.read("out.tif")
    assert status == 0 and f"fitted to the image as {out.record['psf_used'][0]['spec']}" in said
    assert psnr(truth, out.data) > best - 1


def test_specs_work_for_arrays_as_for_files(pair, tmp_path):
    counts, options = pair[1], {"weight": 0.01, "max_iter": 3}
    np.save(tmp_path / "psf.npy", fd.psf.gaussian(1.5))
    expected = fd.deblur(counts, fd.psf.gaussian(1.5), **options).image
    for psf in ("gaussian:1.5", tmp_path / "psf.npy"):
        assert distance(fd.deblur(counts, psf, **options).image, expected) < 1e-6
        assert distance(fd.Deblurrer(counts.shape, psf, **options)(counts).image, expected) < 1e-6
    both = fd.deblur([counts, counts], ["gaussian:1.5", "airy:3"], channel_axis=0, **options)
    assert distance(both.image[0], expected) < 1e-6 and distance(both.psf[1], fd.psf.airy(3)) < 1e-9
    flat = fd.deblur(counts, SPEC, spacing=(0.1, 0.1), **options).psf
    assert distance(flat, fd.psf.widefield(*OPTICS, (0.1, 0.1))) < 1e-5
    with pytest.raises(ValueError, match="pixel size"):
        fd.deblur(counts, SPEC)
    with pytest.raises(ValueError, match="refine must be"):
        fd.deblur(counts, "gaussian:1", refine="yes")


@pytest.fixture(scope="module")
def specimen():
    """Spots and a ball, in a volume a little wider than the view."""
    random, (z, y, x) = np.random.default_rng(0), np.ogrid[-16:16, -48:48, -48:48]
    scene = 1.0 * ((3 * z) ** 2 + y**2 + x**2 < 15**2)
    scene[tuple(random.integers((3, 0, 0), (29, 96, 96), (90, 3)).T)] += 60
    return ndimage.gaussian_filter(scene, (0.4, 0.7, 0.7))


def stack_of(specimen, depth_of_plane):
    """Each plane under the PSF of its own depth."""
    light, depths = 0, np.array([depth_of_plane(plane) for plane in range(32)])
    for depth in np.unique(depths):
        psf = fd.psf.widefield(*OPTICS, VOXEL, (63, 129, 129), sample=1.36, depth=depth)
        light = light + fftconvolve(
            (specimen * (depths == depth)[:, None, None]).astype("f4"), psf.astype("f4"), "same"
        )
    light = light[:, 12:-12, 12:-12]
    return np.random.default_rng(1).poisson(light.clip(0) * 3000 / light.max())


def likeness(specimen, result):
    return np.corrcoef(specimen[:, 12:-12, 12:-12].ravel(), result.image.ravel())[0, 1]


@pytest.mark.parametrize("depth", [0, 6, -6])
def test_unstated_aberration_is_fitted(specimen, depth):
    counts = stack_of(specimen, lambda plane: depth)
    result = fd.deblur(counts, SPEC, spacing=VOXEL)
    assert any("spherical aberration" in note for note in result.notes) == bool(depth)
    true = fd.psf.widefield(*OPTICS, VOXEL, result.psf.shape, sample=1.36, depth=depth)
    assert distance(np.asarray(result.psf), true) < 0.2
    assert distance(fd.deblur(counts, result.psf, spacing=VOXEL, refine=False).image, result.image) < 2e-3
    if depth:
        plain = fd.deblur(counts, SPEC, spacing=VOXEL, refine=False)
        assert likeness(specimen, result) > likeness(specimen, plain) + 0.1


def test_the_psf_follows_depth_only_when_the_stack_does(specimen):
    spec = f"{SPEC},sample=1.36,depth=5"
    even = fd.deblur(stack_of(specimen, lambda plane: 5), spec, spacing=VOXEL)
    assert isinstance(even.psf, np.ndarray)
    counts = stack_of(specimen, lambda plane: 5 - (plane // 4 - 3.5) * 4 * 0.27)
    result = fd.deblur(counts, spec, spacing=VOXEL)
    assert isinstance(result.psf, fd.psf.Varying)
    assert likeness(specimen, result) > likeness(
        specimen, fd.deblur(counts, spec, spacing=VOXEL, refine=False)
    )


def test_a_stack_that_was_deconvolved_before_is_warned_of(specimen, rng):
    """Its file names a widefield microscope, but it has no haze, and its noise is a mottle."""
    mottle = ndimage.gaussian_filter(rng.normal(0, 300, specimen.shape), (0.5, 1.5, 1.5))
    sharp = ndimage.gaussian_filter(3000 * specimen, 1)
    stack = sharp + 500 + mottle + rng.normal(0, 3, specimen.shape)
    optics = {"na": OPTICS[0], "wavelength": [OPTICS[1]], "index": OPTICS[2], "microscope": ["widefield"]}
    result = fd.deblur(fd.files.Image(stack, "ZYX", dict(zip("ZYX", VOXEL, strict=True)), instrument=optics))
    assert any("lacks a widefield microscope's haze" in note for note in result.notes)
    sky = ndimage.maximum_filter(sharp, 5) < 20
    assert any(finding.code == "noise-uncertain" and finding.warning for finding in result.findings)
    assert result.image[sky].std() < 1.25 * stack[sky].std() and result.image.max() > 1.3 * stack.max()
