"""The blocks of a CZI, through czifile: a current one or, on Python 3.11, that of 2019."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import czifile
import imagecodecs
import numpy as np

from ...arrays import Array
from ...quiet import quietly

_CURRENT = hasattr(czifile, "CziScenes")
_JPEG = 1
_LZW = 2
_ZSTD = 5
_ZSTD_WITH_HEADER = 6
_MOST_COMPRESSED = 10**4  # Pixels of one block, to a byte of the whole file.


class Block(NamedTuple):
    """One block of pixels. `starts` and `sizes` are by axis, with "0" for the samples of a pixel."""

    number: int  # In the file's directory.
    scene: int
    tile: int
    starts: dict[str, int]
    sizes: dict[str, int]
    rescaled: bool  # Whether it is stored at another size than it covers.
    dtype: np.dtype


@contextmanager
def opened(path: Path) -> Iterator[czifile.CziFile]:
    with quietly(fatal="(?i)segment not found|pending update"), czifile.CziFile(str(path)) as file:
        yield file


def _segment(file: czifile.CziFile, entry: Any) -> Any:
    return entry.read_segment_data(file) if _CURRENT else entry.data_segment()


def _axes(entry: Any) -> str:
    return "".join(entry.dims[:-1]) + "0" if _CURRENT else str(entry.axes)


def blocks_of(file: czifile.CziFile, size: int) -> list[Block]:
    """List the blocks of a file of `size` bytes, and check that it holds them all."""
    if file.header.update_pending:
        raise ValueError("it was never closed by the program that wrote it")
    attachments = list(file.attachment_directory) if file.header.attachment_directory_position else []
    for entry in [max(file.subblock_directory, key=lambda entry: entry.file_position), *attachments]:
        if (part := _segment(file, entry)).data_offset + part.data_size > size:
            raise ValueError("its directory promises more than it holds")
    found = []
    for number, entry in enumerate(file.subblock_directory):
        starts = dict(zip(_axes(entry), entry.start, strict=True))
        sizes = dict(zip(_axes(entry), entry.shape, strict=True))
        scene = max(entry.scene_index, 0) if _CURRENT else starts.pop("S", 0)
        tile = entry.mosaic_index or 0
        if math.prod(entry.stored_shape) > _MOST_COMPRESSED * size:
            raise ValueError("a block claims more pixels than the file can hold")
        rescaled = entry.shape != entry.stored_shape
        dtype = np.dtype(entry.dtype).base
        found.append(Block(number, scene, tile, starts, sizes, rescaled, dtype))
    return found


def decoded(file: czifile.CziFile, number: int, size: int) -> Array:
    """A block of a file of `size` bytes, as (Y, X, samples), with red first."""
    entry = file.subblock_directory[number]
    shape = [entry.stored_shape[_axes(entry).index(axis)] for axis in "YX0"]
    segment = _segment(file, entry)
    if segment.data_offset + segment.data_size > size:
        raise ValueError("a block lies beyond its end")
    if _CURRENT:
        return np.asarray(segment.data()).reshape(shape)
    if entry.compression not in (_JPEG, _LZW, _ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(segment.data(resize=False)).reshape(shape)
    raw = segment.data(raw=True)  # The old release gets these wrong, or lacks them.
    if entry.compression == _JPEG:
        return np.asarray(imagecodecs.jpeg_decode(raw)).reshape(shape)
    header = raw[: raw[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    decode: Any = imagecodecs.lzw_decode if entry.compression == _LZW else imagecodecs.zstd_decode
    plain = np.frombuffer(decode(raw[len(header) :]), np.uint8)
    if header[1:2] == b"\x01" and header[2] & 1:  # All the low bytes come before all the high ones.
        plain = plain.reshape(2, -1).T.ravel()
    values = plain.view(np.dtype(entry.dtype).base).reshape(shape)
    return values[..., [2, 1, 0, 3][: shape[2]]] if shape[2] >= 3 else values
