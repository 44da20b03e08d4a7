"""The files that a run's options name: maps, darks and flats, and pictures of a PSF."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import StrPath
from ..model.image import Image
from ..model.lazy import loaded, stacked
from ..psf.specs import EXAMPLES, Spec
from . import formats


def map_in(name: StrPath) -> Any:
    """Read a map from a file's first image, or from ``FILE[NAME]``. A large one is read as it is needed."""
    return loaded(formats.open_image(name).data)


def exposures(given: Any) -> list[Image]:
    """Open a dark or a flat. It is a file, a folder, or a list of those and of arrays."""
    if isinstance(given, list | tuple) and any(isinstance(one, str | os.PathLike) for one in given):
        return [image for one in given for image in exposures(one)]
    if not isinstance(given, str | os.PathLike):
        return [Image(stacked([np.asarray(given)], ()), "")]
    names = formats.files_in(Path(given)) if formats.is_folder(Path(given)) else [given]
    return [replace(image, data=stacked([image.data], ())) for image in map(formats.open_image, names)]


def require_picture(spec: Spec) -> None:
    """Raise if a spec names a file that does not exist."""
    if spec.path is None or formats.exists(spec.path):
        return
    if spec.name != "file":
        raise ValueError(f"psf: {spec.path} does not exist")
    raise ValueError(
        f"psf {str(spec.path)!r} is neither a file nor a model; models are written as {EXAMPLES}"
    )


def with_picture(spec: Spec) -> Spec:
    """Read the file that a spec names."""
    require_picture(spec)
    return spec if spec.path is None else replace(spec, picture=formats.read(spec.path))


def files_named(value: object) -> list[Path]:
    """The files that a setting or a PSF's spec refers to."""
    if isinstance(value, list | tuple):
        return [path for one in value if isinstance(one, str | os.PathLike) for path in files_named(one)]
    if not isinstance(value, str | os.PathLike):
        return []
    text = os.fspath(value).split(",size=")[0]
    names = filter(None, (text, text.partition(":")[2]))
    return [path.resolve() for name in names for path in formats.files_of(formats.split_name(name)[0])]
