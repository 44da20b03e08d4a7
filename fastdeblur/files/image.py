"""An image with what its file said about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Json, Shape
from .lazy import OnDisk, arranged, taken


def aliases(values: dict[str, float]) -> dict[str, float]:
    """Spell out a table whose keys each list several names, with bars between them."""
    return {name: float(value) for names, value in values.items() for name in names.split("|")}


MICROMETRES = aliases({"um|\u00b5m|\u03bcm|\\u00b5m|micron|microns|micrometer|micrometre": 1})
MICROMETRES |= aliases(
    {"nm|nanometer|nanometre": 1e-3, "mm|millimeter|millimetre": 1e3, "pm|picometer": 1e-6}
)
MICROMETRES |= aliases({"cm|centimeter|centimetre": 1e4, "dm|decimeter": 1e5, "m|meter|metre": 1e6})
MICROMETRES |= aliases({"\u00e5|\\u00c5|angstrom": 1e-4, "in|inch|inches": 25400})
SECONDS = aliases({"s|sec|secs|second|seconds": 1, "ms|msec|millisecond|milliseconds": 1e-3})
SECONDS |= aliases({"us|\u00b5s|\u03bcs|\\u00b5s|usec|microsecond": 1e-6, "ns|nanosecond": 1e-9})
SECONDS |= aliases({"min|mins|minute|minutes": 60, "h|hr|hrs|hour|hours": 3600, "d|day|days": 86400})
BY_CHANNEL = ("wavelength", "excitation", "pinhole", "pinhole_size", "microscope")


class Storage(NamedTuple):
    """How pixels are written. They are stored times `scale`."""

    dtype: str = "float32"
    compress: bool = False
    scale: float = 1.0


class Extras(TypedDict, total=False):
    """What a reader found beyond the pixels and their calibration, and what a writer needs to keep it."""

    notes: list[str]  # What a run should say about the file.
    note_codes: dict[str, str]  # The code of each of those notes.
    keys: tuple[str, ...]  # The names that pick this image, if not its number and name.
    aside: bool  # It is restored only if it is picked.
    fault: str  # Why it cannot be read.
    interval: float  # Seconds between time points.
    colours: list[Any]  # For each channel: red, green and blue from 0 to 255, or None.
    planes: dict[str, Array]  # By OME's names, as `by_plane` gives them: positions in um, and times in s.
    unscaled_stage: bool  # The positions' unit is not known.
    field: bool  # It is one of several places that were recorded with the same settings.
    picked: list[int]  # The numbers that its channels have in its file, if only some were taken.
    storage: "Storage"
    mosaic: str  # A colour filter array that the file names.
    quality: dict[str, OnDisk]  # Planes that go with the pixels: "flags", "error", "variance" or "weight".
    bad_bits: int  # Those of the flags that mean a pixel is not data.
    error: Any  # The standard deviations of a result, which a FITS file stores beside it.
    # TIFF
    ome: bool
    imagej: Json
    resolution: Any
    orientation: int | None
    # FITS
    header: Any
    flags_header: Any
    tables: list[Any]
    source: str
    oversampling: float
    # XISF
    xisf: list[str]  # The image's other elements, as XML.
    full_scale: float  # The value that is shown as white.
    # OME-Zarr
    zarr: tuple[list[Json], list[float], list[float], Json | None]  # Axes, scale, shift and display.
    groups: Json  # For a field of a plate: the metadata of each group above it, by its path.
    # PNG and JPEG
    encoded: bool
    lossy: bool
    alpha: Array | None
    tags: Json
    depth: type


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels and their metadata. To write a result, use ``dataclasses.replace(image, data=...)``.

    Attributes
    ----------
    data
        The pixels; a larger value is more light. Alpha is kept apart.
    axes
        A letter for each axis: X, Y, Z, T (time), C (channel), S (colour), E (spectrum), R (stage
        position), H (a detector's element, or another view), or Q where the file does not say.
    spacing
        The size of a pixel along X, Y and Z, where known, in `unit`.
    unit
        ``"um"`` or ``"arcsec"``.
    channels
        The channels' names.
    instrument
        Any of ``gain``, ``read_noise``, ``saturation``, ``na``, ``index`` and ``magnification``; and
        lists by channel, with None for a gap,
        of ``wavelength`` and ``excitation`` in nanometres, ``pinhole`` in Airy units,
        ``pinhole_size`` in micrometres, and ``microscope``: a PSF model's name, or ``"transmitted"``.
    record
        The settings of the run that wrote the file, if fastdeblur did.
    extras
        What one format's writer needs to carry over the rest. Its contents are private.
    name
        What the file calls it, among its other images.

    Examples
    --------
    >>> image = fd.files.Image(np.array([scene, scene]), "CYX", channels=("DAPI", "GFP"))
    >>> image.channel(1).channels
    ('GFP',)
    """

    data: Any = field(repr=False)
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str = "um"
    channels: tuple[str, ...] = ()
    instrument: Json = field(default_factory=dict)
    record: Json | None = field(default=None, repr=False)
    extras: Extras = field(default_factory=Extras, repr=False)
    name: str = ""

    def channel(self, number: int) -> "Image":
        """One channel with its own name and optics, and without the axis C."""
        if "C" not in self.axes:
            raise ValueError(f"an image with axes {self.axes} has no channels")
        one = only_channels(self, [number])
        axis = self.axes.index("C")
        others = [n for n in range(len(self.axes)) if n != axis]

        return viewed(one, lambda data: arranged(data, others), self.axes.replace("C", ""))


def viewed(image: Image, view: Callable[[Any], Any], axes: str) -> Image:
    """Apply the same `view` to an image's pixels and to all that lies along their axes."""
    extras = image.extras.copy()
    extras["quality"] = {key: view(plane) for key, plane in extras.get("quality", {}).items()}
    extras["planes"] = {key: view(values) for key, values in planes_of(image).items()}
    return replace(image, data=view(image.data), axes=axes, extras=extras)


def by_plane(values: ArrayLike, shape: Shape, axes: str) -> Array:
    """One value for each plane of an image, with an axis of length 1 for Y, X and colour."""
    return np.broadcast_to(values, [1 if axis in "YXS" else n for axis, n in zip(axes, shape, strict=True)])


def planes_of(image: Image) -> dict[str, Array]:
    """The position and time of each plane.

    If the planes were changed, only those that were the same for all.
    """
    shape = by_plane(0, image.data.shape, image.axes).shape
    found = {}
    for name, values in image.extras.get("planes", {}).items():
        if np.shape(values) == shape:
            found[name] = values
        elif np.ptp(values) == 0:
            found[name] = np.broadcast_to(np.ravel(values)[0], shape)
    return found


def storage_of(image: Image) -> Storage:
    return image.extras.get("storage", Storage())


def unlabelled_axes(ndim: int) -> str:
    return ("Q" * ndim + "YX")[-ndim:] if ndim else ""


def channel_axis_of(image: Image) -> int | None:
    return next((image.axes.index(letter) for letter in "CS" if letter in image.axes), None)


def channel_label(names: Sequence[str], number: int) -> str:
    return f"{number} ({name})" if (name := nth(names, number)) else str(number)


def channel_count(image: Image) -> int:
    axis = channel_axis_of(image)
    return 1 if axis is None else int(image.data.shape[axis])


def of_channel(image: Image, name: str, channel: int) -> Any:
    """One of the instrument's parameters, for one channel; None if it is not known."""
    value = image.instrument.get(name)
    return value[channel % len(value)] if isinstance(value, list) else value


def spacing_along(image: Image, letters: str) -> tuple[float, ...] | None:
    """The pixel's size along these axes, or None unless all are known.

    A single row is as wide as its pixels are long.
    """
    sizes = dict(image.spacing)
    if "X" in sizes and "Y" in image.axes and image.data.shape[image.axes.index("Y")] == 1:
        sizes.setdefault("Y", sizes["X"])
    return tuple(sizes[letter] for letter in letters) if all(letter in sizes for letter in letters) else None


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


def noted(image: Image, code: str, note: str) -> Image:
    """The image with one more thing that a run should say about its file."""
    notes = [*image.extras.get("notes", ()), note]
    codes = image.extras.get("note_codes", {}) | {note: code}
    return replace(image, extras=image.extras | Extras(notes=notes, note_codes=codes))


def unreadable(fault: str, name: str = "", aside: bool = False) -> Image:
    """What stands for an image that cannot be read, so that the others of its file keep their numbers."""
    return Image(np.zeros((1, 1), np.uint8), "YX", extras=Extras(fault=fault, aside=aside), name=name)


def only_channels(image: Image, picks: list[int]) -> Image:
    """Keep only these channels of an image, with their metadata."""
    axis = channel_axis_of(image)
    count = channel_count(image)
    if axis is None:
        return image

    def picked(values: Any) -> Any:
        listed = isinstance(values, list | tuple) and len(values) == count
        return type(values)(values[pick] for pick in picks) if listed else values

    extras = image.extras.copy()
    extras["colours"] = picked(extras.get("colours", []))
    extras["imagej"] = {k: picked(value) for k, value in extras.get("imagej", {}).items() if k != "Labels"}
    extras["picked"] = [extras.get("picked", range(count))[pick] for pick in picks]
    if "zarr" in extras:
        extras["zarr"] = (*extras["zarr"][:3], None)
    instrument = {name: picked(value) for name, value in image.instrument.items()}
    axes = image.axes.replace("S", "C") if "C" not in image.axes else image.axes
    image = replace(image, channels=picked(image.channels), instrument=instrument, extras=extras)
    return viewed(image, lambda data: taken(data, axis, picks) if data.shape[axis] == count else data, axes)


def nth(values: Sequence[Any], number: int) -> Any:
    """The value for a channel, or None if the file does not list one."""
    return values[number] if number < len(values) else None
