"""Many exposures of one scene become one restored image."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from naive import distance
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.simulation import cells

SIDE, MARGIN, SKY = 160, 60, 200
VIEW = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
INNER = np.s_[20:-20, 20:-20]


def star_field(seed=0):
    rng = np.random.default_rng(seed)
    scene = np.zeros((SIDE + 2 * MARGIN,) * 2)
    scene[tuple(rng.integers(0, len(scene), (2, 150)))] = 1500 / rng.uniform(0.02, 1, 150)
    return ndimage.gaussian_filter(scene, 0.7)


STARS = star_field()
GROUND = 3000 * cells(SIDE + 2 * MARGIN)


def light_of(scene, shift=(0, 0), angle=0, seeing=3.5):
    """The scene turned from x towards y, and then shifted."""
    light = fftconvolve(scene, fd.psf.moffat(seeing, 3.5, size=31), "same")
    return ndimage.shift(ndimage.rotate(light, -angle, reshape=False), shift)[VIEW].clip(0)


def exposed(light, seed):
    return np.random.default_rng(seed).poisson(light).astype("f4")


def night(scene=STARS, count=6):
    shifts = np.random.default_rng(1).uniform(-8, 8, (count, 2)) * (np.arange(count) > 0)[:, None]
    return [exposed(light_of(scene, shift) + SKY, seed) for seed, shift in enumerate(shifts)]


def left_out(result):
    return [number for number, exposure in enumerate(result.exposures) if exposure.left_out]


@pytest.mark.parametrize("scene", [STARS, GROUND], ids=["stars", "ground"])
def test_shift_turn_flip_transparency_and_seeing_are_measured(scene):
    poses = [((0, 0), 0), ((5.3, -7.6), 0.8), ((-11.2, 3.4), 179.5), ((2.5, 20.1), 181), ((4, 4), 37)]
    clear = [1, 0.6, 0.8, 2.5, 0.9]
    seeings = [3.5, 4.5, 2.8, 3.5, 4]
    frames = [
        exposed(share * light_of(scene, *pose, seeing) + SKY * (1 + 0.2 * seed), seed)
        for seed, (pose, share, seeing) in enumerate(zip(poses, clear, seeings, strict=True))
    ]
    result = fd.combine(frames, "moffat:3.5" if scene is GROUND else "auto")
    found = result.exposures
    assert_allclose([one.shift for one in found], [shift for shift, _ in poses], atol=0.1)
    assert_allclose(
        [(one.angle - angle + 90) % 360 for one, (_, angle) in zip(found, poses, strict=True)], 90, atol=0.1
    )
    assert_allclose([one.transparency for one in found], clear, rtol=0.04)
    assert_allclose(np.argsort([one.width for one in found])[[0, -1]], [2, 1])
    assert found[3].weight > found[0].weight > found[1].weight
    assert_allclose(sum(one.weight for one in found), 1, atol=1e-3)
    assert_allclose([result.stack.mean(), result.image.mean()], frames[0].mean(), rtol=0.005)


def test_the_result_is_nearly_that_of_a_perfect_stack():
    frames = night(GROUND)
    perfect = np.mean([exposed(light_of(GROUND) + SKY, 10 + seed) for seed in range(6)], 0)
    psf = fd.psf.moffat(3.5, 3.5, size=31)
    truth = ndimage.gaussian_filter(GROUND, 0.6)[VIEW][INNER] + SKY
    ours, best, one = (
        distance(result.image[INNER], truth)
        for result in (fd.combine(frames, psf), fd.deblur(perfect, psf), fd.deblur(frames[0], psf))
    )
    assert ours < 1.06 * best < 0.95 * one


@pytest.mark.parametrize("flawed", [0, 3])
def test_trails_cosmic_rays_and_hot_pixels_are_rejected(flawed):
    frames = night()
    clean = fd.combine(frames, "moffat:3.5")
    y, x = np.indices(frames[0].shape)
    frames[flawed] += 300 * np.exp(-np.square(y - 0.7 * x - 20) / 6)
    frames[flawed][100:103, 30:33] += 2000  # Too broad for one frame to tell from a star.
    for frame in frames:
        frame[50, 120] += 5000
    result = fd.combine(frames, "moffat:3.5")
    assert not left_out(result)
    assert (
        np.abs(ndimage.gaussian_filter(result.stack - clean.stack, 1.5) / np.sqrt(clean.stack))[INNER].max()
        < 0.5
    )


def test_stars_are_not_rejected_when_the_seeing_changes():
    seeings = [3.5, 2.4, 5.5, 3, 4.5, 2.6]
    frames = [exposed(light_of(10 * STARS, seeing=seeing) + SKY, n) for n, seeing in enumerate(seeings)]
    result = fd.combine(frames, [fd.psf.moffat(seeing, 3.5, size=31) for seeing in seeings])
    mean = np.average(frames, 0, [one.weight for one in result.exposures])
    assert distance(result.stack[INNER] - SKY, mean[INNER] - SKY) < 0.03
    assert result.fit.chi_square < 2


def test_a_lopsided_psf_is_turned_with_its_frame():
    psf = np.zeros((15, 15))
    psf[7, [7, 11]] = 0.7, 0.3
    psf = ndimage.gaussian_filter(psf, 1.2)
    frames = [
        exposed(fftconvolve(np.rot90(STARS, 2 * n), psf, "same")[VIEW].clip(0) + SKY, n) for n in range(2)
    ]
    result = fd.combine(frames, psf)
    assert_allclose(result.psf[len(result.psf) // 2], (psf[7] + psf[7, ::-1]) / 2, atol=0.1 * psf.max())


def test_frames_that_cannot_be_used_are_named_and_left_out(tmp_path):
    frames = night(count=5)
    frames[1:1] = [
        exposed(np.full((SIDE, SIDE), SKY), 9),
        exposed(light_of(star_field(5)) + SKY, 8),
        0 * frames[0],
    ]
    names = [tmp_path / f"{n}.fits" for n in range(len(frames) + 1)]
    for name, frame in zip(names, frames, strict=False):
        fits.writeto(name, frame)
    names[-1].write_bytes(names[0].read_bytes()[:9000])
    with pytest.warns(fd.DeblurWarning) as warned:
        result = fd.combine(tmp_path, "moffat:3.5")
    assert left_out(result) == [1, 2, 3, 8]
    assert [str(one.message).split()[0] for one in warned] == [str(names[n]) for n in (1, 2, 3, 8)]


def test_a_clouded_first_frame_gives_way_to_the_next():
    frames = night()
    result = fd.combine([exposed(np.full((SIDE, SIDE), SKY), 9), *frames], "moffat:3.5")
    assert left_out(result) == [0] and result.exposures[1].shift == (0, 0)


def test_best_keeps_the_sharpest():
    seeings = [4, 3, 5, 2.6, 4.5, 3.6]
    frames = np.array(
        [exposed(light_of(GROUND, (n, -n), 0, seeing) + SKY, n) for n, seeing in enumerate(seeings)]
    )
    result = fd.combine(frames, best=0.3)
    assert left_out(result) == [0, 2, 4, 5]
    assert not any(finding.code == "frame-left-out" for finding in result.findings)


def test_fluxes_and_error_bars_are_right(rng):
    scene = STARS.copy()
    scene[MARGIN + 24 : -MARGIN - 20 : 16, MARGIN + 24 : -MARGIN - 20 : 16] += (
        200  # Under 3 sigma in a frame.
    )
    result = fd.combine(night(scene, 8), "moffat:3.5,3.5", add_residuals=True, errors=True)
    faint = (
        result.image - fd.deblur(light_of(STARS) + SKY, "moffat:3.5,3.5", add_residuals=True, gain=8).image
    )
    empty = ndimage.maximum_filter(light_of(STARS), 13)[24:-20:16, 24:-20:16] < 20
    lights = 121 * ndimage.uniform_filter(faint, 11)[24:-20:16, 24:-20:16][empty]
    bars = 11 * np.sqrt(ndimage.uniform_filter(result.error**2, 11))[24:-20:16, 24:-20:16][empty]
    assert abs(lights.mean() - 200) < 30 and 0.7 < lights.std() / bars.mean() < 1.4
    sky = light_of(STARS) < 5
    assert np.median(result.error[:2][sky[:2]]) > 1.1 * np.median(result.error[INNER][sky[INNER]])


def test_darks_flats_and_saturation(rng):
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    flat = np.exp(-(y**2 + x**2) / SIDE**2) * rng.normal(1, 0.05, y.shape)
    dark = 500 + 20 * rng.random(y.shape)
    shifts = [(0, 0), (6, 3), (-5, 7), (3, -8)]
    frames = [
        np.minimum(exposed((light_of(STARS, at) + SKY) * flat, n) + dark, 2500) for n, at in enumerate(shifts)
    ]
    result = fd.combine(frames, "moffat:3.5,3.5", dark=dark, flat=flat)
    sky = light_of(STARS) < 3
    levels = result.stack[sky] / np.median(flat)
    assert abs(levels.mean() - SKY) < 3 and levels.std() < 0.7 * np.sqrt(SKY)
    assert result.image.max() > 2000


def test_a_wcs_registers_frames_of_another_scale_or_hand(tmp_path):
    def header(matrix, middle):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [30, 40], middle
        wcs.wcs.cd = 1e-4 * np.array(matrix)
        return wcs.to_header()

    middle = [(SIDE + 1) / 2] * 2
    light = light_of(STARS)
    fits.writeto(tmp_path / "a.fits", exposed(light + SKY, 0), header(np.eye(2), middle))
    fits.writeto(tmp_path / "b.fits", exposed(light[:, ::-1] + SKY, 1), header([[-1, 0], [0, 1]], middle))
    finer = ndimage.zoom(light, 1.25, grid_mode=True, mode="nearest").clip(0)
    fits.writeto(tmp_path / "c.fits", exposed(finer + SKY, 2), header(0.8 * np.eye(2), [101.2, 100.1]))
    stale = exposed(light_of(STARS, (15, -22)) + SKY, 3)
    fits.writeto(tmp_path / "d.fits", stale, header(np.eye(2), middle))
    result = fd.combine(sorted(tmp_path.iterdir()))
    assert not left_out(result)
    assert_allclose(result.exposures[3].shift, (15, -22), atol=0.1)
    assert distance(result.stack[INNER], light[INNER] + SKY) < 0.04


def test_colour_mosaics_and_pictures(tmp_path):
    tint = np.array([1, 0.6, 0.3])
    poses = [((0, 0), 0), ((3, 5), 0), ((-4.5, 2), 180), ((7, -7), 0.5)]
    colour = [
        exposed((light_of(GROUND, *pose, 5)[..., None] + SKY) * tint, n) for n, pose in enumerate(poses)
    ]
    truth = (light_of(GROUND, seeing=5)[..., None] + SKY) * tint
    assert distance(fd.combine(colour, "moffat:5").stack[INNER], truth[INNER]) < 0.025

    sites = np.tile([[0, 1], [1, 2]], (SIDE // 2, SIDE // 2))[..., None]
    for folder in ("raw", "pictures"):
        (tmp_path / folder).mkdir()
    for n, frame in enumerate(colour):
        fits.writeto(
            tmp_path / f"raw/{n}.fits",
            np.take_along_axis(frame, sites, 2)[..., 0],
            fits.Header({"BAYERPAT": "RGGB"}),
        )
        Image.fromarray((255 * (frame / 4000).clip(0, 1) ** (1 / 2.2)).astype("u1")).save(
            tmp_path / f"pictures/{n}.png"
        )
    raw = fd.combine(tmp_path / "raw", "moffat:5")
    assert distance(raw.stack[INNER], np.take_along_axis(truth, sites, 2)[..., 0][INNER]) < 0.03
    assert_allclose(raw.exposures[1].shift, (3, 5), atol=0.15)
    pictures = fd.combine(tmp_path / "pictures", "moffat:5")
    assert distance(pictures.stack[INNER], 255 * (truth[INNER] / 4000) ** (1 / 2.2)) < 0.02


def test_the_command_writes_a_record_of_each_frame(cli):
    tifffile.imwrite("night.tif", np.array(night()), imagej=True, metadata={"axes": "TYX"})
    flags = ["--psf", "moffat:3.5", "--best", "0.5", "--save-errors", "--report", "--json"]
    status, out, _ = cli("combine", "night.tif", "-o", "deep.fits", *flags)
    exposures = fd.files.read("deep.fits").record["result"]["exposures"]
    assert status == 0 and json.loads(out)["exposures"] == exposures
    assert sum(one["weight"] > 0 for one in exposures) == 3 and len(exposures[5]["shift"]) == 2
    assert (
        fits.getdata("deep.fits", "UNCERT").shape == (SIDE, SIDE) and Image.open("deep.fits.report.png").width
    )
    assert "exists" in cli("combine", "night.tif", "-o", "deep.fits")[2]
    assert "is an input" in cli("combine", "night.tif", "-o", "night.tif", "--overwrite")[2]


def test_memory_does_not_grow_with_the_frames(tmp_path):
    for n, frame in enumerate(night(count=30)):
        np.save(tmp_path / f"{n:02}.npy", frame)
    peaks = []
    for count in (6, 6, 30):
        tracemalloc.start()
        fd.combine(sorted(tmp_path.iterdir())[:count], "moffat:3.5")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 6 * frame.nbytes


def test_a_result_pickles_and_shows_its_residuals():
    result = fd.combine(night(), "moffat:3.5,3.5", gain=1, offset=0, read_noise=0)
    again = pickle.loads(pickle.dumps(result))
    assert again.exposures == result.exposures and 5 < result.gain < 6.5
    assert 0.6 < np.nanmean(again.residuals(again.stack) ** 2) < 1.3


@pytest.mark.parametrize(
    ("frames", "options", "said"),
    [
        (np.ones((64, 64)), {}, "only one exposure"),
        ([], {}, "no exposure"),
        (np.ones((3, 64, 64)), {"best": 0}, "share of the frames"),
        (np.ones((3, 64, 64)), {"neighbours": 2}, "no neighbours"),
        (np.ones((3, 64, 64)), {}, "none of the frames can be used"),
        (np.ones((3, 8, 64, 64)), {}, "under a 3D PSF"),
        (np.random.default_rng(0).poisson(50, (3, 64, 64)), {}, "no two frames could be registered"),
    ],
)
def test_refusals(frames, options, said):
    with pytest.raises(ValueError, match=said):
        fd.combine(frames, "gaussian:1.5", **options)


def test_two_halves_of_a_real_night_agree(data):
    paths = sorted((data / "series").glob("hatp32_*.fits"))
    one, other = (fd.combine([paths[0], *half]) for half in (paths[1::2], paths[2::2]))
    assert not left_out(one) + left_out(other)
    smooth = (
        np.arcsinh(ndimage.gaussian_filter(r.image, 1.5) - np.median(r.image))[40:-40, 40:-40]
        for r in (one, other)
    )
    assert np.corrcoef(*map(np.ravel, smooth))[0, 1] > 0.95
