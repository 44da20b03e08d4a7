"""Files that break deconvolvers."""

import shutil
import struct
import sys
import warnings
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from naive import distance, psnr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image as Pillow
from PIL import ImageOps

import fastdeblur as fd
from fastdeblur.calibrate.conversion import from_light, to_light
from fastdeblur.files import Image, read, write
from fastdeblur.model import memory

QUICK = ("--psf", "gaussian:1", "--weight", "0.02", "--max-iter", "3")
AWKWARD = "a<b> & \"c\" 'd' \u00e9\u03bb $x$ =1"


def pictures(data, folder):
    return [path for path in sorted((data / folder).iterdir()) if path.suffix != ".md"]


def test_every_sample_is_read_as_its_library_reads_it(data):
    special = {
        "palette_lzw.tif",
        "min_is_white.tif",
        "palette.png",
        "exif_orientation6.jpg",
        "rgba.png",
        "grey_alpha.png",
    }
    for path in pictures(data, "formats") + pictures(data, "real"):
        image = read(path)
        assert len(image.axes) == image.data.ndim and "YX" in image.axes
        if path.name not in special:
            with warnings.catch_warnings(action="ignore"):
                load = (
                    fits.getdata
                    if ".fits" in path.name
                    else tifffile.imread
                    if path.suffix == ".tif"
                    else Pillow.open
                )
                assert_array_equal(image.data, np.asarray(load(path)), path.name)
    assert_array_equal(
        read(data / "formats/min_is_white.tif").data, 255 - tifffile.imread(data / "formats/min_is_white.tif")
    )
    assert read(data / "formats/palette_lzw.tif").axes == "YXS"
    assert read(data / "formats/cube_wcs.fits").axes == "EYX"
    assert read(data / "formats/imagej_zstack_lut.tif").spacing == pytest.approx(
        {"Z": 0.125, "Y": 0.022, "X": 0.022}, 0.01
    )


def test_every_sample_keeps_its_axes_and_calibration(data, cli):
    status, _, messages = cli("run", data / "formats", *QUICK, "-o", "out")
    assert status == 1 and messages.count("error:") == 1 and "one pixel" in messages
    for path in pictures(data, "formats"):
        if path.name == "blank_1pixel.fits":
            continue
        before, after = read(path), read(written := Path("out", path.name))
        assert (after.axes, after.data.shape, after.channels) == (
            before.axes,
            before.data.shape,
            before.channels,
        ), path.name
        assert after.spacing == pytest.approx(before.spacing, 1e-5)
        assert (np.isfinite(after.data) | np.isnan(before.data)).all()
        if path.suffix == ".tif":
            with tifffile.TiffFile(written) as file:
                stored = "CYX" if "S" in before.axes else before.axes
                assert (file.series[0].axes, file.series[0].dtype) == (stored, np.float32)
        elif ".fits" in path.name:
            with warnings.catch_warnings(action="ignore"), fits.open(written) as file:
                corner = [[1.0] * before.data.ndim]
                assert_allclose(
                    WCS(file[0].header).all_pix2world(corner, 0),
                    WCS(before.extras["FitsExtras"].header).all_pix2world(corner, 0),
                )
                assert file[0].header["BITPIX"] == -32


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.fits", "a.zarr"])
def test_metadata_and_text_survive_a_round_trip(tmp_path, rng, name):
    record = {"format": "fastdeblur-record", "version": 1, "input": AWKWARD * 9 + "\n\x1b"}
    image = Image(
        rng.random((2, 3, 8, 9), "f4"),
        "CZYX",
        {"Z": 0.3, "Y": 0.1, "X": 0.2},
        channels=("GFP", AWKWARD),
        record=record,
    )
    write(tmp_path / name, image)
    back = read(tmp_path / name)
    assert_array_equal(back.data, image.data)
    assert (back.axes, back.record, back.channels) == ("CZYX", record, image.channels)
    assert back.spacing == pytest.approx(image.spacing)


def test_palettes(tmp_path):
    indices, ramp = np.arange(256, dtype="u1").reshape(16, 16), np.arange(256, dtype="u2") * 257
    colours = np.array([ramp, ramp[::-1], np.roll(ramp, 99)])
    tifffile.imwrite(tmp_path / "green.tif", indices, colormap=np.array([0 * ramp, ramp, 0 * ramp]))
    tifffile.imwrite(tmp_path / "fire.tif", indices, colormap=colours, imagej=True)
    tifffile.imwrite(tmp_path / "true.tif", indices, colormap=colours)
    assert_array_equal([read(tmp_path / "green.tif").data, read(tmp_path / "fire.tif").data], [indices] * 2)
    assert_array_equal(read(tmp_path / "true.tif").data, colours.T[indices] // 257)


def test_fits_extensions_and_camera_cards(cli, pair):
    images = [
        fits.ImageHDU(pair[1] * n, name=name, ver=n) for name, n in (("ERR", 1), ("SCI", 1), ("SCI", 2))
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"GAIN": 2.0, "RDNOISE": 3.0})), *images]).writeto(
        "a.fits"
    )
    messages = cli("run", "a.fits", *QUICK, "-o", "b.fits")[2]
    assert "SCI,1" in messages and "took gain 2" in messages and "took read noise 3" in messages
    assert fits.getheader("b.fits")["FDSOURCE"] == "2 SCI,1"
    cli("run", "a.fits", *QUICK, "-o", "c.fits", "--hdu", "sci,2")
    assert fits.getdata("c.fits").sum() == pytest.approx(2 * pair[1].sum(), rel=0.02)
    status, _, messages = cli("run", "a.fits", *QUICK, "-o", "d.fits", "--hdu", "9")
    assert status == 1 and "3 (SCI,2)" in messages


def test_only_spatial_axes_are_deblurred(cli, pair):
    stack, deep = (
        np.array([pair[1], 0 * pair[1], pair[1]], "f4"),
        ("--psf", "gaussian:1,1,1", "--weight", "0.02"),
    )
    tifffile.imwrite("t.tif", stack, imagej=True, metadata={"axes": "TYX"})
    fits.writeto("e.fits", stack, fits.Header({"CTYPE3": "FREQ"}))
    np.save("q.npy", stack)
    for name in ("t.tif", "e.fits"):
        status, _, messages = cli("run", name, *deep, "-o", "no.tif")
        assert status == 1 and "--axes" in messages
        assert (
            cli("run", name, *QUICK, "-o", f"{name}.npy")[0] == 0 and np.load(f"{name}.npy")[1].max() < 1e-6
        )
    assert "--axes" in cli("run", "q.npy", *QUICK, "-o", "flat.npy")[2]
    assert cli("run", "t.tif", *deep, "--axes", "ZYX", "-o", "z.npy")[0] == 0
    assert_array_equal(np.load("z.npy"), fd.deblur(stack, fd.psf.gaussian((1, 1, 1)), weight=0.02).image)


def test_a_psf_on_other_pixels_is_resampled(cli, pair, blur):
    write("a.tif", Image(pair[1], "YX", {"Y": 0.1, "X": 0.1}))
    write("fine.tif", Image(fd.psf.gaussian(3), "YX", {"Y": 0.05, "X": 0.05}))
    assert "resampled" in cli("run", "a.tif", "--psf", "fine.tif", "--weight", "0.01", "-o", "b.tif")[2]
    assert distance(read("b.tif").data, fd.deblur(pair[1], blur, weight=0.01).image) < 0.01


def test_optics_come_from_ome_metadata(cli, rng):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (0.5, 0.2, 0.2), strict=True)}
    metadata = {"axes": "CZYX", "Channel": {"EmissionWavelength": [460, 600]}, "SignificantBits": 12, **sizes}
    tifffile.imwrite("a.ome.tif", stack := rng.poisson(50, (2, 5, 16, 16)).astype("u2"), metadata=metadata)
    assert "needs na and index" in cli("run", "a.ome.tif", "--psf", "confocal", "-o", "b.ome.tif")[2]
    xml = tifffile.tiffcomment("a.ome.tif")
    lens = '<Instrument><Objective ID="Objective:0" LensNA="1.2" Immersion="Water"/></Instrument>'
    tifffile.tiffcomment("a.ome.tif", xml.replace("<Image ", lens + "<Image ", 1))
    messages = cli("run", "a.ome.tif", "--psf", "confocal", "--weight", "0.02", "-o", "b.ome.tif")[2]
    assert all(
        f"took {what}" in messages for what in ("na 1.2", "wavelength 600", "index 1.333", "saturation 4095")
    )
    psf = fd.psf.confocal(1.2, 600, 1.333, (0.5, 0.2, 0.2))
    assert_allclose(
        read("b.ome.tif").data[1], fd.deblur(stack[1], psf, weight=0.02, spacing=(0.5, 0.2, 0.2)).image, 1e-4
    )


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_photograph_comes_back_upright_and_sharper(cli, scene, blur, name):
    light = [fd.simulate(scene[:, ::step] * 0.9, blur, peak=5000) for step in (1, -1, 1)]
    truth, photo = (from_light(np.dstack(planes) / 22, 255) for planes in zip(*light, strict=True))
    exif, alpha = Pillow.Exif(), np.tile(np.arange(112, dtype="u1") + 1, (96, 1))
    exif[274] = 6
    pixels = photo.round().astype("u1")
    Pillow.fromarray(np.rot90(np.dstack([pixels, alpha]) if "png" in name else pixels)).save(
        name, exif=exif, quality=98
    )
    assert cli("run", name, "--psf", "gaussian:1.5", "-o", f"out{name}")[0] == 0
    back = np.asarray(ImageOps.exif_transpose(Pillow.open(f"out{name}")))
    assert psnr(truth, back[..., :3]) > psnr(truth, photo) + 1
    assert_allclose(from_light(to_light(photo, 255), 255), photo, 1e-5)
    assert read(f"out{name}").record["psf"] == "gaussian:1.5"
    assert "jpg" in name or (back[..., 3] == alpha).all()


def test_16_bit_colour_png_keeps_its_low_byte(tmp_path, rng):
    pixels = rng.integers(0, 65536, (8, 9, 3)).astype("u2")
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    write(tmp_path / "b.png", read(tmp_path / "a.png"))
    assert_array_equal(read(tmp_path / "b.png").data, pixels)
    with pytest.raises(ValueError, match=r"write \.tif"):
        write(tmp_path / "c.png", Image(pixels / 7, "YXS"))


@pytest.mark.parametrize(
    "name", ["A.TIF", "a.tiff", "a.fit", "a.fits.gz", "caf\u00e9 n\u00b0 2.tif", "a.NPY"]
)
def test_names(cli, pair, name):
    write(name, Image(pair[1], "YX"))
    assert cli("run", name, *QUICK, "-o", "out/")[0] == 0
    assert read(Path("out", name)).record["input"] == name


@pytest.mark.parametrize(
    "text",
    [
        b"0.5,1,0\n2,8.25,1e-1\n",
        b"   5.0000000e-01   1.0e+00   0\n   2   8.25   1.0e-01",
        b"0.5\t1\t0\r\n2\t8.25\t0.1\r\n\r\n",
        b"\xef\xbb\xbf0,5;1;0\r\n2;8,25;0,1\r\n;;\r\n",
        "0,5\t1\t0\n2\t8,25\t0,1".encode("utf-16"),
        b'"0,5","1","0"\n"2","8,25","0,1"\n',
        b"0,5 1 0\r2 8,25 0,1",
        b"PSF \xb5m\n# made in 2020\nX0,X1,X2\n0.5, 1, 0,\n2, 8.25, 0.1,\n",
        b",0,1,2\n0,0.5,1,0\n1,2,8.25,0.1\n",
        b" \tX0\tX1\tX2\n1\t0.5\t1\t0\n2\t2\t8.25\t0.1\n",
        b"h = [0.5 1 0; 2 8.25 0.1];",
    ],
)
def test_text_psfs(tmp_path, text):
    (tmp_path / "psf.csv").write_bytes(text)
    assert_array_equal(read(tmp_path / "psf.csv").data, [[0.5, 1, 0], [2, 8.25, 0.1]])


@pytest.mark.parametrize("text", ["1,2,3\n4,5\n", "1,2,3\n4,x,6\n", "\n,5,3\n4,5,6", "1,2\n#DIV/0!,3"])
def test_a_bad_table_is_refused_by_line(tmp_path, text):
    (tmp_path / "psf.csv").write_text(text)
    with pytest.raises(ValueError, match="line 2"):
        read(tmp_path / "psf.csv")


def test_thousands_separators_are_not_taken_for_decimals(tmp_path):
    (tmp_path / "psf.txt").write_text("89\t399\n399\t1,789")
    with pytest.raises(ValueError, match="thousands"):
        read(tmp_path / "psf.txt")


def assert_fails_in_one_line(cli, name, message, *more):
    before = sorted(Path().iterdir())
    status, _, messages = cli("run", name, *QUICK, "-o", "out.tif", "--quiet", *more)
    assert status == 1 and messages.count("\n") == 1 and message in messages
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize("share", [0, 0.01, 0.6])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.fits", "a.fits.gz", "a.npy", "a.png", "a.jpg"])
def test_truncated_files(cli, pair, name, share):
    counts = pair[1].astype("u1")
    write(name, Image(counts, "YX") if name.endswith("g") else Image(np.array([counts] * 5), "ZYX"))
    Path(name).write_bytes(Path(name).read_bytes()[: int(share * Path(name).stat().st_size)])
    assert_fails_in_one_line(cli, name, "truncated")


def test_headers_that_claim_terabytes(cli, tif):
    with tifffile.TiffFile(tif) as file:
        places = [file.pages[0].tags[tag].valueoffset for tag in ("ImageWidth", "ImageLength")]
    raw = bytearray(tif.read_bytes())
    for place in places:
        struct.pack_into("<I", raw, place, 2_000_000)
    tif.write_bytes(raw)
    header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": 2_000_000, "NAXIS2": 2_000_000})
    Path("a.fits").write_bytes(header.tostring().encode() + bytes(2880))
    for name in ("in.tif", "a.fits"):
        assert_fails_in_one_line(cli, name, "truncated")


def test_too_little_memory_or_disk(cli, tif, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(memory, "available_bytes", lambda: 10_000)
        assert_fails_in_one_line(cli, tif, "raise --memory")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: namedtuple("usage", "free")(1000))
        assert_fails_in_one_line(cli, tif, "1 kB is free")

    def full(*_):
        yield bytes(100)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("fastdeblur.files.tiffwrite.strips", full)
    assert_fails_in_one_line(cli, tif, "No space left")


def test_nothing_is_overwritten_unasked_and_the_input_never(cli, tif):
    original = tif.read_bytes()
    Path("out.tif").write_text("precious")
    assert_fails_in_one_line(cli, tif, "--overwrite")
    assert Path("out.tif").read_text() == "precious"
    assert cli("run", tif, *QUICK, "-o", "out.tif", "--overwrite")[0] == 0 and read("out.tif").record
    (Path("link.tif").hardlink_to if sys.platform == "win32" else Path("link.tif").symlink_to)(tif)
    for target in ("in.tif", "link.tif", "."):
        assert cli("run", tif, *QUICK, "-o", target, "--overwrite")[0] == 1
    assert tif.read_bytes() == original
    with pytest.raises(FileExistsError):
        write(tif, replace(read(tif), data=np.zeros((2, 2))))


@pytest.mark.parametrize(
    "options", [(), ("--method", "iadmnda", "--alpha", "0.003", "--bounds", "1,inf", "--weight", "0.02")]
)
@pytest.mark.parametrize("name", ["b.tif", "b.fits", "b.npy"])
def test_the_record_repeats_the_run(cli, tif, name, options):
    cli("run", tif, "--psf", "gaussian:1.5", "-o", name, *options)
    first = read(name)
    assert first.record["version"] == 1
    again = fd.deblur_file(
        first.record["input"], first.record["psf"], "again.tif", **first.record["settings"]
    )
    assert_array_equal(again.image, first.data)
