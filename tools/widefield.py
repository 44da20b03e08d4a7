"""Runs the command beside deconwolf on a widefield stack, and writes that table of docs/speed.md.

Each program has two threads, its other defaults, and its own computed PSF.
It needs `dw`, `dw_bw` and GNU time on the PATH.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import data_file, publish, table

OURS = "--psf widefield:na=1.45,wavelength=461,index=1.512 --spacing 0.3,0.13,0.13 --overwrite -q -o ours.tif"
OURS += " --threads 2"
THEIR_PSF = "dw_bw --resxy 130 --resz 300 --lambda 461 --NA 1.45 --ni 1.512 psf.tif"
THEIRS = "dw --threads 2 --overwrite in.tif psf.tif"


class Run(NamedTuple):
    seconds: float
    megabytes: float


def measured(folder: str, *command: str) -> Run:
    start = time.perf_counter()
    timed = ["time", "-f", "%M", "-o", "peak.txt", *command]
    subprocess.check_output(timed, cwd=folder)
    seconds = time.perf_counter() - start
    kilobytes = int(Path(folder, "peak.txt").read_text())
    return Run(seconds, kilobytes * 1024e-6)


def row(program: str, run: Run, ours: Run) -> list[str]:
    return [program, f"{run.seconds:.1f}", f"{run.megabytes:.0f}", f"{run.seconds / ours.seconds:.1f}"]


def main() -> None:
    if not all(map(shutil.which, ("dw", "dw_bw", "time"))):
        sys.exit(__doc__)
    ours = [sys.executable, "-m", "fastdeblur", "run", "in.tif", *OURS.split()]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(data_file("real/dapi_stack.tif"), Path(folder, "in.tif"))
        measured(folder, *THEIR_PSF.split())
        # The first of each may compile, or plan its FFTs.
        runs = [[measured(folder, *one) for one in (ours, THEIRS.split())] for _ in range(3)]
    our_best, their_best = (min(column) for column in zip(*runs, strict=True))
    heads = ["program", "seconds", "peak memory, MB", "time over ours"]
    rows = [row("fastdeblur", our_best, our_best), row("deconwolf", their_best, our_best)]
    publish("speed.md", "widefield", table(heads, rows))


if __name__ == "__main__":
    main()
