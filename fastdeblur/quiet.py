"""Silencing another library's warnings, for one thread alone.

`warnings.catch_warnings` swaps the filters of the whole process, so threads that use it at once leave each
other's filters behind. The filters here match only on the thread that set them, and are then taken out again.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _OnThisThread:
    """Stands in for the compiled pattern of a filter."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)
        self._thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread and bool(self._pattern.search(message))

    def retire(self) -> None:
        """Another thread may have copied the list that this is in."""
        self._thread = None


@contextmanager
def quietly(fatal: str | None = None) -> Iterator[None]:
    """Ignore this thread's warnings. Those whose message has the pattern `fatal` are raised instead."""
    entries = [("ignore", _OnThisThread(""), Warning, None, 0)]
    if fatal is not None:
        entries.insert(0, ("error", _OnThisThread(fatal), Warning, None, 0))
    filters: Any = warnings.filters
    filters[:0] = entries
    try:
        yield
    finally:
        for entry in entries:
            entry[1].retire()
            current: Any = warnings.filters
            for held in (filters, current):
                with suppress(ValueError):
                    held.remove(entry)
