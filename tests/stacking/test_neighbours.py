"""Each frame of a series draws on its neighbours, and keeps what is its own."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
from naive import distance
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.simulation import cells

PSF = fd.psf.gaussian(1.5)
WHOLE = 2 + 30 * cells(256)
MOVES = {
    "still": lambda t, y, x: (y, x),
    "drift": lambda t, y, x: (y + 1.3 * t, x - 0.7 * t),
    "jumps": lambda t, y, x: (y + 11 * (t % 3), x - 9 * (t % 2)),
    "flow": lambda t, y, x: (y + t * np.sin(x / 25), x + t * np.cos(y / 30)),
}


def movie(move="still", fading=1.0, seed=0):
    """Nine frames' truths and counts."""
    y, x = np.mgrid[64:176, 64:184]
    truths = [fading**t * ndimage.map_coordinates(WHOLE, MOVES[move](t, y, x)) for t in range(-4, 5)]
    light = ndimage.gaussian_filter(np.array(truths), (0, 1.5, 1.5))
    return np.array(truths), np.random.default_rng(seed).poisson(light).astype("u2")


def gain(truth, counts, psf=PSF, at=4, **options):
    """In decibels of the error against the truth under the default's restoring beam."""
    truth = ndimage.gaussian_filter(truth[at], 1.3 / 2.355)
    errors = [fd.deblur(counts, psf, neighbours=n, **options).image[at] - truth for n in (0, 4)]
    return 10 * np.log10(np.square(errors[0]).mean() / np.square(errors[1]).mean())


@pytest.mark.parametrize(
    ("move", "fading"), [("still", 1), ("still", 0.9), ("drift", 1), ("jumps", 1), ("flow", 1)]
)
def test_a_dim_series_gains(move, fading):
    assert gain(*movie(move, fading)) > (1.2 if move == "flow" else 2)


def test_the_first_frame_gains_from_one_side():
    assert gain(*movie("drift"), at=0) > 1.2


@pytest.mark.parametrize(
    "options", [{"prior": "tv"}, {"weight": 0.1}, {"prior": "smooth"}, {"method": "richardson-lucy"}]
)
def test_other_priors_and_methods_gain(options):
    assert gain(*movie("drift"), **options) > 1


def test_the_papers_solver_gains():
    truth, counts = movie()
    assert (
        gain(
            truth + 20,
            counts + np.random.default_rng(1).poisson(20, counts.shape),
            method="pidal",
            weight=0.03,
        )
        > 1
    )


def test_stacks_follow_a_drift_of_the_focus(rng):
    scene = np.zeros((28, 64, 72))
    scene[tuple(rng.integers(0, n, 120) for n in scene.shape)] = 400
    scene = ndimage.gaussian_filter(scene, 0.8) + 1
    truths = np.array([np.roll(scene, (t // 2, t), (0, 2))[6:22] for t in range(-4, 5)])
    counts = rng.poisson(ndimage.gaussian_filter(truths, (0, 1.2, 1.2, 1.2)))
    assert gain(truths, counts, fd.psf.gaussian([1.2] * 3)) > 1


def test_colour_gains():
    truths, counts = (
        np.stack(bands, -1) for bands in zip(*(movie("drift", seed=n) for n in range(3)), strict=True)
    )
    results = [fd.deblur(counts, PSF, channel_axis=-1, neighbours=n).image[4] for n in (0, 4)]
    truth = ndimage.gaussian_filter(truths[4], (0.7, 0.7, 0))
    assert distance(results[1], truth) < 0.85 * distance(results[0], truth)


def test_unrelated_frames_are_left_alone(rng):
    counts = np.array([fd.simulate(2 + 30 * cells(128, seed=n), PSF, seed=n)[1] for n in range(5)])
    alone = fd.deblur(counts, PSF)
    assert distance(fd.deblur(counts, PSF, neighbours=2).image, alone.image) < 0.03
    assert "dim-series" not in [finding.code for finding in alone.findings]


def test_a_flash_stays_in_its_frame_at_its_brightness(rng):
    points = np.zeros((9, 96, 96))
    points[4, 12::24, 12::24] = 250
    counts = rng.poisson(ndimage.gaussian_filter(points, (0, 1.5, 1.5)) + 20)
    image = fd.deblur(counts, PSF, neighbours=4).image
    trace = 49 / 250 * ndimage.uniform_filter(image - 20, (1, 7, 7))[:, 12::24, 12::24].mean((1, 2))
    assert 0.85 < trace[4] < 1.15 and np.abs(np.delete(trace, 4)).max() < 0.1


def test_a_quick_spot_leaves_no_ghost(rng):
    truth, _ = movie()
    for t in range(9):
        truth[t, 50, 12 + 12 * t] += 500
    result = fd.deblur(rng.poisson(ndimage.gaussian_filter(truth, (0, 1.5, 1.5))), PSF, neighbours=4).image
    extra = 49 * ndimage.uniform_filter(result - movie()[0], (1, 7, 7))[:, 50, 12::12] / 500
    assert np.abs(extra.diagonal().mean() - 1) < 0.15 and abs(extra.diagonal(1).mean()) < 0.08


def test_flicker_is_kept(rng):
    lamp = rng.uniform(0.7, 1.3, (9, 1, 1))
    counts = rng.poisson(lamp * ndimage.gaussian_filter(WHOLE[:96, :96], 1.5))
    assert_allclose(fd.deblur(counts, PSF, neighbours=4).image.sum((1, 2)), counts.sum((1, 2)), rtol=0.01)


def test_errors_shrink_and_still_cover_the_truth():
    truth, counts = movie("drift")
    alone, helped = (fd.deblur(counts, PSF, errors=True, neighbours=n) for n in (0, 4))
    assert np.median(helped.error[4] / alone.error[4]) < 0.8
    assert (
        0.85
        < np.mean(abs(helped.image - ndimage.gaussian_filter(truth, (0, 0.6, 0.6))) < 2 * helped.error)
        < 0.997
    )
    assert 0.75 < helped.fit.chi_square < 1.1
    assert_allclose(np.nanmean(helped.residuals(counts) ** 2), helped.fit.chi_square, rtol=0.05)


def test_residuals_give_back_a_change_that_is_too_faint_to_see(rng):
    points = np.zeros((9, 240, 240))
    points[4, 12::24, 12::24] = 60
    counts = rng.poisson(ndimage.gaussian_filter(points, (0, 1.5, 1.5)) + 20)
    result = fd.deblur(counts, PSF, neighbours=4, add_residuals=True, errors=True)
    ours, raw = (81 * ndimage.uniform_filter(u[4] - 20.0, 9)[12::24, 12::24] for u in (result.image, counts))
    assert abs(ours.mean() - raw.mean()) < 3
    assert_allclose(9 * np.median(result.error), ours.std(), rtol=0.2)


def test_flaws_of_a_neighbour_stay_out():
    _, counts = movie()
    flawed = counts.astype("f4")
    flawed[3, 40, 40] = 3000
    flawed[5, 60:70, 60:70] = np.nan
    clean, result = (fd.deblur(one, PSF, neighbours=4, gain=1, offset=0).image[4] for one in (counts, flawed))
    assert distance(result, clean) < 0.02


def test_cosmic_rays_in_neighbours_cost_nothing_beside_a_bright_bead(rng):
    _, counts = movie()
    bead = np.zeros(counts.shape)
    bead[:, 12, 12] = 2e5
    counts = counts + rng.poisson(ndimage.gaussian_filter(bead, (0, 1.5, 1.5)))
    struck = counts.copy()
    struck[[1, 3, 3, 5, 5, 6], rng.integers(40, 110, 6), rng.integers(40, 110, 6)] += 20000
    clean, result = (fd.deblur(one, PSF, neighbours=4, gain=1, offset=0).image[4] for one in (counts, struck))
    assert distance(result[30:, 30:], clean[30:, 30:]) < 0.02


@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_a_warm_pixel_does_not_become_a_spot(rng, wrap):
    light = np.full((9, 96, 96), 20.0)
    light[:, 16::32, 16::32] += 26
    result = fd.deblur(wrap(rng.poisson(light)), PSF, neighbours=4, gain=1, offset=0)
    assert np.max(np.asarray(result.image[4])) < 23
    assert_array_equal(np.asarray(result.flaws[4]), light[4] > 20)


def test_a_dim_series_is_offered_them_and_a_bright_one_is_not():
    truth, counts = movie("drift")
    bright = np.random.default_rng(0).poisson(300 * ndimage.gaussian_filter(truth, (0, 1.5, 1.5)))
    results = fd.deblur(counts, PSF), fd.deblur(counts, PSF, neighbours=1), fd.deblur(bright, PSF)
    assert [any(one.code == "dim-series" for one in result.findings) for result in results] == [
        True,
        False,
        False,
    ]


def test_files_patterns_tiles_dask_and_streams_agree(cli, tmp_path):
    counts = np.stack([movie("drift", seed=seed)[1] for seed in (0, 1)])  # Channels, and then time.
    camera = {"gain": 1, "offset": 0, "read_noise": 0, "neighbours": 2}
    whole = fd.deblur(counts, PSF, channel_axis=0, **camera)
    assert_array_equal(pickle.loads(pickle.dumps(whole)).residuals(counts), whole.residuals(counts))
    tifffile.imwrite("in.ome.tif", counts, metadata={"axes": "CTYX"})
    for t in range(9):
        tifffile.imwrite(f"t{t}.tif", counts[0, t])
    flags = [
        "--psf",
        "gaussian:1.5",
        "--gain",
        "1",
        "--offset",
        "0",
        "--read-noise",
        "0",
        "--neighbours",
        "2",
    ]
    assert cli("run", "in.ome.tif", "-o", "out.ome.tif", *flags)[0] == 0
    assert cli("run", "t{t}.tif", "-o", "set.npy", *flags)[0] == 0
    assert distance(fd.files.read("out.ome.tif").data.squeeze(), whole.image) < 1e-4
    assert distance(np.load("set.npy"), whole.image[0]) < 1e-4
    tiled = fd.deblur_file("in.ome.tif", PSF, "tiled.zarr", memory="7MB", **camera)
    assert not isinstance(tiled.image, np.ndarray)
    assert distance(np.asarray(tiled.image).squeeze().swapaxes(0, 1), whole.image) < 0.03
    lazy = fd.deblur(da.from_array(counts, (1, 4, 112, 120)), PSF, channel_axis=0, **camera).image
    assert distance(lazy.compute(), whole.image) < 1e-4
    place = counts[0].astype("f4")
    fd.Deblurrer(place.shape, PSF, **camera)(place, out=place)
    assert distance(place, whole.image[0]) < 1e-4


def test_time_is_the_dimension_of_that_name():
    counts = np.stack([movie(seed=seed)[1] for seed in (0, 1)])
    named = xarray.DataArray(counts, dims=("position", "time", "y", "x"))
    camera = {"gain": 1, "offset": 0, "read_noise": 0, "neighbours": 2}
    assert (
        distance(fd.deblur(named, PSF, **camera).image.data[1], fd.deblur(counts[1], PSF, **camera).image)
        < 1e-4
    )


@pytest.mark.parametrize(
    ("image", "count", "said"),
    [
        (np.ones((40, 40)), 2, "no axis of time"),
        (fd.files.Image(np.ones((5, 40, 40)), "ZYX"), 2, "no axis of time"),
        (np.ones((5, 40, 40)), -1, "number of frames"),
        (np.ones((5, 40, 40)), True, "number of frames"),
    ],
)
def test_refusals(image, count, said):
    with pytest.raises(ValueError, match=said):
        fd.deblur(image, PSF, neighbours=count)


def test_clear_spots_keep_their_own_places(rng):
    y, x = np.ogrid[:48, :48]
    track = 24 + np.cumsum(rng.normal(0, 0.2, (24, 2)), 0)

    def spot(place, sigma):
        return np.exp(-((y - place[0]) ** 2 + (x - place[1]) ** 2) / (2 * sigma**2))

    def places(frames):
        weights = (frames - 15) * [spot(place, 1.8) for place in track]
        return np.array([(weights * axis).sum((1, 2)) / weights.sum((1, 2)) for axis in (y, x)])

    movie = rng.poisson([15 + 80 * spot(place, 1.2) for place in track])
    alone, helped = (places(fd.deblur(movie, "gaussian:1.2", neighbours=n).image) for n in (0, 4))
    assert np.sqrt(np.mean(np.square(helped - alone))) < 0.06
