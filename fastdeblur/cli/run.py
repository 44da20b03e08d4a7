"""``fastdeblur run``."""

import json
import time
from functools import partial
from pathlib import Path
from typing import Any

import click
import cloup

from ..arrays import Json, Keywords
from ..model import MAPS, announce
from . import options
from .common import FAILURES, PATH, explain, file_or_part, narrated, say
from .compile import compile_ahead

_EXAMPLES = """\b
Examples:
  fastdeblur run stack.ome.tif -o sharp.ome.tif
  fastdeblur run cells.tif --psf gaussian:1.5 -o sharp.tif --report
  fastdeblur run stack.tif --psf widefield:na=1.4,wavelength=520,index=1.515 -o sharp.ome.tif
  fastdeblur run first.tif --psf confocal:na=1.4,wavelength=520 --save-setup scope.toml -o sharp.tif
  fastdeblur run others/ --setup scope.toml -o sharp/
  fastdeblur run 'scan_t{t}_z{z}_c{c}.tif' -o sharp.ome.tif --output-type uint16 --compress
  fastdeblur run 'plate/*_{well}_s{p}_w{c}*.TIF' -o plate.zarr
  fastdeblur run frames/ --psf stars -o sharp/ --dark dark.fits --flat flat.fits --skip-existing
  fastdeblur run mosaic.tif --psf beads:beads.tif -o sharp.zarr --memory 2GB

\b
Exit status: 0 done, 1 a file failed, 2 bad usage, 130 interrupted.
"""


@cloup.command(epilog=_EXAMPLES, no_args_is_help=True)
@cloup.argument("inputs", metavar="IMAGES...", nargs=-1, required=True, type=PATH)
@options.output
@options.psf
@options.setup
@options.axes
@cloup.option_group(
    "Series and sets",
    cloup.option(
        "--image",
        "images",
        multiple=True,
        metavar="NAME",
        help="Restore only this image of a file: a number from 0, or a name. Repeatable.",
    ),
    cloup.option(
        "--neighbours",
        type=int,
        metavar="N",
        help="Let each frame of a series draw on up to N frames on each side. Default: 0.",
    ),
    cloup.option("--skip-existing", is_flag=True, help="Pass over inputs whose outputs exist."),
)
@options.model
@options.camera
@cloup.option_group(
    "Uneven noise",
    cloup.option("--error-map", callback=file_or_part, metavar="FILE", help="Each pixel's standard error."),
    cloup.option(
        "--weight-map", callback=file_or_part, metavar="FILE", help="Each pixel's inverse variance."
    ),
)
@options.grid
@options.measuring
@options.solver
@options.resources
@options.messages
def run(
    inputs: tuple[Path, ...], output: str, save_setup: Path | None, as_json: bool, quiet: bool, **flags: Any
) -> int:
    """Deblur IMAGES: files of a microscope or a telescope, or folders of them.

    FILE[NAME] is one image of a file. A name with {t}, {z}, {c}, {p} or {well} stands for a set of files.
    """
    from ..batch import setups
    from ..batch.run import request_for
    from ..inputs import files_in_setup
    from . import batch

    try:
        settings = options.settings_from(flags, quiet)
        named = [settings.get(name) for name in ("psf", *MAPS, "align_channels")]
        pairs = batch.pairs(inputs, output, [*named, *files_in_setup(settings)])
        if save_setup:
            setups.check(save_setup, request_for(pairs[0][0], output=pairs[0][1], **settings))
        if len(pairs) > 1:
            _refuse_named_side_files(flags)
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    if not quiet and "prior" not in settings and _weighted(settings) and settings["method"].name == "auto":
        say("--weight alone selects the prior tv; add --prior adaptive to weight the default")
    sources = [source for source, _ in pairs]
    if not quiet and (note := batch.set_among(sources)):
        say(note)
    workers = batch.workers_for(sources, settings)
    if workers > 1:
        settings["progress"] = False
        if "threads" in settings:
            settings["threads"] = 1
    calls = []
    for number, (source, target) in enumerate(pairs, 1):
        title = f"{source}" if len(pairs) == 1 else f"[{number}/{len(pairs)}] {source}"
        own = options.with_side_files(settings, target)
        calls.append(
            partial(_run_one, source, target, own, title, quiet, save_setup if number == 1 else None)
        )
    failed = 0
    for line in batch.in_order(calls, workers):
        failed += not line["ok"]
        if as_json:
            click.echo(json.dumps(line))
    if failed and len(pairs) > 1:
        say(f"{failed} of {len(pairs)} files failed")
    return 1 if failed else 0


def _refuse_named_side_files(flags: Keywords) -> None:
    for name in ("report", "save_flaws", "save_errors"):
        if flags[name]:
            remedy = "put it last to use the default name"
            raise ValueError(f"--{name.replace('_', '-')} takes a name only for a single image; {remedy}")


def _weighted(settings: Keywords) -> bool:
    return settings.get("weight", "auto") != "auto"


def _run_one(
    source: Path, target: Path, settings: Keywords, title: str, quiet: bool, save_setup: Path | None
) -> Json:
    """Restore one input, and return its line for ``--json``."""
    from ..batch import setups
    from ..batch.records import summary
    from ..batch.run import failure_of, merged, request_for, restore_file
    from ..files.record import plain

    if not quiet:
        say(title)
    line: Json = {"version": 1, "input": str(source), "output": str(target), "ok": False}
    by_tv = settings["prior"] == "tv" if "prior" in settings else _weighted(settings)
    with narrated(quiet) as said, compile_ahead("tv" if by_tv else "adaptive", settings.get("threads")):
        try:
            started = time.perf_counter()
            request = request_for(source, output=target, **settings)
            images = restore_file(request)
            done = [(one, one.result) for one in images if not isinstance(one.result, ValueError)]
            if (failure := failure_of(images)) and not done:
                raise ValueError(failure)
            if save_setup:
                setups.save(save_setup, request, done[0][1] if done else None)
            if not done:
                return {**line, "ok": True, "skipped": True}
            result = merged([its for _, its in done], started)
            announce(result.findings)
        except Exception as error:  # Whatever went wrong, the next file gets its turn.
            say(f"error: {source}: {explain(error)}")
            return {**line, "output": None, "error": explain(error)}
    line |= summary(result) | {"ok": result.reason != "stalled", "seconds": result.timing.total}
    line["messages"] = said
    line["images"] = [{"name": one.name, "output": str(one.output), **summary(its)} for one, its in done]
    took = result.timing.total
    if failure:
        failed = {one.name: str(one.result) for one in images if isinstance(one.result, ValueError)}
        line |= {"ok": False, "error": failure, "failed": failed}
        say(f"error: {source}: {failure}")
    elif not line["ok"]:
        say(f"error: {source}: the solver stalled, and {target} holds what it had reached: use --method auto")
    elif not quiet:
        used = (f"{name} {_shown(getattr(result, name))}" for name in ("prior", "weight", "gain", "offset"))
        say(f"  {', '.join(used)}")
        written = ", ".join(dict.fromkeys(str(one.output) for one, _ in done))
        say(f"  wrote {written}: {result.reason} after {result.iterations} iterations, {took:.2f} s")
    return dict(plain(line))


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return _shown(value[0]) if len(set(value)) == 1 else ",".join(map(_shown, value))
    return value if isinstance(value, str) else f"{value:.4g}"
