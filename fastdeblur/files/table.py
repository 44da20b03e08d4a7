"""Tables of numbers, as text."""

import json
import re
from pathlib import Path

import numpy as np

from ..model.image import Image

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_COMMENT = re.compile(r'[\s"]*(#(?!DIV/0|N/A|NUM!|REF!|VALUE!|NAME)|%|//|sep=|$)')
_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')
_SHORTEST_CURVE = 5  # Rows.


def _cells(lines: list[str]) -> list[list[str]]:
    """Split on the one separator that the table uses. A comma beside any other one is a decimal mark."""
    sample = "\n".join([line for line in lines if not re.search(r"[a-cf-z]", line, re.IGNORECASE)] or lines)
    separator = next((mark for mark in (";", "|") if mark in sample), None)
    if separator is None and re.search(r'"\s*,|,\s*"', sample):
        return [[cell.strip().strip('"').strip() for cell in _OUTSIDE_QUOTES.split(line)] for line in lines]
    if separator is None and re.search(r"[\d\"]\s*\t", sample):
        separator = "\t"
    if separator is None and "," in sample and not re.search(r"\d +[-+]?\d", sample):
        separator = ","
    return [[cell.strip().strip("\"'").strip() for cell in line.split(separator)] for line in lines]


def images(path: Path) -> list[Image]:
    """A table with any common separator, encoding or decimal mark, and with or without titles and labels."""
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), "replace")  # Only titles can hold what is not Unicode.
    text = text.translate(str.maketrans("\u2212\xa0\ufffd", "-  ", "\ufeff\x1a"))
    if matrix := re.fullmatch(r"\s*(?:\w+\s*=\s*)?\[(.*)\]\s*;?\s*", text, re.DOTALL):  # As in MATLAB.
        text = re.sub(r"[;\[]|\],?", "\n", matrix[1])
    lines = {n: line for n, line in enumerate(text.splitlines(), 1) if not _COMMENT.match(line)}
    rows = [(n, row) for n, row in zip(lines, _cells([*lines.values()]), strict=True) if any(row)]
    first = next((i for i, (_, row) in enumerate(rows) if _is_data(row)), len(rows))
    heading = rows[first - 1][1] if first else []
    rows = rows[first:]
    if len(rows) > 1 and not rows[0][1][0] and _counts_up(rows[0][1][1:]):
        heading = rows[0][1]
        rows = rows[1:]
    if not rows:
        raise LookupError(f"{path} holds no table of numbers: write one row of the PSF to a line")
    width = max(len(row) for _, row in rows)
    columns = [c for c in range(width) if any(c < len(row) and row[c] for _, row in rows)]
    if len(heading) > 1 and not heading[0] and columns[0] == 0:  # Row labels, under an empty corner.
        columns.pop(0)
    _refuse_thousands(path, [cell for _, row in rows for cell in row])
    values = [[_value(path, n, row[c] if c < len(row) else "") for c in columns] for n, row in rows]
    table = np.array(values)
    if (
        table.shape[1] == 2
        and len(table) >= _SHORTEST_CURVE
        and {*np.sign(np.diff(table[:, 0]))} in ({1}, {-1})
    ):
        raise LookupError(
            f"{path} looks like a curve, with its positions in the first column: save the second alone"
        )
    return [Image(table, "YX")]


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
