"""Notices when the pool's threads get no more than one core between them.

Threads that wait for each other on shared cores are several times slower than one thread.
"""

import ctypes
import os
import time
from contextlib import suppress

_WINDOW = 0.004  # Seconds between looks.


class Pace:
    def __init__(self) -> None:
        self._rest_until = 0.0
        self._strikes = 0
        self.restart()

    def restart(self) -> None:
        self._wall = time.perf_counter()
        self._cpu = time.process_time()

    def crowded(self) -> bool:
        """Whether to run on one thread for now. Each relapse doubles the rest, up to half a second."""
        now = time.perf_counter()
        if self._wall < self._rest_until:
            self.restart()
        elif now - self._wall > _WINDOW and os.name != "nt":  # Windows counts a process's time too coarsely.
            starved = time.process_time() - self._cpu < 1.15 * (now - self._wall)
            self._strikes = min(self._strikes + 1, 9) if starved else max(self._strikes - 2, 0)
            if starved and self._strikes >= 4:
                self._rest_until = now + 2 ** (self._strikes - 10)
            elif starved:
                _step_aside()
            self.restart()
        return now < self._rest_until


def _step_aside() -> None:
    """Move to another core. Linux can wake a worker on its caller's, and leave both there for seconds."""
    with suppress(AttributeError, OSError):
        allowed = os.sched_getaffinity(0)
        try:
            os.sched_setaffinity(0, allowed - {ctypes.CDLL(None).sched_getcpu()})
        finally:
            os.sched_setaffinity(0, allowed)
