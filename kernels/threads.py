"""How many threads a kernel may use, and when using any is safe.

Numba's pool and ours, for `shared` work, never run at once. One caller at a time holds them;
the others run the serial build of each kernel. That keeps concurrent callers from oversubscribing the
cores, and from aborting Numba's ``workqueue`` layer, which forbids concurrent use.
"""

import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from . import host
from .pace import Pace

T = TypeVar("T")
# Long enough to bridge the Python between two kernels, short enough to yield to another process.
_SPINS = "2000"


class _Caller(threading.local):
    parts = 0  # 0 outside a context.
    active = 0


_pace = Pace()
_caller = _Caller()
_pool = threading.Lock()


def _layer() -> str | None:
    with suppress(ValueError):
        return str(numba.threading_layer())
    return None


def _after_fork() -> None:
    global _pool, _inherited_pool
    _pool = threading.Lock()
    _inherited_pool = _layer() is not None


# GNU OpenMP kills a forked child that touches its parent's pool.
_inherited_pool = multiprocessing.parent_process() is not None and _layer() is not None
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _quota(root: Path = Path("/")) -> float:
    """The least CPU quota, in cores, of a container or a batch job."""
    least = math.inf
    for folder in host.cgroups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0:
                    least = min(least, quota / period)
    return least


def available() -> int:
    """Cores that this thread may use, by affinity, container quota and the host's own settings."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = numba.get_num_threads() if _layer() else numba.config.NUMBA_NUM_THREADS
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and "NUMBA_NUM_THREADS" not in os.environ:
        limit = min(limit, int(asked))
    return max(1, int(min(cores, limit, _quota() + 0.5)))


def _start_pool() -> None:
    """Start Numba's threads with a short spin, which GNU OpenMP reads once, as it loads."""
    if _layer():
        return
    ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    if ours:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        with host.left_as_it_was():
            numba.get_num_threads()
    finally:
        if ours:
            del os.environ["GOMP_SPINCOUNT"]


def parts() -> int:
    """The number of bands that a kernel called now is split into."""
    return _caller.parts or 1


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """The idle threads that share work.

    Starting one takes longer than a pass. A forked child gets its own.
    """
    return ThreadPoolExecutor(os.cpu_count(), "fastdeblur-bands")


def shared(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Call `function` on each item. The caller's threads share the work."""
    items = list(items)
    if (count := min(_caller.active if _caller.parts else 1, len(items))) < 2:
        return list(map(function, items))
    results = dict[int, T]()
    waiting = iter(list(enumerate(items)))

    def work() -> None:
        for number, item in waiting:
            results[number] = function(item)

    helpers = [_helpers(os.getpid()).submit(work) for _ in range(count - 1)]
    try:
        work()
    finally:
        for helper in helpers:
            helper.result()
    return [results[number] for number in range(len(items))]


def keep_pace(first: bool) -> None:
    """Call between iterations, to run on one thread while other processes have the cores."""
    if _caller.parts > 1:
        if first:
            _pace.restart()
        if (active := 1 if _pace.crowded() else _caller.parts) != _caller.active:
            numba.set_num_threads(active)
            _caller.active = active


@contextmanager
def context(threads: int | None = None) -> Iterator[None]:
    """Run the kernels called inside on up to `threads` threads. An outer context takes precedence."""
    if _caller.parts:
        yield
        return
    count = min(threads or available(), numba.config.NUMBA_NUM_THREADS)
    pool = _pool
    before = 0
    held = count > 1 and not _inherited_pool and pool.acquire(blocking=False)
    try:
        if held:
            _start_pool()
            before = numba.get_num_threads()
            numba.set_num_threads(count)
        _caller.parts = _caller.active = count if held else 1
        yield
    finally:
        _caller.parts = 0
        if before:
            numba.set_num_threads(before)
        if held:
            pool.release()
