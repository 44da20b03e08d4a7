"""Measuring the exposures, picking the sharpest, stacking them, and planning the stack's restoration."""

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import progress
from ..arrays import Array
from ..calibrate.setups import with_setup
from ..kernels import blas, threads
from ..model import Exposure, Options, gathering, memory
from ..operators import centred
from ..psf.annotated import AnnotatedPsf, Varying
from ..psf.sources import psfs_for
from ..psf.specs import MEASURED, Spec
from ..stacking.stack import Grid, Measured, Recorded, Stacker, Unusable
from ..stacking.sums import Sums
from .planning import Stacked, findings_of, planned
from .reader import Listed, Reader, opened
from .views import are_views, fused

_MOST_REFERENCES = 3  # Exposures that are tried as the reference, while most of the others fail to match.
_SLIGHT_TURN = 0.05  # A PSF that all exposures share is used as it is, unless one is turned by more radians.
_MEASURING = 0.35  # The share of the time that the first pass takes.
_STACKING = 0.4  # The share that the second takes.
_BYTES_A_PIXEL = 40  # Of an exposure, while it is read, registered and compared.
_NOT_SHARPEST = "it is not among the sharpest"


class _Survey(NamedTuple):
    """The first pass over all the exposures, against one of them. Each is measured, or has a fault."""

    reference: int
    reader: Reader
    stacker: Stacker
    measured: dict[int, Measured]
    faults: dict[int, str]


def stacked(listed: list[Listed], options: Options, best: float, budget: int | None = None) -> Stacked:
    """Make one image of the exposures, within any `budget` of memory, and plan its restoration."""
    _check(listed, options, best)
    own_psfs = _one_a_frame(options.psf, listed)
    with threads.context(options.threads), blas.on_one_thread(), gathering() as said:
        options = _with_setup(listed, options)
        if not are_views(listed, own_psfs, options):
            stack = _of_frames(listed, own_psfs, options, best, budget)
        elif best < 1:
            raise ValueError("views are weighed frequency by frequency, so none is dropped: leave out best")
        else:
            with progress.stage(_MEASURING):
                stack = fused(listed, own_psfs, options, budget)
    return replace(stack, findings=[*said, *stack.findings])


def _with_setup(listed: list[Listed], options: Options) -> Options:
    """Apply any set-up to the first exposure that can be opened."""
    for exposure in listed if options.setup else ():
        try:
            image = exposure.open()
        except (ValueError, OSError):
            continue
        assert options.setup is not None
        return with_setup(image, replace(options, setup=replace(options.setup, subject=exposure.name)))
    return options


def _of_frames(
    listed: list[Listed], own_psfs: list[Any], options: Options, best: float, budget: int | None
) -> Stacked:
    """Measure every exposure, pick the sharpest, and stack them."""
    with progress.stage(_MEASURING):
        survey = _best_survey(listed, own_psfs, options, budget)
    reader = survey.reader
    psfs = {}
    if own_psfs:
        psfs = {n: psfs_for(own_psfs[n], reader.reference, options.clean_psf) for n in survey.measured}
    measured = {n: _with_width(one, psfs.get(n), reader) for n, one in survey.measured.items()}
    count = math.ceil(best * len(measured) - 1e-9)
    sharpest = sorted(measured, key=lambda n: measured[n].width)[:count]
    used = {n: measured[n] for n in sorted(sharpest)}
    with progress.stage(_STACKING):
        exposures = [(partial(_read, reader, listed[n]), used[n]) for n in used]
        stack = survey.stacker.stacked(exposures, _grid(reader, options))
    options = replace(options, psf=_mean_psf(options, psfs, used, reader))
    image, plan = planned(stack, reader, options, [listed[n].seconds for n in used])
    records = _records(listed, survey, measured, used)
    return Stacked(image, plan, records, findings_of(records, survey.reference, survey.faults, stack))


def _grid(reader: Reader, options: Options) -> Grid:
    shape = tuple(n * options.upsample for n in reader.calibration.layout.frame)
    return Grid(shape, reader.binning * options.upsample, reader.channels)


def _require_memory(reader: Reader, options: Options, budget: int | None) -> None:
    layout = reader.calibration.layout
    of_frames = _BYTES_A_PIXEL * math.prod(reader.reference.data.shape)
    needed = Sums.bytes_for(layout.channels, _grid(reader, options).shape) + of_frames
    memory.require_within(needed, budget, "stacking these frames")


def _check(listed: list[Listed], options: Options, best: float) -> None:
    """Refuse the settings that make no sense for a stack of exposures."""
    if not (isinstance(best, Real) and 0 < best <= 1):
        raise ValueError(f"best must be the share of the frames to keep, above 0 and up to 1, not {best!r}")
    if len(filters := dict.fromkeys(one.filter for one in listed if one.filter)) > 1:
        remedy = "combine the frames of each apart, as the command fastdeblur combine does by itself"
        raise ValueError(f"the frames were taken through the filters {', '.join(filters)}: {remedy}")
    for name in ("error_map", "weight_map"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"{name} belongs to one image, and combine weighs each frame itself: leave it out"
            )
    if options.neighbours:
        raise ValueError("combine makes one image, which has no neighbours: leave them out, or use deblur")


def _one_a_frame(psf: Any, listed: list[Listed]) -> list[Any]:
    """The PSF of each frame, or nothing if they share one."""
    count = len(listed)
    if isinstance(psf, np.ndarray):
        rank = 2 + listed[0].is_stack
        return list(psf) if psf.ndim == rank + 1 and len(psf) == count else []
    if not isinstance(psf, list | tuple) or len(psf) != count:
        return []
    first = psf[0]
    return list(psf) if isinstance(first, Spec | Varying | list) or np.ndim(first) > 1 else []


def _read(reader: Reader, exposure: Listed) -> Recorded:
    return reader.read(exposure.open())


def _best_survey(listed: list[Listed], own_psfs: list[Any], options: Options, budget: int | None) -> _Survey:
    """Measure the exposures against the first or, if most do not match it, against one of the others."""
    surveys: list[_Survey] = []
    unusable: dict[int, str] = {}
    for number in range(len(listed)):
        if any(number in survey.measured for survey in surveys):
            continue
        try:
            reference = opened(listed[number])
            reader = Reader(reference, own_psfs[number] if own_psfs else _rough_psf(options), options)
            _require_memory(reader, options, budget)
            stacker = Stacker(reader.read(reference), reader.width, reader.zeros)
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


def _rough_psf(options: Options) -> Any:
    """The PSF to use for one frame, which may have too few stars to measure even if the stack has enough."""
    psf = options.psf
    return Spec("auto", {}) if isinstance(psf, Spec) and psf.name in MEASURED and psf.path is None else psf


def _surveyed(listed: list[Listed], reference: int, reader: Reader, stacker: Stacker) -> _Survey:
    """Measure every exposure against one `reference`, and note why any cannot be used."""
    survey = _Survey(reference, reader, stacker, {reference: stacker.reference}, {})
    for number, exposure in enumerate(listed):
        if number != reference:
            try:
                recorded = reader.read(opened(exposure))
                survey.measured[number] = stacker.measured(recorded, (number + 1) / len(listed))
            except ValueError as fault:
                survey.faults[number] = str(fault)
        progress.report((number + 1) / len(listed))
    return survey


def _with_width(measured: Measured, psfs: list[AnnotatedPsf] | None, reader: Reader) -> Measured:
    """Replace an exposure's measured width by that of its own PSF, if one was given."""
    if not psfs or any(psf.pending for psf in psfs):
        return measured
    return replace(measured, width=float(np.mean([psf.core.fwhm[1:] for psf in psfs])) / reader.binning)


def _mean_psf(
    options: Options, psfs: dict[int, list[AnnotatedPsf]], used: dict[int, Measured], reader: Reader
) -> Any:
    """Average the PSFs as their frames were averaged: each turned with its frame, and with its weight."""
    if not psfs:
        if all(np.allclose(one.placement.matrix, np.eye(2), atol=_SLIGHT_TURN) for one in used.values()):
            return options.psf
        psfs = dict.fromkeys(used, psfs_for(options.psf, reader.reference, options.clean_psf))
    if pending := next((psf for n in used for psf in psfs[n] if psf.pending), None):
        return options.psf if isinstance(options.psf, Spec) else Spec(pending.source, {})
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
