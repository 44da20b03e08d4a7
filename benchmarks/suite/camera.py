"""The call with no settings at the sizes that cameras record: time, memory, and what threads do not share."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import tifffile

import fastdeblur as fd

from .common import OPTICS, QUICK, VOXEL, Array, cases, hazy_stack, problem, seconds
from .cores import recorded
from .process import InFolder, python

WIDEFIELD = "widefield:{},{},{}".format(*OPTICS)
_FINE = (0.2, 0.06, 0.06)


def case(name: str) -> tuple[Array, str, dict[str, Any]]:
    """Simulate the image of a case, and return it with its PSF and its options."""
    rng = np.random.default_rng(0)
    if name == "cells":
        return problem("256" if QUICK else "2048", 1.2)[1].astype("u2"), "gaussian:1.2", {}
    if name == "stars":
        sky = np.full((2048, 2048), 300.0)
        sky[tuple(rng.integers(0, 2048, (2, 1500)))] += 1500 / rng.uniform(0.005, 1, 1500)
        return fd.simulate(sky, fd.psf.moffat(3.5))[1].astype("u2"), "stars", {}
    if name == "movie":
        return rng.poisson(problem("256", 1.8)[1], (64, 256, 256)).astype("u2"), "gaussian:1.8", {}
    if name == "widefield":
        return hazy_stack("48x512x512"), WIDEFIELD, {"spacing": VOXEL}
    counts = fd.simulate(problem("48x512x512")[0], fd.psf.confocal(*OPTICS, _FINE))[1]
    return counts.astype("u2"), "confocal:{},{},{}".format(*OPTICS), {"spacing": _FINE}


class Camera:
    """The call with no settings, at the sizes that cameras record."""

    param_names = ["case"]
    params = [cases("cells", "stars", "movie", "confocal", "widefield")]
    timeout = 1200

    def setup_cache(self) -> dict[str, dict[str, float]]:
        return {name: self._measured(name, *case(name)) for name in self.params[0]}

    def _measured(self, name: str, image: Array, psf: str, options: dict[str, Any]) -> dict[str, float]:
        def on(count: int, errors: bool = False) -> Callable[[], Any]:
            return lambda: fd.deblur(image, psf, threads=count, errors=errors, **options)

        one, two, with_errors = seconds(on(1), on(2), on(2, errors=True), repeats=3)
        tracemalloc.start()
        on(2)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with recorded() as regions:
            fd.deblur(image, psf, **options)
        times = {"seconds": two, "speed-up": one / two, "errors": with_errors / two}
        return times | {
            "bytes": peak / image.size,
            "serial": regions.serial_share,
            "largest": regions.largest_parts,
            "projected": regions.speed_up,
        }

    def track_seconds_on_two_threads(self, measured: dict, case: str) -> float:
        return measured[case]["seconds"]

    def track_speed_up(self, measured: dict, case: str) -> float:
        return measured[case]["speed-up"]

    def track_time_with_errors_over_without(self, measured: dict, case: str) -> float:
        return measured[case]["errors"]

    def track_bytes_a_pixel(self, measured: dict, case: str) -> float:
        return measured[case]["bytes"]

    def track_serial_share(self, measured: dict, case: str) -> float:
        return measured[case]["serial"]

    def track_share_of_the_largest_parts_under_16_threads(self, measured: dict, case: str) -> float:
        return measured[case]["largest"]

    def track_projected_speed_up_on_16_cores(self, measured: dict, case: str) -> float:
        return measured[case]["projected"]


class Folder(InFolder):
    """The cost of restoring many small files instead of one."""

    unit = "ratio"
    timeout = 600

    def track_200_files_over_one(self) -> float:
        """Frames of 256 x 256, by the command."""
        frames = np.random.default_rng(0).poisson(problem("256")[1], (2 if QUICK else 200, 256, 256))
        tifffile.imwrite(self.folder / "all.tif", frames.astype("u2"), imagej=True, metadata={"axes": "TYX"})
        (self.folder / "each").mkdir()
        for number, frame in enumerate(frames):
            tifffile.imwrite(self.folder / f"each/{number}.tif", frame.astype("u2"))

        def run(name: str) -> Callable[[], Any]:
            words = "run", self.folder / name, "--psf", "gaussian:2", "-o", self.folder / f"out-{name}"
            return lambda: python("-m", "fastdeblur", *words, "--overwrite", "-q")

        each, whole = seconds(run("each"), run("all.tif"), repeats=3)
        return each / whole


_FILE = """
import re, sys, time, fastdeblur as fd
start = time.perf_counter()
fd.deblur_file(*sys.argv[1:4], spacing=(0.3, 0.1, 0.1), axes="ZYX", memory="6GB", overwrite=True)
print(time.perf_counter() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def _seam(plane: Array) -> float:
    """The greatest mean difference of a row or column from its repeats, over the peak.

    They are 256 pixels apart.
    """
    repeats = plane.reshape(len(plane) // 256, 256, -1, 256)
    strays = np.abs(repeats - np.median(repeats, (0, 2), keepdims=True)).reshape(plane.shape)
    return float(max(strays.mean(0).max(), strays.mean(1).max()) / plane.max())


class LargeStack(InFolder):
    """A widefield stack of 100 x 2048 x 2048, from file to file under a budget of 6 GB. Linux only."""

    timeout = 3600

    def setup_cache(self) -> tuple[float, ...]:
        self.setup()
        each = []
        for size in ("8x64x64",) * 2 if QUICK else ("48x512x512", "48x512x512", "100x2048x2048"):
            source = self.folder / "in.tif"
            stack = hazy_stack(size)
            tifffile.imwrite(source, stack)
            elapsed, kilobytes = map(
                float, python("-c", _FILE, source, WIDEFIELD, self.folder / "out.tif").split()
            )
            each.append(elapsed / stack.size)
        plane = fd.files.browse(self.folder / "out.tif").popitem()[1].data[len(stack) // 2]
        self.teardown()
        return (
            each[-1] / min(each[:-1]),
            kilobytes * 1024e-9,
            0.0 if QUICK else _seam(plane[512:-512, 512:-512]),
        )

    def track_time_a_voxel_over_a_small_stack(self, measured: tuple[float, ...]) -> float:
        return measured[0]

    def track_peak_resident_gigabytes(self, measured: tuple[float, ...]) -> float:
        return measured[1]

    def track_seam_over_peak(self, measured: tuple[float, ...]) -> float:
        return measured[2]
