"""The finishing solve: its kernels against their twins, where it works, and what it leaves alone."""

import dask.array as da
import numpy as np
import pytest
import sky
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.kernels import lucy, spots
from fastdeblur.operators import Grid, Psf, Workspace
from fastdeblur.simulation import cells
from fastdeblur.solvers import Photons, Problem
from fastdeblur.solvers.canvas import Canvas
from fastdeblur.solvers.learned import finish, patchwork, refit
from fastdeblur.solvers.learned.misfit import Scales
from fastdeblur.solvers.learned.patchwork import Patchwork
from fastdeblur.solvers.learned.spots import take_up_spots
from fastdeblur.solvers.surroundings import widened


@pytest.fixture
def steps(monkeypatch):
    """The number of pixels in each step that the finishing solve takes."""
    sizes, step = [], lucy.gated_step

    def counted(state, *others):
        sizes.append(state.latest.size)
        step(state, *others)

    monkeypatch.setattr(lucy, "gated_step", counted)
    return sizes


def test_a_gated_step(rng):
    latest, onward, floor, lengths, gate, descent = rng.uniform(0, 2, (6, 3, 7, 19))
    gate[gate < 0.5] = 0
    background = np.full((1, 1, 19), 0.7)
    start = np.where(gate > 0, onward, latest)
    new = np.clip(start + gate * lengths * (start + 0.7 + 0.01) * (descent - 1), floor, 3)
    expected = np.clip(new + 0.4 * (new - latest) + 0.5 * (new - start), floor, 3)
    state = lucy.Gated(latest, onward, floor, lengths, background)
    lucy.gated_step(state, gate, lucy.LucyStep(0.4, 0.5, 0.0, 3.0, 0.01), descent - 1)
    assert_allclose(latest, new)
    assert_allclose(onward, expected)


@pytest.mark.parametrize("shape", [(1, 21, 30), (3, 8, 17)])
def test_the_mean_squares_of_blocks(rng, shape):
    u, counts = rng.normal(0.5, 1, (2, *shape))
    canvas = Canvas(Grid(shape, tuple(map(slice, [0] * 3, shape)), False))
    expected = [canvas.coarse(u**2 * (counts >= 0)), canvas.coarse(1.0 * (counts >= 0))]
    assert_allclose(canvas.mean_squares(u, counts), expected)


def test_widening_is_a_maximum_filter(rng):
    blocks = rng.random((5, 9, 12))
    assert_array_equal(widened(blocks, (1, 0, 3)), ndimage.maximum_filter(blocks, (3, 1, 7)))


def test_the_light_that_points_lack(rng):
    psf = fd.psf.gaussian((1.2, 1.6), size=(7, 9))
    offsets = np.argwhere(psf[None] > 0) - (0, 3, 4)
    ring = np.array([(0, 0, 6), (0, 5, 0), (0, 0, -6), (0, -5, 0)])
    truth = np.full((1, 90, 90), 20.0)
    truth[0, 15::20, 15::20] += rng.uniform(50, 300, (4, 4))
    scene = 0.4 * truth + 12
    model = ndimage.convolve(scene, psf[None])
    counts = rng.poisson(ndimage.convolve(truth, psf[None]) + 3).astype(float)
    smoothed = ndimage.gaussian_filter(counts - 3, (0, 1, 1))
    maps = spots.Maps(
        counts, np.full((1, 1, 90), 3.0), np.ones((1, 1, 90)), scene, model, counts - 3, smoothed
    )
    point = spots.Point(offsets, psf.ravel(), ring, np.zeros(3, np.int64), np.array([0, 20, 20]))
    window = np.array([(0, 1), (7, 83), (7, 83)])
    spots.lacking_light(maps, point, spots.Limits(1.0, 3.9, 4.5, 9.0, 12.0), window, out := 0 * counts)

    expected = 0 * counts
    power = np.square(psf).sum()
    for _, y, x in np.argwhere((smoothed == ndimage.maximum_filter(smoothed, 3))[:, 8:82, 8:82]) + (0, 8, 8):
        near = np.s_[0, y - 3 : y + 4, x - 4 : x + 5]
        level = model[0, y + ring[:, 1], x + ring[:, 2]].mean()
        shown = (psf * (counts[near] - 3 - level)).sum()
        floor = level + 3 + 0.375 * power
        height = 2 * (np.sqrt(floor + shown) - np.sqrt(floor)) / np.sqrt(power)
        unexplained = (psf * (counts[near] - 3 - model[near])).sum() / power
        lacking = min(shown / power - (scene[near] - level).clip(0).sum(), unexplained)
        expected[0, y, x] = np.interp(height, (3.9, 4.5, 9, 12), (0, 1, 1, 0)) * max(lacking, 0)
        own = model[near] - level
        weights = own / (level + 4 + own.clip(0))
        matched, strength = (weights * (counts[near] - 3 - model[near])).sum(), (weights * own).sum()
        excess = strength and max(1 - 4 * strength / matched**2, 0) * np.clip(matched / strength, -0.25, 0.25)
        expected[0, y, x] += np.interp(height, (9, 12), (0, 1)) * excess * (scene[near] - level).clip(0).sum()
    assert_allclose(out, expected, atol=1e-4)
    assert 5 < np.count_nonzero(out) <= 16


def test_a_patchwork_holds_each_wanted_block_once_with_its_surroundings(rng):
    wanted = np.zeros((1, 100, 120), bool)
    wanted[0, [0, 50, 51, 52, 99], [3, 60, 61, 90, 119]] = True
    origin = np.array([0, 5, 6])
    values = rng.random((1, 410, 492))
    patches = Patchwork.around(wanted, np.array([0, 8, 8]), values.shape, origin)
    assert len(patches.patches) == 4 and np.prod(patches.shape) < 0.02 * values.size
    blurred = ndimage.uniform_filter(patches.cut(values, patches.room_in(np.empty_like(values))), (1, 9, 9))
    own = patches.cut_blocks(1.0 * wanted)
    patches.add(blurred * np.kron(own, np.ones((4, 4))), out := 0 * values)
    on_grid = np.pad(np.kron(wanted, np.ones((4, 4))), [(0, 0), (5, 5), (6, 6)]) > 0
    assert_allclose(out[on_grid], ndimage.uniform_filter(values, (1, 9, 9))[on_grid])
    patches.put_blocks(2 * own, blocks := np.zeros(wanted.shape))
    assert_array_equal(blocks, 2 * wanted)
    assert Patchwork.around(~wanted, np.array([0, 8, 8]), values.shape, origin) is None


@pytest.fixture
def crowded_corner(rng):
    """A dim field, with a cluster in it that is too bright for the networks to fit."""
    scene = 20 + 30 * cells(400)
    scene[100:130, 250:280] += 3e6 * (rng.random((30, 30)) < 0.05)
    psf = fd.psf.disc(3)
    return rng.poisson(fftconvolve(np.pad(scene, 3, "reflect"), psf, "valid").clip(0)), psf


def test_it_works_only_where_it_is_needed(crowded_corner, steps, monkeypatch):
    image, psf = crowded_corner
    result = fd.deblur(image, psf, gain=1, offset=0)
    assert steps and max(steps) < 0.2 * image.size
    monkeypatch.setattr(patchwork, "_MOST", 0)
    whole = fd.deblur(image, psf, gain=1, offset=0)
    assert np.abs(whole.image - result.image).max() < 0.01 * result.image.max()
    monkeypatch.setattr(finish, "refit", lambda *_: False)
    mix = fd.deblur(image, psf, gain=1, offset=0)
    assert result.fit.chi_square - 1 < 0.2 * (mix.fit.chi_square - 1)
    assert_allclose(result.image[200:], mix.image[200:], rtol=0.01)  # Only its total light is matched again.


def test_a_source_that_cannot_be_fitted_does_not_stop_its_region():
    work = Workspace((400, 400), Psf(fd.psf.gaussian(1.2)), False, np.dtype("f4"))
    stalled = Scales.of(work).stalled_in_region
    before = np.full((1, 100, 100), 0.4, "f4")
    before[0, 20:30, 20:30] = 20
    assert stalled(0.95 * before, before)[0, 25, 25] == 1
    after = np.where(before > 1, before / 2, before)
    before[0, 40:43, 40:43] = after[0, 40:43, 40:43] = 1e6
    assert stalled(after, before)[0, 25, 25] == 0


def test_it_gives_up_early_under_a_wrong_psf(rng, steps):
    scene = 50 + 3e5 * (rng.random((200, 200)) < 0.01)
    fd.deblur(rng.poisson(ndimage.gaussian_filter(scene, 1.2)), "gaussian:1.8", gain=1, offset=0)
    assert 0 < len(steps) <= 5


def test_a_patch_at_the_edge_changes_nothing_within_reach_of_the_next():
    wanted = np.zeros((1, 100, 120), bool)
    wanted[0, [99, 99, 50, 0, 40], [30, 119, 0, 70, 40]] = True
    patches = Patchwork.around(wanted, np.array([0, 16, 16]), (1, 480, 560), np.array([0, 40, 40]))
    changed = patches.cut_blocks(1.0 * wanted) > 0
    assert changed.sum() > wanted.sum()  # The margin is fitted too.
    owner = np.zeros(patches.shape, int)
    for number, patch in enumerate(patches.patches, 1):
        owner[patch.pixels.target] = number
    owner = owner[:, ::4, ::4]
    for number in range(1, 6):
        reached = ndimage.maximum_filter(changed & (owner == number), (1, 9, 9), mode="wrap")
        assert (owner[reached] == number).all()


def test_tiles_get_it_too(crowded_corner):
    image, psf = crowded_corner
    whole = fd.deblur(image, psf, gain=1, offset=0).image
    tiled = fd.deblur(da.from_array(image, (120, 260)), psf, gain=1, offset=0).image.compute()
    assert np.abs(tiled - whole).max() < 0.01 * whole.max()


@pytest.mark.parametrize("shape", [(200, 200), (16, 64, 64)])
def test_a_dim_image_takes_no_step(rng, steps, shape):
    psf = fd.psf.gaussian([1.3] * len(shape))
    scene = 5 + 20 * (ndimage.gaussian_filter(rng.normal(size=shape), 3) > 0.01)
    fd.deblur(rng.poisson(ndimage.gaussian_filter(1.0 * scene, 1.3)), psf)
    assert not steps


def test_where_the_psf_is_to_blame_it_digs_no_pit_and_the_run_warns(rng):
    image = rng.poisson(200 + 2e5 * sky.moffat(sky.ROWS - 60, sky.COLUMNS - 100, 3))
    result = fd.deblur(image, sky.psf(6), gain=1, offset=0)
    assert {"source-lost", "local-misfit"} & {finding.code for finding in result.findings if finding.warning}
    assert result.image.min() > 200 - 3 * 200**0.5


def test_a_misfit_that_no_step_can_mend_leaves_the_mix(rng, steps, monkeypatch):
    image = rng.poisson(400, sky.ROWS.shape) + 35 * (-1) ** (sky.ROWS + sky.COLUMNS)
    result = fd.deblur(image, sky.psf(), gain=1, offset=0, read_noise=0, find_flaws=False)
    assert 0 < len(steps) <= 5
    monkeypatch.setattr(refit, "_STEPS", ())
    assert_array_equal(
        result.image, fd.deblur(image, sky.psf(), gain=1, offset=0, read_noise=0, find_flaws=False).image
    )


def test_spots_of_five_sigma_keep_their_light():
    psf = fd.psf.gaussian(1.4)
    points = np.zeros((384, 384), bool)
    points[12::24, 12::24] = True
    light = 5 * np.sqrt(40 / np.square(psf).sum())
    counts = fd.simulate(40 + light * points, psf)[1]
    change = ndimage.convolve(fd.deblur(counts, psf).image - counts, np.hypot(*np.ogrid[-6:7, -6:7]) <= 5)
    assert 0.85 < 1 + change[points].mean() / light < 1.1


def test_an_empty_sky_gets_next_to_no_spots_and_no_texture(rng):
    image = fd.deblur(rng.poisson(40, (700, 700)), "gaussian:1.4").image
    assert image.std() < 0.08 * 40**0.5 and ndimage.label(image > 40 + 1.5 * 40**0.5)[1] <= 6


def stripes(angle, period, contrast):
    along = np.cos(angle) * sky.ROWS + np.sin(angle) * sky.COLUMNS
    return contrast * np.cos(2 * np.pi * along / period)


def test_faint_stripes_are_sharpened_and_not_smoothed_away(rng):
    psf = fd.psf.gaussian(1.6)
    waves = stripes(1, 4.5, 0.15)
    image = fd.simulate(500 * (1 + waves), psf)[1]
    before, after = (
        (one * waves)[16:-16, 16:-16].mean() for one in (image - 500.0, fd.deblur(image, psf).image - 500)
    )
    assert after > 1.5 * before


def test_a_cameras_banding_is_not_taken_for_texture(rng, monkeypatch):
    found, search = [], finish.take_up_texture
    monkeypatch.setattr(finish, "take_up_texture", lambda *given: found.append(search(*given)))
    fd.deblur(rng.poisson(500, sky.ROWS.shape) + rng.normal(0, 6, (160, 1)), "gaussian:1.6", gain=1, offset=0)
    assert found == [False]


def test_the_peaks_along_a_ridge_share_one_correction(rng):
    """The mix of an oblique filament is a fifth too bright, and each plane has a peak on it."""
    psf = fd.psf.gaussian((3.5, 2.2, 2.2))
    z, y, x = np.indices((40, 40, 64))
    truth = 3 + 300 * np.exp(-(np.square(y - 20) + np.square(x - z - 12)) / 4)
    counts = rng.poisson(fftconvolve(np.pad(truth, [(n // 2,) * 2 for n in psf.shape], "wrap"), psf, "valid"))
    work = Workspace(truth.shape, Psf(psf), True, np.dtype("f4"))
    problem = Problem(work, Photons(counts.astype("f4"), 0.0))
    u, model, *free = work.buffers(5)[:5]
    u[...] = 1.2 * truth
    work.blur.forward(u, model)
    take_up_spots(problem, Canvas(work.grid), u, model, 1.0, 0, free)
    on_ridge = (u / truth)[truth > 300][8:-8]
    assert 0.7 < on_ridge.min() < 1.15


@pytest.mark.parametrize("radius", [44, 53, 61, 67])
def test_a_bright_disc_gets_no_bumps_on_its_limb(rng, radius):
    psf = fd.psf.moffat(5, 3)
    distance = np.hypot(*np.indices((176, 176)) - np.c_[[85.3, 89.6]][..., None])
    counts = fd.simulate(100 + 8000.0 * (distance < radius), psf)[1]
    assert fd.deblur(counts, psf).image[distance > radius + 3].max() < 250
