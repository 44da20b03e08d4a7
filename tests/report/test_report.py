"""The report, a result's other views, and images whose axes have names."""

import pickle
import re

import numpy as np
import pytest
import sky
import tifffile
import xarray as xr
from naive import distance
from PIL import Image as Pillow

import fastdeblur as fd
from fastdeblur.simulation import cells


def figures(figure, name):
    texts = "\n".join(text.get_text() for panel in figure.axes for text in panel.texts)
    return [
        tuple(map(float, pair)) for pair in re.findall(rf"{name} +([\d.e+]+) +<?([\d.e+]+)", texts)
    ], texts


def test_every_channel_is_shown_under_a_stretch_that_reaches_the_sky(tmp_path, rng):
    first, pictures = rng.poisson(200, (48, 48)), []
    for level in (50, 5000):
        stack = np.array([first, rng.poisson(level, (48, 48))], "u2")
        stack[1, 20:23, 20:23] += 50000
        tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "CYX"})
        result = fd.deblur_file(
            tmp_path / "in.tif",
            "gaussian:1.5",
            tmp_path / "out.tif",
            report=tmp_path / "r.png",
            overwrite=True,
        )
        pictures.append(np.asarray(Pillow.open(tmp_path / "r.png").convert("L"), float))
    assert np.abs(pictures[0] - pictures[1])[800:1100, :350].mean() > 1
    shown = [panel.images[0] for panel in result.report(stack).axes if panel.get_title() == "before"]
    assert len(shown) == 2 and all(np.std(image.norm(image.get_array()[:15])) > 0.02 for image in shown)


def test_the_figures_measure_the_gain_and_the_damage(rng):
    counts = rng.poisson(sky.stars(np.geomspace(1e4, 1e6, 16)) + 300)
    (widths,), texts = figures(fd.deblur(counts, sky.psf()).report(counts), "FWHM")
    assert widths == pytest.approx((3.5, 2), abs=0.35) and "<2 pixels" in texts  # Pixels can show no less.
    assert "NOISIER" not in texts and "half maximum" in texts
    spoilt = fd.deblur(counts, sky.psf(), method="richardson-lucy", max_iter=200)
    assert "TIMES NOISIER" in figures(spoilt.report(counts), "sky noise")[1]


def test_side_views_have_true_proportions(rng):
    stack = rng.poisson(50, (12, 40, 40))
    figure = fd.deblur(stack, "gaussian:1,1,1", spacing=(0.3, 0.1, 0.1), max_iter=2).report(stack)
    assert [panel.get_aspect() for panel in figure.axes if "before, XZ" in panel.get_title()] == [
        pytest.approx(3)
    ]


def test_residuals_are_noise_and_a_result_sums_itself_up(pair, blur):
    counts = np.array(pair[1])
    counts[5, 5] = np.nan
    result = pickle.loads(pickle.dumps(fd.deblur(counts, blur, boundary="periodic", progress=lambda _: None)))
    residuals = result.residuals(counts)
    assert np.isnan(residuals).sum() == 1 and np.nanstd(residuals) == pytest.approx(1, abs=0.12)
    assert "converged" in result._repr_html_() and "96 x 112" in result._repr_html_()
    with pytest.raises(ValueError, match="the one that was restored"):
        result.residuals(counts[1:])


@pytest.mark.parametrize("sigma", [2.7, 4])
def test_residuals_are_noise_under_a_wide_psf(sigma):
    psf = fd.psf.gaussian(sigma)
    counts = fd.simulate(cells(128) + 0.05, psf, peak=300)[1]
    assert fd.deblur(counts, psf).residuals(counts).std() == pytest.approx(1, abs=0.1)


def test_a_progress_function_can_abandon_the_call(pair, blur):
    shares = []
    fd.deblur(pair[1], blur, progress=shares.append)
    assert shares[0] < 0.2 and shares[-1] > 0.99
    with pytest.raises(ZeroDivisionError):
        fd.deblur(pair[1], blur, progress=lambda _: 1 / 0)


def test_an_xarrays_names_say_which_axes_are_blurred(rng):
    stack, psf, options = (
        rng.poisson(30, (2, 6, 20, 24)),
        fd.psf.gaussian((1, 1.5, 2)),
        {"weight": 0.02, "max_iter": 5},
    )
    coords = {"z": 0.3 * np.arange(6), "y": 0.1 * np.arange(20), "x": 0.1 * np.arange(24)}
    array = xr.DataArray(stack, coords, ("time", "z", "y", "x")).transpose("x", "time", "y", "z")
    expected = fd.deblur(stack, psf, spacing=(0.3, 0.1, 0.1), **options).image
    for given in (array, array.chunk()):
        result = fd.deblur(given, psf, **options)
        assert result.image.dims == array.dims and result.image.x.equals(array.x)
        assert distance(result.image.transpose("time", "z", "y", "x").values, expected) < 1e-5
    assert result.residuals(array).shape == array.shape
    with pytest.raises(ValueError, match="must not be blurred"):
        fd.deblur(array.isel(z=0), psf)
    assert fd.deblur(xr.DataArray(stack[0]), psf, **options).image.shape == (6, 20, 24)


def test_an_image_brings_its_metadata(tmp_path, pair):
    optics = {"na": 1.2, "index": 1.333, "wavelength": [520.0]}
    fd.files.write(
        path := tmp_path / "a.ome.tif",
        fd.files.Image(pair[1], "YX", {"Y": 0.06, "X": 0.06}, instrument=optics),
    )
    (image,) = fd.files.browse(path).values()
    assert np.array_equal(fd.deblur(image).image, fd.deblur_file(path, "auto", tmp_path / "b.tif").image)


def titles(figure):
    return [panel.get_title() for panel in figure.get_axes()]


def test_it_shows_where_the_finishing_solve_worked_and_what_is_left(rng, blur):
    from fastdeblur.report import measures
    from fastdeblur.report.comparison import compared

    scene = np.full((96, 96), 100.0)
    scene[24, 24] = 1e6
    counts = fd.simulate(scene, blur)[1]
    result = fd.deblur(counts, blur, gain=1, offset=0, find_flaws=False)
    lacking = result.image.copy()
    lacking[68:73, 68:73] = 0
    (view,) = compared(result._calibration, counts, lacking, [0], True, True)
    assert np.abs(view.finishing[0, 20:29, 20:29]).max() > 5 * np.abs(view.finishing[0, 50:, 50:]).max()
    left = measures.unexplained(view, np.array([0, 3.5, 3.5]))[0]
    assert left[70, 70] > 10 and np.abs(left[50:, :50]).max() < 4.5


def test_a_stack_has_projections_and_only_an_iterating_method_has_a_curve(rng):
    counts = rng.poisson(40, (8, 32, 32))
    default, tv = (
        titles(fd.deblur(counts, "gaussian:1,1,1", **more).report(counts)) for more in ({}, {"weight": 0.1})
    )
    assert {f"{when}, maximum along {axis}" for when in ("before", "after") for axis in "zyx"} <= set(default)
    assert [any("each step" in title for title in one) for one in (default, tv)] == [False, True]
    assert [any("finishing" in title for title in one) for one in (default, tv)] == [True, False]
