"""The default on stacks as people record them: finely or coarsely sampled, sheared, hazy, thin and bright."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd


def recorded(rng, scene, psf, peak, sky):
    """The counts, and the factor that turns the scene into photons."""
    light = fftconvolve(scene, psf, "same").clip(0)
    return rng.poisson(peak * light / light.max() + sky), peak / light.max()


def light_round(image, places, reach):
    boxes = (tuple(slice(at - n, at + n + 1) for at, n in zip(place, reach, strict=True)) for place in places)
    return np.array([(image[box] - np.median(image)).sum() for box in boxes])


def test_spots_in_a_finely_stepped_stack_keep_their_light(rng):
    psf = fd.psf.confocal(0.5, 560, 1, (0.35, 0.25, 0.25))
    places = [(rng.integers(22, 34), y, x) for y in (12, 34) for x in (12, 34)]
    scene = np.zeros((56, 48, 48))
    scene[tuple(np.transpose(places))] = 1
    image, flux = recorded(rng, scene, psf, 150, 5)
    assert light_round(fd.deblur(image, psf).image, places, (15, 5, 5)) / flux == pytest.approx(1, abs=0.2)


def test_bright_spots_in_a_widefield_stack_keep_their_light(rng):
    psf = fd.psf.widefield(1.2, 560, 1.33, (0.3, 0.11, 0.11), size=(41, 91, 91))
    places = [
        (rng.integers(9, 15), y + rng.integers(4), x + rng.integers(4))
        for y in (30, 62, 94)
        for x in (30, 62, 94)
    ]
    scene = np.zeros((24, 128, 128))
    scene[tuple(np.transpose(places))] = lights = np.geomspace(0.05, 1, len(places))
    image, flux = recorded(rng, scene, psf, 8000, 40)
    kept = light_round(fd.deblur(image, psf).image, places, (5, 6, 6)) / (flux * lights)
    assert kept == pytest.approx(1, abs=0.08)


def test_more_light_parts_a_close_pair_along_z(rng):
    psf = fd.psf.confocal(1.3, 560, 1.515, (0.15, 0.06, 0.06))
    scene = np.zeros((28, 48, 48))
    scene[[12, 15], 12::24, 12::24] = 1
    dips = []
    for peak in (60, 20000):
        profile = fd.deblur(recorded(rng, scene, psf, peak, 20)[0], psf).image[:, 11::24, 11::24]
        dips.append(profile[13:15].sum((1, 2)).min() / profile[[12, 15]].sum((1, 2)).min())
    assert dips[1] < min(0.8, dips[0])


@pytest.mark.parametrize("azimuth", [0, 270])
def test_a_sheared_membrane_stays_closed(rng, azimuth):
    psf = fd.psf.lightsheet(1, 520, 1.33, (0.35, 0.15, 0.15), thickness=1.8, angle=32, azimuth=azimuth)
    z, y, x = np.ogrid[-20:20, -44:44, -44:44]
    slide = 0.35 * np.cos(np.radians(32)) * z
    y, x = (0.15 * y, 0.15 * x - slide) if azimuth == 0 else (0.15 * y + slide, 0.15 * x)
    scene = np.exp(-0.5 * ((np.sqrt((0.185 * z) ** 2 + y**2 + x**2) - 2.6) / 0.13) ** 2)
    membrane = fd.deblur(recorded(rng, scene, psf, 600, 10)[0], psf).image[scene > 0.9] - 10
    assert np.mean(membrane < np.median(membrane) / 4) < 0.03


def test_tiles_of_a_sheared_stack_agree_with_the_whole(rng):
    psf = fd.psf.lightsheet(1, 520, 1.33, (0.3, 0.2, 0.2), thickness=0.8, angle=40)
    scene = ndimage.gaussian_filter(rng.pareto(1.2, (24, 40, 160)), 0.7)
    image = recorded(rng, scene, psf, 500, 10)[0]
    whole = fd.deblur(image, psf, gain=1, offset=0).image
    tiled = fd.deblur(da.from_array(image, (24, 40, 83)), psf, gain=1, offset=0).image.compute()
    assert np.abs(tiled - whole).max() < 0.02 * whole.max()


def fine_ripple(image, inside):
    """The rms of what has a period of about two pixels, over the mean."""
    fast = [ndimage.convolve1d(image, np.poly(np.ones(24)) / 2**24, axis)[inside] for axis in (1, 2)]
    return np.sqrt(np.square(fast).sum(0).mean()) / image[inside].mean()


def test_bright_tubules_get_no_ribs(rng):
    psf = fd.psf.widefield(1.3, 560, 1.515, (0.25, 0.09, 0.09), size=(31, 81, 81))
    z, y, x = np.ogrid[:16, :80, :80]
    rings = ((7, 30, 35, 20), (9, 50, 45, 26), (6, 10, 60, 35))
    scene = sum(np.exp(-(((np.hypot(y - b, x - c) - r) / 2) ** 2) - (z - a) ** 2) for a, b, c, r in rings)
    inside = (scene > 0.5) & (abs(y - 40) < 32) & (abs(x - 40) < 32)
    assert (
        fine_ripple(fd.deblur(recorded(rng, scene, psf, 10000, 10)[0], psf).image.astype(float), inside)
        < 0.01
    )


def test_a_thin_coarse_widefield_stack_gets_no_grain(rng):
    psf = fd.psf.widefield(0.8, 560, 1, (1.3, 0.35, 0.35), size=(25, 61, 61))
    z, y, x = np.ogrid[:13, :128, :128]
    centres = rng.uniform((4, 0, 0), (8, 128, 128), (36, 3))
    radii = (np.sqrt((3.7 * (z - a)) ** 2 + (y - b) ** 2 + (x - c) ** 2) for a, b, c in centres)
    image = recorded(rng, sum(np.exp(-(((r - 9) / 1.6) ** 2)) for r in radii), psf, 4000, 100)[0]
    plane = fd.deblur(image[5:8, 16:-16, 16:-16], psf).image[1]
    power = np.abs(np.fft.fft2((plane - plane.mean()) * np.outer(*[np.hanning(96)] * 2))) ** 2
    fast = np.abs(np.fft.fftfreq(96)) > 0.38
    assert power[fast[:, None] | fast].sum() < 0.01 * power.sum()


def test_undersampled_bright_stars_keep_their_light(rng):
    fine = np.zeros((480, 480))
    places = np.mgrid[60:480:120, 60:480:120].reshape(2, -1).T + rng.integers(0, 3, (16, 2))
    fine[tuple(places.T)] = 3e5
    image = rng.poisson(ndimage.gaussian_filter(fine, 1.5).reshape(160, 3, 160, 3).sum((1, 3)) + 200)
    result = fd.deblur(image, "gaussian:0.62", find_flaws=False).image
    assert light_round(result, places // 3, (5, 5)) / 3e5 == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("sigmas", [(16, 16), (10, 1.2, 1.2)])
def test_under_a_psf_far_wider_than_any_that_was_taught_it_keeps_up_with_richardson_lucy(rng, sigmas):
    shape = (256, 256) if len(sigmas) == 2 else (96, 32, 32)
    truth = 5 + 60.0 * (ndimage.gaussian_filter(rng.normal(size=shape), np.multiply(sigmas, 1.2)) > 0)
    image, psf = rng.poisson(ndimage.gaussian_filter(truth, sigmas)), fd.psf.gaussian(sigmas)
    truth = ndimage.gaussian_filter(truth, 0.76)  # Detail finer than two pixels is not asked for.
    scores = []
    watch = lambda state: scores.append(fd.snr(truth, state.image))  # noqa: E731
    fd.deblur(image, psf, method="richardson-lucy", max_iter=60, callback=watch)
    seen = []
    result = fd.deblur(image, psf, errors=True, callback=lambda state: seen.append(state.image.shape))
    assert fd.snr(truth, result.image) > max(scores) and set(seen) == {shape}
    assert 0.7 < np.mean(np.abs(result.image - truth) < 2 * result.error) < 0.999


def test_a_bead_in_a_steeply_sheared_stack_gets_no_ghosts(rng):
    z, y, x = np.mgrid[-4:5, -5:6, -33:34]
    psf = np.exp(-(z**2) / 3 - (y**2 + (x - 7 * z) ** 2) / 3)
    bead = np.zeros((16, 32, 96))
    bead[8, 16, 48] = 1e5
    u = fd.deblur(rng.poisson(10 + ndimage.convolve(bead, psf / psf.sum())), psf).image
    assert u[[7, 9], 16, 48].max() < 0.02 * u[8, 16, 48]
