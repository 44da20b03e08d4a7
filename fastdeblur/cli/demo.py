"""``fastdeblur demo``."""

import itertools
from pathlib import Path

import click
import cloup
import numpy as np

from ..arrays import Array
from .compile import helped
from .messages import failing_cleanly


def scene(side: int = 400, seed: int = 4) -> Array:
    """A made-up field of cells: bodies with membranes, filaments and bright spots."""
    from scipy.ndimage import gaussian_filter

    random = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    bodies, lines = np.zeros((side, side)), np.zeros((side, side))
    for cy, cx, radius, stretch in random.uniform(
        (0, 0, 14, 0.6), (side, side, 34, 1.5), (side**2 // 9000, 4)
    ):
        r = np.hypot((y - cy) * stretch, (x - cx) / stretch)
        bodies = np.where(r < radius, random.uniform(0.2, 0.5) + 0.45 * (r > radius - 3), bodies)
    for start in random.uniform(0, side, (side**2 // 7000, 2)):
        angle = random.uniform(0, 7) + np.cumsum(random.normal(0, 0.015, 900))
        path = start + 0.25 * np.cumsum(np.c_[np.sin(angle), np.cos(angle)], axis=0)
        np.add.at(lines, tuple(path.astype(int).T % side), 0.3)
    lines[tuple(random.integers(0, side, (2, side**2 // 1500)))] += 5
    return np.minimum(0.02 + gaussian_filter(bodies, 0.6) + gaussian_filter(lines, 0.9), 1.2)


@cloup.command()
@cloup.option("-o", "--output", type=click.Path(path_type=Path), help="Default: fastdeblur-demo.png.")
@cloup.option("--overwrite", is_flag=True, help="Replace an output that exists.")
def demo(output: Path | None, overwrite: bool) -> None:
    """Blur a made-up scene, restore it, and draw before and after."""
    from PIL import Image, ImageDraw

    from .. import deblur, psf, simulate, snr
    from ..files import atomic

    names = (Path(f"fastdeblur-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    output = output or next(name for name in names if overwrite or not name.exists())
    if output.suffix.lower() != ".png":
        raise click.UsageError(f"the demo draws a PNG: end {output} in .png")
    with failing_cleanly(), helped("adaptive"):
        atomic.check_target(output, overwrite)
        blur = psf.gaussian(2)
        truth, blurred = simulate(scene(), blur, peak=400, boundary="open")
        result = deblur(blurred, blur)
        panels = {"before": blurred, "after": result.image}
        both = np.hstack([blurred, np.full((len(truth), 4), np.inf), result.image])
        picture = Image.fromarray((255 * np.clip(both / 350, 0, 1) ** 0.7).astype(np.uint8))
        for n, (name, panel) in enumerate(panels.items()):
            label = f"{name}: SNR {snr(truth, panel):.1f} dB"
            place = (8 + n * (truth.shape[1] + 4), 6)
            ImageDraw.Draw(picture).text(place, label, 255, font_size=16, stroke_width=2, stroke_fill=0)
            click.echo(label)
        with atomic.drafted(output, overwrite) as draft:
            picture.save(draft, "PNG")
        click.echo(f"wrote {output}")
