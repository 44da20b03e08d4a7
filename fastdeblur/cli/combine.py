"""``fastdeblur combine``."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import cloup

from ..arrays import Json
from ..model import announce
from . import options
from .common import FAILURES, explain, failing_cleanly, narrated, say
from .compile import compile_ahead

if TYPE_CHECKING:
    from ..batch.request import Request
    from ..combining.reader import Listed

_EXAMPLES = """\b
Examples:
  fastdeblur combine lights/ --bias bias/ --dark darks/ --flat flats/ --debayer -o deep.fits
  fastdeblur combine moon.ser --best 0.3 -o moon.tif

\b
Exit status: 0 done, 1 failed, 2 bad usage, 130 interrupted.
"""


@cloup.command(epilog=_EXAMPLES, no_args_is_help=True)
@cloup.argument("frames", nargs=-1, required=True)
@cloup.option_group(
    "Combining",
    cloup.option(
        "--best",
        type=click.FloatRange(0, 1, min_open=True),
        default=1.0,
        metavar="SHARE",
        help="Keep only this share of the frames, the sharpest first. Default: 1.",
    ),
    cloup.option(
        "--save-stack",
        metavar="[FILE]",
        is_flag=False,
        flag_value="",
        help="Save the plain stack too. Default name: OUT.stack.fits, or OUT.stack.tif.",
    ),
)
@options.output
@options.psf
@options.setup
@options.axes
@options.model
@options.camera
@options.grid
@options.measuring
@options.solver
@options.resources
@options.messages
def combine(
    frames: tuple[str, ...],
    output: str,
    best: float,
    save_stack: str | None,
    save_setup: Path | None,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Register, stack and deblur FRAMES: exposures or views of one scene, as files, folders or one series.

    The result lies on the first frame's pixels. --psf may be repeated to give one for each frame. Frames of
    several filters give an output for each, such as deep_Ha.fits.
    """
    from ..batch import setups
    from ..batch.combine import jobs_for
    from ..batch.request import stack_beside
    from ..batch.run import request_for

    try:
        settings = options.with_side_files(options.settings_from(flags, quiet), output)
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    stack = stack_beside(Path(output)) if save_stack == "" else Path(save_stack) if save_stack else None
    with narrated(quiet), compile_ahead("adaptive", settings.get("threads")):
        try:
            request = request_for(frames[0], output=Path(output), **settings)
            jobs = jobs_for(frames, replace(request, best=best, save_stack=stack))
            if save_setup:
                first = replace(request, name=jobs[0][0].frames[0])
                setups.check(save_setup, first)
        except Exception as error:  # Whatever it was, it gets one line and the exit status.
            return _report(frames, _failed(error), as_json, quiet)
        status = max([_report(frames, _done(*job), as_json, quiet) for job in jobs])
    if save_setup and not status:
        with failing_cleanly():
            setups.save(save_setup, first, None)
    return status


def _done(request: "Request", exposures: "list[Listed]") -> Json:
    """Do one job, and return what its line of JSON says of it."""
    from ..batch.combine import combine_to_file
    from ..batch.records import summary

    try:
        result = combine_to_file(request, exposures)
    except Exception as error:
        return _failed(error)
    announce(result.findings)
    outcome = {"ok": result.reason != "stalled", "seconds": result.timing.total}
    return {"output": str(request.target)} | summary(result) | outcome


def _failed(error: Exception) -> Json:
    return {"ok": False, "output": None, "error": explain(error)}


def _report(frames: tuple[str, ...], line: Json, as_json: bool, quiet: bool) -> int:
    from ..files.record import plain

    if not line["ok"]:
        say(f"error: {line.get('error', 'the solver stalled: use --method auto')}")
    elif not quiet:
        say(f"  wrote {line['output']} in {line['seconds']:.2f} s; its record lists the frames")
    if as_json:
        click.echo(json.dumps(plain({"version": 1, "input": frames} | line)))
    return 0 if line["ok"] else 1
