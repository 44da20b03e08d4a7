"""Tables of numbers, as text."""

import csv
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..model.image import Image, noted
from . import sidecar
from .image import TableExtras, extras_of, with_extras

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r'[\s"]*(#(?!DIV/0|N/A|NUM!|REF!|VALUE!|NAME)|%|//|sep=|$)')
_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')
_SHORTEST_CURVE = 5  # Rows.
_GAP = 1.6  # Between positions, a step that is so many times its neighbour.
_QUALIFIER = re.compile(r"err|sigma|unc|std|var|mask|flag|qual|weight|^(dq|sd|e_.*)$", re.IGNORECASE)
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def _cells(lines: list[str]) -> tuple[list[list[str]], str]:
    """Split on the one separator that the table uses. A comma beside any other one is a decimal mark."""
    sample = "\n".join([line for line in lines if not re.search(r"[a-cf-z]", line, re.IGNORECASE)] or lines)
    separator = next((mark for mark in (";", "|") if mark in sample), None)
    if separator is None and re.search(r'"\s*,|,\s*"', sample):
        return [
            [cell.strip().strip('"').strip() for cell in _OUTSIDE_QUOTES.split(line)] for line in lines
        ], ","
    if separator is None and re.search(r"[\d\"]\s*\t", sample):
        separator = "\t"
    if separator is None and "," in sample and not re.search(r"\d +[-+]?\d", sample):
        separator = ","
    return [
        [cell.strip().strip("\"'").strip() for cell in line.split(separator)] for line in lines
    ], separator or ""


def images(path: Path) -> list[Image]:
    """A table with any common separator, encoding or decimal mark, and with or without titles and labels."""
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), "replace")  # Only titles can hold what is not Unicode.
    text = text.translate(str.maketrans("\u2212\xa0\ufffd", "-  ", "\ufeff\x1a"))
    if matrix := re.fullmatch(r"\s*(?:\w+\s*=\s*)?\[(.*)\]\s*;?\s*", text, re.DOTALL):  # As in MATLAB.
        text = re.sub(r"[;\[]|\],?", "\n", matrix[1])
    lines = {n: line for n, line in enumerate(text.splitlines(), 1) if not _COMMENT.match(line)}
    cells, separator = _cells([*lines.values()])
    rows = [(n, row) for n, row in zip(lines, cells, strict=True) if any(row)]
    first = next((i for i, (_, row) in enumerate(rows) if _is_data(row)), len(rows))
    heading = rows[first - 1][1] if first else []
    rows = rows[first:]
    if len(rows) > 1 and not rows[0][1][0] and _counts_up(rows[0][1][1:]):
        heading = rows[0][1]
        rows = rows[1:]
    if not rows:
        raise LookupError(f"{path} holds no table of numbers: write one row to a line")
    width = max(len(row) for _, row in rows)
    columns = [c for c in range(width) if any(c < len(row) and row[c] for _, row in rows)]
    if len(heading) > 1 and not heading[0] and columns[0] == 0:  # Row labels, under an empty corner.
        columns.pop(0)
    _refuse_thousands(path, [cell for _, row in rows for cell in row])
    values = [[_value(path, n, row[c] if c < len(row) else "") for c in columns] for n, row in rows]
    table = np.array(values)
    above = text.splitlines()[: rows[0][0] - 1]
    extras = TableExtras(() if matrix else above, [row for _, row in rows], columns, separator)
    if not heading and above:  # As NumPy writes it, in a comment.
        heading = [cell.strip() for cell in above[-1].lstrip("#%/ ").split(separator or None)]
    names = [heading[c] if c < len(heading) else "" for c in columns]
    image = with_extras(Image(table, "YX", record=sidecar.record_of(path)), extras)
    return [_curves(image, names) if _has_positions(table, names) else image]


def _has_positions(table: Array, names: list[str]) -> bool:
    """Whether the first column holds positions.

    It only rises or falls, and evenly unless it has one beside it.
    """
    steps = np.diff(table[:, 0])
    if table.shape[1] < 2 or len(table) < _SHORTEST_CURVE or {*np.sign(steps)} not in ({1}, {-1}):
        return False
    titled = (
        len({re.sub(r"\d", "", name) for name in names}) > 1
    )  # The columns of an image are only numbered.
    return table.shape[1] == 2 or titled or (len(table) > 4 * table.shape[1] and _is_even(steps))


def _is_even(steps: Array) -> bool:
    return bool(np.abs(np.log(steps[1:] / steps[:-1])).max() < math.log(_GAP))


def _curves(table: Image, names: list[str]) -> Image:
    """Take each column after the first as a channel, but for those that only qualify another."""
    extras = extras_of(table, TableExtras)
    steps = np.diff(table.data[:, 0])
    if not _is_even(steps):
        raise LookupError(
            "the positions in its first column have a gap: save each stretch of the curve apart"
        )
    kept = [n for n in range(1, len(names)) if n == 1 or not _QUALIFIER.search(names[n])]
    image = replace(
        table,
        data=table.data[:, kept] if len(kept) == 1 else table.data.T[kept, :, None],
        axes="CYX"[len(kept) == 1 :],
        spacing={"Y": abs(float(np.median(steps)))},
        unit="",
        channels=tuple(names[n] for n in kept) if len(kept) > 1 and all(names) else (),
    )
    image = with_extras(image, extras._replace(columns=[extras.columns[n] for n in kept], curves=True))
    return noted(
        image, "axes-guessed", "the table's first column was taken as positions, and is not restored"
    )


def check(image: Image, name: str) -> None:
    if sum(n > 1 for n in image.data.shape) > 2:
        raise ValueError(f"a table cannot hold the axes {image.axes}: write .tif, .fits or .npy")
    if image.storage.compress:
        raise ValueError("a table cannot be compressed: write .tif, .zarr or .fits, or leave out --compress")


def write(path: Path, image: Image, name: str) -> None:
    """Put the values in the place of the input's, among its other columns; or else write them alone."""
    extras = extras_of(image, TableExtras)
    values = np.asarray(image.data, image.storage.dtype)
    values = values.reshape(-1, *values.shape[-2:])[..., 0].T if extras.curves else values.squeeze()
    values = values.reshape(len(np.atleast_1d(values)), -1)
    columns = (
        [extras.columns[n] for n in image.listing.picked]
        if extras.curves and image.listing.picked
        else extras.columns
    )
    if values.shape != (len(extras.rows), len(columns)):
        if extras.curves:
            raise ValueError("a curve on a new grid no longer fits its positions: write .npy")
        columns = range(values.shape[1])
        extras = TableExtras(
            rows=[[""] * len(columns)] * len(values), separator=_SEPARATORS.get(name[-4:], "")
        )
    mark = "," if any("," in cell for row in extras.rows for cell in row if _NUMBER.fullmatch(cell)) else "."
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(f"{line}\n" for line in extras.above)
        writer = csv.writer(file, delimiter=extras.separator or " ", lineterminator="\n")
        for row, numbers in zip(extras.rows, values, strict=True):
            texts = dict(zip(columns, (str(number).replace(".", mark) for number in numbers), strict=True))
            writer.writerow(texts.get(n, cell) for n, cell in enumerate(row))


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _refuse_thousands(path: Path, cells: list[str]) -> None:
    """Refuse a number such as 1,789 among whole numbers.

    Its mark could be a decimal or a thousands separator.
    """
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    grouped = marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
    if grouped and any(cell.isdigit() and int(cell) >= 10 for cell in cells):
        raise LookupError(f"{path}: {marked[0]!r} may hold a thousands separator; save it without them")


def _is_data(row: list[str]) -> bool:
    """Whether most cells are numbers, as they are not in a title or a row of names."""
    filled = [cell for cell in row if cell]
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > len(filled)


def _value(path: Path, line: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        problem = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
        raise LookupError(f"{path}, line {line}: {problem}; the table must be a full rectangle of numbers")
    return float(cell.lower().replace(",", ".").replace("d", "e"))
