"""XISF, the format of PixInsight, by version 1.0 of its specification: monolithic files of 2D images.

Its FITS keywords serve as a FITS header does.
"""

import base64
import hashlib
import math
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import imagecodecs
import numpy as np
from astropy.io import fits

from .. import __version__
from ..arrays import Array, Index
from ..model import note
from ..model.image import Image, Listing, channel_count
from ..model.lazy import OnDisk, arranged, strips
from ..quiet import quietly
from . import fitsheader, record
from .image import XisfExtras, extras_of, with_extras

_START = struct.Struct("<8sI4x")  # The signature, and the length of the XML that follows.
_SIGNATURE = b"XISF0100"
_NAMESPACE = "http://www.pixinsight.com/xisf"
_SAMPLES = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}
_CODECS = {
    "zlib": imagecodecs.zlib_decode,
    "lz4": imagecodecs.lz4_decode,
    "lz4hc": imagecodecs.lz4_decode,
    "zstd": imagecodecs.zstd_decode,
}
_RECORD = "fastdeblur:Record"
# The elements of an image that an output keeps.
_KEPT = ("Property", "ColorFilterArray", "Resolution", "RGBWorkingSpace", "ICCProfile")
_BLOCK = ("location", "compression", "subblocks", "checksum")  # The attributes of a block of data.
_STRUCTURAL = ("SIMPLE", "BITPIX", "NAXIS", "EXTEND", "BSCALE", "BZERO", "FDRECORD", "LONGSTRN", "FDAXES")
_ALIGNMENT = 4096
_MOST_COMPRESSED = 1 << 16  # No codec packs more bytes into one.


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _block(element: Element, path: Path) -> bytes:
    """Read an element's data, check them and decompress them."""
    kind, *place = element.attrib["location"].split(":")
    if kind == "attachment":
        if sum(map(int, place)) > path.stat().st_size:
            raise ValueError("a block lies beyond its end")
        with path.open("rb") as file:
            file.seek(int(place[0]))
            stored = file.read(int(place[1]))
    elif kind in ("inline", "embedded"):
        if kind == "embedded":
            element = next(child for child in element if _tag(child) == "Data")
        encoding = place[0] if kind == "inline" else element.get("encoding")
        text = "".join((element.text or "").split())
        stored = base64.b64decode(text) if encoding == "base64" else bytes.fromhex(text)
    else:
        raise LookupError(f"{path} keeps its data in another file: save it as a monolithic XISF file")
    algorithm, _, digest = element.get("checksum", "").lower().partition(":")
    algorithm = algorithm.replace("sha-", "sha").replace("-", "_")  # As hashlib spells it.
    if digest and hashlib.new(algorithm, stored).hexdigest() != digest:
        raise ValueError("its checksum is wrong")
    return _decompressed(stored, element) if "compression" in element.attrib else stored


def _decompressed(stored: bytes, element: Element) -> bytes:
    """Undo a block's compression and its shuffling of bytes."""
    codec, size, *item = element.attrib["compression"].split(":")
    parts = []
    start = 0
    pairs = [
        [*map(int, pair.split(","))] for pair in element.get("subblocks", f"{len(stored)},{size}").split(":")
    ]
    if np.min(pairs) < 0 or np.sum(pairs, 0).tolist() != [len(stored), int(size)]:
        raise ValueError("the parts of a compressed block do not add up to it")
    if int(size) > _MOST_COMPRESSED * (len(stored) + 1):
        raise ValueError("a compressed block promises more than it can hold")
    for packed, whole in pairs:
        parts.append(_CODECS[codec.removesuffix("+sh")](stored[start : start + packed], out=whole))
        start += packed
    data = b"".join(parts)
    if not codec.endswith("+sh"):
        return data
    # All the first bytes of the items come first, then all the second ones, and so on.
    whole = len(data) // int(item[0]) * int(item[0])
    return np.frombuffer(data, "u1", whole).reshape(int(item[0]), -1).T.tobytes() + data[whole:]


def _load(element: Element, kind: np.dtype, shape: tuple[int, ...], path: Path, index: Index) -> Array:
    where, *place = element.attrib["location"].split(":")
    if where == "attachment" and not {"compression", "checksum"} & element.attrib.keys():
        return np.array(np.memmap(path, kind, "r", int(place[0]), shape)[index])
    return np.array(np.frombuffer(_block(element, path), kind).reshape(shape)[index])


def images(path: Path) -> list[Image]:
    """Describe each image in the file, and leave its pixels on disk."""
    with path.open("rb") as file:
        signature, length = _START.unpack(file.read(_START.size))
        if signature != _SIGNATURE or length > path.stat().st_size:
            raise ValueError("it has no XISF header")
        root = ElementTree.fromstring(file.read(length).rstrip(b"\0"))
    elements = [element for element in root if _tag(element) == "Image"]
    return [_image(element, path, first=element is elements[0]) for element in elements]


def _pixels(element: Element, path: Path) -> tuple[OnDisk, str]:
    """Open the pixels of an image, and return them with their axes."""
    *sides, channels = map(int, element.attrib["geometry"].split(":"))
    sample = element.get("sampleFormat", "")
    if len(sides) != 2 or sample not in _SAMPLES or element.get("colorSpace") == "CIELab":
        raise LookupError(f"{path} is not a 2D image of grey or RGB values: save it as one")
    kind = np.dtype((">" if element.get("byteOrder") == "big" else "<") + _SAMPLES[sample])
    planar = element.get("pixelStorage", "Planar") == "Planar"
    shape = (channels, *sides[::-1]) if planar else (*sides[::-1], channels)
    if min(shape) < 1:
        raise ValueError(f"its header claims a shape of {shape}")
    where, *place = element.attrib["location"].split(":")
    if where == "attachment":
        size = int(element.get("compression", f":{place[1]}").split(":")[1])
        if sum(map(int, place)) > path.stat().st_size or size != math.prod(shape) * kind.itemsize:
            raise ValueError("its header promises other pixels than it holds")
    data = OnDisk(partial(_load, element, kind, shape), path, shape, kind.newbyteorder("="))
    order = [0, 1, 2] if planar else [2, 0, 1]
    return (arranged(data, order), "CYX") if channels > 1 else (arranged(data, order[1:]), "YX")


def _header(element: Element) -> fits.Header:
    """Collect an image's FITS keywords. Those that are malformed are left out."""
    header = fits.Header()
    for keyword in (child.attrib for child in element if _tag(child) == "FITSKeyword"):
        name = keyword.get("name", "").strip()
        with suppress(ValueError, fits.VerifyError), quietly():
            if name in ("COMMENT", "HISTORY"):
                header.append((name, keyword.get("comment", "")))
            else:
                value = fits.Card.fromstring(f"{name:8}= {keyword.get('value', '')}").value
                header.append((name, value, keyword.get("comment", "")))
    return header


def _image(element: Element, path: Path, first: bool) -> Image:
    """Describe one image, with its header, its mosaic and the elements that an output keeps."""
    data, axes = _pixels(element, path)
    header = _header(element)
    made = None
    kept = []
    mosaic = fitsheader.mosaic(header)
    for child in element:
        if child.get("id") == _RECORD:
            made = record.decode(child.text)
        elif _tag(child) in _KEPT:
            kept.append(ElementTree.tostring(_inline(child, path), "unicode"))
        if _tag(child) == "ColorFilterArray":
            mosaic = child.get("pattern", "")
    is_float = data.dtype.kind == "f"
    full_scale = float(element.get("bounds", "0:1").split(":")[1]) if is_float else np.iinfo(data.dtype).max
    image = fitsheader.described(data, header, axes)
    image = replace(
        image,
        name=element.get("id", ""),
        record=made,
        mosaic=mosaic if axes == "YX" else "",
        # PixInsight scales floats to a range of 1, and keeps the cards that were true of the raw counts.
        instrument={} if is_float and full_scale == 1 and not made else image.instrument,
        # An integration is followed by its maps of rejection and weight.
        listing=Listing(aside=not first and "Map" in element.get("imageType", "")),
    )
    return with_extras(image, XisfExtras(kept, full_scale))


def _inline(element: Element, path: Path) -> Element:
    """Copy an element without its namespace, and with its data inside it."""
    copy = Element(_tag(element), {key: value for key, value in element.attrib.items() if key not in _BLOCK})
    copy.text = element.text
    if "location" in element.attrib:
        copy.set("location", "inline:base64")
        copy.text = base64.b64encode(_block(element, path)).decode()
    return copy


def check(image: Image, name: str) -> None:
    sides = zip(image.axes, image.data.shape, strict=True)
    if not set("YX") <= set(image.axes) or any(n > 1 and letter not in "YXCS" for letter, n in sides):
        raise ValueError(
            f"XISF holds a 2D image with its channels, not the axes {image.axes}: write FITS or TIFF"
        )


def prepared(image: Image, name: str) -> Image:
    """Say so if the file will not have its input's black and white points."""
    full_scale = extras_of(image, XisfExtras).full_scale
    low, high = _bounds(_planes(image), full_scale) if image.storage.dtype == "float32" else (0, full_scale)
    if XisfExtras.__name__ in image.extras and (low, high) != (0, full_scale):
        widened = f"to clip nothing, the bounds of {name} are {low:g} to {high:g}, not 0 to {full_scale:g}"
        note("output-scaled", f"{widened}; PixInsight scales that range to 1 when it loads the file")
    return image


def _planes(image: Image) -> OnDisk:
    """View an image with the axes CYX."""
    order = [
        next((n for n, axis in enumerate(image.axes) if axis in letters), None)
        for letters in ("CS", "Y", "X")
    ]
    planes: OnDisk = arranged(image.data, order)
    return planes


def write(path: Path, image: Image, name: str) -> None:
    """Write one image as a monolithic file."""
    planes = _planes(image)
    storage = image.storage
    kind = np.dtype(storage.dtype).newbyteorder("<")
    size = math.prod(planes.shape) * kind.itemsize
    element = _described(image, planes)
    chunks: Iterable[bytes] = (strip.tobytes() for strip in strips(planes, kind, 1))
    if storage.compress:
        element.set("compression", f"zlib+sh:{size}:{kind.itemsize}")
        shuffled = np.ascontiguousarray(planes, kind).view("u1").reshape(-1, kind.itemsize).T
        chunks = [zlib.compress(shuffled.tobytes(), 1)]
        size = sum(map(len, chunks))
    root = Element("xisf", version="1.0", xmlns=_NAMESPACE)
    root.append(element)
    metadata = SubElement(root, "Metadata")
    created = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    SubElement(metadata, "Property", id="XISF:CreationTime", type="TimePoint", value=created)
    creator = SubElement(metadata, "Property", id="XISF:CreatorApplication", type="String")
    creator.text = f"fastdeblur {__version__}"
    # The data's place is itself in the header, so the header is given room to spare.
    start = (len(ElementTree.tostring(root, "UTF-8")) // _ALIGNMENT + 2) * _ALIGNMENT
    element.set("location", f"attachment:{start}:{size}")
    xml = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    with path.open("wb") as file:
        file.write((_START.pack(_SIGNATURE, len(xml)) + xml).ljust(start, b"\0"))
        file.writelines(chunks)


def _described(image: Image, planes: OnDisk) -> Element:
    """Make the XML element of an image, all but the place of its data."""
    extras = extras_of(image, XisfExtras)
    element = Element("Image", geometry=":".join(map(str, planes.shape[::-1])))
    element.set("colorSpace", "RGB" if channel_count(image) == 3 else "Gray")
    if image.storage.dtype == "uint16":
        element.set("sampleFormat", "UInt16")
    else:
        element.set("sampleFormat", "Float32")
        element.set("bounds", "{:.9g}:{:.9g}".format(*_bounds(planes, extras.full_scale)))
    element.extend(_keywords(image))
    element.extend(one for one in map(ElementTree.fromstring, extras.elements) if _still_holds(one, image))
    if image.record:
        SubElement(element, "Property", id=_RECORD, type="String").text = record.encode(image.record)
    return element


def _still_holds(element: Element, image: Image) -> bool:
    """Whether an element of the input is true of an output, which may be in colour or have finer pixels."""
    if _tag(element) == "ColorFilterArray":
        return bool(image.mosaic)
    return image.upsampled == 1 or not re.search("AstrometricSolution|PixelSize", element.get("id", ""))


def _bounds(planes: OnDisk, full_scale: float) -> tuple[float, float]:
    """The range that the file declares. PixInsight clips to it, so it is widened by powers of two to fit."""
    lowest = 0.0
    highest = full_scale
    for strip in strips(planes, np.float32, 1):
        finite = np.isfinite(strip)
        lowest = min(lowest, float(strip.min(where=finite, initial=0)))
        highest = max(highest, float(strip.max(where=finite, initial=0)))
    return lowest, full_scale * 2 ** math.ceil(math.log2(highest / full_scale))


def _keywords(image: Image) -> Iterator[Element]:
    with quietly():
        header = fitsheader.written(replace(image, record=None), primary=True)
    for card in header.cards:
        if card.keyword in ("COMMENT", "HISTORY"):
            yield Element("FITSKeyword", name=card.keyword, value="", comment=str(card.value))
        elif card.keyword and not card.keyword.startswith(_STRUCTURAL):
            yield Element("FITSKeyword", name=card.keyword, value=_as_text(card.value), comment=card.comment)


def _as_text(value: object) -> str:
    """Write a value as it stands in a FITS card."""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value).upper() if isinstance(value, int | float) else ""
