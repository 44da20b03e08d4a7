"""DeltaVision's DV, through the mrc package."""

from pathlib import Path

import mrc
import numpy as np
from mrc.lenses import D as LENSES

from ...arrays import Array
from ..image import Extras, Image, noted
from ..lazy import Index, OnDisk
from .common import image_of, index_of


def _load(path: Path, index: Index) -> Array:
    with mrc.DVFile(path) as file:
        return np.array(file.data[index])


def images(path: Path) -> list[Image]:
    with mrc.DVFile(path) as file:
        header, sizes, extras = file.hdr, file.sizes, Extras()
        data = OnDisk(_load, path, file.shape, file.dtype.newbyteorder("="))
        if file.ext_hdr is not None and sizes["T"] > 1:
            stride = int(np.prod(file.shape[file.axes.index("T") + 1 : 3]))
            times = [file.ext_hdr.frame(step * stride).timeStampSeconds for step in range(sizes["T"])]
            extras["interval"] = float(np.median(np.diff(times)))
    waves = [float(getattr(header, f"wave{number}", 0)) for number in range(1, sizes["C"] + 1)]
    lens = LENSES.get(header.lens_num, {})
    instrument = {
        "na": lens.get("lensNA"),
        "index": index_of(lens.get("immersion"), na=lens.get("lensNA")),
        # Transmitted light has no wavelength, or a negative one.
        "wavelength": [max(wave, 0) for wave in waves],
        "microscope": ["transmitted" if wave < 0 else "widefield" for wave in waves],
    }
    spacing = {
        axis: float(f"{size:.7g}")
        for axis, size in zip("XYZ", (header.dx, header.dy, header.dz), strict=True)
    }
    image = image_of(
        data,
        "".join(sizes),
        spacing,
        [f"{wave:g} nm" if wave > 0 else "" for wave in waves],
        instrument,
        extras,
    )
    with path.open("rb") as raw:
        deconvolved = b"DECON" in raw.read(1024)
    return [
        noted(image, "its header says that it is already deconvolved: use the raw file if you have it")
        if deconvolved
        else image
    ]
