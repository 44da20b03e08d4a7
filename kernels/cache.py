"""Where compiled kernels are kept: in our own `store` or, if Numba will not take that, in Numba's."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit

_CHANGED = (ImportError, AttributeError, TypeError)  # What a change in Numba's private parts raises.
_NOWHERE = RuntimeError  # What Numba raises when no folder is writable.


def folder() -> Path | None:
    """Where our own store keeps new builds, if it can."""
    with suppress(_NOWHERE, *_CHANGED):
        from .store import Cache

        path = Path(Cache(folder).cache_path)
        return path if os.access(path, os.W_OK) else None
    return None


def compiled(function: Callable[..., Any], **flags: Any) -> Any:
    """Compile a function with ``njit``, and keep its builds on disk if anywhere is writable."""
    with suppress(_NOWHERE):
        with suppress(*_CHANGED):
            from .store import Cache

            dispatcher = njit(function, **flags)
            if hasattr(dispatcher, "_cache"):
                dispatcher._cache = Cache(function)
                return dispatcher
        return njit(function, cache=True, **flags)
    return njit(function, **flags)
