"""One picture of a run, with a band of panels for each channel."""

import textwrap
from collections.abc import Sequence
from typing import Any, cast

from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from ..calibrate import Calibration
from ..model import Step
from . import measures, panels, significance
from .comparison import compared

Ending = tuple[Sequence[Step], str, list[str]]  # The history, the reason, and what the result has to say.
_ROW = 3.7  # The height of a row of panels, in inches.
_FOOT = 2.4  # The least height of the footer.
_LINE = 0.16  # The height of a line of text in it.
_WIDTH = 22  # The width of the picture.
_LETTERS = 220  # In a line of the footer.
_NOTES = 8  # The most notes that are shown.


def picture(calibration: Calibration, image: Any, restored: Any, title: str, ending: Ending) -> Figure:
    """Draw the report of a run, with the first frame of each channel."""
    rows = 4 if len(calibration.layout.frame) == 3 else 2
    count = len(calibration.channels)
    lines = _footnotes(ending[2], len(calibration.frames()) // count)
    below = max(_FOOT, _LINE * len(lines) + 0.6)
    height = _ROW * rows * count + below
    figure = Figure(figsize=(_WIDTH, height), dpi=min(100, 30000 / height), layout="constrained")
    heights = [_ROW * rows] * count + [below]
    *bands, foot = cast(Array, figure.subfigures(count + 1, 1, height_ratios=heights))
    for number, band in enumerate(bands):
        (view,) = compared(
            calibration, image, restored, [number * calibration.layout.frames_a_channel], False, True
        )
        name = f"channel {number} {' '.join(calibration.names[number : number + 1])}" if count > 1 else ""
        parts = [textwrap.shorten(part, 70, placeholder=part[-60:]) for part in (title, name) if part]
        band.suptitle(_drawable("   ".join(parts)), parse_math=False, weight="bold")
        panels.Band(view, calibration.channels[number], calibration.unit).draw(band.subplots(rows, 6))
    # The default takes a fixed number of steps, whose sizes say nothing.
    iterates = not all(channel.backend.estimates_errors or channel.passes for channel in calibration.channels)
    _footer(foot, ending[0] if iterates else (), ending[1], lines)
    return figure


def _drawable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _footnotes(said: list[str], frames: int) -> list[str]:
    """The lines of the footer: the methods, and then the notes."""
    method, *notes = said
    if frames > 1:
        method += f" The first of {frames} frames is shown."
    lines = [method, measures.METHOD, significance.METHOD, panels.METHOD, *notes[:_NOTES]]
    if len(notes) > _NOTES:
        lines.append(f"And {len(notes) - _NOTES} more notes.")
    return [part for line in lines for part in textwrap.wrap(_drawable(line), _LETTERS)]


def _footer(foot: SubFigure, steps: Sequence[Step], reason: str, lines: list[str]) -> None:
    if steps:
        curve, words = foot.subplots(1, 2, width_ratios=(1, 3))
        curve.semilogy([s.iteration for s in steps], [max(s.change, 1e-9) for s in steps])
        curve.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        curve.set(title=f"size of each step: {reason}", xlabel="iteration")
    else:
        words = foot.subplots()
    words.axis("off")
    words.text(0, 1.05, "\n".join(lines), va="top", size=8.5, parse_math=False, in_layout=False)
