"""What the commands share: the types of their values, and what they say on standard error."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..model import DeblurWarning, log

# What bad input, or a full disk or memory, raises.
FAILURES = (ValueError, TypeError, OSError, MemoryError, ImportError)
PATH = click.Path(path_type=Path)
FILE = click.Path(exists=True, dir_okay=False)
CLEANING = "Take the pedestal off a PSF file, centre it and crop it."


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
    """Prints each message of the log once, and keeps them all."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet = quiet
        self.said: list[str] = []

    def emit(self, entry: logging.LogRecord) -> None:
        text = entry.getMessage()
        if entry.name == "fastdeblur.compile":
            if entry.levelno > logging.INFO and not self.quiet:
                say(text)
        elif text not in self.said:
            self.said.append(text)
            if not self.quiet:
                say(f"  {text}")


@contextmanager
def narrated(quiet: bool) -> Iterator[list[str]]:
    """Show the library's log and warnings while the block runs. Yields the list of what was said."""
    narrator = _Narrator(quiet)
    level = log.level
    log.addHandler(narrator)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DeblurWarning)
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            yield narrator.said
    finally:
        log.removeHandler(narrator)
        log.setLevel(level)


@contextmanager
def failing_cleanly() -> Iterator[None]:
    try:
        with narrated(quiet=False):
            yield
    except FAILURES as error:
        say(f"error: {explain(error)}")
        raise click.exceptions.Exit(1) from error


class Numbers(click.ParamType):
    """One number, or several with commas. `words` are accepted in place of a number."""

    name = "number"

    def __init__(self, *words: str) -> None:
        self.words = words

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            items = [item if item in self.words else float(item) for item in str(value).lower().split(",")]
        except ValueError:
            self.fail(f"{value!r} is not {' or '.join(('a number', *map(repr, self.words)))}", param, ctx)
        return items[0] if len(items) == 1 else tuple(items)


def level_or_file(ctx: click.Context, param: click.Parameter, value: str | None) -> float | str | None:
    try:
        return None if value is None else float(value)
    except ValueError:
        return file_or_part(ctx, param, value)


def file_or_part(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """A file that exists, or ``FILE[NAME]`` for an image in one."""
    from ..files.formats import split_name

    if value is not None:
        click.Path(exists=True).convert(str(split_name(value)[0]), param, ctx)
    return value


def files_or_parts(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> Any:
    """Check a flag that may be repeated, as `file_or_part` does. Several values give a list."""
    names = [file_or_part(ctx, param, value) for value in values]
    return names if len(names) > 1 else next(iter(names), None)
