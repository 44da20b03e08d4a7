"""What a user sees in the result of the call with no settings."""

import numpy as np
import pytest
import sky
from naive import psnr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import fastdeblur as fd
from fastdeblur.simulation import cells

GALAXY = 400 * np.exp(-np.hypot(sky.radius((70, 95)), 10) / 25)


@pytest.mark.parametrize(
    ("fwhm", "level", "squash"), [(3.5, 300, 1), (3.5, 300, 1.08), (2.6, 20, 1), (5.5, 2000, 1)]
)
def test_stars_are_round_and_true_on_a_quiet_sky(rng, fwhm, level, squash):
    fluxes, floor = np.geomspace(30 * fwhm * level**0.5, 2e6 if squash == 1 else 2e5, 16), level + GALAXY
    result = fd.deblur(rng.poisson(sky.stars(fluxes, fwhm=fwhm, squash=squash) + floor), sky.psf(fwhm))
    light = result.image - floor
    sigmas = light / np.sqrt(floor)
    assert result.converged and not result.notes and result.prior == "adaptive"
    assert sigmas[sky.EMPTY].std() < 0.3 and sky.false_stars(sigmas) == 0 and sky.deepest_ring(sigmas) > -1.5
    for place, flux in zip(sky.PLACES[5:], fluxes[5:], strict=True):
        position, widths = sky.position_and_widths(light, place)
        noise = np.sqrt(flux + floor[sky.radius(place) < 6].sum())  # Of the aperture, in the data themselves.
        assert sky.flux(light, place) == pytest.approx(flux, abs=0.05 * flux + noise)
        assert_allclose(position, place, atol=max(0.15, 0.04 * fwhm))
        assert 1.1 < widths[0] <= widths[1] < max(0.65 * fwhm, 1.75) and widths[1] - widths[0] < 0.6


def test_a_bright_source_that_is_no_point_digs_no_moat(rng):
    blobs = gaussian_filter(sky.stars(np.geomspace(1e4, 1e6, 16)), (1.2, 2))
    sigmas = (fd.deblur(rng.poisson(blobs + 400), sky.psf()).image - 400) / 20
    assert sky.deepest_ring(sigmas) > -2 and sigmas.min() > -4 and sky.false_stars(sigmas) == 0


@pytest.fixture
def spots_in_a_cell(rng):
    """For each of three spots in a stack: its light over the true one, and the depth of its moat."""
    z, y, x = np.ogrid[-12:12, -32:32, -32:32]
    cell = 20 + 60 * np.exp(-(z**2 / 200 + (y**2 + x**2) / 900))
    places = [(0.3, -12.4, 9.2), (-3.5, 14.1, -6.7), (4, 3, 15.5)]
    sigma = np.hypot([1.4, 1.6, 1.6], 12**-0.5)  # A pixel's own width counts too.
    spots = sum(
        np.exp(-sum((a - b) ** 2 / (2 * s * s) for a, b, s in zip((z, y, x), p, sigma, strict=True)))
        for p in places
    )
    blurred_cell = gaussian_filter(cell, [1.4, 1.6, 1.6])
    counts = rng.poisson(blurred_cell + 2e4 * spots / (15.75 * sigma.prod()))
    light = fd.deblur(counts, fd.psf.gaussian([1.4, 1.6, 1.6])).image - cell
    radii = [np.sqrt(sum((a - b) ** 2 for a, b in zip((z, y, x), p, strict=True))) for p in places]
    return [light[r < 4].sum() / 2e4 for r in radii], [-light[(r > 3) & (r < 7)].min() for r in radii]


def test_spots_in_a_cell_of_a_stack(spots_in_a_cell):
    fluxes, moats = spots_in_a_cell
    assert np.mean(fluxes) == pytest.approx(1, abs=0.04)
    assert max(moats) < 0.7 * 80**0.5  # In sigmas of the cell.


def test_each_spot_in_a_stack_has_its_light(spots_in_a_cell):
    assert_allclose(spots_in_a_cell[0], 1, atol=0.08)


def test_dim_spots_on_the_slopes_of_a_cell_keep_most_of_their_light(rng):
    z, y, x = np.ogrid[-14:14, -36:36, -36:36]
    cell = 20 + 60 * np.exp(-(z**2 / 200 + (y**2 + x**2) / 900))
    points = np.zeros(cell.shape)
    points[14, 14::22, 14::22] = 3000
    sigma = (2.2, 1.4, 1.4)
    counts = rng.poisson(gaussian_filter(cell + points, sigma))
    light = fd.deblur(counts, fd.psf.gaussian(sigma)).image - cell
    near = gaussian_filter(points, 1, truncate=3) > 0
    assert light[near].sum() == pytest.approx(points.sum(), rel=0.25)


def test_many_passes_do_not_drift_from_the_scene(blur):
    truth, counts = fd.simulate(cells(128) + 0.05, blur, peak=1000)
    usual = fd.snr(truth, fd.deblur(counts, blur).image)
    assert fd.snr(truth, fd.deblur(counts, blur, tol=0, max_iter=301).image) > usual - 0.5


def test_a_filament_stays_a_line(blur):
    line = np.exp(-0.5 * ((sky.ROWS - 0.4 * sky.COLUMNS - 40) / 0.8) ** 2)
    beading = []
    for seed in range(6):
        truth, counts = fd.simulate(10 + 100 * line, blur, seed=seed)
        along = ((fd.deblur(counts, blur).image - 10) * line).sum(0)[10:-10] / (100 * line**2).sum(0)[10:-10]
        assert along.mean() > 0.8
        beading.append(along.std() / along.mean())
    assert np.mean(beading) < 0.14
    assert ((counts - 10) * line).sum() < 0.6 * ((truth - 10) * line).sum()


def test_a_gentle_slope_gets_no_terraces(blur):
    truth, counts = fd.simulate(60 + 400 * np.exp(-(sky.radius((80, 80)) ** 2) / 1800), blur)
    slope, true = (
        np.hypot(*np.gradient(u))[abs(sky.radius((80, 80)) - 32) < 16]
        for u in (fd.deblur(counts, blur).image, truth)
    )
    assert np.mean(slope < 0.4 * true) < 0.01 and np.mean(slope > 2 * true) < 0.01


def test_a_dark_line_is_not_filled(blur):
    scene = np.full((96, 96), 1000.0)
    scene[:, 47:50] = 100
    assert np.median(fd.deblur(fd.simulate(scene, blur)[1], blur).image[:, 48]) < 215


@pytest.mark.parametrize("peak", [10, 1000])
def test_beats_the_best_richardson_lucy(blur, peak):
    truth, counts = fd.simulate(cells(256), blur, peak=peak)
    scores = []
    fd.deblur(
        counts,
        blur,
        method="richardson-lucy",
        max_iter=100,
        callback=lambda s: scores.append(psnr(truth, s.image)),
    )
    result = fd.deblur(counts, blur)
    assert result.converged and not result.notes
    assert psnr(truth, result.image) > max(scores)
    assert result.image.sum() == pytest.approx(counts.sum(), rel=0.01)


def test_its_choices_repeat_a_run_and_its_weight_smooths(pair, blur):
    first = fd.deblur(pair[1], blur)
    assert (first.gain, first.offset, first.read_noise) == (1, 0, 0)
    for same in ({}, {"prior": "auto"}, {"weight": first.weight, "prior": first.prior}, {"threads": 1}):
        assert_array_equal(fd.deblur(pair[1], blur, **same).image, first.image)
    rough = [
        np.diff(fd.deblur(pair[1], blur, prior="adaptive", weight=w).image).std() for w in (0.003, 0.01, 0.03)
    ]
    assert rough == sorted(rough, reverse=True)


def test_a_callback_sees_the_stars_sharpen(rng):
    seen, image = [], rng.poisson(sky.stars([1e5] * 16) + 100)
    result = fd.deblur(image, sky.psf(), callback=lambda s: seen.append(s.image))
    assert len(seen) == result.iterations and seen[-1].max() > 2 * seen[0].max() > image.max()
    assert seen[7].sum() == pytest.approx(
        result.image.sum(), rel=0.01
    )  # The last plain step keeps the light.


def test_a_sky_below_zero_keeps_its_faint_stars(rng):
    image = sky.stars([400] * 8 + [2e4] * 8) - 10 + rng.normal(0, 10, sky.ROWS.shape) + 20 * (sky.ROWS > 80)
    result = fd.deblur(image, sky.psf())
    before, after = (np.mean([sky.flux(u, place) for place in sky.PLACES[:8]]) for u in (image, result.image))
    assert after == pytest.approx(before, rel=0.5)  # At 6 sigma, they are shrunk.
    assert np.median(result.image[:70]) == pytest.approx(-10, abs=1)
