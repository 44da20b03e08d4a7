"""The command line. Exit status: 0 done, 1 a file failed, 2 bad usage, 130 interrupted, 143 terminated."""

import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import click
import cloup

from .. import __version__
from .combine import combine
from .compile import compile_all
from .demo import demo
from .fiji import fiji
from .info import info
from .psf import psf
from .run import run

_AGAIN = 0.02  # Seconds.


@cloup.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="fastdeblur")
def commands() -> None:
    """Remove the blur from images with photon noise."""


for command in (run, combine, info, psf, fiji, demo, compile_all):
    commands.add_command(command)


def _stop(number: int, frame: FrameType | None) -> None:
    """Unwind the run, which removes its drafts.

    An exception in a callback of the compiler's would be dropped, so there the signal is sent again later.
    """
    callers = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if any(name.startswith("llvmlite") for name in callers):
        again = threading.Timer(_AGAIN, signal.raise_signal, [number])
        again.daemon = True
        again.start()
    else:
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def _ending_cleanly_on_signals() -> Iterator[None]:
    """Let Ctrl-C, and SIGTERM as at a cluster's time limit, `_stop` the block, unless they are ignored."""
    in_charge = threading.current_thread() is threading.main_thread()
    numbers = [
        n for n in (signal.SIGINT, signal.SIGTERM) if in_charge and signal.getsignal(n) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, _stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    try:
        with _ending_cleanly_on_signals():
            status = commands.main(arguments, "fastdeblur", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        status = 130
    sys.exit(status or 0)
