"""A job of many parts, such as the wells of a plate: where each is stored, and which are done already.

Each part is stored whole as soon as it is finished. Parts that are to share one file wait in the folder
``OUTPUT.parts`` until all are done. A stored part carries its identity, which tells a later run that it
need not be done again.
"""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from .. import __version__
from ..arrays import Json
from ..calibrate.outputs import with_result
from ..files import atomic, formats, record
from ..model.image import Image, Storage
from . import identity
from .checkpoint import Checkpoint
from .request import Request, numbered, protect

_PART_VERSION = 2
_MARK = "fastdeblur.json"  # It names the release that began a folder of parts.
_MARK_VERSION = 1


class Parts:
    """Each part is an output of its own: the first has the target's name, and the others are numbered."""

    share_a_file = False

    def __init__(self, request: Request, images: list[Image]) -> None:
        self.request = request
        self.images = images

    @staticmethod
    def of(request: Request, images: list[Image]) -> "Parts":
        if not formats.holds_several(request.target, images):
            return Parts(request, images)
        kind = _FieldsOfPlate if formats.format_of(request.target) == "omezarr" else _SeriesOfFile
        return kind(request, images)

    def output(self, number: int) -> Path:
        """The file that holds a part in the end."""
        return numbered(self.request.target, number)

    def place(self, number: int) -> Path:
        """Where a part is stored when it is finished."""
        return self.output(number)

    def checkpoint(self, number: int) -> Checkpoint:
        """Where its tiles collect, if it is tiled."""
        return Checkpoint.beside(numbered(self.request.target, number))

    @cached_property
    def identities(self) -> list[str]:
        """The identity of each part. It is empty for a part that cannot be read."""
        identities = identity.Identities(self.request)
        return ["" if image.listing.fault else identities.of(image) for image in self.images]

    def waiting(self) -> list[int] | None:
        """The parts that are still to be done. None if the whole job is."""
        numbers = range(len(self.images))
        waiting = [number for number in numbers if not self._is_done(number)]
        if len(waiting) < len(numbers):
            protect(self.request.input_files, [self.output(number) for number in numbers])
        return waiting or None

    def _is_done(self, number: int) -> bool:
        request = self.request
        if not self.output(number).exists():
            return False
        if request.skip_existing:
            return True
        return not request.overwrite and all(
            self.is_own(path, number) for path in (self.output(number), *request.side_files(number))
        )

    def is_own(self, path: Path, number: int) -> bool:
        """Whether this run has stored the file for this part before, from the input as it is now."""
        return identity.stored_in(path) == [self.identities[number]]

    def may_replace(self, number: int) -> bool:
        """Whether a part's output may be written if it exists."""
        return self.request.overwrite or self.is_own(self.output(number), number)

    def begin(self) -> None:
        """Make ready for the parts to be stored."""

    def abandon(self) -> None:
        """Undo `begin`, if nothing was stored."""

    def record(self, number: int) -> Json | None:
        return formats.images_in(self.place(number))[0].record

    def store(self, number: int, image: Image, as_solved: bool) -> None:
        """Store a finished part.

        `as_solved` says that its pixels are just as its checkpoint has them, if it has one.
        """
        self._store(number, image, as_solved, self.may_replace(number))

    def _store(self, number: int, image: Image, as_solved: bool, overwrite: bool) -> None:
        checkpoint = self.checkpoint(number)
        place = self.place(number)
        kind = formats.format_of(self.request.target)
        if kind == "omezarr" and as_solved and checkpoint.folder.exists():
            from ..files import omezarr

            omezarr.finish(checkpoint.store, image)  # The tiles' own store becomes the output.
            place.parent.mkdir(parents=True, exist_ok=True)
            atomic.publish(checkpoint.store, place, overwrite)
        else:
            formats.store(place, image, overwrite, self.request.target)

    def finish(self, numbers: list[int]) -> None:
        """Put together the parts that were stored, if they share a file."""


class _InOneFile(Parts):
    """Parts that wait in a folder, and are put into one output at the end."""

    share_a_file = True

    @property
    def folder(self) -> Path:
        target = self.request.target
        return target.with_name(f"{target.name}.parts")

    def output(self, number: int) -> Path:
        return self.request.target

    @cached_property
    def _published(self) -> set[str | None]:
        """The identities of the parts in the output, if it has only this run's. Some may be lacking."""
        target = self.request.target
        stored = set(identity.stored_in(target)) if target.exists() else set()
        return stored if stored <= set(self.identities) else set()

    def waiting(self) -> list[int] | None:
        request = self.request
        whole = self._published == set(self.identities)
        if request.target.exists() and (whole or not self._published):
            numbers = range(len(self.images))
            with_sides = whole and all(path.exists() for n in numbers for path in request.side_files(n))
            if request.skip_existing or (with_sides and not request.overwrite):
                protect(request.input_files, [request.target])
                return None
        return [number for number in range(len(self.images)) if not self._is_done(number)]

    def _is_done(self, number: int) -> bool:
        with suppress(OSError, ValueError, KeyError):
            stored = identity.in_record(self.record(number)) == self.identities[number]
            return stored and all(path.exists() for path in self.request.side_files(number))
        return False

    def may_replace(self, number: int) -> bool:
        return self.request.overwrite or bool(self._published)

    def begin(self) -> None:
        mark = json.dumps({"version": _MARK_VERSION, "fastdeblur": __version__})
        if not self.folder.exists():
            with atomic.drafted(self.folder, overwrite=False) as draft:
                draft.mkdir()
                (draft / _MARK).write_text(mark)
        elif not (self.folder / _MARK).is_file() or (self.folder / _MARK).read_text() != mark:
            why = f"{self.folder} was not begun by this release, so its parts would not match these"
            raise ValueError(f"{why}: finish it with the release that began it, or move or delete it")

    def abandon(self) -> None:
        if [path.name for path in self.folder.iterdir()] == [_MARK]:
            atomic.remove(self.folder)


class _FieldsOfPlate(_InOneFile):
    """The folder is the plate itself, but for its metadata. A field that was mended joins the output."""

    def place(self, number: int) -> Path:
        return self.folder / self.images[number].name

    def record(self, number: int) -> Json | None:
        published = self._is_mended and not self.place(number).exists()
        folder = self.request.target if published else self.folder
        return formats.images_in(folder / self.images[number].name)[0].record

    @property
    def _is_mended(self) -> bool:
        return bool(self._published) and not self.request.overwrite

    def store(self, number: int, image: Image, as_solved: bool) -> None:
        self._store(number, image, as_solved, overwrite=True)

    def finish(self, numbers: list[int]) -> None:
        from ..files import omezarr

        target = self.request.target
        images = [self.images[number] for number in numbers]
        if not self._is_mended:
            omezarr.finish_plate(self.folder, images)
            atomic.publish(self.folder, target, self.request.overwrite)
            (target / _MARK).unlink()
            return
        for number in (number for number in numbers if self.place(number).exists()):
            field = target / self.images[number].name
            field.parent.mkdir(parents=True, exist_ok=True)
            atomic.publish(self.place(number), field, overwrite=True)
        kept = [n for n, one in enumerate(self.identities) if n in numbers or one in self._published]
        omezarr.finish_plate(target, [self.images[number] for number in kept])
        atomic.remove(self.folder)


class _SeriesOfFile(_InOneFile):
    """Each part is a folder with its pixels, and what a writer needs beyond the input's metadata."""

    def place(self, number: int) -> Path:
        return self.folder / (self.identities[number] or "unread")

    def _described(self, number: int) -> Json:
        described: Json = json.loads((self.place(number) / "part.json").read_text("utf-8"))
        if described["version"] != _PART_VERSION:
            raise ValueError("it was stored by another release")
        return described

    def record(self, number: int) -> Json | None:
        return record.decode(self._described(number)["record"])

    def store(self, number: int, image: Image, as_solved: bool) -> None:
        from ..files import npy

        storage = image.storage
        atomic.remove(self.place(number))
        with atomic.drafted(self.place(number), overwrite=False) as draft:
            draft.mkdir()
            npy.save(draft / "pixels.npy", image.data, storage.dtype)
            if image.error is not None:
                npy.save(draft / "error.npy", image.error, "float32")
            grid = {name: getattr(image, name) for name in ("axes", "spacing", "mosaic", "upsampled")}
            described = {"grid": grid, "storage": storage, "record": record.encode(image.record)}
            (draft / "part.json").write_text(json.dumps({"version": _PART_VERSION, **described}), "utf-8")

    def finish(self, numbers: list[int]) -> None:
        values = sum(math.prod(self.images[number].data.shape) for number in numbers)
        formats.write_all(self.request.target, self._stored(numbers), values, self.may_replace(0))
        if len(numbers) == len(
            self.images
        ):  # If some failed, the others are kept for the run that adds them.
            atomic.remove(self.folder)

    def _stored(self, numbers: list[int]) -> Iterator[Image]:
        """Open the parts that were stored, one at a time."""
        for number in numbers:
            image = self.images[number]
            place = self.place(number)
            described = self._described(number)
            error = formats.open_image(place / "error.npy").data if (place / "error.npy").exists() else None
            pixels = formats.open_image(place / "pixels.npy").data
            yield replace(
                with_result(self.request.with_mask(image), pixels, described["grid"]),
                record=record.decode(described["record"]),
                storage=Storage(*described["storage"]),
                error=error,
            )
