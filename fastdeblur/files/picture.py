"""PNG and JPEG.

JPEG, 8-bit colour PNG and PNG that declares sRGB or a gamma near 2.2 are photographs, whose values
are not in proportion to the light. Other PNG holds plain intensities. Alpha passes through.
"""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Pillow
from PIL import ImageOps, PngImagePlugin

from ..arrays import Array, Json
from ..model import Finding, say
from ..model.image import Encoding, Image, noted
from . import record
from .image import PictureExtras, extras_of, with_extras

_MOST_CLIPPED = 0.03  # The share of its light that a picture of intensities may lose.
_PNG_HEADER = 33  # Bytes: the signature and the first chunk.


def images(path: Path) -> list[Image]:
    """Read a PNG or a JPEG, turned upright as its EXIF data say."""
    with Pillow.open(path) as file:
        file.load()
        frames = 1 if file.format == "MPO" else getattr(file, "n_frames", 1)
        jpeg = file.format in ("JPEG", "MPO")
        info = dict(file.info)
        upright = ImageOps.exif_transpose(file)
    if upright.mode not in ("L", "LA", "RGB", "RGBA", "I;16", "I"):
        grey = np.ptp(np.asarray(upright.convert("RGB")), axis=2).max() == 0
        mode = "L" if grey else "RGB"
        upright = upright.convert(f"{mode}A" if upright.has_transparency_data else mode)
        info.pop("icc_profile", None)
    data = np.asarray(upright)
    with path.open("rb") as raw:
        deep = not jpeg and raw.read(25)[24] == 16
    if deep and data.ndim == 3:  # Pillow drops the low byte of 16-bit colour.
        import imagecodecs

        data = imagecodecs.png_decode(path.read_bytes())
    alpha = None
    if data.ndim == 3 and data.shape[2] in (2, 4):
        alpha = data[..., -1]
        data = data[..., 0] if data.shape[2] == 2 else data[..., :3]
    info["exif"] = upright.getexif()
    profile = info.get("icc_profile") or b""
    declared = "srgb" in info or 0.4 < info.get("gamma", 1) < 0.5 or (data.ndim == 3 and bool(profile))
    linear = re.search(b"(?i)linear|g10", profile.replace(b"\0", b"")) or info.get("gamma") == 1
    encoded = (jpeg or declared or (data.ndim == 3 and not deep)) and not linear
    dtype = np.uint16 if deep else np.uint8
    image = Image(
        data,
        "YXS"[: data.ndim],
        record=record.decode(info.get("fastdeblur") or info.get("comment")),
        encoding=Encoding(np.iinfo(dtype).max if encoded else None, jpeg, alpha),
    )
    if frames > 1:
        first = f"only the first of its {frames} frames was read: save them as a TIFF stack"
        image = noted(image, "file-partly-read", first)
    tags: Json = {key: info[key] for key in ("exif", "icc_profile", "dpi") if key in info}
    return [with_extras(image, PictureExtras(dtype, tags, bool(data.max() == np.iinfo(dtype).max)))]


def check(image: Image, name: str) -> None:
    dtype = dtype_for(image, name)
    asked = image.storage.dtype
    if asked not in ("float32", dtype.name):
        raise ValueError(f"this picture keeps its input's type, {dtype}: for {asked}, write .tif or .fits")
    if not name.endswith(".png") and max(image.data.shape) > 65500:
        raise ValueError(f"a JPEG cannot hold an image of shape {image.data.shape}: write .png or .tif")


def dtype_for(image: Image, name: str) -> np.dtype:
    """The integer type in which this image can be a picture without being rescaled."""
    dtype = np.dtype(extras_of(image, PictureExtras).dtype or image.data.dtype)
    flat = image.axes == "YX" or (image.axes == "YXS" and image.data.shape[2] == 3)
    if not flat or dtype not in ((np.uint8, np.uint16) if name.endswith(".png") else (np.uint8,)):
        remedy = "write .tif or .fits, and add --report for a picture"
        raise ValueError(f"a picture cannot hold {dtype} values with axes {image.axes} unchanged: {remedy}")
    return dtype


def prepared(image: Image, name: str) -> Image:
    """Refuse intensities that would lose much of their light by clipping.

    A photograph is clipped, and so is a picture whose input reached the top already.
    """
    top = np.iinfo(dtype_for(image, name)).max
    values = np.nan_to_num(np.rint(np.asarray(image.data, np.float32)))
    if image.encoding.white or not (over := values > top).any():
        return image
    lost = float((values[over] - top).sum(dtype=float) / (values - values.min()).sum(dtype=float).clip(1))
    if lost > _MOST_CLIPPED and not extras_of(image, PictureExtras).reaches_top:
        raise ValueError(f"{name} would lose {lost:.0%} of its light above {top}: write .tif or .fits")
    clipped = f"{np.count_nonzero(over)} values over {top} were clipped in {name}"
    say(Finding("output-clipped", clipped, "write .tif to keep them"))
    return image


def write(path: Path, image: Image, name: str) -> None:
    """Write a PNG or a JPEG, with the record as text."""
    dtype = dtype_for(image, name)
    extras = extras_of(image, PictureExtras)
    white, _, alpha = image.encoding
    text = record.encode(image.record)
    values = np.rint(np.asarray(image.data, np.float32))
    top = np.iinfo(dtype).max
    pixels = np.clip(values, 0, top).astype(dtype)
    if not name.endswith(".png"):
        comment = text if len(text) < 65000 else ""
        Pillow.fromarray(pixels).save(path, "JPEG", quality=95, subsampling=0, comment=comment, **extras.tags)
        return
    if alpha is not None:
        pixels = np.dstack([pixels, alpha])
    info = PngImagePlugin.PngInfo()
    if text:
        info.add_text("fastdeblur", text)
    if white:
        info.add(b"gAMA", struct.pack(">I", 45455))
    elif extras.dtype and dtype == np.uint8 and pixels.ndim == 3:  # It would pass for a photograph.
        info.add(b"gAMA", struct.pack(">I", 100000))
    if dtype == np.uint16 and pixels.ndim == 3:
        _write_deep_colour(path, pixels, pnginfo=info, **extras.tags)
    else:
        Pillow.fromarray(pixels).save(path, "PNG", pnginfo=info, **extras.tags)


def _write_deep_colour(path: Path, pixels: Array, **metadata: Any) -> None:
    """Pillow cannot write 16-bit colour, and imagecodecs writes no metadata, so each does its part."""
    import imagecodecs

    encoded = imagecodecs.png_encode(pixels)
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER])
        for kind, data, _ in PngImagePlugin.getchunks(Pillow.new("RGB", (1, 1)), **metadata):
            if kind not in (b"IHDR", b"IDAT", b"IEND"):
                PngImagePlugin.putchunk(file, kind, data)
        file.write(encoded[_PNG_HEADER:])
