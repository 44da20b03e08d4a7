"""How much memory there is, and sizes as users write them."""

import itertools
import math
import re
from contextlib import suppress
from pathlib import Path

# The limit and the usage, in versions 2 and 1.
_CGROUP_FILES = (("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes"))
_FILE_CACHE = ("active_file", "inactive_file")
RESERVE = 500 * 10**6  # Bytes for Python, Numba's compiler, Dask and the file libraries.


def available_bytes() -> int:
    """Free memory, within the limits of a container or a batch job."""
    import psutil

    from ..kernels.host import cgroups

    free = int(psutil.virtual_memory().available)
    own = psutil.Process().memory_info().rss
    for folder, (limit, usage) in itertools.product(cgroups("memory"), _CGROUP_FILES):
        with suppress(OSError, ValueError):
            free = min(free, int((folder / limit).read_text()) - max(_held(folder, usage), own))
    return max(free, 0)


def _held(folder: Path, usage: str) -> int:
    """What all the processes of a cgroup use, less the cache of files, which the kernel gives up."""
    try:
        used = int((folder / usage).read_text())
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):
        return 0
    # In version 1, only the totals count the groups below this one.
    cached = (statistics.get(f"total_{name}", statistics.get(name, 0)) for name in _FILE_CACHE)
    return used - sum(map(int, cached))


def require(needed: int) -> None:
    """Raise `MemoryError` unless so many bytes are free."""
    if needed > 64 << 20 and needed > (free := available_bytes()):
        needs = f"this job needs about {describe(needed)} of memory and {describe(free)} is free"
        how = "by giving the command line --memory or by passing deblur a Dask array"
        raise MemoryError(f"{needs}: work in tiles, {how}")


def describe(size: float) -> str:
    """Write a number of bytes for people to read."""
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def parse_size(text: str | int) -> int:
    """Bytes from a number, or from text such as ``"2GB"`` or ``"512 MiB"``."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?", str(text).strip().lower())
    if match is None or not float(match[1]):
        raise ValueError(f"memory must be a size such as '2GB', not {text!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def require_within(needed: int, budget: int | None, job: str) -> None:
    """Raise unless a job that cannot be tiled fits in the free memory, and in the user's `budget` if any."""
    if budget is not None and needed + RESERVE > budget:
        raise MemoryError(
            f"{job} needs a budget of {describe(needed + RESERVE)}: raise --memory, or crop the frames"
        )
    require(needed)
