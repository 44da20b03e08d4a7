"""``fastdeblur run``."""

import json
import sys
import time
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click
import cloup
from cloup import option, option_group

from ..arrays import Json, Keywords
from ..model import METHODS
from ..psf.sources import PsfLike
from .compile import compile_ahead
from .messages import FAILURES, explain, narrated, say
from .values import Numbers, file_or_part, number_or_file

_SOLVER_SETTINGS = ("alpha", "delta", "step", "omega", "rule")
_FILE_SETTINGS = (
    "axes",
    "hdu",
    "clean_psf",
    "memory",
    "scheduler",
    "overwrite",
    "images",
    "channels",
    "error_map",
    "weight_map",
    "dark",
    "flat",
    "output_type",
    "compress",
    "skip_existing",
)
_EXAMPLES = """\b
Examples:
  fastdeblur run stack.ome.tif -o sharp.ome.tif
  fastdeblur run cells.tif --psf gaussian:1.5 -o sharp.tif --report
  fastdeblur run stack.tif --psf widefield:na=1.4,wavelength=520,index=1.515 -o sharp.ome.tif
  fastdeblur run 'scan_t{t}_z{z}_c{c}.tif' -o sharp.ome.tif --output-type uint16 --compress
  fastdeblur run frames/ --psf stars -o sharp/ --dark dark.fits --flat flat.fits --skip-existing
  fastdeblur run mosaic.tif --psf beads:beads.tif -o sharp.zarr --memory 2GB

\b
Exit status: 0 done, 1 a file failed, 2 bad usage, 130 interrupted.
"""


@cloup.command(epilog=_EXAMPLES, no_args_is_help=True)
@cloup.argument("images", nargs=-1, required=True, type=click.Path(path_type=Path))
@option_group(
    "Input and output",
    option(
        "--psf",
        default=["auto"],
        multiple=True,
        metavar="PSF",
        help="A file, or a model: see 'fastdeblur psf -h'. Repeat it for each channel. Default: auto.",
    ),
    option(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="A file, whose ending picks the format; or a folder.",
    ),
    option("--clean-psf", is_flag=True, help="Take the pedestal off a PSF file, centre it and crop it."),
    option(
        "--refine/--no-refine",
        default=None,
        help="Fit the PSF's shape freely, or use it exactly as given. Default: keep it if it fits.",
    ),
    option(
        "--axes", metavar="LETTERS", help="What the axes are, such as TZYX, if the file is silent or wrong."
    ),
    option("--channel-axis", type=int, help="The number of the axis that holds channels."),
    option(
        "--image",
        "picks",
        multiple=True,
        metavar="NAME",
        help="Restore only this image of the file: a number from 0, or a name. Repeat it for more.",
    ),
    option("--hdu", help="The same for one FITS image: a number, NAME or NAME,VERSION."),
    option("--channel", "channels", multiple=True, metavar="NAME", help="Likewise, only this channel."),
    option("--spacing", type=Numbers(), metavar="[Z,]Y,X", help="Pixel size in micrometres."),
    option(
        "--report",
        is_flag=False,
        flag_value="",
        metavar="[PNG]",
        help="Draw the run, by default as OUT.report.png.",
    ),
    option(
        "--save-flaws",
        is_flag=False,
        flag_value="",
        metavar="[FILE]",
        help="Save a mask of the flaws found, by default as OUT.flaws.tif.",
    ),
    option(
        "--output-type",
        type=click.Choice(["float32", "uint16"]),
        help="Default: float32. For uint16, all channels are scaled alike if they must be.",
    ),
    option("--compress", is_flag=True, help="Compress the output, without loss."),
    option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    option("--skip-existing", is_flag=True, help="Pass over files whose outputs exist."),
)
@option_group(
    "Model",
    "Chosen from the image unless given. Commas separate one value for each channel.",
    option("--weight", type=Numbers("auto"), help="Larger is smoother. Alone, it selects the prior tv."),
    option(
        "--prior", help="adaptive (the default), tv, edges, smooth, or a blend such as 0.7*smooth+0.3*edges."
    ),
    option("--boundary", type=click.Choice(["open", "periodic"]), help="Default: open."),
    option("--bounds", type=Numbers(), metavar="LOW,HIGH", help="Limits of the result. Default: 0,inf."),
    option(
        "--background",
        callback=number_or_file,
        metavar="NUMBER|FILE",
        help="Unblurred light, taken off the result.",
    ),
    option(
        "--mask",
        callback=file_or_part,
        metavar="FILE",
        help="An image that is not zero where pixels are to be left out.",
    ),
    option("--error-map", callback=file_or_part, metavar="FILE", help="Each pixel's standard error."),
    option("--weight-map", callback=file_or_part, metavar="FILE", help="Or its inverse variance."),
    option(
        "--find-flaws/--no-find-flaws",
        default=None,
        help="Find hot pixels, cosmic rays, clipping, blank borders and flicker. Default: on.",
    ),
)
@option_group(
    "Camera",
    "Taken from the file's metadata, or estimated, unless given.",
    option("--gain", type=Numbers("auto"), help="Photons per image unit; 'auto' sets the metadata aside."),
    option("--offset", type=Numbers(), help="The value of no light, taken off the result."),
    option("--read-noise", type=Numbers(), help="In photons rms."),
    option("--saturation", type=Numbers(), help="Leave out pixels at or above this value."),
    option("--dark", callback=file_or_part, metavar="FILE", help="A dark frame, with the offset in it."),
    option("--flat", callback=file_or_part, metavar="FILE", help="A flat field, with its dark taken off."),
)
@option_group(
    "Solver",
    option(
        "--method",
        type=click.Choice(list(METHODS), case_sensitive=False),
        default="auto",
        metavar="NAME",
        help=f"{', '.join(METHODS)}.",
    ),
    option("--tol", type=float, help="When to stop; 0 runs exactly --max-iter iterations."),
    option("--max-iter", type=int, help="The most iterations."),
    option(
        "--dtype", type=click.Choice(["float32", "float64"]), help="Precision of the work. Default: float32."
    ),
    option("--alpha", type=float, help="Penalty of the paper's solvers."),
    option("--delta", type=float, help="Curvature of iadmnd and iadmnda."),
    option("--step", type=float, help="Step of plad."),
    option("--omega", metavar="RULE", help="Step rule of iadmnd and iadmnda: projected or feasible."),
    option("--rule", help="Curvature rule of iadmnda: barzilai-borwein or safeguarded."),
)
@option_group(
    "Resources",
    option("--threads", type=int, help="Default: the cores available."),
    option(
        "--memory", metavar="SIZE", help="A budget such as 2GB. A larger job runs in tiles, and can resume."
    ),
    option("--scheduler", metavar="ADDRESS", help="Solve the tiles on this Dask cluster."),
)
@option_group(
    "Messages",
    option("--progress/--no-progress", default=None, help="Default: on a terminal."),
    option("--json", "as_json", is_flag=True, help="Print a line of JSON for each file."),
    option("-q", "--quiet", is_flag=True, help="Print only errors."),
)
def run(
    images: tuple[Path, ...],
    psf: tuple[str, ...],
    output: str,
    report: str | None,
    save_flaws: str | None,
    as_json: bool,
    quiet: bool,
    **given: Any,
) -> int:
    """Deblur IMAGES: files of a microscope or a telescope, or folders of them.

    FILE[NAME] is one image of a file. A name with {t}, {z}, {c} or {p} stands for a numbered set of files.
    """
    from . import batch

    given["images"], given["channels"] = list(given.pop("picks")) or None, list(given["channels"]) or None
    if given["progress"] is None:
        given["progress"] = sys.stderr.isatty() and not quiet
    try:
        settings = _settings({name: value for name, value in given.items() if value is not None}, psf)
        pairs = batch.pairs(
            images,
            output,
            [*psf, *map(settings.get, ("mask", "background", "dark", "flat", "error_map", "weight_map"))],
        )
        if report and (len(pairs) > 1 or not report.lower().endswith(".png")):
            raise ValueError(
                "--report takes a .png name, and only for a single image; put it last to use the default name"
            )
        if save_flaws and len(pairs) > 1:
            raise ValueError(
                "--save-flaws takes a name only for a single image; put it last to use the default name"
            )
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    if (
        "prior" not in settings
        and settings.get("weight", "auto") != "auto"
        and settings["method"].name == "auto"
        and not quiet
    ):
        say("--weight alone selects the prior tv; add --prior adaptive to weight the default")
    sources = [source for source, _ in pairs]
    if not quiet and (note := batch.set_among(sources)):
        say(note)
    count, calls, failed = batch.workers_for(sources, settings), [], 0
    if count > 1:
        settings |= {"progress": False, **({"threads": 1} if "threads" in settings else {})}
    for number, (source, target) in enumerate(pairs, 1):
        picture = None if report is None else report or f"{target}.report.png"
        flaws = None if save_flaws is None else save_flaws or f"{target}.flaws.tif"
        own = settings | {"report": picture, "save_flaws": flaws}
        title = f"{source}" if len(pairs) == 1 else f"[{number}/{len(pairs)}] {source}"
        calls.append(partial(_one, source, target, list(psf) if len(psf) > 1 else psf[0], own, title, quiet))
    for line in batch.in_order(calls, count):
        failed += not line["ok"]
        if as_json:
            click.echo(json.dumps(line))
    if failed and len(pairs) > 1:
        say(f"{failed} of {len(pairs)} files failed")
    return 1 if failed else 0


def _one(source: Path, target: Path, psf: PsfLike, settings: Keywords, title: str, quiet: bool) -> Json:
    from ..files.record import plain
    from ..pipeline.records import summary
    from ..pipeline.run import merged, request_for, restore_file
    from ..report.result import announce

    if not quiet:
        say(title)
    line: Json = {"version": 1, "input": str(source), "output": str(target), "ok": False}
    by_tv = settings.get("prior", "tv" if settings.get("weight", "auto") != "auto" else "") == "tv"
    with narrated(quiet) as said, compile_ahead("tv" if by_tv else "adaptive"):
        try:
            started = time.perf_counter()
            if not (done := restore_file(request_for(source, psf, target, **settings))):
                return {**line, "ok": True, "skipped": True}
            result = announce(merged(done, started))
        except Exception as error:  # Whatever went wrong, the next file gets its turn.
            say(f"error: {source}: {explain(error)}")
            return {**line, "output": None, "error": explain(error)}
    line |= {
        **summary(result),
        "ok": result.reason != "stalled",
        "seconds": result.timing.total,
        "messages": said,
        "images": [
            {"name": one.image.name, "output": str(one.output), **summary(one.result)} for one in done
        ],
    }
    if not line["ok"]:
        say(f"error: {source}: the solver stalled, and {target} holds what it had reached: use --method auto")
    elif not quiet:
        used = ", ".join(
            f"{name} {_shown(getattr(result, name))}" for name in ("prior", "weight", "gain", "offset")
        )
        say(f"  {used}")
        written = ", ".join(dict.fromkeys(str(one.output) for one in done))
        say(
            f"  wrote {written}: {result.reason} after {result.iterations} "
            f"iterations, {result.timing.total:.2f} s"
        )
    return dict(plain(line))


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return _shown(value[0]) if len(set(value)) == 1 else ",".join(map(_shown, value))
    return value if isinstance(value, str) else f"{value:.4g}"


def _settings(given: Keywords, psf: tuple[str, ...]) -> Keywords:
    """The keywords of `deblur_file`, with every mistake that no file is needed to see refused now."""
    from ..model.memory import parse_size
    from ..model.options import Options
    from ..psf import specs

    kind = METHODS[given["method"]]
    own = {name: given.pop(name) for name in _SOLVER_SETTINGS if name in given}
    if stray := own.keys() - {field.name for field in fields(kind)}:
        raise ValueError(f"--{stray.pop()} is not a setting of --method {kind.name}")
    given["method"] = kind(**own)
    if "," in given.get("prior", ""):
        given["prior"] = tuple(given["prior"].split(","))
    if isinstance(given.get("spacing"), float):
        given["spacing"] = (given["spacing"],) * 2
    if given["overwrite"] and given["skip_existing"]:
        raise ValueError("give --overwrite or --skip-existing, not both")
    if "memory" in given:
        parse_size(given["memory"])
    files = [name for name in ("mask", "background") if isinstance(given.get(name), str)]
    Options.checked(**{name: value for name, value in given.items() if name not in (*_FILE_SETTINGS, *files)})
    for spec in psf:
        specs.parse(spec)
    return given
