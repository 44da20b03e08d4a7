"""How much memory a job needs, and how much there is."""

import math
import re
from contextlib import suppress
from pathlib import Path

from ..operators.workspace import Workspace

# Images that each solver holds at its peak, beside the counts, the coverage and its dual field.
_IMAGES = {"adaptive": 7, "auto": 5, "richardson-lucy": 1, "plad": 6, "iadmnd": 7, "iadmnda": 8, "pidal": 9}


def solve_bytes(work: Workspace, curved: bool, method: str, extras: float) -> int:
    """The peak for one frame, without the job's input and output.

    `extras` counts further grid-sized arrays, such as a background map.
    """
    axes = work.grid.components
    field = axes * (axes + 1) // 2 if curved else axes
    spectra = 2.2 * work.spectral
    arrays = 2.5 + _IMAGES[method] + field + spectra + extras
    return int(arrays * math.prod(work.grid.shape) * work.dtype.itemsize)


def available_bytes() -> int:
    """Free memory, within the container's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(
                free, int(Path("/sys/fs/cgroup", name).read_text()) - psutil.Process().memory_info().rss
            )
    return free


def require(needed: int) -> None:
    if needed > 64 << 20 and needed > (free := available_bytes()):
        raise MemoryError(
            f"this job needs about {describe(needed)} of memory and {describe(free)} is free: work in tiles, "
            "by giving the command line --memory or by passing deblur a Dask array"
        )


def describe(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def parse_size(text: str | int) -> int:
    """Bytes from a number, or from text such as ``"2GB"`` or ``"512 MiB"``."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?", str(text).strip().lower())
    if match is None or not float(match[1]):
        raise ValueError(f"memory must be a size such as '2GB', not {text!r}")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))
