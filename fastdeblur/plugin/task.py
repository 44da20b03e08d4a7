"""One run, on a thread of its own. The interface polls it, so no Qt object is touched from there."""

import math
import os
import shlex
import subprocess
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import fastdeblur as fd

from ..arrays import Keywords
from ..model.image import Image
from ..quiet import quietly

_IN_MEMORY = 1 << 28  # A larger lazy layer gives a lazy result, computed as it is shown.


class Cancelled(Exception):
    pass


class Worker:
    """Runs `work` on a thread.

    It is given a function to report its progress to, which raises once it is cancelled.
    """

    def __init__(self, work: Callable[[Callable[[float], None]], Any]) -> None:
        self.share = 0.0
        self.value: Any = None
        self.error: Exception | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(work,), name="fastdeblur")
        self._thread.start()

    def _run(self, work: Callable[[Callable[[float], None]], Any]) -> None:
        try:
            with quietly():  # The widget shows the result's warnings.
                self.value = work(self._progress)
        except Exception as error:  # Whatever it was, the widget says it in a sentence.
            self.error = error

    def _progress(self, share: float) -> None:
        if self._stop.is_set() or not threading.main_thread().is_alive():
            raise Cancelled
        self.share = share

    def cancel(self) -> None:
        self._stop.set()

    @property
    def cancelled(self) -> bool:
        return self._stop.is_set()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()


@dataclass(frozen=True)
class Call:
    """What the button does. `psf` is one spec or one a channel, or a function that gives an array."""

    image: Image
    psf: list[str] | Callable[[], Any]
    options: Keywords

    def __call__(self, progress: Callable[[float], None]) -> tuple[Image, fd.Result]:
        image = self.image
        psf = self.psf() if callable(self.psf) else self.psf
        if math.prod(image.data.shape) <= _IN_MEMORY or isinstance(image.data, np.ndarray):
            image = replace(image, data=np.asarray(image.data))
            return image, fd.deblur(image, psf, progress=progress, **self.options)
        import dask.array as da

        return image, fd.deblur(replace(image, data=da.asarray(image.data)), psf, **self.options)


def command(arguments: tuple[str, ...], psf: list[str], flags: list[str], options: Keywords) -> str:
    """The same run from a terminal."""
    words = ["fastdeblur", "run", *arguments]
    words += [*(word for spec in psf if psf != ["auto"] for word in ("--psf", spec)), *flags]
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", str(value)]
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return quoted([*words, "-o", f"{Path(arguments[0]).parent / 'deblurred'}{os.sep}"])
