"""FITS: its images, and the planes that say how good their pixels are."""

import gzip
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ..arrays import Array, Index, Sliceable
from ..model import note
from ..model.image import Image, Listing, Quality, noted
from ..model.lazy import OnDisk, is_whole, strips
from ..quiet import quietly
from . import fitsheader as cards
from . import record
from .fitsgrids import upsampled_table
from .image import FitsExtras, extras_of, with_extras

_QUALITY = {
    "flags": "DQ|MASK|FLAGS?|BPM|QUALITY|DQMASK",
    "error": "ERR(OR)?|RMS|SIGMA|UNCERT|NOISE",
    "variance": "VAR(IANCE)?|STAT",
    "weight": "IVAR|INVVAR|WHT|WEIGHTS?|WTMAP",
}
_TABLES = ("WCSDVARR", "D2IMARR")  # The WCS refers to them.
_OTHERS = "CTX|CON|PSF|BKG|BACKGROUND|SKY|AREA|SAMP|TIME|EXP(OSURE)?|VAR_.*|MASKBITS|NEXP|MODEL"
_NOT_SCIENCE = "|".join([*_QUALITY.values(), *_TABLES, _OTHERS])
_WIDENED = {"bool": "uint8", "int8": "int16"}  # Types that the standard lacks.
_MOST_COMPRESSED_AXES = 3
_RECORD = 2880  # Bytes.
_UNCERTAINTIES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}  # Of astropy's CCDData.


class _Plane(NamedTuple):
    """One unit of a file that is to be written."""

    header: fits.Header
    data: Sliceable
    dtype: np.dtype


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    """Open a file without astropy's warnings. Real headers are rarely to the standard."""
    with quietly(), fits.open(path, memmap=False) as file:
        yield file


def _load(number: int, blank: float | None, path: Path, index: Index) -> Array:
    with _opened(path) as file:
        hdu = file[number]
        values = np.asarray(hdu.data if is_whole(index, hdu.shape) else hdu.section[index])
    return values if blank is None else np.where(values == blank, np.nan, values)


def _pixels(path: Path, number: int, hdu: fits.ImageHDU) -> OnDisk:
    """An HDU's pixels, still on disk. Its last pixel is read, to show that all are there."""
    header = hdu.header
    blank = None
    if "BLANK" in header:
        scale = cards.number(header, "BSCALE") or 1
        zero = cards.number(header, "BZERO")
        blank = cards.number(header, "BLANK") * scale + zero
    last = np.asarray(hdu.section[tuple(slice(n - 1, n) for n in hdu.shape)])
    if last.size != 1:
        raise ValueError("its header promises more pixels than it holds")
    if last.dtype.kind == "f":  # astropy has then made the undefined pixels NaN.
        blank = None
    dtype = last.dtype.newbyteorder("=") if blank is None else np.result_type(last.dtype, np.float32)
    return OnDisk(partial(_load, number, blank), path, hdu.shape, dtype)


def images(path: Path) -> list[Image]:
    """Describe each image in a FITS file, with its header and its planes of quality."""
    with path.open("rb") as raw:
        if re.search(rb"NAXIS   = *[1-9]\d{3}", raw.read(_RECORD)):  # astropy would list them one by one.
            raise ValueError("its header claims more than 999 axes")
    with _opened(path) as file:
        hdus = {n: hdu for n, hdu in enumerate(file) if hdu.is_image and len(hdu.shape) and all(hdu.shape)}
        if not hdus and any(isinstance(hdu, fits.BinTableHDU | fits.TableHDU) for hdu in file):
            raise LookupError(f"{path} holds a table and no image: bin a list of events into an image first")
        if not hdus:
            return []
        headers = {
            n: cards.with_inherited(hdu.header, file[0].header if n else None) for n, hdu in hdus.items()
        }
        pixels = {n: _pixels(path, n, hdu) for n, hdu in hdus.items()}
        named = {str(value).upper() for one in headers.values() for value in one["PS*_0"].values()}
        tables = [h.copy() for h in file if h.name in (*_TABLES, *named - {""})]
        science = _science(hdus)
        # A primary header with no image of its own describes the camera of all the others.
        camera = {} if 0 in hdus else cards.instrument(file[0].header)
        found = []
        for number, hdu in hdus.items():
            header = headers[number]
            name = f"{hdu.name},{hdu.ver}"
            image = cards.described(pixels[number], header, cards.axes(header, len(hdu.shape)))
            planes = dict[str, OnDisk]()
            extras = FitsExtras(header, tables, f"{number} {name}")
            bad_bits = Quality().bad_bits
            for kind, n in _quality(hdus, number, science) if number in science else ():
                planes.setdefault(kind, pixels[n])
                if kind == "flags":
                    bad_bits = cards.bad_bits(hdus[n].header, file[0].header)
                    extras = extras._replace(flags_header=hdus[n].header.copy())
            inherits = hdu.header.get("INHERIT", True) and cards.is_raw(header)
            image = replace(
                image,
                name=name,
                wcs=partial(cards.celestial_wcs, header, tables),
                instrument=camera | image.instrument if inherits else image.instrument,
                record=record.decode(header.get("FDRECORD")),
                oversampling=cards.number(header, "OVERSAMP") or 1,
                quality=Quality(planes, bad_bits),
                listing=Listing(keys=(str(number), hdu.name, name), aside=number not in science),
            )
            found.append(with_extras(image, extras))
        last = file[-1].fileinfo()  # Astropy 7.0 has none for a compressed image.
        if path.suffix.lower() != ".gz" and last and _is_cut_short(path, last["datLoc"] + last["datSpan"]):
            note = "the file ends in an extension that is cut short, and was passed over"
            found = [noted(image, "file-incomplete", note) for image in found]
    return found


def _as_file(extension: fits.ImageHDU) -> bytes:
    """The bytes of a file that has an empty primary, which is one record long, and then this extension."""
    whole = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(whole, output_verify="ignore")
    return whole.getvalue()


def _role(hdu: fits.ImageHDU) -> str:
    """What a plane is: by its name or, where it has none, as the Rubin, Subaru and Legacy surveys say it."""
    said = (hdu.name, *(str(hdu.header.get(key, "")).upper() for key in ("EXTTYPE", "IMAGETYP", "PRODTYPE")))
    return str(next((name for name in said if re.fullmatch(_NOT_SCIENCE, name)), hdu.name))


def _is_cut_short(path: Path, end: int) -> bool:
    with path.open("rb") as raw:
        raw.seek(end)
        return raw.read(8) == b"XTENSION"


def _science(hdus: dict[int, fits.ImageHDU]) -> list[int]:
    """Pick the images to restore: those named SCI, or else the first and the others of its name or shape."""
    plain = [n for n, hdu in hdus.items() if not re.fullmatch(_NOT_SCIENCE, _role(hdu))] or list(hdus)[:1]
    if named := [n for n in plain if hdus[n].name == "SCI"]:
        return named
    first = hdus[plain[0]]
    return [n for n in plain if hdus[n].name == first.name != "" or hdus[n].shape == first.shape]


def _quality(hdus: dict[int, fits.ImageHDU], number: int, science: list[int]) -> Iterator[tuple[str, int]]:
    """The kind and number of each plane of the image's shape that has its version."""
    image = hdus[number]
    alone = sum(hdus[n].ver == image.ver for n in science) == 1
    following = range(number, min([n for n in science if n > number], default=max(hdus) + 1))
    for n, hdu in hdus.items():
        kind = next((kind for kind, names in _QUALITY.items() if re.fullmatch(names, _role(hdu))), None)
        belongs = hdu.ver == image.ver if alone else n in following
        if kind and belongs and n != number and hdu.shape == image.shape:
            yield _UNCERTAINTIES.get(hdu.header.get("UTYPE"), kind), n


def check(image: Image, name: str) -> None:
    if image.storage.compress and not name.endswith(".gz") and image.data.ndim > _MOST_COMPRESSED_AXES:
        unread = "programs built on CFITSIO cannot read a compressed image of over three axes"
        note("output-unusual", f"{unread}: funpack it first, or write .fits.gz")


def write(path: Path, image: Image, name: str) -> None:
    write_all(path, [image], math.prod(image.data.shape), name)


def write_all(path: Path, images: Iterable[Image], values: int, name: str) -> None:
    """Write the images in turn. The first is the primary one, unless it is compressed.

    Each is followed by its error and its flags, if it has them.
    """
    tables: Sequence[fits.ImageHDU] = ()
    with gzip.open(path, "wb", 1) if name.endswith(".gz") else path.open("wb") as file:
        for number, image in enumerate(images):
            storage = image.storage
            tables = [upsampled_table(one, image.upsampled) for one in extras_of(image, FitsExtras).tables]
            compress = storage.compress and not name.endswith(".gz")
            with quietly():
                header = cards.written(image, primary=number == 0 and not compress)
                planes = [_Plane(header, image.data, np.dtype(storage.dtype)), *_extensions(image, header)]
                for plane in planes:
                    if not compress:
                        file.writelines(_plainly(plane))
                    elif file.tell() == 0:
                        file.write(_compressed(plane))
                    else:  # The file has its empty primary already.
                        file.write(_compressed(plane)[_RECORD:])
        file.writelines(_as_file(table)[_RECORD:] for table in tables)


def _extensions(image: Image, header: fits.Header) -> Iterator[_Plane]:
    """The error and the flags that go with an image, under the names that its readers look for."""
    shape = image.data.shape
    if image.error is not None:
        own = fits.Header({"UTYPE": "StdDevUncertainty", "BUNIT": header.get("BUNIT", "")})
        own["EXTNAME"] = "ERR" if image.name.startswith("SCI,") else "UNCERT"
        dtype: np.dtype = np.dtype(np.float32)
        yield _Plane(cards.extension(own, header, shape, dtype), image.error, dtype)
    flags = image.quality.planes.get("flags")
    if flags is not None and flags.shape == shape:
        own = extras_of(image, FitsExtras).flags_header or fits.Header({"EXTNAME": "MASK"})
        dtype = np.dtype(_WIDENED.get(flags.dtype.name, flags.dtype))
        yield _Plane(cards.extension(own, header, shape, dtype), flags, dtype)


def _plainly(plane: _Plane) -> Iterator[bytes]:
    """A header and its data, a bounded piece at a time."""
    yield plane.header.tostring().encode()
    for strip in strips(plane.data, plane.dtype, max(len(plane.data.shape) - 2, 0)):
        yield _as_stored(strip).tobytes()
    yield bytes(-plane.dtype.itemsize * math.prod(plane.data.shape) % _RECORD)


def _as_stored(values: Array) -> Array:
    """The standard has no unsigned integers wider than a byte, so they are shifted, and BZERO says so."""
    size = values.dtype.itemsize
    if values.dtype.kind == "u" and size > 1:
        return (values ^ values.dtype.type(1 << (8 * size - 1))).astype(f">i{size}")
    return values.astype(values.dtype.newbyteorder(">"))


def _compressed(plane: _Plane) -> bytes:
    """A file with an empty primary and this plane in tiles, without loss."""
    values = _as_stored(np.asarray(plane.data, plane.dtype))
    method = "GZIP_2" if values.dtype.kind == "f" or values.itemsize > 4 else "RICE_1"
    hdu = fits.CompImageHDU(values, plane.header, compression_type=method, quantize_level=0)
    hdu.header.update({key: plane.header[key] for key in ("BSCALE", "BZERO") if key in plane.header})
    return _as_file(hdu)
