"""From files to napari's layers, and from layers to images. Nothing here needs Qt."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import fastdeblur as fd

from ..arrays import Keywords, Window, odd
from ..files import formats
from ..model.image import Image, channel_count, nth, of_channel, only_channels
from ..model.lazy import as_dask

if TYPE_CHECKING:
    from napari.layers import Layer

LayerData = tuple[Any, Keywords, str]
_KEY = "fastdeblur"
_IN_MEMORY = 1 << 26  # Larger images are read as they are shown.
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_UP_TO_WAVELENGTH = {470: "blue", 500: "cyan", 550: "green", 585: "yellow", 650: "red", 2000: "magenta"}
_UNDERLAY = 0.35  # The opacity of transmitted light, which would drown the fluorescence.


@dataclass(frozen=True)
class Origin:
    """What a layer's file said about it, and the arguments that pick it there."""

    image: Image  # Without its data.
    arguments: tuple[str, ...] = ()
    whole: Image | None = None  # With all its channels, and no data. Their layers share this very object.
    shape: tuple[int, ...] = ()
    channel: int = 0
    count: int = 1  # Of the channels.
    transmitted: bool = False


def reader_for(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """The function that reads these paths for napari, or None. Of folders, only Zarr stores are read."""
    paths = [Path(one) for one in ([path] if isinstance(path, str) else path)]
    ours = all(not one.is_dir() or formats.format_of(one) == "omezarr" for one in paths)
    return read if ours else None


def read(path: str | list[str]) -> list[LayerData]:
    """A layer for each channel of each image."""
    layers = []
    for one in [path] if isinstance(path, str) else path:
        file = Path(one).absolute()
        stem = file.name.partition(".")[0]
        images = fd.files.browse(file)
        for name, image in images.items():
            if len(images) > 1:
                layers += _layers(image, f"{stem} {image.name}", (name,))
            else:
                layers += _layers(image, stem, (str(file),))
    return layers


def sample() -> list[LayerData]:
    from ..simulation import cells

    optics = {"na": 1.2, "index": 1.333, "wavelength": [520.0], "microscope": ["widefield"]}
    psf = fd.psf.widefield(1.2, 520, 1.333, (0.05, 0.05))
    counts = fd.simulate(cells(512), psf, peak=400, boundary="open")[1].astype(np.uint16)
    return _layers(Image(counts, "YX", {"Y": 0.05, "X": 0.05}, instrument=optics), "blurred cells", ())


def _layers(image: Image, title: str, arguments: tuple[str, ...]) -> list[LayerData]:
    """Make a napari layer for each channel of an image."""
    from ..calibrate.metadata import transmitted, with_sweep

    image = with_sweep(image)
    parts = list(map(image.channel, range(channel_count(image)))) if "C" in image.axes else [image]
    whole = replace(image, data=None)
    passing = transmitted(image)
    layers = []
    for number, part in enumerate(parts):
        chunks = [min(n, 2048) if a in "YXS" else 1 for a, n in zip(part.axes, part.data.shape, strict=True)]
        small = math.prod(part.data.shape) <= _IN_MEMORY
        data = np.asarray(part.data) if small else as_dask(part.data, chunks)
        rgb = part.axes.endswith("S") and data.shape[-1] in (3, 4)
        axes = part.axes[:-1] if rgb else part.axes
        picked = ("--channel", str(number)) if len(parts) > 1 else ()
        name = f"{nth(part.channels, 0) or number} ({title})" if picked else title
        settings: Keywords = {"name": name, "rgb": rgb, "axis_labels": list(axes.lower())}
        settings["scale"] = [part.spacing.get(axis, 1.0) for axis in axes]
        settings["units"] = [part.unit if axis in part.spacing else "pixel" for axis in axes]
        own = (*arguments, *picked) if arguments else ()
        grey = number in passing
        origin = Origin(replace(part, data=None), own, whole, data.shape, number, len(parts), grey)
        settings["metadata"] = {_KEY: origin}
        if picked:
            settings |= {"colormap": "gray" if grey else _colour(part, number), "blending": "additive"}
            settings["opacity"] = _UNDERLAY if grey else 1
        if not rgb and (shown := limits(data)):
            settings["contrast_limits"] = shown
        layers.append((data, settings, "image"))
    return sorted(layers, key=lambda layer: not layer[1]["metadata"][_KEY].transmitted)


def _colour(channel: Image, number: int) -> str:
    """A channel's colour: the file's, unless that is white; or else that of its light."""
    stated = nth(channel.colours, 0)
    wavelength = of_channel(channel, "wavelength", 0)
    if stated and len(set(stated)) > 1:
        return f"#{bytes(stated).hex()}"
    by_light = (name for limit, name in _UP_TO_WAVELENGTH.items() if wavelength and wavelength < limit)
    return next(by_light, _COLOURS[number % len(_COLOURS)])


def limits(data: Any) -> tuple[float, float] | None:
    """A range for display that a few bright pixels do not set, with room for peaks that sharpen."""
    if not isinstance(data, np.ndarray):
        return None
    values = data.flat[:: odd(data.size // 2_000_000 + 1)]
    if not (values := values[np.isfinite(values)]).size:
        return None
    low, high = np.quantile(values.astype(float), (0.001, 0.9995)).tolist()
    return (low, low + 1.3 * (high - low)) if high > low else None


def channels_with(layer: "Layer", layers: Iterable["Layer"]) -> list["Layer"]:
    """All the channels of this layer's image, that are open, in order."""
    if (whole := origin_of(layer).whole) is None or origin_of(layer).count < 2:
        return [layer]
    origins = [(one, one.metadata[_KEY]) for one in layers if _KEY in one.metadata]
    origins.append((layer, origin_of(layer)))
    found = {
        its.channel: one for one, its in origins if its.whole is whole and its.shape == pixels_of(one).shape
    }
    return [found[n] for n in sorted(found)]


def together(chosen: list["Layer"], window: Window, axes: str) -> tuple[Image, tuple[str, ...]]:
    """A `window` of these channels, whose axes are `axes`, as one image; and the arguments that pick it."""
    origins = [origin_of(one) for one in chosen]
    parts = [pixels_of(one)[window] for one in chosen]
    first = origins[0]
    if len(chosen) == 1 or first.whole is None:
        return replace(first.image, data=parts[0], axes=axes), first.arguments
    at = first.whole.axes.index("C")
    numbers = [origin.channel for origin in origins]
    shape = (*first.shape[:at], first.count, *first.shape[at:])
    image = replace(first.whole, data=np.broadcast_to(np.uint8(0), shape))
    arguments = first.arguments[:1]
    if len(numbers) < first.count:
        image = only_channels(image, numbers)
        kept = [word for origin in origins if not origin.transmitted for word in origin.arguments[1:]]
        arguments = (*arguments, *kept)
    data = np.stack(parts, at)
    axes = f"{axes[:at]}C{axes[at:]}"
    return replace(image, data=data, axes=axes, spacing=first.image.spacing), arguments


def pixels_of(layer: "Layer") -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def origin_of(layer: "Layer") -> Origin:
    """What is known of a layer: from our own reader, or from the file that it shows whole, or from the layer
    itself.
    """
    shape = tuple(pixels_of(layer).shape)
    origin = layer.metadata.get(_KEY)
    if origin is None and layer.source.path:
        with suppress(ValueError, OSError, ImportError):
            image = next(iter(fd.files.browse(layer.source.path).values()))
            if tuple(image.data.shape) == shape:
                image = replace(image, data=None)
                origin = Origin(image, (str(layer.source.path),), image, shape)
    if origin is not None and origin.shape != shape:  # It was cropped or edited, and is no longer the file.
        origin = Origin(origin.image)
    if origin is None or len(origin.image.axes) != len(shape):
        labels = "".join(str(label)[:1].upper() for label in layer.axis_labels)
        named = set(labels) <= set("TCZYX") and labels.endswith("YX")
        guess = ("Q" * layer.ndim + ("TCZYX" if layer.ndim > 4 else "TZYX"))[-layer.ndim :]
        origin = Origin(Image(None, (labels if named else guess) + "S" * layer.rgb))
    return replace(origin, image=replace(origin.image, spacing=_spacing(layer, origin.image)))


def _spacing(layer: "Layer", image: Image) -> dict[str, float]:
    """A layer's pixel size. A scale of 1 pixel says nothing, so the file's size then stands."""
    spacing = dict(image.spacing)
    for axis, scale, unit in zip(image.axes, layer.scale, layer.units, strict=False):
        if axis not in "ZYX":
            continue
        if unit.is_compatible_with("um"):
            size = abs(float((scale * unit).to("um").magnitude))
            spacing[axis] = spacing[axis] if math.isclose(size, spacing.get(axis, 0)) else size
        elif any(step != 1 for step in layer.scale[-2:]) and (scale != 1 or not image.spacing):
            spacing[axis] = abs(float(scale))
    return spacing


def like(layer: "Layer", name: str, corner: Any = None) -> Keywords:
    """The settings of a new layer that lies on `layer`, from the pixel `corner` on."""
    settings = {k: getattr(layer, k) for k in ("scale", "rotate", "shear", "affine", "units", "axis_labels")}
    shift = 0 if corner is None else layer.rotate @ (np.asarray(corner) * layer.scale)
    return settings | {"name": name, "translate": layer.translate + shift, "rgb": layer.rgb}
