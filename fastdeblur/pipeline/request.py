"""What a user has asked to be done with one file, and the names that it may write."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Keywords
from ..files import atomic, formats, storing
from ..files.formats import Pick, StrPath
from ..files.image import Extras, Image, Storage
from ..psf.sources import PsfLike

Map = ArrayLike | StrPath | None


@dataclass(frozen=True)
class Request:
    """The arguments of `deblur_file`, which documents them. `options` are those that `deblur` shares."""

    name: str  # As it was given, perhaps with an image in brackets.
    psf: PsfLike
    target: Path
    options: Keywords
    axes: str | None = None
    hdu: Pick | None = None
    images: Sequence[Pick] | None = None
    channels: Sequence[Pick] | None = None
    clean_psf: bool = False
    error_map: Map = None
    weight_map: Map = None
    memory: int | str | None = None
    scheduler: str | None = None
    report: Path | None = None
    save_flaws: Path | None = None
    save_errors: Path | None = None
    overwrite: bool = False
    output_type: str = "float32"
    compress: bool = False
    skip_existing: bool = False
    resumes: bool = False  # Whether it belongs to a batch that may have been begun before.

    @property
    def source(self) -> Path:
        return formats.split_name(self.name)[0]

    @property
    def picks(self) -> list[Pick]:
        named = (formats.split_name(self.name)[1], self.hdu)
        return [*listed(self.images), *(pick for pick in named if pick is not None)]

    @property
    def storage(self) -> Storage:
        return storing.asked(self.output_type, self.compress)

    @cached_property
    def input_files(self) -> list[Path]:
        """All that the run reads."""
        psfs = self.psf if isinstance(self.psf, list | tuple) else [self.psf]
        named = [self.name, *psfs, self.error_map, self.weight_map, *self.options.values()]
        return [path for one in named for path in files_named(one)]

    def protect_inputs(self, targets: list[Path]) -> None:
        protect(self.input_files, list(dict.fromkeys(targets)))

    def protect(self, outputs: dict[int, Path], replace_side_files: bool = False) -> None:
        """Refuse now if these outputs, or the files beside them, would replace what they must not."""
        if self.report and self.report.suffix.lower() != ".png":
            raise ValueError(f"the report needs a .png name of its own, not {self.report}")
        sides = (self.report, self.save_flaws, self.save_errors)
        beside = [numbered(path, n) for path in sides if path for n in outputs]
        targets = list(dict.fromkeys(outputs.values()))
        protect(self.input_files, [*targets, *beside])
        for target in targets:
            atomic.check_target(target, self.overwrite)
        for side in beside:
            atomic.check_target(side, self.overwrite or replace_side_files)

    def mask_for(self, image: Image) -> Extras:
        """The user's mask as the flags of a FITS output, if its input has none of its own."""
        if formats.format_of(self.target) != "fits" or "flags" in image.extras.get("quality", {}):
            return Extras()
        mask = self.options.get("mask")
        if isinstance(mask, str | os.PathLike):
            mask = formats.open_image(mask).data
        if getattr(mask, "shape", None) != image.data.shape:
            return Extras()
        flags: Any = np.asarray(mask) != 0
        return Extras(quality={"flags": flags})


# The keywords of `deblur_file` that `deblur` lacks, or that are not among its options.
FILE_SETTINGS = [
    name
    for name in Request.__dataclass_fields__
    if name not in ("name", "psf", "target", "options", "resumes")
]


def listed(picks: Pick | Sequence[Pick] | None) -> list[Pick]:
    if picks is None:
        return []
    return [picks] if isinstance(picks, int | str) else list(picks)


def numbered(path: Path, number: int) -> Path:
    """The first image takes the name itself; the others are ``NAME-1.ext`` and so on."""
    if not number:
        return path
    stem = path.stem
    ending = path.suffix
    if stem.lower().endswith((".ome", ".fits", ".fit", ".report", ".flaws", ".errors")):
        ending = Path(stem).suffix + ending
        stem = Path(stem).stem
    return path.with_name(f"{stem}-{number}{ending}")


def errors_beside(output: Path) -> Path | None:
    """The usual file for an output's errors. None for FITS, which holds them itself."""
    return None if formats.format_of(output) == "fits" else Path(f"{output}.errors.tif")


def files_named(value: object) -> list[Path]:
    """The files that a setting or a PSF's spec refers to."""
    if isinstance(value, list | tuple):
        return [path for one in value if isinstance(one, str | os.PathLike) for path in files_named(one)]
    if not isinstance(value, str | os.PathLike):
        return []
    text = os.fspath(value).split(",size=")[0]
    names = filter(None, (text, text.partition(":")[2]))
    return [path.resolve() for name in names for path in formats.files_of(formats.split_name(name)[0])]


def protect(inputs: list[Path], targets: list[Path]) -> None:
    """Refuse to write over any of the `inputs`, or over a folder that holds one, or twice to one name."""
    places = {place for path in inputs for place in (path, *path.parents)}
    identities = set(map(_identity, places))
    for target in targets:
        if target.exists() and _identity(target) in identities:
            raise FileExistsError(f"{target} is an input of this run, and is never replaced: choose another")
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError("the output, the report, the flaws and the errors each need a name of its own")


def _identity(path: Path) -> tuple[int, int] | Path:
    """The same for every name and link of a file. Some file systems do not number their files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
