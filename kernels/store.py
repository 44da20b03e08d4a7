"""Compiled kernels on disk, safe against stale code, damaged files and concurrent writers.

Numba's own store misses edits to callees in other files, trusts what it reads, and numbers its
files through an index that two processes can race on. Here each build is one checksummed file,
named by everything that went into it. It plugs into Numba's private classes, so `cache` guards it.
"""

import hashlib
import io
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import parse_assembly
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_log = logging.getLogger("fastdeblur.compile")
_FORMAT = 1
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_EDITION = hashlib.sha256(_SOURCES + f"{_FORMAT} {numba.__version__}".encode()).hexdigest()[:12]
_BESIDE = Path(__file__).parent / "__pycache__"
_SUFFIX = f".{sys.implementation.cache_tag}.kernel"


def _read_only_folders() -> Iterator[Path]:
    """Where an installation may hold builds, although Numba passes over it since it cannot write there."""
    chosen = numba.config.CACHE_DIR
    for folder in (*(Path(chosen).glob("kernels_*") if chosen else ()), _BESIDE):
        if not os.access(folder, os.W_OK):
            yield folder


class _BesideThePackage:
    """The last of Numba's locators: with nowhere to write, builds can still be read."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_BesideThePackage":
        return cls()

    def get_cache_path(self) -> str:
        return str(_BESIDE)

    def ensure_cache_path(self) -> None:
        raise OSError("there is nowhere to keep compiled code")

    def get_source_stamp(self) -> str:
        return _EDITION

    def get_disambiguator(self) -> str:
        return ""


class _Locating(FunctionCache._impl_class):
    _locator_classes = [*FunctionCache._impl_class._locator_classes, _BesideThePackage]


def has_builds(folder: Path) -> bool:
    return any(any(one.glob(f"*-{_EDITION}-*{_SUFFIX}")) for one in (folder, *_read_only_folders()))


class _Loader(pickle.Unpickler):
    """Loads a build without the parts of Numba that it was compiled from, which import much of SciPy.

    A build names each one's module for the sake of its globals, which only code that handles objects reads.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_rebuild_env":
            return found
        return lambda origin, *rest: found("numba" if origin.startswith("numba.") else origin, *rest)


def _without_bitcode(build: tuple[Any, ...]) -> tuple[Any, ...]:
    """Keep a build's machine code, but of its LLVM bitcode only the names of its two entries.

    The rest serves to link it into other compiled code, which never calls a kernel. Reading it would take a
    tenth of a short command.
    """
    (title, kind, (machine_code, _)), function, *rest = build
    names = (function.llvm_func_name, function.llvm_cpython_wrapper_name)
    outline = parse_assembly("\n".join(f'define void @"{name}"() {{ ret void }}' for name in names))
    return (title, kind, (machine_code, outline.as_bitcode())), function, *rest


class _Store:
    """The builds of one kernel, each in a file of its own with a checksum."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder = Path(folder)
        self.name = name

    def _file_name(self, key: tuple[Any, ...]) -> str:
        signature, processor = key[:2]
        build = hashlib.sha256(f"{signature} {processor}".encode()).hexdigest()[:12]
        return f"{self.name}-{_EDITION}-{build}{_SUFFIX}"

    def load(self, key: tuple[Any, ...]) -> Any:
        for folder in (self.folder, *_read_only_folders()):
            with suppress(OSError):
                stored = (folder / self._file_name(key)).read_bytes()
                if stored[:32] == hashlib.sha256(stored[32:]).digest():
                    return _Loader(io.BytesIO(stored[32:])).load()
        return None

    def save(self, key: tuple[Any, ...], build: Any) -> None:
        """Write a build whole or not at all, and delete those of other editions of the code."""
        body = numba.core.serialize.dumps(_without_bitcode(build))
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(self.folder / self._file_name(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self.folder.glob(f"{self.name}-*{_SUFFIX}"):
            if _EDITION not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        """Nothing is held in memory."""


@cache
def _say_why() -> None:
    """Say it once. As a warning, it reaches standard error unless the program has a log of its own."""
    _log.warning("fastdeblur is compiling for this processor; later runs start at once")


class Cache(FunctionCache):
    """Numba's cache of a function, with a `_Store` in place of its own index."""

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Store(self.cache_path, function.__qualname__)
        self._title = function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which takes longer than most solves.
        rtsys.initialize(context)
        build = self._load_overload(signature, context)
        if build is None:
            _say_why()
            _log.info("compiling %s", self._title)
        return build

    def save_overload(self, signature: Any, build: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run its head start, and no more.
            super().save_overload(signature, build)
