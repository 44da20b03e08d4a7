"""Measures the automatic choices on real pictures, for docs/quality.md, and draws the priors."""

import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np
from common import DOCS, Array, load, psnr, publish, table
from matplotlib.figure import Figure
from scipy import ndimage

import fastdeblur as fd
from fastdeblur.simulation import cells

PEAKS = (10, 100, 2000)
SIGMAS = (3, 5, 10, 100, 1000)
SKY = 40
PRIORS = ("tv", "edges", "smooth", "adaptive")


def dark(scene: Array) -> Array:
    """Without its pedestal, as photon data are."""
    return np.maximum(scene - np.percentile(scene, 5), 0)


def gaussian_scenes() -> Iterator[tuple[str, Array, Array]]:
    psf = fd.psf.gaussian(2)
    yield "cameraman", load("classic/cameraman256.png"), psf
    yield "satellite", dark(load("real/truth_satellite.tif")), psf
    yield "nuclei", dark(load("real/truth_nuclei.tif")[:256, :256]), psf
    yield "actin", dark(load("real/truth_actin.tif")[200:456, 400:656]), psf
    yield "stars", dark(load("real/truth_m13_stars.fits")[22:278, 22:278]), psf
    yield "galaxy", dark(np.minimum(load("real/truth_m51_galaxy.fits"), 1500)[128:384, 128:384]), psf


def other_scenes() -> Iterator[tuple[str, Array, Array]]:
    """Real scenes under PSFs that are not Gaussian, each with its name."""
    airy = fd.psf.airy(5)
    confocal = fd.psf.confocal(1.4, 520, 1.515, (0.15, 0.06, 0.06))
    yield "telescope, Airy", dark(load("real/truth_hst_telescope.jpg")[128:384, 128:384]), airy
    yield "resolution chart, Airy", load("real/truth_resolution_chart.tif")[128:384, 128:384], airy
    yield "cultured cells, Airy", dark(load("real/bbbc022_cells.tif")[1, 60:316, 200:456]), airy
    yield "MRI slice, Airy", load("real/truth_mri_stack.tif")[13], airy
    yield "ball, 3D confocal", load("real/truth_ball_3d.tif"), confocal
    yield "bars, 3D confocal", load("real/bars_truth.tif"), confocal


def best_lucy(truth: Array, counts: Array, psf: Array, threads: int | None = None) -> float:
    scores: list[float] = []
    options = {"method": "richardson-lucy", "boundary": "periodic", "max_iter": 200, "threads": threads}
    fd.deblur(counts, psf, **options, callback=lambda state: scores.append(psnr(truth, state.image)))
    return max(scores)


def gains(scenes: Iterator[tuple[str, Array, Array]]) -> str:
    """Tabulate the default's gain over the best Richardson-Lucy."""
    rows = []
    every = []
    flux = []
    for name, scene, psf in scenes:
        rows.append([name])
        for peak in PEAKS:
            truth, counts = fd.simulate(scene, psf, peak=peak)
            image = fd.deblur(counts, psf, boundary="periodic").image
            every.append(psnr(truth, image) - best_lucy(truth, counts, psf))
            flux.append(abs(image.sum() / counts.sum() - 1))
            rows[-1].append(f"{every[-1]:+.2f}")
    summary = (
        f"Mean {np.mean(every):+.2f} dB, worst {min(every):+.2f} dB. Total flux is within {max(flux):.1%}."
    )
    return f"{table(['scene', *(f'peak {peak}' for peak in PEAKS)], rows)}\n\n{summary}"


def tv_weight() -> str:
    """Compare TV's automatic weight with the best one, in a sentence."""
    losses = []
    for _, scene, psf in gaussian_scenes():
        for peak in PEAKS:
            truth, counts = fd.simulate(scene, psf, peak=peak)
            chosen = fd.deblur(counts, psf, prior="tv", boundary="periodic")
            tries = (
                fd.deblur(counts, psf, weight=chosen.weight * 2**n, boundary="periodic")
                for n in np.arange(-5, 3, 0.25)
            )
            losses.append(max(psnr(truth, one.image) for one in tries) - psnr(truth, chosen.image))
    return (
        f"It is on average {np.mean(losses):.2f} dB short of the "
        f"best weight, and at worst {max(losses):.2f} dB."
    )


def stars() -> Array:
    """Sixteen isolated stars of 300 to 300,000 photons, on a sky of 10."""
    scene = np.full((4, 48, 4, 48), 10.0)
    scene[:, 20:29, :, 20:29] += np.geomspace(300, 3e5, 16).reshape(4, 1, 4, 1) * fd.psf.gaussian(1)[:, None]
    return scene.reshape(192, 192)


def photometry() -> str:
    """Tabulate each prior's bias in the light of stars."""
    scene = stars()
    psf = fd.psf.gaussian(2)
    rows = []
    draws = [fd.simulate(scene, psf, seed=seed)[1] for seed in range(20)]
    counts = np.mean(draws, 0)
    for prior in PRIORS:
        image = np.mean([fd.deblur(draw, psf, prior=prior).image for draw in draws], 0)
        ours, theirs = (
            (u - 10).reshape(4, 48, 4, 48)[:, 16:33, :, 16:33].sum((1, 3)).ravel() for u in (image, counts)
        )
        errors = [np.abs(ours / theirs - 1)[part].max() for part in (np.s_[:4], np.s_[4:8], np.s_[8:])]
        peaks = (image.max() - 10) / (scene.max() - 10)
        rows.append(
            [
                f"`{prior}`",
                f"{image.sum() / counts.sum() - 1:+.1%}",
                *(f"{e:.1%}" for e in errors),
                f"{peaks:.2f}",
            ]
        )
    return table(
        ["prior", "total flux", "300 to 1,200 photons", "1,900 to 7,500", "12,000 and up", "brightest peak"],
        rows,
    )


def faint_light() -> str:
    """The light that apertures keep of 400 like spots, over that on the data, by the spots' significance."""
    psf = fd.psf.gaussian(1.4)
    points = np.zeros((480, 480), bool)
    points[12::24, 12::24] = True
    aperture = np.hypot(*np.ogrid[-6:7, -6:7]) <= 5
    runs = {"`adaptive`": {}, "`tv`": {"prior": "tv"}, "`smooth`": {"prior": "smooth"}}
    runs["Richardson-Lucy"] = {"method": "richardson-lucy"}
    rows = {(name, added): [name, "yes" if added else "no"] for name in runs for added in (False, True)}
    for sigmas in SIGMAS:
        light = sigmas * np.sqrt(SKY / np.square(psf).sum())
        counts = fd.simulate(SKY + light * points, psf)[1]
        for (name, added), row in rows.items():
            image = fd.deblur(counts, psf, add_residuals=added, **runs[name]).image
            change = ndimage.convolve(image - counts, 1.0 * aperture)[points].mean()
            row.append(f"{1 + change / light:.2f}")
    return table(["prior", "residuals added", *(f"{sigmas} sigma" for sigmas in SIGMAS)], rows.values())


def picture() -> None:
    """Draw three scenes under each prior."""
    y, x = np.mgrid[-96:96, -96:96]
    r = np.hypot(x, 1.4 * y) + 2
    galaxy = np.exp(-r / 35) * (1 + 0.7 * np.cos(2 * np.arctan2(1.4 * y, x) - 5 * np.log(r)))
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    psf = fd.psf.gaussian(2)
    scenes = (100 * cells(400)[100:292, 100:292], 60 * galaxy, stars())
    for panels, scene in zip(figure.subplots(3, 6), scenes, strict=True):
        truth, counts = fd.simulate(scene, psf)
        shown = {"truth": truth, "data": counts} | {
            name: fd.deblur(counts, psf, prior=name).image for name in PRIORS
        }
        for panel, (name, image) in zip(panels, shown.items(), strict=True):
            panel.imshow(np.sqrt(image), cmap="gray", vmin=0, vmax=11)
            panel.set(
                title=name if name == "truth" else f"{name}, {psnr(truth, image):.1f} dB",
                xticks=[],
                yticks=[],
            )
    figure.savefig(DOCS / "images/priors.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    publish("quality.md", "real", gains(chain(gaussian_scenes(), other_scenes())))
    publish("quality.md", "tv_weight", tv_weight())
    publish("quality.md", "photometry", photometry())
    publish("quality.md", "faint", faint_light())
    picture()
