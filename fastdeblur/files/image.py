"""An image with what its file said about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Shape

MICROMETRES = {
    **dict.fromkeys(
        ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"), 1.0
    ),
    **{"nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4},
    **{"m": 1e6, "meter": 1e6, "\u00e5": 1e-4, "angstrom": 1e-4, "pm": 1e-6},
}


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels and their metadata. To write a result, use ``dataclasses.replace(image, data=...)``.

    Attributes
    ----------
    data
        The pixels; a larger value is more light. Alpha is kept apart.
    axes
        A letter for each axis: X, Y, Z, T (time), C (channel), S (colour), E (spectrum), R (stage
        position), or Q where the file does not say.
    spacing
        The size of a pixel along X, Y and Z, where known, in `unit`.
    unit
        ``"um"`` or ``"arcsec"``.
    channels
        The channels' names.
    instrument
        Any of ``gain``, ``read_noise``, ``saturation``, ``na``, ``index``, and a list by channel of
        ``wavelength`` or ``excitation`` in nanometres.
    record
        The settings of the run that wrote the file, if fastdeblur did.
    extras
        What one format's writer needs to carry over the rest. Its contents are private.
    """

    data: Any = field(repr=False)
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str = "um"
    channels: tuple[str, ...] = ()
    instrument: dict[str, Any] = field(default_factory=dict)
    record: dict[str, Any] | None = field(default=None, repr=False)
    extras: dict[str, Any] = field(default_factory=dict, repr=False)


def unlabelled_axes(ndim: int) -> str:
    return ("Q" * ndim + "YX")[-ndim:] if ndim else ""


@dataclass(frozen=True)
class OnDisk:
    """Pixels that stay in their file until they are sliced. It pickles, so workers can read it too."""

    load: Callable[[Path, Any], Array]
    path: Path
    shape: Shape
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        try:
            part = np.asarray(self.load(self.path, index))
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Decoders raise types of their own.
            raise damaged(self.path, error) from error
        return part.astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)


def damaged(path: Path, cause: object) -> ValueError:
    reason = " ".join(str(cause).split())[:200]
    return ValueError(f"cannot read {path}: it is truncated, damaged or not what its name says ({reason})")


def strips(data: Any, dtype: Any, lead: int) -> Any:
    """The array in storage order, a bounded piece at a time. `lead` is the number of axes before Y."""
    rows = max((1 << 23) // int(np.prod(data.shape[lead + 1 :])), 1)
    for plane in np.ndindex(*data.shape[:lead]):
        for start in range(0, data.shape[lead], rows):
            yield np.ascontiguousarray(data[(*plane, slice(start, start + rows))], dtype)
