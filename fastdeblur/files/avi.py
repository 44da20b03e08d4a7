"""AVI video, through PyAV. Its values are taken as they are, in proportion to the light."""

import bisect
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from ..arrays import Array, Index
from ..model.image import Encoding, Image, noted
from ..model.lazy import OnDisk, gathered


class _Contents(NamedTuple):
    """Decoding can begin only at a key frame."""

    keys: list[int]  # The numbers of those frames.
    stamps: list[int]  # Where to seek each.
    pixel_format: str  # That which the frames are converted to.
    grey: bool = False  # Whether only one of its bands is wanted, since all are the same.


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
        next(container.decode(video=0))  # Only the first frame brings the palette, if there is one.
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
    """Describe a video as one series, from a few of its frames."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        # A frame that the recorder dropped is an empty packet, and one that was cut short is marked corrupt.
        whole = [
            (packet.is_keyframe, packet.dts)
            for packet in container.demux(stream)
            if packet.size and not packet.is_corrupt
        ]
        if not whole:
            raise ValueError("it has no whole frame")
        # Where frames are stored out of their order, only the start of the video is a safe place to begin.
        in_order = not stream.codec_context.has_b_frames
        keys = [0, *(number for number, (is_key, _) in enumerate(whole) if is_key and number and in_order)]
        contents = _Contents(keys, [whole[number][1] or 0 for number in keys], _pixel_format(stream.format))
        codec = stream.codec_context.codec
        lossy = codec.lossy or not codec.lossless  # Some, such as H.264, can be either.
        rate = stream.average_rate
        listed = stream.frames
    samples = [_load(contents, path, (keys[n], slice(None))) for n in {0, len(keys) // 2, len(keys) - 1}]
    grey = samples[0].ndim == 3 and np.any(samples) and not np.ptp(samples, axis=-1).any()
    shape = (len(whole), *(samples[0].shape[:2] if grey else samples[0].shape))
    data = OnDisk(partial(_load, contents._replace(grey=bool(grey))), path, shape, samples[0].dtype)
    interval = float(1 / rate) if rate else None
    image = Image(data, "TYXS"[: len(shape)], interval=interval, encoding=Encoding(lossy=lossy))
    if len(whole) < listed:
        image = noted(image, "file-incomplete", f"only {len(whole)} of its {listed} frames are there")
    if lossy:
        note = "the video was compressed with loss, which spoils its noise: record SER or raw AVI if you can"
        image = noted(image, "about-file", note)
    return [image]


def _pixel_format(stored: Any) -> str:
    deep = max(component.bits for component in stored.components) > 8
    if stored.name.startswith("gray"):
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
