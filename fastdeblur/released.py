"""The names in the pickles of earlier releases, and the way from their contents to today's.

Those of 0.1 and 0.2 named private classes. Each of those loads as a shell, and then becomes plain data.
"""

import math
from collections.abc import Callable, Container
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_CLASSES = (
    "Camera",
    "Channel",
    "Context",
    "Conversion",
    "Core",
    "Fit",
    "Job",
    "Layout",
    "Optics",
    "Recipe",
    "Step",
    "Timing",
)


class _Shell:
    """Stands in for a private class of an earlier release, and keeps what the pickle gives it."""

    def __new__(cls, *arguments: object) -> "_Shell":
        shell = super().__new__(cls)
        vars(shell)["arguments"] = arguments
        return shell


def fill(module: ModuleType) -> None:
    """Give a module that is gone the names that old pickles look for in it."""
    public = import_module("fastdeblur")
    for name in _CLASSES:
        setattr(module, name, type(name, (_Shell,), {}))
    if module.__name__ == "fastdeblur.psf.varying":
        vars(module).update(Varying=public.psf.Varying)
    if module.__name__ == "fastdeblur.model.result":
        vars(module).update(Result=public.Result, DeblurWarning=public.DeblurWarning)
    if module.__name__ == "fastdeblur.files.lazy":  # A tiled run's image was read from its file when sliced.
        moved = vars(import_module("fastdeblur.model.lazy"))
        vars(module).update({name: value for name, value in moved.items() if not name.startswith("__")})


def plain(value: Any, kinds: Container[str]) -> Any:
    """Turn shells, and our objects whose class is among the `kinds`, into dicts, throughout a value."""
    kind = type(value)
    if isinstance(value, _Shell) or (kind.__name__ in kinds and kind.__module__.startswith("fastdeblur.")):
        values = value._asdict() if hasattr(value, "_asdict") else vars(value)
        kept = {key: item for key, item in values.items() if key != "core" or kind.__name__ == "Split"}
        return {"$kind": kind.__name__, **plain(kept, kinds)}
    if kind is dict:
        return {key: plain(item, kinds) for key, item in value.items()}
    return kind(plain(item, kinds) for item in value) if kind in (list, tuple) else value


def mapped(value: Any, change: Callable[[str, dict], object]) -> Any:
    """Apply `change` to each object's dict in plain data, from the inside out."""
    if type(value) is dict:
        value = {key: mapped(item, change) for key, item in value.items()}
        return change(value["$kind"], value) if "$kind" in value else value
    return type(value)(mapped(item, change) for item in value) if type(value) in (list, tuple) else value


def to_version_3(state: dict | tuple) -> dict:
    """Upgrade the state of a `Deblurrer` or a `Result`.

    In 0.1 a `Deblurrer` had a `plan` to make a job from.
    """
    state = mapped(state, _upgraded)
    if isinstance(state, tuple):
        job, recipes, warm = state
        return dict(plan=job["arguments"][:3], recipes=recipes, settled=bool(recipes), warm_start=warm)
    return {"_job" if key == "_context" else key: value for key, value in state.items()}


def _upgraded(kind: str, old: dict) -> dict:
    """Rename the fields of an object from an old pickle to today's names."""
    if kind == "Camera":
        return old | {"read_variance": old["shift"]}
    if kind == "Split":
        return old | {"enclosed": old["reach"]}
    if kind == "Layout":
        return old | {"under_psf": tuple(old["_under_psf"])}
    if kind == "Context":
        return old["job"] | {key: old[key] for key in ("conversion", "names", "unit")}
    if kind == "Channel":  # Before calibration, it had None for a recipe.
        return {key: value for key, value in old.items() if key != "recipe" or value}
    if kind == "Recipe" and "notes" in old:
        notes = tuple({"$kind": "Finding", "arguments": ("stored", note)} for note in old["notes"])
        return old | {"findings": notes}
    if kind == "Psf" and old["pending"]:
        wanted = {"$kind": "Wanted", "lacks": old["facts"].get("advice", ""), **old["facts"]}
        return old | {"$kind": "Described", "facts": {}, "wanted": wanted}
    return old | {"$kind": "Described"} if kind == "Psf" else old


def to_version_4(state: Any, spectrum_leaving: Callable[[float, float], object]) -> dict:
    """Give a result findings for its notes, and describe each spectrum of noise by two numbers."""

    def upgrade(kind: str, old: dict) -> object:
        if kind == "Colour":
            return spectrum_leaving(*_pixel_shares(old))
        if kind == "Recipe" and "colour" in old:
            return old | {"spectrum": old["colour"]}
        return old

    state = mapped(state, upgrade)
    if "notes" in state:
        routine = state.pop("_routine", ())
        arguments = (("stored", note, "", note in routine) for note in state["notes"])
        state["findings"] = tuple({"$kind": "Finding", "arguments": one} for one in arguments)
    return dict(state)


def _pixel_shares(colour: dict) -> tuple[float, float]:
    """What a colour of noise, as 0.3 described it, leaves of a pixel's variance along y and along x."""
    sines = [math.sin(math.pi * k / 16) ** (2 * colour["order"]) for k in range(16)]
    spectra = ([(1 - leak * sine) ** colour["power"] for sine in sines] for leak in colour["leaks"])
    down, across = (sum(spectrum) / len(sines) for spectrum in spectra)
    with_white = colour["flat"] + (1 - colour["flat"]) * down * across
    if down == across == 1:
        return 1.0, 1.0
    power = math.log(with_white) / math.log(down * across)
    return down**power, across**power


def to_version_5(state: dict) -> dict:
    """Join each channel to its recipe, and give a job and its PSFs their present names."""

    def upgrade(kind: str, old: dict) -> dict:
        if kind == "Channel":
            return {key: value for key, value in (old.get("recipe", {}) | old).items() if key != "recipe"}
        if kind == "Job":
            findings = old.get("layout", {}).get("findings", ())
            return old | {"$kind": "Calibration", "own": old.get("revised", {}), "findings": findings}
        if kind == "Described":
            return old | {"$kind": "AnnotatedPsf", "pending": old.get("wanted")}
        if kind == "Conversion":
            return old | {"coverage": old.get("depth")}
        if kind == "Options":
            return old | {"align_channels": bool(old.get("align_channels"))}
        return old | {"$kind": "PendingPsf"} if kind == "Wanted" else old

    names = {"_job": "_calibration", "job": "calibration"}
    return {names.get(key, key): value for key, value in mapped(state, upgrade).items()}


def image_fields(state: dict, version: int) -> dict:
    """The fields of an `Image` from its pickle. Up to release 0.4, most were keys of its `extras`."""
    if state.get("version", 0) > version:
        raise ValueError("this was pickled by a later release of fastdeblur: upgrade to open it")
    if "version" in state:
        return {name: value for name, value in state.items() if name != "version"}
    files = import_module("fastdeblur.files.image")
    model = import_module("fastdeblur.model.image")
    old = state["extras"]
    same = ("interval", "colours", "planes", "unscaled_stage", "mosaic", "oversampling", "storage", "error")
    white = (1 << 8 * old["depth"]().itemsize) - 1 if old.get("encoded") else None
    image = model.Image(
        **state | {"extras": {}},
        **{name: old[name] for name in same if name in old},
        origin="astronomy" if "header" in old else "microscopy" if old.get("ome") else "",
        wcs=partial(import_module("fastdeblur.files.fitsheader").celestial_wcs, old["header"])
        if "header" in old
        else None,
        quality=model.Quality(old.get("quality", {}), old.get("bad_bits", -1)),
        encoding=model.Encoding(white, old.get("lossy", False), old.get("alpha")),
        listing=model.Listing(
            *(old.get(key, blank) for key, blank in (("keys", ()), ("aside", False), ("fault", ""))),
            old.get("field", False),
            old.get("groups", {}),
            tuple(old.get("picked", ())),
        ),
    )
    image = files.with_extras(
        image,
        files.TiffExtras(old.get("imagej", {}), old.get("resolution"), old.get("orientation")),
        files.FitsExtras(
            old.get("header"), old.get("tables", ()), old.get("source", ""), old.get("flags_header")
        ),
        files.XisfExtras(old.get("xisf", ()), old.get("full_scale", 1.0)),
        files.ZarrExtras(*old.get("zarr", ())),
        files.PictureExtras(old.get("depth"), old.get("tags", {})),
    )
    for said in old.get("notes", ()):
        image = model.noted(image, old.get("note_codes", {}).get(said, "about-file"), said)
    return dict(vars(image))


def varying(state: dict) -> dict:
    """Upgrade the state of a `Varying` from release 0.2."""
    return {"values": state["_psf"].values, "field": vars(state["_psf"].field)}
