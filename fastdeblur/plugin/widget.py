"""The widget: pick a layer, and press one button."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import napari
import numpy as np
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QHBoxLayout, QLabel, QLineEdit, QProgressBar, QPushButton, QVBoxLayout, QWidget

from . import layers
from .form import Form
from .task import Run, Task, command

_PREVIEW = {False: 512, True: 160}  # The longest side, by whether the image is a stack.


def _cancel_all(tasks: list[Task]) -> None:
    for task in tasks:
        task.cancel()


class DeblurWidget(QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self.viewer: Any = napari_viewer
        self.form, self.progress, self.message, self.command = Form(), QProgressBar(), QLabel(), QLineEdit()
        self.run_button, self.preview_button, self.cancel_button = map(
            QPushButton, ("Deblur", "Preview", "Cancel")
        )
        self.extras = {name: QPushButton(name) for name in ("PSF", "residuals", "left out")}
        self._tasks: list[Task] = []  # The one that is running, if any.
        self._then: Callable[[Any], None] = print
        self._last: Any = None
        self._preview: Any = None
        self._timer = QTimer(self, interval=50)
        self._lay_out()
        self._connect()
        self._list_layers()
        self._show_state()

    def _lay_out(self) -> None:
        self.message.setWordWrap(True)
        self.message.setTextFormat(Qt.TextFormat.PlainText)
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.command.setReadOnly(True)
        self.command.setPlaceholderText("the command that repeats a run in a batch")
        column = QVBoxLayout(self)
        column.addWidget(self.form)
        for parts in (
            (self.run_button, self.preview_button, self.cancel_button),
            (self.progress,),
            (self.message,),
            (QLabel("add"), *self.extras.values()),
            (self.command,),
        ):
            column.addLayout(row := QHBoxLayout())
            for part in parts:
                row.addWidget(part)
        column.addStretch()

    def _connect(self) -> None:
        self.run_button.clicked.connect(lambda: self._run(preview=False))
        self.preview_button.clicked.connect(lambda: self._run(preview=True))
        self.cancel_button.clicked.connect(self._cancel)
        for name, button in self.extras.items():
            button.clicked.connect(lambda _=False, name=name: self._add_extra(name))
        self.form.layer.currentIndexChanged.connect(self._fill)
        self._timer.timeout.connect(self._poll)
        for event in (self.viewer.layers.events.inserted, self.viewer.layers.events.removed):
            event.connect(self._list_layers)
        tasks = self._tasks  # By then `self` is gone.
        self.destroyed.connect(lambda: _cancel_all(tasks))

    def _list_layers(self) -> None:
        images = [
            one
            for one in self.viewer.layers
            if isinstance(one, napari.layers.Image) and one is not self._preview
        ]
        with suppress(RuntimeError):  # The widget is gone.
            before = self.form.layer.currentData()
            for box in (self.form.layer, self.form.psf_layer):
                chosen = (
                    box.currentData() if box.currentData() in images else self.viewer.layers.selection.active
                )
                box.blockSignals(True)
                box.clear()
                for layer in images:
                    box.addItem(layer.name, layer)
                box.setCurrentIndex(images.index(chosen) if chosen in images else len(images) - 1)
                box.blockSignals(False)
            if self.form.layer.currentData() is not before:
                self._fill()
            if not images:
                self._cancel()
            self._show_state()

    def _fill(self) -> None:
        if (layer := self.form.layer.currentData()) is not None:
            self.form.fill(layers.origin_of(layer).image)

    def _show_state(self) -> None:
        busy = bool(self._tasks)
        for button in (self.run_button, self.preview_button):
            button.setEnabled(not busy and self.form.layer.count() > 0)
        self.cancel_button.setEnabled(busy)
        self.progress.setVisible(busy)
        for button in self.extras.values():
            button.setEnabled(not busy and self._last is not None)

    def _run(self, preview: bool) -> None:
        layer, options = self.form.layer.currentData(), self.form.options()
        try:
            origin = layers.origin_of(layer)
            image, flags = self.form.described(origin.image, from_file=bool(origin.arguments))
            psf, psf_name = self.form.chosen_psf(image, self.form.psf_layer.currentData())
        except ValueError as error:
            self._say(error)
            return
        window = self._in_view(layer, image.axes) if preview else ()
        run = Run(
            replace(image, data=layers.pixels_of(layer)[window] if window else layers.pixels_of(layer)),
            psf,
            options,
        )
        self.command.setText(command(origin.arguments, psf_name, flags, options))
        self.command.setCursorPosition(0)
        self._start(run, lambda value: self._add_result(layer, window, *value))

    def _in_view(self, layer: Any, axes: str) -> tuple[slice, ...]:
        """The middle of what is shown, at the present time point and in all its depth."""
        shape, point = layers.pixels_of(layer).shape, np.array(self.viewer.dims.point, float)
        shown = list(self.viewer.dims.displayed)
        point[shown] = self.viewer.camera.center[-len(shown) :]
        middle, window = np.round(layer.world_to_data(point)).astype(int), []
        seen = np.ptp(layer.corner_pixels, axis=0) * layer.downsample_factors[layer.data_level] + 1
        for letter, at, n, span in zip(axes, middle, shape, seen, strict=False):
            side = n if letter in "ZC" else 1
            if letter in "YX":
                side = int(np.clip(span, 64, _PREVIEW["Z" in axes]))
            start = int(np.clip(at - side // 2, 0, max(n - side, 0)))
            window.append(slice(start, start + side))
        return tuple(window)

    def _start(self, work: Callable[[Callable[[float], None]], Any], then: Callable[[Any], None]) -> None:
        self._tasks.append(Task(work))
        self._then = then
        self.message.setText("Working. The very first run also compiles, which takes some seconds.")
        self.progress.setRange(0, 0)
        self._timer.start()
        self._show_state()

    def _cancel(self) -> None:
        _cancel_all(self._tasks)

    def _poll(self) -> None:
        (task,) = self._tasks
        if task.running:
            if task.share:
                self.progress.setRange(0, 100)
                self.progress.setValue(round(100 * task.share))
            return
        self._timer.stop()
        self._tasks.clear()
        if task.cancelled:
            self._say("cancelled")
        elif task.error is not None:
            self._say(task.error)
        else:
            self._then(task.value)
        self._show_state()

    def _say(self, *things: object) -> None:
        sentences = [str(thing) or type(thing).__name__ for thing in things]
        self.message.setText(
            "\n\n".join(
                f"{text[0].upper()}{text[1:].rstrip('.')}.".replace("Psf", "The PSF") for text in sentences
            )
        )

    def _add_result(self, layer: Any, window: tuple[slice, ...], image: Any, result: Any) -> None:
        if self._preview in self.viewer.layers:
            self.viewer.layers.remove(self._preview)
        place = layers.like(
            layer,
            f"{layer.name} {'preview' if window else 'deblurred'}",
            [side.start for side in window] or None,
        )
        looks = {key: getattr(layer, key) for key in ("colormap", "gamma", "blending")}
        if window:  # It hides the part of the layer that it stands for.
            looks["blending"] = "translucent"
        if layer.rgb or not isinstance(result.image, np.ndarray):
            looks["contrast_limits"] = layer.contrast_limits
        added = napari.layers.Image(result.image, **place, **looks)
        self._preview, self._last = added if window else None, (place, image, result)
        self.viewer.add_layer(added)
        layer.visible = bool(window)
        done = (
            "the result is computed as it is shown"
            if result.reason == "lazy"
            else f"done in {result.timing.total:.1f} s"
        )
        self._say(done, *result.notes)

    def _add_extra(self, name: str) -> None:
        place, image, result = self._last
        place = place | {"name": f"{place['name']}: {name}"}

        def made(_: object) -> Any:
            if name == "PSF":
                return np.asarray(result.psf[0] if isinstance(result.psf, tuple) else result.psf)
            values = result.residuals(image) if name == "residuals" else result.flaws
            return values.max(-1) if place["rgb"] else values

        def add(values: Any) -> None:
            flat = {key: value for key, value in place.items() if key != "rgb"}
            if name == "PSF":
                along = {key: place[key][-values.ndim :] for key in ("scale", "units", "translate")}
                self.viewer.add_image(
                    values, name=place["name"], colormap="magma", gamma=0.4, rgb=False, **along
                )
            elif name == "residuals":
                self.viewer.add_image(
                    np.nan_to_num(values), colormap="PiYG", contrast_limits=(-4, 4), rgb=False, **flat
                )
            else:
                self.viewer.add_labels(values.astype(np.uint8), **flat)
            self._say(f"added {place['name']}")

        self._start(made, add)
