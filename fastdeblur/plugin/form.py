"""The widget's settings, and the run that they describe."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QSlider,
    QSpinBox,
    QStyle,
    QWidget,
)
from superqt import QCollapsible

import fastdeblur as fd

from ..arrays import Keywords, Window
from ..inputs import with_saved
from ..model.image import BY_CHANNEL, Image, of_channel
from ..psf.specs import MICROSCOPES
from . import layers
from .task import Call, command

AUTOMATIC = "automatic"
LAYER = "a layer"
BEADS = "beads in a layer"
MODEL = "a model"
_MICROSCOPES = {
    "": "",
    "widefield": "widefield",
    "confocal": "confocal",
    "spinning disc": "spinningdisc",
    "STED": "sted",
    "light sheet": "lightsheet",
    "two-photon": "twophoton",
}
_PARAMETERS = {  # Each one's label and tooltip.
    "na": ("NA", "The objective's numerical aperture, as on its barrel."),
    "index": ("Immersion RI", "The immersion medium's refractive index: air 1, water 1.33, oil 1.515."),
    "wavelength": ("Emission (nm)", "The emission wavelength of this channel."),
    "excitation": ("Excitation (nm)", "The laser's wavelength, for a confocal or two-photon microscope."),
    "thickness": ("Sheet (\u00b5m)", "The thickness of a light sheet, at half maximum."),
}
_MOST_NEIGHBOURS = 20
_REFINE = {"automatic": None, "fit freely": True, "off": False}


class Form(QWidget):
    """The widget's settings."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.layer = QComboBox()
        self.psf_layer = QComboBox()
        self.psf = QComboBox()
        self.microscope = QComboBox()
        self.refine = QComboBox()
        self.psf.addItems([AUTOMATIC, LAYER, BEADS, MODEL])
        self.microscope.addItems(_MICROSCOPES)
        self.refine.addItems(_REFINE)
        self.model = QLineEdit("gaussian:1.5")
        self.setup = QLineEdit(placeholderText="none")
        browse = self.setup.addAction(
            self.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon),
            QLineEdit.ActionPosition.TrailingPosition,
        )
        browse.triggered.connect(self._pick_setup)
        self.axes = QLineEdit()
        self.voxel = QLineEdit()
        self.parameters = {name: QLineEdit() for name in _PARAMETERS}
        self.all_channels = QCheckBox("All channels", checked=True)
        self.find_flaws = QCheckBox("Find hot pixels", checked=True)
        self.add_residuals = QCheckBox("Add residuals, for measuring")
        self.neighbours = QSpinBox(minimum=0, maximum=_MOST_NEIGHBOURS)
        self.strength = QSlider(Qt.Orientation.Horizontal, minimum=-6, maximum=6, pageStep=1)
        for box in (self.layer, self.psf_layer):
            box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self._filled: dict[str, str] = {}
        self._several = False
        self.more = QCollapsible("Optics")
        inside = QWidget()
        self.more.setToolTip("Filled in from the file. Correct it here.")
        self._rows = QFormLayout(self)
        self._optics = QFormLayout(inside)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._add(
            self._rows,
            ("Image", self.layer, "The layer to restore. It follows the selection."),
            ("", self.all_channels, "Restore every fluorescence channel of this layer's file."),
            ("Set-up", self.setup, "A file that --save-setup wrote. What you change here overrules it."),
            ("PSF", self.psf, "Automatic takes the file's optics, or else beads or stars in the image."),
            ("PSF layer", self.psf_layer, "The layer with the PSF or the beads."),
            ("Model", self.model, "Such as gaussian:1.5 (sigma in pixels), or moffat:3 (FWHM in pixels)."),
            ("Sharpness", self.strength, "Left is smoother, and right is sharper and noisier."),
            ("Neighbours", self.neighbours, "For a dim time-lapse: the frames on each side that help."),
            ("", self.add_residuals, "Keep the noise in the result, so that faint light is unbiased."),
        )
        self._add(
            self._optics,
            (
                "Axes",
                self.axes,
                "A letter for each axis: T is time, and Z is depth. Only Z, Y and X are deblurred.",
            ),
            ("Voxel size (\u00b5m)", self.voxel, "Along z, y and x; or y and x."),
            ("Microscope", self.microscope, "The kind of microscope, for the PSF that is computed."),
            *((label, self.parameters[name], tip) for name, (label, tip) in _PARAMETERS.items()),
            ("PSF check", self.refine, "Automatic fits only aberration that was left unstated."),
            ("", self.find_flaws, "Leave out hot pixels, cosmic rays, clipping and blank borders."),
        )
        self.more.addWidget(inside)
        self._rows.addRow(self.more)
        self.changed.connect(self._show_what_applies)
        self._show_what_applies()

    def _add(self, rows: QFormLayout, *controls: tuple[str, Any, str]) -> None:
        for label, part, tip in controls:
            part.setToolTip(tip)
            rows.addRow(label, part)
            names = ("editingFinished", "currentTextChanged", "toggled", "valueChanged")
            signal = next(getattr(part, name) for name in names if hasattr(part, name))
            signal.connect(lambda *_: self.changed.emit())

    def _pick_setup(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Set-up", self.setup.text(), "Set-ups (*.toml)")[0]:
            self.setup.setText(name)
            self.changed.emit()

    def _applies(self, parameter: str) -> bool:
        return _takes(_MICROSCOPES[self.microscope.currentText()] or "widefield", parameter)

    def _show_what_applies(self) -> None:
        source = self.psf.currentText()
        self._rows.setRowVisible(self.psf_layer, source in (LAYER, BEADS))
        self._rows.setRowVisible(self.model, source == MODEL)
        self._rows.setRowVisible(self.all_channels, self._several)
        self._rows.setRowVisible(self.neighbours, self._is_series())
        for name, field in self.parameters.items():
            self._optics.setRowVisible(field, self._applies(name))

    def _is_series(self) -> bool:
        return bool(set(self.axes.text().upper()) & set("TQ"))

    def neighbour_count(self) -> int:
        """The frames on each side that a run draws on."""
        return int(self.neighbours.value()) if self._is_series() else 0

    def _texts(self) -> dict[str, str]:
        texts = {name: field.text().strip() for name, field in self.parameters.items()}
        kind = _MICROSCOPES[self.microscope.currentText()]
        return texts | {"microscope": kind, "axes": self.axes.text().upper(), "voxel": self.voxel.text()}

    def state(self) -> tuple[Any, ...]:
        """The settings, as a value that is equal only for runs that would be the same."""
        sources = self.psf.currentText(), self.psf_layer.currentText(), self.model.text()
        return *sources, self.all_channels.isChecked(), self._texts(), self._options()

    def fill(self, origin: layers.Origin, several: bool) -> None:
        """Fill in what is known of a layer, which may be one of `several` channels."""
        image = origin.image
        self._several = several

        def known(name: str) -> Any:
            value = image.instrument.get(name)
            return (value[0] if len(value) == 1 else None) if isinstance(value, list) else value

        self.axes.setText(image.axes)
        sizes = image.spacing if image.unit == "um" else {}
        self.voxel.setText(", ".join(f"{sizes[axis]:.5g}" for axis in "ZYX" if axis in sizes))
        self.microscope.setCurrentText({v: k for k, v in _MICROSCOPES.items()}.get(known("microscope"), ""))
        for name, field in self.parameters.items():
            field.setText(f"{known(name):g}" if known(name) else "")
        self._filled = self._texts()
        self._show_what_applies()

    def run_for(self, layer: Layer, chosen: list[Layer], window: Window) -> tuple[Call, str]:
        """Describe the run of a `window` of the `chosen` channels.

        Also returns the command that repeats it, if one can.
        """
        origin = layers.origin_of(layer)
        texts = self._texts()
        image, arguments = layers.together(chosen, window, texts["axes"])
        flags = []
        if texts["axes"] != self._filled["axes"]:
            axes = texts["axes"]
            if origin.whole and "C" in origin.whole.axes:  # The file has the axis that its layers lack.
                at = origin.whole.axes.index("C")
                axes = f"{axes[:at]}C{axes[at:]}"
            flags = ["--axes", axes]
        if texts["voxel"] != self._filled["voxel"]:
            sizes = [_number("the voxel size", text) for text in texts["voxel"].replace(",", " ").split()]
            sizes = sizes * 2 if len(sizes) == 1 else sizes
            image = replace(image, unit="um", spacing=dict(zip("XYZ", sizes[::-1], strict=False)))
        if image.spacing and origin.whole and image.spacing != origin.whole.spacing:
            flags += ["--spacing", ",".join(repr(image.spacing[a]) for a in "ZYX" if a in image.spacing)]
        psf = self._psf(image, chosen.index(layer), len(chosen))
        options = self._options()
        line = command(arguments, psf, flags, options) if arguments and not callable(psf) else ""
        return Call(image, psf, options), line

    def _psf(self, image: Image, picked: int, count: int) -> list[str] | Callable[[], Any]:
        """One spec, one a channel, or a way to an array. A corrected wavelength is the `picked` one's."""
        source = self.psf.currentText()
        texts = self._texts()
        if source == MODEL:
            return [self.model.text().strip()]
        if source == AUTOMATIC:
            edited = [name for name in _PARAMETERS if texts[name] != self._filled[name] and texts[name]]
            if not edited and texts["microscope"] == self._filled["microscope"]:
                return ["auto"]
            specs = [self._corrected(image, number, edited, number == picked) for number in range(count)]
            return specs if len(set(specs)) > 1 else specs[:1]
        if (other := self.psf_layer.currentData()) is None:
            raise ValueError("choose the layer that holds the PSF or the beads")
        if len((origin := layers.origin_of(other)).arguments) == 1:
            return [("beads:" if source == BEADS else "") + origin.arguments[0]]
        return partial(_from_layer, layers.pixels_of(other), origin.image, image, source == BEADS)

    def _corrected(self, image: Image, channel: int, edited: list[str], picked: bool) -> str:
        """One channel's spec, with the `edited` parameters. Its microscope stays unless that was edited."""
        texts = self._texts()
        kind = texts["microscope"]
        if kind == self._filled["microscope"] and of_channel(image, "microscope", channel) in MICROSCOPES:
            kind = of_channel(image, "microscope", channel)
        kind = kind or self._saved_microscope() or "widefield"
        names = [name for name in edited if _takes(kind, name) and (picked or name not in BY_CHANNEL)]
        values = (f"{name}={_number(_PARAMETERS[name][0], texts[name]):g}" for name in names)
        return f"{kind}:{','.join(values)}"

    def _saved_microscope(self) -> str:
        try:
            setup = with_saved({"setup": self.setup.text().strip() or None})[0]
        except OSError as error:
            raise ValueError(str(error)) from error
        return setup.shared.get("microscope", "") if setup else ""

    def _options(self) -> Keywords:
        """The options that differ from the defaults."""
        options: Keywords = {}
        if steps := self.strength.value():
            options |= {"prior": "adaptive", "weight": float(f"{0.01 * 2 ** (-steps / 2):.2g}")}
        if (refine := _REFINE[self.refine.currentText()]) is not None:
            options["refine"] = refine
        if not self.find_flaws.isChecked():
            options["find_flaws"] = False
        if self.add_residuals.isChecked():
            options["add_residuals"] = True
        if name := self.setup.text().strip():
            options["setup"] = name
        if self.neighbour_count():
            options["neighbours"] = self.neighbour_count()
        return options


def _takes(microscope: str, parameter: str) -> bool:
    return parameter in inspect.signature(MICROSCOPES[microscope]).parameters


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
