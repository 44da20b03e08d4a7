"""FITS."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..arrays import Array
from . import record
from .image import Image, OnDisk, strips, unlabelled_axes

_NOT_SCIENCE = ("ERR", "DQ", "VAR", "IVAR", "MASK", "WHT", "WEIGHT", "CTX", "UNCERT", "WCSDVARR", "D2IMARR")
_AXES = {
    "E": "FREQ|VELO|VRAD|VOPT|FELO|WAVE|AWAV|WAVN|ENER|ZOPT|BETA|LAMB",
    "T": "TIME|UTC|MJD|TT",
    "C": "STOKES",
    "Z": "Z$",
}
_INSTRUMENT = {
    "gain": ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN"),
    "read_noise": ("RDNOISE", "READNSE", "READNOIS", "RON"),
    "saturation": ("SATURATE", "SATLEVEL"),
}
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "NEXTEND", "INHERIT", "FDRECORD", "FDSOURCE")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Real headers are rarely to the standard.
        warnings.filterwarnings("error", ".*truncated.*")
        with fits.open(path, memmap=False) as file:
            yield file


def _load(number: int, path: Path, index: Any) -> Array:
    with _opened(path) as file:
        return np.asarray(file[number].data if index is ... else file[number].section[index])


def read(path: Path, hdu: int | str | None) -> Image:
    with _opened(path) as file:
        images = [n for n, one in enumerate(file) if one.is_image and len(one.shape) and all(one.shape)]
        names = {n: f"{file[n].name},{file[n].ver}" for n in images}
        science = [n for n in images if file[n].name not in _NOT_SCIENCE] or images
        if hdu is not None:
            science = [
                n for n in images if str(hdu).upper().replace(" ", "") in (str(n), file[n].name, names[n])
            ]
        if not science:
            listed = "; ".join(f"{n} ({name})" for n, name in names.items()) or "none"
            raise LookupError(
                f"{path} has no image{'' if hdu is None else f' {hdu!r}'}; --hdu can pick from: {listed}"
            )
        number = next((n for n in science if file[n].name == "SCI"), science[0])
        header, shape = file[number].header.copy(), file[number].shape
        dtype = np.asarray(file[number].section[tuple(slice(n - 1, n) for n in shape)]).dtype.newbyteorder(
            "="
        )
        if number and header.get("INHERIT", True):
            header.extend(file[0].header, unique=True)
        tables = [
            one.copy() for one in file if one.name in ("WCSDVARR", "D2IMARR")
        ]  # The WCS refers to them.
    note = f"read HDU {number} ({names[number]}) of {len(images)} images; --hdu picks another"
    extras = {
        "header": header,
        "tables": tables,
        "oversampling": _number(header, "OVERSAMP") or 1,
        "source": f"{number} {names[number]}",
        "notes": [note] * (len(images) > 1 or number > 0),
    }
    spacing, unit = _spacing(header)
    return Image(
        OnDisk(partial(_load, number), path, shape, dtype),
        _axes(header, len(shape)),
        spacing,
        unit,
        tuple(
            str(header[key]).encode().decode("unicode_escape")
            for key in header
            if re.fullmatch(r"FDCH\d+", key)
        ),
        _instrument(header),
        record.decode(header.get("FDRECORD")),
        extras,
    )


def _number(header: Any, *keys: str) -> float:
    """The first of these cards that holds a number, or 0."""
    for key in keys:
        try:
            if math.isfinite(value := float(header[key])) and not isinstance(header[key], bool):
                return value
        except (KeyError, TypeError, ValueError, fits.VerifyError):
            continue
    return 0.0


def _axes(header: Any, ndim: int) -> str:
    if len(stated := str(header.get("FDAXES", ""))) == ndim:
        return stated
    if ndim <= 2:  # A detector's image, even if it shows a spectrum.
        return unlabelled_axes(ndim)
    kinds = [str(header.get(f"CTYPE{n}", "")).upper() for n in range(ndim, 0, -1)]
    found = [next((axis for axis, names in _AXES.items() if re.match(names, kind)), "") for kind in kinds]
    spatial = iter(unlabelled_axes(found.count("")))
    return "".join(axis or next(spatial) for axis in found)


def _spacing(header: Any) -> tuple[dict[str, float], str]:
    if header.get("CUNIT1") == "um":
        kinds = {str(header.get(f"CTYPE{n}")): _number(header, f"CDELT{n}") for n in range(1, 8)}
        return {axis: kinds[axis] for axis in "ZYX" if kinds.get(axis)}, "um"
    spacing = {}
    celestial = re.match("RA--|DEC-|.LON|.LAT", str(header.get("CTYPE1", "")))
    for n, axis in enumerate("XY", 1):
        scaled = [_number(header, f"PC{i}_{n}") * (_number(header, f"CDELT{i}") or 1) for i in (1, 2)]
        degrees = math.hypot(*(_number(header, f"CD{i}_{n}") for i in (1, 2))) or math.hypot(*scaled)
        degrees = (degrees or abs(_number(header, f"CDELT{n}"))) if celestial else 0
        if size := 3600 * degrees or _number(header, "PIXSCALE", "PIXELSCL", "PIXSCAL1", "SECPIX"):
            spacing[axis] = size
    return spacing, "arcsec"


def _instrument(header: Any) -> dict[str, Any]:
    """The camera's figures describe raw counts, so a calibrated image takes none of them."""
    if str(header.get("BUNIT", "")).strip().lower() not in (
        "",
        "adu",
        "dn",
        "count",
        "counts",
        "data number",
    ):
        return {}
    found = {name: value for name, keys in _INSTRUMENT.items() if (value := _number(header, *keys)) > 0}
    if not 0.02 <= found.get("gain", 1) <= 40:  # A CMOS camera's setting, not electrons per unit.
        del found["gain"]
    return found


def _header(image: Image) -> Any:
    shape = image.data.shape
    sides = [(f"NAXIS{n}", side) for n, side in enumerate(shape[::-1], 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -32), ("NAXIS", len(shape)), *sides, ("EXTEND", True)])
    if "header" in image.extras:
        old = image.extras["header"].copy(strip=True)
        for card in old.cards:
            try:
                card.verify("silentfix")
                if card.keyword not in _STALE and card.image.isascii():
                    header.append(card, end=True)
            except (fits.VerifyError, ValueError):
                continue
        header["FDSOURCE"] = (image.extras["source"], "HDU of the input")
    else:
        header["FDAXES"] = (image.axes, "axes, slowest first")
        for n, axis in enumerate(image.axes[::-1], 1):
            if axis in image.spacing and image.unit == "um":
                header.update({f"CTYPE{n}": axis, f"CUNIT{n}": "um", f"CDELT{n}": image.spacing[axis]})
        for n, name in enumerate(image.channels, 1):
            header[f"FDCH{n}"] = name.encode("unicode_escape").decode()
    if image.record:
        header["LONGSTRN"], header["FDRECORD"] = "OGIP 1.0", record.encode(image.record)
    return header


def write(path: Path, image: Image, name: str) -> None:
    with (
        warnings.catch_warnings(),
        gzip.open(path, "wb", 1) if name.endswith(".gz") else path.open("wb") as file,
    ):
        warnings.simplefilter("ignore")
        file.write(_header(image).tostring().encode())
        file.writelines(strip.tobytes() for strip in strips(image.data, ">f4", max(image.data.ndim - 2, 0)))
        file.write(bytes(-4 * math.prod(image.data.shape) % 2880))
        for table in image.extras.get("tables", ()):
            body = table.data.astype(table.data.dtype.newbyteorder(">")).tobytes()
            file.write(table.header.tostring().encode() + body + bytes(-len(body) % 2880))
