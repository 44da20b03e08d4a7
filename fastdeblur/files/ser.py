"""SER, the uncompressed video of planetary cameras, in version 3 (Wilkens and Hahn, 2014)."""

import math
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import Array, Index, Shape
from ..model.image import Image, by_plane, noted
from ..model.lazy import OnDisk

# Its mark, the colour, the width, the height, the bits of a value, and the number of frames.
_HEADER = struct.Struct("<14s4xi4x4i136x")
_MOSAICS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR", 16: "CYYM", 17: "YCMY", 18: "YMCY", 19: "MYYC"}
_MONO = 0
_RGB = 100
_BGR = 101
_TICKS = 10**7  # Of a time stamp, in a second.


def _load(stored: np.dtype, shape: Shape, reverse: bool, path: Path, index: Index) -> Array:
    frames = np.memmap(path, stored, "r", _HEADER.size, shape)
    return np.array((frames[..., ::-1] if reverse else frames)[index])


def images(path: Path) -> list[Image]:
    """Describe a video as one series, and leave its frames on disk."""
    with path.open("rb") as file:
        mark, colour, columns, rows, bits, listed = _HEADER.unpack(file.read(_HEADER.size))
    known_colour = colour in (_MONO, _RGB, _BGR, *_MOSAICS)
    if not (mark.rstrip(b"\0").isascii() and known_colour and 1 <= bits <= 16 and min(rows, columns) > 0):
        raise ValueError("it has no SER header")
    frame = (rows, columns, 3) if colour in (_RGB, _BGR) else (rows, columns)
    size = math.prod(frame) * math.ceil(bits / 8)
    # A recorder that was stopped leaves fewer frames than it lists, or lists none.
    present = (path.stat().st_size - _HEADER.size) // size
    count = min(listed, present) if listed > 0 else present
    if not count:
        raise ValueError("it has no whole frame")
    shape = (count, *frame)
    stored = np.dtype("u1") if bits <= 8 else _byte_order(path, shape, bits)
    data = OnDisk(partial(_load, stored, shape, colour == _BGR), path, shape, stored.newbyteorder("="))
    axes = "TYXS"[: len(shape)]
    image = Image(data, axes, origin="astronomy", mosaic=_MOSAICS.get(colour, ""))
    ticks = np.fromfile(path, "<i8", count, offset=_HEADER.size + count * size)
    if len(ticks) == listed > 1 and (steps := np.diff(ticks)).min() > 0:
        seconds = (ticks - ticks[0]) / _TICKS
        planes = {"DeltaT": by_plane(seconds.reshape(-1, *[1] * len(frame)), shape, axes)}
        image = replace(image, interval=float(np.median(steps)) / _TICKS, planes=planes)
    if count < listed:
        return [noted(image, "file-incomplete", f"only {count} of its {listed} frames are there")]
    return [image]


def _byte_order(path: Path, shape: Shape, bits: int) -> np.dtype:
    """Programs disagree on what the header's flag for the byte order means, so the pixels decide.

    Values must fit in their `bits`, and the low byte varies more between neighbours than the high one. Where
    neither tells, the order is that of the processors that record such videos.
    """
    pairs = np.memmap(path, "u1", "r", _HEADER.size, (*shape, 2))
    frames = pairs[np.unique([0, shape[0] // 2, shape[0] - 1])]
    first, second = frames[..., 0], frames[..., 1]
    fits = [int(high.max()) < 1 << (bits - 8) for high in (first, second)]
    if fits[0] != fits[1] and bits < 16 and first.any():
        return np.dtype(">u2" if fits[0] else "<u2")
    # Between like sites of a mosaic.
    rough = [np.abs(np.diff(byte[:, :, ::2].astype(int), axis=2)).sum() for byte in (first, second)]
    return np.dtype(">u2" if 0 < 2 * rough[0] < rough[1] else "<u2")
