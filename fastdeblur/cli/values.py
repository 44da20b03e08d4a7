"""Types of the command line's values."""

from typing import Any

import click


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


def number_or_file(ctx: click.Context, param: click.Parameter, value: str | None) -> float | str | None:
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
