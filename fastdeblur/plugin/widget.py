"""The widget: select a layer, and press one button."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import napari
from napari.layers import Layer
from qtpy import QtWidgets
from qtpy.QtCore import QTimer

from ..arrays import Window
from . import layers, words
from .form import Form
from .results import EXTRAS, Results, in_view
from .task import Worker

_SETTLED = 350  # Milliseconds for which the view must be still before a preview follows it.


def _cancel_all(tasks: list[Worker]) -> None:
    for task in tasks:
        task.cancel()


def _button(text: str, tip: str, checkable: bool = False) -> QtWidgets.QPushButton:
    button = QtWidgets.QPushButton(text, checkable=checkable, toolTip=tip)
    button.setStyleSheet("QPushButton:checked { background: #2a6fb0 }")
    return button


class DeblurWidget(QtWidgets.QWidget):
    """The dock widget: a form, its buttons, and the messages of the last run."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self.viewer: Any = napari_viewer
        self.form = Form()
        self.progress = QtWidgets.QProgressBar()
        self.message = QtWidgets.QTextBrowser()
        self.run_button = _button("Deblur", "Restore the whole image, as new layers.")
        self.preview_button = _button("Preview", "Keep the middle of the view restored as you go.", True)
        self.cancel_button = _button("Cancel", "Stop the run.")
        self.compare_button = _button("Show original", "Switch between the original and the result.", True)
        self.stretch_button = _button("Own contrast", "Give results contrast limits of their own.", True)
        self.copy_button = _button("Copy command", "")
        self.extras = {name: _button(name, tip) for name, tip in EXTRAS.items()}
        self.command = ""

        self._results = Results(self.viewer)
        self._tasks = list[Worker]()  # The one that is running, if any.
        self._then: Callable[[Any], None] = print
        self._waiting: Callable[[], None] | None = None  # To start as soon as the running task has ended.
        self._previewing = False
        self._timer = QTimer(self, interval=50)
        self._settling = QTimer(self, interval=_SETTLED, singleShot=True)
        self._lay_out()
        self._connect()
        self._list_layers()

    def _lay_out(self) -> None:
        """Arrange the form and the buttons in rows."""
        self.message.setStyleSheet("background: transparent; border: none")
        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(self.form)
        running = (self.run_button, self.preview_button, self.cancel_button), (self.progress,)
        looking = (self.compare_button, self.stretch_button), self.extras.values()
        for parts in (*running, *looking, (self.copy_button,), (self.message,)):
            row = QtWidgets.QHBoxLayout()
            column.addLayout(row)
            for part in parts:
                row.addWidget(part)

    def _connect(self) -> None:
        """Connect the buttons, the timers and the viewer's events to their handlers."""
        self.run_button.clicked.connect(self._run_whole)
        self.preview_button.toggled.connect(self._toggle_preview)
        self.cancel_button.clicked.connect(self._cancel)
        self.compare_button.toggled.connect(self._results.show_original)
        self.stretch_button.toggled.connect(self._results.stretch)
        self.copy_button.clicked.connect(lambda: QtWidgets.QApplication.clipboard().setText(self.command))
        for name, button in self.extras.items():
            button.clicked.connect(lambda _=False, name=name: self._add_extra(name))
        self.form.layer.currentIndexChanged.connect(self._fill)
        self.form.changed.connect(self._follow)
        self._timer.timeout.connect(self._poll)
        self._settling.timeout.connect(lambda: self._next(partial(self._run, preview=True)))
        viewer = self.viewer
        listed = self.viewer.layers
        for event in (listed.events.inserted, listed.events.removed, listed.selection.events.active):
            event.connect(self._list_layers)
        for event in (viewer.camera.events.center, viewer.camera.events.zoom, viewer.dims.events.point):
            event.connect(self._follow)
        tasks = self._tasks  # By then `self` is gone.
        self.destroyed.connect(lambda: _cancel_all(tasks))

    def _list_layers(self) -> None:
        """The picker follows the selected layer. A result stands for the layer that it was made from."""
        images = [one for one in self.viewer.layers if self._results.is_input(one)]
        active = self._results.source_of(self.viewer.layers.selection.active)
        with suppress(RuntimeError):  # The widget is gone.
            before = self.form.layer.currentData()
            for box, first in ((self.form.layer, active), (self.form.psf_layer, None)):
                chosen = next((one for one in (first, box.currentData()) if one in images), None)
                box.blockSignals(True)
                box.clear()
                for layer in images:
                    box.addItem(layer.name, layer)
                box.setCurrentIndex(len(images) - 1 if chosen is None else images.index(chosen))
                box.blockSignals(False)
            if self.form.layer.currentData() != before:
                self._fill()
            if not images:
                self._cancel()
            self._show_state()

    def _fill(self) -> None:
        if (layer := self.form.layer.currentData()) is not None:
            self.form.fill(layers.origin_of(layer), len(layers.channels_with(layer, self.viewer.layers)) > 1)
            self._follow()

    def _show_state(self) -> None:
        """Enable the buttons that can be used now."""
        busy = bool(self._tasks)
        some = self.form.layer.count() > 0
        self.run_button.setEnabled(some and (self._previewing or not busy))
        self.preview_button.setEnabled(self.run_button.isEnabled())
        self.cancel_button.setEnabled(busy)
        self.progress.setVisible(busy)
        for button in (self.compare_button, self.stretch_button):
            button.setEnabled(self._results.any)
        for button in self.extras.values():
            button.setEnabled(self._results.any and not busy)
        self.copy_button.setEnabled(bool(self.command))
        self.copy_button.setToolTip(self.command or "After a run on a file: the command that repeats it.")

    def _follow(self) -> None:
        with suppress(RuntimeError):
            if self.preview_button.isChecked():
                self._settling.start()

    def _toggle_preview(self, on: bool) -> None:
        if on:
            self._next(partial(self._run, preview=True))
        else:
            self._cancel()
            self._results.drop_preview()
            self._show_state()

    def _run_whole(self) -> None:
        self.preview_button.setChecked(False)
        self._next(partial(self._run, preview=False))

    def _next(self, start: Callable[[], None]) -> None:
        """Start this, in place of what is running."""
        _cancel_all(self._tasks)
        self._waiting = start if self._tasks else None
        if not self._tasks:
            start()

    def _run(self, preview: bool) -> None:
        """Start a run on the chosen layer, or on the part of it that is in view if it is a `preview`."""
        if (layer := self.form.layer.currentData()) is None:
            return
        every = self.form.all_channels.isChecked()
        chosen = layers.channels_with(layer, self.viewer.layers) if every else [layer]
        axes = self.form.axes.text().upper()
        window = in_view(self.viewer, layer, axes, self.form.neighbour_count()) if preview else ()
        key = (layer.unique_id, window, self.form.state()) if preview else None
        if preview and self._results.previews(key):
            return
        try:
            run, self.command = self.form.run_for(layer, chosen, window)
        except ValueError as error:
            self._say(("error", str(error)))
            return
        self._previewing = preview
        self._start(run, partial(self._add_result, chosen, window, key))

    def _start(self, work: Callable[[Callable[[float], None]], Any], then: Callable[[Any], None]) -> None:
        self._tasks.append(Worker(work))
        self._then = then
        self._say(("note", "working. The very first run also compiles, which takes some seconds"))
        self.progress.setRange(0, 0)
        self._timer.start()
        self._show_state()

    def _cancel(self) -> None:
        self._waiting = None
        self._settling.stop()
        _cancel_all(self._tasks)

    def _poll(self) -> None:
        """Show the running task's progress, and deal with its outcome once it has ended."""
        (task,) = self._tasks
        if task.running:
            if task.share:
                self.progress.setRange(0, 100)
                self.progress.setValue(round(100 * task.share))
            return
        self._timer.stop()
        self._tasks.clear()
        self._previewing = False
        waiting = self._waiting
        self._waiting = None
        self._show_state()
        if task.cancelled:
            self._say(("note", "cancelled"))
        elif task.error is not None:
            self._say(("error", str(task.error) or type(task.error).__name__))
        else:
            self._then(task.value)
        if waiting:
            waiting()
        self._show_state()

    def _say(self, *messages: tuple[str, str]) -> None:
        self.message.setHtml(words.shown(messages))

    def _add_result(self, chosen: list[Layer], window: Window, key: object, value: Any) -> None:
        """Add a finished run's layers to the viewer, and show its notes."""
        image, result = value
        self.compare_button.setChecked(False)
        self._results.add(chosen, window, key, image, result)
        lazy = result.reason == "lazy"
        done = "it is computed as it is shown" if lazy else f"done in {result.timing.total:.1f} s"
        notes = [
            ("warning" if finding.warning or finding in image.findings else "note", finding.message)
            for finding in result.findings
        ]
        if "Q" in image.axes:
            notes.append(
                ("note", "the file does not say what its stack is; for depth, put Z for Q in --axes")
            )
        if self.stretch_button.isChecked():
            self._results.stretch(own=True)
        elif self._results.too_bright:
            notes.insert(0, ("note", 'the result is far brighter than its input: press "Own contrast"'))
        self._say(("note", done), *sorted(notes, key=lambda one: one[0] == "note"))

    def _add_extra(self, name: str) -> None:
        make, add = self._results.extra(name)
        self._start(lambda _: make(), lambda values: self._say(("note", f"added {add(values)}")))
