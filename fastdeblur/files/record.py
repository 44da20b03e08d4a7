"""The record of a run that every output carries: JSON, in characters that any header can hold."""

import json
import math
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Json

FORMAT = "fastdeblur-record"
VERSION = 1


def new(**entries: Any) -> Json:
    return {"format": FORMAT, "version": VERSION, "fastdeblur": __version__, **entries}


def plain(value: object) -> Any:
    """Convert a value to JSON's types. Infinity and NaN, which JSON lacks, become null."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def encode(record: Json | None) -> str:
    if record is None:
        return ""
    text = json.dumps(plain(record), separators=(",", ":"))
    for character in " '&<>\x7f":  # Found only inside strings, and special in FITS cards or XML.
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


def decode(text: Any) -> Json | None:
    try:
        record = json.loads(text)
    except (TypeError, ValueError):
        return None
    return record if isinstance(record, dict) and record.get("format") == FORMAT else None
