"""``fastdeblur psf``."""

from pathlib import Path
from typing import Any

import click
import cloup

from .messages import FAILURES, failing_cleanly, say
from .values import Numbers

_SPECS = """\b
A PSF is a file (any image format, or a table in .txt or .csv), or one of these:
  gaussian:SIGMA  gaussian:Z,Y,X  moffat:FWHM[,BETA]  airy:RADIUS    lengths in pixels
  disc:RADIUS     box:SIDE        motion:LENGTH[,ANGLE]
  widefield:na=1.4,wavelength=520,index=1.515                        wavelengths in nm
  confocal:na=1.4,wavelength=520,index=1.515[,excitation=488][,pinhole=1]
  beads:FILE  stars:FILE                                             measured from that image
Add ,size=31 or ,size=15x31x31 to set the array's size. In 'fastdeblur run', optics that are left
out come from the image's metadata, and 'stars' or 'beads' alone measures the image itself.

\b
Examples:
  fastdeblur psf widefield:na=1.4,wavelength=520,index=1.515 --spacing 0.2,0.065,0.065 -o psf.tif
  fastdeblur psf beads:beads.tif -o psf.tif
  fastdeblur psf raw_bead.tif --clean-psf -o psf.tif
"""


@cloup.command(epilog=_SPECS, no_args_is_help=True)
@cloup.argument("spec")
@cloup.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), help="A .tif, .fits or .npy file."
)
@cloup.option(
    "--spacing",
    type=Numbers(),
    metavar="[Z,]Y,X",
    help="Pixel size in micrometres, to compute or resample on.",
)
@cloup.option(
    "--clean-psf", "--clean", is_flag=True, help="Take the pedestal off a PSF file, centre it and crop it."
)
@cloup.option("--overwrite", is_flag=True, help="Replace an output that exists.")
def psf(spec: str, output: Path, spacing: Any, clean_psf: bool, overwrite: bool) -> None:
    """Compute, measure or clean a PSF, and save it."""
    import numpy as np

    from ..files import Image, formats, record, write
    from ..model.checks import checked_psf
    from ..pipeline import metadata, psfs, run

    try:
        source = psfs.parse(spec).path
        sizes = metadata.relabelled(Image(np.empty((1, 1, 1)), "ZYX"), None, None, spacing).spacing
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    with failing_cleanly():
        run.protect([source], [output], overwrite)
        made = psfs.build(spec, None, sizes, 1, clean_psf)
        made = [checked_psf(one)[0] if source else one for one in made]
        data, axes = (made[0], "") if len(made) == 1 else (np.array(made), "C")
        axes += "ZYX"[-made[0].ndim :]
        known = formats.open_image(source) if source else Image(data, axes)
        sizes = {axis: size for axis, size in (known.spacing | sizes).items() if axis in axes}
        settings = {"spacing": spacing, "clean_psf": clean_psf}
        made_by = record.new(psf=spec, settings=settings)
        write(output, Image(data, axes, sizes, known.unit, record=made_by), overwrite=overwrite)
        say(f"wrote {output}: {' x '.join(map(str, data.shape))}")
