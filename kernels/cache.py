"""Compiling a function so that its builds are kept in our own `store`."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit

from .store import Cache, has_builds

_NOWHERE = RuntimeError  # What Numba raises when no folder is writable.


def folder() -> Path | None:
    """Where new builds are kept, if anywhere is writable."""
    with suppress(_NOWHERE):
        path = Path(Cache(folder).cache_path)
        return path if os.access(path, os.W_OK) else None
    return None


def is_cold() -> bool:
    """Whether builds can be kept, and none of today's kernels has been."""
    return (path := folder()) is not None and not has_builds(path)


def compiled(function: Callable[..., Any], **flags: Any) -> Any:
    """Compile a function with ``njit``, and keep its builds on disk if anywhere is writable."""
    dispatcher = njit(function, **flags)
    with suppress(_NOWHERE):
        dispatcher._cache = Cache(function)
    return dispatcher
