"""``fastdeblur fiji``. Run as a module, it does a ``run`` with the answers of the macro's dialog.

The two talk through files in a folder, since a macro cannot read from a program that is still running.
"""

import io
import os
import re
import shlex
import shutil
import sys
import textwrap
import threading
import time
from contextlib import redirect_stderr, suppress
from pathlib import Path

import click
import cloup

from .. import progress
from .common import failing_cleanly, say

_NAME = "Fast_Deblur.ijm"  # ImageJ lists a macro among its plugins if its name has an underscore.
_BEAT = 0.1  # Seconds between looks at the folder.
_ABANDONED = 10  # A macro that takes no progress for so many seconds has been stopped.
_CONTROLS = {  # The command's words, and the dialog's.
    r"(write|give) --psf \w+:\S+( and --spacing)? with your own values": "fill those in",
    r"give --psf a file, beads:FILE, the optics \(.*?\)": "fill in the optics, or give a PSF's file",
    r"give --spacing in micrometres": "fill it in",
    r"--spacing": "the pixel size",
    r"--psf": "the field PSF",
}


@cloup.command(no_args_is_help=True)
@cloup.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def fiji(folder: Path) -> None:
    """Put the command Fast Deblur in the Plugins menu of the Fiji or ImageJ in FOLDER.

    It runs this installation of fastdeblur, so repeat this if you move that.
    """
    with failing_cleanly():
        plugins = folder if folder.name.lower() == "plugins" else folder / "plugins"
        if not plugins.is_dir() and any(not one.name.startswith(".") for one in folder.iterdir()):
            raise ValueError(
                f"{folder} has no folder named plugins: give Fiji.app, or ~/.imagej for Debian's ImageJ"
            )
        plugins.mkdir(exist_ok=True)
        macro = (
            Path(__file__)
            .with_suffix(".ijm")
            .read_text("ascii")
            .replace("@PYTHON@", _literal(sys.executable))
        )
        (plugins / _NAME).write_text(macro, "ascii")
    say(f"wrote {plugins / _NAME}: restart Fiji, and choose Plugins > Fast Deblur")


def _literal(text: str) -> str:
    """An expression of the macro language for any text, in ASCII."""
    if re.fullmatch(r"[\w /.:-]*", text, re.ASCII):
        return f'"{text}"'
    units = text.encode("utf-16-le", "surrogatepass")
    return " + ".join(f"fromCharCode({unit})" for unit in memoryview(units).cast("H"))


def arguments_for(folder: Path, answers: dict[str, str]) -> list[str]:
    """The command line that a dialog's answers stand for."""
    arguments = ["run", str(folder / "in.tif"), "-o", str(folder / "out.tif")]
    arguments += [f"--psf={psf}" for psf in _psfs(folder, answers)]
    if answers["setup"]:
        arguments.append(f"--setup={answers['setup']}")
    if answers["pixel"] or answers["step"]:
        arguments.append(f"--spacing={_spacing(folder, answers)}")
    return arguments + _words(answers["flags"])


def _words(text: str) -> list[str]:
    """Split flags as a shell would, but keep the backslashes of Windows' paths."""
    return shlex.split(text.replace("\\", "\\\\") if os.name == "nt" else text)


def _psfs(folder: Path, answers: dict[str, str]) -> list[str]:
    """The specs: none if the dialog leaves the optics alone, or else one for all channels or one for each."""
    if answers["psf"]:
        return [answers["psf"]]
    values = [f"{name}={answers[name].replace(',', '.')}" for name in ("na", "index") if answers[name]]
    values += filter(None, re.split(r"[;\s]+|,(?=\s*[A-Za-z])", re.sub(r"\s*=\s*", "=", answers["more"])))
    waves = [f"wavelength={wave}" for wave in re.split(r"[,;\s]+", answers["wavelength"]) if wave]
    model = answers["microscope"].replace(" ", "")
    if model == "automatic":
        if not values and not waves:
            return []
        model = _known_microscope(folder, answers["setup"])
    return [f"{model}:{','.join([*values, wave])}" for wave in waves or [""]]


def _known_microscope(folder: Path, setup: str) -> str:
    from ..files import formats, setups
    from ..psf.specs import MICROSCOPES

    saved = [setups.read(setup)[0].shared.get("microscope")] if setup else []
    kinds = [*saved, *formats.open_image(folder / "in.tif").instrument.get("microscope", ())]
    if (known := next((kind for kind in kinds if kind in MICROSCOPES), None)) is None:
        raise ValueError("the image does not say which kind of microscope took it: choose one")
    return str(known)


def _spacing(folder: Path, answers: dict[str, str]) -> str:
    """The voxel's size, with the image's own along any axis that was left alone."""
    from ..files import formats

    own = {axis: repr(size) for axis, size in formats.open_image(folder / "in.tif").spacing.items()}
    given = {"Z": answers["step"], "Y": answers["pixel"], "X": answers["pixel"]}
    sizes = [given[axis].replace(",", ".") or own.get(axis) for axis in "ZYX"]
    if not sizes[-1]:
        raise ValueError("a step in z needs the pixel size too")
    return ",".join(filter(None, sizes))


class _Pulse:
    """Tells the macro how much is done, and ends the process if the macro has gone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._share = 0.0
        threading.Thread(target=self._beat, daemon=True).start()

    def __call__(self, share: float) -> None:
        self._share = share

    def _beat(self) -> None:
        unread = 0
        while unread * _BEAT < _ABANDONED and self._folder.exists():
            unread = unread + 1 if (self._folder / "progress").exists() else 0
            if not unread and not (self._folder / "status").exists():
                with suppress(OSError):
                    _put(self._folder / "progress", f"{self._share:.3f}")
            time.sleep(_BEAT)
        shutil.rmtree(self._folder, ignore_errors=True)
        os._exit(130)


def _put(path: Path, text: str) -> None:
    """Write a file whole, in the encoding in which Java will read it."""
    draft = path.with_suffix(".new")
    draft.write_text(text, "locale", "backslashreplace")
    draft.replace(path)


def serve(folder: Path, answers: dict[str, str]) -> None:
    """Do a macro's job.

    Its `status` is then empty, or holds the error; and its `messages` hold all that was said.
    """
    from . import main

    status: object = 1
    with redirect_stderr(io.StringIO()) as said, progress.shown(_Pulse(folder)):
        try:
            with failing_cleanly():
                arguments = arguments_for(folder, answers)
            main(arguments)
        except SystemExit as stop:
            status = stop.code
        except click.exceptions.Exit:
            pass
    text = said.getvalue().replace(f"{folder / 'in.tif'}", "the image").replace("in.tif", "the image")
    for flag, control in _CONTROLS.items():
        text = re.sub(flag, control, text)
    lines = [line.strip() for line in text.splitlines() if line.strip() and str(folder) not in line]
    _put(folder / "messages", "\n".join(line for line in lines if line != "the image"))
    error = re.sub(r"^error: (the image: )?", "", lines[-1], flags=re.IGNORECASE) if status else ""
    _put(folder / "status", textwrap.fill(error, 80))


if __name__ == "__main__":
    serve(
        Path(sys.argv[1]),
        {key: value.strip() for key, _, value in (one.partition("=") for one in sys.argv[2:])},
    )
