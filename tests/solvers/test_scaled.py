"""IADMND and IADMNDA with the step scaled by the local light."""

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastdeblur as fd

EXACT = {"boundary": "periodic", "dtype": "f8", "tol": 0}


def on_black(kind, scene):
    rng = np.random.default_rng(0)
    stars = rng.uniform(0.05, 1, scene.shape) * (rng.random(scene.shape) < 0.01)
    return {"stars": stars, "cells": np.maximum(scene - np.quantile(scene, 0.6), 0)}[kind]


@pytest.mark.parametrize("shape", [(11, 14), (4, 5, 7)])
@pytest.mark.parametrize("method", [fd.IADMND, fd.IADMNDA])
def test_iterates_are_those_of_the_equations(rng, method, shape):
    psf = rng.random((2, 3, 3)[-len(shape) :]) ** 3
    psf /= psf.sum()
    counts = fd.simulate((rng.random(shape) > 0.85) + 0.01, psf, peak=300)[1].astype(float)
    result = fd.deblur(counts, psf, weight=0.05, method=method(0.2, scaled=True), max_iter=12, **EXACT)
    twin = naive.scaled_newton(counts, psf, 0.05, 0.2, 12, adapts=method is fd.IADMNDA)
    assert_allclose(result.image, twin, 1e-5, 1e-5)


@pytest.mark.parametrize("method", ["iadmnd", "iadmnda"])
@pytest.mark.parametrize(
    ("kind", "peak", "weight"),
    [
        ("stars", 20, 0.03),
        ("stars", 200, 0.008),
        ("cells", 20, 0.03),
        ("cells", 200, 0.008),
        ("cells", 5000, 0.001),
    ],
)
def test_dark_scenes_are_solved_with_no_settings(scene, blur, kind, peak, weight, method):
    truth, counts = fd.simulate(on_black(kind, scene), blur, peak=peak)
    result = fd.deblur(counts, blur, weight=weight, method=method)
    assert result.converged and "step-scaled" in naive.codes(result)
    assert (
        naive.psnr(truth, result.image)
        > naive.psnr(truth, fd.deblur(counts, blur, weight=weight).image) - 0.5
    )


def test_very_bright_stars_gain_on_the_papers_step(scene, blur):
    truth, counts = fd.simulate(on_black("stars", scene), blur, peak=5000)
    scaled, papers = (
        fd.deblur(counts, blur, weight=0.001, method=fd.IADMND(scaled=one)) for one in (None, False)
    )
    assert scaled.converged and not papers.converged
    assert naive.psnr(truth, scaled.image) > naive.psnr(truth, papers.image) + 6


def test_a_dark_bounded_volume_reaches_the_minimiser(rng):
    psf = rng.random((2, 3, 3)) + np.pad([[[6]]], ((1, 0), (1, 1), (1, 1)))
    counts = fd.simulate(rng.random((4, 6, 7)) > 0.7, psf, peak=300)[1]
    model = {"bounds": (0, 270), "spacing": (3, 1, 1)}
    best = naive.minimiser(counts, psf / psf.sum(), 0.02, steps=8000, **model)
    result = fd.deblur(
        counts, psf, weight=0.02, method=fd.IADMNDA(scaled=True), max_iter=2000, **model, **EXACT
    )
    assert naive.distance(result.image, best) < 2e-3


def test_a_stated_setting_or_a_bright_image_keeps_the_papers_step(scene, blur):
    dark, bright = (fd.simulate(one, blur, peak=200)[1] for one in (on_black("cells", scene), scene + 0.3))
    for counts, settings in ((dark, {"alpha": 0.002}), (dark, {"delta": 0.5}), (bright, {})):
        unstated, papers = (
            fd.deblur(
                counts, blur, weight=0.01, method=fd.IADMNDA(**settings, scaled=scaled), max_iter=5
            ).image
            for scaled in (None, False)
        )
        assert_array_equal(unstated, papers)


@pytest.mark.parametrize("settings", [{"omega": "feasible"}, {"rule": "safeguarded"}, {"scaled": "yes"}])
def test_settings_that_do_not_go_with_it_are_refused(settings):
    with pytest.raises(ValueError, match="scaled"):
        fd.IADMNDA(**{"scaled": True} | settings)
