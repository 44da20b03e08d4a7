"""What a user has asked to be done with one file, and the names that it may write."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from numpy.typing import ArrayLike

from ..arrays import Keywords
from ..files import atomic, formats, storing
from ..files.formats import Pick, StrPath
from ..files.image import Image, Storage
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

    def outputs(self, images: list[Image]) -> dict[int, Path]:
        """Where the result of each image goes, by its number among them. One that is skipped is left out."""
        together = formats.holds_several(self.target, images)
        paths = {n: self.target if together else numbered(self.target, n) for n in range(len(images))}
        if not self.skip_existing:
            return paths
        protect(self._inputs, list(set(paths.values())), True)
        return {n: path for n, path in paths.items() if not path.exists()}

    @property
    def _inputs(self) -> list[object]:
        psfs = self.psf if isinstance(self.psf, list | tuple) else [self.psf]
        return [self.name, *psfs, self.error_map, self.weight_map, *self.options.values()]

    def protect(self, outputs: dict[int, Path]) -> None:
        """Refuse now if these outputs, or the files beside them, would replace what they must not."""
        if self.report and self.report.suffix.lower() != ".png":
            raise ValueError(f"the report needs a .png name of its own, not {self.report}")
        sides = (self.report, self.save_flaws, self.save_errors)
        beside = [numbered(path, n) for path in sides if path for n in outputs]
        protect(self._inputs, [*dict.fromkeys(outputs.values()), *beside], self.overwrite)


FILE_SETTINGS = list(Request.__dataclass_fields__)[4:]


def listed(picks: Pick | Sequence[Pick] | None) -> list[Pick]:
    if picks is None:
        return []
    return [picks] if isinstance(picks, int | str) else list(picks)


def numbered(path: Path, number: int) -> Path:
    """The first image takes the name itself; the others are ``NAME-1.ext`` and so on."""
    if not number:
        return path
    stem, ending = path.stem, path.suffix
    if stem.lower().endswith((".ome", ".fits", ".fit", ".report", ".flaws", ".errors")):
        stem, ending = Path(stem).stem, Path(stem).suffix + ending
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


def protect(inputs: list[object], targets: list[Path], overwrite: bool) -> None:
    """Refuse to write over any of the `inputs` that are files, or unasked over anything."""
    paths = [path for one in inputs for path in files_named(one)]
    for target in targets:
        if target.exists() and any(target.samefile(p) or target.resolve() in p.parents for p in paths):
            raise FileExistsError(f"{target} is an input of this run, and is never replaced: choose another")
        atomic.check_target(target, overwrite)
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError("the output, the report, the flaws and the errors each need a name of its own")
