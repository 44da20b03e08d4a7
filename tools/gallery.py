"""Draws the pictures of docs/gallery.md and the README, from files whose licences allow it."""

import warnings
from typing import Any

import numpy as np
from common import DOCS, Array, load, psnr
from matplotlib.figure import Figure
from PIL import Image

import fastdeblur as fd


def draw(name: str, panels: dict[str, Array], side: float = 3.0, gamma: float = 0.6) -> None:
    """Save the panels side by side, in one stretch."""
    first, last = (list(panels.values())[n] for n in (0, -1))
    low = min(np.quantile(first, 0.002), np.quantile(last, 0.002))
    high = np.quantile(last, 0.998)
    size = side * len(panels), side * first.shape[0] / first.shape[1] + 0.35
    figure = Figure(figsize=size, layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(
            np.clip((values - low) / (high - low), 0, 1) ** gamma,
            "gray",
            vmin=0,
            vmax=1,
            interpolation="none",
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path := DOCS / f"images/{name}.png", dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


def beside_lucy(image: Array, psf: Any, view: Any, **options: Any) -> dict[str, Array]:
    """Restore an image by the default and by Richardson-Lucy, and return the same `view` of each."""
    ours = fd.deblur(image, psf, **options)
    print(*ours.notes, sep="\n")
    panels = {"input": image[view]}
    options = options | {"method": "richardson-lucy", "offset": ours.offset}
    for count in (10, 40):
        lucy = fd.deblur(image, ours.psf, max_iter=count, **options).image
        panels[f"Richardson-Lucy, {count}"] = lucy[view] + ours.offset
    return panels | {"fastdeblur": ours.image[view]}


def loss() -> dict[str, Array]:
    """Make the panels of a case in which the default does worse than Richardson-Lucy."""
    truth, counts = fd.simulate(
        load("real/truth_hubble_deep_field.jpg")[300:556, 300:556], fd.psf.gaussian(2), peak=2000
    )
    psf = fd.psf.gaussian(2.4)
    steps = []
    view = np.s_[64:192, 64:192]
    fd.deblur(
        counts, psf, method="richardson-lucy", max_iter=100, callback=lambda state: steps.append(state.image)
    )
    results = {"input": counts, "Richardson-Lucy": max(steps, key=lambda u: psnr(truth, u))}
    results["fastdeblur"] = fd.deblur(counts, psf).image
    return {f"{name}, {psnr(truth, u):.1f} dB": u[view] for name, u in results.items()} | {
        "truth": truth[view]
    }


def main() -> None:
    actin = beside_lucy(load("real/truth_actin.tif"), "gaussian:1.3", np.s_[240:420, 440:620])
    draw("gallery-actin", actin)
    draw("readme", {name: actin[name][20:150] for name in ("input", "fastdeblur")}, 4.2)
    draw(
        "gallery-cells",
        beside_lucy(load("real/bbbc022_cells.tif")[1], "gaussian:1.2", np.s_[100:260, 200:360]),
    )
    stack = load("hard/nucleus_confocal_widefield.tif")[:, 1]
    spec = "widefield:na=1.2,wavelength=455,index=1.333"
    draw("gallery-nucleus", beside_lucy(stack, spec, np.s_[:, 65, 30:100], spacing=(0.499, 0.512, 0.512)))
    draw("gallery-loss", loss())


if __name__ == "__main__":
    warnings.simplefilter("ignore", fd.DeblurWarning)
    main()
