"""Imaris, XISF, SER and AVI."""

import base64
import hashlib
import os
import subprocess
import sys
import zlib
from dataclasses import replace

import av
import forged
import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastdeblur as fd
from fastdeblur.files import Image, browse, read, write

OPTICS = {"na": 1.4, "index": 1.515, "wavelength": [460, 520], "microscope": ["confocal", "spinningdisc"]}


def lazily(path):
    return next(iter(browse(path).values()))


@pytest.mark.parametrize("options", [{}, {"output_type": "uint16", "compress": True}])
def test_imaris_keeps_pixels_calibration_and_optics(tmp_path, rng, options):
    pixels = rng.integers(0, 4000, (2, 18, 2, 270, 260))
    spacing = {"Z": 0.3, "Y": 0.1, "X": 0.11}
    image = Image(pixels, "TZCYX", spacing, channels=("DAPI", "µ"), instrument=OPTICS, interval=2.5)
    write(tmp_path / "out.ims", image, **options)
    again = lazily(tmp_path / "out.ims")
    assert (again.axes, again.spacing, again.channels) == ("TCZYX", spacing, image.channels)
    assert again.instrument == OPTICS and again.interval == 2.5
    assert_array_equal(again.data[1, :, ::-3, 5, 250:], pixels.swapaxes(1, 2)[1, :, ::-3, 5, 250:])
    with h5py.File(tmp_path / "out.ims") as file:
        coarse = file["DataSet/ResolutionLevel 1/TimePoint 1/Channel 0"]
        assert coarse.attrs["ImageSizeX"].tolist() == [b"1", b"3", b"0"]
        assert_allclose(
            coarse["Data"][0, 0, 0],
            pixels[1, :18:1, 0][: 18 // int(b"".join(coarse.attrs["ImageSizeZ"])), :2, :2].mean(),
            atol=0.5,
        )
        assert coarse["Histogram"][...].sum() == np.prod(
            [int(b"".join(coarse.attrs[f"ImageSize{a}"])) for a in "XYZ"]
        )


def test_imaris_invents_no_size_and_reads_lz4(tmp_path, pair):
    write(tmp_path / "in.ims", Image(np.array([pair[1]] * 2), "TYX"))
    with h5py.File(tmp_path / "in.ims", "r+") as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0"]
        padded = np.pad(group.pop("Data")[...], [(0, 3), (0, 9), (0, 9)])
        group.create_dataset("Data", data=padded, **hdf5plugin.LZ4())
    assert_array_equal(read(tmp_path / "in.ims").data[0], pair[1])
    result = fd.deblur_file(tmp_path / "in.ims", "gaussian:1.5", tmp_path / "out.ims")
    image = read(tmp_path / "out.ims")
    assert not image.spacing and image.interval is None and image.record["psf"] == "gaussian:1.5"
    assert_array_equal(image.data, result.image)


@pytest.mark.parametrize(
    "form", ["plain", "zlib+sh", "lz4", "zstd+sh", "subblocks", "embedded", "big", "normal"]
)
def test_xisf_blocks(tmp_path, rng, form):
    pixels = rng.integers(0, 65535, (3, 5, 6)).astype("<u2")
    block = (
        pixels.byteswap() if form == "big" else pixels.transpose(1, 2, 0) if form == "normal" else pixels
    ).tobytes()
    shuffled = block[::2] + block[1::2]
    halves = [zlib.compress(block[:100]), zlib.compress(block[100:])]
    attributes, block = {
        "zlib+sh": ('compression="zlib+sh:180:2"', zlib.compress(shuffled)),
        "lz4": ('compression="lz4:180"', imagecodecs.lz4_encode(block)),
        "zstd+sh": ('compression="zstd+sh:180:2"', imagecodecs.zstd_encode(shuffled)),
        "subblocks": (
            f'compression="zlib:180" subblocks="{len(halves[0])},100:{len(halves[1])},80"',
            b"".join(halves),
        ),
        "big": (f'byteOrder="big" checksum="sha-256:{hashlib.sha256(block).hexdigest()}"', block),
        "normal": ('pixelStorage="Normal"', block),
    }.get(form, ("", block))
    start = f'<Image geometry="6:5:3" sampleFormat="UInt16" colorSpace="RGB" {attributes} location='
    embedded = f'"embedded"><Data encoding="base64">{base64.b64encode(block).decode()}</Data></Image>'
    forged.xisf(tmp_path / "in.xisf", start + (embedded if form == "embedded" else '"{}"/>'), block)
    assert_array_equal(read(tmp_path / "in.xisf").data, pixels)


def test_a_damaged_xisf_is_refused(tmp_path):
    for attributes, block in ((f'checksum="sha1:{"0" * 40}"', bytes(60)), ("", bytes(40))):
        forged.xisf(
            tmp_path / "in.xisf",
            f'<Image geometry="6:5:1" sampleFormat="UInt16" {attributes} location="{{}}"/>',
            block,
        )
        with pytest.raises(ValueError, match="damaged"):
            read(tmp_path / "in.xisf")


@pytest.mark.parametrize("compress", [False, True])
def test_xisf_keeps_its_keywords_properties_and_scale(cli, pair, compress):
    keywords = {"EGAIN": "0.25", "OBJECT": "'M 42'", "PIXSCALE": "1.5"}
    children = "".join(
        f'<FITSKeyword name="{name}" value="{value}" comment=""/>' for name, value in keywords.items()
    )
    children += '<Property id="Observation:Object:Name" type="String">Orion</Property>'
    start = '<Image geometry="112:96:1" sampleFormat="UInt16" location="{}">'
    forged.xisf("in.xisf", f"{start}{children}</Image>", (4 * pair[1]).astype("<u2").tobytes())
    result = fd.deblur_file("in.xisf", "gaussian:1.5", "out.xisf", compress=compress)
    image = read("out.xisf")
    assert_array_equal(image.data, result.image)
    assert result.gain == 0.25 and image.record["result"]["gain"] == 0.25 and image.spacing["X"] == 1.5
    assert (
        "Orion" in image.extras["XisfExtras"].elements[0] and image.extras["XisfExtras"].full_scale == 65535
    )
    write("out.fits", image)
    assert read("out.fits").extras["FitsExtras"].header["OBJECT"] == "M 42"
    write("bright.xisf", replace(image, data=image.data * 100))
    assert read("bright.xisf").extras["XisfExtras"].full_scale > 100 * image.data.max()
    with pytest.raises(ValueError, match="2D image"):
        write("stack.xisf", Image(np.ones((2, 4, 4)), "ZYX"))


@pytest.mark.parametrize(("flag", "order"), [(0, "<"), (1, "<"), (0, ">"), (1, ">")])
@pytest.mark.parametrize("scale", [1, 16])
def test_ser_of_either_byte_order_under_either_flag(tmp_path, pair, flag, order, scale):
    frames = (np.array([pair[1]] * 3) * 8 * scale + 7 * scale).astype("u2")
    forged.ser(tmp_path / "in.ser", frames, 9, flag, order, ticks=[10**9, 10**9 + 200000, 10**9 + 400000])
    image = read(tmp_path / "in.ser")
    assert_array_equal(image.data, frames)
    assert (image.axes, image.mosaic, image.interval) == ("TYX", "GRBG", 0.02)


def test_ser_in_colour_that_was_cut_short(tmp_path, rng):
    frames = rng.integers(0, 255, (3, 5, 6, 3)).astype("u1")
    forged.ser(tmp_path / "in.ser", frames, colour=101, listed=100)
    image = read(tmp_path / "in.ser")
    assert_array_equal(image.data, frames[..., ::-1])
    assert image.axes == "TYXS" and "only 3 of its 100" in image.findings[0].message


@pytest.mark.parametrize(
    ("codec", "stored", "options", "axes"),
    [
        ("rawvideo", "gray", {}, "TYX"),
        ("rawvideo", "bgr24", {}, "TYX"),
        ("ffv1", "gray16le", {"g": "4"}, "TYX"),
        ("mpeg4", "yuv420p", {"g": "4"}, "TYXS"),
        ("mpeg4", "yuv420p", {"g": "4", "bf": "2"}, "TYXS"),
    ],
)
def test_any_frame_of_an_avi_is_that_of_a_plain_decoding(tmp_path, scene, codec, stored, options, axes):
    with av.open(str(tmp_path / "in.avi"), "w") as container:
        stream = container.add_stream(codec, 25, options, width=112, height=96, pix_fmt=stored)
        for number in range(11):
            colour = np.roll(scene, 3 * number, 1)[..., None] * (
                (250, 150, 50) if "S" in axes else (250,) * 3
            )
            container.mux(stream.encode(av.VideoFrame.from_ndarray(colour.astype("u1"), format="rgb24")))
        container.mux(stream.encode())
    with av.open(str(tmp_path / "in.avi")) as container:
        wanted = "rgb24" if "S" in axes else stored.replace("bgr24", "gray")
        frames = np.array([frame.to_ndarray(format=wanted) for frame in container.decode(video=0)])
    image = lazily(tmp_path / "in.avi")
    assert image.axes == axes and image.interval == 0.04
    assert bool(image.findings) == (codec == "mpeg4")
    assert_array_equal([image.data[number] for number in (9, 0, 4, 10, 3)], frames[[9, 0, 4, 10, 3]])
    assert_array_equal(np.asarray(image.data), frames)


def test_a_video_is_combined(cli, scene):
    frames = [fd.simulate(np.roll(scene, n, 0), fd.psf.gaussian(1.5), peak=200, seed=n)[1] for n in range(6)]
    forged.ser("moon.ser", np.array(frames, "u2"))
    assert cli("combine", "moon.ser", "--best", "0.5", "--psf", "gaussian:1.5", "-o", "moon.tif")[0] == 0
    assert read("moon.tif").axes == "YX"


@pytest.mark.parametrize("name", ["color_32bit.xisf", "mono_16bit.xisf"])
def test_real_xisf_files_are_restored(data, tmp_path, name):
    result = fd.deblur_file(data / "wanted" / name, "gaussian:0.8", tmp_path / name)
    before = read(data / "wanted" / name)
    after = read(tmp_path / name)
    assert (after.axes, after.data.shape) == (before.axes, before.data.shape)
    assert_array_equal(after.data, result.image)


def test_an_avi_with_a_grey_palette_is_its_frames(tmp_path, rng):
    frames = rng.integers(20, 220, (6, 48, 64), dtype="u1")
    forged.avi(tmp_path / "in.avi", frames)
    image = lazily(tmp_path / "in.avi")
    assert image.axes == "TYX" and not image.findings
    assert_array_equal(image.data[4], frames[4])
    assert_array_equal(np.asarray(image.data), frames)


@pytest.mark.parametrize("beyond", [0, 2000])
def test_an_avi_that_was_cut_short_keeps_its_whole_frames(tmp_path, rng, beyond):
    frames = rng.integers(20, 220, (6, 48, 64), dtype="u1")
    forged.avi(path := tmp_path / "in.avi", frames)
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.index(b"movi") + 4 + 4 * (8 + frames[0].size) + beyond])
    assert_array_equal(read(path).data, frames[:4])
    assert [finding.code for finding in read(path).findings] == ["file-incomplete"]


def test_h264_counts_as_lossy(tmp_path, pair):
    with av.open(str(tmp_path / "in.avi"), "w") as video:
        stream = video.add_stream("libx264", 25, width=112, height=96, pix_fmt="yuv420p")
        for _ in range(3):
            video.mux(
                stream.encode(av.VideoFrame.from_ndarray(pair[1].clip(0, 255).astype("u1"), format="gray"))
            )
        video.mux(stream.encode())
    image = read(tmp_path / "in.avi")
    assert image.encoding.lossy and "with loss" in image.findings[0].message


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("peak", [20, 100, 300, 1000])
def test_a_dim_ser_is_not_read_with_its_bytes_swapped(tmp_path, rng, scene, peak, flag):
    frames = rng.poisson(peak * scene + 20, (3, *scene.shape)).astype("u2")
    forged.ser(tmp_path / "in.ser", frames, flag=flag)
    assert_array_equal(read(tmp_path / "in.ser").data, frames)


@pytest.mark.parametrize(
    "header", ['geometry="5:5:1"', 'geometry="-1:5:1"', 'geometry="6:5:1" subblocks="{},99999999999"']
)
def test_an_xisf_header_that_does_not_fit_its_block_is_refused(tmp_path, header):
    block = zlib.compress(bytes(60))
    attributes = f'{header.format(len(block))} sampleFormat="UInt16" compression="zlib:60"'
    forged.xisf(tmp_path / "in.xisf", f'<Image {attributes} location="{{}}"/>', block)
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path / "in.xisf")


def test_xisf_bounds_that_are_widened_are_in_the_record(cli, pair, blur):
    element = '<Image geometry="112:96:1" sampleFormat="Float32" bounds="0:1" location="{}"/>'
    star = 0.9 * np.pad(blur / blur.max(), [(40, n - 40 - len(blur)) for n in pair[1].shape])
    forged.xisf("in.xisf", element, (star + pair[1] / pair[1].max() / 20).astype("<f4").tobytes())
    fd.deblur_file("in.xisf", "gaussian:1.5", "out.xisf")
    assert "output-scaled" in [one["code"] for one in read("out.xisf").record["result"]["findings"]]


def test_every_data_set_of_an_imaris_file_is_listed(tmp_path, rng):
    write(path := tmp_path / "in.ims", Image(pixels := rng.random((4, 8, 8), "f4"), "ZYX"))
    with h5py.File(path, "r+") as file:
        file.copy("DataSet", "DataSet1")
        file.copy("DataSetInfo", "DataSetInfo1")
        file["DataSet1/ResolutionLevel 0/TimePoint 0/Channel 0/Data"][...] *= 2
    assert_array_equal([np.asarray(image.data) for image in browse(path).values()], [pixels, 2 * pixels])


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_an_imaris_file_that_cannot_be_written_is_an_error_and_no_crash(tmp_path):
    script = """if True:
        import resource, numpy as np, fastdeblur as fd
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
        try:
            fd.files.write("out.ims", fd.files.Image(np.ones((400, 400)), "YX"))
        except OSError as error:
            print(error)
        """
    assert "too large" in subprocess.check_output(
        [sys.executable, "-B", "-c", script], cwd=tmp_path, text=True
    )
    assert not os.listdir(tmp_path)
