"""Many small files at once, each in a process with one thread: their time goes mostly to Python."""

import io
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

from ..kernels import threads
from ..model import available_bytes

Line = dict[str, Any]
_SMALL = 4e6  # Bytes of a file. A larger one keeps every core busy by itself.
_FEWEST = 8  # Files for each worker, to repay its start.
_ROOM = 1e9  # Bytes of memory for each worker.


def count_for(sources: Sequence[Path], settings: dict[str, Any]) -> int:
    """How many processes suit these files. A memory budget is for one."""
    small = all(path.is_file() and path.stat().st_size <= _SMALL for path in sources)
    if not small or settings.keys() & {"memory", "scheduler"}:
        return 1
    cores = settings.get("threads") or threads.available()
    return int(min(cores, len(sources) // _FEWEST, available_bytes() // _ROOM))


def in_order(calls: Sequence[Callable[[], Line]], count: int) -> Iterator[Line]:
    """What each call returns, after what it said. If a worker is killed, the rest are made here."""
    done = 0
    if count > 1:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _begin)
        try:
            for line, said in pool.map(_recorded, calls):
                sys.stderr.write(said)
                done += 1
                yield line
        except BrokenExecutor:
            pass
        finally:
            pool.shutdown(cancel_futures=True)
    yield from (call() for call in calls[done:])


def _begin() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A file that was begun is finished.
    os.environ.pop("NUMBA_NUM_THREADS", None)
    os.environ["OMP_NUM_THREADS"] = "1"


def _recorded(call: Callable[[], Line]) -> tuple[Line, str]:
    with redirect_stderr(io.StringIO()) as said:
        return call(), said.getvalue()
