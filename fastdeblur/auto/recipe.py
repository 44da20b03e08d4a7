"""Everything that is decided once for a channel, and then serves all its frames and tiles."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Shape
from ..flaws.inspection import inspect
from ..model.findings import Finding
from ..model.options import Options
from ..model.priors import ADAPTIVE, TV, Blend
from ..operators.psf import Psf
from ..operators.split import Split
from ..solvers.frame import Camera, Frame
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


class Inspected(NamedTuple):
    """Crops of an image with all that is not data in their masks, and their noise."""

    crops: list[Frame]
    noise: noise.Measured

    def on(self, frames: list[Frame], psf: Psf, options: Options) -> "Inspected":
        """Other crops of the same image."""
        return Inspected(_cleaned(frames, psf, options, self.noise.camera), self.noise)


def inspected(frames: list[Frame], psf: Psf, options: Options) -> Inspected:
    """Flaws spoil the estimate of the noise, and spikes are told by the noise, so it may take two rounds."""
    stated = noise.Stated(
        None if options.gain == "auto" else options.gain,
        options.offset,
        options.read_noise,
        min(float(np.min(frame.background)) for frame in frames),
        options.from_file,
        processed=any(finding.code == "no-haze" for finding in psf.findings),
    )

    def measured(crops: list[Frame]) -> Inspected:
        return Inspected(crops, noise.estimate([sampling.floats(crop) for crop in crops], psf.values, stated))

    def left_out(crops: list[Frame]) -> int:
        return sum(int(np.count_nonzero(crop.mask)) for crop in crops)

    first = measured(_cleaned(frames, psf, options, None))
    if not (options.find_flaws and first.noise.noisy):
        return first
    second = first.on(frames, psf, options)
    return second if left_out(second.crops) == left_out(first.crops) else measured(second.crops)


def _cleaned(frames: list[Frame], psf: Psf, options: Options, camera: Camera | None) -> list[Frame]:
    found = [inspect(frame, options, psf.core, camera, options.find_flaws) for frame in frames]
    return [replace(one.frame, mask=one.frame.left_out(one.saturation)) for one in found]


def _stated_weight(options: Options) -> tuple[float | None, tuple[Finding, ...]]:
    weight = None if options.weight == "auto" else options.weight
    if options.method.name != "richardson-lucy":
        return weight, ()
    evidence = "Richardson-Lucy has no prior, so weight was not used"
    return 0.0, (Finding("weight-unused", evidence, "set max_iter instead"),) if weight else ()


def as_stated(options: Options) -> Recipe | None:
    """The recipe of the paper's model, for which nothing is estimated; None if the image has a say."""
    weight, findings = _stated_weight(options)
    if weight is None or options.blend != ((1.0, TV),) or options.gain == "auto":
        return None
    shift = (options.read_noise or 0.0) ** 2
    camera = Camera(options.gain or 1.0, options.offset or 0.0, shift, known=options.gain is not None)
    return Recipe(camera, weight, ((1.0, TV),), findings)


def decide(seen: Inspected, psf: Psf, frame: Shape, options: Options, split: Split | None) -> Recipe:
    """Complete one channel's options from crops of its frames. With a `split`, `psf` is its core."""
    (weight, findings), blend, measured = _stated_weight(options), options.blend, seen.noise
    camera, doubts = measured.camera, measured.findings
    if blend is not None and not blend[0][1].blends:
        weight = ADAPTIVE_WEIGHT if weight is None else weight
    else:
        periodic = options.boundary == "periodic" and seen.crops[0].pixels.shape == frame
        trial = thinning.Trial(seen.crops, Psf(psf.values), periodic, options)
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
