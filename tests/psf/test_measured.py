"""PSFs from stars and beads, and from files with layouts of their own."""

import pickle
import re

import dask.array as da
import numpy as np
import pytest
import sky
import tifffile
from astropy.io import fits
from naive import distance
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.operators.psf import Field, Psf
from fastdeblur.operators.workspace import Workspace


def save(path, data, **cards):
    fits.writeto(path, np.asarray(data, "f4"), fits.Header(list(cards.items())))
    return path


def test_stars_are_told_from_cosmic_rays_and_galaxies_and_keep_their_wings(rng):
    image = sky.stars([6e4, 0, 0, 0, 0, 4e4, 0, 0, 0, 0, 5e4, 0, 0, 0, 0, 7e4], fwhm=6) + 300
    image += sky.stars([0, 9e4] + [0] * 14, fwhm=11, squash=1.6)
    image = rng.poisson(image).astype(float)
    for y, x in sky.PLACES[[2, 3, 4, 6, 7, 8, 9, 11, 12]].round().astype(int):
        image[y : y + 2, x : x + 2] += [[900, 700], [400, 500]]
    true = sky.moffat(*np.ogrid[-30:31, -30:31], 6)
    measured = fd.psf.measure(image, 61)
    assert distance(measured, true / true.sum()) < 0.04
    wings = np.hypot(*np.ogrid[-30:31, -30:31]) > 12
    assert measured[wings].sum() == pytest.approx(true[wings].sum(), rel=0.35)


def test_the_run_says_how_many_stars_it_used_or_refuses(cli, rng):
    save("stars.fits", rng.poisson(sky.stars(np.geomspace(1e4, 1e5, 16)) + 100))
    for flags in (["--psf", "stars"], []):
        status, _, said = cli("run", "stars.fits", *flags, "-o", "out.fits", "--overwrite")
        assert (
            status == 0
            and "from 16 stars" in said
            and re.search(r"3.[56] x 3.[56] pixels", said)
            and "warning" not in said
        )
    assert fd.files.read("out.fits").record["psf_used"][0]["points"] == 16
    noise = rng.poisson(100, (160, 160))
    noise[tuple(rng.integers(5, 155, (2, 40)))] += 2000
    save("noise.fits", noise)
    for psf, message in (("stars", "too few"), ("auto", "cannot tell its PSF")):
        status, _, said = cli("run", "noise.fits", "--psf", psf, "-o", "none.fits")
        assert status == 1 and message in said and "give " in said


def test_real_frames_give_their_stars_or_a_refusal(data):
    psf = fd.psf.measure(fd.files.read(data / "real/saao_raw.fits").data)
    assert Psf(psf).core.fwhm[1:] == pytest.approx([7.7, 7.7], abs=1)
    with pytest.raises(ValueError, match="too few"):
        fd.psf.measure(fd.files.read(data / "real/m13_ccd_frame.fits").data)


@pytest.mark.parametrize("peak", [1500, 30000])
def test_a_widefield_bead_keeps_its_cone(rng, peak):
    true = fd.psf.widefield(1.4, 520, 1.515, (0.2, 0.1, 0.1), size=(41, 97, 97))
    measured = fd.psf.measure(rng.poisson(true / true.max() * peak + 10) + 100)
    assert measured.shape == true.shape and distance(measured, true) < 0.1
    assert measured.sum((1, 2))[[2, 10, -3]] == pytest.approx(true.sum((1, 2))[[2, 10, -3]], rel=0.15)


@pytest.mark.parametrize(("side", "cards"), [(124, {"PIXELSCL": 0.016}), (124, {"OVERSAMP": 4}), (32, {})])
def test_a_psf_file_centred_between_pixels_shifts_nothing(tmp_path, rng, side, cards):
    y, x = (np.mgrid[:side, :side] - (side - 1) / 2) / (4 if cards else 1)
    psf = save(tmp_path / "psf.fits", sky.moffat(y, x), **cards)
    image = save(tmp_path / "in.fits", rng.poisson(sky.stars([2e5] * 16) + 50), PIXSCALE=0.064)
    out = fd.deblur_file(image, psf, tmp_path / "out.fits").image - 50
    shifts = [np.subtract(ndimage.center_of_mass(out * (sky.radius(p) < 5)), p) for p in sky.PLACES]
    assert np.abs(np.mean(shifts, axis=0)).max() < 0.02


def test_planes_are_planes_and_bands_are_bands(tmp_path, rng):
    tifffile.imwrite(tmp_path / "psf.tif", fd.psf.gaussian((1.5, 1.5, 1.5)).astype("f4"), imagej=True)
    tifffile.imwrite(
        tmp_path / "in.tif", rng.poisson(200, (8, 32, 32)).astype("u2"), metadata={"axes": "ZYX"}
    )
    assert fd.deblur_file(tmp_path / "in.tif", tmp_path / "psf.tif", tmp_path / "a.tif").psf.shape == (
        13,
        13,
        13,
    )

    widths, fluxes = (3, 3.5, 4), (2e4, 6e4, 1e4)
    cube = np.array(
        [rng.poisson(sky.stars([f] * 16, fwhm=w) + 100) - 100 for w, f in zip(widths, fluxes, strict=True)]
    )
    psfs = save(tmp_path / "bands.fits", [sky.psf(width) for width in widths])
    result = fd.deblur_file(save(tmp_path / "cube.fits", cube), psfs, tmp_path / "b.fits")
    assert result.image.sum((1, 2)) == pytest.approx(cube.sum((1, 2)), rel=0.03)
    assert [Psf(psf).core.fwhm[2] for psf in result.psf] == pytest.approx(widths, abs=0.15)


@pytest.mark.parametrize("shape", [(21, 24), (9, 14, 17)])
def test_a_varying_blur_is_each_points_own_psf_and_has_its_adjoint(rng, shape):
    middle = rng.random((3, 5, 5)[-len(shape) :])
    slopes = rng.random((3, *middle.shape)) / 9
    nodes = (3, 1, 3) if len(shape) == 3 else (1, 3, 3)

    def psf_at(place):
        return middle + np.tensordot(place, slopes, 1) + place[2] ** 2 * slopes[0]

    psf = Psf(middle, Field.through(psf_at, middle, nodes, shape))
    work = Workspace(shape, psf, False, np.dtype(float), solves=False)
    u, v, forward, adjoint = rng.random((4, *work.grid.shape))
    work.blur.forward(u, forward)
    work.blur.adjoint(v, adjoint)
    assert np.vdot(forward, v) == pytest.approx(np.vdot(u, adjoint))

    pixel, u = np.array((2, 4, 11)[-len(shape) :]), np.zeros(work.grid.shape)
    u[work.grid.window].reshape(shape)[tuple(pixel)] = 1
    work.blur.forward(u, forward)
    box = tuple(slice(at - n // 2, at + n // 2 + 1) for at, n in zip(pixel, middle.shape, strict=True))
    place = np.r_[0, 2 * (pixel + 0.5) / shape - 1][-3:] * (np.array(nodes) > 1)
    assert forward[work.grid.window].reshape(shape)[box] == pytest.approx(psf_at(place))
    assert psf.at(pixel) == pytest.approx(psf_at(place))


@pytest.fixture(scope="module")
def drifting():
    """Stars that widen from 3 to 4.5 pixels across the field, and where they are."""
    random, (rows, columns) = np.random.default_rng(2), np.mgrid[:256, :256]
    places = np.mgrid[16:256:32, 16:256:32].reshape(2, -1).T + random.uniform(-3, 3, (64, 2))
    light = sum(1e5 * sky.moffat(rows - y, columns - x, 3 + 1.5 * x / 256) for y, x in places)
    return random.poisson(light + 200).astype("f4"), [np.hypot(rows - y, columns - x) for y, x in places]


def test_a_psf_follows_its_stars_over_the_field(drifting, rng):
    image, radii = drifting
    result = fd.deblur(image, "stars")
    assert [Psf(result.psf.at((128, x))).core.fwhm[2] for x in (16, 240)] == pytest.approx(
        [3.1, 4.4], abs=0.15
    )
    for radius in radii:
        assert (result.image - 200)[radius < 2.2].sum() > 0.85e5
        assert min(result.image[radius.astype(int) == r].mean() for r in range(2, 9)) > 200 - 20
    again = fd.deblur(image, pickle.loads(pickle.dumps(result)).psf, refine=False)
    assert np.array_equal(again.image, result.image)
    with pytest.raises(ValueError, match="varies over frames of shape"):
        fd.deblur(image[:100], result.psf)
    with pytest.raises(ValueError, match="one PSF for the whole image"):
        fd.deblur(image, result.psf, method="iadmnda")
    assert isinstance(fd.deblur(image, "stars", refine=False).psf, np.ndarray)
    assert isinstance(fd.deblur(rng.poisson(sky.stars([1e5] * 16) + 200), "stars").psf, np.ndarray)


def test_tiles_of_a_varying_psf_have_no_seams(drifting, tmp_path):
    image = drifting[0]
    whole = fd.deblur(image, "stars").image
    np.save(tmp_path / "in.npy", image)
    on_disk = fd.deblur_file(tmp_path / "in.npy", "stars", tmp_path / "out.npy", memory="24MB")
    assert not isinstance(on_disk.image, np.ndarray)
    for tiled in (fd.deblur(da.from_array(image, 128), "stars").image, on_disk.image):
        assert distance(np.asarray(tiled), whole) < 0.01
        assert np.abs(np.asarray(tiled) - whole)[whole < 230].max() < 14
