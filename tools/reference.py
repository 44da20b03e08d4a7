"""Writes docs/api.md from the docstrings of the public names, so that it reads as plain Markdown too."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from common import DOCS

import fastdeblur as fd

HEAD = """# API reference

This page is made from the docstrings, and its examples are tests. They assume:

```python
import numpy as np
import fastdeblur as fd

scene = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((8, 8)))
```
"""


def public() -> Iterator[tuple[str, Any]]:
    for module in (fd, fd.files, fd.psf, fd.kernels):
        things = [(name, getattr(module, name)) for name in module.__all__]
        for name, thing in sorted(things, key=lambda pair: (inspect.isclass(pair[1]), pair[0])):
            if not inspect.ismodule(thing):
                yield f"{module.__name__}.{name}".removeprefix("fastdeblur."), thing


def call(name: str, thing: Any) -> str:
    """Write a function's signature without its types."""
    if thing in (fd.Result, fd.DeblurWarning, fd.psf.Varying):
        return ""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    if thing is fd.files.Image:  # Its fields that can be given only by name are private.
        parameters = [p for p in parameters if p.kind != p.KEYWORD_ONLY]
    text = re.sub(
        r"<class 'numpy.(\w+)'>|<factory>", lambda m: m[1] or "...", str(inspect.Signature(parameters))
    )
    return f"```text\n{textwrap.fill(name + text, 100, subsequent_indent='    ')}\n```\n\n"


def described(thing: Any) -> str:
    """NumPy's style of docstring, as Markdown."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", (inspect.getdoc(thing) or "").replace("``", "`"))
    text = text.replace("::\n", ":\n")
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text += f"\n\n```pycon\n{body}\n```"
        else:
            entries = re.findall(r"^(\S.*)\n((?:    .*\n?)+)", body, re.MULTILINE)
            text += f"\n\n**{title}**\n" + "".join(
                f"\n- `{name}`: {' '.join(said.split())}" for name, said in entries
            )
    return text


def page() -> str:
    parts = [HEAD]
    for name, thing in public():
        if thing is fd.kernels.chambolle:  # The first of them.
            parts.append(f"## kernels\n\n{described(fd.kernels)}\n")
        parts.append(f"## {name}\n\n{call(name, thing)}{described(thing)}\n")
        for key, member in vars(thing).items() if inspect.isclass(thing) else ():
            if key[0] != "_" and (inspect.isfunction(member) or hasattr(member, "func")) and member.__doc__:
                parts.append(f"**`{name}.{key}`**: {described(getattr(member, 'func', member))}\n")
    return "\n".join(parts)


if __name__ == "__main__":
    (DOCS / "api.md").write_text(page(), "utf-8")
