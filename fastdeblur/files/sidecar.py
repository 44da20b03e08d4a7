"""The file that keeps the record beside an output whose format has no room for one."""

from contextlib import suppress
from pathlib import Path

from ..arrays import Json
from . import atomic, record


def _beside(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def record_of(path: Path) -> Json | None:
    with suppress(OSError):
        return record.decode(_beside(path).read_bytes())
    return None


def check(path: Path, overwrite: bool) -> None:
    """Raise if the record would replace another file. One without its output was left by a killed run."""
    atomic.check_target(_beside(path), overwrite or record_of(path) is not None)


def write(path: Path, made: Json) -> None:
    with atomic.drafted(_beside(path), overwrite=True) as draft:
        draft.write_text(record.encode(made))
