"""The layers that runs add to the viewer."""

from collections.abc import Callable
from typing import Any

import napari
import numpy as np
from napari.layers import Layer

import fastdeblur as fd

from ..arrays import Window
from ..model.image import Image
from ..report import significance
from . import layers

EXTRAS = {
    "PSF": "Add the PSF that was used, as a layer.",
    "Residuals": "Add the data less the result blurred again, in sigmas. It should look like even noise.",
    "Features": "Mark the features that stand clear of their error in blue, and the doubtful ones in orange.",
    "Flaws": "Add the pixels that were left out: hot pixels, cosmic rays, clipping and blank borders.",
}
_PREVIEW = {False: 512, True: 160}  # The longest side, by whether the image is a stack.
_SOURCE = "deblurred from"


def in_view(viewer: "napari.Viewer", layer: Layer, axes: str, neighbours: int) -> Window:
    """The middle of what is shown, in all its depth, at the present time point and its `neighbours`."""
    shape = layers.pixels_of(layer).shape
    point = np.array(viewer.dims.point, float)
    shown = list(viewer.dims.displayed)
    point[shown] = viewer.camera.center[-len(shown) :]
    middle = np.round(layer.world_to_data(point)).astype(int)
    window = []
    spans = np.ptp(layer.corner_pixels, axis=0) * layer.downsample_factors[layer.data_level] + 1
    for letter, at, n, span in zip(axes, middle, shape, spans, strict=False):
        side = n if letter in "ZC" else 1
        if letter == ("T" if "T" in axes else "Q"):
            side = 2 * neighbours + 1
        if letter in "YX":
            side = int(np.clip(span, 64, _PREVIEW["Z" in axes]))
        start = int(np.clip(at - side // 2, 0, max(n - side, 0)))
        window.append(slice(start, start + side))
    return tuple(window)


class Results:
    """The layers that runs have added to the viewer, each paired with its input."""

    def __init__(self, viewer: "napari.Viewer") -> None:
        self._viewer = viewer
        self._pairs: list[tuple[Layer, Layer]] = []  # Of the last run: each input with its result.
        self._preview: object = None  # What the last run was of, if it was a preview.
        self._last: Any = None

    @property
    def any(self) -> bool:
        return any(added in self._viewer.layers for _, added in self._pairs)

    def is_input(self, layer: Layer) -> bool:
        return isinstance(layer, napari.layers.Image) and _SOURCE not in layer.metadata

    def source_of(self, layer: Layer) -> Any:
        if layer is None or _SOURCE not in layer.metadata:
            return layer
        return next((one for one in self._viewer.layers if one.unique_id == layer.metadata[_SOURCE]), None)

    def previews(self, key: object) -> bool:
        return bool(self.any and key == self._preview)

    def drop_preview(self) -> None:
        if self._preview is not None:
            for added in (added for _, added in self._pairs if added in self._viewer.layers):
                self._viewer.layers.remove(added)
            self._pairs = []
            self._preview = None

    def show_original(self, original: bool) -> None:
        for layer, added in self._pairs:
            for earlier in self._viewer.layers:
                if earlier.metadata.get(_SOURCE) == layer.unique_id:
                    earlier.visible = False
            layer.visible = original or self._preview is not None
            added.visible = not original

    def stretch(self, own: bool) -> None:
        """Show each result under contrast limits of its `own`, or under its input's."""
        for layer, added in self._pairs:
            added.contrast_limits = (own and layers.limits(added.data)) or _limits_of(layer)

    @property
    def too_bright(self) -> bool:
        """Whether a result lies far above its input's limits, as when haze has been gathered."""
        tops = (((layers.limits(added.data) or (0, 0))[1], _limits_of(old)[1]) for old, added in self._pairs)
        return any(new > 3 * abs(old) for new, old in tops)

    def add(self, chosen: list[Layer], window: Window, key: object, image: Image, result: fd.Result) -> None:
        """A layer for each channel that was restored. A preview hides the part that it stands for."""
        selected = self.source_of(self._viewer.layers.selection.active)
        self.drop_preview()
        self._pairs = []
        self._preview = key
        places = []
        for number, layer in enumerate(chosen):
            if len(chosen) > 1 and layers.origin_of(layer).transmitted:
                continue
            name = f"{layer.name} {'preview' if window else 'deblurred'}"
            corner = [s.start for s in window]
            place = layers.like(layer, name, corner or None) | {"metadata": {_SOURCE: layer.unique_id}}
            looks = {key: getattr(layer, key) for key in ("colormap", "gamma", "opacity", "blending")}
            if window and not self._pairs:
                looks["blending"] = "translucent_no_depth"
            index = (slice(None),) * image.axes.index("C") + (number,) if len(chosen) > 1 else ()
            if result.image.ndim > image.data.ndim:  # A camera's RAW file comes out in colour.
                place["rgb"] = True
                del looks["colormap"]
            added = napari.layers.Image(
                result.image[index], contrast_limits=_limits_of(layer), **place, **looks
            )
            low, high = map(float, layer.contrast_limits_range)
            peak = float(added.data.max()) if isinstance(added.data, np.ndarray) else high
            added.contrast_limits_range = low, max(high, peak)
            self._pairs.append((layer, added))
            places.append((number, index, place))
        for _, added in self._pairs:
            self._viewer.add_layer(added)
        self._last = places, image, result
        self.show_original(False)
        results = (added for layer, added in self._pairs if layer == selected and not window)
        self._viewer.layers.selection.active = next(results, selected)

    def extra(self, name: str) -> tuple[Callable[[], Any], Callable[[Any], str]]:
        """How to make one of `EXTRAS` for the selected channel; and how to add it, which gives its name."""
        places, image, result = self._last
        selected = self.source_of(self._viewer.layers.selection.active)
        at = next((n for n, (layer, _) in enumerate(self._pairs) if layer == selected), 0)
        number, index, place = places[at]
        title = f"{place['name']}: {name}"
        flat = {k: v for k, v in place.items() if k not in ("rgb", "name")}

        def grey(values: Any) -> Any:
            return values.max(-1) if values.ndim > len(place["scale"]) else values

        def make() -> Any:
            if name == "PSF":
                return np.asarray(result.psf[number] if isinstance(result.psf, tuple) else result.psf)
            if name == "Features":
                return significance.verdicts(grey(result.significance(image)[index]))
            return grey((result.residuals(image) if name == "Residuals" else result.flaws)[index])

        def add(values: Any) -> str:
            if name == "PSF":
                along = {key: place[key][-values.ndim :] for key in ("scale", "units", "translate")}
                looks = {"colormap": "magma", "gamma": 0.4, "metadata": place["metadata"]}
                self._viewer.add_image(values, name=title, rgb=False, **looks, **along)
            elif name == "Residuals":
                looks = {"colormap": "PiYG", "contrast_limits": (-4, 4)}
                self._viewer.add_image(np.nan_to_num(values), name=title, rgb=False, **looks, **flat)
            elif name == "Features":
                _, doubtful, clear = significance.COLOURS
                colours = {None: "transparent", 1: doubtful, 2: clear}
                self._viewer.add_labels(values, name=title, colormap=colours, opacity=0.5, **flat)
            else:
                self._viewer.add_labels(values.astype(np.uint8), name=title, **flat)
            return title

        return make, add


def _limits_of(layer: Layer) -> list[float]:
    return list(map(float, layer.contrast_limits))
