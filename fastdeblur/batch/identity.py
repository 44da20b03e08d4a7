"""How a stored part, side file or tile is known: by its own inputs and all its settings."""

import hashlib
import json
import pickle
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import __version__
from ..arrays import Json
from ..calibrate import Calibration
from ..files import formats, record
from ..files.named import files_named
from ..model import is_lazy
from ..model.image import Image
from . import records
from .request import Request

_NO_EFFECT = ("memory", "images", "hdu")  # On a part, once it has been picked.


class Identities:
    """The identities of the parts of one request."""

    def __init__(self, request: Request) -> None:
        self._request = request

    def of(self, image: Image) -> str:
        """A digest that changes with anything that would change this image's output."""
        if self._request.frames:
            return _digest(self._settings)
        return _digest([self._settings, self._input(image)])

    def of_tiles(self, image: Image, calibration: Calibration) -> Json:
        """What the tiles of a part must share. It is spelt out, so that a message can name what differs."""
        entries = {
            "input": self._input(image),
            "psf": [self._settings["psf"], records.psfs_used(calibration)],
            "memory": self._request.memory,
            "save_flaws": bool(self._request.save_flaws),
        }
        return dict(record.plain(self._settings | entries))

    def _input(self, image: Image) -> list[object]:
        """What tells an image from others: its own files, or else its place in a file that it shares."""
        if files := image.listing.files:
            return [[_stamp(path) for path in files], image.name]
        return [self._source, image.name, image.listing.keys]

    @cached_property
    def _source(self) -> list[str]:
        source = self._request.source
        return [
            _stamp(path) for path in sorted({*formats.files_of(source), *formats.set_of(source.absolute())})
        ]

    @cached_property
    def _settings(self) -> Json:
        """The settings, each with the contents that it stands for."""
        request = self._request
        asked = records.asked(request)
        settings = asked["settings"] | {"psf": asked["psf"], "frames": len(request.frames)}
        given = request.keywords | {"psf": request.psf, "frames": request.frames}
        given["setup"] = [given.get("setup"), *request.named_in_setup]
        stamped = {
            name: [value, _contents(given.get(name))]
            for name, value in settings.items()
            if name not in _NO_EFFECT
        }
        return stamped | {"version": __version__}


def stored_in(path: Path) -> list[str | None]:
    """The identity of each image in an output. It is None where there is none, or where the solver failed."""
    try:
        images = [image for image in formats.images_in(path) if not image.listing.aside]
    except (OSError, ValueError):
        return [None]
    return [in_record(image.record) for image in images]


def in_record(made: Json | None) -> str | None:
    if made is None or made.get("result", {}).get("reason") == "stalled":
        return None
    return made.get("identity")


def _contents(value: object) -> list[object]:
    """What a record leaves out of a setting: the files that it names, or the values of a special array."""
    if isinstance(value, list | tuple):
        return [contents for item in value for contents in _contents(item)]
    if is_lazy(value):
        return [value.name]  # type: ignore[attr-defined]  # Dask names an array by how it is computed.
    if getattr(value, "shape", ()) and not isinstance(value, type | np.ndarray):  # Such as a varying PSF.
        return [hashlib.sha256(pickle.dumps(value)).hexdigest()]
    return [_stamp(path) for path in files_named(value)]


def _stamp(path: Path) -> str:
    """A digest of the name, size and time of change of a file, or of each one in a store."""
    files = sorted(one for one in path.rglob("*") if one.is_file()) if path.is_dir() else [path]
    return _digest([(one.name, (status := one.stat()).st_size, status.st_mtime_ns) for one in files])


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(record.plain(value), sort_keys=True).encode()).hexdigest()[:32]
