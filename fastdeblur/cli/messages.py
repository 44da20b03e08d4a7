"""What the command line says on standard error."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ..model import DeblurWarning

# What bad input, or a full disk or memory, raises.
FAILURES = (ValueError, TypeError, OSError, MemoryError, ImportError)


def printable(text: str) -> str:
    """File names and headers can hold control characters, which must not reach a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    click.echo(printable(text), err=True)


def explain(error: BaseException) -> str:
    if isinstance(error, FAILURES) and str(error):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory: give --memory, to work in tiles"
    return f"unexpected {type(error).__name__}: {error}; please report this"


class _Narrator(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet, self.compiling = quiet, False
        self.said: list[str] = []

    def emit(self, entry: logging.LogRecord) -> None:
        text = entry.getMessage()
        if entry.name == "fastdeblur.compile":
            if not self.compiling and not self.quiet:
                say("compiling for this processor; later runs start at once")
            self.compiling = True
        elif text not in self.said:
            self.said.append(text)
            if not self.quiet:
                say(f"  {text}")


@contextmanager
def narrated(quiet: bool) -> Iterator[list[str]]:
    """Show the library's log and warnings while the block runs. Yields the list of what was said."""
    logger, narrator = logging.getLogger("fastdeblur"), _Narrator(quiet)
    level = logger.level
    logger.addHandler(narrator)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DeblurWarning)
            warnings.showwarning = lambda message, *_, **__: logger.warning("warning: %s", message)
            yield narrator.said
    finally:
        logger.removeHandler(narrator)
        logger.setLevel(level)


@contextmanager
def failing_cleanly() -> Iterator[None]:
    try:
        with narrated(quiet=False):
            yield
    except FAILURES as error:
        say(f"error: {explain(error)}")
        raise click.exceptions.Exit(1) from error
