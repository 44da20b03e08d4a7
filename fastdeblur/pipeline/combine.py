"""From many exposures to one image with a depth for each pixel, which then takes the road of any other."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import progress
from ..arrays import Array, Keywords
from ..files import atomic
from ..files.formats import ENDINGS, is_folder, is_writable
from ..files.image import Image
from ..kernels import blas, threads
from ..model import Exposure, Finding, cautions
from ..operators import centred
from ..psf.described import Described, Varying
from ..psf.sources import PsfLike, psfs_for
from ..report.result import Result, with_findings
from ..report.summary import Clock
from ..stacking.stack import Measured, Recorded, Stack, Stacker, Unusable
from . import exposures, outputs, stages
from .exposures import Listed, Reader
from .maps import settings_of
from .parts import Parts
from .prepare import Prepared, prepare
from .request import Request, files_named, protect
from .run import solve_or_tile

_MOST_REFERENCES = 3  # Exposures that are tried as the reference, while most of the others fail to match.
_SLIGHT_TURN = 0.05  # A PSF that all exposures share is used as it is, unless one is turned by more radians.
_MEASURING = 0.35  # The share of the time that the first pass takes.
_STACKING = 0.4  # The share that the second takes.
_MOST_NAMED = 20  # Frames that are left out get a warning each, up to this many.
_NOT_SHARPEST = "it is not among the sharpest"


class _Survey(NamedTuple):
    """The first pass over all the exposures, against one of them. Each is measured, or has a fault."""

    reference: int
    reader: Reader
    stacker: Stacker
    measured: dict[int, Measured]
    faults: dict[int, str]


@dataclass(frozen=True)
class _Combined:
    """A stack that is ready to be restored, with what is to be said of its exposures."""

    prepared: Prepared
    exposures: tuple[Exposure, ...]
    findings: list[Finding]

    def added_to(self, result: Result) -> Result:
        result = replace(result, stack=self.prepared.image.data, exposures=self.exposures)
        return with_findings(result, self.findings)


def combine_in_memory(frames: Any, request: Request, best: float) -> Result:
    """Do what `fastdeblur.combine` does."""
    clock = Clock()
    with progress.shown(request.options.get("progress", False)):
        combined = _combined(exposures.listed(frames, request), request, best)
        image, _, job = combined.prepared
        return combined.added_to(stages.restore(job, image.data, None, clock))


def combine_to_file(names: Sequence[str], request: Request, best: float) -> Result:
    """Do what ``fastdeblur combine`` does."""
    clock = Clock()
    listed = exposures.listed(names, request)
    inputs = [path for name in {*names, *(one.name for one in listed)} for path in files_named(name)]
    protect([path for path in inputs if not is_folder(path)], [request.target])
    request.protect({0: request.target})
    if not is_writable(request.target):
        raise ValueError(f"cannot write {request.target}: end its name in {ENDINGS}")
    with progress.shown(request.options.get("progress", False)):
        combined = _combined(listed, request, best)
        image = combined.prepared.image
        parts = Parts(request, [image])
        with cautions() as said:
            outputs.check(parts, [0])
            result = solve_or_tile(combined.prepared, request, request.target, clock, ())
        result = with_findings(combined.added_to(result), said)
        result = outputs.write(parts, 0, image, result)
        atomic.remove(parts.checkpoint(0).folder)
        return result


def _combined(listed: list[Listed], request: Request, best: float) -> _Combined:
    """Measure every exposure, pick the sharpest, stack them, and plan the stack's restoration."""
    _check(request, best)
    own_psfs = _one_a_frame(request.psf, len(listed))
    with threads.context(settings_of(request.options).threads), blas.on_one_thread(), cautions() as said:
        with progress.stage(_MEASURING):
            survey = _best_survey(listed, own_psfs, request)
        reader = survey.reader
        psfs = {}
        if own_psfs:
            psfs = {n: psfs_for(own_psfs[n], reader.reference, request.clean_psf) for n in survey.measured}
        measured = {n: _with_width(one, psfs.get(n), reader) for n, one in survey.measured.items()}
        count = math.ceil(best * len(measured) - 1e-9)
        sharpest = sorted(measured, key=lambda n: measured[n].width)[:count]
        used = {n: measured[n] for n in sorted(sharpest)}
        with progress.stage(_STACKING):
            stack = survey.stacker.stacked([(partial(_read, reader, listed[n]), used[n]) for n in used])
        psf = _mean_psf(request, psfs, used, reader)
        prepared = _prepared(stack, reader, replace(request, psf=psf))
    records = _records(listed, survey, measured, used)
    return _Combined(prepared, records, [*said, *_findings(records, survey, stack)])


def _check(request: Request, best: float) -> None:
    """Refuse the settings that make no sense for a stack of exposures."""
    if not (isinstance(best, Real) and 0 < best <= 1):
        raise ValueError(f"best must be the share of the frames to keep, above 0 and up to 1, not {best!r}")
    given = request.options | {"error_map": request.error_map, "weight_map": request.weight_map}
    for name in ("error_map", "weight_map"):
        if given[name] is not None:
            raise ValueError(
                f"{name} belongs to one image, and combine weighs each frame itself: leave it out"
            )
    if given.get("neighbours"):
        raise ValueError("combine makes one image, which has no neighbours: leave them out, or use deblur")


def _one_a_frame(psf: Any, count: int) -> list[PsfLike]:
    """The PSF of each frame, or nothing if they share one."""
    if isinstance(psf, np.ndarray):
        return list(psf) if psf.ndim == 3 and len(psf) == count else []
    if not isinstance(psf, list | tuple) or len(psf) != count:
        return []
    first = psf[0]
    return list(psf) if isinstance(first, str | os.PathLike | Varying | list) or np.ndim(first) > 1 else []


def _read(reader: Reader, exposure: Listed) -> Recorded:
    return reader.read(exposure.open())


def _best_survey(listed: list[Listed], own_psfs: list[PsfLike], request: Request) -> _Survey:
    """Measure the exposures against the first or, if most do not match it, against one of the others."""
    surveys: list[_Survey] = []
    unusable: dict[int, str] = {}
    for number in range(len(listed)):
        if any(number in survey.measured for survey in surveys):
            continue
        try:
            reference = _opened(listed[number])
            reader = Reader(reference, own_psfs[number] if own_psfs else _rough_psf(request), request)
            zeros = [channel.recipe.camera.zero for channel in reader.job.channels]
            stacker = Stacker(reader.read(reference), reader.width, zeros, reader.sites)
        except Unusable as error:
            unusable[number] = str(error)
            continue
        surveys.append(_surveyed(listed, number, reader, stacker))
        if 2 * len(surveys[-1].measured) > len(listed) - len(unusable) or len(surveys) == _MOST_REFERENCES:
            break
    if not surveys:
        raise ValueError(f"none of the frames can be used; as for {listed[0].name}, {unusable[0]}")
    best = max(surveys, key=lambda survey: len(survey.measured))
    if surveys[0].reference in best.measured and len(surveys[0].measured) > 1:  # It sets the grid if it can.
        best = surveys[0]
    if len(best.measured) < 2:
        number, fault = next(iter(best.faults.items()))
        remedy = "check that they show one scene, and that it stands out from the noise"
        raise ValueError(
            f"no two frames could be registered (as for {listed[number].name}, {fault}): {remedy}"
        )
    return best


def _opened(exposure: Listed) -> Image:
    """Read an exposure's pixels into memory."""
    try:
        image = exposure.open()
        return replace(image, data=np.asarray(image.data))
    except (ValueError, OSError) as error:
        raise Unusable(str(error)) from error


def _rough_psf(request: Request) -> PsfLike:
    """The PSF to use for one frame, which may have too few stars to measure even if the stack has enough."""
    name = request.psf.partition(":size=")[0] if isinstance(request.psf, str) else ""
    return "auto" if name in ("stars", "beads") else request.psf


def _surveyed(listed: list[Listed], reference: int, reader: Reader, stacker: Stacker) -> _Survey:
    """Measure every exposure against one `reference`, and note why any cannot be used."""
    survey = _Survey(reference, reader, stacker, {reference: stacker.reference}, {})
    for number, exposure in enumerate(listed):
        if number != reference:
            try:
                recorded = reader.read(_opened(exposure))
                survey.measured[number] = stacker.measured(recorded, (number + 1) / len(listed))
            except ValueError as fault:
                survey.faults[number] = str(fault)
        progress.report((number + 1) / len(listed))
    return survey


def _with_width(measured: Measured, psfs: list[Described] | None, reader: Reader) -> Measured:
    """Replace an exposure's measured width by that of its own PSF, if one was given."""
    if not psfs or any(psf.wanted for psf in psfs):
        return measured
    return replace(measured, width=float(np.mean([psf.core.fwhm[1:] for psf in psfs])) / reader.binning)


def _mean_psf(
    request: Request, psfs: dict[int, list[Described]], used: dict[int, Measured], reader: Reader
) -> PsfLike:
    """Average the PSFs as their frames were averaged: each turned with its frame, and with its weight."""
    if not psfs:
        if all(np.allclose(one.placement.matrix, np.eye(2), atol=_SLIGHT_TURN) for one in used.values()):
            return request.psf
        psfs = dict.fromkeys(used, psfs_for(request.psf, reader.reference, request.clean_psf))
    if wanted := next((psf for n in used for psf in psfs[n] if psf.wanted), None):
        return request.psf if isinstance(request.psf, str) else wanted.source
    if len({len(psfs[n]) for n in used}) > 1:
        raise ValueError("each frame needs the same number of PSFs: one, or one a channel")
    longest = max(max(psf.values.shape) for n in used for psf in psfs[n])
    halves = np.array([0, longest // 2, longest // 2])
    total: Any = 0.0
    for number, measured in used.items():
        turned = [_turned(centred(psf.values[None], halves)[0], measured) for psf in psfs[number]]
        total = total + measured.weight * np.array(turned)
    means = [psf / psf.sum() for psf in total]
    return means if len(means) > 1 else means[0]


def _turned(psf: Array, measured: Measured) -> Array:
    """Turn a PSF as its exposure was turned."""
    matrix = measured.placement.matrix
    middle = np.array(psf.shape) // 2
    turned = scipy.ndimage.affine_transform(psf, matrix, middle - matrix @ middle, mode="grid-constant")
    turned = np.maximum(turned, 0)
    return np.asarray(turned / turned.sum())


def _prepared(stack: Stack, reader: Reader, request: Request) -> Prepared:
    """Plan the restoration of the stack, as an image like the reference but free of the dark and the flat."""
    job = reader.job
    light = np.empty(job.layout.shape, np.float32)
    depth = np.empty(job.layout.shape, np.float32)
    for (number, index), response in zip(job.frames(), exposures.responses_of(job), strict=True):
        light[index] = stack.planes[number]
        depth[index] = stack.depth[number] * (1 if response is None else response)
    reference = reader.reference
    extras = reference.extras | {"quality": {}, "lossy": False, "alpha": None}
    if job.conversion.mosaic:
        extras["mosaic"] = extras.get("mosaic") or "guessed"
    instrument = {k: v for k, v in _deeper(reference.instrument, stack).items() if k != "saturation"}
    pixels = replace(job.conversion, detector=None).from_light(light)
    image = replace(reference, data=pixels, instrument=instrument, extras=extras)

    options = _deeper(request.options, stack) | dict.fromkeys(("mask", "dark", "flat", "channel_axis"))
    options["offset"] = job.options.offset
    options["background"] = float(np.min(job.options.background))
    options["saturation"] = stack.saturation if len(stack.saturation) > 1 else stack.saturation[0]
    prepared = prepare(image, replace(request, options=options))
    conversion = replace(prepared.job.conversion, depth=depth)
    return prepared._replace(job=replace(prepared.job, conversion=conversion))


def _deeper(camera: Keywords, stack: Stack) -> Keywords:
    """Scale one exposure's gain and read noise to those of the stack, whose unit holds more photons."""
    scaled = dict(camera)
    for name, factor in (("gain", stack.usual_depth), ("read_noise", math.sqrt(stack.usual_depth))):
        if camera.get(name) is not None and not isinstance(camera[name], str):
            scaled[name] = np.multiply(camera[name], factor).tolist()
    return scaled


def _records(
    listed: list[Listed], survey: _Survey, measured: dict[int, Measured], used: dict[int, Measured]
) -> tuple[Exposure, ...]:
    """Sum up each exposure for the result and its record."""
    total = sum(one.weight for one in used.values())
    binning = survey.reader.binning
    records = []
    for number, exposure in enumerate(listed):
        if (one := measured.get(number)) is None:
            records.append(Exposure(exposure.name, left_out=survey.faults[number]))
            continue
        down, across = (one.placement.shift(survey.stacker.reference.shape, one.shape) * binning).tolist()
        records.append(
            Exposure(
                exposure.name,
                shift=(round(down, 3), round(across, 3)),
                angle=round(math.degrees(one.placement.angle), 4),
                width=round(one.width * binning, 3),
                transparency=float(f"{1 / one.gain:.4g}"),
                weight=float(f"{one.weight / total:.4g}") if number in used else 0.0,
                left_out="" if number in used else _NOT_SHARPEST,
            )
        )
    return tuple(records)


def _findings(records: tuple[Exposure, ...], survey: _Survey, stack: Stack) -> list[Finding]:
    """Say how many frames were combined, and name those that were left out."""
    count = sum(not record.left_out for record in records)
    reference = records[survey.reference].name
    evidence = f"combined {count} of {len(records)} frames on the pixels of {reference}"
    findings = [Finding("combined", f"{evidence}, {stack.usual_depth:.3g} times as deep as it", routine=True)]
    faults = list(survey.faults.items())
    for number, fault in faults[:_MOST_NAMED]:
        findings.append(Finding("frame-left-out", f"{records[number].name} was left out, since {fault}"))
    if len(faults) > _MOST_NAMED:
        evidence = f"{len(faults) - _MOST_NAMED} more frames were left out"
        findings.append(Finding("frame-left-out", evidence, "the record of the exposures names them"))
    return findings
