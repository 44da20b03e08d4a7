"""Steps of the default that no other test would miss. Each is taken out, and the result must get worse."""

import numpy as np
import pytest
import sky
from naive import planned
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.calibrate import bands, noise
from fastdeblur.calibrate import camera as choosing
from fastdeblur.operators.psf import Psf
from fastdeblur.restore.memory import frame_bytes
from fastdeblur.simulation import cells
from fastdeblur.solvers import haze, richardson_lucy
from fastdeblur.solvers.learned import finish, mixer


@pytest.fixture
def without(monkeypatch):
    """The error with a step, over that with `stand_in` in its place."""

    def ratio(owner, name, stand_in, error):
        whole = error()
        monkeypatch.setattr(owner, name, stand_in)
        return whole / error()

    return ratio


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_single_count_keeps_its_light():
    image = np.zeros((40, 40))
    image[20, 20] = 1
    assert fd.deblur(image, "gaussian:1.5").image.sum() == pytest.approx(1, abs=0.3)


def test_the_moat_round_a_clipped_star_is_filled(without, rng):
    image = np.minimum(rng.poisson(sky.stars([1e7] * 16, fwhm=3) + 1000), 30000)

    def error():
        return 1000 - fd.deblur(image, sky.psf(3)).image.min()

    assert without(finish, "fill_moats", lambda *_: False, error) < 0.2


def test_an_even_sky_is_kept_under_a_widefield_stack_of_points(without, rng):
    psf = fd.psf.widefield(1.3, 520, 1.515, (0.25, 0.1, 0.1), (41, 81, 81))
    truth = np.zeros((24, 96, 96))
    truth[12, 16::32, 16::32] = 5000 / psf.max()
    image = rng.poisson(fftconvolve(truth, psf, "same").clip(0) + 30)

    def error():
        return np.median(np.abs(fd.deblur(image, psf).image - 30))

    assert without(haze, "_SPARSE", (2, 3), error) < 0.7


def test_the_margin_is_fitted_to_bright_stars_beyond_the_edge(without, rng):
    scene = np.full((128, 128), 100.0)
    scene[[14, 113], 20:110:15] = scene[20:110:15, [14, 113]] = 1e5
    image = rng.poisson(fftconvolve(scene, sky.psf(), "same"))[16:-16, 16:-16]

    def error():
        return fd.deblur(image, sky.psf(), gain=1, offset=0, refine=False).fit.chi_square

    assert without(finish, "refit", lambda *_: False, error) < 0.9


def test_the_guide_of_a_colour_image_has_less_noise_than_a_band(without, rng, blur):
    truth, _ = fd.simulate(0.3 + (sky.COLUMNS % 9 == 0) * (sky.ROWS > 20), blur, peak=300)
    image = np.stack([fd.simulate(truth, blur, seed=n)[1] for n in range(3)], -1)

    def error():
        return rms(fd.deblur(image, blur, channel_axis=-1).image - truth[..., None])

    assert without(bands, "_guide_noise", lambda _: 1.0, error) < 0.98


def test_a_flat_band_takes_little_from_its_guide(without, rng, blur, monkeypatch):
    monkeypatch.setattr(bands, "_FOLLOWS", -np.inf)  # As if it showed the others' scene elsewhere.
    lit = [fd.simulate(cells(128), blur, peak=30, seed=n)[1] for n in (0, 1)]
    image = np.stack([*lit, rng.poisson(50, (128, 128))], -1)

    def error():
        return rms(fd.deblur(image, blur, channel_axis=-1, gain=1, offset=0).image[..., 2] - 50)

    assert without(mixer, "_GUIDED_KNEE", float(mixer.candidates.REACH), error) < 0.95


def test_a_hazy_stack_starts_from_its_coarse_solution(without, rng):
    truth = np.full((24, 80, 80), 5.0)
    truth[9:15] += 1500 * cells(80)
    psf = fd.psf.widefield(1.3, 520, 1.515, (0.3, 0.1, 0.1), (47, 101, 101))
    image, made = rng.poisson(fftconvolve(truth, psf, "same")), mixer.Learned.__init__

    def error():
        return rms(fd.deblur(image, psf, refine=False).image - truth)

    def plain(solver, *arguments):
        made(solver, *arguments)
        richardson_lucy.first_estimate(arguments[0], solver.start, solver.images[-2:])

    assert without(mixer.Learned, "__init__", plain, error) < 0.98


def test_a_gap_is_filled_from_its_surroundings(without, rng, blur):
    mask = sky.radius((80, 80)) < 12
    image = rng.poisson(200, mask.shape)

    def error():
        return rms(fd.deblur(image, blur, mask=mask).image[mask] - 200)

    assert without(richardson_lucy, "filled_ratio", lambda sums, _: 0 * sums, error) < 0.2


def test_the_noise_is_measured_again_without_the_spikes(without, rng, blur):
    image = fd.simulate(cells(200), blur, peak=200)[1] + 150 * (rng.random((200, 200)) < 0.01)

    def error():
        return abs(np.log(fd.deblur(3.3 * image, blur).gain * 3.3))

    assert without(choosing, "_FEW", np.inf, error) < 0.5


def test_read_noise_adds_no_light_to_a_dim_frame(without, rng, blur):
    counts = fd.simulate(cells(160), blur, peak=1)[1]
    image = rng.normal(counts, 0.5)

    def error():
        return abs(fd.deblur(image, blur, gain=1, offset=0, read_noise=0.5).image.mean() / image.mean() - 1)

    assert without(choosing, "_pedestal", lambda _: 0.0, error) < 0.5


def test_clipped_highlights_do_not_set_the_gain(without, rng, blur):
    image = 3.3 * np.minimum(fd.simulate(cells(200) + 0.3, blur, peak=300)[1], 110)

    def error():
        return abs(np.log(fd.deblur(image, blur, find_flaws=False).gain * 3.3))

    assert without(noise, "ceiling", lambda *_: None, error) < 0.7


def test_a_stack_is_solved_on_a_thin_margin(without):
    psf = fd.psf.confocal(1.4, 520, 1.515, (0.2, 0.06, 0.06))

    def memory():
        return frame_bytes(planned(np.zeros((48, 240, 240)), psf))

    assert without(Psf, "lean", lambda psf, _: psf, memory) < 0.9


def test_the_end_planes_of_a_stack_keep_their_light(rng):
    psf = fd.psf.gaussian((1.3, 1.2, 1.2))
    scene = 3000 + 1500 * np.sin(np.arange(36) / 3)[:, None, None] * np.ones((64, 64))
    image, truth = rng.poisson(ndimage.convolve(scene, psf)[8:-8]), scene[8:-8]
    u = fd.deblur(image, psf, gain=1, offset=0).image
    assert u[[0, -1]].mean((1, 2)) == pytest.approx(truth[[0, -1], 0, 0], rel=0.02)
    assert rms(u - truth) < 0.4 * rms(image - truth)


def test_a_body_beyond_the_ends_is_not_drawn_into_a_thick_stack(without, rng):
    z, y, x = np.mgrid[:64, -40:40, -40:40]
    scene = 100 + 4000 * ndimage.gaussian_filter(1.0 * (np.hypot(z - 64, np.hypot(y, x)) < 20), 1)
    psf = fd.psf.confocal(1.0, 520, 1.33, (0.14, 0.04, 0.04), size=(31, 31, 31))
    view = np.s_[12:48, 12:-12, 12:-12]
    image = rng.poisson(fftconvolve(scene, psf, "same"))[view]

    def error():
        return rms(fd.deblur(image, psf, gain=1, offset=0).image - scene[view])

    assert without(mixer, "_THICK", np.inf, error) < 0.8


def test_a_stack_with_little_haze_starts_from_its_data(without, rng):
    psf = fd.psf.twophoton(1.0, 920, 1.33, (0.4, 0.13, 0.13), size=(41, 49, 49))
    scene = 3 + 500 * (rng.random((40, 64, 64)) < 1e-3)
    image, truth = rng.poisson(fftconvolve(scene, psf, "same")), ndimage.gaussian_filter(1.0 * scene, 0.6)

    def error():
        return rms(np.sqrt(fd.deblur(image, psf, gain=1, offset=0).image.clip(0)) - np.sqrt(truth))

    assert without(mixer, "is_compact", lambda *_: False, error) < 0.9


def test_a_stack_on_black_loses_less_light_to_its_tempered_margin(without, rng):
    psf = fd.psf.gaussian(np.full(3, 0.8))
    clouds = ndimage.gaussian_filter(rng.normal(size=(40, 64, 64)), 3)
    image = rng.poisson(ndimage.convolve(0.3 + 150 * (abs(clouds) < 0.08 * clouds.std()), psf))[12:28]

    def error():
        return abs(fd.deblur(image, psf).image.sum() / image.sum() - 1)

    assert without(finish, "temper_margin", lambda *_: None, error) < 0.9
