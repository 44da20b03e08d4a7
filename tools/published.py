"""Scores the default on two published benchmarks, and writes that table of docs/quality.md."""

import warnings
from collections.abc import Iterator

import numpy as np
from common import Array, data_file, load, psnr, publish, table
from scipy import ndimage

import fastdeblur as fd

# The best PSNR in each paper's table, by the peak in photons.
CELLS = {1: 29.05, 10: 33.14, 50: 35.83}
LOW_LIGHT = {1: 22.43, 4: 25.46}
_CELL_PSFS = 5


def cell_scores(peak: int) -> Iterator[float]:
    """The protocol of Pronina and others (2020), whose seed gives their table's inputs."""
    for number, path in enumerate(sorted(data_file("published/cells").glob("*/*.tif"))):
        psf = load(f"published/cell_psfs/PSF{number % _CELL_PSFS + 1}.tif")
        scene = load(str(path.absolute()))
        scene = (scene - scene.min()) / np.ptp(scene)
        light = ndimage.correlate(peak * scene, psf / psf.sum()).clip(0)
        counts = np.random.RandomState(0).poisson(light)
        yield psnr(scene, np.clip(fd.deblur(counts, psf[::-1, ::-1]).image / peak, 0, 1))


def low_light_scores(peak: int) -> Iterator[float]:
    """The protocol of Rond, Giryes and Elad (2016) for their Gaussian PSF, with periodic borders."""
    taps = np.exp(-np.square(np.arange(-12, 13) / 1.6) / 2)
    psf: Array = np.outer(taps, taps) / taps.sum() ** 2
    for path in sorted(data_file("published/low_light").glob("*.png")):
        scene = load(str(path.absolute()))
        scene /= scene.max()
        counts = np.random.default_rng(0).poisson(ndimage.convolve(peak * scene, psf, mode="wrap"))
        yield psnr(scene, fd.deblur(counts, psf, boundary="periodic").image / peak)


def main() -> None:
    rows = []
    for name, scores, records in (("cells", cell_scores, CELLS), ("pictures", low_light_scores, LOW_LIGHT)):
        for peak, best in records.items():
            ours = np.mean(list(scores(peak)))
            rows.append([name, peak, f"{ours:.2f}", f"{best:.2f}", f"{ours - best:+.2f}"])
    heads = ["benchmark", "peak, photons", "fastdeblur, dB", "best published, dB", "difference"]
    publish("quality.md", "published", table(heads, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    main()
