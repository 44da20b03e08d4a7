"""The command in ImageJ itself, and the answers of its dialog as a command line."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import fastdeblur as fd
from fastdeblur.cli.fiji import arguments_for

JAR = Path("/usr/share/java/ij.jar")
needs_imagej = pytest.mark.skipif(
    not (JAR.exists() and shutil.which("xdotool") and os.environ.get("DISPLAY")),
    reason="these need Debian's imagej, xdotool and a screen with a window manager, as .ci/extended sets up",
)
BLANK = dict.fromkeys(("setup", "na", "index", "wavelength", "more", "psf", "flags", "pixel", "step"), "")
NAME = """it's a "stack" [1] é.tif"""
RED = np.array([np.arange(256), np.zeros(256), np.zeros(256)], "u1")


def hyperstack(path, scene):
    depth = np.exp(-(np.linspace(-2, 2, 7) ** 2))[:, None, None, None]
    pixels = np.random.default_rng(0).poisson(200 * depth * [scene, scene[::-1]]).astype("u2")
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.25, "mode": "composite", "LUTs": [RED[::-1], RED]}
    tifffile.imwrite(path, pixels, imagej=True, resolution=(12.5, 12.5), metadata=metadata)


@pytest.mark.parametrize(
    ("answers", "flags"),
    [
        ({}, []),
        (
            {"psf": "a b.tif", "na": "1.4", "flags": "--mask 'c d.tif'"},
            ["--psf=a b.tif", "--mask", "c d.tif"],
        ),
        ({"step": "0,5", "setup": "-x.toml"}, ["--setup=-x.toml", "--spacing=0.5,0.08,0.08"]),
        (
            {
                "microscope": "spinning disc",
                "na": "1,4",
                "wavelength": "460, 520",
                "more": "pinhole = 2, pitch=4",
            },
            [f"--psf=spinningdisc:na=1.4,pinhole=2,pitch=4,wavelength={wave}" for wave in (460, 520)],
        ),
    ],
)
def test_answers_as_flags(tmp_path, scene, answers, flags):
    hyperstack(tmp_path / "in.tif", scene)
    assert arguments_for(tmp_path, BLANK | {"microscope": "automatic"} | answers)[4:] == flags


def test_the_kind_of_microscope_is_never_guessed(tmp_path, scene):
    hyperstack(tmp_path / "in.tif", scene)
    with pytest.raises(ValueError, match="choose one"):
        arguments_for(tmp_path, BLANK | {"microscope": "automatic", "na": "1.4"})


def test_a_folder_that_is_not_fijis_is_refused(cli, tif):
    status, _, said = cli("fiji", ".")
    assert status == 1 and "no folder named plugins" in said


@pytest.fixture
def imagej(cli, tmp_path, scene):
    """Starts ImageJ on a macro, with the stack open. The installation's own path has odd characters too."""
    home = tmp_path / 'Fiji "2" é.app'
    (home / "plugins").mkdir(parents=True)
    (temporary := tmp_path / "temporary files").mkdir()
    assert cli("fiji", home)[0] == 0
    hyperstack(NAME, scene)
    started = []

    def start(macro):
        opened = f'open("{tmp_path}/{NAME}");'.replace('"stack"', r"\"stack\"").replace(
            "é", '" + fromCharCode(233) + "'
        )
        Path("story.ijm").write_text(f'{opened}\nhere = "{tmp_path}/";\n{macro}')
        java = ["java", f"-Duser.home={tmp_path}", f"-Djava.io.tmpdir={temporary}", f"-Dplugins.dir={home}"]
        command = [*java, "-jar", JAR, "-port0", "-macro", tmp_path / "story.ijm"]
        started.append(subprocess.Popen(command, env=os.environ | {"LC_ALL": "C.UTF-8"}))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def window(title):
    found = subprocess.run(
        ["xdotool", "search", "--sync", "--onlyvisible", "--name", title], capture_output=True, timeout=200
    )
    time.sleep(1)
    return found.stdout.split()[-1].decode()


def keys(title, *presses):
    subprocess.run(["xdotool", "windowactivate", "--sync", window(title)], check=True)
    time.sleep(0.5)
    for press in presses:
        subprocess.run(["xdotool", *press], check=True)
        time.sleep(0.2)


def screenshot(name):
    if folder := os.environ.get("FASTDEBLUR_SCREENSHOTS"):
        subprocess.run(["import", "-window", "root", f"{folder}/{name}.png"], check=True)


SAVE = """
File.saveString(getTitle() + "\\n" + getInfo("log"), here + "said.txt");
saveAs("Tiff", here + "result.tif");
"""
QUIT = 'run("Close All"); run("Quit");'


@needs_imagej
def test_a_macro_runs_it_and_gets_the_commands_result(imagej, tmp_path):
    Path("my scope's.toml").write_text('version = 1\n[optics]\nmicroscope = "confocal"\nna = 1.4\n')
    call = """
    makeRectangle(3, 3, 20, 20);
    run("Fast Deblur", "setup=[" + here + "my scope's.toml] emission=[460, 600]");
    """
    assert imagej(call + SAVE + QUIT).wait(300) == 0
    psfs = [f"confocal:na=1.4,wavelength={wave}" for wave in (460, 600)]
    result = fd.files.read("result.tif")
    assert_array_equal(result.data, fd.deblur_file(NAME, psfs, "wanted.tif").image)
    assert (result.axes, result.spacing) == ("ZCYX", pytest.approx({"Z": 0.25, "Y": 0.08, "X": 0.08}))
    with tifffile.TiffFile("result.tif") as file:
        assert_array_equal(file.imagej_metadata["LUTs"], [RED[::-1], RED])
    said = Path("said.txt").read_text("utf-8")
    assert said.startswith(f"Deblurred {NAME}") and "assumed oil" in said
    assert not any((tmp_path / "temporary files").iterdir())


@needs_imagej
def test_the_dialog_is_recorded_and_remembers(imagej):
    story = """
    run("Record...");
    for (n = 2; n < 4; n++) {
        selectImage(1);
        doCommand("Fast Deblur");
        while (nImages < n || !startsWith(getTitle(), "Deblurred")) wait(200);
        wait(2000);
    }
    selectWindow("Recorder");
    File.saveString(getInfo("window.contents"), here + "log.txt");
    selectImage(3);
    while (!File.exists(here + "seen")) wait(200);
    """
    process = imagej(story + SAVE + QUIT)
    keys("^Fast Deblur$", *[("key", "Tab")] * 9, ("type", "gaussian:1.5"))
    screenshot("dialog")
    keys("^Fast Deblur$", ("key", "Return"))
    window("^Deblurred")
    keys("^Fast Deblur$", ("key", "Return"))
    while not Path("log.txt").exists():
        time.sleep(0.5)
    screenshot("result")
    Path("seen").touch()
    process.wait(100)
    first, second = Path("log.txt").read_text().splitlines()
    assert first == second and first.startswith('run("Fast Deblur", "')
    assert first.endswith('pixel=0.08 step=0.25 psf=gaussian:1.5 flags=[]");')
    assert_array_equal(
        fd.files.read("result.tif").data, fd.deblur_file(NAME, "gaussian:1.5", "wanted.tif").image
    )


@needs_imagej
@pytest.mark.parametrize(
    ("made", "axes"),
    [
        ('run("Duplicate...", "duplicate channels=1 slices=4"); run("Set Scale...", "distance=0");', "YX"),
        ('run("Duplicate...", "duplicate channels=1"); Stack.setDimensions(1, 1, 7);', "TYX"),
        ('Stack.setSlice(4); run("RGB Color", "keep");', "[CS]?YX[CS]?"),
    ],
)
def test_other_kinds_of_image_in_batch_mode(imagej, made, axes):
    call = (
        'run("Fast Deblur", "setup=[] microscope=automatic aperture=[] more=[] pixel=0.1 psf=gaussian:1.5");'
    )
    assert imagej(made + "setBatchMode(true);" + call + SAVE + "setBatchMode(false);" + QUIT).wait(300) == 0
    result = fd.files.read("result.tif")
    assert re.fullmatch(axes, result.axes) and result.spacing["X"] == pytest.approx(0.1)


@needs_imagej
def test_an_error_is_shown(imagej, tmp_path):
    imagej('run("Fast Deblur", "microscope=confocal aperture=1.2");')
    window("^Macro$")
    screenshot("error")
    assert not any((tmp_path / "temporary files").iterdir())
