"""Runs fastdeblur beside other deconvolvers, and writes the table and plot of docs/speed.md.

Each peer runs with each of its settings for more and more iterations, until its PSNR falls or a run
would pass the time cap. deconwolf takes part if `dw` is on the PATH.
"""

import logging
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpy_twin
import tifffile
from common import DOCS, Array, data_file, load, psnr, publish, table
from matplotlib.figure import Figure

import fastdeblur as fd

CAP = 8.0  # Seconds for one run.
ITERATIONS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80)
Peer = Callable[[Array, Array, int], Array]
Point = tuple[float, float, str]  # Seconds, PSNR and settings.


def scikit_image(f: Array, psf: Array, n: int, pad: bool) -> Array:
    from skimage.restoration import richardson_lucy

    rims = [m // 2 * pad for m in psf.shape]
    u = richardson_lucy(np.pad(f, [(r, r) for r in rims], "reflect"), psf, n, clip=False)
    return u[tuple(slice(r, r + side) for r, side in zip(rims, f.shape, strict=True))]


def diplib(f: Array, psf: Array, n: int, regularization: float) -> Array:
    import diplib as dip

    return np.asarray(
        dip.RichardsonLucy(dip.Image(f, None), dip.Image(psf, None), regularization, n, {"pad"})
    )


def redlionfish(f: Array, psf: Array, n: int) -> Array:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

    return np.asarray(doRLDeconvolutionFromNpArrays(f, psf, niter=n, method="cpu"))


def deconwolf(f: Array, psf: Array, n: int) -> Array:
    """Run `n` iterations of deconwolf's command."""
    with tempfile.TemporaryDirectory() as folder:
        names = [str(Path(folder, name)) for name in ("image.tif", "psf.tif", "out.tif")]
        for name, array in zip(names, (f, psf), strict=False):
            tifffile.imwrite(name, array, photometric="minisblack")
        command = [
            "dw",
            "--float",
            "--threads",
            str(os.cpu_count()),
            "--iter",
            str(n),
            "--out",
            names[2],
            *names[:2],
        ]
        subprocess.run(command, check=True, capture_output=True)
        return tifffile.imread(names[2])


def twin(f: Array, psf: Array, n: int) -> Array:
    return numpy_twin.iadmnda(np.pad(f, 8, "reflect"), psf, 0.01, 1e-3, 0.1, 0, n)[8:-8, 8:-8]


def peers(ndim: int) -> dict[str, dict[str, Peer]]:
    """The other programs for images of this rank, each with the settings that are tried."""
    found: dict[str, dict[str, Peer]] = {
        "scikit-image": {f"pad={pad}": partial(scikit_image, pad=pad) for pad in (True, False)},
        "DIPlib": {"no TV": partial(diplib, regularization=0)},
    }
    if ndim == 2:
        found["DIPlib RL-TV"] = {f"TV {r}": partial(diplib, regularization=r) for r in (0.003, 0.01, 0.02)}
        return found | {"NumPy IADMNDA": {"padded": twin}}
    found["RedLionfish"] = {"CPU": redlionfish}
    if shutil.which("dw"):
        found["deconwolf"] = {"every core": deconwolf}
    else:
        print("dw is not on the PATH, so deconwolf is left out")
    return found


def timed(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def curve(
    truth: Array, run: Callable[[int], Array], label: str, counts: tuple[int, ...], repeats: int
) -> list[Point]:
    """Time and score a peer at rising counts of iterations, until it gets worse or too slow."""
    points: list[Point] = []
    run(1)  # Imports, compilation and FFT plans are not timed.
    for n in counts:
        seconds, image = timed(partial(run, n), repeats)
        points.append((seconds, psnr(truth, image), f"{label}, {n} iterations"))
        if seconds * 1.4 > CAP or (len(points) > 1 and points[-1][1] < points[-2][1]):
            break
    return points


def race(name: str, truth: Array, f: Array, psf: Array, panel: Any, **options: Any) -> list[list[str]]:
    """Run us and every peer on one image, plot them, and return the rows of the table."""
    fd.deblur(f, psf, **options)
    ours, result = timed(partial(fd.deblur, f, psf, **options), 3)
    rows = [[name, "fastdeblur", "none", f"{psnr(truth, result.image):.2f}", f"{ours:.2f}", "1"]]
    panel.semilogx(ours, psnr(truth, result.image), "k*", markersize=12, label="fastdeblur, no settings")
    for peer, variants in peers(f.ndim).items():
        curves = [curve(truth, partial(run, f, psf), label, ITERATIONS, 1) for label, run in variants.items()]
        points = max(curves, key=lambda points: max(point[1] for point in points))
        seconds, best, label = max(points, key=lambda point: point[1])
        rows.append([name, peer, label, f"{best:.2f}", f"{seconds:.2f}", f"{seconds / ours:.1f}"])
        panel.semilogx(*np.array([point[:2] for point in points]).T, ".-", label=peer)
    panel.set(title=name, xlabel="seconds", ylabel="PSNR, dB", ylim=(psnr(truth, f) - 0.5, None))
    panel.legend(fontsize=8)
    return rows


def against_the_twin(boat: Array) -> str:
    """Compare IADMNDA with its twin in plain NumPy, in a sentence."""
    psf = fd.psf.gaussian(1)
    f = fd.simulate(boat, psf, peak=200)[1]
    options = {"method": fd.IADMNDA(0.002, 0.1), "boundary": "periodic", "bounds": (1, np.inf)}
    slow, theirs = timed(lambda: numpy_twin.iadmnda(f, psf, 0.02, 0.002, 0.1), 3)
    fast, ours = timed(lambda: fd.deblur(f, psf, weight=0.02, **options), 15)
    gap = np.linalg.norm(ours.image - theirs) / np.linalg.norm(theirs)
    return (
        "A whole IADMNDA solve of the paper's 512 x 512 Boat takes "
        f"{1000 * fast:.0f} ms, against {1000 * slow:.0f} ms "
        f"for plain NumPy: {slow / fast:.0f} times faster, with results {gap:.0e} apart."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)  # RedLionfish reports the lack of a GPU.
    boat = load("classic/boat512.png")
    pollen = load("real/truth_pollen_3d.tif")
    publish("speed.md", "twin", against_the_twin(boat))
    cases = {
        "2D": (boat, fd.psf.gaussian(2), {}),
        "3D": (
            np.concatenate([pollen, pollen[::-1]]),
            np.load(data_file("widefield_psf.npy")),
            {"spacing": (3, 1, 1)},
        ),
    }
    figure = Figure(figsize=(11, 4), layout="constrained")
    rows = []
    for panel, (name, (scene, psf, options)) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        truth, f = fd.simulate(scene, psf, peak=200, boundary="open")
        rows += race(name, truth, f.astype("f4"), (psf / psf.sum()).astype("f4"), panel, **options)
    publish(
        "speed.md",
        "peers",
        table(["case", "program", "best settings", "PSNR, dB", "seconds", "time over ours"], rows),
    )
    figure.savefig(DOCS / "images/peers.png", dpi=90)


if __name__ == "__main__":
    main()
