"""``fastdeblur combine``."""

import json
from pathlib import Path
from typing import Any

import click
import cloup

from ..arrays import Json
from ..model import announce
from . import options
from .common import FAILURES, explain, narrated, say
from .compile import compile_ahead

_EXAMPLES = """\b
Examples:
  fastdeblur combine lights/ --dark darks/ --flat flat.fits -o deep.fits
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
)
@options.output
@options.psf
@options.axes
@options.model
@options.camera
@options.measuring
@options.solver
@options.resources
@options.messages
def combine(
    frames: tuple[str, ...], output: str, best: float, as_json: bool, quiet: bool, **flags: Any
) -> int:
    """Register, stack and deblur FRAMES: exposures of one scene, as files, folders or one series.

    The result lies on the first frame's pixels. --psf may be repeated to give one for each frame.
    """
    from ..batch.combine import combine_to_file
    from ..batch.records import summary
    from ..batch.run import request_for
    from ..files.record import plain

    try:
        settings = options.with_side_files(options.settings_from(flags, quiet), output)
    except FAILURES as error:
        raise click.UsageError(str(error)) from error
    line: Json = {"version": 1, "input": frames, "output": output}
    with narrated(quiet), compile_ahead("adaptive"):
        try:
            request = request_for(frames[0], output=Path(output), **settings)
            result = combine_to_file(frames, request, best)
            announce(result.findings)
            line |= summary(result) | {"ok": result.reason != "stalled", "seconds": result.timing.total}
        except Exception as error:  # Whatever it was, it gets one line and the exit status.
            line |= {"ok": False, "output": None, "error": explain(error)}
    if not line["ok"]:
        say(f"error: {line.get('error', 'the solver stalled: use --method auto')}")
    elif not quiet:
        say(f"  wrote {output} in {line['seconds']:.2f} s; its record lists the frames")
    if as_json:
        click.echo(json.dumps(plain(line)))
    return 0 if line["ok"] else 1
