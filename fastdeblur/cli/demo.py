"""``fastdeblur demo``."""

import itertools
from pathlib import Path

import click
import cloup
import numpy as np

from .common import PATH, failing_cleanly
from .compile import compile_ahead


def _write_samples(folder: Path, overwrite: bool) -> None:
    from ..files.formats import store
    from .samples import samples

    with failing_cleanly():
        for name, image in samples():
            store(folder / name, image, overwrite)
            click.echo(f"wrote {folder / name}")


@cloup.command()
@cloup.option("-o", "--output", type=PATH, help="Default: fastdeblur-demo.png.")
@cloup.option("--samples", type=PATH, metavar="FOLDER", help="Write the tutorials' files there instead.")
@cloup.option("--overwrite", is_flag=True, help="Replace an output that exists.")
def demo(output: Path | None, samples: Path | None, overwrite: bool) -> None:
    """Blur a made-up scene, restore it, and draw before and after."""
    from PIL import Image, ImageDraw

    from .. import deblur, psf, simulate, snr
    from ..files import atomic
    from ..simulation import cells

    if samples is not None:
        return _write_samples(samples, overwrite)
    later_names = (f"fastdeblur-demo-{n}.png" for n in itertools.count(2))
    names = map(Path, itertools.chain(["fastdeblur-demo.png"], later_names))
    output = output or next(name for name in names if overwrite or not name.exists())
    if output.suffix.lower() != ".png":
        raise click.UsageError(f"the demo draws a PNG: end {output} in .png")
    with failing_cleanly(), compile_ahead("adaptive"):
        atomic.check_target(output, overwrite)
        blur = psf.gaussian(2)
        truth, blurred = simulate(cells(), blur, peak=400, boundary="open")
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
