"""The real widget in a real viewer. Each story has a process of its own."""

import importlib.util
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fastdeblur as fd
from fastdeblur.files import formats
from fastdeblur.plugin import words
from fastdeblur.simulation import cells

has_screen = sys.platform != "linux" or os.environ.get("DISPLAY")
has_qt = any(map(importlib.util.find_spec, ("PySide6", "PyQt6", "PyQt5")))
needs_viewer = pytest.mark.skipif(
    not (importlib.util.find_spec("napari") and has_qt and has_screen),
    reason="the napari plugin's tests need napari, a Qt binding and a screen, as .ci/run sets up",
)


def test_the_manifest_lists_every_format():
    manifest = (Path(fd.__file__).parent / "napari.yaml").read_text()
    for endings in formats.FORMATS.values():
        assert all(f'"*{ending}"' in manifest for ending in endings.written + endings.read_only)


@pytest.mark.parametrize("image", [{}, {"instrument": {"microscope": ["confocal"]}}])
def test_messages_name_controls(image, rng):
    with pytest.raises(ValueError, match="--psf") as refusal:
        fd.deblur(fd.files.Image(rng.poisson(50, (64, 64)), "YX", **image))
    assert "--" not in words.sentence(str(refusal.value)) and '"Optics"' in words.sentence(str(refusal.value))


def opened():
    import napari

    viewer = napari.Viewer()
    assert "fastdeblur.api" not in sys.modules
    return viewer, viewer.window.add_plugin_dock_widget("fastdeblur", "Deblur")[1]


def wait(until, seconds=200):
    """Run the interface. Returns the longest time for which it did not answer."""
    from qtpy.QtWidgets import QApplication

    start = last = time.perf_counter()
    longest = 0
    while not until():
        assert last - start < seconds
        QApplication.processEvents()
        time.sleep(0.01)
        longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
    return longest


def press(widget, button):
    button.click()
    wait(lambda: not widget.cancel_button.isEnabled())
    return widget.message.toPlainText()


def repeated(widget):
    """Run the command that the widget copies."""
    from qtpy.QtWidgets import QApplication

    from fastdeblur.cli import main

    widget.copy_button.click()
    with pytest.raises(SystemExit, match="0"):
        main([*shlex.split(QApplication.clipboard().text())[1:], "--overwrite"])


def run_preview_and_extras():
    viewer, widget = opened()
    (layer,) = viewer.open_sample("fastdeblur", "cells")
    layer.colormap, layer.translate = "green", (3, 4)
    assert (widget.form.parameters["na"].text(), widget.form.voxel.text()) == ("1.2", "0.05, 0.05")
    viewer.reset_view()
    viewer.camera.zoom *= 4
    wait(lambda: np.ptp(layer.corner_pixels, axis=0).max() < 300)
    assert "widefield:na=1.2" in press(widget, widget.preview_button)
    sharp = viewer.layers[-1]
    widget.form.strength.setValue(-6)
    wait(lambda: viewer.layers[-1] is not sharp)
    smooth = viewer.layers[-1]
    assert len(viewer.layers) == 2 and np.diff(smooth.data).std() < np.diff(sharp.data).std()
    viewer.camera.center = np.add(viewer.camera.center, (0, 2, 0))
    wait(lambda: viewer.layers[-1] is not smooth)
    assert viewer.layers[-1].translate[0] == pytest.approx(smooth.translate[0] + 2, abs=0.1)
    assert not widget.copy_button.isEnabled()  # The sample is in no file.

    widget.form.strength.setValue(0)
    assert press(widget, widget.run_button).startswith("Done")
    result = viewer.layers[-1]
    assert len(viewer.layers) == 2 and result.colormap.name == "green"
    assert result.contrast_limits == layer.contrast_limits and (layer.visible, result.visible) == (
        False,
        True,
    )
    widget.stretch_button.click()
    assert result.contrast_limits[1] > layer.contrast_limits[1]
    widget.compare_button.click()
    assert (layer.visible, result.visible) == (True, False)
    assert np.array_equal([result.scale, result.translate], [layer.scale, layer.translate])
    assert np.array_equal(
        result.data, fd.deblur(layer.data, "widefield:1.2,520,1.333", spacing=(0.05, 0.05)).image
    )
    y, x = np.round(result.world_to_data(sharp.translate)).astype(int)
    under = result.data[y : y + sharp.data.shape[0], x : x + sharp.data.shape[1]]
    assert (
        sharp.data.size < layer.data.size / 2 and np.corrcoef(under.ravel(), sharp.data.ravel())[0, 1] > 0.98
    )
    for button in widget.extras.values():
        assert press(widget, button).startswith("Added")
    assert [one.name.rpartition(": ")[2] for one in viewer.layers[2:]] == [
        "PSF",
        "Residuals",
        "Features",
        "Flaws",
    ]
    assert set(np.unique(viewer.layers[4].data)) == {0, 1, 2}
    widget.form.add_residuals.setChecked(True)
    assert press(widget, widget.run_button).startswith("Done")
    for_measuring = fd.deblur(layer.data, "widefield:1.2,520,1.333", spacing=(0.05, 0.05), add_residuals=True)
    assert np.array_equal(viewer.layers[-1].data, for_measuring.image)
    assert not np.array_equal(for_measuring.image, result.data)


def neighbours():
    from fastdeblur.plugin import form

    viewer, widget = opened()
    scene = np.kron(np.random.default_rng(0).random((10, 10)), np.full((8, 8), 10))
    movie = np.array([fd.simulate(scene, fd.psf.gaussian(1.5), seed=t)[1] for t in range(9)])
    viewer.add_image(movie, axis_labels=("t", "y", "x"))
    widget.form.psf.setCurrentText(form.MODEL)
    assert 'setting "Neighbours" to 4' in press(widget, widget.run_button)
    widget.form.neighbours.setValue(2)
    assert press(widget, widget.preview_button).startswith("Done")
    assert len(viewer.layers[-1].data) == 5
    assert press(widget, widget.run_button).startswith("Done")
    assert np.array_equal(viewer.layers[-1].data, fd.deblur(movie, "gaussian:1.5", neighbours=2).image)


def a_setup_and_a_cameras_raw_file():
    import forged

    viewer, widget = opened()
    light = fd.simulate(cells(128), fd.psf.gaussian(1.5), peak=900)[1]
    forged.dng(Path("night.dng"), (512 + light * np.tile([[0.6, 1], [1, 0.4]], (64, 64))).astype("u2"))
    Path("scope.toml").write_text('version = 1\n[optics]\npsf = "gaussian:1.5"\n')
    viewer.open("night.dng", plugin="fastdeblur")
    widget.form.setup.setText("scope.toml")
    assert "scope.toml" in press(widget, widget.run_button)
    result = viewer.layers[-1]
    assert result.rgb and np.allclose(
        result.data, fd.deblur(fd.files.read("night.dng"), "gaussian:1.5").image
    )
    for button in widget.extras.values():
        assert press(widget, button).startswith("Added")
    repeated(widget)


def bad_psf_and_cancel():
    from fastdeblur.plugin import form

    viewer, widget = opened()
    viewer.add_image(np.random.default_rng(0).poisson(50, (40, 600, 600)))
    widget.form.psf.setCurrentText(form.MODEL)
    widget.form.model.setText("gausian:2")
    assert "neither a file nor a model" in press(widget, widget.run_button)
    viewer.add_image(np.zeros((9, 9)), name="empty")
    assert widget.form.layer.currentText() == "empty"
    viewer.layers.selection.active = viewer.layers[0]
    widget.form.psf.setCurrentText(form.LAYER)
    widget.form.psf_layer.setCurrentText("empty")
    assert press(widget, widget.run_button).startswith("Error: The PSF is all zero")
    widget.form.psf.setCurrentText(form.MODEL)
    widget.form.model.setText("gaussian:2,2,2")
    widget.run_button.click()
    wait(lambda: widget.progress.value() > 5)
    assert press(widget, widget.cancel_button) == "Cancelled." and len(viewer.layers) == 2
    assert widget.run_button.isEnabled()


def closing_mid_run():
    import threading

    from fastdeblur.plugin import form

    viewer, widget = opened()
    viewer.add_image(np.random.default_rng(0).poisson(50, (40, 600, 600)))
    widget.form.psf.setCurrentText(form.MODEL)
    widget.form.model.setText("gaussian:2,2,2")
    widget.run_button.click()
    wait(lambda: widget.progress.value() > 5)
    (task,) = widget._tasks
    viewer.close()
    wait(lambda: "fastdeblur" not in [thread.name for thread in threading.enumerate()])
    assert task.cancelled and task.value is None


def channels():
    from qtpy.QtWidgets import QAbstractButton, QComboBox, QSlider

    viewer, widget = opened()
    counts = fd.simulate(cells(64), fd.psf.gaussian(1.5), peak=300)[1] * np.arange(1, 4)[:, None, None]
    optics = {"na": 1.2, "index": 1.333, "wavelength": [460.0, 600.0, None]}
    optics["microscope"] = ["widefield", "widefield", "transmitted"]
    image = fd.files.Image(
        counts, "CYX", {"Y": 0.06, "X": 0.06}, channels=("a", "b", "BF"), instrument=optics
    )
    fd.files.write("c.ome.tif", image)
    grey, *inputs = viewer.open("c.ome.tif", plugin="fastdeblur")
    assert [one.colormap.name for one in viewer.layers] == ["gray", "blue", "red"]
    viewer.layers.selection.active = grey
    said = press(widget, widget.run_button)
    assert "--" not in said and "Warning" not in said and widget.form.layer.currentData() == grey
    assert [one.name for one in viewer.layers[3:]] == ["a (c) deblurred", "b (c) deblurred"]
    repeated(widget)
    assert np.array_equal(
        fd.files.read("deblurred/c.ome.tif").data[:2], [one.data for one in viewer.layers[3:]]
    )
    viewer.layers.selection.active = viewer.layers[3]
    assert widget.form.layer.currentData() == inputs[0]
    widget.form.parameters["wavelength"].setText("3000")
    assert "Warning: " in press(widget, widget.run_button) and "#f0b030" in widget.message.toHtml()
    repeated(widget)
    assert np.array_equal(
        fd.files.read("deblurred/c.ome.tif").data[:2], [one.data for one in viewer.layers[5:]]
    )
    assert [one.visible for one in viewer.layers[3:]] == [False, False, True, True]
    controls = [one for kind in (QAbstractButton, QComboBox, QSlider) for one in widget.findChildren(kind)]
    assert all(one.toolTip() or one.parent().toolTip() for one in controls)


def files_and_kinds_of_layer():
    import dask.array as da

    from fastdeblur.plugin import form

    viewer, widget = opened()
    counts = np.random.default_rng(0).poisson(50, (2, 2, 6, 40, 48))
    optics = {"na": 1.2, "index": 1.333, "wavelength": [460.0, 600.0], "microscope": ["confocal"] * 2}
    spacing = {"Z": 0.3, "Y": 0.1, "X": 0.1}
    fd.files.write(
        "a.ome.tif", fd.files.Image(counts, "TCZYX", spacing, channels=("blue", "red"), instrument=optics)
    )
    blue, red = viewer.open("a.ome.tif", plugin="fastdeblur")
    assert (blue.name, list(red.scale), widget.form.parameters["wavelength"].text()) == (
        "blue (a)",
        [1, 0.3, 0.1, 0.1],
        "600",
    )
    widget.form.all_channels.setChecked(False)
    widget.form.parameters["na"].setText("1.1")
    press(widget, widget.run_button)
    repeated(widget)
    assert np.allclose(fd.files.read("deblurred/a.ome.tif").data.squeeze(), viewer.layers[-1].data, rtol=1e-4)

    widget.form.psf.setCurrentText(form.MODEL)
    plane, colour = counts[0, 0, 0], np.moveaxis(counts[0, 0, :3], 0, 2).astype("u1")
    for data, kind in (
        (da.from_array(counts[0], 20), {}),
        ([plane, plane[::2, ::2]], {"multiscale": True}),
        (colour, {"rgb": True}),
    ):
        viewer.layers.clear()
        # Under Mesa, napari crashes if a layer is added before it has drawn the empty list.
        wait(iter([False] * 5 + [True]).__next__)
        layer = viewer.add_image(data, **kind)
        for button in (widget.preview_button, widget.run_button):
            assert press(widget, button).startswith("Done")
        assert viewer.layers[-1].data.shape == (layer.data[0] if layer.multiscale else layer.data).shape
        assert press(widget, widget.extras["Residuals"]).startswith("Added")


@needs_viewer
@pytest.mark.parametrize(
    "story",
    [
        run_preview_and_extras,
        bad_psf_and_cancel,
        closing_mid_run,
        channels,
        neighbours,
        a_setup_and_a_cameras_raw_file,
        files_and_kinds_of_layer,
    ],
)
def test_the_widget(story, tmp_path):
    settings = {
        "NAPARI_CONFIG": str(tmp_path / "settings.yaml"),
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    done = subprocess.run(
        [sys.executable, __file__, story.__name__],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]]()
