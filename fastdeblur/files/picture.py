"""PNG and JPEG.

JPEG, 8-bit colour PNG and PNG that declares sRGB or a gamma near 2.2 are photographs, whose values
are not in proportion to the light. Other PNG holds plain intensities. Alpha passes through.
"""

import re
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import ImageOps

from ..model import DeblurWarning
from . import record
from .image import Extras, Image, storage_of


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
    extras = Extras(encoded=encoded, lossy=jpeg, alpha=alpha, depth=np.uint16 if deep else np.uint8)
    extras["tags"] = {key: info[key] for key in ("exif", "icc_profile", "dpi") if key in info}
    if frames > 1:
        note = f"only the first of its {frames} frames was read: save them as a TIFF stack"
        extras |= Extras(notes=[note], note_codes={note: "file-partly-read"})
    found = record.decode(info.get("fastdeblur") or info.get("comment"))
    return [Image(data, "YXS"[: data.ndim], record=found, extras=extras)]


def check(image: Image, name: str) -> None:
    depth = depth_for(image, name)
    asked = storage_of(image).dtype
    if asked not in ("float32", depth.name):
        raise ValueError(f"this picture keeps its input's type, {depth}: for {asked}, write .tif or .fits")
    if not name.endswith(".png") and max(image.data.shape) > 65500:
        raise ValueError(f"a JPEG cannot hold an image of shape {image.data.shape}: write .png or .tif")


def depth_for(image: Image, name: str) -> np.dtype:
    """The integer type in which this image can be a picture without being rescaled."""
    depth = np.dtype(image.extras.get("depth", image.data.dtype))
    flat = image.axes == "YX" or (image.axes == "YXS" and image.data.shape[2] == 3)
    if not flat or depth not in ((np.uint8, np.uint16) if name.endswith(".png") else (np.uint8,)):
        remedy = "write .tif or .fits, and add --report for a picture"
        raise ValueError(f"a picture cannot hold {depth} values with axes {image.axes} unchanged: {remedy}")
    return depth


def write(path: Path, image: Image, name: str) -> None:
    """Write a PNG or a JPEG, with the record as text."""
    depth = depth_for(image, name)
    extras = image.extras
    text = record.encode(image.record)
    values = np.rint(np.asarray(image.data, np.float32))
    top = np.iinfo(depth).max
    if (over := np.count_nonzero(values > top)) and not extras.get("encoded"):
        note = f"{over} values over {top} were clipped in {name}; write .tif to keep them"
        warnings.warn(DeblurWarning(note, code="output-clipped"), stacklevel=2)
    pixels = np.clip(values, 0, top).astype(depth)
    tags = extras.get("tags", {})
    if not name.endswith(".png"):
        comment = text if len(text) < 65000 else ""
        Pillow.fromarray(pixels).save(path, "JPEG", quality=95, subsampling=0, comment=comment, **tags)
        return
    if (alpha := extras.get("alpha")) is not None:
        pixels = np.dstack([pixels, alpha])
    chunks = [b"tEXtfastdeblur\0" + text.encode()] if text else []
    if depth == np.uint16 and pixels.ndim == 3:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(pixels))
        if tags.get("icc_profile"):
            chunks.append(b"iCCPICC Profile\0\0" + zlib.compress(tags["icc_profile"]))
        if tags.get("exif"):
            chunks.append(b"eXIf" + tags["exif"].tobytes().removeprefix(b"Exif\0\0"))
        if "dpi" in tags:
            chunks.append(b"pHYs" + struct.pack(">IIB", *(round(dots / 0.0254) for dots in tags["dpi"]), 1))
    else:
        Pillow.fromarray(pixels).save(path, "PNG", **tags)
    if extras.get("encoded"):
        chunks.append(b"gAMA" + struct.pack(">I", 45455))
    elif "encoded" in extras and depth == np.uint8 and pixels.ndim == 3:  # It would pass for a photograph.
        chunks.append(b"gAMA" + struct.pack(">I", 100000))
    added = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    encoded = path.read_bytes()
    path.write_bytes(encoded[:33] + added + encoded[33:])  # Straight after the header chunk.
