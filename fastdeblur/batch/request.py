"""What a user has asked to be done with one file, and the names that it may write."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Keywords
from ..calibrate import metadata
from ..files import formats, storing
from ..files.formats import Pick
from ..files.named import files_named
from ..inputs import files_in_setup, options_from, with_saved
from ..model import Options
from ..model.image import Image, Quality, Storage
from ..psf.sources import PsfLike


@dataclass(frozen=True)
class Request:
    """The arguments of `deblur_file`, which documents them. `keywords` are those that `deblur` shares."""

    name: str  # As it was given, perhaps with an image in brackets.
    psf: PsfLike
    target: Path
    keywords: Keywords
    axes: str | None = None
    hdu: Pick | None = None
    images: Sequence[Pick] | None = None
    channels: Sequence[Pick] | None = None
    clean_psf: bool = False
    memory: int | str | None = None
    scheduler: str | None = None
    report: Path | None = None
    save_flaws: Path | None = None
    save_errors: Path | None = None
    overwrite: bool = False
    output_type: str = "float32"
    compress: bool = False
    skip_existing: bool = False
    frames: Sequence[str] = ()  # For `combine`: the file of each exposure.
    best: float = 1.0
    save_stack: Path | None = None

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
        named = [self.name, *self.frames, *psfs, *self.keywords.values(), *self.named_in_setup]
        return [path for one in named for path in files_named(one)]

    @cached_property
    def all_keywords(self) -> Keywords:
        """The keywords, with those that a set-up adds."""
        return with_saved(self.keywords)[1]

    @cached_property
    def named_in_setup(self) -> list[Any]:
        return files_in_setup(self.keywords)

    def side_files(self, number: int) -> list[Path]:
        """Those that go with the image of this number."""
        paths = (self.report, self.save_flaws, self.save_errors, self.save_stack)
        return [numbered(path, number) for path in paths if path]

    @cached_property
    def options(self) -> Options:
        """The keywords, checked, with the files that they name opened."""
        options = options_from(self.psf, self.keywords)
        setup = options.setup and replace(options.setup, subject=self.source.name)
        cleans = self.clean_psf or options.clean_psf
        return replace(options, setup=setup, clean_psf=cleans, picked_channels=self.channels is not None)

    def as_asked(self, image: Image) -> Image:
        """Apply the axes, pixel size and channels that the user gave."""
        return metadata.with_channels(
            metadata.as_stated(image, self.options, self.axes), listed(self.channels)
        )

    def with_mask(self, image: Image) -> Image:
        """Give a FITS output the user's mask as its flags, if its input has none of its own."""
        mask = self.options.mask
        own = formats.format_of(self.target) != "fits" or "flags" in image.quality.planes
        if own or mask is None or mask.shape != image.data.shape:
            return image
        return replace(image, quality=Quality({"flags": np.asarray(mask)}))


# The keywords of `deblur_file` that `deblur` lacks.
FILE_SETTINGS = [
    name
    for name in Request.__dataclass_fields__
    if name not in ("name", "psf", "target", "keywords", "frames", "best", "save_stack")
]


def listed(picks: Pick | Sequence[Pick] | None) -> list[Pick]:
    if picks is None:
        return []
    return [picks] if isinstance(picks, int | str) else list(picks)


def numbered(path: Path, number: int) -> Path:
    """The first image takes the name itself; the others are ``NAME-1.ext`` and so on."""
    return suffixed(path, f"-{number}") if number else path


def suffixed(path: Path, suffix: str) -> Path:
    """A name with more text before its ending."""
    stem = path.stem
    ending = path.suffix
    if stem.lower().endswith((".ome", ".fits", ".fit", ".nii", ".report", ".flaws", ".errors", ".stack")):
        ending = Path(stem).suffix + ending
        stem = Path(stem).stem
    return path.with_name(f"{stem}{suffix}{ending}")


def errors_beside(output: Path) -> Path | None:
    """The usual file for an output's errors. None for FITS, which holds them itself."""
    return None if formats.format_of(output) == "fits" else Path(f"{output}.errors.tif")


def stack_beside(output: Path) -> Path:
    """The usual file for the plain stack of an output."""
    keeps_header = formats.format_of(output) in ("fits", "xisf")
    return Path(f"{output}.stack.{'fits' if keeps_header else 'tif'}")


def protect(inputs: list[Path], targets: list[Path]) -> None:
    """Refuse to write over any of the `inputs`, or over a folder that holds one, or twice to one name."""
    places = {place for path in inputs for place in (path, *path.parents)}
    identities = set(map(_identity, places))
    for target in targets:
        if target.exists() and _identity(target) in identities:
            raise FileExistsError(f"{target} is an input of this run, and is never replaced: choose another")
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError("the output, the report and each file beside them need a name of its own")


def _identity(path: Path) -> tuple[int, int] | Path:
    """The same for every name and link of a file. Some file systems do not number their files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
