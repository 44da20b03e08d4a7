"""What the formats' own specifications say, where a plausible reading is a wrong one."""

import json
import os
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image as Pillow
from PIL import ImageCms

from fastdeblur.files import Image, browse, formats, read, tiffwrite, write

QUICK = ("--psf", "gaussian:1", "--weight", "0.02", "--max-iter", "3")
SCHEMA = 'xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'


def ome(name, data, sizes, inner, before="", settings=""):
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="48" SizeY="48" {sizes}>'
    xml = f'<OME {SCHEMA}>{before}<Image ID="Image:0">{settings}{pixels}{inner}</Pixels></Image></OME>'
    tifffile.imwrite(name, data.astype("u2"), description=xml, metadata=None, photometric="minisblack")


def ngff(path, names="yx", kinds=("space", "space"), level=9):
    group = zarr.open_group(path, mode="a", zarr_format=2)
    group.create_array("0", shape=(3,) * (len(names) - 2) + (16, 16), dtype="u2", fill_value=level)
    axes = [{"name": name, "type": kind} for name, kind in zip(names, kinds, strict=True)]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]


def means(path):
    return [round(float(np.mean(image.data))) for image in formats.images_in(Path(path))]


@pytest.mark.parametrize("options", [{}, {"compression": "zlib", "metadata": None}])
def test_a_stack_saved_plane_by_plane_keeps_its_planes(cli, rng, options):
    for plane in (stack := rng.poisson(200, (12, 48, 48)).astype("u2")):
        tifffile.imwrite("in.tif", plane, append=True, **options)
    assert_array_equal(read("in.tif").data, stack)
    assert (
        cli("run", "in.tif", *QUICK, "-o", "out.tif")[0] == 0
        and tifffile.imread("out.tif").shape == stack.shape
    )


def test_each_file_of_an_ome_set_is_its_own_image(cli):
    ids = [f"urn:uuid:00000000-0000-0000-0000-00000000000{n}" for n in (0, 1)]
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYZCT" Type="uint16" SizeX="16" '
        f'SizeY="16" SizeZ="1" SizeC="1" SizeT="1" PhysicalSizeX="{n + 1}">'
        f'<Channel ID="Channel:{n}:0" SamplesPerPixel="1"/><TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="s{n}.ome.tif">{ids[n]}</UUID></TiffData></Pixels></Image>'
        for n in (0, 1)
    )
    for n in (0, 1):
        xml = f'<OME {SCHEMA} UUID="{ids[n]}">{images}</OME>'
        tifffile.imwrite(
            f"s{n}.ome.tif",
            np.full((16, 16), 100 * (n + 1), "u2"),
            description=xml,
            metadata=None,
            compression="zlib",
        )
    for _ in ("with the other file", "alone"):
        (image,) = formats.images_in(Path("s1.ome.tif"))
        assert image.data[...][0, 0] == image.data[:4, :4][0, 0] == 200 and image.spacing == {"X": 2}
        Path("s0.ome.tif").unlink(missing_ok=True)


def test_every_image_is_restored_unless_some_are_picked(cli):
    with tifffile.TiffWriter("in.ome.tif") as file:
        for name, level, shape in (("A1", 10, (20, 30)), ("A2", 20, (4, 16, 16)), ("B1", 30, (16, 16))):
            file.write(
                np.full(shape, level, "u2"),
                photometric="minisblack",
                metadata={"Name": name, "axes": "ZYX"[-len(shape) :]},
            )
    for output in ("out.tif", "out.fits"):
        status, line, _ = cli("run", "in.ome.tif", *QUICK, "-o", output, "--json")
        assert status == 0 and [image["name"] for image in json.loads(line)["images"]] == ["A1", "A2", "B1"]
        assert [round(float(read(f"{output}[{n}]").data.mean())) for n in range(3)] == [10, 20, 30]
    assert cli("run", "in.ome.tif", *QUICK, "-o", "tiles.tif", "--memory", "500kB")[0] == 0
    assert means("tiles.tif") == [10, 20, 30] and not list(Path().glob("*.partial"))
    cli("run", "in.ome.tif", *QUICK, "-o", "out.npy")
    assert [round(np.load(name).mean()) for name in ("out.npy", "out-1.npy", "out-2.npy")] == [10, 20, 30]
    cli("run", "in.ome.tif", *QUICK, "--image", "b1", "--image", "0", "-o", "two.tif")
    cli("run", "in.ome.tif[A2]", *QUICK, "-o", "one.tif")
    assert (means("two.tif"), means("one.tif")) == ([30, 10], [20])
    assert "2 (B1)" in cli("run", "in.ome.tif[C7]", *QUICK, "-o", "none.tif")[2]
    assert "image 1 (A2): Z 4 x Y 16 x X 16" in cli("info", "in.ome.tif")[1]


def test_a_plate_and_each_of_its_fields_run(cli):
    wells = [{"path": "A/1"}, {"path": "B/2"}]
    zarr.open_group("p.zarr", mode="w", zarr_format=2).attrs.update(
        {"bioformats2raw.layout": 3, "plate": {"wells": wells}}
    )
    for level, well in ((10, "A/1"), (20, "B/2")):
        ngff(f"p.zarr/{well}/0", level=level)
        zarr.open_group(f"p.zarr/{well}", mode="a", zarr_format=2).attrs["well"] = {"images": [{"path": "0"}]}
    assert "B/2/0" in cli("run", "p.zarr", *QUICK, "-o", "all.tif")[2] and means("all.tif") == [10, 20]
    assert cli("run", "p.zarr/B/2/0", *QUICK, "-o", "one.tif")[0] == 0 and means("one.tif") == [20]


def test_zarr_axes_go_by_type_and_spacing_can_be_overridden(cli):
    ngff("a.zarr", ["frame", "stain", "row", "column"], ["time", "channel", "space", "space"])
    assert read("a.zarr").axes == "TCYX"
    write("b.zarr", Image(np.ones((16, 16), "f4"), "YX", {"Y": 1.0, "X": 1.0}))
    cli("run", "b.zarr", *QUICK, "--spacing", "0.1", "-o", "c.zarr")
    assert read("c.zarr").spacing == {"Y": 0.1, "X": 0.1}


def test_imagej_shows_these_values_and_steps(cli):
    values = np.arange(256, dtype="u2").reshape(16, 16)
    tifffile.imwrite("inverted.tif", values, imagej=True)
    with tifffile.TiffFile("inverted.tif", mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(0)
    assert_array_equal(read("inverted.tif").data, values)
    tifffile.imwrite("line.tif", values, imagej=True, metadata={"cf": 0, "c0": -5, "c1": 2})
    assert_array_equal(read("line.tif").data, 2.0 * values - 5)

    metadata = {"axes": "TZYX", "unit": "micron", "finterval": 5, "tunit": "min"}
    tifffile.imwrite("a.tif", np.ones((3, 5, 8, 8), "u2"), imagej=True, resolution=(5, 5), metadata=metadata)
    assert read("a.tif").spacing == {"Z": 1, "Y": 0.2, "X": 0.2}
    write("b.ome.tif", read("a.tif"))
    assert 'TimeIncrement="300.0"' in tifffile.tiffcomment("b.ome.tif")
    write("c.tif", Image(np.ones((5, 8, 8)), "ZYX", {"Y": 0.2, "X": 0.2}))
    assert "Z" not in read("c.tif").spacing


def test_ome_optics_use_the_medium_and_survive_a_channel_without_a_wavelength(cli, rng):
    lens = '<Instrument><Objective ID="Objective:0" LensNA="0.8" Immersion="Multi"/></Instrument>'
    for first, message in (("BF", "0 (BF) is transmitted"), ("Cy5", "for channel 0 Cy5")):
        channels = "".join(
            f'<Channel ID="Channel:0:{n}" Name="{name}" SamplesPerPixel="1" {more}/>'
            for n, (name, more) in enumerate([(first, ""), ("DAPI", 'EmissionWavelength="450"')])
        )
        sizes = 'SizeZ="1" SizeC="2" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1"'
        used = '<ObjectiveSettings ID="Objective:0" Medium="Water"/>'
        ome("in.ome.tif", rng.poisson(200, (2, 48, 48)), sizes, channels + "<TiffData/>", lens, used)
        assert read("in.ome.tif").instrument == {"na": 0.8, "index": 1.333, "wavelength": [None, 450]}
        assert message in cli("run", "in.ome.tif", "--psf", "widefield", "-o", f"{first}.tif")[2]


@pytest.mark.parametrize(
    ("planes", "shape"), [([0, 1, 2, 3, 4], (2, 2, 48, 48)), ([0, 1, 4, 5, 6, 7], (4, 2, 48, 48))]
)
def test_an_acquisition_that_was_stopped_keeps_what_is_whole(cli, rng, planes, shape):
    places = "".join(
        f'<TiffData FirstZ="{p % 2}" FirstT="{p // 2}" IFD="{n}" PlaneCount="1"/>'
        for n, p in enumerate(planes)
    )
    stored = rng.poisson(200, (len(planes), 48, 48))
    ome(
        "in.ome.tif",
        stored,
        'SizeZ="2" SizeC="1" SizeT="4"',
        '<Channel ID="Channel:0:0" SamplesPerPixel="1"/>' + places,
    )
    values = read("in.ome.tif").data
    assert values.shape == shape and np.isnan(values[1]).all() == (2 not in planes)
    assert_array_equal(values[0], stored[:2])
    status, _, said = cli("run", "in.ome.tif", *QUICK, "-o", "out.tif")
    assert status == 0 and f"lacks {8 - len(planes)} of its 8 planes" in said


def test_micro_managers_display_settings_are_not_pixels(data, tmp_path):
    raw = bytearray((whole := data / "formats/micromanager_positions.ome.tif").read_bytes())
    struct.pack_into("<II", raw, 16, 0, 0)
    (tmp_path / "a.ome.tif").write_bytes(raw)
    assert_array_equal(read(tmp_path / "a.ome.tif").data, read(whole).data)


def test_fits_blank_padding_and_defaults(cli):
    values = np.full((8, 8), 1000, "u2")
    values[3, 3] = 65535
    hdu = fits.PrimaryHDU(values)
    hdu.header["BLANK"] = 32767
    hdu.writeto("blank.fits")
    assert_array_equal(read("blank.fits").data, np.where(values == 65535, np.nan, values))
    os.truncate("blank.fits", 2880 + values.nbytes)
    assert read("blank.fits").data[7, 7] == 1000

    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    fits.writeto(
        "pc.fits", values, fits.Header(sky | {"CDELT1": -1 / 3600, "CDELT2": 1 / 3600, "PC1_2": 0.002})
    )
    assert read("pc.fits").spacing == pytest.approx({"X": 1, "Y": 1}, 1e-3)
    first, second = (
        fits.Header(sky | {"PC1_1": -1e-4, "PC2_2": 1e-4, "GAIN": 2.0}),
        sky | {"CDELT1": -3e-4, "CDELT2": 3e-4},
    )
    parts = [fits.ImageHDU(values, fits.Header(second | more)) for more in ({}, {"INHERIT": True})]
    fits.HDUList([fits.PrimaryHDU(values, first), *parts]).writeto("all.fits")
    for number, instrument in ((1, {}), (2, {"gain": 2})):
        image = read(f"all.fits[{number}]")
        assert image.spacing == pytest.approx({"X": 1.08, "Y": 1.08}) and image.instrument == instrument


def test_a_16_bit_png_keeps_its_colour_profile(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    chunk, png = (
        b"iCCPicc\0\0" + zlib.compress(profile),
        imagecodecs.png_encode(np.full((8, 8, 3), 9000, "u2")),
    )
    whole = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "a.png").write_bytes(png[:33] + whole + png[33:])
    write(tmp_path / "b.png", read(tmp_path / "a.png"))
    with Pillow.open(tmp_path / "b.png") as file:
        assert file.info["icc_profile"] == profile and read(tmp_path / "a.png").encoding.white


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_float_colour_is_stored_as_imagej_can_open_it(tmp_path, rng, name):
    image = Image(rng.random((2, 8, 9, 3), "f4"), "TYXS")
    write(tmp_path / name, image)
    with tifffile.TiffFile(tmp_path / name) as file:
        assert file.pages[0].samplesperpixel == 1 and file.imagej_metadata["mode"] == "composite"
    assert read(tmp_path / name).axes == "TYXS"
    assert_array_equal(read(tmp_path / name).data, image.data)


def test_sizes_past_a_formats_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(tiffwrite, "_LARGE", 1000)
    for shape, big in (((40, 40), True), ((5, 20, 20), False)):
        write(path := tmp_path / f"{big}.tif", Image(np.ones(shape), "ZYX"[-len(shape) :]))
        with tifffile.TiffFile(path) as file:
            assert (file.is_bigtiff, file.series[0].shape) == (big, shape)
    with pytest.raises(ValueError, match="JPEG cannot hold"):
        formats.check_writable(tmp_path / "a.jpg", Image(np.zeros((2, 70000), "u1"), "YX"), False)


@pytest.mark.parametrize("side", [80, 1100])
def test_a_compressed_tiff_needs_no_extra(tmp_path, monkeypatch, rng, side):
    monkeypatch.setitem(sys.modules, "zarr", None)
    stack = rng.poisson(9, (2, side, side)).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", stack, compression="zlib")
    (image,) = browse(tmp_path / "a.tif").values()
    assert np.array_equal(image.data[1, 5:40, 7:], stack[1, 5:40, 7:])
