"""Compiled kernels on disk, safe against stale code, damaged files and concurrent writers.

Numba's own store misses edits to callees in other files, trusts what it reads, and numbers its
files through an index that two processes can race on. Here each build is one checksummed file,
named by everything that went into it.
"""

import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_FORMAT = 1
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_EDITION = hashlib.sha256(_SOURCES + f"{_FORMAT} {numba.__version__}".encode()).hexdigest()[:12]
_SUFFIX = f".{sys.implementation.cache_tag}.kernel"


class _Store:
    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: tuple[Any, ...]) -> Path:
        signature, processor = key[:2]
        build = hashlib.sha256(f"{signature} {processor}".encode()).hexdigest()[:12]
        return self.folder / f"{self.name}-{_EDITION}-{build}{_SUFFIX}"

    def load(self, key: tuple[Any, ...]) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return pickle.loads(stored[32:])
        return None

    def save(self, key: tuple[Any, ...], build: Any) -> None:
        body = numba.core.serialize.dumps(build)
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self.folder.glob(f"{self.name}-*{_SUFFIX}"):
            if _EDITION not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        """Nothing is held in memory."""


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Store(self.cache_path, function.__qualname__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which takes longer than most solves.
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, build: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run its head start, and no more.
            super().save_overload(signature, build)


def folder() -> Path | None:
    """Where builds are kept, if anywhere is writable."""
    with suppress(RuntimeError):
        return Path(_Cache(folder).cache_path)
    return None


def enable(dispatcher: Any) -> None:
    """Keep this function's builds on disk if anywhere is writable, and log each compilation."""
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func)
    load = dispatcher._cache.load_overload

    def load_or_announce(signature: Any, context: Any) -> Any:
        build = load(signature, context)
        if build is None:
            logging.getLogger("fastdeblur.compile").info("compiling %s", dispatcher.py_func.__qualname__)
        return build

    dispatcher._cache.load_overload = load_or_announce
