"""The file of a saved set-up: commented TOML, whose paths are relative to it."""

import difflib
import math
import os
import tomllib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..arrays import Json, Keywords, StrPath
from ..model.options import EXPOSURES, checked_number
from ..model.setup import CAMERA, Setup
from ..psf import specs
from . import atomic

VERSION = 1
_COMMENTS = {
    "name": "As the files name it. Without names, channels are matched by wavelength, or else by order.",
    "microscope": f"One of {', '.join(specs.MICROSCOPES)}.",
    "psf": "A file, beads:FILE or a shape, as for --psf.",
    "clean_psf": "Take the pedestal off the PSF's file, centre it and crop it.",
    "align_channels": "Beads to align the channels by.",
    "spacing": "Micrometres along [z,] y and x, for files that do not give them.",
    "spacing_overrules_file": "Use it even where a file gives another.",
    "na": "The numerical aperture.",
    "index": "The refractive index of the immersion medium.",
    "sample": "The refractive index of the sample.",
    "depth": "Micrometres from the coverslip.",
    "wavelength": "Of the emission, in nanometres.",
    "excitation": "Nanometres.",
    "pinhole": "Airy units.",
    "thickness": "Of the light sheet, in micrometres.",
    "angle": "Between the sheet and the scan, in degrees.",
    "gain": "Photons per image unit.",
    "offset": "The value of no light.",
    "read_noise": "Photons rms.",
    "saturation": "The value at which pixels clip.",
    "dark": "Files or folders.",
    "flat": "Files or folders.",
    "bias": "Files or folders.",
}
_OPTICS = ("microscope", "psf", *specs.PARAMETERS)
_SWITCHES = ("clean_psf", "spacing_overrules_file")
KEYS = {
    "optics": (*_OPTICS, "spacing", "align_channels", *_SWITCHES),
    "camera": (*CAMERA, *EXPOSURES),
    "channel": ("name", *_OPTICS, *CAMERA),
}
_OF_RUN = (*EXPOSURES, "align_channels", "clean_psf")  # These need no image, and become keywords at once.


def read(name: StrPath) -> tuple[Setup, Keywords]:
    """A set-up, whose PSFs are still texts; and the keywords of a run that it stands for."""
    path = Path(name)
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig"))
        version = tables.pop("version", None)
        if isinstance(version, int) and version > VERSION:
            raise ValueError("it was saved by a later release of fastdeblur: upgrade to use it")
        _check_keys(tables, ["version", *KEYS], "at the top")
        if version != VERSION:
            raise ValueError(f"its first line must be version = {VERSION}")
        listed = tables.get("channel", [])
        channels = [
            _table("channel", one, path.parent) for one in (listed if isinstance(listed, list) else [listed])
        ]
        optics, camera = (_table(name, tables.get(name, {}), path.parent) for name in ("optics", "camera"))
    except UnicodeError:
        raise ValueError(f"the set-up {path} is not UTF-8 text: save it again in that encoding") from None
    except ValueError as error:
        raise ValueError(f"the set-up {path}: {error}") from None
    shared = optics | camera
    keywords = {key: shared.pop(key) for key in _OF_RUN if key in shared}
    spacing = shared.pop("spacing", ()), shared.pop("spacing_overrules_file", False)
    return Setup(path.name, shared, channels, *spacing), keywords


def _check_keys(keys: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in (key for key in keys if key not in known):
        if home := next((table for table, its in KEYS.items() if key in its), None):
            raise ValueError(
                f"{key} belongs under {'[[channel]]' if home == 'channel' else f'[{home}]'}, not {where}"
            )
        (nearest,) = difflib.get_close_matches(key.lower(), known, 1, 0)
        raise ValueError(f"there is no key {key!r} {where}; the nearest is {nearest!r}")


def _table(name: str, table: Any, folder: Path) -> Json:
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table, with its keys on the lines under it")
    _check_keys(table, KEYS[name], "under [[channel]]" if name == "channel" else f"under [{name}]")
    return {key: _value(key, value, lambda path: os.fspath(folder / path)) for key, value in table.items()}


def _value(key: str, value: Any, located: Callable[[str], str]) -> Any:
    """Check a value, and pass each path in it through `located`."""
    items = value if isinstance(value, list) and key in ("spacing", *EXPOSURES) else [value]
    kinds: tuple[type, ...]
    kinds, wanted = (int, float), "a number, without quotes"
    if key in _SWITCHES:
        kinds, wanted = (bool,), "true or false"
    elif key in ("name", "microscope", "psf", "align_channels", *EXPOSURES):
        kinds, wanted = (str,), "a text in quotes"
    if not items or any(type(item) not in kinds or item != item for item in items):
        raise ValueError(f"{key} must be {wanted}, not {value!r}")
    if key == "spacing":
        if len(items) > 3 or not all(0 < size < math.inf for size in items):
            raise ValueError(f"spacing must be positive sizes along [z, y, x] or [y, x], not {value!r}")
        return tuple(map(float, items * 2 if len(items) == 1 else items))
    if key == "microscope":
        if (model := specs.parse(f"{value.replace(' ', '')}:").name) not in specs.MICROSCOPES:
            raise ValueError(f"microscope must be one of {', '.join(specs.MICROSCOPES)}, not {value!r}")
        return model
    if key == "psf":
        return specs.with_path(value, located)
    if key in ("align_channels", *EXPOSURES):
        return list(map(located, items)) if len(items) > 1 else located(items[0])
    return checked_number(key, value) if key in CAMERA else value


def write(path: Path, shared: Json, channels: list[Json], estimates: Json, overwrite: bool) -> None:
    """Write a set-up.

    The `estimates` of the camera's figures are only comments, since nobody vouched for them.
    """
    import tomlkit

    def relative(name: str) -> str:
        try:
            return Path(os.path.relpath(name, path.parent.resolve())).as_posix()
        except ValueError:  # It is on another drive.
            return os.path.abspath(name)

    def table(name: str, values: Json) -> Any:
        made = tomlkit.table()
        for key in (key for key in KEYS[name] if key in values):
            value = _value(key, values[key], lambda one: relative(os.path.realpath(one)))
            made.add(tomlkit.comment(_COMMENTS.get(key, "As in the PSF's spec.")))
            made.add(key, list(value) if isinstance(value, tuple) else value)
        return made

    document = tomlkit.document()
    document.add(tomlkit.comment("An instrument, for fastdeblur --setup. Paths are relative to this file."))
    document.add("version", VERSION)
    document.add("optics", table("optics", shared))
    camera = table("camera", shared)
    if estimates:
        camera.add(tomlkit.comment("These are found anew for each image. To fix one, remove its #."))
        for key, value in estimates.items():
            camera.add(tomlkit.comment(f"{key} = {value:.4g}"))
    document.add("camera", camera)
    if channels:
        listed = tomlkit.aot()
        for channel in channels:
            listed.append(table("channel", channel))
        document.add("channel", listed)
    text = tomlkit.dumps(document)
    with suppress(OSError, ValueError):
        if not overwrite and tomllib.loads(path.read_text("utf-8-sig")) == tomllib.loads(text):
            return
    with atomic.drafted(path, overwrite) as draft:
        draft.write_text(text, "utf-8")
