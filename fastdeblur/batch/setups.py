"""``--save-setup``: which of a run's settings belong to the instrument."""

import os
from pathlib import Path
from typing import Any

from ..arrays import Json
from ..calibrate import metadata, plan
from ..calibrate.setups import with_setup
from ..files import atomic, formats, setups
from ..model import gathering, log
from ..model.image import Image, channel_count, nth
from ..model.options import EXPOSURES
from ..model.setup import CAMERA
from ..psf import specs
from ..result import Result
from .request import Request

_OF_LIGHT = ("name", "wavelength", "excitation")  # These belong to a channel, even if it is the only one.


def check(path: Path, request: Request) -> None:
    """Refuse now a set-up that could not be written after the run."""
    if path.suffix.lower() != ".toml":
        raise ValueError(f"--save-setup takes a name that ends in .toml, not {path}")
    # A command that is repeated on a job that it has finished must succeed. `save` then compares the texts.
    atomic.check_target(path, request.overwrite or request.target.exists())


def save(path: Path, request: Request, result: Result | None) -> None:
    """Save what was stated or read of the instrument. What was fitted to the specimen is left out."""
    as_read = formats.open_image(request.source, next(iter(request.picks), None))
    image = request.as_asked(as_read)
    channels = _channels(request, image, result)
    restored = [channel for channel in channels if channel.keys() - {"name"}] or [{}]
    own = _OF_LIGHT if len(channels) == 1 else ("name",)
    shared = {
        key: value
        for key, value in restored[0].items()
        if key not in own and all(channel.get(key) == value for channel in restored)
    }
    channels = [{key: value for key, value in one.items() if key not in shared} for one in channels]
    named = {name: value for name, value in request.all_keywords.items() if isinstance(value, str | list)}
    shared |= {name: named[name] for name in (*EXPOSURES, "align_channels") if name in named}
    shared |= {"clean_psf": True} if request.options.clean_psf else {}
    if spacing := request.options.spacing or getattr(request.options.setup, "spacing", ()):
        shared["spacing"] = list(spacing)
        if any(size != image.spacing[axis] for axis, size in as_read.spacing.items()):
            shared["spacing_overrules_file"] = True
    found = {} if result is None else {name: getattr(result, name) for name in ("gain", "read_noise")}
    estimates = {k: v for k, v in found.items() if isinstance(v, float) and k not in restored[0]}
    needed = any(one.keys() - {"name"} for one in channels)
    setups.write(path, shared, channels if needed else [], estimates, request.overwrite)
    log.info("saved the set-up as %s", path)


def _channels(request: Request, image: Image, result: Result | None) -> list[Json]:
    """All that is known of each channel."""
    with gathering():  # The run has said all this.
        options = with_setup(image, request.options)
    planned = plan(image, options).channels
    final = planned if result is None or result._calibration is None else result._calibration.channels
    count = channel_count(image)
    passing = [] if options.picked_channels else metadata.transmitted(image)
    given = options.psf if isinstance(options.psf, list) else [options.psf]
    places = range(count) if len(given) == count else [n for n in range(count) if n not in passing]
    stated = dict(zip(places, given * count, strict=False))
    channels = []
    for number in range(count):
        channel: Json = {"name": name} if (name := nth(image.channels, number)) else {}
        channels.append(channel)
        if number in passing:
            continue
        camera = options.for_channel(number, len(planned))
        channel |= {key: value for key in CAMERA if isinstance(value := getattr(camera, key), float)}
        if (optics := planned[number].used.optics) is not None:
            model = (final[number].used.optics or optics).model
            channel["microscope"] = model
            channel |= {key: optics.values[key] for key in specs.parameters_of(model) if key in optics.values}
        elif (text := _text(stated[number], request)) != "auto":
            channel["psf"] = text
    return channels


def _text(spec: specs.Spec, request: Request) -> str:
    """A spec as it is typed. Beads that were measured on the input itself go on being measured there."""
    if spec.name in specs.SHAPES:
        return str(spec)
    path: Any = request.name if spec.name == "beads" and spec.path is None else spec.path
    return specs.text_of(spec, os.fspath(path or ""))
