"""An image, with what is known of it. Every kind of input becomes one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Json, Shape
from .findings import Finding
from .lazy import arranged, taken

_VERSION = 5  # Of its pickles.
BY_CHANNEL = ("wavelength", "excitation", "pinhole", "pinhole_size", "microscope")


class Quality(NamedTuple):
    """Planes that say how good each pixel is."""

    planes: Mapping[str, Any] = {}  # Any of "flags", "error", "variance" and "weight".
    bad_bits: int = -1  # Those of the flags that mean a pixel is not data.


class Encoding(NamedTuple):
    """What lies between the light and the values of a picture or a video."""

    white: int | None = None  # The top value of a photograph, whose values follow the sRGB curve.
    lossy: bool = False
    alpha: Array | None = None


class Listing(NamedTuple):
    """An image's place among the others of its file."""

    keys: tuple[str, ...] = ()  # The names that pick it, if not its number and name.
    aside: bool = False  # It is restored only if it is picked.
    fault: str = ""  # Why it cannot be read.
    one_of_many: bool = False  # It is one of several places that were recorded with the same settings.
    groups: Mapping[
        str, Json
    ] = {}  # For a field of a plate: the metadata of each group above it, by its path.
    picked: tuple[int, ...] = ()  # The numbers that its channels have in its file, if only some were taken.
    projection: bool = False  # It is a projection of a stack, and so no slice of one.
    files: tuple[Path, ...] = ()  # Those that hold its pixels, if they are only some of its input's.


class Stacking(NamedTuple):
    """How a stack differs from the one exposure that its header describes."""

    exposures: int
    seconds: float  # Their sum, or 0 if that is not known.
    depth: float  # Its photons for each unit, over those of that exposure.


class Storage(NamedTuple):
    """How pixels are written. They are stored times `scale`."""

    dtype: str = "float32"
    compress: bool = False
    scale: float = 1.0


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
        What each format's writer needs to carry over the rest. Its contents are private, and so are the
        fields that are not listed here.
    name
        What the file calls it, among its other images.

    Examples
    --------
    >>> image = fd.files.Image(np.array([scene, scene]), "CYX", channels=("DAPI", "GFP"))
    >>> image.channel(1).channels
    ('GFP',)
    """

    __module__ = "fastdeblur.files"
    data: Any = field(repr=False)
    axes: str
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str = "um"
    channels: tuple[str, ...] = ()
    instrument: Json = field(default_factory=dict)
    record: Json | None = field(default=None, repr=False)
    extras: Mapping[str, Any] = field(
        default_factory=dict, repr=False
    )  # A record for each format, by its name.
    name: str = ""
    _: KW_ONLY
    findings: tuple[Finding, ...] = field(default=(), repr=False)  # What a run should say about it.
    exposure: float | None = field(default=None, repr=False)  # In seconds.
    interval: float | None = field(default=None, repr=False)  # Seconds between time points.
    colours: Sequence[Any] = field(default=(), repr=False)  # By channel: red, green and blue to 255, or None.
    # By OME's names, as `by_plane` gives them: positions in micrometres, and times in seconds.
    planes: Mapping[str, Array] = field(default_factory=dict, repr=False)
    unscaled_stage: bool = field(default=False, repr=False)  # The positions' unit is not known.
    # Whose conventions it follows. A plain "array" has none: its last axes are the blurred ones.
    origin: Literal["", "array", "astronomy", "microscopy"] = field(default="", repr=False)
    oversampling: float = field(default=1, repr=False)  # Of a PSF: its pixels to one of the image's.
    wcs: Callable[[], Any] | None = field(default=None, repr=False)  # Gives its celestial WCS, or None.
    mosaic: str = field(
        default="", repr=False
    )  # The pattern of its colour filters, row by row as it is stored.
    camera_raw: bool = field(default=False, repr=False)  # Its result is in colour, unless the user says not.
    filter: str = field(default="", repr=False)  # The name of the one that it was taken through.
    upsampled: int = field(default=1, repr=False)  # Its pixels to one of those that its header describes.
    stacking: Stacking | None = field(default=None, repr=False)
    mask: Array | None = field(
        default=None, repr=False
    )  # True where its owner says that pixels are not data.
    quality: Quality = field(default=Quality(), repr=False)
    encoding: Encoding = field(default=Encoding(), repr=False)
    listing: Listing = field(default=Listing(), repr=False)
    storage: Storage = field(default=Storage(), repr=False)
    error: Any = field(default=None, repr=False)  # The standard deviations of a result.

    def __getstate__(self) -> Json:
        return {"version": _VERSION, **vars(self)}

    def __setstate__(self, state: Json) -> None:
        from .. import released

        vars(self).update(released.image_fields(state, _VERSION))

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
    quality = image.quality._replace(planes={key: view(plane) for key, plane in image.quality.planes.items()})
    planes = {key: view(values) for key, values in planes_of(image).items()}
    mask = None if image.mask is None else view(image.mask)
    return replace(image, data=view(image.data), axes=axes, quality=quality, planes=planes, mask=mask)


def by_plane(values: ArrayLike, shape: Shape, axes: str) -> Array:
    """One value for each plane of an image, with an axis of length 1 for Y, X and colour."""
    return np.broadcast_to(values, [1 if axis in "YXS" else n for axis, n in zip(axes, shape, strict=True)])


def planes_of(image: Image) -> dict[str, Array]:
    """The position and time of each plane.

    If the planes were changed, only those that were the same for all.
    """
    shape = by_plane(0, image.data.shape, image.axes).shape
    found = {}
    for name, values in image.planes.items():
        if np.shape(values) == shape:
            found[name] = values
        elif np.ptp(values) == 0:
            found[name] = np.broadcast_to(np.ravel(values)[0], shape)
    return found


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


def only_channels(image: Image, picks: list[int]) -> Image:
    """Keep only these channels of an image, with their metadata."""
    axis = channel_axis_of(image)
    count = channel_count(image)
    if axis is None:
        return image

    def picked(values: Any) -> Any:
        listed = isinstance(values, list | tuple) and len(values) == count
        return type(values)(values[pick] for pick in picks) if listed else values

    listing = image.listing._replace(
        picked=tuple((image.listing.picked or range(count))[pick] for pick in picks)
    )
    instrument = {name: picked(value) for name, value in image.instrument.items()}
    axes = image.axes.replace("S", "C") if "C" not in image.axes else image.axes
    image = replace(
        image,
        channels=picked(image.channels),
        instrument=instrument,
        colours=picked(image.colours),
        listing=listing,
    )
    return viewed(image, lambda data: taken(data, axis, picks) if data.shape[axis] == count else data, axes)


def nth(values: Sequence[Any], number: int) -> Any:
    """The value for a channel, or None if the file does not list one."""
    return values[number] if number < len(values) else None


def noted(image: Image, code: str, evidence: str) -> Image:
    """The image with one more thing that a run should say about it."""
    return replace(image, findings=(*image.findings, Finding(code, evidence, routine=True)))
