"""The one result, with its findings, that sums up an image's channels and frames."""

import math
import time
from collections import Counter
from typing import Any

from ..calibrate import Calibration, Channel
from ..calibrate.flaws import flaw_findings
from ..frames import Outcome
from ..model import REASONS, Clock, Finding, Timing, blend_name
from ..model.image import channel_label
from ..result import Result, with_findings
from ..solvers import Residuals
from .verdicts import failures, fault_findings

_LOST = 0.01  # Negative light that was set to zero is reported above this share of the positive light.
_LOST_TO_NOISE = 0.1  # The same if there is read noise.
NEGLIGIBLE = 0.007  # Residuals under this share of the light are no misfit.
_MOST_FORGIVEN = 3.0  # But they are if they have more than this many times the variance of the noise.
_LEEWAY = 1.5  # The noise's variance is known to this factor.
_BAD_ANYWHERE = 5.0  # A chi-square that is reported, however few the pixels that carry it.
_STRUCTURE = 0.1  # Residuals show structure if neighbours correlate by this much more than the noise does.


def summarise(
    calibration: Calibration, image: Any, flaws: Any, error: Any, every: list[Outcome], clock: Clock
) -> Result:
    """Make a `Result` of maps on the light's pixels, which may be lazy or still on disk.

    `every` has the same number of outcomes for each channel. It is empty for a Dask array, whose work is
    still to come.
    """
    layout = calibration.layout
    channels = calibration.channels
    each_channel = len(every) // layout.channels
    outcomes = [every[number * each_channel :][:each_channel] for number in range(layout.channels)]
    if every and not any(outcome.observed for outcome in every):
        raise ValueError("image has no usable pixel: all are masked, saturated, NaN or infinite")
    runs = [run for outcome in every for run in outcome.runs]
    reason = max((run.reason for run in runs), key=REASONS.index, default="lazy")
    history = max((run.history for run in runs), key=len, default=())

    of_channels = [
        _of_channel(calibration, number, outcomes[number], reason) for number in range(layout.channels)
    ]
    findings = [
        *calibration.findings,
        *_named(of_channels, calibration),
        *failures(reason, calibration.options, len(history)),
    ]

    def each(values: list[Any]) -> Any:
        return values[0] if layout.channel_axis is None else tuple(values)

    method = calibration.options.method.name
    result = Result(
        image=calibration.conversion.from_light(image),
        flaws=None if flaws is None else calibration.conversion.on_input(flaws),
        weight=each([channel.weight for channel in channels]),
        prior=each(
            ["none" if method == "richardson-lucy" else blend_name(channel.blend) for channel in channels]
        ),
        gain=each([channel.own_camera.gain for channel in channels]),
        offset=each([channel.camera.offset for channel in channels]),
        read_noise=each([math.sqrt(max(channel.own_camera.read_variance, 0)) for channel in channels]),
        method=method,
        iterations=len(history),
        converged=reason == "converged",
        reason=reason,
        history=history,
        fit=_sums(every).fit,
        notes=(),
        timing=Timing(clock.choosing, sum(run.seconds for run in runs), time.perf_counter() - clock.started),
        _calibration=calibration.without_functions(),
        error=None if error is None else calibration.conversion.error_from_light(error, image),
    )
    return with_findings(result, findings)


def _of_channel(calibration: Calibration, number: int, outcomes: list[Outcome], reason: str) -> list[Finding]:
    """Collect all the notes and warnings of one channel."""
    channel = calibration.channels[number]
    frames = calibration.layout.frames_a_channel
    own = (calibration.own[n] for n in range(number * frames, (number + 1) * frames) if n in calibration.own)
    findings = [*channel.used.findings, *(f for one in (channel, *own) for f in one.findings)]
    findings += (finding for outcome in outcomes for finding in outcome.findings)
    findings += flaw_findings(sum((Counter(outcome.flaw_counts) for outcome in outcomes), Counter()))
    findings += _about_data(outcomes, channel)
    tiles = len(outcomes) // frames
    findings += fault_findings(
        [outcomes[n * tiles :][:tiles] for n in range(frames)], len(calibration.layout.frame), channel.options
    )
    findings += _about_model(_sums(outcomes), channel)
    return findings + (_complaints(_sums(outcomes), channel) if reason == "converged" else [])


def _named(of_channels: list[list[Finding]], calibration: Calibration) -> list[Finding]:
    """List each finding once, with the names of the channels that it is about."""
    about: dict[Finding, list[str]] = {}
    for number, findings in enumerate(of_channels):
        for finding in dict.fromkeys(findings):
            about.setdefault(finding, []).append(channel_label(calibration.names, number))
    named = []
    for finding, labels in about.items():
        name = f"channel{'s' * (len(labels) > 1)} {', '.join(labels)}"
        plain = len(of_channels) == 1 or finding.evidence.startswith(name)
        named.append(finding if plain else finding._replace(evidence=f"{name}: {finding.evidence}"))
    return named


def _sums(outcomes: list[Outcome]) -> Residuals:
    return Residuals.total(outcome.residuals for outcome in outcomes)


def _about_data(outcomes: list[Outcome], channel: Channel) -> list[Finding]:
    """Warn of data that could not be used as they were."""
    options = channel.options
    findings = []
    if not all(outcome.observed for outcome in outcomes):
        evidence = "part of the image has no usable pixel (all masked, saturated or NaN) and was left blank"
        findings.append(Finding("blank-part", evidence))
    limit = _LOST_TO_NOISE if channel.camera.read_variance > 0 or channel.estimated else _LOST
    checked = options.offset is None and channel.estimated  # Each frame has tested that offset.
    if (
        not checked
        and not options.add_residuals
        and any(outcome.negative_light > limit for outcome in outcomes)
    ):
        evidence = "negative values, after the offset, were set to zero, which brightens faint regions"
        remedy = "give read_noise, or leave weight automatic so that the noise is estimated"
        remedy = "check offset and read_noise" if channel.estimated else remedy
        findings.append(Finding("negative", evidence, remedy))
    return findings


def _about_model(sums: Residuals, channel: Channel) -> list[Finding]:
    """Say that a weight alone selects TV and a gain of 1, if the pixels show that they are no photons."""
    options = channel.options
    unasked = options.as_stated and options.method.name == "auto" and options.prior is None
    if not (unasked and options.gain is None and sums.expected and sums.fit.chi_square > _BAD_ANYWHERE):
        return []
    evidence = "a weight alone selects the prior tv and a gain of 1, which does not fit this image"
    return [
        Finding("weight-selects-tv", evidence, "add prior='adaptive' to weight the default", routine=True)
    ]


def _complaints(sums: Residuals, channel: Channel) -> list[Finding]:
    """Findings about a fit. A PSF that is too narrow fits the data well, and cannot be told."""
    options = channel.options
    chi_square, correlation, _ = sums.fit
    pixels = sums.expected
    if pixels < 100:
        return []
    chance = 5 / math.sqrt(pixels)
    known = channel.camera.known
    allowed = min(1 + NEGLIGIBLE**2 * max(sums.counts, 0) / pixels, _MOST_FORGIVEN)
    leeway = _LEEWAY * math.exp(chance)
    own = channel.spectrum.correlation
    flaws = [] if channel.seeks_flaws else ["hot, clipped or blank pixels may need a mask (none were sought)"]
    # The core of a bright star between pixels is never fitted to its noise, and says little of the rest.
    allowed *= channel.backend.usual_misfit
    if channel.lattice:  # What one frame aliases cannot be fitted, and stands out from its smoothed noise.
        allowed /= channel.spectrum.pixel_share**0.5
    bad = sums.capped / pixels > allowed * leeway or chi_square > _BAD_ANYWHERE * max(allowed / 2, 1)
    large = bad or not (known or channel.estimated)
    if large and correlation > own + _STRUCTURE * (1 - own) + chance:
        causes = ["the PSF may be too wide or the wrong shape", *flaws]
        if options.weight != "auto":
            causes.append("the weight may be too large")
        values = f"correlation {correlation:.2f}"
        if known:
            values = f"chi-square {chi_square:.3g}, {values}"
        evidence = f"the residuals show structure ({values}): {', or '.join(causes)}"
        return [
            Finding(
                "structured-residuals",
                evidence,
                "check the PSF's pixel size; refine=True (--refine) fits its width",
            )
        ]
    if bad and channel.estimated and options.gain in (None, "auto"):
        causes = ["round clipped stars", "where the PSF varies", *flaws]
        evidence = f"parts of the image fit badly (chi-square {chi_square:.3g}), as {' or '.join(causes)}"
        return [Finding("local-misfit", evidence, "see the residuals in the report")]
    # An estimate has already set a stated gain against the pixels, and a sharp PSF lets a solver fit noise.
    if known and (bad or (chi_square < 1 / leeway and not channel.estimated)):
        others = flaws if chi_square > 1 else ["the image may have been filtered"]
        evidence = f"the residuals have {chi_square:.3g} times the variance that the noise model predicts"
        remedy = ", or ".join(["check gain, offset and read_noise", *others])
        return [Finding("noise-misfit", evidence, remedy)]
    return []
