"""What readers and writers share: each format's `extras`, and helpers for describing an image."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Json
from ..model.image import Image, Listing, Storage

__all__ = ["Image", "Storage"]  # Pickles of releases 0.1 to 0.4 look for these here.


class TiffExtras(NamedTuple):
    imagej: Mapping[str, Any] = {}
    resolution: Any = None
    orientation: int | None = None


class FitsExtras(NamedTuple):
    """A FITS header and what goes with it. XISF files and astropy's `NDData` have one too."""

    header: Any = None
    tables: Sequence[Any] = ()  # Those that the WCS refers to.
    source: str = ""  # The HDU.
    flags_header: Any = None


class XisfExtras(NamedTuple):
    elements: Sequence[str] = ()  # The image's other elements, as XML.
    full_scale: float = 1.0  # The value that is shown as white.


class ZarrExtras(NamedTuple):
    axes: Sequence[Json] = ()
    scale: Sequence[float] = ()
    shift: Sequence[float] = ()
    omero: Json | None = None


class PictureExtras(NamedTuple):
    dtype: type | None = None  # Of the file's values.
    tags: Mapping[str, Any] = {}
    reaches_top: bool = False  # Whether the file has values at the top of its range.


class NiftiExtras(NamedTuple):
    header: bytes = b""  # With its extensions.
    second: bool = False  # Whether it is NIfTI-2's.
    spacing: Mapping[str, float] = {}  # That which it gives.


class MrcExtras(NamedTuple):
    header: bytes = b""
    extended: bytes = b""


class TableExtras(NamedTuple):
    """A table's text, in which a result takes the place of the values."""

    above: Sequence[str] = ()  # The lines before the first row of numbers.
    rows: Sequence[Sequence[str]] = ()
    columns: Sequence[int] = ()  # Those that hold the image.
    separator: str = ""  # It is empty for spaces.
    curves: bool = False  # Whether each of those columns is a channel.


Extras = TypeVar(
    "Extras",
    TiffExtras,
    FitsExtras,
    XisfExtras,
    ZarrExtras,
    PictureExtras,
    NiftiExtras,
    MrcExtras,
    TableExtras,
)


def extras_of(image: Image, kind: type[Extras]) -> Extras:
    """What an image's file had for one format's writer. It is blank if the file was of another format."""
    extras: Extras = image.extras.get(kind.__name__, kind())
    return extras


def with_extras(image: Image, *extras: tuple) -> Image:
    return replace(image, extras={**image.extras, **{type(one).__name__: one for one in extras}})


def listed_as(image: Image, **listing: Any) -> Image:
    """Change some of an image's `Listing`."""
    return replace(image, listing=image.listing._replace(**listing))


def known(instrument: Json) -> Json:
    """Drop an instrument's entries that say nothing. In a list by channel, a gap becomes None."""
    found = {}
    for name, value in instrument.items():
        if isinstance(value, list):
            value = [item or None for item in value] if any(value) else None
        if value:
            found[name] = value
    kinds = found.get("microscope")
    lasers = found.get("excitation")
    if "spinningdisc" not in (kinds or ()):  # Only a disc's pinholes are sized by it.
        found.pop("magnification", None)
    if kinds and lasers and len(kinds) == len(lasers) == len(emitted := found.get("wavelength", ())):
        # Vendors list a two-photon microscope as confocal. Only it excites with the longer wavelength.
        for n, (kind, laser, light) in enumerate(zip(kinds, lasers, emitted, strict=True)):
            if kind in (None, "confocal") and (laser or 0) > 1.2 * (light or np.inf):
                kinds[n] = "twophoton"
    return found


PROCESSED = "it has been deconvolved already, by {}: use the raw data if you have it"


def unreadable(fault: str, name: str = "", aside: bool = False) -> Image:
    """What stands for an image that cannot be read, so that the others of its file keep their numbers."""
    return Image(np.zeros((1, 1), np.uint8), "YX", name=name, listing=Listing(fault=fault, aside=aside))
