"""``fastdeblur psf``."""

from pathlib import Path

import click
import cloup

from ..arrays import Array
from .common import CLEANING, FAILURES, PATH, Numbers, failing_cleanly, say

_SPECS = """\b
A PSF is a file (any image format, or a table in .txt or .csv), or one of these:
  gaussian:SIGMA  gaussian:Z,Y,X  moffat:FWHM[,BETA]  airy:RADIUS    lengths in pixels
  disc:RADIUS     box:SIDE        motion:LENGTH[,ANGLE]
  widefield:na=1.4,wavelength=520,index=1.515                        wavelengths in nm
  confocal:na=1.4,wavelength=520,index=1.515[,excitation=488][,pinhole=1]
  spinningdisc:na=1.4,wavelength=520,index=1.515[,pinhole=1.2][,pitch=5]
  sted:na=1.4,wavelength=670,index=1.515[,depletion=10][,axial=0]
  lightsheet:na=1.1,wavelength=520,index=1.33,thickness=2            thickness in micrometres
  twophoton:na=1.0,excitation=920,index=1.33
  beads:FILE  stars:FILE                                             measured from that image
Add ,size=31 or ,size=15x31x31 to set the array's size. To a microscope, add ,sample=1.33,depth=10 for
the sample's index and the micrometres from the coverslip to the stack's middle. In 'fastdeblur run',
optics that are left out come from the image's metadata, 'stars' or 'beads' alone measures the image
itself, and 'auto' uses the optics, else stars or beads, else a fitted shape.

\b
Examples:
  fastdeblur psf widefield:na=1.4,wavelength=520,index=1.515 --spacing 0.2,0.065,0.065 -o psf.tif
  fastdeblur psf beads:beads.tif -o psf.tif
  fastdeblur psf raw_bead.tif --clean-psf -o psf.tif
"""


def _same_size(psfs: list[Array]) -> list[Array]:
    import numpy as np

    shape = np.max([psf.shape for psf in psfs], axis=0)
    before = [shape // 2 - np.array(psf.shape) // 2 for psf in psfs]
    return [np.pad(psf, np.c_[rim, shape - psf.shape - rim]) for psf, rim in zip(psfs, before, strict=True)]


@cloup.command(epilog=_SPECS, no_args_is_help=True)
@cloup.argument("spec")
@cloup.option("-o", "--output", required=True, type=PATH, help="A .tif, .fits or .npy file.")
@cloup.option(
    "--spacing", type=Numbers(), metavar="[Z,]Y,X", help="Pixel size to draw it on, in micrometres."
)
@cloup.option("--clean-psf", "--clean", is_flag=True, help=CLEANING)
@cloup.option("--overwrite", is_flag=True, help="Replace an output that exists.")
def psf(spec: str, output: Path, spacing: tuple[float, ...] | None, clean_psf: bool, overwrite: bool) -> None:
    """Compute, measure or clean a PSF, and save it."""
    import numpy as np

    from ..batch import request
    from ..calibrate import metadata
    from ..files import Image, atomic, named, record, write
    from ..psf import sources, specs

    try:
        parsed = specs.parse(spec)
        named.require_picture(parsed)
        sizes = metadata.relabelled(Image(np.empty((1, 1, 1)), "ZYX"), None, None, spacing).spacing
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    with failing_cleanly():
        if (source := parsed.path) is None and parsed.name in (*specs.MEASURED, "auto"):
            raise ValueError("say which image to measure: stars:FILE or beads:FILE")
        request.protect(named.files_named(source), [output])
        atomic.check_target(output, overwrite)
        parsed = named.with_picture(parsed)
        psfs = sources.psfs_for(parsed, Image(np.empty((1, 1, 1)), "QYX", sizes), clean_psf)
        for finding in (finding for one in psfs for finding in one.findings):
            say(f"  {finding}")
        made = _same_size([one.values for one in psfs])
        data, axes = (made[0], "") if len(made) == 1 else (np.array(made), "C")
        axes += "ZYX"[-made[0].ndim :]
        known = parsed.picture or Image(data, axes)
        sizes = {axis: size for axis, size in (known.spacing | sizes).items() if axis in axes}
        settings = {"spacing": spacing, "clean_psf": clean_psf}
        made_by = record.new(psf=spec, settings=settings)
        write(output, Image(data, axes, sizes, known.unit, record=made_by), overwrite=overwrite)
        say(f"wrote {output}: {' x '.join(map(str, data.shape))}")
