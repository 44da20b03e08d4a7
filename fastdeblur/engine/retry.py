"""A frame is solved again if the check finds a fault that one of our own guesses may have caused."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model import Finding, available_bytes
from ..psf.described import Described
from ..solvers import Frame, Haze, Starts, check
from .calibration import psf_of_frame
from .frames import Outcome, Watcher, restore_frame
from .job import Channel, Job

_BETTER = 0.8  # A second solve is kept if the fault has fallen to this share of what it was.
_ROOM = 0.7  # The share of the free memory that a solve with more of the PSF may take.


def _split_more_finely(job: Job, channel: Channel, frame: Frame, outcome: Outcome) -> Channel | None:
    """Apply as much of the PSF at full size as the brightest source needs."""
    assert channel.split is not None
    psf = channel.used
    if psf.optics is not None:  # Only its core was kept.
        whole = Described.of(psf.optics)
        psf = replace(psf, values=whole.values.sum(job.layout.flat), field=whole.field)
    tolerance = channel.split.error.over(outcome.severity((check.COARSE,)))
    planned = Channel.planned(channel.options, psf, job.layout.frame, tolerance)
    revised = replace(planned, recipe=channel.recipe, given=channel.given)
    return revised if replace(job, channels=[revised]).frame_bytes() < _ROOM * available_bytes() else None


def _measure_own_psf(job: Job, channel: Channel, frame: Frame, outcome: Outcome) -> Channel | None:
    """Take the PSF from this frame's own points, if it was taken from another frame's."""
    psf = psf_of_frame(channel, frame) if channel.given is None and not job.alone else None
    if psf is None:
        return None
    psf = replace(psf, shift=channel.used.shift)
    return replace(Channel.planned(channel.options, psf, job.layout.frame), recipe=channel.recipe)


def _drop_guide(job: Job, channel: Channel, frame: Frame, outcome: Outcome) -> Channel | None:
    if not channel.recipe.guide_noise:
        return None
    return replace(channel, recipe=replace(channel.recipe, guide_noise=0.0))


class _Revision(NamedTuple):
    faults: tuple[str, ...]  # Those that it may mend.
    revise: Callable[[Job, Channel, Frame, Outcome], Channel | None]
    code: str
    note: str


_BAD_FIT = (check.LOST, check.MISFIT, check.PIT)
_REVISIONS = (
    _Revision(
        (check.COARSE,),
        _split_more_finely,
        "psf-split-finer",
        "a source is so bright that more of the PSF was applied at full size, which is slower",
    ),
    _Revision(
        _BAD_FIT,
        _measure_own_psf,
        "psf-per-frame",
        "the blur differs between frames, so some were restored with a PSF of their own",
    ),
    _Revision(
        _BAD_FIT,
        _drop_guide,
        "band-apart",
        "this band is blurred unlike the others, so it was restored apart from them",
    ),
)


def restore_checked(
    job: Job,
    channel: Channel,
    frame: Frame,
    out: Array,
    watcher: Watcher = None,
    last: Starts | None = None,
    haze: Haze | None = None,
) -> Outcome:
    """Restore a frame, or a tile with the `haze` of its frame, into `out`."""
    whole = out.shape == job.layout.frame and haze is None
    if np.may_share_memory(out, frame.pixels):
        frame = replace(frame, pixels=frame.pixels.copy())

    def attempt(choices: Channel, into: Array) -> Outcome:
        with job.workspace(choices, None if whole else out.shape) as work:
            return restore_frame(work, frame, choices, into, watcher, last, haze)

    outcome = attempt(channel, out)
    if not whole:  # A revision would make a tile unlike its neighbours.
        return outcome
    notes = []
    for revision in _REVISIONS:
        severity = outcome.severity(revision.faults)
        if not severity:
            continue
        revised = revision.revise(job, outcome.revised or channel, frame, outcome)
        if revised is None:
            continue
        image = np.empty_like(out)
        again = attempt(revised, image)
        if again.converged and again.severity(revision.faults) < _BETTER * severity:
            out[...] = image
            findings = tuple(dict.fromkeys(outcome.findings + again.findings))
            outcome = replace(again, findings=findings, revised=again.revised or revised)
            notes.append(Finding(revision.code, revision.note, routine=True))
    return replace(outcome, findings=(*outcome.findings, *notes))
