"""From files to napari's layers, and from layers to images. Nothing here needs Qt."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import fastdeblur as fd

from ..files import Image

LayerData = tuple[Any, dict[str, Any], str]
_KEY = "fastdeblur"
_IN_MEMORY = 1 << 26  # Larger images are read as they are shown.
_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")


@dataclass(frozen=True)
class Origin:
    """What a layer's file said about it, and the arguments that pick it there."""

    image: Image  # Without its data.
    arguments: tuple[str, ...] = ()


def reader_for(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Of folders, only Zarr stores are ours."""
    paths = [Path(one) for one in ([path] if isinstance(path, str) else path)]
    ours = all(
        not one.is_dir()
        or (one / "zarr.json").exists()
        or (one / ".zattrs").exists()
        or one.suffix == ".zarr"
        for one in paths
    )
    return read if ours else None


def read(path: str | list[str]) -> list[LayerData]:
    """A layer for each channel of each image."""
    layers = []
    for one in [path] if isinstance(path, str) else path:
        for name, image in (images := fd.files.browse(one)).items():
            title = " ".join([Path(one).name.partition(".")[0], *([image.name] if len(images) > 1 else [])])
            layers += _layers(image, title, (name if len(images) > 1 else str(one),))
    return layers


def sample() -> list[LayerData]:
    from ..simulation import cells

    optics = {"na": 1.2, "index": 1.333, "wavelength": [520.0], "microscope": ["widefield"]}
    psf = fd.psf.widefield(1.2, 520, 1.333, (0.05, 0.05))
    counts = fd.simulate(cells(512), psf, peak=400, boundary="open")[1].astype(np.uint16)
    return _layers(Image(counts, "YX", {"Y": 0.05, "X": 0.05}, instrument=optics), "blurred cells", ())


def _layers(image: Image, title: str, arguments: tuple[str, ...]) -> list[LayerData]:
    parts = _channels(image)
    layers = []
    for number, part in enumerate(parts):
        data = part.data
        if math.prod(data.shape) <= _IN_MEMORY:
            data = np.asarray(data)
        else:
            import dask.array as da

            chunks = [
                min(n, 2048) if axis in "YXS" else 1 for axis, n in zip(part.axes, data.shape, strict=True)
            ]
            data = da.from_array(data, chunks, name=False, meta=np.empty((0,) * data.ndim, data.dtype))
        rgb = part.axes.endswith("S") and data.shape[-1] in (3, 4)
        axes = part.axes[:-1] if rgb else part.axes
        picked = ("--channel", str(number)) if len(parts) > 1 else ()
        settings = {
            "name": " ".join([title, *(part.channels or ([str(number)] if picked else []))]),
            "rgb": rgb,
            "scale": [part.spacing.get(axis, 1.0) for axis in axes],
            "units": [part.unit if axis in part.spacing else "pixel" for axis in axes],
            "axis_labels": [axis.lower() for axis in axes],
            "metadata": {_KEY: Origin(replace(part, data=None), (*arguments, *picked) if arguments else ())},
        }
        if picked:
            settings |= {"colormap": _COLOURS[number % len(_COLOURS)], "blending": "additive"}
        layers.append((data, settings, "image"))
    return layers


def _channels(image: Image) -> list[Image]:
    if "C" not in image.axes:
        return [image]
    return [image.channel(number) for number in range(image.data.shape[image.axes.index("C")])]


def pixels_of(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def origin_of(layer: Any) -> Origin:
    """From our own reader, or else from the file that the layer shows whole, or else from the layer."""
    shape, origin = tuple(pixels_of(layer).shape), layer.metadata.get(_KEY)
    if origin is None and layer.source.path:
        with suppress(ValueError, OSError, ImportError):
            image = next(iter(fd.files.browse(layer.source.path).values()))
            if tuple(image.data.shape) == shape:
                origin = Origin(replace(image, data=None), (str(layer.source.path),))
    if origin is None or len(origin.image.axes) != len(shape):
        labels = "".join(str(label)[:1].upper() for label in layer.axis_labels)
        named = set(labels) <= set("TCZYX") and labels.endswith("YX")
        guess = ("Q" * layer.ndim + ("TCZYX" if layer.ndim > 4 else "TZYX"))[-layer.ndim :]
        origin = Origin(Image(None, (labels if named else guess) + "S" * layer.rgb))
    return replace(origin, image=replace(origin.image, spacing=_spacing(layer, origin.image)))


def _spacing(layer: Any, image: Image) -> dict[str, float]:
    """A scale of 1 pixel says nothing, so the file's figure stands."""
    spacing = dict(image.spacing)
    for axis, scale, unit in zip(image.axes, layer.scale, layer.units, strict=False):
        if axis not in "ZYX":
            continue
        if unit.is_compatible_with("um"):
            spacing[axis] = abs(float((scale * unit).to("um").magnitude))
        elif any(step != 1 for step in layer.scale[-2:]):
            spacing[axis] = abs(float(scale))
    return spacing


def like(layer: Any, name: str, corner: Any = None) -> dict[str, Any]:
    """The settings of a new layer that lies on `layer`, from the pixel `corner` on."""
    settings = {
        key: getattr(layer, key) for key in ("scale", "rotate", "shear", "affine", "units", "axis_labels")
    }
    shift = 0 if corner is None else layer.rotate @ (np.asarray(corner) * layer.scale)
    return settings | {"name": name, "translate": layer.translate + shift, "rgb": layer.rgb}
