"""A set of files as one image, or as a plate, by a pattern such as ``scan_t{t}_z{z}_c{c}.tif``.

``{p}`` numbers positions and ``{well}`` names wells. Each position of each well is an image of its own.
``*`` stands for any text within one name.
"""

import glob
import itertools
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Index
from ..model.image import BY_CHANNEL, Image, Quality, noted, of_channel, planes_of, viewed
from ..model.lazy import Damaged, OnDisk, arranged, stacked
from . import plates
from .image import TiffExtras, ZarrExtras, extras_of, known, listed_as, unreadable, with_extras
from .names import GUID, STAMP, guessed_pattern

_FIELD = r"\{((?i:[tzcp]|well))\}"
_NUMBER = rf"\d+?(?={GUID})|\d+"
_TEXTS = {"T": f"{STAMP}|{_NUMBER}", "WELL": plates.WELL}  # Of the fields that are more than a number.
_THUMBNAIL = "_thumb"  # MetaXpress keeps a small copy of each file, with this in its name.
_SPARSEST = 2  # Numbers that span more than this many times their count are times, and need not be even.
_FEWEST = 3  # Files for which a pattern is suggested.
Opener = Callable[[Path], Image]
Key = tuple[int, ...]  # The numbers in a field.
_Sets = dict[tuple[Key, Key], dict[tuple[Key, ...], Path]]  # For each position, its files by their places.


class _Member(NamedTuple):
    path: Path
    position: tuple[Key, Key]  # Its well's row and column, and the numbers of its position.
    place: tuple[Key, ...]  # Along each axis that the pattern numbers.


def is_pattern(path: Path) -> bool:
    return bool(re.search(_FIELD, str(path))) and not os.path.exists(path)


def members(pattern: Path) -> dict[Path, tuple[str, ...]]:
    """The files that fit, each with the text that stands in the fields."""
    wide = "*".join(map(glob.escape, re.sub(_FIELD, "*", str(pattern)).split("*")))
    fits = _expression(pattern)
    names = sorted(glob.glob(wide))
    if _THUMBNAIL not in pattern.name.lower():
        names = [name for name in names if _THUMBNAIL not in os.path.basename(name).lower()]
    return {Path(found[0]): found.groups() for found in map(fits.fullmatch, names) if found}


def _expression(pattern: Path) -> re.Pattern[str]:
    """A regular expression with a group for each field."""
    pieces = re.split(_FIELD, str(pattern))
    pieces[::2] = [r"[^/\\]*?".join(map(re.escape, text.split("*"))) for text in pieces[::2]]
    pieces[1::2] = [f"({_TEXTS.get(name.upper(), _NUMBER)})" for name in pieces[1::2]]
    return re.compile("".join(pieces))


def stem(pattern: Path) -> Path:
    """A name for the whole set."""
    name = re.sub(rf"[-_ ]?((?<![a-zA-Z])[a-zA-Z]{{1,2}})?{_FIELD}|\*", "", pattern.name).lstrip("-_ ")
    return Path(name if name[0] != "." else f"set{name}")


def images(pattern: Path, opened: Opener) -> list[Image]:
    """An image that lacks a file has that as its fault, unless it is the only one."""
    axes, sets = _sets(pattern)
    projections = _projections(axes, sets, opened)
    sets = {
        key: {at: path for at, path in files.items() if at not in projections} for key, files in sets.items()
    }
    places = [place for files in sets.values() for place in files]
    numbers = [_expected(axis, {place[n] for place in places}) for n, axis in enumerate(axes)]
    whole = []
    for (_, position), files in sets.items():
        try:
            if len(files) < math.prod(map(len, numbers)):
                name = _missing(pattern, files, axes, numbers)
                raise FileNotFoundError(f"{name} is missing from the set {pattern}: restore the file first")
            image = _joined([files[place] for place in sorted(files)], axes, numbers, opened)
        except (FileNotFoundError, Damaged) as error:
            if len(sets) == 1:
                raise
            image = unreadable(str(error))
        if projections:
            image = noted(
                image, "file-partly-read", "the first step along z is a projection, and was passed over"
            )
        image = listed_as(image, files=tuple(files.values()))
        whole.append(replace(image, name="_".join(map(str, position))))
    wells = [well for well, _ in sets]
    return plates.as_fields(whole, wells) if wells[0] else whole


def _projections(axes: str, sets: _Sets, opened: Opener) -> set[tuple[Key, ...]]:
    """The places of the projections that MetaXpress exports as if they were a stack's first slice."""
    files = {place: path for files in sets.values() for place, path in files.items()}
    steps = {place[axes.index("Z")] for place in files} if "Z" in axes else set()
    if len(steps) < 2:
        return set()
    first = {place for place in files if place[axes.index("Z")] == min(steps)}
    with suppress(Damaged):  # That is said when its image is read.
        return first if opened(files[min(first)]).listing.projection else set()
    return set()


def _takes_all(pattern: Path, paths: Sequence[Path]) -> bool:
    """Whether a pattern stands for just these files, with none missing."""
    try:
        axes, sets = _sets(pattern)
    except (FileNotFoundError, ValueError):
        return False
    places = [place for files in sets.values() for place in files]
    count = math.prod(len(_expected(axis, {place[n] for place in places})) for n, axis in enumerate(axes))
    taken = {path for files in sets.values() for path in files.values()}
    return taken == set(paths) and len(taken) == count * len(sets)


def _sets(pattern: Path) -> tuple[str, _Sets]:
    """The axes that the pattern numbers; and for each position in order, its files by their places."""
    found = members(pattern)
    if not found:
        raise FileNotFoundError(f"no file fits the pattern {pattern}, whose fields stand for digits or wells")
    names = [name.upper() for name in re.findall(_FIELD, str(pattern))]
    axes = "".join(axis for axis in "TZC" if axis in names)
    listed = [_member(path, names, texts, axes) for path, texts in found.items()]
    # A field that stands twice, as in a folder's name and a file's, has one number. But if the numbers
    # differ in most files, they are the parts of one, as of a date.
    agreeing = [member for member in listed if all(map(_is_one_number, member.place))]
    sets: _Sets = defaultdict(dict)
    for member in agreeing if 2 * len(agreeing) > len(listed) else listed:
        first = sets[member.position].setdefault(member.place, member.path)
        if first != member.path:
            remedy = "give the pattern a field for what tells them apart, or move one of them away"
            raise ValueError(f"{member.path} and {first} have the same numbers: {remedy}")
    return axes, dict(sorted(sets.items()))


def _member(path: Path, names: list[str], texts: tuple[str, ...], axes: str) -> _Member:
    def numbers(name: str) -> Key:
        own = [text for field, text in zip(names, texts, strict=True) if field == name]
        return tuple(int(digits) for text in own for digits in re.findall(r"\d+", text))

    well = plates.row_and_column(texts[names.index("WELL")]) if "WELL" in names else ()
    return _Member(path, (well, numbers("P")), tuple(map(numbers, axes)))


def _is_one_number(key: Key) -> bool:
    return len(set(key)) == 1


def _expected(axis: str, keys: set[Key]) -> Sequence[Any]:
    """The keys that an axis should have. Channels and time stamps may be any; the rest go in even steps."""
    ordered = sorted(keys)
    if axis == "C" or len(ordered) < 2 or not all(map(_is_one_number, ordered)):
        return ordered
    numbers = [key[0] for key in ordered]
    step = math.gcd(*(after - before for before, after in itertools.pairwise(numbers)))
    even = range(numbers[0], numbers[-1] + 1, 1 if step == 2 == len(numbers) else step)
    return ordered if axis == "T" and len(even) > _SPARSEST * len(numbers) else even


def _missing(
    pattern: Path, files: dict[tuple[Key, ...], Path], axes: str, numbers: list[Sequence[Any]]
) -> str:
    """The name of the first file that a position lacks."""

    def plain(key: Any) -> Any:
        return key[0] if isinstance(key, tuple) and _is_one_number(key) else key

    present = {tuple(map(plain, place)) for place in files}
    # One of the first so many places must be missing, so a vast range is never listed.
    places = itertools.product(*(map(plain, along[: len(files) + 1]) for along in numbers))
    lacking = dict(zip(axes, next(place for place in places if place not in present), strict=True))
    other = _expression(pattern).fullmatch(str(min(files.values())))
    assert other is not None
    like = iter(other.groups())

    def fill(field: re.Match[str]) -> str:
        old = next(like)
        return str(lacking.get(field[1].upper(), old)).zfill(len(old))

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


def _joined(paths: list[Path], axes: str, numbers: list[Sequence[Any]], opened: Opener) -> Image:
    """Only the first file of each channel is opened now, unless they say when or where they were taken."""
    member = partial(_single, opened, axes)
    lead = tuple(map(len, numbers))
    first = member(paths[0])
    if not axes:
        return listed_as(first, one_of_many=True)
    like = first.data.shape, first.data.dtype
    parts = [OnDisk(partial(_load, member, like), path, *like) for path in paths]
    each = [planes_of(member(path)) for path in paths] if planes_of(first) else []
    planes = {
        name: np.reshape([one[name] for one in each], lead + values.shape)
        for name, values in planes_of(first).items()
        if all(np.shape(one.get(name, 0)) == values.shape for one in each)
    }
    image = replace(
        first, data=stacked(parts, lead), axes=axes + first.axes, planes=planes, quality=Quality()
    )
    image = listed_as(image, one_of_many=True, keys=())
    image = with_extras(image, extras_of(image, TiffExtras)._replace(imagej={}), ZarrExtras())
    if "C" in axes:
        image = _with_channels(image, [member(path) for path in paths[: lead[-1]]])
    order = sorted(range(image.data.ndim), key=lambda n: "TZCYXS".find(image.axes[n].replace("Q", "Z")))
    image = viewed(image, lambda data: arranged(data, order), "".join(image.axes[n] for n in order))
    if first.quality.planes:
        return noted(image, "quality-plane-unused", "its files' quality planes were not used")
    return image


def _with_channels(image: Image, firsts: list[Image]) -> Image:
    parameters = known({name: [of_channel(one, name, 0) for one in firsts] for name in BY_CHANNEL})
    shared = {k: v for k, v in image.instrument.items() if all(one.instrument.get(k) == v for one in firsts)}
    names = tuple((*one.channels, "")[0] for one in firsts)
    colours = [[*one.colours, None][0] for one in firsts]
    names = names if any(names) else ()
    return replace(image, channels=names, instrument=shared | parameters, colours=colours)


def pattern_of(paths: Iterable[Path]) -> str | None:
    """A pattern for these files, if they look like one set and it takes them all."""
    paths = list(paths)
    if len(paths) < _FEWEST or len({path.parent for path in paths}) > 1:
        return None
    name = guessed_pattern([path.name for path in paths])
    if name is None or not _takes_all(paths[0].with_name(name), paths):
        return None
    return str(paths[0].with_name(name))
