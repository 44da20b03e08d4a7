"""The names in the pickles of earlier releases, and the way from their contents to today's.

Those of 0.1 and 0.2 named private classes. Each of those loads as a shell, and then becomes plain data.
"""

import math
from collections.abc import Callable, Container
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

_GONE = (
    "auto",
    "auto.recipe",
    "calibration",
    "calibration.optics",
    "conversion",
    "job",
    "model.frame",
    "model.result",
    "operators.core",
    "planning",
    "planning.job",
    "planning.layout",
    "psf.varying",
    "report.context",
)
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


class OldModules:
    """An import hook for the modules that are gone. `public` has the classes that stay."""

    def __init__(self, public: ModuleType) -> None:
        self._public = public
        self._names = {f"fastdeblur.{name}" for name in _GONE}

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, cast(Any, self), is_package=True) if name in self._names else None

    def create_module(self, spec: ModuleSpec) -> None:
        """The usual empty one."""

    def exec_module(self, module: ModuleType) -> None:
        for name in _CLASSES:
            setattr(module, name, type(name, (_Shell,), {}))
        if module.__name__ == "fastdeblur.psf.varying":
            vars(module).update(Varying=self._public.psf.Varying)
        if module.__name__ == "fastdeblur.model.result":
            vars(module).update(Result=self._public.Result, DeblurWarning=self._public.DeblurWarning)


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


def varying(state: dict) -> dict:
    """Upgrade the state of a `Varying` from release 0.2."""
    return {"values": state["_psf"].values, "field": vars(state["_psf"].field)}
