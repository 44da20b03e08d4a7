"""``fastdeblur compile``, and the helper that shortens a first run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from subprocess import DEVNULL, Popen

import cloup

from .common import failing_cleanly, say


@cloup.command("compile")
def compile_all() -> None:
    """Compile every kernel now, so that no later run has to.

    The code is for this kind of processor. It goes beside the package, or in NUMBA_CACHE_DIR.
    """
    from .. import progress
    from ..kernels import cache
    from .builds import every_build

    with failing_cleanly():
        if (folder := cache.folder()) is None:
            raise OSError("there is nowhere to keep compiled code: set NUMBA_CACHE_DIR to a writable folder")
        jobs = list(every_build())
        with progress.shown(sys.stderr.isatty(), "compiling"):
            for job in jobs:
                with progress.stage(1 / len(jobs)):
                    job()
        say(f"compiled code is in {folder}")


class _Helper(logging.Handler):
    """Starts a second process as soon as this one begins to compile."""

    def __init__(self, prior: str) -> None:
        super().__init__()
        self.prior = prior
        self.started = list[Popen[bytes]]()

    def emit(self, entry: logging.LogRecord) -> None:
        from ..kernels import cache, threads

        if not self.started and threads.parts() > 1 and cache.folder():
            command = [sys.executable, "-P", "-m", "fastdeblur.cli.builds", self.prior]
            with suppress(OSError):
                self.started.append(Popen(command, stdin=DEVNULL, stderr=DEVNULL))


@contextmanager
def compile_ahead(prior: str) -> Iterator[None]:
    """If the block has to compile, let an idle core build the kernels that it will want last."""
    logger = logging.getLogger("fastdeblur.compile")
    helper = _Helper(prior)
    logger.addHandler(helper)
    try:
        yield
    finally:
        logger.removeHandler(helper)
        for process in helper.started:
            process.kill()
            process.wait()
