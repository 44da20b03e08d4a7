"""Outputs that appear whole or not at all.

An output is drafted in a hidden folder beside it, whose name follows from its own. So whatever a killed run
left there is found without a search, and is removed when the output is next made.
"""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..model import describe

_open_drafts: set[Path] = set()


def check_target(path: Path, overwrite: bool, size: int = 0) -> None:
    """Raise now if writing `size` bytes to `path` would fail once the work is done."""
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


@contextmanager
def owned(path: Path) -> Iterator[None]:
    """Be the only run that writes this output while the block lasts, or raise."""
    from filelock import FileLock, Timeout

    check_target(path, overwrite=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(_lock_of(path))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise FileExistsError(f"another run is writing {path}: wait for it, or choose another name") from None
    try:
        yield
    finally:
        with suppress(OSError):  # While it is held, so that no other run can hold a file that is gone.
            os.unlink(lock.lock_file)
        lock.release()


def tidy(path: Path) -> None:
    """Remove the lock and the drafts of a run that was killed just after it had made this output."""
    if _lock_of(path).exists():
        with suppress(OSError), owned(path):
            remove_drafts(path)


def _lock_of(path: Path) -> Path:
    return _drafts_of(path).with_suffix(".lock")


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Make a finished file or folder the output."""
    check_target(path, overwrite)
    if not draft.is_dir():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    if path.exists() and (draft.is_dir() or path.is_dir()):  # A folder cannot be replaced in one step.
        _drafts_of(path).mkdir(exist_ok=True)
        path.replace(_drafts_of(path) / uuid.uuid4().hex)
    draft.replace(path)
    remove_drafts(path)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Remove what any run has left of its drafts of this output."""
    shutil.rmtree(_drafts_of(path), ignore_errors=True)


def _drafts_of(path: Path) -> Path:
    return path.with_name(f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}.partial")


@contextmanager
def drafted(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden name to write to, which becomes `path` if the block succeeds."""
    check_target(path, overwrite)
    draft = _drafts_of(path) / uuid.uuid4().hex
    _open_drafts.add(draft)
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        publish(draft, path, overwrite)
    finally:
        _discard(draft)


def _discard(draft: Path) -> None:
    remove(draft)
    with suppress(OSError):  # Another run has a draft there too.
        draft.parent.rmdir()
    _open_drafts.discard(draft)


def abandon() -> None:
    """Remove the drafts that are being written, in a process that is about to end at once."""
    for draft in list(_open_drafts):
        with suppress(OSError):
            _discard(draft)
