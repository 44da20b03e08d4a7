"""``fastdeblur compile``, and the helper that shortens a first run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def compile_ahead(prior: str) -> Iterator[None]:
    """On a first run, let an idle core build the kernels that the block will want last."""
    from ..kernels import cache, threads

    if threads.parts() == 1 or not cache.is_cold():
        yield
        return
    command = [sys.executable, "-P", "-m", "fastdeblur.cli.builds", prior]
    with Popen(command, stdin=DEVNULL, stderr=DEVNULL) as helper:
        try:
            yield
        finally:
            helper.kill()
