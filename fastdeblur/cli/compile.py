"""``fastdeblur compile``, and the helper that shortens a first run."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from subprocess import DEVNULL, Popen

import cloup

from .common import failing_cleanly, say

_MOST_HELPERS = 3  # With more, the slowest kernel alone would set the time.


@cloup.command("compile")
def compile_all() -> None:
    """Compile every kernel now, so that no later run has to.

    The code is for this kind of processor. It goes beside the package, or in NUMBA_CACHE_DIR.
    """
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from ..kernels import cache, threads
    from .builds import every_build

    with failing_cleanly():
        if (folder := cache.folder()) is None:
            raise OSError("there is nowhere to keep compiled code: set NUMBA_CACHE_DIR to a writable folder")
        # Most kernels serve any number of threads, so each type has one process.
        with ProcessPoolExecutor(min(threads.available(), 2), get_context("spawn")) as pool:
            for count in (2, 1):
                list(pool.map(every_build, ("f4", "f8"), (count, count)))
        say(f"compiled code is in {folder}")


@contextmanager
def compile_ahead(prior: str, cores: int | None = None) -> Iterator[None]:
    """On a first run, let the idle cores build the kernels that the block will want last."""
    from ..kernels import cache, threads

    count = min((cores or threads.available()) - 1, _MOST_HELPERS) if cache.is_cold() else 0
    with ExitStack() as helpers:
        for number in range(count):
            command = [sys.executable, "-P", "-m", "fastdeblur.cli.builds", prior, str(number), str(count)]
            with suppress(OSError):  # Where no process can be started, the run builds them all itself.
                helpers.callback(helpers.enter_context(Popen(command, stdin=DEVNULL, stderr=DEVNULL)).kill)
        yield
