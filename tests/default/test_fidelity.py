"""The default draws nothing that is not there, loses nothing that the data show, and keeps the light."""

import dask.array as da
import numpy as np
import pytest
import sky
from naive import distance
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.simulation import cells
from fastdeblur.solvers.learned.passes import shipped


def observed(rng, scene, psf, level=500):
    return rng.poisson(fftconvolve(scene, psf / psf.sum(), "same").clip(0) + level)


def galaxies(size, index, flux):
    """One in each 40 x 40 cell, twice as long as it is wide."""
    y, x = (np.mgrid[:200, :200] + 0.5) / 5 - 20.5
    light = np.exp(-(2 * index - 1 / 3) * (np.hypot(x, 2 * y) / size + 1e-3) ** (1 / index))
    return np.tile(flux * light.reshape(40, 5, 40, 5).sum((1, 3)) / light.sum(), (4, 4))


def test_a_clipped_body_gets_no_core(rng):
    truth = np.where(sky.radius((80, 80)) < 14, 1150.0, 100)
    image = np.minimum(rng.poisson(ndimage.gaussian_filter(truth, 1.6)), 1023)
    assert fd.deblur(image, "gaussian:1.6").image.max() < 1.5 * 1150


def test_a_clipped_core_gets_no_colour(rng):
    nebula = 500 * np.exp(-sky.radius((80, 80)) / 30) + 15
    image = np.clip(
        257 * (nebula[..., None] * [0.9, 1, 1.1] + rng.normal(0, 3, (160, 160, 3))), 0, 65535
    ).astype("u2")
    white = fd.deblur(image, "moffat:4,3", channel_axis=-1).image[(image == 65535).all(-1)]
    assert np.percentile(white.max(1) / white.min(1), 90) < 1.3


@pytest.mark.parametrize("kind", ["png", "jpg"])
def test_a_blown_highlight_stays_white(rng, tmp_path, kind):
    light = (0.3 + 0.25 * cells(96))[..., None] * [1, 0.85, 0.8]
    light[20:70, 28:42] = light[20:70, 47:60] = 3
    white, light = (
        light[..., 0] == 3,
        rng.poisson(4000 * ndimage.gaussian_filter(light, (1.3, 1.3, 0))) / 4000,
    )
    picture = Image.fromarray((255 * (1.055 * light.clip(0, 1) ** (1 / 2.4) - 0.055)).round().astype("u1"))
    picture.save(tmp_path / f"in.{kind}", quality=92)
    fd.deblur_file(tmp_path / f"in.{kind}", "gaussian:1.3", tmp_path / "out.png")
    assert np.asarray(Image.open(tmp_path / "out.png"))[ndimage.binary_erosion(white)].min() >= 240


def test_a_planet_gets_no_rim(rng):
    r = sky.radius((80, 80))
    truth = 300 + 35000 * (r < 56) * (0.55 + 0.45 * np.sqrt(np.clip(1 - (r / 56) ** 2, 0, 1)))
    psf = fd.psf.airy(6, size=45) + fd.psf.moffat(9, 2.5, size=45)
    u = fd.deblur(observed(rng, 5 * (truth - 300), psf, 1500) / 5, psf).image
    assert_allclose(*([a[r.astype(int) == k].mean() for k in range(44, 54)] for a in (u, truth)), 0.04)


def test_a_smooth_galaxy_gets_no_pits(rng):
    u, ring = fd.deblur(observed(rng, galaxies(2, 4, 1.5e5), sky.psf(4)), sky.psf(4)).image, np.ones((3, 3))
    ring[1, 1] = 0
    assert (ndimage.minimum_filter(u, footprint=ring) - u).max() < 1.5 * 500**0.5


def test_a_faint_galaxy_gets_sharper(rng):
    image = observed(rng, galaxies(2, 1, 3300), sky.psf(4))
    core = np.tile(np.hypot(*np.ogrid[-20:20, -20:20]) <= 2, (4, 4))
    assert (fd.deblur(image, sky.psf(4)).image - 500)[core].sum() > 1.3 * (image - 500)[core].sum()


def test_a_close_double_is_not_drawn_single(rng):
    image = rng.poisson(
        500 + sum(1.3e5 * sky.moffat(sky.ROWS - 80.2, sky.COLUMNS - x, 4) for x in (79, 81.4))
    )
    down, across = (sky.ROWS - 80.2) ** 2, (sky.COLUMNS - 80.2) ** 2

    def ellipticity(values):
        weights = (values - 500) * np.exp(-(down + across) / 18)
        return (weights * (across - down)).sum() / (weights * (across + down)).sum()

    assert ellipticity(fd.deblur(image, sky.psf(4)).image) > 2 * ellipticity(image)


def test_dim_lines_are_not_merged():
    truth, left = np.full((128, 128), 20.0), np.arange(15, 120, 30)
    truth[:, left] = truth[:, left + 5] = 80
    counts = fd.simulate(truth, fd.psf.gaussian(1.6))[1]
    before, after = (u.mean(0) - 20 for u in (counts, fd.deblur(counts, "gaussian:1.6").image))
    filled = [(p[left + 2] + p[left + 3]).sum() / (p[left] + p[left + 5]).sum() for p in (before, after)]
    assert filled[1] < filled[0]


@pytest.mark.parametrize("stated", [{}, {"gain": 0.5 / 60, "offset": 500, "read_noise": 5 / 60}])
def test_a_dim_emccd_frame_keeps_its_light(rng, blur, stated):
    photons = fd.simulate(cells(192) + 0.02, blur, peak=1)[1]
    image = np.round(rng.gamma(photons + 1e-9, 60) + rng.normal(500, 10, photons.shape))
    light = fd.deblur(image, blur, **stated).image.mean() - (0 if stated else 500)
    assert light == pytest.approx(image.mean() - 500, rel=0.02)


def test_a_dark_frame_can_be_the_background(rng, blur):
    (truth, counts), dark = (
        fd.simulate(cells(160) + 0.02, blur, peak=40),
        np.tile(rng.normal(100, 3, 160), (160, 1)),
    )
    image = np.round(2 * (counts + rng.normal(0, 1.3, counts.shape)) + dark)
    u = fd.deblur(image, blur, background=dark).image
    assert u.mean() == pytest.approx(2 * truth.mean(), rel=0.02)
    assert distance(u, 2 * truth) < 1.06 * distance(fd.deblur(image - dark, blur).image, 2 * truth)


def test_a_cell_keeps_its_light(rng, blur):
    levels = np.geomspace(5, 5000, 16)
    truth = 10 + sum(level * (sky.radius(place) < 8) for level, place in zip(levels, sky.PLACES, strict=True))
    counts = fd.simulate(truth, blur)[1]
    u = fd.deblur(counts, blur).image
    assert u.sum() == pytest.approx(counts.sum(), rel=0.002)
    assert_allclose(
        *([(a - 10)[sky.radius(place) < 14].sum() for place in sky.PLACES[2:]] for a in (u, counts)), 0.03
    )


def test_an_idle_bound_changes_nothing(pair, blur):
    assert_array_equal(fd.deblur(pair[1], blur, bounds=(0, 1e12)).image, fd.deblur(pair[1], blur).image)
    assert fd.deblur(pair[1], blur, bounds=(30, 120)).image.max() == pytest.approx(120, rel=1e-5)


def exposed_white_stars(seed):
    light = sky.stars(np.geomspace(500, 1200, 16))[..., None] * [1, 1, 1] + [230, 200, 205]
    return np.random.default_rng(seed).poisson(light).astype("f4")


@pytest.fixture(scope="module")
def white_stars():
    return exposed_white_stars(3)


def test_the_bands_of_a_colour_image_share_their_choices():
    def tint(image):
        cores = np.array([(image - [230, 200, 205])[sky.radius(place) < 1.6].sum(0) for place in sky.PLACES])
        return np.median(cores.std(1) / cores.mean(1))

    def tints(image):
        shared = fd.deblur(image, sky.psf(), channel_axis=-1).image
        apart = fd.deblur(np.moveaxis(image, -1, 0), sky.psf(), channel_axis=0).image
        return tint(shared), tint(np.moveaxis(apart, 0, -1)), tint(image)

    shared, apart, data = np.mean([tints(exposed_white_stars(seed)) for seed in range(8)], 0)
    assert shared < min(data, 0.8 * apart)


def test_colours_do_not_bleed(blur):
    image = np.stack(
        [
            fd.simulate(scene, blur, seed=n)[1]
            for n, scene in enumerate((300 * cells(96), *np.full((2, 96, 96), 40)))
        ],
        -1,
    )
    u = fd.deblur(image, blur, channel_axis=-1).image
    assert abs(np.polyfit(u[..., 0].ravel(), u[..., 1].ravel(), 1)[0]) < 0.015
    assert u[..., 1].std() < 0.5 * image[..., 1].std()


def test_colour_in_tiles(white_stars, tmp_path):
    whole = fd.deblur(white_stars, "gaussian:1.5", channel_axis=-1).image
    fd.files.write(tmp_path / "in.tif", fd.files.Image(white_stars, "YXS"))
    on_disk = fd.deblur_file(tmp_path / "in.tif", "gaussian:1.5", tmp_path / "out.tif", memory="8MB").image
    lazy = fd.deblur(da.from_array(white_stars, (90, 90, 3)), "gaussian:1.5", channel_axis=-1).image
    for tiled in (np.asarray(on_disk), lazy.compute()):
        assert np.abs(tiled - whole).max() < 0.1 * 200**0.5


def test_tolerance_and_limit_end_a_run(pair, blur):
    usual = fd.deblur(pair[1], blur)
    with pytest.warns(fd.DeblurWarning, match="not converged after 4"):
        short = fd.deblur(pair[1], blur, max_iter=4)
    loose, tight = (fd.deblur(pair[1], blur, tol=tol) for tol in (0.2, 0.004))
    assert loose.iterations <= usual.iterations < tight.iterations < 500
    assert loose.converged and tight.converged
    assert fd.deblur(pair[1], blur, tol=10).iterations == len(shipped(False)[0].strides)
    assert fd.deblur(pair[1], blur, callback=lambda state: state.iteration == 7).reason == "callback"
    for result in (short, loose, tight, fd.deblur(pair[1], blur, tol=0, max_iter=300)):
        assert fd.snr(pair[0], result.image) > fd.snr(*pair) + 1.5


@pytest.mark.parametrize("blurred_by", ["its own", "another"])
def test_a_small_stack_under_a_wide_psf_keeps_its_light(rng, blurred_by):
    psf, scene = fd.psf.widefield(1.3, 520, 1.515, (0.3, 0.1, 0.1), (11, 35, 35)), np.full((8, 24, 24), 20.0)
    scene[4, 6::12, 6::12] = 2e5 if blurred_by == "its own" else 2e4
    counts = observed(rng, scene, psf if blurred_by == "its own" else fd.psf.gaussian([1.2, 1, 1]), 0)
    assert fd.deblur(counts, psf, refine=False).fit.flux == pytest.approx(1, abs=0.1)
