"""What a user passes to `combine`, as a list of exposures that are opened one at a time."""

import os
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Shape
from ..calibrate import metadata
from ..combining.reader import Listed
from ..model import Options, is_nddata, pixels_of
from ..model.image import Image, viewed
from ..model.lazy import arranged
from . import as_image

_MOST_BANDS = 4  # An array's axis that is no longer than this holds colours.
Opener = Callable[[str], Image]


def listed(frames: Any, options: Options, named: list[Any], opened: Opener | None = None) -> list[Listed]:
    """List every exposure. `frames` is what `combine` takes.

    A folder's files are passed over if they are among those that the run has `named` for another use.
    `opened` opens a file, if that takes more than the `options` say.
    """
    several = isinstance(frames, str | os.PathLike | Image) or hasattr(frames, "shape") or is_nddata(frames)
    found: list[Listed] = []
    for number, item in enumerate([frames] if several else frames):
        if isinstance(item, str | os.PathLike):
            from ..files.named import files_named

            others = {path for value in named for path in files_named(value)}
            found += _in_files(os.fspath(item), others, opened or partial(_opened, options))
        else:
            found += _frames_of(_as_series(item, options, several), "" if several else f"frame {number}")
    if len(found) < 2:
        remedy = "give several frames, a folder or a series; to restore one image, use deblur or run"
        raise ValueError(f"there is {'only one' if found else 'no'} exposure to combine: {remedy}")
    return found


def _in_files(name: str, others: Container[Path], opened: Opener) -> Iterator[Listed]:
    """The exposures in a file or a folder."""
    from ..files import formats

    if formats.is_folder(Path(name)):
        for path in formats.files_in(Path(name), others):
            yield from _in_files(os.fspath(path), others, opened)
        return
    if not formats.exists(name):
        raise FileNotFoundError(f"{name} does not exist")
    try:
        frames = [frame._replace(file=name) for frame in _frames_of(opened(name), name)]
    except (ValueError, OSError):  # It fails again when it is wanted, and is then left out.
        frames = []

    def reopened() -> Image:
        """A file of one frame may have been read whole, so it is not kept open."""
        return _frames_of(opened(name), name)[0].open()

    if len(frames) > 1:
        yield from frames
    else:
        yield frames[0]._replace(open=reopened) if frames else Listed(name, reopened)


def _opened(options: Options, name: str) -> Image:
    from ..files import formats

    return metadata.as_stated(formats.open_image(name), options)


def _as_series(item: Any, options: Options, several: bool) -> Image:
    """Make an image of one item. If it is an array that holds `several` frames, its first axis lists them."""
    if isinstance(item, Image):
        return metadata.as_stated(item, options)
    unnamed = replace(options, channel_axis=None)
    if is_nddata(item):
        return as_image(item, unnamed)[0]
    pixels, mask = pixels_of(item)
    letters = list("TYX" if several and pixels.ndim > 2 else "YX")
    axis = options.channel_axis
    if pixels.ndim == len(letters) + 1:
        if axis is None and pixels.shape[-1] <= _MOST_BANDS:
            axis = -1
        if axis is None:
            letters.insert(-2, "Z")
    elif pixels.ndim == len(letters) + 2 and axis is not None:
        letters.insert(-2, "Z")
    if axis is not None and pixels.ndim == len(letters) + 1:
        letters.insert(axis % pixels.ndim, "S" if axis % pixels.ndim == len(letters) else "C")
    if pixels.ndim != len(letters):
        remedy = "each must be a 2D image or a stack; if it has channels, give channel_axis"
        raise ValueError(f"frames of shape {pixels.shape} cannot be combined: {remedy}")
    return metadata.as_stated(Image(pixels, "".join(letters), mask=mask), unnamed)


def _frames_of(image: Image, name: str) -> list[Listed]:
    """List the frames, stacks or detector's elements of an image, without reading them."""
    shape = image.data.shape
    kept = [axis for axis, letter in enumerate(image.axes) if letter in "ZYXCS" and shape[axis] > 1]
    lead = [axis for axis in range(len(shape)) if axis not in kept]
    listing = {image.axes[axis] for axis in lead if shape[axis] > 1}
    if not (listing <= set("TQ") or listing == {"H"}):
        remedy = "only its time points, or else its views, can be; --axes says what each axis is"
        raise ValueError(f"{name or 'an image'} with axes {image.axes} cannot be combined: {remedy}")
    letters = "".join(image.axes[axis] for axis in kept)

    def frame(place: Shape) -> Image:
        fixed = dict(zip(lead, place, strict=True))
        return viewed(image, lambda data: arranged(data, kept, fixed), letters)

    places = list(np.ndindex(*(shape[axis] for axis in lead)))
    prefix = f"{name}, " if name else ""
    kind = "view" if "H" in listing else "frame"
    names = [name] if len(places) == 1 else [f"{prefix}{kind} {n}" for n in range(len(places))]
    return [
        Listed(
            one, partial(frame, place), "", image.filter, image.exposure or 0, "Z" in letters, "H" in listing
        )
        for one, place in zip(names, places, strict=True)
    ]
