"""``fastdeblur run``."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click
import cloup
from click import Choice, ParamType
from cloup import option, option_group

from ..arrays import Json, Keywords
from ..model import MAPS, METHODS, Options, parse_size
from .common import (
    CLEANING,
    FAILURES,
    PATH,
    Numbers,
    explain,
    file_or_part,
    files_or_parts,
    level_or_file,
    narrated,
    say,
)
from .compile import compile_ahead

_SOLVER_SETTINGS = ("alpha", "delta", "step", "omega", "rule")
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


def _flag(names: str, text: str) -> Callable:
    """With a ``--no-`` form, it is None unless it is given."""
    return option(*names.split(), is_flag=True, default=None if "/" in names else False, help=text)


def _value(names: str, kind: ParamType | type, text: str, metavar: str = "", **more: Any) -> Callable:
    return option(*names.split(), type=kind, metavar=metavar or None, help=text, **more)


def _file(name: str, text: str) -> Callable:
    return option(name, callback=file_or_part, metavar="FILE", help=text)


def _files(name: str, text: str) -> Callable:
    return option(name, callback=files_or_parts, multiple=True, metavar="FILE", help=text)


_many, _optional = partial(_value, multiple=True), partial(_value, is_flag=False, flag_value="")
_TYPES, _NUMBER, _AUTO = Choice(["float32", "uint16"]), Numbers(), Numbers("auto")


@cloup.command(epilog=_EXAMPLES, no_args_is_help=True)
@cloup.argument("images", nargs=-1, required=True, type=PATH)
@option_group(
    "Input and output",
    _many("--psf", str, "A file or a model (see 'fastdeblur psf -h'); or one a channel.", "PSF"),
    _value("-o --output", str, "A file, whose ending picks the format; or a folder.", "OUT", required=True),
    _flag("--clean-psf", CLEANING),
    _flag("--refine/--no-refine", "Fit the PSF freely, or use it exactly. Default: fit only aberration."),
    _value("--axes", str, "What the axes are, such as TZYX, if the file is silent or wrong.", "LETTERS"),
    _value("--channel-axis", int, "The number of the axis that holds channels."),
    _many("--image picks", str, "Restore only this image: a number from 0, or a name. Repeatable.", "NAME"),
    _value("--hdu", str, "The same for one FITS image: a number, NAME or NAME,VERSION."),
    _many("--channel channels", str, "Likewise, only this channel.", "NAME"),
    _value("--spacing", _NUMBER, "Pixel size in micrometres.", "[Z,]Y,X"),
    _optional("--report", str, "Draw the run, by default as OUT.report.png.", "[PNG]"),
    _optional("--save-flaws", str, "Save a mask of the flaws found, by default as OUT.flaws.tif.", "[FILE]"),
    _optional(
        "--save-errors", str, "Save each pixel's error: in a FITS output, or as OUT.errors.tif.", "[FILE]"
    ),
    _value("--output-type", _TYPES, "Default: float32. For uint16, channels are scaled alike if need be."),
    _flag("--compress", "Compress the output, without loss."),
    _flag("--overwrite", "Replace outputs that exist."),
    _flag("--skip-existing", "Pass over files whose outputs exist."),
)
@option_group(
    "Model",
    "Chosen from the image unless given. Commas separate one value for each channel.",
    _value("--weight", _AUTO, "Larger is smoother. Alone, it selects the prior tv."),
    _value("--prior", str, "adaptive (the default), tv, edges, smooth, or a blend: 0.7*smooth+0.3*edges."),
    _value("--boundary", Choice(["open", "periodic"]), "Default: open."),
    _value("--bounds", _NUMBER, "Limits of the result. Default: 0,inf.", "LOW,HIGH"),
    _value("--background", str, "Unblurred light, to take off.", "NUMBER|FILE", callback=level_or_file),
    _file("--mask", "An image that is not zero where pixels are to be left out."),
    _file("--error-map", "Each pixel's standard error."),
    _file("--weight-map", "Or its inverse variance."),
    _value("--neighbours", int, "Let each frame of a series draw on up to N frames on each side.", "N"),
    _flag("--find-flaws/--no-find-flaws", "Hot pixels, cosmic rays, clipping and so on. Default: on."),
)
@option_group(
    "Camera",
    "Taken from the file's metadata, or estimated, unless given.",
    _value("--gain", _AUTO, "Photons per image unit; 'auto' sets the metadata aside."),
    _value("--offset", _NUMBER, "The value of no light, taken off the result."),
    _value("--read-noise", _NUMBER, "In photons rms."),
    _value("--saturation", _NUMBER, "Leave out pixels at or above this value."),
    _files("--dark", "A dark frame, with the offset in it. Several, or a folder of them, are averaged."),
    _files("--flat", "A flat field, with its dark taken off. Several are averaged."),
)
@option_group(
    "Measuring",
    _flag("--add-residuals", "Add what the result leaves unexplained, so that faint light is unbiased."),
    _optional(
        "--align-channels", str, "Take out the chromatic shift of the PSF's beads, or these.", "[BEADS]"
    ),
)
@option_group(
    "Solver",
    _value("--method", Choice([*METHODS], False), f"{', '.join(METHODS)}.", "NAME", default="auto"),
    _value("--tol", float, "When to stop; 0 runs exactly --max-iter iterations."),
    _value("--max-iter", int, "The most iterations."),
    _value("--dtype", Choice(["float32", "float64"]), "Precision of the work. Default: float32."),
    _value("--alpha", float, "Penalty of the paper's solvers."),
    _value("--delta", float, "Curvature of iadmnd and iadmnda."),
    _value("--step", float, "Step of plad."),
    _value("--omega", str, "Step rule of iadmnd and iadmnda: projected or feasible.", "RULE"),
    _value("--rule", str, "Curvature rule of iadmnda: barzilai-borwein or safeguarded."),
)
@option_group(
    "Resources",
    _value("--threads", int, "Default: the cores available."),
    _value("--memory", str, "A budget such as 2GB. A larger job runs in tiles, and can resume.", "SIZE"),
    _value("--scheduler", str, "Solve the tiles on this Dask cluster.", "ADDRESS"),
)
@option_group(
    "Messages",
    _flag("--progress/--no-progress", "Default: on a terminal."),
    _flag("--json as_json", "Print a line of JSON for each file."),
    _flag("-q --quiet", "Print only errors."),
)
def run(images: tuple[Path, ...], output: str, as_json: bool, quiet: bool, **given: Any) -> int:
    """Deblur IMAGES: files of a microscope or a telescope, or folders of them.

    FILE[NAME] is one image of a file. A name with {t}, {z}, {c} or {p} stands for a numbered set of files.
    """
    from . import batch

    psf, report, flaws = list(given.pop("psf")) or ["auto"], given.pop("report"), given.pop("save_flaws")
    given["images"], given["channels"] = list(given.pop("picks")) or None, list(given["channels"]) or None
    given["add_residuals"] = given["add_residuals"] or None
    for name in ("save_errors", "align_channels"):
        if given[name] == "":
            given[name] = True
    if given["progress"] is None:
        given["progress"] = sys.stderr.isatty() and not quiet
    try:
        settings = _settings({name: value for name, value in given.items() if value is not None}, psf)
        pairs = batch.pairs(
            images, output, [*psf, *(settings.get(name) for name in (*MAPS, "align_channels"))]
        )
        single = "only for a single image; put it last to use the default name"
        if report and (len(pairs) > 1 or not report.lower().endswith(".png")):
            raise ValueError(f"--report takes a .png name, and {single}")
        for flag, name in (("--save-flaws", flaws), ("--save-errors", given["save_errors"])):
            if name and name is not True and len(pairs) > 1:
                raise ValueError(f"{flag} takes a name {single}")
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    if not quiet and "prior" not in settings and _weighted(settings) and settings["method"].name == "auto":
        say("--weight alone selects the prior tv; add --prior adaptive to weight the default")
    sources = [source for source, _ in pairs]
    if not quiet and (note := batch.set_among(sources)):
        say(note)
    count, calls, failed = batch.workers_for(sources, settings), [], 0
    if count > 1:
        settings |= {"progress": False, **({"threads": 1} if "threads" in settings else {})}
    for number, (source, target) in enumerate(pairs, 1):
        own = settings | {"report": f"{target}.report.png" if report == "" else report}
        own["save_flaws"] = f"{target}.flaws.tif" if flaws == "" else flaws
        title = f"{source}" if len(pairs) == 1 else f"[{number}/{len(pairs)}] {source}"
        calls.append(partial(_one, source, target, psf if len(psf) > 1 else psf[0], own, title, quiet))
    for line in batch.in_order(calls, count):
        failed += not line["ok"]
        if as_json:
            click.echo(json.dumps(line))
    if failed and len(pairs) > 1:
        say(f"{failed} of {len(pairs)} files failed")
    return 1 if failed else 0


def _weighted(settings: Keywords) -> bool:
    return settings.get("weight", "auto") != "auto"


def _one(
    source: Path, target: Path, psf: str | list[str], settings: Keywords, title: str, quiet: bool
) -> Json:
    from ..files.record import plain
    from ..pipeline.records import summary
    from ..pipeline.run import merged, request_for, restore_file
    from ..report.result import announce

    if not quiet:
        say(title)
    line: Json = {"version": 1, "input": str(source), "output": str(target), "ok": False}
    by_tv = settings.get("prior", "tv" * _weighted(settings)) == "tv"
    with narrated(quiet) as said, compile_ahead("tv" if by_tv else "adaptive"):
        try:
            started = time.perf_counter()
            if not (done := restore_file(request_for(source, psf, target, **settings))):
                return {**line, "ok": True, "skipped": True}
            result = announce(merged(done, started))
        except Exception as error:  # Whatever went wrong, the next file gets its turn.
            say(f"error: {source}: {explain(error)}")
            return {**line, "output": None, "error": explain(error)}
    line |= summary(result) | {"ok": result.reason != "stalled", "seconds": result.timing.total}
    line["messages"] = said
    line["images"] = [{"name": d.image.name, "output": str(d.output), **summary(d.result)} for d in done]
    took = result.timing.total
    if not line["ok"]:
        say(f"error: {source}: the solver stalled, and {target} holds what it had reached: use --method auto")
    elif not quiet:
        used = (f"{name} {_shown(getattr(result, name))}" for name in ("prior", "weight", "gain", "offset"))
        say(f"  {', '.join(used)}")
        written = ", ".join(dict.fromkeys(str(one.output) for one in done))
        say(f"  wrote {written}: {result.reason} after {result.iterations} iterations, {took:.2f} s")
    return dict(plain(line))


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return _shown(value[0]) if len(set(value)) == 1 else ",".join(map(_shown, value))
    return value if isinstance(value, str) else f"{value:.4g}"


def _settings(given: Keywords, psf: list[str]) -> Keywords:
    """The keywords of `deblur_file`, with every mistake that no file is needed to see refused now."""
    from ..pipeline.request import FILE_SETTINGS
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
    files = [name for name, value in given.items() if name in MAPS and isinstance(value, str | list)]
    Options.checked(**{name: value for name, value in given.items() if name not in FILE_SETTINGS + files})
    for spec in psf:
        specs.parse(spec)
    return given
