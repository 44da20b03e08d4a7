"""The maps that come with an image: its mask, background, errors, dark and flat.

Arrays, files and streams all take them through `with_maps`.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Keywords
from ..engine import Conversion, detector_for
from ..estimate.recipe import as_stated
from ..files import formats
from ..files.image import Image
from ..model import MAPS, Options
from . import quality


def settings_of(given: Keywords) -> Options:
    """The options of the first channel, without those that need the image to be checked against."""
    settings = {name: value for name, value in given.items() if name not in (*MAPS, "spacing")}
    return Options.checked(**settings).of_first_channel


def with_maps(image: Image, given: Keywords) -> tuple[Conversion, Keywords]:
    """How to convert the image's pixels; and the keywords of `deblur` with only a mask and a background."""
    settings = settings_of(given)
    options = {name: value for name, value in given.items() if name not in MAPS}
    mask = quality.read_map(given.get("mask"))
    background = quality.read_map(given.get("background"))
    conversion = Conversion()

    planes = quality.planes_of(image, settings.find_flaws, given.get("error_map"), given.get("weight_map"))
    bad = quality.bad_pixels(planes, image.extras.get("bad_bits", -1))
    if bad is not None:
        mask = bad if mask is None else bad | (np.asarray(mask) != 0)
    variance = quality.variance_of(planes)
    if variance is not None and as_stated(settings) is None:
        gain = settings.gain if isinstance(settings.gain, float) else None
        added = quality.extra_variance(image.data, variance, bad, gain)
        if added is not None:
            conversion = Conversion(added=added)
            background = added if background is None else added + background
    options |= {"mask": mask, "background": background}

    dark = given.get("dark")
    flat = given.get("flat")
    if dark is None and flat is None:
        return conversion, options
    if image.extras.get("encoded"):
        raise ValueError("a dark or a flat needs values in proportion to the light, not a photograph's")
    detector, options = detector_for(image.data.shape, image.axes, _arrays(dark), _arrays(flat), options)
    return replace(conversion, detector=detector), options


def _arrays(given: Any) -> Iterator[Array]:
    """Read the arrays of a dark or a flat.

    It is None, an array, a file, a folder, or a list of files and folders.
    """
    if isinstance(given, str | os.PathLike):
        for name in formats.files_in(Path(given)) if formats.is_folder(Path(given)) else [given]:
            yield formats.read(name).data
    elif isinstance(given, list | tuple) and any(isinstance(one, str | os.PathLike) for one in given):
        for one in given:
            yield from _arrays(one)
    elif given is not None:
        yield given
