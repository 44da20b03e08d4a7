"""What only a fresh process shows: start-up, shared cores, and memory from disk to disk."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import fastdeblur as fd

from .common import QUICK, cases, problem, seconds, shape_of


def python(*arguments: object, **environment: str) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, text=True, env=os.environ | environment)


class InFolder:
    def setup(self, *_: object) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self.scratch.name)

    def teardown(self, *_: object) -> None:
        self.scratch.cleanup()


class Start(InFolder):
    """`fastdeblur run` on a 512 x 512 TIFF with no settings. "cold" has to compile."""

    param_names = ["cache", "psf"]
    params = [cases("warm", "cold"), cases("gaussian:2", "moffat:4")]
    unit = "seconds"

    def track_command(self, cache: str, psf: str) -> float:
        tifffile.imwrite(self.folder / "in.tif", problem("512")[1].astype("u2"))
        command = ("-m", "fastdeblur", "run", self.folder / "in.tif", "--psf", psf, "-q")
        command += ("-o", self.folder / "out.tif", "--overwrite")
        if cache == "cold":
            return seconds(lambda: python(*command, NUMBA_CACHE_DIR=str(self.folder / "cache")), repeats=1)[0]
        return seconds(lambda: python(*command), repeats=4)[0]


def timeraw_import() -> str:
    return "import fastdeblur"


_SOLVING = """
import sys, time, numpy as np, fastdeblur as fd
counts = np.random.default_rng(0).poisson(50, (512, 512))
start = float(sys.argv[2])
threads = int(sys.argv[1]) or None
solve = lambda: fd.deblur(counts, fd.psf.gaussian(1), weight=0.01, threads=threads).timing.total
solve()
time.sleep(max(start - time.time(), 0))
times = [solve()]
while time.time() < start + float(sys.argv[3]):
    times.append(solve())
print(np.mean(times))
"""


def track_sharing_the_cores() -> float:
    """Time of a solve when two processes each use every core, over that of one thread alone."""
    wait, length = (0, 0) if QUICK else (3, 3)
    alone = float(python("-c", _SOLVING, 1, time.time() + wait, length))
    command = [sys.executable, "-c", _SOLVING, "0", str(time.time() + wait), str(length)]
    children = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    return max(float(child.communicate()[0]) for child in children) / alone


# A child's ru_maxrss starts from its parent's, so the peak is read from /proc.
_TILED = """
import re, sys, time
start = time.perf_counter()
import fastdeblur as fd
fd.deblur_file(*sys.argv[1:4], weight=0.01, memory=sys.argv[4])
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


class DiskToDisk:
    """TIFF to TIFF under a budget of 2 GB. Linux only."""

    param_names = ["size"]
    params = [["600x600"] if QUICK else ["5184x5184", "16384x16384", "128x1024x1024"]]
    timeout = 3600

    def setup_cache(self) -> dict[str, tuple[float, float, float]]:
        measured = {}
        for size in self.params[0]:
            shape = shape_of(size)
            _, cell, psf = problem("600" if QUICK else "4096" if len(shape) == 2 else "64x256x256")
            fd.deblur(cell, psf, weight=0.01, tol=0, max_iter=1)
            in_memory = fd.deblur(cell, psf, weight=0.01).timing.total / cell.size
            with tempfile.TemporaryDirectory() as folder:
                files = [Path(folder, name) for name in ("in.tif", "psf.npy", "out.tif")]
                rims = [(0, n - m) for n, m in zip(shape, cell.shape, strict=True)]
                tifffile.imwrite(
                    files[0], np.pad(cell.astype("u2"), rims, "wrap"), metadata={"axes": "ZYX"[-len(shape) :]}
                )
                np.save(files[1], psf)
                elapsed, kilobytes = map(
                    float, python("-c", _TILED, *files, "20MB" if QUICK else "2GB").split()
                )
            measured[size] = (elapsed / np.prod(shape), in_memory, kilobytes * 1024e-9)
        return measured

    def track_nanoseconds_a_pixel(self, measured: dict, size: str) -> float:
        return 1e9 * measured[size][0]

    def track_time_over_in_memory(self, measured: dict, size: str) -> float:
        """The time for each pixel, over that of solving a part of the image in memory."""
        return measured[size][0] / measured[size][1]

    def track_peak_resident_gigabytes(self, measured: dict, size: str) -> float:
        return measured[size][2]
