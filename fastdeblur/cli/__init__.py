"""The command line. Exit status: 0 done, 1 a file failed, 2 bad usage, 130 interrupted, 143 terminated."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click
import cloup

from .. import __version__
from .combine import combine
from .compile import compile_all
from .demo import demo
from .info import info
from .psf import psf
from .run import run


@cloup.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="fastdeblur")
def commands() -> None:
    """Remove the blur from images with photon noise."""


for command in (run, combine, info, psf, demo, compile_all):
    commands.add_command(command)


@contextmanager
def _ending_cleanly_when_killed() -> Iterator[None]:
    """SIGTERM, as at a cluster's time limit, then unwinds the run, which removes its drafts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    try:
        with _ending_cleanly_when_killed():
            status = commands.main(arguments, "fastdeblur", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted", err=True)
        status = 130
    sys.exit(status or 0)
