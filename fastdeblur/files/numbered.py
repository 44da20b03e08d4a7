"""A numbered set of files as one image, by a pattern such as ``scan_t{t}_z{z}_c{c}.tif``.

``{p}`` numbers positions, each of which is an image of its own. It may stand more than once.
"""

import glob
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Index
from .image import BY_CHANNEL, Image, known, noted, of_channel, planes_of, viewed
from .lazy import Damaged, OnDisk, arranged, stacked

_FIELD = r"\{([tzcpTZCP])\}"
_WORDS = {"z": "z|zs|plane|slice|sl", "c": "c|ch|chan|channel|w", "t": "t|tp|time|frame|sk|stack"}
_PLACES = "s|xy|x|y|pos|position|f|fld|field|site|tile|r|row|col|m|well"
Opener = Callable[[Path], Image]


def is_pattern(path: Path) -> bool:
    return bool(re.search(_FIELD, str(path))) and not os.path.exists(path)


def members(pattern: Path) -> dict[Path, tuple[str, ...]]:
    """The files that fit, each with the digits that stand in the fields."""
    texts = re.split(_FIELD, str(pattern))[::2]
    fits = re.compile(r"(\d+)".join(map(re.escape, texts)))
    found = (fits.fullmatch(name) for name in sorted(glob.glob("[0-9]*".join(map(glob.escape, texts)))))
    return {Path(one[0]): one.groups() for one in found if one}


def stem(pattern: Path) -> Path:
    """A name for the whole set."""
    name = re.sub(rf"[-_ ]?((?<![a-zA-Z])[a-zA-Z]{{1,2}})?{_FIELD}", "", pattern.name).lstrip("-_ ")
    return Path(name if name[0] != "." else f"set{name}")


def images(pattern: Path, opened: Opener) -> list[Image]:
    letters = "".join(re.findall(_FIELD, str(pattern))).upper()
    if not (found := members(pattern)):
        raise FileNotFoundError(f"no file fits the pattern {pattern}, whose fields stand for digits")
    axes = "".join(axis for axis in "TZC" if axis in letters)
    sets: dict[tuple[int, ...], dict[tuple[int, ...], Path]] = defaultdict(dict)
    for path, digits in found.items():
        fields = list(zip(letters, map(int, digits), strict=True))
        if len({field for field in fields if field[0] != "P"}) == len(axes):
            files = sets[tuple(number for letter, number in fields if letter == "P")]
            if files.setdefault(place := tuple(dict(fields)[axis] for axis in axes), path) != path:
                raise ValueError(f"{path} and {files[place]} have the same numbers: move one of them away")
    places = [place for files in sets.values() for place in files]
    numbers = [_run(axis, {place[n] for place in places}) for n, axis in enumerate(axes)]
    whole = []
    for position, files in sorted(sets.items()):
        for place in itertools.product(*numbers):
            if place not in files:
                name = _filled(pattern, found[min(files.values())], dict(zip(axes, place, strict=True)))
                raise FileNotFoundError(f"{name} is missing from the set {pattern}: restore the file first")
        image = _joined([files[place] for place in sorted(files)], axes, numbers, opened)
        whole.append(replace(image, name="_".join(map(str, position))))
    return whole


def _run(axis: str, numbers: set[int]) -> Any:
    """The numbers that an axis should have: channels may have any, and the others go in even steps."""
    if axis == "C" or len(ordered := sorted(numbers)) < 2:
        return sorted(numbers)
    step = int(np.gcd.reduce(np.diff(ordered)))
    return range(ordered[0], ordered[-1] + 1, 1 if step == 2 == len(ordered) else step)


def _filled(pattern: Path, digits: tuple[str, ...], numbers: dict[str, int]) -> str:
    like = iter(digits)

    def fill(field: re.Match[str]) -> str:
        old = next(like)
        return str(numbers.get(field[1].upper(), old)).zfill(len(old))

    return re.sub(_FIELD, fill, str(pattern))


def _single(opened: Opener, axes: str, path: Path) -> Image:
    """A member, without the axes that the pattern gives."""
    image = opened(path)
    if twice := [a for a, n in zip(image.axes, image.data.shape, strict=True) if a in axes and n > 1]:
        raise ValueError(f"{path} has an axis {twice[0]} of its own, so the pattern cannot number that too")
    kept = [n for n, axis in enumerate(image.axes) if axis not in axes]
    return viewed(image, lambda data: arranged(data, kept), "".join(image.axes[n] for n in kept))


def _load(member: Callable[[Path], Image], like: tuple[Any, ...], path: Path, index: Index) -> Array:
    if (own := ((data := member(path).data).shape, data.dtype)) != like:
        raise Damaged(path, "its pixels are {} {}, and the first of its set's are {} {}".format(*own, *like))
    return np.asarray(data[index])


def _joined(paths: list[Path], axes: str, numbers: list[Any], opened: Opener) -> Image:
    """Only the first file of each channel is opened now, unless they say when or where they were taken."""
    member, lead = partial(_single, opened, axes), tuple(map(len, numbers))
    first = member(paths[0])
    if not axes:
        return replace(first, extras=first.extras | {"field": True})
    like = first.data.shape, first.data.dtype
    parts = [OnDisk(partial(_load, member, like), path, *like) for path in paths]
    extras = first.extras | {"field": True, "quality": {}, "planes": {}, "imagej": {}}
    for name in ("zarr", "keys"):
        extras.pop(name, None)  # type: ignore[misc]
    each = [planes_of(member(path)) for path in paths] if planes_of(first) else []
    for name, values in planes_of(first).items():
        if all(np.shape(one.get(name, 0)) == values.shape for one in each):
            extras["planes"][name] = np.reshape([one[name] for one in each], lead + values.shape)
    image = replace(first, data=stacked(parts, lead), axes=axes + first.axes, extras=extras)
    if "C" in axes:
        image = _with_channels(image, [member(path) for path in paths[: lead[-1]]])
    order = sorted(range(image.data.ndim), key=lambda n: "TZCYXS".find(image.axes[n].replace("Q", "Z")))
    image = viewed(image, lambda data: arranged(data, order), "".join(image.axes[n] for n in order))
    if first.extras.get("quality"):
        return noted(image, "quality-plane-unused", "its files' quality planes were not used")
    return image


def _with_channels(image: Image, firsts: list[Image]) -> Image:
    parameters = known({name: [of_channel(one, name, 0) for one in firsts] for name in BY_CHANNEL})
    shared = {k: v for k, v in image.instrument.items() if all(one.instrument.get(k) == v for one in firsts)}
    names = tuple((*one.channels, "")[0] for one in firsts)
    colours = [[*one.extras.get("colours", ()), None][0] for one in firsts]
    extras, names = image.extras | {"colours": colours}, names if any(names) else ()
    return replace(image, channels=names, instrument=shared | parameters, extras=extras)


def pattern_of(paths: Iterable[Path]) -> str | None:
    """A pattern for the most of these whose names differ only in numbers, if they look like a set."""
    groups = defaultdict(list)
    for path in paths:
        groups[path.parent, tuple(re.split(r"\d+", path.name))].append(re.findall(r"\d+", path.name))
    (folder, texts), rows = max(groups.items(), key=lambda group: len(group[1]))
    words = [re.split("[^a-z]", text.lower())[-1] for text in texts]
    name, used = texts[0], ""
    for word, text, digits in zip(words, texts[1:], zip(*rows, strict=True), strict=False):
        letter = next((key for key, names in _WORDS.items() if re.fullmatch(names, word)), "")
        if word in ("c", "p") and "ch" in words:  # As PerkinElmer's: a well's column, and a plane.
            letter = "z" if word == "p" else "p"
        letter = letter or ("p" if re.fullmatch(f"p|{_PLACES}", word) or "t" in used else "t")
        letter = "" if len(set(digits)) == 1 else "p" if letter in used else letter
        name, used = name + (f"{{{letter}}}" if letter else digits[0]) + text, used + letter
    return str(folder / name) if len(rows) > 2 and used.strip("p") else None
