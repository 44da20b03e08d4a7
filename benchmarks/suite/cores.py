"""What the call with no settings would gain from many cores, projected from a run on one.

The run is cut into the parts that so many threads would get, and each part is timed alone. The projection
leaves out the memory's bandwidth, which all the cores share, and the waits for Python's lock.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any
from unittest.mock import patch

from fastdeblur.kernels import jit, threads
from fastdeblur.restore import series

_THREADS = 16
_WAKING = 20e-6  # The seconds that a region is taken to cost, to wake the threads and wait for them.


@dataclass
class Regions:
    """The parallel regions of a run: for each, the seconds of all its parts and of the largest."""

    seconds: list[tuple[float, float]] = field(default_factory=list)
    total: float = 0.0
    _inside: bool = False

    def shared(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        items = list(items)
        if self._inside or len(items) < 2:
            return list(map(function, items))
        self._inside = True
        marks = [time.perf_counter()]
        results = []
        for item in items:
            results.append(function(item))
            marks.append(time.perf_counter())
        self._inside = False
        self.seconds.append((marks[-1] - marks[0], max(b - a for a, b in pairwise(marks))))
        return results

    def frames(self, solve: Callable[[int, int], Any], frames: int, count: int) -> list[Any]:
        return self.shared(lambda number: solve(number, 1), range(frames))

    def kernel(self, kernel: jit.kernel, *arguments: Any) -> Any:
        """A kernel's bands are even."""
        start = time.perf_counter()
        result = kernel.serial(*arguments, 1)
        if not self._inside:
            self.seconds.append((spent := time.perf_counter() - start, spent / _THREADS))
        return result

    @property
    def serial_share(self) -> float:
        return 1 - sum(whole for whole, _ in self.seconds) / self.total

    @property
    def largest_parts(self) -> float:
        """The share of the regions' time that their largest parts take.

        At best it is one over the threads.
        """
        return sum(largest for _, largest in self.seconds) / sum(whole for whole, _ in self.seconds)

    @property
    def speed_up(self) -> float:
        spans = (max(whole / _THREADS, largest) + _WAKING for whole, largest in self.seconds)
        return self.total / (self.serial_share * self.total + sum(spans))


@contextmanager
def recorded() -> Iterator[Regions]:
    """Time the regions of the calls that are made inside, which must leave `threads` unstated."""
    regions = Regions()
    users = [
        one
        for one in list(sys.modules.values())
        if getattr(one, "__dict__", {}).get("shared") is threads.shared
    ]
    with ExitStack() as stack:
        for module in users:
            stack.enter_context(patch.object(module, "shared", regions.shared))
        stack.enter_context(patch.object(series, "_side_by_side", regions.frames))
        stack.enter_context(patch.object(threads, "available", lambda: 1 if regions._inside else _THREADS))
        stack.enter_context(patch.object(threads, "context", lambda _=None: nullcontext()))
        stack.enter_context(patch.object(threads, "parts", lambda: 1 if regions._inside else _THREADS))
        stack.enter_context(
            patch.object(jit.kernel, "__call__", lambda *arguments: regions.kernel(*arguments))
        )
        start = time.perf_counter()
        yield regions
        regions.total = time.perf_counter() - start
