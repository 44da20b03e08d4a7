"""The limits that the host has set, and the settings of its own that loading a library would change."""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath


def cgroups(controller: str, root: Path = Path("/")) -> list[Path]:
    """The folders whose limits bind this process: a batch job's own, and those above it, in v2 and v1."""
    groups = {"/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups |= {group, *map(str, PurePosixPath(group).parents)}
    top = root / "sys/fs/cgroup"
    return [mount / group.lstrip("/") for mount in (top, top / controller) for group in groups]


@contextmanager
def left_as_it_was() -> Iterator[None]:
    """Undo what loading OpenMP and Numba changes in the process.

    Under ``OMP_PROC_BIND``, OpenMP pins the thread that loads it. Numba fixes the start method of processes.
    """
    method = multiprocessing.get_start_method(allow_none=True)
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        yield
    finally:
        if method is None:
            multiprocessing.set_start_method(None, force=True)
        if cores is not None:
            with suppress(AttributeError, OSError):
                os.sched_setaffinity(0, cores)
