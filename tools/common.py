"""What the experiments share: the sample data, a score, and a way to write results into the docs."""

import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastdeblur as fd

Array = NDArray[Any]
DOCS = Path(__file__).resolve().parents[1] / "docs"


def data_file(name: str) -> Path:
    path = Path(os.environ.get("FASTDEBLUR_DATA", "unset"), name)
    if not path.exists():
        sys.exit(f"{name} is missing: set FASTDEBLUR_DATA to the sample data (see docs/development.md)")
    return path


def load(name: str) -> Array:
    image = fd.files.read(data_file(name))
    return np.asarray(image.data.mean(-1) if image.axes.endswith("S") else image.data, float)


def psnr(truth: Array, image: Array) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.mean((truth - image) ** 2)))


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (heads, ["---"] * len(heads), *rows))


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's ``<!-- name -->`` and ``<!-- end -->`` marks."""
    print(text, end="\n\n")
    old = (DOCS / page).read_text("utf-8")
    new = re.sub(
        rf"(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{text}\n{m[2]}", old, flags=re.DOTALL
    )
    (DOCS / page).write_text(new, "utf-8")
