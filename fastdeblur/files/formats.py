"""Which reader or writer a file name calls for. Each format's library is imported when it is needed.

A format is a module here with ``images(path)``, which lists them lazily. To be written it has
``write(path, image, name)``; it may have ``check(image, name)``, ``prepared(image, name)``, and
``write_all`` for several images.
"""

import logging
import math
import os
import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..arrays import StrPath
from ..model import announce, check_kind, gathering, memory
from ..model.image import Image, Storage, channel_count, noted
from ..model.lazy import Damaged
from . import atomic, numbered, sidecar, storing

Pick = int | str


class Format(NamedTuple):
    written: tuple[str, ...]  # Endings that are read and written.
    read_only: tuple[str, ...] = ()
    extra: str = "scale"  # What installs its library.
    has_record: bool = True  # If it has no room for one, the record is kept in a `sidecar`.


ENDINGS = ".tif, .ome.tif, .fits, .xisf, .zarr, .ims, .nii, .mrc, .npy, .csv, .png or .jpg"  # For messages.
_READ = (
    "TIFF, FITS, XISF, camera RAW, SER, AVI, PNG, JPEG, NPY, OME-Zarr, IMS, ND2, CZI, LIF, LSM, OIB, DV, "
    "NIfTI, MRC, .txt or .csv"
)
_MOST_CHANNELS = 10**4  # No instrument records more channels in one image.
_MOST_PLANES = 5 * 10**7  # None records more planes.
_SIDE_FILES = (".report.png", ".flaws.tif", ".errors.tif", ".stack.tif", ".stack.fits")
_FITS = (".fits", ".fit", ".fts")
FORMATS = {
    "tiff": Format((".tif", ".tiff", ".btf", ".tf8"), (".lsm", ".stk")),
    "fits": Format((*_FITS, *(f"{end}.gz" for end in _FITS)), (".fz",)),
    "picture": Format((".png", ".jpg", ".jpeg")),
    "omezarr": Format((".zarr",)),
    "npy": Format((".npy",), has_record=False),
    "imaris": Format((".ims",), extra="instruments"),
    "xisf": Format((".xisf",)),
    "ser": Format((), (".ser",)),
    "avi": Format((), (".avi",), "video"),
    "raw": Format((), (".cr2", ".cr3", ".nef", ".arw", ".dng", ".raf", ".orf", ".rw2", ".pef"), "raw"),
    "table": Format((".csv", ".tsv", ".txt", ".dat", ".asc"), has_record=False),
    "nifti": Format((".nii", ".nii.gz"), extra="nifti"),
    "mrc": Format(
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), (".map.gz", ".mrc.gz"), "mrc", has_record=False
    ),
    "vendors.nikon": Format((), (".nd2",), "instruments"),
    "vendors.zeiss": Format((), (".czi",), "instruments"),
    "vendors.leica": Format((), (".lif",), "instruments"),
    "vendors.olympus": Format((), (".oib", ".oif"), "instruments"),
    "vendors.deltavision": Format((), (".dv", ".r3d"), "instruments"),
}


def format_of(path: Path) -> str | None:
    """The name of a file's format, by its ending. A part of a Zarr store is known by its metadata."""
    for kind, endings in FORMATS.items():
        if path.name.lower().endswith(endings.written + endings.read_only):
            return kind
    return "omezarr" if any(os.path.exists(path / name) for name in ("zarr.json", ".zattrs")) else None


def is_writable(path: Path) -> bool:
    return any(path.name.lower().endswith(endings.written) for endings in FORMATS.values())


def is_folder(path: Path) -> bool:
    """Whether it is a folder of files, and not a store that holds one image."""
    return path.is_dir() and not format_of(path)


def files_in(folder: Path, skipped: Container[Path] = ()) -> list[Path]:
    """The images in a folder, less the `skipped` and those that runs write beside their outputs."""
    paths = [
        path for path in sorted(folder.iterdir()) if path.name[0] != "." and path.resolve() not in skipped
    ]
    found = [p for p in paths if format_of(p) not in (None, "table") and not p.name.endswith(_SIDE_FILES)]
    if not found:
        raise ValueError(f"{folder} holds no image in a format that fastdeblur reads")
    return found


def needs_extra(error: ImportError, extra: str = "scale") -> ImportError:
    remedy = f"install fastdeblur with its '{extra}' extra, pip install '.[{extra}]'"
    return ImportError(f"this needs {error.name}: {remedy}")


def _module(kind: str | None) -> ModuleType:
    try:
        return import_module(f".{kind}", __package__)
    except ImportError as error:
        raise needs_extra(error, FORMATS[str(kind)].extra) from error


def split_name(name: StrPath) -> tuple[Path, str | None]:
    """Split ``FILE[EXT]`` into the file and the image in it, unless a file has that very name."""
    found = re.fullmatch(r"(.+)\[([^\[\]]+)\]", os.fspath(name), re.DOTALL)
    if found is None or os.path.exists(name):
        return Path(name), None
    return Path(found[1]), found[2]


def exists(name: StrPath) -> bool:
    return bool(os.fspath(name)) and bool(files_of(split_name(name)[0]))


def files_of(path: Path) -> list[Path]:
    """The file itself, if it exists; or those that a pattern stands for."""
    if numbered.is_pattern(path):
        return list(numbered.members(path))
    return [path] if os.path.exists(path) else []


def images_in(path: Path) -> list[Image]:
    """Every image of a file. Large formats leave their pixels on disk until they are sliced."""
    if numbered.is_pattern(path):
        return numbered.images(path.absolute(), open_image)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if (kind := format_of(path)) is None:
        remedy = f"use {_READ}; convert others to OME-TIFF with Bio-Formats"
        raise ValueError(f"cannot tell the format of {path}: {remedy}")
    module = _module(kind)
    try:
        found: list[Image] = module.images(path.absolute())
    except (PermissionError, MemoryError, ImportError, Damaged):
        raise
    except Exception as error:  # Each library raises types of its own.
        # A reader's LookupError is its own account of what it could not find.
        if type(error) is LookupError:
            raise ValueError(
                str(error) if str(path.absolute()) in str(error) else f"{path}: {error}"
            ) from error
        raise Damaged(path, error) from error
    if not found:
        raise ValueError(f"{path} has no image")
    for image in found:
        if channel_count(image) > _MOST_CHANNELS or math.prod(image.data.shape[:-2]) > _MOST_PLANES:
            raise Damaged(path, f"its header claims axes {image.axes} of shape {image.data.shape}")
    return found


def key_of(images: Sequence[Image], number: int) -> str:
    return (*images[number].listing.keys, str(number))[0]


def label(images: Sequence[Image], number: int) -> str:
    """How to pick an image, and what it is called."""
    key = key_of(images, number)
    name = images[number].name
    return f"{key} ({name})" if name else key


def picked(
    images: Sequence[Image], picks: Sequence[Pick], path: Path, with_faulty: bool = False
) -> list[int]:
    """The numbers of the images that are picked; with no `picks`, of all that are to be restored.

    One that cannot be read is an error if it is picked or alone. Otherwise it is listed only `with_faulty`.
    """

    def plain(key: object) -> str:
        return str(key).upper().replace(" ", "")

    numbers = []
    for pick in picks:
        keys = (image.listing.keys or (number, image.name) for number, image in enumerate(images))
        matches = [number for number, its in enumerate(keys) if plain(pick) in map(plain, its)]
        if not matches:
            listed = "; ".join(label(images, number) for number in range(min(len(images), 30)))
            raise ValueError(f"{path} has no image {pick!r}; --image or FILE[NAME] can pick from: {listed}")
        numbers.append(matches[0])
    numbers = [*dict.fromkeys(numbers)] or [n for n, one in enumerate(images) if not one.listing.aside]
    sound = [number for number in numbers if not images[number].listing.fault]
    if numbers and (not sound or (picks and len(sound) < len(numbers))):
        number = next(number for number in numbers if images[number].listing.fault)
        raise ValueError(f"cannot read image {number} of {path}: {images[number].listing.fault}")
    for number in sound:
        check_kind(str(path), images[number].data)
    return numbers if with_faulty else sound


def open_image(name: StrPath, pick: Pick | None = None) -> Image:
    """Open an image as `read` does, but leave the pixels of large formats on disk until they are sliced."""
    path, named = split_name(name)
    images = images_in(path)
    picks = [one for one in (pick, named) if one is not None][:1]
    number = picked(images, picks, path)[0]
    if picks or len(images) == 1:
        return images[number]
    note = f"read image {label(images, number)} of {len(images)}; FILE[NAME] picks another"
    return noted(images[number], "file-partly-read", note)


def read(path: StrPath, *, hdu: Pick | None = None) -> Image:
    """Read one image from a file of any format that fastdeblur knows.

    Of several it is the first, or the first science image of a FITS file. ``"FILE[2]"`` or `hdu` picks
    another, by its number, its name or, in FITS, ``"name,version"``.

    Examples
    --------
    >>> np.save("plane.npy", scene)
    >>> fd.files.read("plane.npy").axes
    'YX'
    """
    image = open_image(path, hdu)
    memory.require(math.prod(image.data.shape) * image.data.dtype.itemsize)
    return replace(image, data=np.asarray(image.data))


def browse(path: StrPath) -> dict[str, Image]:
    """Every image of a file that a run would restore, by the ``FILE[NAME]`` that picks it.

    `path` may be a pattern for a numbered set of files, such as ``"scan_t{t}_z{z}_c{c}.tif"``. Pixels stay
    on disk until `data` is sliced or made an array.

    Examples
    --------
    >>> for z in range(3):
    ...     np.save(f"plane_{z}.npy", scene)
    >>> (image,) = fd.files.browse("plane_{z}.npy").values()
    >>> image.axes, image.data[1].shape
    ('ZYX', (96, 96))
    """
    images = images_in(Path(path))
    return {f"{path}[{key_of(images, n)}]": images[n] for n in picked(images, [], Path(path))}


def check_writable(path: Path, image: Image, overwrite: bool) -> None:
    """Raise now if `write` would refuse."""
    if not is_writable(path):
        raise ValueError(f"cannot write {path}: end its name in {ENDINGS}")
    if len(image.axes) != image.data.ndim:
        raise ValueError(f"axes {image.axes!r} do not fit data of shape {image.data.shape}")
    if check := getattr(_module(format_of(path)), "check", None):
        check(image, path.name.lower())
    if image.record and not FORMATS[str(format_of(path))].has_record:
        sidecar.check(path, overwrite)
    atomic.check_target(path, overwrite, 4 * math.prod(image.data.shape))


def write(
    path: StrPath,
    image: Image,
    *,
    overwrite: bool = False,
    output_type: str = "float32",
    compress: bool = False,
) -> None:
    """Write in the format that the name calls for, whole or not at all.

    Values are stored as float32 and never rescaled. As ``"uint16"`` they are rounded and, if they need it,
    scaled by a power of two, which the record keeps. `compress` loses nothing. PNG and JPEG take the
    bit depth that the image was read with, and clip to it. Intensities that would lose much are refused.

    Examples
    --------
    >>> fd.files.write("scene.ome.tif", fd.files.Image(scene, "YX", {"Y": 0.1, "X": 0.1}), compress=True)
    >>> fd.files.read("scene.ome.tif").spacing
    {'Y': 0.1, 'X': 0.1}
    """
    with gathering() as findings:
        storage = storing.asked(output_type, compress)
        check_writable(Path(path), replace(image, storage=storage), overwrite)
        store(Path(path), prepared(Path(path), image, storage), overwrite)
    announce(findings, logging.WARNING)  # No result keeps them.


def prepared(path: Path, image: Image, storage: Storage) -> Image:
    """Convert an image for this file. What that changes is said, and is put in its record."""
    image = storing.stored(image, storage, path)
    prepare = getattr(_module(format_of(path)), "prepared", None)
    return prepare(image, path.name.lower()) if prepare else image


def store(path: Path, image: Image, overwrite: bool, like: Path | None = None) -> None:
    """Write an image that has already been checked and converted for its format.

    The format is that which `path` names or, for a field of a plate, that of the file that it is `like`.
    """
    kind = format_of(like or path)
    atomic.check_target(path, overwrite, 4 * math.prod(image.data.shape))
    with atomic.drafted(path, overwrite) as draft:
        _module(kind).write(draft, image, path.name.lower())
        if image.record and not FORMATS[str(kind)].has_record:
            sidecar.write(path, image.record)


def holds_several(path: Path, images: Sequence[Image]) -> bool:
    """Whether these go into one file. A Zarr store holds several only as a plate or a well."""
    if len(images) < 2 or not is_writable(path):
        return False
    if format_of(path) == "omezarr":
        return all(image.listing.groups for image in images)
    return hasattr(_module(format_of(path)), "write_all")


def set_of(path: Path) -> set[Path]:
    """The files that hold the same image as this one, as those of a multi-file OME-TIFF do."""
    if format_of(path) != "tiff" or not re.search(r"\.ome\.|NDTiffStack", path.name, re.IGNORECASE):
        return set()
    try:
        return set(_module("tiff").members(path))
    except Exception:  # Whatever is wrong with the file is said when it is read.
        return set()


def write_all(path: Path, images: Iterable[Image], values: int, overwrite: bool) -> None:
    """Write images with so many `values` in all into one file, whole or not at all.

    They are read one at a time.
    """
    atomic.check_target(path, overwrite, 4 * values)
    with atomic.drafted(path, overwrite) as draft:
        _module(format_of(path)).write_all(draft, images, values, path.name.lower())
