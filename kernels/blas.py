"""Keeping NumPy's linear algebra on one thread while we work.

Our matrices are small, and OpenBLAS's idle threads spin: beside Numba's, they can double a call's time.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_SWITCH = "KMP_DUPLICATE_LIB_OK"  # Importing threadpoolctl sets it, and it is the host's to set.
_lock = threading.Lock()
_limit = ExitStack()
_callers = 0


def _after_fork() -> None:
    global _lock, _callers
    _lock = threading.Lock()
    _callers = 0
    _limit.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _controller() -> Any:
    unset = _SWITCH not in os.environ
    from threadpoolctl import ThreadpoolController

    if unset:
        os.environ.pop(_SWITCH, None)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Hold BLAS to one thread.

    The setting is the whole process's, so the last of several callers puts it back.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(_controller().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
