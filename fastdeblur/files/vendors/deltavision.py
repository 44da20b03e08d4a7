"""DeltaVision's DV, through the mrc package. Each panel, or stage position, is an image."""

from functools import partial
from pathlib import Path

import mrc
import numpy as np
from mrc.lenses import D as LENSES

from ...arrays import Array, Index, Json, Shape
from ...model.image import Image, Listing, noted
from ...model.lazy import OnDisk
from ..image import PROCESSED
from .common import image_of, index_of

# For each code of the header, the axes of the sections from the fastest. These and the offsets in the
# newer header are as Bio-Formats reads them.
_ORDERS = "ZTCR CZTR ZCTR ZRCT ZCRT CZRT CRTZ RCTZ RTCZ RZCT RCZT CRZT CTRZ TCRZ TRCZ"
_NEWER = 100
_TIMES_AT = 852
_PANELS_AT = 880
_FIELDS = {"DeltaT": 1, "PositionX": 2, "PositionY": 3, "PositionZ": 4}  # Among a section's floats.


def _load(start: int, shape: Shape, dtype: np.dtype, path: Path, index: Index) -> Array:
    return np.array(np.memmap(path, dtype, "r", start, shape)[index])


def images(path: Path) -> list[Image]:
    """Describe a DeltaVision file, and leave its pixels on disk."""
    with mrc.DVFile(path) as file, path.open("rb") as raw:
        header = file.hdr
        dtype = file.dtype
        head = raw.read(1024)
        extended = raw.read(header.ext_hdr_len)
        order = "<" if head[96] == 0xA0 else ">"
    times, panels = np.frombuffer(head, f"{order}i4")[[_TIMES_AT // 4, _PANELS_AT // 4]].tolist()
    sizes = {"T": header.nt % 65536 or 1, "C": header.nc or 1, "R": 1}
    if header.img_type == _NEWER:
        sizes |= {"R": max(panels, 1), **({"T": times} if times > 0 and header.nt in (0, -1) else {})}
    sizes["Z"], spare = divmod(header.n_sections, sizes["T"] * sizes["C"] * sizes["R"])
    if spare or not sizes["Z"]:
        raise ValueError("its sections do not fill its channels, times and panels")
    axes = dict(enumerate(_ORDERS.split())).get(header.img_seq, "ZTCR")[::-1]
    lead = tuple(sizes[axis] for axis in axes)
    fields: Json = dict(listing=Listing(one_of_many=True))
    shape = (*lead, header.height, header.width)
    data = OnDisk(partial(_load, 1024 + len(extended), shape, dtype), path, shape, dtype.newbyteorder("="))
    count = header.n_ints + header.n_floats
    if header.n_floats > 4 and len(extended) >= 4 * count * header.n_sections:
        floats = np.frombuffer(extended, f"{order}f4", count * header.n_sections).reshape(*lead, 1, 1, count)
        fields["planes"] = {key: floats[..., header.n_ints + at].astype(float) for key, at in _FIELDS.items()}
        if sizes["T"] > 1:
            fields["interval"] = float(np.median(np.diff(fields["planes"]["DeltaT"], axis=axes.index("T"))))
    waves = [float(getattr(header, f"wave{number}", 0)) for number in range(1, sizes["C"] + 1)]
    lens = LENSES.get(header.lens_num, {})
    instrument: Json = {
        "na": lens.get("lensNA"),
        "index": index_of(lens.get("immersion"), na=lens.get("lensNA")),
    }
    instrument["wavelength"] = [max(wave, 0) for wave in waves]  # That of transmitted light is negative.
    instrument["microscope"] = ["transmitted" if wave < 0 else "widefield" for wave in waves]
    spacing = {axis: float(f"{getattr(header, f'd{axis.lower()}'):.7g}") for axis in "XYZ"}
    names = [f"{wave:g} nm" if wave > 0 else "" for wave in waves]
    found = []
    for panel in range(sizes["R"]):
        name = f"panel {panel}" if sizes["R"] > 1 else ""
        fixed = {axes.index("R"): panel}
        image = image_of(data, f"{axes}YX", (spacing, names, instrument, fields), name, fixed)
        found.append(
            noted(image, "file-deconvolved", PROCESSED.format("softWoRx")) if b"DECON" in head else image
        )
    return found
