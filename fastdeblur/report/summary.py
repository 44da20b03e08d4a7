"""The one result, with its notes, that sums up a job's channels and frames."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, Sliceable
from ..engine import Channel, Job, Outcome, failures
from ..estimate.flaws import flaw_findings
from ..estimate.recipe import Recipe
from ..files.image import channel_label
from ..model import REASONS, Finding, Options, Timing, blend_name
from ..solvers import Residuals
from . import fit
from .result import Result


@dataclass
class Clock:
    started: float = field(default_factory=time.perf_counter)
    choosing: float = 0.0


def summarise(job: Job, image: Sliceable, flaws: Any, every: list[Outcome], clock: Clock) -> Result:
    """In the user's terms. `every` has as many outcomes for each channel, and none for work still to come."""
    layout, channels = job.layout, [channel.options for channel in job.channels]
    recipes = [channel.recipe for channel in job.channels]
    each_channel = len(every) // layout.channels
    outcomes = [every[number * each_channel :][:each_channel] for number in range(layout.channels)]
    if every and not any(outcome.seen for outcome in every):
        raise ValueError("image has no usable pixel: all are masked, saturated, NaN or infinite")
    runs = [run for outcome in every for run in outcome.runs]
    reason = max((run.reason for run in runs), key=REASONS.index, default="lazy")
    history = max((run.history for run in runs), key=len, default=())

    of_channels = [
        _of_channel(channel, its, reason) for channel, its in zip(job.channels, outcomes, strict=True)
    ]
    findings = [*layout.findings, *_named(of_channels, job), *failures(reason, channels[0], len(history))]

    def each(values: list[Any]) -> Any:
        return values[0] if layout.channel_axis is None else tuple(values)

    method = channels[0].method.name
    return Result(
        image=job.conversion.from_light(image),
        flaws=None if flaws is None else job.conversion.placed(flaws),
        weight=each([recipe.weight for recipe in recipes]),
        prior=each(
            ["none" if method == "richardson-lucy" else blend_name(recipe.blend) for recipe in recipes]
        ),
        gain=each([recipe.camera.gain for recipe in recipes]),
        offset=each([recipe.camera.offset for recipe in recipes]),
        read_noise=each([math.sqrt(max(recipe.camera.read_variance, 0)) for recipe in recipes]),
        method=method,
        iterations=len(history),
        converged=reason == "converged",
        reason=reason,
        history=history,
        fit=_sums(every).fit,
        notes=tuple(dict.fromkeys(map(str, findings))),
        timing=Timing(clock.choosing, sum(run.seconds for run in runs), time.perf_counter() - clock.started),
        _job=job.remembered(),
        _routine=frozenset(str(finding) for finding in findings if finding.routine),
    )


def _of_channel(channel: Channel, outcomes: list[Outcome], reason: str) -> list[Finding]:
    recipe, options = channel.recipe, channel.options
    findings = [
        *channel.used.findings,
        *recipe.findings,
        *(f for outcome in outcomes for f in outcome.findings),
    ]
    findings += flaw_findings(sum((Counter(outcome.flaw_counts) for outcome in outcomes), Counter()))
    findings += _about_data(outcomes, recipe, options)
    return findings + (fit.complaints(_sums(outcomes), recipe, options) if reason == "converged" else [])


def _named(of_channels: list[list[Finding]], job: Job) -> list[Finding]:
    """Each finding once, after the channels that it is about."""
    about: dict[Finding, list[str]] = {}
    for number, findings in enumerate(of_channels):
        for finding in dict.fromkeys(findings):
            about.setdefault(finding, []).append(channel_label(job.names, number))
    named = []
    for finding, labels in about.items():
        name = f"channel{'s' * (len(labels) > 1)} {', '.join(labels)}"
        plain = len(of_channels) == 1 or finding.evidence.startswith(name)
        named.append(finding if plain else finding._replace(evidence=f"{name}: {finding.evidence}"))
    return named


def flaw_mask(job: Job, outcomes: list[Outcome]) -> Array:
    """One mask from those of the frames. Where there are no flaws, it takes no memory."""
    mask = np.zeros(job.layout.shape, bool)
    for (_, index), outcome in zip(job.frames(), outcomes, strict=True):
        if outcome.flaws is not None:
            mask[index] = outcome.flaws
    return mask


def _sums(outcomes: list[Outcome]) -> Residuals:
    return Residuals.total(outcome.residuals for outcome in outcomes)


def _about_data(outcomes: list[Outcome], recipe: Recipe, options: Options) -> list[Finding]:
    findings = []
    if not all(outcome.seen for outcome in outcomes):
        evidence = (
            "part of the image has no usable pixel (all are masked, saturated or NaN) and was left blank"
        )
        findings.append(Finding("blank-part", evidence))
    if max((outcome.clipped for outcome in outcomes), default=0) > (
        0.1 if recipe.camera.read_variance > 0 or recipe.estimated else 0.01
    ):
        if options.offset is None and recipe.estimated:
            evidence = (
                f"pixels darker than the estimated offset, {recipe.camera.offset:.4g}, were raised to it"
            )
            findings.append(Finding("below-offset", evidence, "give a lower offset, or mask that part"))
        else:
            evidence = "negative values, after the offset, were set to zero, which brightens faint regions"
            remedy = "give read_noise, or leave weight automatic so that the noise is estimated"
            findings.append(
                Finding("negative", evidence, "check offset and read_noise" if recipe.estimated else remedy)
            )
    return findings
