"""A stack hides nothing: it keeps what the frames show, and says what it did."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS, DistortionLookupTable
from naive import codes
from numpy.testing import assert_allclose
from scipy import ndimage

import fastdeblur as fd

SIDE = 192
PLACES = np.random.default_rng(2).uniform(-10, SIDE + 10, (2, 110))
FLUXES = np.geomspace(4e3, 4e4, 110)
PSF = "gaussian:1.3"


def drawn(places, fluxes=FLUXES, side=SIDE):
    rows, columns = np.exp(-0.5 * np.square((np.arange(side) - places[..., None]) / 1.3))
    return 100 + (rows.T * fluxes / (2 * np.pi * 1.3**2)) @ columns


def night(rng, count=6, added=lambda n: 0):
    return [rng.poisson(drawn(PLACES + n * 0.7) + added(n)).astype("f4") for n in range(count)]


def distance(stack, truth):
    return np.sqrt(np.mean(np.square(stack - truth)[16:-16, 16:-16] / truth[16:-16, 16:-16]))


def test_a_clean_night_loses_next_to_nothing(rng):
    result = fd.combine(night(rng), PSF)
    (said,) = (one.message for one in result.findings if one.code == "combined")
    assert float(said.split("rejected ")[1].split("%")[0]) < 0.05 and not codes(result, warning=True)


def test_a_comet_keeps_its_light_and_a_trail_does_not(rng):
    rows, columns = np.indices((SIDE, SIDE))

    def comet(n):
        return 4000 * np.exp(-np.hypot(rows - 90 - 0.7 * n, columns - 70 - 3.7 * n) / 4)

    frames = night(rng, 8, comet)
    frames[3][150:153] += 800
    result = fd.combine(frames, PSF)
    extra = result.stack - drawn(PLACES)
    assert extra[60:120, 40:120].sum() == pytest.approx(comet(0).sum(), rel=0.03)
    assert abs(np.median(extra[147:151])) < 5 and "not-registered" in codes(result, warning=True)


def test_a_wide_lens_is_registered_in_its_corners(rng):
    places = rng.uniform(-20, 420, (2, 500))
    fluxes = np.geomspace(4e3, 4e4, 500)

    def moved(n):
        return 200 + (places - 200 + n) / (1 + 2e-5 * n * (places[0] - 200))

    result = fd.combine([rng.poisson(drawn(moved(n), fluxes, 400)) for n in range(5)], PSF)
    assert distance(result.stack, drawn(places, fluxes, 400)) < 0.6


@pytest.mark.parametrize("kind", ["file", "ccd"])
def test_a_wcs_is_used_with_all_its_distortions(rng, tmp_path, kind):
    def wcs_at(dither):
        cards = dict(
            CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", CRPIX1=96, CRPIX2=96, CRVAL1=30 + dither / 3600
        )
        wcs = WCS(
            fits.Header(cards | dict(CD1_1=-1 / 3600, CD2_2=1 / 3600, A_ORDER=2, B_ORDER=2, A_2_0=3e-4))
        )
        bump = np.outer(np.ones(13), np.sin(np.arange(13) / 3)).astype("f4")
        wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(bump, (1, 1), (1, 1), (16, 16)) for _ in "xy")
        return wcs

    sky = wcs_at(0).pixel_to_world(*PLACES[::-1])
    frames = []
    for n, wcs in enumerate(map(wcs_at, (0, 25, -30))):
        file = wcs.to_fits(relax=True)
        file[0].data = rng.poisson(drawn(np.array(wcs.world_to_pixel(sky))[::-1])).astype("f4")
        file.writeto(tmp_path / f"{n}.fits")
        frames.append(
            tmp_path / f"{n}.fits" if kind == "file" else CCDData(file[0].data, unit="adu", wcs=wcs)
        )
    assert distance(fd.combine(frames, PSF).stack, drawn(PLACES)) < 0.9


def test_no_first_frame_fails_the_call(rng):
    result = fd.combine([rng.poisson(100, (SIDE, SIDE)), *night(rng, 4)])
    assert [bool(one.left_out) for one in result.exposures] == [True] + [False] * 4


def test_frames_that_match_exactly_are_registered(rng):
    (frame,) = night(rng, 1)
    assert_allclose(fd.combine([frame, frame], PSF).stack, frame, rtol=1e-3)


def test_many_cosmic_rays_do_not_refuse_a_frame(rng):
    frames = night(rng, 4)
    for frame in frames:
        for y, x in rng.integers(2, SIDE - 6, (150, 2)):
            frame[y : y + 2, x : x + 3] += rng.uniform(300, 1500, (2, 3))
    assert not any(one.left_out for one in fd.combine(frames, PSF).exposures)


def test_stripes_do_not_steer_the_frames(rng):
    frames = night(rng, 4, lambda n: 60 * (1 + np.sin(np.arange(SIDE) * 0.57 + 2.1 * n))[:, None])
    shifts = [one.shift for one in fd.combine(frames, PSF).exposures]
    assert_allclose(shifts, 0.7 * np.c_[:4, :4], atol=0.1)


def test_filters_are_kept_apart(rng, cli):
    for n, frame in enumerate(night(rng)):
        fits.writeto(f"{n}.fits", frame, fits.Header({"FILTER": ("Ha", "O III")[n % 2]}))
    frames = [f"{n}.fits" for n in range(6)]
    status, out, _ = cli("combine", *frames, "--psf", PSF, "-o", "deep.fits", "--json")
    assert status == 0
    assert [json.loads(line)["output"] for line in out.splitlines()] == ["deep_Ha.fits", "deep_O_III.fits"]
    assert fd.files.read("deep_Ha.fits").record["input"] == frames[::2]
    with pytest.raises(ValueError, match="Ha, O III"):
        fd.combine(frames, PSF)


def test_masters_are_made_from_folders_of_raw_frames(rng, cli, tmp_path):
    rows, columns = np.indices((SIDE, SIDE)) / SIDE
    response = 1 - 0.3 * np.hypot(rows - 0.5, columns - 0.5) ** 2
    current = 0.3 * rows + 20 * (rng.random((SIDE, SIDE)) < 0.002)  # A second.
    folders = {
        "bias": [(0, 0)] * 4,
        "darks": [(120, 0)] * 4,
        "flats": [(0, level) for level in (2e4, 1.5e4, 1e4, 0.8e4)],
        "lights": [(30, drawn(PLACES + n)) for n in range(4)],
    }
    for folder, frames in folders.items():
        (tmp_path / folder).mkdir()
        for n, (seconds, light) in enumerate(frames):
            frame = rng.poisson(light * response + seconds * current) + rng.normal(500, 2, rows.shape)
            frame[60 + n, 100] += 9000 * (folder != "lights" and n == 1)
            cards = {"EXPTIME": seconds, "EGAIN": 1.0, "RDNOISE": 2.0}
            fits.writeto(f"{folder}/{n}.fits", frame.round().astype("u2"), fits.Header(cards))
    flags = ["--bias", "bias", "--dark", "darks", "--flat", "flats", "--psf", PSF, "--save-stack"]
    assert cli("combine", "lights", "-o", "deep.fits", *flags)[0] == 0
    stack, header = fits.getdata("deep.fits.stack.fits", header=True)
    misses = stack - drawn(PLACES) * np.median(response)
    assert np.abs(ndimage.median_filter(misses, 21)).max() < 3 and abs(misses[61, 100]) < 30
    assert (header["NCOMBINE"], header["LIVETIME"], header["EXPTIME"]) == (4, 120, 30)
    assert fits.getheader("deep.fits")["EGAIN"] == pytest.approx(4, rel=0.1)


def test_a_budget_that_is_too_small_is_refused_with_the_need(rng, cli):
    np.save("night.npy", night(rng))
    status, _, said = cli("combine", "night.npy", "--psf", PSF, "-o", "deep.tif", "--memory", "100MB")
    assert status == 1 and "needs a budget of" in said
