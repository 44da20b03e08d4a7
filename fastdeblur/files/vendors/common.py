"""What the vendors' formats share."""

import re

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, Json, Keywords
from ...model.image import Image, by_plane
from ...model.lazy import OnDisk, arranged
from ..image import known

# The spacing, the channels' names, the instrument, and other fields of an `Image` by name.
Facts = tuple[Json, list[str], Json, Keywords]
_MEDIA = {"oil": 1.515, "sil": 1.406, "gly": 1.47, "water|\\bw\\b|\\bwi\\b|\\dxw": 1.333, "air|dry": 1.0}


def index_of(*descriptions: str | None, na: float | None = None) -> float | None:
    """The index of the medium that a lens's name or immersion says. A low aperture with none is in air."""
    text = " ".join(filter(None, descriptions)).lower()
    named = next((index for words, index in _MEDIA.items() if re.search(words, text)), None)
    if re.search(r"\bimm\b|multi|other|clear", text):  # Made for several media.
        return None
    return named or (1.0 if na and na < 1 and not re.search(r"\bdip", text) else None)


def aperture_in(name: str) -> float | None:
    """Read the aperture from a lens's name, such as ``Plan-Apochromat 40x/1.3 Oil``."""
    found = re.search(r"x\s*/\s*(\d[.,]\d+)", name, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def along(values: ArrayLike, axes: str, letter: str) -> Array:
    """Values that change only along one of these axes."""
    return np.reshape(values, [-1 if axis == letter else 1 for axis in axes])


def image_of(
    data: OnDisk, axes: str, facts: Facts, name: str = "", fixed: dict[int, int] | None = None
) -> Image:
    """Make an image that ends in Y and X, as every other format's do, and has no `fixed` axes or others of
    length 1.

    A scan along X and Z gets a Y of length 1.
    """
    spacing, channels, instrument, fields = facts
    kept = [n for n, side in enumerate(data.shape) if side > 1 and n not in (fixed or {})]
    last: list[int | None] = [axes.index(letter) if letter in axes else None for letter in "YX"]
    order = [n for n in kept if axes[n] not in "YXS"] + last + [n for n in kept if axes[n] == "S"]
    letters = "".join(axes[axis] for axis in order if axis is not None and axes[axis] not in "YXS")
    letters += "YXS" if "S" in [axes[axis] for axis in kept] else "YX"
    # A step along an axis that was not scanned is only a default.
    sizes = {axis: float(size) for axis, size in spacing.items() if axis in letters and size and size > 1e-6}
    names = tuple(channels) if any(channels) else ()
    planes = fields.get("planes", {}).items()
    fields = {"origin": "microscopy"} | fields
    fields["planes"] = {key: arranged(by_plane(v, data.shape, axes), order, fixed) for key, v in planes}
    fields["interval"] = fields.get("interval") or None if "T" in letters else None
    return Image(
        arranged(data, order, fixed), letters, sizes, "um", names, known(instrument), name=name, **fields
    )
