"""Many files in one command: where the result of each goes, and the processes that share them."""

import io
import multiprocessing
import os
import shlex
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import redirect_stderr
from pathlib import Path

from ..arrays import Json, Keywords
from ..files import atomic, numbered
from ..files.formats import ENDINGS, files_in, format_of, is_folder, is_writable, set_of, split_name
from ..files.named import files_named
from ..kernels import threads
from ..model import available_bytes

_SMALL = 4e6  # Bytes of a file. A larger one keeps every core busy by itself.
_FEWEST = 8  # Files for each worker, to repay its start.
_START = "fork" if sys.platform == "linux" else "spawn"  # A fork need not import everything again.
_MOST_WORKERS = 61  # Windows allows no more.
_ROOM = 1e9  # Bytes of memory for each worker.


def pairs(images: tuple[Path, ...], output: str, others: list[object]) -> list[tuple[Path, Path]]:
    """Each input with its output. A folder stands for its images, less those that serve as PSF or map."""
    skipped = {path for other in others for path in files_named(other)}
    folders = [path for path in images if is_folder(path)]
    sources = [one for path in images for one in (files_in(path, skipped) if path in folders else [path])]
    sources = _one_for_each_set(sources)
    target = Path(output)
    if is_writable(target) and not (target.is_dir() and format_of(target) != "omezarr"):
        if len(sources) > 1:
            raise ValueError(f"{len(sources)} images need a folder for -o, not the file {output}")
        return [(sources[0], target)]
    if len(sources) == 1 and not folders and not target.is_dir() and not output.endswith(("/", "\\")):
        raise ValueError(f"end -o {output} in {ENDINGS}, or in / for a folder")
    names = [_output_name(split_name(source)[0]) for source in sources]
    if twice := next((name for name, count in Counter(names).items() if count > 1), None):
        raise ValueError(f"two inputs would both be written as {twice}: run them into separate folders")
    return [(source, target / name) for source, name in zip(sources, names, strict=True)]


def _one_for_each_set(sources: list[Path]) -> list[Path]:
    """Any file of a multi-file OME-TIFF opens the whole image, so the others are passed over."""
    taken: set[Path] = set()
    kept = []
    for source in sources:
        if source.absolute() not in taken:
            kept.append(source)
            taken |= set_of(source.absolute()) - {source.absolute()} if len(sources) > 1 else set()
    return kept


def set_among(sources: list[Path]) -> str | None:
    """A note, if these files look like the parts of one image."""
    if (pattern := numbered.pattern_of(sources)) is None:
        return None
    alone = "each file is restored alone, plane by plane if it is 2D; to take them as one stack or series"
    fields = "{z} is depth, {t} time, {c} a channel and {p} a position"
    return f"{alone}, run {shlex.quote(pattern)} ({fields})"


def _output_name(source: Path) -> str:
    source = numbered.stem(source) if numbered.is_pattern(source) else source
    if is_writable(source):
        return source.name
    if is_writable(Path(source.stem)):  # As for NAME.fits.fz.
        return source.stem
    return f"{source.stem}.ome.tif" if str(format_of(source)).startswith("vendors") else f"{source.name}.tif"


def workers_for(sources: Sequence[Path], settings: Keywords) -> int:
    """How many processes suit these files. A memory budget is for one."""
    small = all(path.is_file() and path.stat().st_size <= _SMALL for path in sources)
    if not small or settings.keys() & {"memory", "scheduler"}:
        return 1
    cores = settings.get("threads") or threads.available()
    return int(min(cores, len(sources) // _FEWEST, available_bytes() // _ROOM, _MOST_WORKERS))


def in_order(calls: Sequence[Callable[[], Json]], count: int) -> Iterator[Json]:
    """Make the calls on `count` workers, and yield their results in order.

    If a worker is killed, the rest are made here.
    """
    done = 0
    if count > 1:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context(_START), _begin)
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
    signal.signal(signal.SIGTERM, lambda *_: _end())  # The pool would catch an exception, and go on.
    os.environ.pop("NUMBA_NUM_THREADS", None)
    os.environ["OMP_NUM_THREADS"] = "1"
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """End this worker as soon as the command has ended, however that came about."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    _end()


def _end() -> None:
    atomic.abandon()
    os._exit(1)


def _recorded(call: Callable[[], Json]) -> tuple[Json, str]:
    with redirect_stderr(io.StringIO()) as said:
        return call(), said.getvalue()
