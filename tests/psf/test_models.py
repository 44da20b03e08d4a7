import numpy as np
import pytest
from naive import distance, pupil_psf
from numpy.testing import assert_allclose
from scipy.ndimage import center_of_mass

import fastdeblur as fd
from fastdeblur import psf
from fastdeblur.model.checks import checked_psf
from fastdeblur.psf.diffraction import Beam, brightest_plane


def fwhm(profile):
    half = profile[len(profile) // 2 :]
    last = np.argmax(half < half[0] / 2)
    return 2 * np.interp(half[0] / 2, half[[last, last - 1]], [last, last - 1])


MODELS = [
    psf.gaussian((1, 2, 3)),
    psf.moffat(3),
    psf.airy(3),
    psf.disc(3.5),
    psf.box(7),
    psf.motion(9, 30),
    psf.widefield(1.4, 520, 1.515, (0.2, 0.065, 0.065)),
    psf.confocal(1.2, 520, 1.333, (0.1, 0.1)),
    psf.lightsheet(1.1, 520, 1.333, (0.3, 0.1, 0.1), thickness=2),
    psf.twophoton(1.0, 920, 1.333, (0.4, 0.15, 0.15)),
]


@pytest.mark.parametrize("model", MODELS)
def test_models_are_centred_normalised_and_raise_no_note(model):
    assert model.sum() == pytest.approx(1) and model.min() >= 0
    assert_allclose(center_of_mass(model), [n // 2 for n in model.shape], atol=0.01)
    assert checked_psf(model)[1] == []


def test_widths():
    assert psf.gaussian(1).shape == (9, 9)
    for model, width in (
        (psf.gaussian(4), 9.42),
        (psf.moffat(9), 9),
        (psf.airy(12), 10.12),
        (psf.disc(8), 16),
    ):
        assert fwhm(model[len(model) // 2]) == pytest.approx(width, rel=0.02)
    assert_allclose(psf.motion(5), np.full((1, 5), 0.2))
    assert psf.motion(9, 45)[0, -1] > 0 == psf.motion(9, 45)[0, 0]


def test_optics_meet_the_textbook_limits():
    low = psf.widefield(0.3, 500, 1.0, (0.5, 0.1, 0.1), size=(61, 41, 41))
    assert fwhm(low[30, 20]) * 0.1 == pytest.approx(0.514 * 0.5 / 0.3, rel=0.02)
    assert fwhm(low[:, 20, 20]) * 0.5 == pytest.approx(0.886 * 0.5 / (1 - np.sqrt(1 - 0.09)), rel=0.02)
    closed = psf.confocal(0.3, 500, 1.0, (0.1, 0.1), size=41, excitation=500, pinhole=0.01)
    assert distance(closed, low[30] ** 2 / (low[30] ** 2).sum()) < 0.02


def test_widefield_agrees_with_psfmodels(data):
    theirs = np.load(data / "widefield_psf.npy")
    assert distance(psf.widefield(1.2, 520, 1.33, (0.3, 0.1, 0.1), theirs.shape), theirs / theirs.sum()) < 0.1


@pytest.mark.parametrize(("na", "index", "sample", "depth"), [(1.3, 1.515, 1.4, 10), (1.1, 1.33, 1.45, -20)])
def test_aberration_agrees_with_a_model_of_the_pupil(na, index, sample, depth):
    ours = psf.widefield(na, 520, index, (0.3, 0.1, 0.1), (9, 21, 21), sample=sample, depth=depth)
    z = brightest_plane(Beam(na, 520, index, sample, depth)) + 0.3 * np.arange(-4, 5)
    theirs = pupil_psf(21, 0.1, na, 520, index, sample, depth, z)
    assert distance(ours, theirs) < 0.02 and distance(ours[::-1], theirs) > 0.2
    assert theirs[:, 10, 10].argmax() == 4
    laser = pupil_psf(21, 0.1, na, 520, index, sample, depth, z) ** 2
    options = {"excitation": 520, "pinhole": 0.01, "sample": sample, "depth": depth}
    assert (
        distance(psf.confocal(na, 520, index, (0.3, 0.1, 0.1), (9, 21, 21), **options), laser / laser.sum())
        < 0.08
    )


def test_a_sheet_and_two_photons_cut_off_the_haze():
    optics, size = (0.8, 900, 1.33, (0.4, 0.1, 0.1)), (41, 101, 101)
    wide = psf.widefield(*optics, size)
    assert distance(psf.twophoton(*optics, size), wide**2 / (wide**2).sum()) < 0.03
    assert fwhm(psf.lightsheet(*optics, size, thickness=3).sum((1, 2))) * 0.4 == pytest.approx(3, rel=0.03)


def test_clean_takes_off_pedestal_and_shift(rng):
    true = psf.gaussian(2, 41)
    raw = rng.poisson(1e6 * np.roll(true, (6, -4), (0, 1)) + 100)
    assert distance(psf.clean(raw, 41), true) < 0.02
    assert distance(psf.clean(np.fft.ifftshift(true), 41), true) < 0.01
    assert max(psf.clean(raw).shape) < 30


@pytest.mark.parametrize(("old", "new"), [(0.05, 0.1), (0.1, 0.07)])
def test_resample(old, new):
    moved = psf.resample(psf.gaussian(0.3 / old), old, new)
    assert distance(moved, psf.gaussian(0.3 / new, moved.shape)) < 0.02


@pytest.mark.parametrize("sigmas", [(1.8, 1.4), (2, 1.3, 1.3)])
def test_measure_passes_over_hot_pixels_clumps_and_saturation(sigmas):
    true, scene = psf.gaussian(sigmas), np.full((30,) * (len(sigmas) - 2) + (120, 120), 30.0)
    plane = scene[15] if scene.ndim == 3 else scene
    plane[20::40, 20::40] = 1e4 / true.max()
    plane[20, 24], plane[100, 100] = plane[20, 20], 20 * plane[20, 20]
    image = np.minimum(fd.simulate(scene, true)[1], 60000)
    image[(*[7] * (scene.ndim - 2), 40, 40)] = 50000
    assert distance(psf.measure(image, true.shape), true) < 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: psf.gaussian(-1), "sigma"),
        (lambda: psf.gaussian(1e7), "memory"),
        (lambda: psf.box(2.5), "whole number"),
        (lambda: psf.widefield(1.4, 520, 1.0, (0.1, 0.1)), "immersion"),
        (lambda: psf.widefield(1.4, 0.52, 1.5, (0.1, 0.1)), "nanometres"),
        (lambda: psf.widefield(1.4, 520, 1.5, (0.1, 0.1), sample=133), "refractive index"),
        (lambda: psf.measure(np.ones((40, 40))), "no bright"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bessel_functions_are_scipys():
    from scipy.special import jv

    from fastdeblur.psf.diffraction import bessel

    x = np.geomspace(1e-6, 3000, 20000, dtype="f4")
    for order in (0, 1):
        assert np.abs(bessel(order, x) - jv(order, x.astype(float))).max() < 4e-6
    assert np.allclose(bessel(1, x[:99]) / x[:99], 0.5)


def test_sted_depletes_less_out_of_focus():
    lens = (1.4, 670, 1.515, (0.1, 0.02, 0.02), (25, 61, 61))
    left = fd.psf.sted(*lens).sum((1, 2)) / fd.psf.confocal(*lens).sum((1, 2))
    assert left[2] > left[12] / 2  # The doughnut of the focal plane would leave a fifth as much.


def test_axial_sted_follows_the_square_root_law_along_z():
    def depth(psf):
        return np.count_nonzero(psf[:, 4, 4] > psf.max() / 2)

    lens = (1.4, 670, 1.515, (0.01, 0.02, 0.02), (101, 9, 9))
    ratio = depth(fd.psf.sted(*lens, depletion=0, axial=8)) / depth(fd.psf.confocal(*lens))
    assert ratio == pytest.approx(1 / 3, rel=0.15)
