"""``fastdeblur info``."""

import json

import click
import cloup

from ..arrays import Json
from .common import FAILURES, explain, printable, say


@cloup.command(no_args_is_help=True)
@cloup.argument("files", nargs=-1, required=True)
@cloup.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each file.")
def info(files: tuple[str, ...], as_json: bool) -> int:
    """Say what FILES hold, what a run would take from them, and what they lack."""
    from ..batch.info import described
    from ..files.record import plain

    failed = 0
    for name in files:
        try:
            entry = {"version": 1, "input": name, "ok": True, "images": described(name)}
        except FAILURES as error:
            say(f"error: {name}: {explain(error)}")
            entry = {"version": 1, "input": name, "ok": False, "error": explain(error)}
            failed = 1
        if as_json:
            click.echo(json.dumps(plain(entry)))
        elif entry["ok"]:
            click.echo("\n".join(map(printable, _lines(entry))))
    return failed


def _lines(entry: Json) -> list[str]:
    """Describe one file and its images in lines of text."""
    lines = [entry["input"]]
    for image in entry["images"]:
        sides = " x ".join(f"{axis} {n}" for axis, n in zip(image["axes"], image["shape"], strict=True))
        title = f"image {image['key']}" + (f" ({image['name']})" if image["name"] else "")
        lines.append(f"  {title}: {sides}, {image['dtype']}")
        if not image["restored"]:
            lines[-1] += "; only if picked"
            continue
        steps = [f"{axis} {size:.4g} {image['unit']}" for axis, size in image["spacing"].items()]
        steps += [f"T {image['interval']:.4g} s"] if image["interval"] else []
        rows = [("steps", ", ".join(steps)), ("instrument", _parameters(image["instrument"]))]
        rows.append(("quality", ", ".join(image["quality"])))
        for number, channel in enumerate(image["channels"]):
            parts = channel["name"], _parameters(channel), f"PSF: {channel['psf']}"
            rows.append((f"channel {number}", "; ".join(filter(None, parts))))
        rows += [("missing", text) for text in image["missing"]] + [("note", text) for text in image["notes"]]
        lines += [f"    {name:12}{text}" for name, text in rows if text]
    return lines


def _parameters(values: Json) -> str:
    named = {name.replace("_", " "): value for name, value in values.items() if name not in ("name", "psf")}
    return ", ".join(v if isinstance(v, str) else f"{name} {v:.5g}" for name, v in named.items())
