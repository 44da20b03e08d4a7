"""Runs the command beside deconwolf on widefield stacks, and writes that table of docs/speed.md.

Each program has its own defaults and its own computed PSF. Needs `dw` and `dw_bw` on the PATH, and
GNU time.
"""

import re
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

OURS = "--psf widefield:na=1.45,wavelength=461,index=1.512 --spacing 0.3,0.13,0.13 --overwrite -q -o ours.tif"
THEIR_PSF = "dw_bw --resxy 130 --resz 300 --lambda 461 --NA 1.45 --ni 1.512 psf.tif"
FEW = 3  # deconwolf's iterations on the large stack.


class Run(NamedTuple):
    seconds: float
    megabytes: float
    iterations: list[float]  # When each was reported.


def measured(folder: str, *command: str) -> Run:
    start, iterations = time.perf_counter(), []
    timed = ["time", "-f", "%M", "-o", "peak.txt", *command]
    with subprocess.Popen(timed, cwd=folder, stdout=subprocess.PIPE, text=True) as child:
        for line in child.stdout or ():
            if re.search(r"Iteration +\d+/", line):
                iterations.append(time.perf_counter() - start)
    if child.returncode:
        sys.exit(f"{command[0]} failed")
    return Run(time.perf_counter() - start, int(Path(folder, "peak.txt").read_text()) * 1024e-6, iterations)


def row(name: str, ours: Run, theirs: Run) -> list[str]:
    both = (f"{run.seconds:.1f} s, {run.megabytes:.0f} MB" for run in (ours, theirs))
    return [name, *both, f"{theirs.seconds / ours.seconds:.1f}"]


def main() -> None:
    if not all(map(shutil.which, ("dw", "dw_bw", "time"))):
        sys.exit(__doc__)
    small, ours = (
        tifffile.imread(data_file("real/dapi_stack.tif")),
        [sys.executable, "-m", "fastdeblur", "run"],
    )
    large = np.pad(
        small, [(0, n - m) for n, m in zip((64, 1024, 1024), small.shape, strict=True)], "symmetric"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, stack in (("small.tif", small), ("large.tif", large)):
            tifffile.imwrite(Path(folder, name), stack, photometric="minisblack")
        measured(folder, *THEIR_PSF.split())
        # The first of each may compile, or plan its FFTs.
        mine = [measured(folder, *ours, "small.tif", *OURS.split()) for _ in range(2)][1]
        theirs = [measured(folder, "dw", "--overwrite", "small.tif", "psf.tif") for _ in range(2)][1]
        rows = [row("a nucleus, 40 x 201 x 101", mine, theirs)]
        mine = measured(folder, *ours, "large.tif", *OURS.split())
        few = measured(folder, "dw", "--noplan", "--iter", str(FEW), "large.tif", "psf.tif")
    more = np.diff(few.iterations).min() * (len(theirs.iterations) - FEW)
    rows.append(
        row("the same, mirrored out to 64 x 1024 x 1024", mine, few._replace(seconds=few.seconds + more))
    )
    note = (
        f"On the large stack deconwolf ran {FEW} iterations without FFT planning, and its time is scaled to\n"
    )
    note += f"the {len(theirs.iterations)} that it chose for the small one."
    publish(
        "speed.md",
        "widefield",
        f"{table(['stack', 'fastdeblur', 'deconwolf', 'time over ours'], rows)}\n\n{note}",
    )


if __name__ == "__main__":
    main()
