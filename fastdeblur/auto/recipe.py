"""Everything that is decided once for a channel, and then serves all its frames and tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Shape
from ..flaws.inspection import inspect
from ..model.findings import Finding
from ..model.frame import Camera, Frame
from ..model.options import Options
from ..model.priors import ADAPTIVE, TV, Blend, parse_blend
from ..operators.core import Core
from ..operators.split import Split
from . import noise, sampling, thinning

ADAPTIVE_WEIGHT = 0.01  # What suits the other priors at about 100 photons a pixel.


@dataclass(frozen=True)
class Recipe:
    """`provisional` marks choices made on a blank image, which should not outlive it."""

    camera: Camera
    weight: float
    blend: Blend
    findings: tuple[Finding, ...] = ()
    estimated: bool = False  # Whether the camera was measured on the image.
    seeks_flaws: bool = False
    provisional: bool = False

    @property
    def adaptive(self) -> bool:
        return self.blend[0][1] == ADAPTIVE

    @property
    def rooted(self) -> bool:
        return any(prior.rooted for _, prior in self.blend)


def stated_blend(options: Options) -> Blend | None:
    """The prior that the options fix. Only ``prior="auto"`` with a numeric weight leaves it open."""
    if options.method.name != "auto" or (options.prior is None and options.weight != "auto"):
        return ((1.0, TV),)
    if options.prior in (None, "auto"):
        return ((1.0, ADAPTIVE),) if options.weight == "auto" else None
    return parse_blend(options.prior)


def decide(
    source: Frame, indices: Sequence[tuple], shape: Shape, psf: Array, options: Options, split: Split | None
) -> Recipe:
    """Complete one channel's options from its frames, which have `shape` and lie at `indices`.

    With a `split`, `psf` is its core.
    """
    weight, blend, findings = None if options.weight == "auto" else options.weight, stated_blend(options), []
    if options.method.name == "richardson-lucy":
        if weight:
            evidence = "Richardson-Lucy has no prior, so weight was not used"
            findings.append(Finding("weight-unused", evidence, "set max_iter instead"))
        weight = 0.0
    if weight is not None and blend == ((1.0, TV),) and options.gain != "auto":
        shift = (options.read_noise or 0.0) ** 2
        camera = Camera(options.gain or 1.0, options.offset or 0.0, shift, known=options.gain is not None)
        return Recipe(camera, weight, blend, tuple(findings))

    crops, measured = _measure(sampling.sample(source, indices, shape), psf, options)
    camera, doubts = measured.camera, measured.findings
    if blend == ((1.0, ADAPTIVE),):
        weight = ADAPTIVE_WEIGHT if weight is None else weight
    else:
        periodic = options.boundary == "periodic" and crops[0].pixels.shape == shape
        trial = thinning.Trial(crops, psf, periodic, options)
        tried = not measured.blank and split is None  # No crop can be solved without the haze of the rest.
        if options.gain in (None, "auto") and tried:
            camera, misfit = trial.cautious(camera)
            doubts = doubts or misfit
        weight, blend = trial.choose(camera, weight, blend, search=camera.known and tried)
        if split is not None and options.weight == "auto":
            weight = float(f"{weight * split.share ** blend[0][1].power:.3g}")
    assert weight is not None and blend is not None
    seeks_flaws = options.find_flaws and measured.noisy
    return Recipe(camera, weight, blend, (*findings, *doubts), True, seeks_flaws, measured.blank)


def _measure(frames: list[Frame], psf: Array, options: Options) -> tuple[list[Frame], noise.Measured]:
    """The crops with all that is not data in their masks, and their noise.

    Flaws spoil the estimate of the noise, and spikes are told by the noise, so it may take two rounds.
    """
    stated = noise.Stated(
        None if options.gain == "auto" else options.gain,
        options.offset,
        options.read_noise,
        min(float(np.min(frame.background)) for frame in frames),
        options.from_file,
    )
    core = Core.of(psf)

    def cleaned(camera: Camera | None) -> tuple[list[Frame], int]:
        inspected = [inspect(frame, options, core, camera, options.find_flaws) for frame in frames]
        crops = [replace(one.frame, mask=one.frame.left_out(one.saturation)) for one in inspected]
        return crops, sum(int(np.count_nonzero(crop.mask)) for crop in crops)

    crops, left_out = cleaned(None)
    measured = noise.estimate([sampling.floats(crop) for crop in crops], psf, stated)
    if options.find_flaws and measured.noisy:
        crops, with_spikes = cleaned(measured.camera)
        if with_spikes != left_out:
            measured = noise.estimate([sampling.floats(crop) for crop in crops], psf, stated)
    return crops, measured
