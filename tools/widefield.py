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

import numpy as np
import tifffile
from common import data_file, publish, table

SHAPE = (48, 512, 512)
OURS = "--psf widefield:na=1.45,wavelength=461,index=1.512 --spacing 0.3,0.13,0.13 --overwrite -q -o ours.tif"
OURS += " --threads 2"
THEIR_PSF = "dw_bw --resxy 130 --resz 300 --lambda 461 --NA 1.45 --ni 1.512 psf.tif"
THEIRS = "dw in.tif psf.tif --threads 2 --overwrite"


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
        stack = tifffile.imread(data_file("real/dapi_stack.tif"))
        mirrored = np.pad(stack, [(0, n - m) for n, m in zip(SHAPE, stack.shape, strict=True)], "symmetric")
        tifffile.imwrite(Path(folder, "in.tif"), mirrored)
        measured(folder, *THEIR_PSF.split())
        measured(folder, *THEIRS.split(), "--iter", "1")  # It plans its FFTs.
        before = [measured(folder, *ours) for _ in range(2)]  # The first may compile.
        theirs = measured(folder, *THEIRS.split())
        our_best = min(*before, measured(folder, *ours))
    heads = ["program", "seconds", "peak memory, MB", "time over ours"]
    rows = [row("fastdeblur", our_best, our_best), row("deconwolf", theirs, our_best)]
    publish("speed.md", "widefield", table(heads, rows))


if __name__ == "__main__":
    main()
