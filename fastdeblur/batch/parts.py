"""A job of many parts, such as the wells of a plate: where each is stored, and which are done already.

Each part is stored whole as soon as it is finished. Parts that are to share one file wait in the folder
``OUTPUT.parts`` until all are done. A stored part carries its record, which tells a later run of the same
command that it need not be done again.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ..arrays import Json
from ..files import atomic, formats, record
from ..model.image import Image, Storage
from . import records
from .checkpoint import Checkpoint
from .request import Request, numbered

_PART_VERSION = 1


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
    def _resumes(self) -> bool:
        """Whether the job may be an unfinished one. If it is not, an output that exists is refused."""
        request = self.request
        unfinished = not all(self.output(number).exists() for number in range(len(self.images)))
        return not request.overwrite and (request.resumes or unfinished)

    def waiting(self) -> list[int] | None:
        """The parts that are still to be done. None if the whole job is."""
        waiting = []
        for number in range(len(self.images)):
            if self._is_done(number):
                atomic.remove_drafts(self.output(number))
            else:
                waiting.append(number)
        if len(waiting) < len(self.images):
            self.request.protect_inputs([self.output(number) for number in range(len(self.images))])
        return waiting or None

    def _is_done(self, number: int) -> bool:
        if not self.output(number).exists():
            return False
        return self.request.skip_existing or (self._resumes and self._is_of_this_run(number))

    def _is_of_this_run(self, number: int) -> bool:
        """Whether a stored part was made by this command, from the input as it is now."""
        try:
            made = self.record(number)
            return (
                records.is_of(made, self.request)
                and records.last_change(self.place(number)) >= self._input_changed
            )
        except (OSError, ValueError, KeyError):
            return False

    @cached_property
    def _input_changed(self) -> int:
        return max(map(records.last_change, self.request.input_files))

    def record(self, number: int) -> Json | None:
        return formats.images_in(self.place(number))[0].record

    def store(self, number: int, image: Image, as_solved: bool) -> None:
        """Store a finished part.

        `as_solved` says that its pixels are just as its checkpoint has them, if it has one.
        """
        self._store(number, image, as_solved, self.request.overwrite)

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

    def waiting(self) -> list[int] | None:
        if Parts(self.request, self.images[:1]).waiting() is None:
            return None
        numbers = range(len(self.images))
        return [n for n in numbers if not (self.place(n).exists() and self._is_of_this_run(n))]


class _FieldsOfPlate(_InOneFile):
    """The folder is the plate itself, but for its metadata."""

    def place(self, number: int) -> Path:
        return self.folder / self.images[number].name

    def store(self, number: int, image: Image, as_solved: bool) -> None:
        self._store(number, image, as_solved, overwrite=True)

    def finish(self, numbers: list[int]) -> None:
        from ..files import omezarr

        omezarr.finish_plate(self.folder, [self.images[number] for number in numbers])
        atomic.publish(self.folder, self.request.target, self.request.overwrite)


class _SeriesOfFile(_InOneFile):
    """Each part is a folder with its pixels, and what a writer needs beyond the input's metadata."""

    def place(self, number: int) -> Path:
        return self.folder / str(number)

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
            described = {"axes": image.axes, "storage": storage, "record": record.encode(image.record)}
            (draft / "part.json").write_text(json.dumps({"version": _PART_VERSION, **described}), "utf-8")

    def finish(self, numbers: list[int]) -> None:
        values = sum(math.prod(self.images[number].data.shape) for number in numbers)
        formats.write_all(self.request.target, self._stored(numbers), values, self.request.overwrite)
        atomic.remove(self.folder)

    def _stored(self, numbers: list[int]) -> Iterator[Image]:
        """Open the parts that were stored, one at a time."""
        for number in numbers:
            image = self.images[number]
            place = self.place(number)
            described = self._described(number)
            error = formats.open_image(place / "error.npy").data if (place / "error.npy").exists() else None
            yield replace(
                self.request.with_mask(image),
                data=formats.open_image(place / "pixels.npy").data,
                axes=described["axes"],
                record=record.decode(described["record"]),
                storage=Storage(*described["storage"]),
                error=error,
            )
