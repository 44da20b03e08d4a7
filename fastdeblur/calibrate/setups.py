"""Applying a saved set-up to an image. What the user stated overrules it, and it overrules the file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from ..arrays import Json
from ..model import Finding, Options, note, say
from ..model.image import Image, channel_count, channel_label, nth, of_channel
from ..model.setup import CAMERA, Setup
from ..psf.microscope import known_parameters
from ..psf.specs import MICROSCOPES, PARAMETERS, Spec, parameters_of
from . import metadata

_ALIKE = 0.04  # Values that differ by less than this share agree.
_CODE = "setup-contradicted"


def with_setup(image: Image, options: Options) -> Options:
    """The options with the set-up's PSFs and camera wherever they have none, and with the set-up spent."""
    if (setup := options.setup) is None:
        return options
    passing = [] if options.picked_channels else metadata.transmitted(image)
    wanted = [number for number in range(channel_count(image)) if number not in passing]
    entries = _entries(setup, image, wanted)
    values = {number: setup.shared | entry for number, entry in entries.items()}
    given = options.psf if isinstance(options.psf, list) else [options.psf]
    changes: Json = {}
    used: dict[int, Json] = {number: {} for number in wanted}

    def each(value_of: Callable[[int], Any], listed: type) -> Any:
        """One value if all channels agree, or else one for each. One that is passed through needs one too."""
        found = [
            value_of(number if number in wanted else wanted[0]) for number in range(channel_count(image))
        ]
        return found[0] if all(_same(one, found[0]) for one in found) else listed(found)

    for name in CAMERA:
        if getattr(options, name) is None and any(name in one for one in values.values()):
            changes[name] = each(lambda number, name=name: values[number].get(name), tuple)  # type: ignore[misc]
            for number in wanted:
                used[number] |= {name: values[number][name]} if name in values[number] else {}
    if all(isinstance(one, Spec) for one in given) and len(given) in (1, len(wanted), channel_count(image)):
        places = wanted if len(given) == len(wanted) else range(channel_count(image))
        stated = dict(zip(places, given * len(places), strict=False))
        psfs = {
            number: _psf(stated[number], values[number], image, number, used[number]) for number in wanted
        }
        changes["psf"] = each(psfs.__getitem__, list)
    note("from-setup", f"took the instrument's settings from {setup.name}")
    for number in wanted:
        for evidence in _contradictions(setup, image, number, used[number], entries[number]):
            say(Finding(_CODE, evidence, "flags overrule both"))
    return replace(options, setup=None, **changes)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Spec) and isinstance(b, Spec):
        return (a.name, a.values, a.path) == (b.name, b.values, b.path)
    return bool(a == b)


def _psf(stated: Spec, values: Json, image: Image, channel: int, used: Json) -> Spec:
    """One channel's spec. `used` receives the values that were taken from the set-up."""
    if stated.name == "auto" and "psf" in values:
        stated = values["psf"]
    model = stated.name
    if model == "auto" and values.keys() & {"microscope", *PARAMETERS}:
        model = values.get("microscope") or of_channel(image, "microscope", channel)
        model = model if model in MICROSCOPES else "widefield"
        used["microscope"] = model
    if model not in MICROSCOPES:
        return stated
    used |= {name: values[name] for name in parameters_of(model) if name in values.keys() - stated.values}
    return Spec(model, {name: used[name] for name in parameters_of(model) if name in used} | stated.values)


def _entries(setup: Setup, image: Image, wanted: list[int]) -> dict[int, Json]:
    """The set-up's entry for each wanted channel: by its name, or else its wavelength, or else its place."""
    listed = setup.channels
    names = [entry.get("name", "").casefold() for entry in listed]
    places: dict[int, int] = {}
    for number in wanted:
        name = (nth(image.channels, number) or "").casefold()
        emitted = of_channel(image, "wavelength", number)
        alike = [n for n, entry in enumerate(listed) if _agree(entry.get("wavelength"), emitted)]
        if name and names.count(name) == 1:
            places[number] = names.index(name)
        elif len(alike) == 1:
            places[number] = alike[0]
    picked = image.listing.picked
    as_many = max(picked) < len(listed) if picked else channel_count(image) == len(listed)
    matched = set(places.values())
    entries = {}
    for number in wanted:
        place = picked[number] if picked else number
        if number not in places and as_many and place not in matched:
            places[number] = place
        if number not in places and not _needs_no_entry(setup, image, number):
            known = ", ".join(entry.get("name") or str(n) for n, entry in enumerate(listed))
            lack = f"{setup.name} has the channels {known}, and none is known to be"
            remedy = "add a [[channel]] with its name, or list as many as the image has"
            raise ValueError(
                f"{lack} channel {channel_label(image.channels, number)} of {setup.subject}: {remedy}"
            )
        entries[number] = listed[places[number]] if number in places else {}
    return entries


def _needs_no_entry(setup: Setup, image: Image, channel: int) -> bool:
    """Whether the file itself gives this channel all that the set-up's channels have of their own."""
    own = {name for entry in setup.channels for name in entry} - {"name", "excitation", *setup.shared}
    return all(of_channel(image, name, channel) for name in own)


def _agree(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None or isinstance(ours, str):
        return ours is not None and ours == theirs
    return math.isclose(ours, theirs, rel_tol=_ALIKE)


def _contradictions(setup: Setup, image: Image, channel: int, used: Json, entry: Json) -> Iterator[str]:
    said = {name: of_channel(image, name, channel) for name in (*CAMERA, "microscope")}
    said |= known_parameters(used.get("microscope", "confocal"), image, channel)
    for name, ours in used.items():
        if (theirs := said.get(name)) is not None and not _agree(ours, theirs):
            shown = [value if isinstance(value, str) else f"{value:.4g}" for value in (theirs, ours)]
            taken = f"{shown[1]} was taken from {setup.name}"
            yield f"{setup.subject} says that {name} is {shown[0]}, but {taken}"
    name = nth(image.channels, channel)
    if name and entry.get("name", name).casefold() != name.casefold():
        yield f"channel {name} of {setup.subject} was given the settings of {entry['name']} in {setup.name}"
