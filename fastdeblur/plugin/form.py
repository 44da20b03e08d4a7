"""The widget's settings."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QHBoxLayout, QLabel, QLineEdit, QSlider, QWidget
from superqt import QCollapsible

import fastdeblur as fd

from ..files import Image
from . import layers

AUTOMATIC, LAYER, BEADS, MODEL = "automatic", "another layer", "beads in a layer", "a model"
_MICROSCOPES = ("", "widefield", "confocal", "lightsheet", "twophoton")
_FIGURES = {"na": "aperture", "wavelength": "emission, nm", "index": "immersion index"}
_REFINE = {"mend it if need be": None, "fit it freely": True, "use it as it is": False}


class Form(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.layer, self.psf_layer, self.psf, self.microscope, self.refine = (QComboBox() for _ in range(5))
        self.psf.addItems([AUTOMATIC, LAYER, BEADS, MODEL])
        self.microscope.addItems(_MICROSCOPES)
        self.refine.addItems(_REFINE)
        self.model, self.axes, self.voxel = QLineEdit("gaussian:1.5"), QLineEdit(), QLineEdit()
        self.figures = {name: QLineEdit() for name in _FIGURES}
        self.find_flaws = QCheckBox("find hot pixels, clipping and borders", checked=True)
        self.strength = QSlider(Qt.Orientation.Horizontal, minimum=-6, maximum=6, pageStep=1)
        for box in (self.layer, self.psf_layer):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self._filled: dict[str, str] = {}

        slider = QHBoxLayout()
        for part in (QLabel("smoother"), self.strength, QLabel("sharper")):
            slider.addWidget(part)
        self._rows = rows = QFormLayout(self)
        rows.setContentsMargins(0, 0, 0, 0)
        for title, part in (
            ("layer", self.layer),
            ("PSF", self.psf),
            ("PSF layer", self.psf_layer),
            ("model", self.model),
        ):
            rows.addRow(title, part)
        rows.addRow(slider)
        rows.addRow(self._more())
        self.psf.currentTextChanged.connect(self._show_source)
        self._show_source()

    def _more(self) -> QCollapsible:
        self.more, inside = QCollapsible("optics and other settings"), QWidget()
        rows = QFormLayout(inside)
        named = {"axes": self.axes, "voxel, \u00b5m": self.voxel, "microscope": self.microscope}
        named |= {title: self.figures[name] for name, title in _FIGURES.items()} | {"the PSF": self.refine}
        for title, part in named.items():
            rows.addRow(title, part)
        rows.addRow(self.find_flaws)
        self.more.addWidget(inside)
        return self.more

    def _show_source(self) -> None:
        source = self.psf.currentText()
        for part, shown in ((self.psf_layer, source in (LAYER, BEADS)), (self.model, source == MODEL)):
            part.setVisible(shown)
            self._rows.labelForField(part).setVisible(shown)

    def _texts(self) -> dict[str, str]:
        texts = {name: field.text().strip() for name, field in self.figures.items()}
        return texts | {
            "microscope": self.microscope.currentText(),
            "axes": self.axes.text().upper(),
            "voxel": self.voxel.text(),
        }

    def fill(self, image: Image) -> None:
        """With what is known of a layer."""

        def known(name: str) -> Any:
            value = image.instrument.get(name)
            if isinstance(value, list):  # By channel.
                return value[0] if len(value) == 1 else None
            return value

        self.axes.setText(image.axes)
        sizes = image.spacing if image.unit == "um" else {}
        self.voxel.setText(", ".join(f"{sizes[axis]:.5g}" for axis in "ZYX" if axis in sizes))
        self.microscope.setCurrentText(known("microscope") if known("microscope") in _MICROSCOPES else "")
        for name, field in self.figures.items():
            field.setText(f"{known(name):g}" if known(name) else "")
        self._filled = self._texts()

    def described(self, image: Image, from_file: bool) -> tuple[Image, list[str]]:
        """The image with the axes and voxel size in the form, and the flags that say those."""
        texts, flags = self._texts(), []
        if texts["voxel"] != self._filled["voxel"]:
            sizes = [_number("the voxel size", text) for text in texts["voxel"].replace(",", " ").split()]
            sizes = sizes * 2 if len(sizes) == 1 else sizes
            image = replace(image, unit="um", spacing=dict(zip("XYZ", sizes[::-1], strict=False)))
        if image.spacing and (texts["voxel"] != self._filled["voxel"] or not from_file):
            flags += ["--spacing", ",".join(f"{image.spacing[a]:g}" for a in "ZYX" if a in image.spacing)]
        if texts["axes"] != self._filled["axes"] or (not from_file and len(image.axes) > 2):
            flags += ["--axes", texts["axes"]]
        return replace(image, axes=texts["axes"]), flags

    def chosen_psf(self, image: Image, other: Any) -> tuple[str | Callable[[], Any], str]:
        """The PSF for `Run`, and its name in a command. `other` is the PSF's layer."""
        source, texts = self.psf.currentText(), self._texts()
        if source == MODEL:
            return self.model.text().strip(), self.model.text().strip()
        if source == AUTOMATIC:
            if all(texts[name] == self._filled[name] for name in (*_FIGURES, "microscope")):
                return "auto", "auto"
            kind = texts["microscope"] or "widefield"
            names = [name for name in _FIGURES if texts[name] and (kind, name) != ("twophoton", "wavelength")]
            spec = f"{kind}:" + ",".join(f"{name}={_number(_FIGURES[name], texts[name]):g}" for name in names)
            return spec, spec
        if other is None:
            raise ValueError("choose the layer that holds the PSF or the beads")
        origin = layers.origin_of(other)
        name = ("beads:" if source == BEADS else "") + (
            origin.arguments[0] if origin.arguments else "PSF_FILE"
        )
        return partial(_from_layer, layers.pixels_of(other), origin.image, image, source == BEADS), name

    def options(self) -> dict[str, Any]:
        """Those that differ from the defaults."""
        options: dict[str, Any] = {}
        if steps := self.strength.value():
            options |= {"prior": "adaptive", "weight": float(f"{0.01 * 2 ** (-steps / 2):.2g}")}
        if (refine := _REFINE[self.refine.currentText()]) is not None:
            options["refine"] = refine
        if not self.find_flaws.isChecked():
            options["find_flaws"] = False
        return options


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}") from None


def _from_layer(pixels: Any, own: Image, image: Image, beads: bool) -> Any:
    psf = fd.psf.measure(np.squeeze(pixels)) if beads else np.squeeze(pixels)
    old, new = ([one.spacing.get(axis) for axis in "ZYX"[-np.ndim(psf) :]] for one in (own, image))
    if all(old) and all(new) and not np.allclose(old, new, rtol=0.02):  # type: ignore[arg-type]
        return fd.psf.resample(psf, old, new)  # type: ignore[arg-type]
    return psf
