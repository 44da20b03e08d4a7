"""Outputs that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..model import describe


def check_target(path: Path, overwrite: bool, size: int = 0) -> None:
    """Refuse now what would fail after the work is done."""
    if os.path.lexists(path):
        if not overwrite:
            raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
        if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise IsADirectoryError(f"{path} is a folder and not a Zarr store, so it will not be replaced")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write in {folder}: choose another folder for the output")
    if size > (free := shutil.disk_usage(folder).free):
        needs = f"{path} needs {describe(size)} of disk and {describe(free)} is free"
        raise OSError(f"{needs}: make room or write elsewhere")


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    check_target(path, overwrite)
    if not draft.is_dir():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    if not (path.exists() and (draft.is_dir() or path.is_dir())):
        draft.replace(path)
        return
    old = path.with_name(f".{uuid.uuid4().hex}.old")  # A folder cannot be replaced in one step.
    path.replace(old)
    draft.replace(path)
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def drafted(path: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden name to write to, which becomes `path` if the block succeeds."""
    check_target(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield draft
        publish(draft, path, overwrite)
    finally:
        remove(draft)
