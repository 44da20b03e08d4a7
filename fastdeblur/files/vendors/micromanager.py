"""What Micro-Manager says in the JSON of its stacks, its NDTiff datasets and its single planes."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...arrays import Json
from ...model.image import Image, channel_count
from ..image import known
from .common import aperture_in, index_of

_PLANE_TAG = 51123
_LENS = r"(?i)(objective|nosepiece).*-label$"  # The property of the device that holds the objectives.


def described(image: Image, file: tifffile.TiffFile) -> Image:
    """What the file's OME-XML says, if it has any, comes first."""
    summary = (file.micromanager_metadata or {}).get("Summary") or {}
    first = file.pages.first.tags.valueof(_PLANE_TAG)
    first = {key: _value(entry) for key, entry in first.items()} if isinstance(first, dict) else {}
    spacing = {}
    if size := _number(first, "PixelSizeUm") or _number(summary, "PixelSize_um"):
        spacing = {"Y": size, "X": size}
    step = abs(_number(summary, "z-step_um"))
    names = tuple(map(str, summary.get("ChNames", ())))
    if file.is_ndtiff:
        names, step = _from_index(Path(file.filehandle.path).with_name("NDTiff.index"))
    if spacing and step and "Z" in image.axes:
        spacing["Z"] = step
    interval = _number(summary, "Interval_ms") / 1000 if "T" in image.axes else 0
    lens = next((str(value) for key, value in first.items() if re.search(_LENS, key)), "")
    na = aperture_in(lens)
    return replace(
        image,
        spacing=spacing | image.spacing,
        channels=image.channels or (names if len(names) == channel_count(image) else ()),
        instrument=known({"na": na, "index": na and index_of(lens, na=na)}) | image.instrument,
        interval=image.interval or interval or None,
    )


def _value(entry: Any) -> Any:
    """Some versions wrap each property."""
    return entry.get("PropVal") if isinstance(entry, dict) else entry


def _number(entries: Json, key: str) -> float:
    with suppress(KeyError, TypeError, ValueError):
        return float(entries[key])
    return 0.0


def _from_index(index: Path) -> tuple[tuple[str, ...], float]:
    """An NDTiff dataset's channels, and its step along z. Only the metadata of each plane have that."""
    channels: dict[str, None] = {}
    heights: dict[int, float] = {}
    with suppress(OSError, ValueError):
        for axes, name, *_, start, length, _ in tifffile.read_ndtiff_index(index):
            channels[str(axes.get("channel", ""))] = None
            if isinstance(plane := axes.get("z"), int) and plane not in heights:
                with index.with_name(Path(name).name).open("rb") as file:
                    file.seek(start)
                    heights[plane] = _number(json.loads(file.read(length)), "ZPosition_um_Intended")
    steps = np.diff([heights[plane] for plane in sorted(heights)])
    is_even = len(steps) and np.allclose(steps, steps[0], rtol=0.05)
    return tuple(filter(None, channels)), abs(float(steps[0])) if is_even else 0.0
