"""Specs such as ``gaussian:1.5``, as text and as values."""

import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arrays import Array, Keywords
from ..model.image import Image
from .optics import confocal, lightsheet, spinningdisc, sted, twophoton, widefield
from .shapes import airy, box, disc, gaussian, moffat, motion

Model = Callable[..., Array]
# A shape's lengths are in pixels. A microscope takes `spacing`, and what it lacks comes from the file.
SHAPES: dict[str, Model] = {model.__name__: model for model in (gaussian, moffat, airy, disc, box, motion)}
MICROSCOPES: dict[str, Model] = {
    model.__name__: model for model in (widefield, confocal, spinningdisc, sted, lightsheet, twophoton)
}
MEASURED = ("beads", "stars")


def parameters_of(model: str) -> list[str]:
    """Those of a microscope that describe the instrument, and not the pixels."""
    return [
        name for name in inspect.signature(MICROSCOPES[model]).parameters if name not in ("spacing", "size")
    ]


PARAMETERS = tuple(dict.fromkeys(name for model in MICROSCOPES for name in parameters_of(model)))
EXAMPLES = (
    "gaussian:1.5, moffat:3,2.5, airy:2, disc:3, box:7, motion:9,30, "
    "widefield:na=1.4,wavelength=520,index=1.515, beads:FILE, stars or auto"
)


@dataclass(frozen=True)
class Spec:
    """A parsed spec. `name` is a model's, ``"beads"``, ``"stars"``, ``"auto"`` or ``"file"``."""

    name: str
    values: Keywords
    path: Path | None = None
    picture: Image | None = None  # What the file at `path` holds, once it has been read.

    def __str__(self) -> str:
        named = (f"{key}={_text(value)}" for key, value in self.values.items() if key != "spacing")
        return f"{self.name}:{','.join(named)}"


def parse(given: str | os.PathLike[str]) -> Spec:
    """Read a spec. Anything that names no model, or names a file that exists, is taken for a file."""
    text = os.fspath(given)
    name, _, rest = text.partition(":")
    name = name.strip().lower().replace("disk", "disc").replace("-", "")
    known = name in (*SHAPES, *MICROSCOPES, *MEASURED) or (name == "auto" and not rest)
    if not known or (os.path.exists(text) and not (text in ("auto", *MEASURED) and os.path.isdir(text))):
        return Spec("file", {}, Path(text))
    if name == "auto" and not rest:
        return Spec(name, {})
    if name in MEASURED:
        source, _, size = f",{rest}".partition(",size=")
        source = source[1:]
        return Spec(name, {"size": _number(text, size)} if size else {}, Path(source) if source else None)
    return _model(text, name, rest)


def text_of(spec: Spec, path: str) -> str:
    """The text of a spec that is no model, with this `path` in it."""
    if spec.name == "file":
        return path
    size = f"size={_text(spec.values['size'])}" if spec.values else ""
    rest = ",".join(filter(None, (path, size)))
    return f"{spec.name}:{rest}" if rest else spec.name


def with_path(text: str, changed: Callable[[str], str]) -> str:
    """A spec's text, with any path in it `changed`."""
    spec = parse(text)
    return text if spec.path is None else text_of(spec, changed(os.fspath(spec.path)))


def _model(text: str, name: str, rest: str) -> Spec:
    """Parse the arguments of a model, and check them against its function."""
    items = [item.rpartition("=") for item in rest.split(",") if item.strip()]
    listed = [_number(text, value) for key, _, value in items if not key]
    named = {key.strip().lower(): _number(text, value) for key, _, value in items if key}
    if name == "gaussian" and len(listed) > 1:
        listed = [listed]
    signature = inspect.signature((SHAPES | MICROSCOPES)[name])
    try:
        if name in MICROSCOPES:
            return Spec(name, signature.bind_partial(*listed, **named).arguments)
        SHAPES[name](*listed, **named)
        return Spec(name, signature.bind(*listed, **named).arguments)
    except TypeError:
        takes = ", ".join(signature.parameters)
        raise ValueError(f"psf {text!r}: {name} takes {takes}; for example {EXAMPLES}") from None


def _number(spec: str, text: str) -> Any:
    try:
        return [float(part) for part in text.split("x")] if "x" in text else float(text)
    except ValueError:
        raise ValueError(f"psf {spec!r}: {text!r} is not a number") from None


def _text(value: object) -> str:
    return "x".join(map(_text, value)) if isinstance(value, list | tuple) else f"{value:g}"
