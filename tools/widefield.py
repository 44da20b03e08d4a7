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
FEW = (1, 4)  # deconwolf's iterations in its two runs on the large stack.


class Run(NamedTuple):
    seconds: float
    megabytes: float
    iterations: int


def measured(folder: str, *command: str) -> Run:
    start, timed = time.perf_counter(), ["time", "-f", "%M", "-o", "peak.txt", *command]
    said = subprocess.check_output(timed, cwd=folder, text=True)
    seconds, kilobytes = time.perf_counter() - start, int(Path(folder, "peak.txt").read_text())
    return Run(seconds, kilobytes * 1024e-6, len(re.findall(r"Iteration +\d+/", said)))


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
        large_run = ("dw", "--overwrite", "--noplan", "large.tif", "psf.tif", "--iter")
        short, longer = (measured(folder, *large_run, str(count)) for count in FEW)
    each = (longer.seconds - short.seconds) / (FEW[1] - FEW[0])
    scaled = longer._replace(seconds=longer.seconds + each * (theirs.iterations - FEW[1]))
    rows.append(row("the same, mirrored out to 64 x 1024 x 1024", mine, scaled))
    note = (
        f"On the large stack deconwolf ran {FEW[0]} and then {FEW[1]} iterations, without FFT planning.\n"
        f"Its time is scaled from those to the {theirs.iterations} that it chose for the small one."
    )
    figures = table(["stack", "fastdeblur", "deconwolf", "time over ours"], rows)
    publish("speed.md", "widefield", f"{figures}\n\n{note}")


if __name__ == "__main__":
    main()
