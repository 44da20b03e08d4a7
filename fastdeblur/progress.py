"""How much of a call is done, from its first choice to its last tile.

Work is cut into nested stages, each with a share of the one around it. Whatever runs says how far
along its own stage it is, and need not know where that lies in the whole.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class _Stage:
    show: Callable[[float, int], object]
    start: float = 0.0
    end: float = 0.999
    used: float = 0.0  # The share that finished stages inside this one had.

    def at(self, share: float) -> float:
        return self.start + (self.end - self.start) * min(share, 1)


_current: ContextVar[_Stage | None] = ContextVar("stage", default=None)


@contextmanager
def shown(wanted: bool | Callable[[float], object], doing: str = "deblurring") -> Iterator[None]:
    """A bar on standard error, with the time left, for the work inside. An outer bar takes precedence.

    If `wanted` is a function, it is told the share that is done instead.
    """
    if not wanted or _current.get():
        yield
        return
    if callable(wanted):
        with _entered(_Stage(lambda done, _: wanted(done))):
            yield
        return
    from tqdm import tqdm

    class Bar(tqdm):
        _lock = threading.RLock()  # Its own is multiprocessing's, which would fix the host's start method.

    layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed} so far, {remaining} left{postfix}"
    with Bar(desc=doing, total=1.0, bar_format=layout, leave=False, smoothing=0, miniters=0) as bar:
        count = 0

        def show(done: float, iterations: int) -> None:
            nonlocal count
            count += iterations
            bar.set_postfix_str(f"{count} iterations" if count else "", refresh=False)
            bar.update(max(done - bar.n, 0))

        with _entered(_Stage(show)):
            yield


@contextmanager
def _entered(inner: _Stage) -> Iterator[None]:
    token = _current.set(inner)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def stage(share: float = 1.0) -> Iterator[None]:
    """The next `share` of the current stage; by default, all that is left of it."""
    if (outer := _current.get()) is None:
        yield
        return
    with _entered(_Stage(outer.show, outer.at(outer.used), outer.at(outer.used + share))):
        yield
    outer.used += share
    outer.show(outer.at(outer.used), 0)


def report(share: float, iterations: int = 0) -> None:
    """Say that this share of what was left of the current stage is done, after so many more iterations."""
    if (current := _current.get()) is not None:
        current.show(current.at(current.used + (1 - current.used) * share), iterations)
