"""What the cards of a FITS header say, by version 4.0 of the standard, and the header of an output."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.io.fits import Header

from ..arrays import Json, Shape
from ..model.image import Image, unlabelled_axes
from ..model.options import BAYER
from ..model.units import MICROMETRES, aliases
from ..quiet import quietly
from . import fitsgrids, record
from .image import FitsExtras, extras_of, with_extras

_AXES = {
    "E": "FREQ|VELO|VRAD|VOPT|FELO|WAVE|AWAV|WAVN|ENER|ZOPT|BETA|LAMB",
    "T": "TIME|UTC|MJD|TT",
    "C": "STOKES|RGB|BAND",
    "Z": "Z$",
}
_INSTRUMENT = {
    "gain": ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN"),
    "read_noise": ("RDNOISE", "READNSE", "READNOIS", "RON"),
    "saturation": ("SATURATE", "SATLEVEL"),
}
_PATTERNS = ("BAYERPAT", "COLORTYP", "CFAPAT", "FILTER")
_RAW_UNITS = ("", "adu", "dn", "count", "counts", "data number")
_ARCSECONDS = aliases(
    {"|deg|degree|degrees": 3600, "arcmin": 60, "arcsec": 1, "mas": 1e-3, "rad": 206264.806}
)
_CELESTIAL = "RA--|DEC-|.LON|.LAT|..LN|..LT"
_SOLAR = "SOLAR.?X"  # These axes are in arcseconds unless a card says otherwise.
_WCS = r"(CTYPE|CUNIT|CRPIX|CRVAL|CDELT|CROTA)\d|(PC|CD|PV|PS|A|B|AP|BP)_?\d+_\d+"
_OWN = ("BSCALE", "BZERO", "BLANK", "EXTNAME", "EXTVER", "FDRECORD")  # Never inherited.
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", "NEXTEND", "INHERIT", "FDRECORD", "FDSOURCE")
# Of the Rubin and Subaru masks. Their other flags mark sources, or only inform.
_BAD_FLAGS = "BAD|SAT(URATED)?|CR|COSMIC_RAY|NO_DATA|INTRP|INTERPOLATED"


def number(header: Header, *keys: str, default: float = 0.0) -> float:
    """The first of these cards that holds a number."""
    for key in keys:
        try:
            if math.isfinite(value := float(header[key])) and not isinstance(header[key], bool):
                return value
        except (KeyError, TypeError, ValueError, fits.VerifyError):
            continue
    return default


def with_inherited(own: Header, primary: Header | None) -> Header:
    """A copy of an extension's header. It takes the primary's cards only if it asks, and never half a WCS."""
    header = own.copy()
    if primary is not None and own.get("INHERIT") is True:
        placed = any(re.fullmatch(_WCS, key) for key in own)
        cards = [card for card in primary.cards if card.keyword not in _OWN]
        cards = [card for card in cards if not (placed and re.fullmatch(_WCS, card.keyword))]
        header.extend(cards, unique=True)
    return header


def described(data: Any, header: Header, letters: str) -> Image:
    """An image with these axes, and with the scale, channels, camera and WCS that its header gives."""
    image = Image(
        data,
        letters,
        *spacing(header),
        channels(header),
        instrument(header),
        origin="astronomy",
        wcs=partial(celestial_wcs, header),
        mosaic=mosaic(header),
        filter=filter_name(header),
        exposure=number(header, "EXPTIME", "EXPOSURE") or None,
    )
    return with_extras(image, FitsExtras(header))


def axes(header: Header, ndim: int) -> str:
    """Name an image's axes from the types of its WCS."""
    if len(stated := str(header.get("FDAXES", ""))) == ndim:
        return stated
    if ndim <= 2:  # A detector's image, even if it shows a spectrum.
        return unlabelled_axes(ndim)
    kinds = [str(header.get(f"CTYPE{n}", "")).upper() for n in range(ndim, 0, -1)]
    found = [next((axis for axis, names in _AXES.items() if re.match(names, kind)), "") for kind in kinds]
    if not any(found) and ndim == 3 and header["NAXIS3"] == 3:  # As astrophotographers store colour.
        return "CYX"
    spatial = iter(unlabelled_axes(found.count("")))
    return "".join(axis or next(spatial) for axis in found)


def spacing(header: Header) -> tuple[dict[str, float], str]:
    """Read the pixel's size along each axis, and its unit."""

    def unit(n: int) -> str:
        return str(header.get(f"CUNIT{n}", "")).strip().lower()

    if unit(1) in MICROMETRES and header.get("CTYPE1") in ("X", "Y", "Z"):
        lengths = {n: abs(number(header, f"CDELT{n}")) * MICROMETRES.get(unit(n), 0) for n in range(1, 8)}
        sizes = {str(header.get(f"CTYPE{n}")): length for n, length in lengths.items()}
        return {axis: sizes[axis] for axis in "ZYX" if sizes.get(axis)}, "um"
    found = {}
    solar = re.match(_SOLAR, str(header.get("CTYPE1", "")), re.IGNORECASE)
    angles = _ARCSECONDS | ({"": 1.0} if solar else {})
    celestial = (
        solar or re.match(_CELESTIAL, str(header.get("CTYPE1", ""))) or (unit(1) and unit(1) in angles)
    )
    scaled = any(re.fullmatch(r"CDELT[12]|PC[12]_[12]", key) for key in header)
    for n, axis in enumerate("XY", 1):
        steps = [number(header, f"CD{i}_{n}") for i in (1, 2)]
        if scaled and not any(steps):
            scales = {i: number(header, f"CDELT{i}", default=1) for i in (1, 2)}
            steps = [number(header, f"PC{i}_{n}", default=i == n) * scale for i, scale in scales.items()]
        size = math.hypot(*(step * angles.get(unit(i), 0) for i, step in enumerate(steps, 1)))
        if size := (size if celestial else 0) or number(header, "PIXSCALE", "PIXELSCL", "PIXSCAL1", "SECPIX"):
            found[axis] = size
    return found, "arcsec"


def celestial_wcs(header: Header, tables: Sequence[Any] = ()) -> Any:
    """astropy's WCS for a frame's two axes, if they are on the sky; otherwise None.

    `tables` are the extensions that hold its distortions, if it has any.
    """
    if not re.match(_CELESTIAL, str(header.get("CTYPE1", ""))):
        return None
    from astropy.wcs import WCS

    try:
        with quietly():
            wcs = WCS(header, fits.HDUList([fits.PrimaryHDU(), *tables]), naxis=2)
            return wcs if wcs.has_celestial and wcs.pixel_to_world(0, 0) is not None else None
    except (ValueError, KeyError, MemoryError):  # wcslib reports some bad cards as the last.
        return None


def channels(header: Header) -> tuple[str, ...]:
    names = (str(header[key]) for key in header if re.fullmatch(r"FDCH\d+", key))
    return tuple(name.encode().decode("unicode_escape") for name in names)


def is_raw(header: Header) -> bool:
    return str(header.get("BUNIT", "")).strip().lower() in _RAW_UNITS


def instrument(header: Header) -> Json:
    """Read the camera's gain, read noise and saturation.

    They describe raw counts, so a calibrated image has none.
    """
    if not is_raw(header):
        return {}
    found = {name: value for name, keys in _INSTRUMENT.items() if (value := number(header, *keys)) > 0}
    if not 0.02 <= found.get("gain", 1) <= 40:  # A CMOS camera's setting, not electrons per unit.
        del found["gain"]
    return found


def mosaic(header: Header) -> str:
    """The colour filter array that a card names, if any, row by row as the pixels are stored.

    By the convention of Siril and the capture programs, the card describes the top of the picture.
    """
    values = (str(header.get(key, "")).strip().upper() for key in _PATTERNS)
    pattern = next((value for value in values if re.fullmatch("[RGB]{36}|(?=.*G.*G)[RGB]{4}", value)), "")
    if len(pattern) != 4:
        return pattern
    down = int(number(header, "YBAYROFF", "BAYOFFY"))
    if str(header.get("ROWORDER", "")).strip().upper() == "BOTTOM-UP":
        down += int(number(header, "NAXIS2")) - 1
    sites = np.roll(
        np.reshape(list(pattern), (2, 2)), (down, int(number(header, "XBAYROFF", "BAYOFFX"))), (0, 1)
    )
    return "".join(sites.ravel())


def _name_pattern(header: Header, image: Image) -> None:
    """Make the cards say whether an output is a mosaic."""
    if image.mosaic and not mosaic(header):
        header["BAYERPAT"] = image.mosaic
        header["ROWORDER"] = "TOP-DOWN"
    elif mosaic(header) and not image.mosaic:
        for key in (*_PATTERNS, "XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY"):
            if key != "FILTER" or not filter_name(header):
                header.remove(key, ignore_missing=True)


def filter_name(header: Header) -> str:
    name = str(header.get("FILTER", "")).strip()
    return "" if name.upper() in BAYER else name


def bad_bits(header: Header, primary: Header) -> int:
    """The flags of a quality plane that mean a pixel is not data. Webb's other flags only inform."""
    for cards in (header, primary):
        flags = {key[3:]: 1 << int(number(cards, key)) for key in cards if key.startswith("MP_")}
        for key in (key for key in cards if re.fullmatch(r"MSKN\d+", key)):
            flags[str(cards[key]).upper()] = int(cards.get(f"MSKM{key[4:]}", 1 << int(key[4:])))
        if flags:
            return sum({bit for name, bit in flags.items() if re.fullmatch(_BAD_FLAGS, name)})
    return 1 if primary.get("TELESCOP") == "JWST" else -1


def _structure(shape: Shape, dtype: np.dtype, primary: bool) -> Header:
    """The cards that the standard requires of an image."""
    bits = 8 * dtype.itemsize
    sides = [("BITPIX", -bits if dtype.kind == "f" else bits), ("NAXIS", len(shape))]
    sides += [(f"NAXIS{n}", side) for n, side in enumerate(shape[::-1], 1)]
    if primary:
        return Header([("SIMPLE", True), *sides, ("EXTEND", True)])
    return Header([("XTENSION", "IMAGE"), *sides, ("PCOUNT", 0), ("GCOUNT", 1)])


def _carry_over(old: Header, header: Header) -> None:
    """Append the cards of an input that are valid, and that still hold."""
    for card in old.copy(strip=True).cards:
        try:
            card.verify("silentfix")
            if card.keyword not in _STALE and card.image.isascii():
                header.append(card, end=True)
        except (fits.VerifyError, ValueError):
            continue


def extension(own: Header, image: Header, shape: Shape, dtype: np.dtype) -> Header:
    """The header of a plane that has these cards of its `own`, and goes with the `image`."""
    header = _structure(shape, dtype, primary=False)
    if dtype.kind == "u" and dtype.itemsize > 1:
        header.update(BSCALE=1, BZERO=1 << (8 * dtype.itemsize - 1))
    _carry_over(own, header)
    if "EXTVER" in image:
        header["EXTVER"] = image["EXTVER"]
    return header


def _follow_picks(header: Header, image: Image) -> None:
    """Make the WCS of the channels' axis that of the channels that were picked, or drop it if none can be."""
    if "C" not in image.axes:
        return
    axis = len(image.axes) - image.axes.index("C")
    if not any(f"{key}{axis}" in header for key in ("CTYPE", "CRVAL", "CRPIX")):
        return
    picks = image.listing.picked
    steps = set(np.diff(picks).tolist()) or {1}
    if len(steps) > 1:
        for key in [key for key in header if re.fullmatch(rf"C[A-Z]{{4}}{axis}|(PC|CD){axis}_{axis}", key)]:
            del header[key]
        return
    (step,) = steps
    header[f"CRPIX{axis}"] = 1 + (number(header, f"CRPIX{axis}") - 1 - picks[0]) / step
    scale = f"CD{axis}_{axis}" if f"CD{axis}_{axis}" in header else f"CDELT{axis}"
    header[scale] = number(header, scale, default=1) * step


def written(image: Image, primary: bool) -> Header:
    """The header of an output."""
    storage = image.storage
    header = _structure(image.data.shape, np.dtype(storage.dtype), primary)
    if storage.dtype == "uint16":
        header.update(BSCALE=1 / storage.scale, BZERO=(1 << 15) / storage.scale)
    extras = extras_of(image, FitsExtras)
    if extras.header is not None:
        _carry_over(extras.header, header)
        if extras.source:
            header["FDSOURCE"] = (extras.source, "HDU of the input")
        if image.listing.picked:
            _follow_picks(header, image)
        if image.upsampled > 1:
            fitsgrids.upsample(header, image.upsampled)
    else:
        header["FDAXES"] = (image.axes, "axes, slowest first")
        for n, axis in enumerate(image.axes[::-1], 1):
            if axis in image.spacing and image.unit == "um":
                header.update({f"CTYPE{n}": axis, f"CUNIT{n}": "um", f"CDELT{n}": image.spacing[axis]})
    _name_pattern(header, image)
    if image.stacking:
        fitsgrids.describe_stack(header, image.stacking)
    for key in [key for key in header if re.fullmatch(r"FDCH\d+", key)]:
        del header[key]
    for n, name in enumerate(image.channels, 1):
        header[f"FDCH{n}"] = name.encode("unicode_escape").decode()
    if not primary and "EXTNAME" not in header:
        header["EXTNAME"] = "SCI" if not image.name else image.name.encode("unicode_escape").decode()[:60]
    if image.record:
        header["LONGSTRN"] = "OGIP 1.0"
        header["FDRECORD"] = record.encode(image.record)
    return header
