"""A damaged header gives an image or a `ValueError`, for each parser that is our own."""

import re
import zlib

import forged
import numpy as np
import pytest
import tifffile

from fastdeblur.files import Image, read, write

FRAMES = np.random.default_rng(0).integers(0, 250, (6, 16, 24)).astype("u2")
NUMBERS = [b"0", b"-1", b"1", b"7", b"99999", b"4294967296", b"1e308", b"nan", b"x"]


def xisf(path):
    block = zlib.compress(FRAMES[0].tobytes())
    packed = f'compression="zlib+sh:768:2" subblocks="{len(block)},768"'
    keyword = '<FITSKeyword name="EGAIN" value="2" comment=""/>'
    forged.xisf(
        path,
        f'<Image geometry="24:16:1" sampleFormat="UInt16" {packed} location="{{}}">{keyword}</Image>',
        block,
    )


def czi(path):
    forged.czi(
        path, [(1, 0, {"X": (0, 24), "Y": (0, 16), "Z": (z, 1)}, FRAMES[z].tobytes()) for z in range(2)]
    )


def scanimage(path):
    forged.scanimage(
        path, FRAMES, hChannels_channelSave=1, hStackManager_numSlices=3, hScan2D_logAverageFactor=1
    )


# For each file: what writes it, and the bytes at its start that hold its header.
SOUND = {
    "a.ser": (lambda path: forged.ser(path, FRAMES), 42),
    "a.avi": (lambda path: forged.avi(path, FRAMES.astype("u1")), 220),
    "a.xisf": (xisf, 420),
    "a.czi": (czi, 800),
    "a.dv": (lambda path: forged.dv(path, FRAMES), 240),
    "scanimage.tif": (scanimage, 260),
    "a.ome.tif": (lambda path: tifffile.imwrite(path, FRAMES, metadata={"PhysicalSizeX": 0.1}), None),
    "a.fits": (lambda path: write(path, Image(FRAMES, "ZYX", {"X": 0.1})), 960),
    "a.csv": (lambda path: np.savetxt(path, FRAMES[0], "%d", ";"), None),
}


def damaged(sound, header, rng):
    """Change a few bytes, or a number that is written out, or cut the file short."""
    data = bytearray(sound)
    numbers = list(re.finditer(rb"\d+", sound[:header]))
    if (how := rng.integers(5)) == 0:
        return data[: rng.integers(len(data))]
    if how < 3 and numbers:
        start, stop = numbers[rng.integers(len(numbers))].span()
        other = NUMBERS[rng.integers(len(NUMBERS))]
        data[start : max(stop, start + len(other))] = other.ljust(stop - start)
        return data
    for place in rng.integers(0, header or len(data), rng.integers(1, 4)):
        data[place] = rng.choice([0, 1, 127, 128, 255, rng.integers(256)])
    return data


@pytest.mark.parametrize("name", SOUND)
def test_a_damaged_header_is_refused_or_read(tmp_path, rng, name):
    make, header = SOUND[name]
    make(path := tmp_path / name)
    sound = path.read_bytes()
    refused = 0
    for _ in range(150):
        path.write_bytes(damaged(sound, header, rng))
        try:
            image = read(path)
        except ValueError as error:
            assert name in str(error)
            refused += 1
        else:
            assert len(image.axes) == image.data.ndim and 0 < image.data.size <= 1000 * FRAMES.size
    assert refused
