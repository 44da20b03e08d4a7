"""What is stated is believed, fault is found only on evidence, and what is said is true."""

import warnings

import numpy as np
import pytest
import sky
import tifffile
from astropy.io import fits
from naive import distance, psnr
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.calibrate import noise
from fastdeblur.simulation import cells


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = fd.deblur(*arguments, **options)
    return result, [str(one.message) for one in said]


def filaments(rng, side=160):
    scene = np.full((side, side), 20.0)
    for _ in range(14):
        angle = rng.uniform(0, 6.28) + np.cumsum(rng.normal(0, 0.006, 1200))
        y, x = ((rng.uniform(0, side) + np.cumsum(f(angle)) / 8) % side for f in (np.sin, np.cos))
        np.add.at(scene, (y.astype(int), x.astype(int)), 250)
    return scene


def terrain(rng, side=192):
    """Detail at every scale, and no empty sky."""
    scales = (0.5, 1, 2, 4, 8)
    return np.exp(0.5 * sum(ndimage.gaussian_filter(rng.normal(size=(side, side)), s) * s for s in scales))


@pytest.mark.parametrize("kind", ["filaments", "stars between pixels", "sheared"])
def test_an_exact_psf_is_kept(rng, kind):
    psf = sky.psf(2.4) if kind.startswith("stars") else fd.psf.gaussian(1.6)
    if kind == "sheared":
        z, y, x = np.ogrid[-4:5, -5:6, -14:15]
        psf = np.exp(-0.5 * ((z / 1.6) ** 2 + (y / 1.25) ** 2 + ((x - 2.4 * z) / 1.25) ** 2))
        counts = fd.simulate(np.array([filaments(rng, 72) for _ in range(14)]), psf)[1]
    elif kind == "filaments":
        counts = fd.simulate(filaments(rng), psf)[1]
    else:
        counts = rng.poisson(sky.stars(np.geomspace(1e4, 1e7, 16), fwhm=2.4) + 20)
    assert distance(fd.deblur(counts, psf, max_iter=1).psf, psf / psf.sum()) < 1e-9


def test_a_scanners_lag_is_no_evidence_against_its_psf(data):
    result, said = warned(fd.files.read(data / "hard/nikon_tubules_2au.nd2"))
    assert not said and np.sum(result.psf > result.psf.max() / 2) >= 9


def test_the_psf_that_was_used_repeats_the_run(data):
    image = fd.files.read(data / "instruments/deltavision_toxo.dv").channel(0)
    first = fd.deblur(image)
    assert distance(fd.deblur(image, first.psf, refine=False).image, first.image) < 0.01


FILTERS = {
    "none": lambda a: a,
    "registered": lambda a: ndimage.shift(a, (0.3, 0.5), order=1, mode="mirror"),
    "splines": lambda a: ndimage.shift(a, (0.4, 0.4), mode="mirror"),
    "smoothed": lambda a: ndimage.gaussian_filter(a, 0.6),
    "lagging": lambda a: ndimage.convolve1d(a, [0.1, 0.8, 0.1]),
}


def assert_right_or_admitted(ratios, findings):
    """The variance is right within a half; or it is too low, which keeps the detail, and the run says so."""
    least = 1 / 3 if any(finding.code == "noise-uncertain" for finding in findings) else 1 / 1.5
    assert least < np.min(ratios) and np.max(ratios) < 1.5


@pytest.mark.parametrize("handling", FILTERS)
@pytest.mark.parametrize(
    ("scene", "sigma"), [("terrain", 0.75), ("terrain", 1.5), ("cells", 0.75), ("cells", 2)]
)
def test_the_noise_is_right_within_a_half(rng, scene, sigma, handling):
    psf, scene = fd.psf.gaussian(sigma), terrain(rng) if scene == "terrain" else cells(192) + 0.05
    counts = fd.simulate(scene, psf, peak=1500)[1]
    found = noise.estimate(
        [FILTERS[handling](3 * counts + 200)], FILTERS[handling](np.pad(psf, 3)).clip(0), noise.Stated()
    )
    levels = np.percentile(counts, [20, 80])
    variances = (3 * levels + 200 - found.camera.zero) / found.camera.gain
    assert_right_or_admitted(variances / (9 * levels), found.findings)
    assert found.spectrum.white == (handling == "none")


@pytest.mark.parametrize("camera", ["emccd", "8 bits"])
def test_the_noise_of_other_cameras(rng, blur, camera):
    counts = fd.simulate(cells(192) + 0.05, blur, peak=40 if camera == "emccd" else 4000)[1]
    image, gain = (rng.gamma(counts + 1e-9, 50) + 500, 1 / 100) if camera == "emccd" else (counts / 16, 16)
    assert fd.deblur(image.round(), blur, max_iter=1).gain == pytest.approx(gain, rel=0.3)


def test_noise_that_is_cut_off_at_black_does_not_set_the_gain(rng, blur):
    counts = fd.simulate(cells(200), blur, peak=300)[1]
    image = np.maximum(3.3 * rng.normal(counts - 12, 5), 0)
    assert fd.deblur(image, blur, max_iter=1).gain == pytest.approx(1 / 3.3, rel=0.25)


def test_the_estimate_follows_the_images_unit_and_offset(rng, pair, blur):
    image = rng.normal(pair[1], 4)
    plain, moved = (
        noise.estimate([a * image + b], blur, noise.Stated()).camera for a, b in ((1, 500), (7, 5000))
    )
    assert moved.gain == pytest.approx(plain.gain / 7, rel=1e-3)
    assert moved.zero == pytest.approx(7 * (plain.zero - 500) + 5000, abs=0.1)


def test_like_frames_get_like_figures():
    """Nearly all sky, with a few undersampled stars: the line through the noise has almost no lever."""
    light = sky.stars(np.geomspace(2e3, 3e5, 16), fwhm=1.8) + 800
    zeros = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        frame = np.round(rng.normal(rng.poisson(light) / 40 + 340, 1.1))
        zeros.append(noise.estimate([frame], sky.psf(1.8), noise.Stated()).camera.zero)
    depths = 360 - np.array(zeros)
    assert depths.max() < 2.5 * depths.min() and depths.min() > 10 * 1.35  # It is truly 68, or 50 sigmas.


def test_detail_that_repeats_is_not_taken_for_noise(rng):
    scene, psf = 3000 * rng.lognormal(0, 0.3, (128, 128)), fd.psf.gaussian(0.7)
    frames = np.array([ndimage.gaussian_filter(fd.simulate(scene, psf, seed=n)[1], 0.55) for n in range(3)])
    used = ndimage.gaussian_filter(np.pad(psf, 2), 0.55)
    result = fd.deblur(frames, used, max_iter=1)
    assert_right_or_admitted((frames.mean() - result.offset) / result.gain / frames.mean(), result.findings)


def test_texture_under_correlated_noise_is_not_erased(rng):
    grain = rng.exponential(1, (192, 192)) ** 2
    truth, mottle = 12 * grain / grain.std() + 120, ndimage.gaussian_filter(rng.normal(size=grain.shape), 0.6)
    image = np.round(ndimage.gaussian_filter(truth, 1) + mottle / mottle.std()).astype("u1")

    def kept(values):
        own, true = (
            ndimage.gaussian_filter(a, 1.0, output=float) - ndimage.gaussian_filter(a, 3.0, output=float)
            for a in (values, truth)
        )
        return (own * true).sum() / (true * true).sum()

    assert kept(fd.deblur(image, "gaussian:1").image) > kept(image)


def test_undersampled_stars_neither_hide_the_gain_nor_lose_their_cores(rng):
    within = (np.arange(3) - 1) / 3
    light = sum(
        np.roll(
            np.pad(
                sky.moffat(
                    *(
                        np.ogrid[-6:7, -6:7][k] + d + s
                        for k, (d, s) in enumerate(zip(step, shift, strict=True))
                    ),
                    1.3,
                ),
                (0, 147),
            ),
            corner,
            (0, 1),
        )
        * flux
        / 9
        for corner, shift, flux in zip(
            np.mgrid[4:150:20, 4:150:20].reshape(2, -1).T,
            rng.uniform(-0.5, 0.5, (64, 2)),
            rng.permutation(np.geomspace(3e3, 3e5, 64)),
            strict=True,
        )
        for step in np.dstack(np.meshgrid(within, within)).reshape(-1, 2)
    )
    result = fd.deblur(rng.poisson(light + 500).astype("f4"))
    assert not result.flaws.any() and 0.67 < result.gain < 1.5


def test_a_few_stars_among_galaxies_give_the_psf(rng):
    fluxes = np.r_[3e5, 2.5e5, 8e4, 1e6, np.geomspace(4e3, 1.2e4, 12)]
    widths = np.r_[2, 2, 2, 3.2, [2.6] * 12]
    light = sum(sky.stars(fluxes * (widths == width), fwhm=width) for width in set(widths))
    used = np.asarray(fd.deblur(rng.poisson(light + 7000), max_iter=1).psf)
    assert used.max() == pytest.approx(sky.psf(2).max(), rel=0.25)


def test_puncta_that_persist_are_data(data):
    image = fd.files.read(data / "hard/membrane_timelapse.tif")
    frames = np.asarray(image.data, "f4")
    others, result = frames[[0, 1, 3, 4]].mean(0), fd.deblur(image)
    theirs, raw, ours = (a - ndimage.median_filter(a, 7) for a in (others, frames[2], result.image[2]))
    puncta = (others == ndimage.maximum_filter(others, 5)) & (theirs > 300) & (others - theirs < 500)
    assert np.median(ours[puncta] / theirs[puncta]) > 0.9 * np.median(raw[puncta] / theirs[puncta])
    assert not any("outlier" in note for note in result.notes)


@pytest.mark.parametrize("level", [1.5, 5])
def test_chance_zeros_are_no_border(rng, level):
    assert not fd.deblur(rng.poisson(level, (12, 64, 64)), "gaussian:2,1.4,1.4", max_iter=1).flaws.any()


def test_a_missing_tile_is_left_out(blur):
    image, gap = 2 * fd.simulate(cells(192) + 0.2, blur, peak=300)[1] + 100, np.zeros((192, 192), bool)
    gap[64:128, 64:128] = True
    result = fd.deblur(image * ~gap, blur)
    assert (result.flaws == gap).all() and not result.image[gap].any()
    assert distance(result.image[~gap], fd.deblur(image, blur, mask=gap).image[~gap]) < 1e-3


def test_a_faint_odd_and_even_pattern_is_no_colour_mosaic(rng, tmp_path):
    image = (rng.normal(1280, 6, (256, 256)) + np.tile([[0, 1.8], [4.2, 0.2]], (128, 128))).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", image)
    assert (
        fd.deblur_file(tmp_path / "in.tif", "gaussian:1.2", tmp_path / "out.tif").gain
        == fd.deblur(image, "gaussian:1.2").gain
    )


def test_choices_made_on_a_dark_frame_are_made_again(rng, pair, blur):
    dark, lit = ((2 * counts + rng.normal(100, 3, counts.shape)).round() for counts in (0 * pair[1], pair[1]))
    restore = fd.Deblurrer(lit.shape, blur)
    restore(dark)
    assert np.array_equal(restore(lit).image, fd.deblur(lit, blur).image)


@pytest.mark.parametrize("radius", [18, 50])
def test_a_stacked_planet_needs_no_psf(rng, tmp_path, radius):
    r = sky.radius((80, 80))
    truth = 200 + 2e4 * (r < radius) * (
        1 + 0.3 * np.sign(ndimage.gaussian_filter(rng.normal(size=r.shape), (2, 5)))
    )
    image = FILTERS["registered"](fd.simulate(truth, fd.psf.gaussian(2.5))[1])
    truth = FILTERS["registered"](truth)
    fits.writeto(tmp_path / "planet.fits", image)
    assert psnr(truth, fd.deblur(fd.files.read(tmp_path / "planet.fits")).image) > psnr(truth, image) + 2
    assert psnr(truth, fd.deblur(image).image) > psnr(
        truth, image
    )  # As an array, it could be a soft nucleus.


def test_a_galaxys_softness_is_not_taken_for_blur(tmp_path):
    truth = 100 + 3000 * np.exp(-sky.radius((80, 80)) / 5)
    fits.writeto(tmp_path / "galaxy.fits", image := fd.simulate(truth, fd.psf.gaussian(1.4))[1])
    assert psnr(truth, fd.deblur(fd.files.read(tmp_path / "galaxy.fits")).image) > psnr(truth, image)


def test_a_refusal_gives_its_reason_in_the_terms_of_the_field(rng, tmp_path):
    fits.writeto(tmp_path / "a.fits", noise_alone := rng.poisson(100, (96, 96)).astype("f4"))
    with pytest.raises(ValueError, match=r"clear of the noise.*stars:FILE.*seeing"):
        fd.deblur_file(tmp_path / "a.fits", "auto", tmp_path / "b.fits")
    with pytest.raises(ValueError, match=r"too small.*beads:FILE"):
        fd.deblur(noise_alone[:16, :16])


@pytest.mark.parametrize("options", [{}, {"boundary": "periodic"}, {"weight": 0.002}, {"prior": "smooth"}])
def test_the_residuals_are_those_of_the_fit(rng, options):
    image = rng.poisson(sky.stars(np.geomspace(1e4, 3e5, 16)) + 300)
    result = fd.deblur(image, sky.psf(), **options)
    residuals = result.residuals(image)
    assert np.mean(residuals**2) == pytest.approx(result.fit.chi_square, rel=0.02)
    assert options or (np.quantile(np.abs(residuals), 0.999) < 5 and not result.notes)


def test_a_bad_fit_is_reported_whatever_else_is(rng):
    light = fd.simulate((sky.radius((80, 80)) < 20) * 2e4 + 80, sky.psf(4))[0]
    light = ndimage.convolve(light, sky.psf(4))
    image = light + ndimage.gaussian_filter(rng.normal(size=light.shape), 0.6) * 2 * np.sqrt(light + 400)
    result, said = warned(image, np.pad(sky.psf(4), 60) + rng.normal(0, 1e-4, (157, 157)))
    assert result.fit.chi_square > 10 and any("residuals" in one or "fit badly" in one for one in said)


def test_a_psf_that_hardly_blurs_is_reported(pair):
    assert ["gain almost nothing" in one for one in warned(pair[1], "gaussian:0.4")[1]] == [True]


def test_routine_work_is_a_note_that_names_its_channel(pair, blur):
    image = np.array([pair[1]] * 3)
    image[1, 40, 50] = 9000
    result, said = warned(fd.files.Image(image, "CYX", channels=("DAPI", "GFP", "RFP")), blur)
    assert not said and [note[:29] for note in result.notes] == ["channel 1 (GFP): 1 outlier(s)"]


def test_the_command_says_when_a_weight_has_selected_tv(cli, tif):
    command = ("run", tif, "--psf", "gaussian:1.5", "--weight", 0.02, "--overwrite", "-o", "out.tif")
    assert "alone selects the prior tv" in cli(*command)[2]
    assert "alone" not in cli(*command, "--prior", "adaptive")[2]


def test_clean_images_get_no_warning_and_no_flaw():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        stars = sky.stars(rng.pareto(0.8, 16)) + 0.01
        scene = (filaments(rng, 128), terrain(rng, 128), cells(128, seed), stars)[seed % 4]
        psf = (
            fd.psf.gaussian(rng.uniform(0.7, 2.5)),
            fd.psf.moffat(rng.uniform(1.8, 5)),
            fd.psf.airy(rng.uniform(2, 5)),
        )[seed % 3]
        counts = fd.simulate(scene, psf, peak=10 ** rng.uniform(1, 4.3), seed=seed)[1]
        result, said = warned((2.2 * counts + rng.normal(100, 3, counts.shape)).round(), psf)
        assert not said and not result.flaws.any(), seed


def test_gaps_in_every_block_leave_the_gain_as_it_is(rng, pair, blur):
    holed = np.where(rng.random(pair[1].shape) < 0.03, np.nan, 3.3 * pair[1])
    assert fd.deblur(holed, blur).gain == pytest.approx(1 / 3.3, rel=0.2)
