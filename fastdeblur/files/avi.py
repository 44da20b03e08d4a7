"""AVI video, through PyAV. Its values are taken as they are, in proportion to the light."""

import bisect
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from ..arrays import Array, Index
from ..model.image import Image, noted
from ..model.lazy import OnDisk, gathered


class _Contents(NamedTuple):
    """Decoding can begin only at a key frame."""

    keys: list[int]  # The numbers of those frames.
    stamps: list[int]  # Where to seek each.
    pixel_format: str  # That which the frames are converted to.
    grey: bool  # Whether only one of its bands is wanted, since all are the same.


def _frames_from(container: Any, contents: _Contents, number: int) -> Iterator[Any]:
    """The decoded frames from this one on."""
    stream = container.streams.video[0]
    key = max(bisect.bisect_right(contents.keys, number) - 1, 0)
    container.seek(contents.stamps[key], stream=stream)
    for place, frame in enumerate(container.decode(stream), contents.keys[key]):
        if place >= number:
            yield frame


def _load(contents: _Contents, path: Path, index: Index) -> Array:
    """Decode the frames at an index. It seeks only where they do not follow one another."""
    with av.open(str(path)) as container:
        following = -1
        frames: Iterator[Any] = iter(())

        def plane(place: tuple[int, ...], within: Index) -> Array:
            nonlocal frames, following
            if place[0] != following:
                frames = _frames_from(container, contents, place[0])
            following = place[0] + 1
            if (frame := next(frames, None)) is None:
                raise ValueError(f"frame {place[0]} cannot be decoded")
            values = frame.to_ndarray(format=contents.pixel_format)
            return np.array((values[..., 0] if contents.grey else values)[within])

        return gathered(index, 1, plane)


def images(path: Path) -> list[Image]:
    """Describe a video as one series, without decoding more than its first frame."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        packets = [(packet.is_keyframe, packet.dts) for packet in container.demux(stream) if packet.size]
        if not packets:
            raise ValueError("it has no frame")
        # Where frames are stored out of their order, only the start of the video is a safe place to begin.
        in_order = not stream.codec_context.has_b_frames
        keys = [0, *(number for number, (is_key, _) in enumerate(packets) if is_key and number and in_order)]
        stamps = [packets[number][1] or 0 for number in keys]
        container.seek(stamps[0], stream=stream)
        frame = next(container.decode(stream))
        pixel_format = _pixel_format(frame.format)
        first = frame.to_ndarray(format=pixel_format)
        lossy = not stream.codec_context.codec.lossless
        rate = stream.average_rate
    grey = first.ndim == 3 and bool(first.any() and (first == first[..., :1]).all())
    shape = (len(packets), *(first.shape[:2] if grey else first.shape))
    data = OnDisk(partial(_load, _Contents(keys, stamps, pixel_format, grey)), path, shape, first.dtype)
    image = Image(data, "TYXS"[: len(shape)], interval=float(1 / rate) if rate else None)
    if lossy:
        note = "the video was compressed with loss, which spoils its noise: record SER or raw AVI if you can"
        image = noted(image, "about-file", note)
    return [image]


def _pixel_format(stored: Any) -> str:
    deep = max(component.bits for component in stored.components) > 8
    if stored.name.startswith("gray"):
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
