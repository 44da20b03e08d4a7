"""From a stack to an image like its reference, with the plan of its restoration."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..calibrate import Calibration, plan
from ..calibrate.noise import NoiseEstimate
from ..calibrate.outputs import changes_to, with_result
from ..calibrate.sites import noise_on_grid
from ..model import Exposure, Finding, Options
from ..model.image import Image, Quality, Stacking
from ..result import Result, with_findings
from ..stacking.sums import Stack
from .reader import Reader

_MOST_NAMED = 20  # Frames that are left out get a warning each, up to this many.


@dataclass(frozen=True)
class Stacked:
    """A stack that is ready to be restored, with what is to be said of its exposures."""

    image: Image
    plan: Calibration
    exposures: tuple[Exposure, ...]
    findings: list[Finding]

    @property
    def plain(self) -> Image:
        """The stack before it is restored, with the axes of its result."""
        conversion = replace(self.plan.conversion, white=None)
        light = self.image.data if conversion.bands is None else conversion.on_output(conversion.bands)
        return with_result(self.image, light, changes_to(self.image, self.plan))

    @property
    def bytes_held(self) -> int:
        """The memory that the stack and its coverage take while it is restored."""
        return 12 * math.prod(self.plan.layout.shape)

    def added_to(self, result: Result) -> Result:
        result = replace(result, stack=self.plain.data, exposures=self.exposures)
        return with_findings(result, self.findings)


def planned(
    stack: Stack, reader: Reader, options: Options, seconds: list[float]
) -> tuple[Image, Calibration]:
    """Plan the restoration of a stack, which is free of the dark and the flat.

    `seconds` lists its exposures.
    """
    calibration = reader.calibration
    grid = calibration.conversion.regridding
    sides = dict(
        zip(calibration.layout.axes, stack.planes.shape[-len(calibration.layout.axes) :], strict=True)
    )
    shape = [sides.get(axis, n) for axis, n in enumerate(calibration.layout.shape)]
    light, coverage = (
        _with_axes(values, calibration, shape) for values in (stack.planes, _coverage(stack, reader))
    )
    conversion = replace(
        calibration.conversion, detector=None, regridding=grid and replace(grid, debayer=False)
    )
    image = _image(conversion.from_light(light), reader.reference, stack, options.upsample, seconds)

    depths = np.array(stack.depths) / (1 if grid is None else [grid.lattice(n).share for n in range(3)])
    camera: Any = {"offset": calibration.options.offset, "saturation": _one_or_each(stack.saturation)}
    for name, power in (("gain", 1), ("read_noise", 0.5)):
        if (value := getattr(options, name)) not in (None, "auto"):
            camera[name] = _one_or_each(np.multiply(value, depths**power).tolist())
    options = replace(
        options,
        **camera,
        bias=(),
        dark=(),
        flat=(),
        mask=None,
        channel_axis=None,
        spacing=None,
        background=float(np.min(calibration.options.background)),
        upsample=1,
        finer=options.upsample,
        fill=stack.fill,
    )
    ahead = plan(image, options, grid or False)
    conversion = replace(ahead.conversion, coverage=coverage, bands=None if grid is None else light)
    channels = ahead.channels
    if stack.fill:  # The noise of such a stack would be misread, so it is worked out from the reference's.
        pairs = zip(calibration.channels, stack.depths, strict=True)
        noises = (noise_on_grid(NoiseEstimate(one.own_camera), depth, stack.fill) for one, depth in pairs)
        channels = [replace(one, noise=noise) for one, noise in zip(channels, noises, strict=True)]
    return image, replace(ahead, conversion=conversion, channels=channels)


def _with_axes(planes: Array, calibration: Calibration, shape: list[int]) -> Array:
    """Give a stack's channels the axes of the reference's light."""
    axis = calibration.layout.channel_axis
    if axis is None:
        return planes.reshape(shape)
    return np.moveaxis(planes.reshape(-1, *shape[:axis], *shape[axis + 1 :]), 0, axis)


def _coverage(stack: Stack, reader: Reader) -> Array:
    """The stack's coverage, less where the flat shows that the optics pass less light."""
    for coverage, response in zip(stack.coverage, reader.responses(), strict=True):
        if response is not None:
            factor = coverage.shape[-1] // response.shape[-1]
            coverage *= response.repeat(factor, -2).repeat(factor, -1)
    return stack.coverage


def _image(data: Array, reference: Image, stack: Stack, upsample: int, seconds: list[float]) -> Image:
    depth = float(np.mean(stack.depths))
    instrument = {name: value for name, value in reference.instrument.items() if name != "saturation"}
    for name, power in (("gain", 1), ("read_noise", 0.5)):
        if name in instrument:
            instrument[name] = instrument[name] * depth**power
    spacing = {axis: size / upsample if axis in "YX" else size for axis, size in reference.spacing.items()}
    return replace(
        with_result(reference, data, {"spacing": spacing, "upsampled": upsample}),
        instrument=instrument,
        mask=None,
        quality=Quality(),
        encoding=reference.encoding._replace(lossy=False, alpha=None),
        stacking=Stacking(len(seconds), sum(seconds) * all(seconds), depth * upsample**2),
    )


def _one_or_each(values: list[float]) -> Any:
    return tuple(values) if len(values) > 1 else values[0]


def findings_of(
    records: tuple[Exposure, ...], reference: int, faults: dict[int, str], stack: Stack
) -> list[Finding]:
    """Say how many frames were combined and how much was rejected, and name those that were left out."""
    count = sum(not record.left_out for record in records)
    evidence = f"combined {count} of {len(records)} frames on the pixels of {records[reference].name}"
    evidence += f", and rejected {100 * stack.rejected:.2g}% of their pixels"
    findings = [Finding("combined", evidence, routine=True)]
    if stack.moved:
        place = "y={}, x={}".format(*stack.moved)
        evidence = f"the frames do not register near {place}, so a source is smeared as in a plain mean"
        remedy = (
            "if it is not a comet or an asteroid, crop off whatever stands still, or combine fewer frames"
        )
        findings.append(Finding("not-registered", evidence, remedy))
    for number, fault in list(faults.items())[:_MOST_NAMED]:
        findings.append(Finding("frame-left-out", f"{records[number].name} was left out, since {fault}"))
    if len(faults) > _MOST_NAMED:
        evidence = f"{len(faults) - _MOST_NAMED} more frames were left out"
        findings.append(Finding("frame-left-out", evidence, "the record of the exposures names them"))
    return findings
